"""Random responses around a model: from its own errors, or from a kind of noise that is named."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.binomial import Binomial
from spatialfit.criteria.family import Family
from spatialfit.criteria.poisson import Poisson
from spatialfit.criteria.squares import Squares
from spatialfit.errors import UsageError, suggest
from spatialfit.language.model import Model
from spatialfit.likelihood.distribution import Distribution, distribution
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.refusals import impossible
from spatialfit.likelihood.unknowns import NUGGET, RANGE, RESIDUAL, spread_name

_NAMED = {"gaussian": Squares(), "poisson": Poisson(), "binomial": Binomial()}
_USUAL_UNIFORM = 0.2  # the paper's
_KINDS = (
    "Write uniform:0.2 (each value times 0.8 to 1.2), gaussian:SD, poisson, binomial, none, "
    "or model (model:SD) for the model's own errors."
)


@dataclass(frozen=True)
class Noise:
    """`own` holds the values of the errors' parameters, by their names in `Unknowns`."""

    kind: str
    size: float | None
    own: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def described(cls, text: str | None, model: Model, values: dict[str, Any]) -> Noise:
        """Take out of `values` what describes the errors. Only a plain model defaults to none."""
        kind, colon, number = (text or ("none" if model.plain else "model")).partition(":")
        try:
            size = float(number) if number else None
        except ValueError:
            size = math.nan
        counts = kind in _NAMED and not _NAMED[kind].scaled
        if (
            kind not in (*_NAMED, "uniform", "model", "none")
            or not 0 <= (size or 0) < math.inf
            or (kind == "gaussian" and size is None)
            or (counts and colon)
        ):
            raise UsageError(f"unknown noise '{text}'", remedy=_KINDS)
        return cls(kind, size, _own_values(model, values))

    def effects(
        self, model: Model, problem: Problem, values: Floats, rng: np.random.Generator
    ) -> None:
        """Draw each random level that has no value."""
        for name, estimate in model.estimates.items():
            own = np.array([item.estimate.name == name for item in problem.parameters.items])
            if estimate.random and (lacking := own & np.isnan(values)).any():
                if spread_name(name) in self.own:
                    values[lacking] = rng.normal(0, self.own[spread_name(name)], lacking.sum())
                elif problem.parameters.informed[lacking].any():
                    remedy = f"Give it, as in --value random.{name}=0.5."
                    raise UsageError(f"no spread was given for '{name}'", remedy=remedy)

    def responses(self, problem: Problem, values: Floats, rng: np.random.Generator) -> Floats:
        mean = problem.checked_prediction(values)
        if self.kind == "none":
            return mean
        if self.kind == "uniform":
            size = _USUAL_UNIFORM if self.size is None else self.size
            return mean * rng.uniform(1 - size, 1 + size, len(mean))
        problem = replace(problem, weights=np.where(problem.weights > 0, problem.weights, 1.0))
        own = self._distribution(problem, values, mean)
        try:
            drawn = own.draw(rng)
        except (ValueError, OverflowError) as error:
            message = (
                f"the model gives {mean.min():.3g} to {mean.max():.3g}: no {own.criterion} mean"
            )
            raise UsageError(message, remedy="Choose other values.") from error
        if drawn is None:
            cause = "names no distribution" if own.kind else "does not add up to 1"
            raise UsageError(
                f"this {own.criterion} {cause}, so nothing can be drawn", remedy=_KINDS
            )
        return drawn

    def _distribution(self, problem: Problem, values: Floats, mean: Floats) -> Distribution:
        model = problem.model
        criterion = _NAMED.get(self.kind, model.criterion)
        spread = self.own.get(RESIDUAL) if self.size is None else self.size
        if criterion.scaled and spread is None:
            remedy = "Give it, as in --noise model:0.5, or write --noise none."
            raise UsageError("no spread was given for the errors", remedy=remedy)
        if self.size is not None and not criterion.scaled:
            raise UsageError(f"{criterion} has no spread to set", remedy="Write --noise model.")
        if not (criterion.varying or (criterion.quadratic and model.correlation and spread)):
            return Distribution(criterion, mean, problem.weights, (spread or 0) ** 2)
        if isinstance(criterion, Family) and criterion.sees_predictor:
            for argument in (x for x in model.arguments if model.response in x.walk()):
                message = "an argument that uses the measured value cannot be simulated"
                raise UsageError(
                    message, argument.span, "Use 'fitted' there, or name another --noise."
                )
        if model.correlation and not {RANGE, NUGGET} <= self.own.keys():
            remedy = "Give both, as in --value correlation.range=30 --value correlation.nugget=0.2."
            raise UsageError("the correlation needs a range and a nugget", remedy=remedy)
        likelihood, given = Likelihood(problem), {**self.own, RESIDUAL: spread}
        added = likelihood.unknowns.parameters.items[len(values) :]
        values = np.append(values, [given.get(item.name) or 0.0 for item in added])
        found = distribution(likelihood, values)
        if any(rule.broken.any() for rule in found.criterion.argument_rules()):
            error = impossible(likelihood, values)
            raise UsageError(error.message, error.span, "Choose other values.")
        if model.correlation and found.factor is None:
            raise UsageError("this correlation is too smooth to draw", remedy="Raise the nugget.")
        return found


def _own_values(model: Model, values: dict[str, Any]) -> dict[str, float]:
    """`random` and `correlation` are as in the JSON. A random estimate's number is its spread."""
    random = [name for name, each in model.estimates.items() if each.random]
    names = (RESIDUAL, RANGE, NUGGET, *(spread_name(name) for name in random))
    found = {name: values.pop(name) for name in names if name in values}
    for name in random:
        given = values.get(name)
        if not isinstance(given, Mapping | None):
            found[spread_name(name)] = values.pop(name)
        elif given and None in given:
            found[spread_name(name)] = given[None]
            values[name] = {level: x for level, x in given.items() if level is not None}
    places = {
        "random": {name: spread_name(name) for name in random},
        "correlation": {"range": RANGE, "nugget": NUGGET} if model.correlation else {},
    }
    for key, words in places.items():
        if key not in model.estimates and isinstance(values.get(key), Mapping):
            for word, value in values.pop(key).items():
                if word is not None and word not in words:
                    remedy = suggest(word, words, "such values")
                    raise UsageError(f"the model has no {key}.{word}", remedy=remedy)
                found |= {} if word is None else {words[word]: value}
    found = {name: value for name, value in found.items() if value is not None}
    for name, value in found.items():
        most = 1 if name == NUGGET else np.finfo(float).max
        if (
            not isinstance(value, int | float | np.number)
            or not 0 <= value <= most
            or (name == RANGE and not value)
        ):
            remedy = "A spread is 0 or more, a range above 0, and a nugget from 0 to 1."
            raise UsageError(f"{value!r} is no value for {name}", remedy=remedy)
    return found

"""Draw a simulation's noise: from the model's own errors, or of a kind that the user names."""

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
from spatialfit.likelihood.unknowns import NUGGET, RANGE, RESIDUAL, spread_name
from spatialfit.likelihood.validation import no_likelihood_error

_NAMED_CRITERIA = {"gaussian": Squares(), "poisson": Poisson(), "binomial": Binomial()}
_DEFAULT_UNIFORM_SIZE = 0.2  # as in the simulations of Billionnet (2009)
_NOISE_REMEDY = (
    "Write uniform:0.2 (each value times 0.8 to 1.2), gaussian:SD, poisson, binomial, none, "
    "or model (model:SD) for the model's own errors."
)


@dataclass(frozen=True)
class Noise:
    """The noise that a simulation adds to the model's mean.

    Attributes:
        kind: "none", "uniform", "gaussian", "poisson", "binomial" or "model".
        size: The number after the colon of `--noise`, if any: the half-width of the uniform
            factor, or else a standard deviation.
        error_values: The true spreads, range and nugget, by parameter name, like "sd(residual)".
    """

    kind: str
    size: float | None
    error_values: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str | None, model: Model, values: dict[str, Any]) -> Noise:
        """Read `--noise`, and move the errors' parameters out of `values` and into the result.

        With no `text`, a model whose errors have no parameters to estimate gets no noise, and any
        other its own errors. Raises UsageError if the text or one of those values is wrong.
        """
        default = "none" if model.has_plain_errors else "model"
        kind, colon, number = (text or default).partition(":")
        try:
            size = float(number) if number else None
        except ValueError:
            size = math.nan
        takes_no_size = kind in _NAMED_CRITERIA and not _NAMED_CRITERIA[kind].scaled
        if (
            kind not in (*_NAMED_CRITERIA, "uniform", "model", "none")
            or not 0 <= (size or 0) < math.inf
            or (kind == "gaussian" and size is None)
            or (takes_no_size and colon)
        ):
            raise UsageError(f"unknown noise '{text}'", remedy=_NOISE_REMEDY)
        return cls(kind, size, _pop_error_values(model, values))

    def draw_random_levels(
        self, model: Model, problem: Problem, values: Floats, rng: np.random.Generator
    ) -> None:
        """Replace each NaN of a random estimate in `values`, (parameters,), by a normal draw."""
        for name, estimate in model.estimates.items():
            is_level = np.array([item.estimate.name == name for item in problem.parameters.items])
            if estimate.random and (lacking := is_level & np.isnan(values)).any():
                if spread_name(name) in self.error_values:
                    values[lacking] = rng.normal(
                        0, self.error_values[spread_name(name)], lacking.sum()
                    )
                elif problem.parameters.informed[lacking].any():
                    remedy = f"Give it, as in --value random.{name}=0.5."
                    raise UsageError(f"no spread was given for '{name}'", remedy=remedy)

    def draw_responses(self, problem: Problem, values: Floats, rng: np.random.Generator) -> Floats:
        """One noisy response for each point, (points,), around the model's mean at `values`."""
        mean = problem.checked_prediction(values)
        if self.kind == "none":
            return mean
        if self.kind == "uniform":
            size = _DEFAULT_UNIFORM_SIZE if self.size is None else self.size
            return mean * rng.uniform(1 - size, 1 + size, len(mean))
        # A point of weight 0 needs a response too.
        problem = replace(problem, weights=np.where(problem.weights > 0, problem.weights, 1.0))
        errors = self._distribution(problem, values, mean)
        try:
            drawn = errors.draw(rng)
        except (ValueError, OverflowError) as error:
            message = (
                f"the model gives {mean.min():.3g} to {mean.max():.3g}: no {errors.criterion} mean"
            )
            raise UsageError(message, remedy="Choose other values.") from error
        if drawn is None:
            cause = "names no distribution" if errors.kind else "does not add up to 1"
            raise UsageError(
                f"this {errors.criterion} {cause}, so nothing can be drawn", remedy=_NOISE_REMEDY
            )
        return drawn

    def _distribution(self, problem: Problem, values: Floats, mean: Floats) -> Distribution:
        """The distribution of the responses. Raises UsageError if it lacks a parameter's value."""
        model = problem.model
        criterion = _NAMED_CRITERIA.get(self.kind, model.criterion)
        spread = self.error_values.get(RESIDUAL) if self.size is None else self.size
        if criterion.scaled and spread is None:
            remedy = "Give it, as in --noise model:0.5, or write --noise none."
            raise UsageError("no spread was given for the errors", remedy=remedy)
        if self.size is not None and not criterion.scaled:
            raise UsageError(f"{criterion} has no spread to set", remedy="Write --noise model.")
        correlated = criterion.quadratic and model.correlation and spread
        if not (criterion.varying or correlated):
            return Distribution(criterion, mean, problem.weights, (spread or 0) ** 2)
        if isinstance(criterion, Family) and criterion.sees_predictor:
            for argument in model.arguments:
                if model.response in argument.walk():
                    message = "an argument that uses the measured value cannot be simulated"
                    remedy = "Use 'fitted' there, or name another --noise."
                    raise UsageError(message, argument.span, remedy)
        if model.correlation and not {RANGE, NUGGET} <= self.error_values.keys():
            remedy = "Give both, as in --value correlation.range=30 --value correlation.nugget=0.2."
            raise UsageError("the correlation needs a range and a nugget", remedy=remedy)
        likelihood = Likelihood(problem)
        given = {**self.error_values, RESIDUAL: spread}
        added = likelihood.unknowns.parameters.items[len(values) :]
        values = np.append(values, [given.get(item.name) or 0.0 for item in added])
        errors = distribution(likelihood, values)
        if any(rule.broken.any() for rule in errors.criterion.argument_rules()):
            error = no_likelihood_error(likelihood, values)
            raise UsageError(error.message, error.span, "Choose other values.")
        if model.correlation and errors.factor is None:
            raise UsageError("this correlation is too smooth to draw", remedy="Raise the nugget.")
        return errors


def _pop_error_values(model: Model, values: dict[str, Any]) -> dict[str, float]:
    """Remove the spreads, range and nugget from `values`, and return them by parameter name."""
    random_names = [name for name, estimate in model.estimates.items() if estimate.random]
    spread_names = {name: spread_name(name) for name in random_names}

    # They may be given under their own names, as in the JSON's `error_parameters`;
    names = (RESIDUAL, RANGE, NUGGET, *spread_names.values())
    popped = {name: values.pop(name) for name in names if name in values}

    # or a spread as the value of a random estimate, for all its levels or for those not named;
    for name, spread in spread_names.items():
        given = values.get(name)
        if not isinstance(given, Mapping | None):
            popped[spread] = values.pop(name)
        elif given and None in given:
            popped[spread] = given[None]
            values[name] = {level: value for level, value in given.items() if level is not None}

    # or under the keys `random` and `correlation`, as in the JSON.
    groups = {
        "random": spread_names,
        "correlation": {"range": RANGE, "nugget": NUGGET} if model.correlation else {},
    }
    for group, members in groups.items():
        if group in model.estimates or not isinstance(values.get(group), Mapping):
            continue
        for key, value in values.pop(group).items():
            if key in members:
                popped[members[key]] = value
            elif key is not None:
                remedy = suggest(key, members, "choices")
                raise UsageError(f"the model has no {group}.{key}", remedy=remedy)

    popped = {name: value for name, value in popped.items() if value is not None}
    for name, value in popped.items():
        _check_error_value(name, value)
    return popped


def _check_error_value(name: str, value: Any) -> None:
    most = 1 if name == NUGGET else np.finfo(float).max
    if (
        not isinstance(value, int | float | np.number)
        or not 0 <= value <= most
        or (name == RANGE and not value)
    ):
        remedy = "A spread is 0 or more, a range above 0, and a nugget from 0 to 1."
        raise UsageError(f"{value!r} is no value for {name}", remedy=remedy)

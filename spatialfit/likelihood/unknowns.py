"""The model's parameters, followed by those of the errors that no `estimate` statement names."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.parameters import Parameter, Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.language.model import Estimate
from spatialfit.numerics.constraints import Constraints

# No user's name has brackets, so these hide none.
RESIDUAL, RANGE, NUGGET = "sd(residual)", "range(residual)", "nugget(residual)"


def spread_name(estimate: str) -> str:
    name = f"sd({estimate})"
    return f"sd(random {estimate})" if name == RESIDUAL else name


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """A random estimate: the positions of the `levels` that the data inform, and of its spread."""

    estimate: Estimate
    levels: Ints
    spread: int


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Positions in the longer vector of values. `residual` is the root of the dispersion.

    Derivatives and steps are in working coordinates: the square of an effect's spread, whose
    slope does not vanish at 0, and the logarithm of `residual` and of `range`.
    """

    parameters: Parameters
    constraints: Constraints
    effects: tuple[RandomEffect, ...]
    residual: int | None
    range: int | None
    nugget: int | None

    @cached_property
    def random(self) -> Ints:
        return np.concatenate([np.empty(0, np.intp), *(each.levels for each in self.effects)])

    @cached_property
    def spread_of(self) -> Ints:
        """For each of `random`, the position of its spread."""
        sizes = [len(each.levels) for each in self.effects]
        return np.repeat(np.array([each.spread for each in self.effects], np.intp), sizes)

    @cached_property
    def is_random(self) -> Mask:
        return np.array([item.estimate.random for item in self.parameters.items], dtype=bool)

    @cached_property
    def free(self) -> Ints:
        """What the marginal likelihood is maximised over."""
        own = self.parameters
        relevant = own.informed | self.constraints.involved
        return np.flatnonzero(relevant & (own.lower < own.upper) & ~self.is_random)

    @cached_property
    def squared(self) -> Mask:
        return np.isin(np.arange(len(self.parameters)), self.spread_of)

    @cached_property
    def logged(self) -> Mask:
        own = [p for p in (self.residual, self.range) if p is not None]
        return np.isin(np.arange(len(self.parameters)), own)

    def working(self, values: Floats, which: Ints) -> Floats:
        own = values[which]
        np.square(own, out=own, where=self.squared[which])
        return np.log(own, out=own, where=self.logged[which] & (own > 0))

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        own, every = self.parameters, np.arange(len(self.parameters))
        lower = np.where(self.logged & (own.lower == 0), -np.inf, self.working(own.lower, every))
        return lower, self.working(own.upper, every)

    def rates(self, values: Floats, which: Ints) -> Floats:
        """How fast the working coordinates change with the values."""
        rates, logged = np.where(self.squared[which], 2 * values[which], 1.0), self.logged[which]
        rates[logged] = 1 / values[which][logged]
        return rates

    def room(self, values: Floats, which: Ints) -> tuple[Floats, Floats]:
        """The steps that reach the lower and the upper bounds."""
        here, (lower, upper) = self.working(values, which), self._limits
        return lower[which] - here, upper[which] - here

    def moved(self, values: Floats, which: Ints, step: Floats) -> Floats:
        """A step to a bound lands on it exactly."""
        own, (down, up) = self.working(values, which) + step, self.room(values, which)
        squared, logged = self.squared[which], self.logged[which]
        own[squared], own[logged] = np.sqrt(own[squared].clip(0)), np.exp(own[logged])
        lower, upper = self.parameters.lower[which], self.parameters.upper[which]
        result = values.copy()
        result[which] = np.where(step <= down, lower, np.where(step >= up, upper, own))
        result[which] = result[which].clip(lower, upper)
        return result

    def nudged(self, values: Floats, position: int, size: float) -> tuple[Floats, float]:
        """The values after a small step that stays within the bounds, and that step."""
        which = np.array([position])
        (down,), (up,) = self.room(values, which)
        step = min(size, up) if up >= min(size, -down) else max(-size, down)
        return self.moved(values, which, np.array([step])), step

    def pinned(self, position: int, value: float) -> Unknowns:
        lower, upper = self.parameters.lower.copy(), self.parameters.upper.copy()
        lower[position] = upper[position] = value
        return replace(self, parameters=replace(self.parameters, lower=lower, upper=upper))


def unknowns_of(problem: Problem, ranges: tuple[float, float] | None) -> Unknowns:
    """`ranges` are the least and the greatest range of correlated errors."""
    model, own = problem.model, problem.parameters
    added: list[Estimate] = []

    def add(name: str, lower: float, upper: float) -> int:
        added.append(Estimate(name, (), lower, upper, None, None, model.points.span))
        return len(own) + len(added) - 1

    names = np.array([item.estimate.name for item in own.items])
    used = model.prediction.estimates.union(*(each.estimates for each in model.arguments))
    effects = tuple(
        RandomEffect(
            each,
            np.flatnonzero((names == name) & own.informed),
            add(spread_name(name), 0, math.inf),
        )
        for name, each in model.estimates.items()
        if each.random and name in used
    )
    residual = add(RESIDUAL, 0, math.inf) if model.criterion.scaled else None
    reach, nugget = (add(RANGE, *ranges), add(NUGGET, 0, 1)) if ranges else (None, None)
    parameters = replace(
        own,
        items=(*own.items, *(Parameter(each, ()) for each in added)),
        lower=np.append(own.lower, [each.lower for each in added]),
        upper=np.append(own.upper, [each.upper for each in added]),
        informed=np.append(own.informed, np.ones(len(added), dtype=bool)),
    )
    matrix = np.pad(problem.constraints.matrix, ((0, 0), (0, len(added))))
    constraints = replace(problem.constraints, matrix=matrix)
    return Unknowns(parameters, constraints, effects, residual, reach, nugget)

"""The vector that a likelihood is a function of, and the coordinates that it is optimised in.

It begins with the model's parameters, among which are the levels of its random estimates. Then come
those of the errors that no `estimate` statement names: each random estimate's sd (its "spread"),
the residual sd, and the range and the nugget of a spatial correlation.

Derivatives and steps are in *working coordinates*. For a random estimate's sd that is the variance,
by which the derivative does not vanish at 0. For the residual sd and the range it is the logarithm.
For every other parameter it is the value itself.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.parameters import Parameter, Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.descent.candidate import replaced
from spatialfit.language.model import Estimate
from spatialfit.numerics.constraints import Constraints

# No user's name has brackets, so these hide none.
RESIDUAL, RANGE, NUGGET = "sd(residual)", "range(residual)", "nugget(residual)"
NO_PARAMETERS: Ints = np.empty(0, dtype=np.intp)  # an empty list of positions


def spread_name(estimate: str) -> str:
    """The name of a random estimate's sd, such as "sd(site)"."""
    name = f"sd({estimate})"
    return f"sd(random {estimate})" if name == RESIDUAL else name


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """A random estimate: the positions of the `levels` that the data inform, and of its sd."""

    estimate: Estimate
    levels: Ints
    spread: int


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The layout of that vector. An integer here is a position in it.

    Attributes:
        parameters: The name and the bounds of each entry.
        constraints: The model's constraints, with a column for each entry.
        effects: The random estimates that the model uses.
        residual: The residual sd, the square root of the dispersion; None if there is none.
        range: The range of the correlation; None if the errors are independent.
        nugget: The share of their variance that is not correlated; None likewise.
    """

    parameters: Parameters
    constraints: Constraints
    effects: tuple[RandomEffect, ...]
    residual: int | None
    range: int | None
    nugget: int | None

    @cached_property
    def random(self) -> Ints:
        """The positions of the q random effects: the levels of each of `effects` in turn."""
        return np.concatenate([NO_PARAMETERS, *(effect.levels for effect in self.effects)])

    @cached_property
    def spread_of(self) -> Ints:
        """For each of `random`, the position of its sd."""
        sizes = [len(effect.levels) for effect in self.effects]
        return np.repeat(np.array([effect.spread for effect in self.effects], np.intp), sizes)

    @cached_property
    def is_random(self) -> Mask:
        """Which entries are levels of a random estimate, whether or not the data inform them."""
        return np.array([item.estimate.random for item in self.parameters.items], dtype=bool)

    @cached_property
    def free(self) -> Ints:
        """The positions that the marginal likelihood is maximised over."""
        parameters = self.parameters
        relevant = parameters.informed | self.constraints.involved
        return np.flatnonzero(relevant & (parameters.lower < parameters.upper) & ~self.is_random)

    @cached_property
    def squared(self) -> Mask:
        """Which entries have their square as the working coordinate."""
        return np.isin(np.arange(len(self.parameters)), self.spread_of)

    @cached_property
    def logged(self) -> Mask:
        """Which entries have their logarithm as the working coordinate."""
        positions = [p for p in (self.residual, self.range) if p is not None]
        return np.isin(np.arange(len(self.parameters)), positions)

    def working(self, values: Floats, which: Ints) -> Floats:
        """The working coordinates of `values[which]`. The logarithm of 0 is given as 0."""
        result = values[which]
        np.square(result, out=result, where=self.squared[which])
        return np.log(result, out=result, where=self.logged[which] & (result > 0))

    @cached_property
    def _working_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self.parameters.lower, self.parameters.upper
        everything = np.arange(len(lower))
        least = np.where(self.logged & (lower == 0), -np.inf, self.working(lower, everything))
        return least, self.working(upper, everything)

    def rates(self, values: Floats, which: Ints) -> Floats:
        """The derivative of each working coordinate of `values[which]` by the value."""
        rates = np.where(self.squared[which], 2 * values[which], 1.0)
        logged = self.logged[which]
        rates[logged] = 1 / values[which][logged]
        return rates

    def step_bounds(self, values: Floats, which: Ints) -> tuple[Floats, Floats]:
        """The steps, in working coordinates, that reach the lower and the upper bounds."""
        current = self.working(values, which)
        lower, upper = self._working_bounds
        return lower[which] - current, upper[which] - current

    def moved(self, values: Floats, which: Ints, step: Floats) -> Floats:
        """The values after a step in working coordinates. One to a bound lands on it exactly."""
        squared, logged = self.squared[which], self.logged[which]
        after = self.working(values, which) + step
        after[squared] = np.sqrt(after[squared].clip(0))
        after[logged] = np.exp(after[logged])
        down, up = self.step_bounds(values, which)
        lower, upper = self.parameters.lower[which], self.parameters.upper[which]
        after = np.where(step <= down, lower, np.where(step >= up, upper, after))
        return replaced(values, which, after.clip(lower, upper))

    def small_step(self, values: Floats, position: int, size: float) -> tuple[Floats, float]:
        """The values after a finite difference's step, and that step.

        It goes up by `size` if the bounds allow, and otherwise to the side that has more room.
        """
        which = np.array([position])
        (down,), (up,) = self.step_bounds(values, which)
        step = min(size, up) if up >= min(size, -down) else max(-size, down)
        return self.moved(values, which, np.array([step])), step

    def pinned(self, position: int, value: float) -> Unknowns:
        """The same layout with both bounds of one entry at this value."""
        lower = replaced(self.parameters.lower, position, value)
        upper = replaced(self.parameters.upper, position, value)
        return replace(self, parameters=replace(self.parameters, lower=lower, upper=upper))


def unknowns_of(problem: Problem, range_bounds: tuple[float, float] | None) -> Unknowns:
    """The layout for a problem. `range_bounds` is None unless its errors are correlated."""
    model, declared = problem.model, problem.parameters
    added: list[Estimate] = []

    def add(name: str, lower: float, upper: float) -> int:
        added.append(Estimate(name, (), lower, upper, None, None, model.points.span))
        return len(declared) + len(added) - 1

    names = np.array([item.estimate.name for item in declared.items])
    used = model.prediction.estimates.union(*(argument.estimates for argument in model.arguments))
    effects = tuple(
        RandomEffect(
            estimate,
            np.flatnonzero((names == name) & declared.informed),
            add(spread_name(name), 0, math.inf),
        )
        for name, estimate in model.estimates.items()
        if estimate.random and name in used
    )
    residual = add(RESIDUAL, 0, math.inf) if model.criterion.scaled else None
    range_, nugget = (
        (add(RANGE, *range_bounds), add(NUGGET, 0, 1)) if range_bounds else (None, None)
    )
    parameters = replace(
        declared,
        items=(*declared.items, *(Parameter(estimate, ()) for estimate in added)),
        lower=np.append(declared.lower, [estimate.lower for estimate in added]),
        upper=np.append(declared.upper, [estimate.upper for estimate in added]),
        informed=np.append(declared.informed, np.ones(len(added), dtype=bool)),
    )
    matrix = np.pad(problem.constraints.matrix, ((0, 0), (0, len(added))))
    constraints = replace(problem.constraints, matrix=matrix)
    return Unknowns(parameters, constraints, effects, residual, range_, nugget)

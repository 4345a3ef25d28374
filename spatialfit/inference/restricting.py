"""The same fit with some of its parameters held at values, or kept within narrower bounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable


def problem_holding(problem: Problem, held: Mapping[int, float]) -> Problem:
    """The problem with the parameters at these positions held, even outside their bounds."""
    return _bounded(problem, {position: (value, value) for position, value in held.items()})


def with_held(separable: Separable, held: Mapping[int, float]) -> Separable:
    """As `problem_holding`, for a compiled problem."""
    for position, value in held.items():
        separable = separable.pinned(position, value)
    return separable


def with_limits(separable: Separable, position: int, limits: tuple[float, float]) -> Separable:
    """The fit with narrower bounds on one parameter. Its grid, if it has one, ends at them."""
    grids, (low, high) = dict(separable.grids), limits
    if (grid := grids.get(position)) is not None:
        # A bound that the fit's grid left out may be no value of the model, as a scale of 0.
        ends = np.clip(limits, min(grid[0], high), max(grid[-1], low))
        grids[position] = np.union1d(grid[(low < grid) & (grid < high)], ends)
    return replace(separable, problem=_bounded(separable.problem, {position: limits}), grids=grids)


def _bounded(problem: Problem, limits: Mapping[int, tuple[float, float]]) -> Problem:
    lower, upper = problem.parameters.lower.copy(), problem.parameters.upper.copy()
    for position, (low, high) in limits.items():
        lower[position], upper[position] = low, high
    return replace(problem, parameters=replace(problem.parameters, lower=lower, upper=upper))

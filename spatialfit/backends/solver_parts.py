"""Divide a grid into parts for a solver, and say how many a licence's size limit calls for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.solver_calls import SizeLimit
from spatialfit.compiler.separable import Separable
from spatialfit.errors import BackendError
from spatialfit.mip.program import Program


def _with_values(separable: Separable, axis: int, parts: list[Floats]) -> list[Separable]:
    return [replace(separable, grids={**separable.grids, axis: x}) for x in parts if len(x)]


def split(separable: Separable, count: int) -> list[Separable]:
    """The paper's remark: the longest grid as sub-intervals, to be solved one after another."""
    if count == 1 or not separable.grids:
        return [separable]
    axis = max(separable.grids, key=lambda axis: len(separable.grids[axis]))
    grid = separable.grids[axis]
    return _with_values(separable, axis, np.array_split(grid, min(count, len(grid))))


def around(separable: Separable, axis: int, index: int) -> list[Separable]:
    below, at, above = np.split(separable.grids[axis], [index, index + 1])
    return _with_values(separable, axis, [below, above, at])


def too_large(
    program: Program, limit: SizeLimit, parts: int, build: Callable[[Separable], Program]
) -> BackendError:
    """The error for a program that is one of so many `parts`. `build` makes a smaller one."""
    part = program.layout.separable
    rows, variables = program.matrix.shape
    steps = ["--formulation compact"] if program.layout.formulation != "compact" else []
    longest = max(map(len, part.grids.values()), default=1)
    if longest > 2:
        least = build(split(part, longest // 2)[-1])
        sizes = zip(least.matrix.shape, (rows, variables), (limit.rows, limit.variables))
        share = min(((most - low) / max(high - low, 1) for low, high, most in sizes))
        if share > 2 / longest:  # a tenth more parts, as they do not shrink quite evenly
            steps.append(f"--split {math.ceil(1.1 * parts / share)}")
    steps += [
        "a larger step",
        "a backend with no limit (builtin, scip, highs)",
        "a full licence",
    ]
    return BackendError(
        f"the solver's licence has a size limit of {limit.variables:,} variables and "
        f"{limit.rows:,} rows, and this program has {variables:,} and {rows:,}",
        remedy=f"Use {', or '.join(steps)}.",
    )

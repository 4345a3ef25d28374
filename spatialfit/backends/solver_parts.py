"""Divide a grid into parts that a mixed-integer solver takes one after another.

A part is the same `Separable` with one of its grids shortened. Parts keep a program within a
licence's size limit, and let the search branch where a solver's tolerances have failed.
"""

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

_SPARE_PARTS = 1.1  # a tenth more parts are advised, as programs do not shrink quite evenly


def split_longest_grid(separable: Separable, count: int) -> list[Separable]:
    """Up to `count` parts, each with a sub-interval of the longest grid, as the paper suggests."""
    if count == 1 or not separable.grids:
        return [separable]
    axis = max(separable.grids, key=lambda axis: len(separable.grids[axis]))
    grid = separable.grids[axis]
    return _parts(separable, axis, np.array_split(grid, min(count, len(grid))))


def split_around(separable: Separable, axis: int, index: int) -> list[Separable]:
    """The parts below, above and at one `index` of the grid of the parameter at position `axis`."""
    below, at, above = np.split(separable.grids[axis], [index, index + 1])
    return _parts(separable, axis, [below, above, at])


def size_limit_error(
    program: Program, limit: SizeLimit, split: int, build: Callable[[Separable], Program]
) -> BackendError:
    """The error for a program that a licence refuses, with the ways to make it fit.

    `split` is the number of parts that the user asked for, and `build` makes a part's program.
    """
    rows, variables = program.matrix.shape
    remedies = ["--formulation compact"] if program.layout.formulation != "compact" else []
    if share := _share_that_fits(program, limit, build):
        remedies.append(f"--split {math.ceil(_SPARE_PARTS * split / share)}")
    remedies += [
        "a larger step",
        "a backend with no limit (builtin, scip, highs)",
        "a full licence",
    ]
    return BackendError(
        f"the solver's licence has a size limit of {limit.variables:,} variables and "
        f"{limit.rows:,} rows, and this program has {variables:,} and {rows:,}",
        remedy=f"Use {', or '.join(remedies)}.",
    )


def _share_that_fits(
    program: Program, limit: SizeLimit, build: Callable[[Separable], Program]
) -> float | None:
    """The share of the longest grid that the licence allows; None if it is 2 values or fewer.

    Rows and variables are interpolated between this program and one with about 2 of the values.
    """
    part = program.layout.separable
    longest = max(map(len, part.grids.values()), default=1)
    if longest <= 2:
        return None
    smallest = build(split_longest_grid(part, longest // 2)[-1])
    sizes = zip(smallest.matrix.shape, program.matrix.shape, (limit.rows, limit.variables))
    share: float = min((allowed - least) / max(whole - least, 1) for least, whole, allowed in sizes)
    return share if share > 2 / longest else None


def _parts(separable: Separable, axis: int, grids: list[Floats]) -> list[Separable]:
    """A part for each of these grids of one axis, but for those that are empty."""
    return [
        replace(separable, grids={**separable.grids, axis: grid}) for grid in grids if len(grid)
    ]

"""Walk a whole grid in blocks, giving each block's design matrices as one array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.backends.least_squares import r_factor
from spatialfit.compiler.columns import Pause
from spatialfit.compiler.separable import Separable

_BLOCK_NUMBERS = 8_000_000


def blocks(separable: Separable, pause: Pause) -> Iterator[tuple[Ints, Floats]]:
    """Yield grid points (one row of indexes each) and their tables.

    A table has a row for each of `separable.solved` and then the offset, and a column for each
    point of the data. It holds NaN where an automatic grid's values make the model overflow.
    """
    grids, count = separable.grids, len(separable.problem.points)
    place = {position: i for i, position in enumerate(separable.solved.tolist())}
    room = max(1, _BLOCK_NUMBERS // (count * (len(place) + 1)))
    strides = [len(grid) for grid in grids.values()]
    while math.prod(strides) > room:  # blocks near a cube evaluate each axis least often
        longest = int(np.argmax(strides))
        strides[longest] = (strides[longest] + 1) // 2
    starts = (range(0, len(grid), stride) for grid, stride in zip(grids.values(), strides))
    for corner in itertools.product(*starts):
        part = {p: grid[i : i + n] for (p, grid), i, n in zip(grids.items(), corner, strides)}
        long = [p for p, grid in part.items() if len(grid) > 1]
        shape = [len(part[p]) for p in long]
        tables = np.zeros((*shape, len(place) + 1, count))
        for term in separable.terms:
            if term.amplitude is None or term.amplitude in place:
                columns = np.moveaxis(separable.columns(term, part, pause, lenient=True), 0, -1)
                own = [len(part[p]) if p in term.axes else 1 for p in long]
                row = -1 if term.amplitude is None else place[term.amplitude]
                tables[..., row, :] += columns.reshape(*own, count)
        indexes = np.tile(np.array(corner, dtype=np.intp), (math.prod(shape), 1))
        moving = [i for i, p in enumerate(part) if p in long]
        indexes[:, moving] += np.indices(shape).reshape(len(shape), len(indexes)).T
        yield indexes, tables.reshape(len(indexes), len(place) + 1, count)


def triangles(tables: Floats) -> Floats:
    """Each table's R factor, square even where there are fewer points than columns."""
    found = r_factor(tables.transpose(0, 2, 1))
    return np.pad(found, [(0, 0), (0, found.shape[2] - found.shape[1]), (0, 0)])


def distinct_best(points: Ints, scores: Floats, most: int = 12) -> list[Ints]:
    """The best grid points that have no better one close by, best first."""
    order = np.argsort(scores, kind="stable")[:3000]
    ranked = points[order[np.isfinite(scores[order])]]
    chosen: list[Ints] = []
    for rank, point in enumerate(ranked):
        if not (np.abs(ranked[:rank] - point).max(axis=1, initial=0) <= 1).any():
            chosen.append(point)
            if len(chosen) == most:
                break
    return chosen

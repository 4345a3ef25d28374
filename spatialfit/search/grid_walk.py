"""Walk a whole grid in blocks, giving each block's design matrices as one array."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.columns import Grids
from spatialfit.compiler.separable import Separable
from spatialfit.numerics.least_squares import r_factor
from spatialfit.threads import in_order

_BLOCK_NUMBERS = 3_900_000  # just under the 32 MB above which each array costs a system call
_WORTH_CHOLESKY = 500_000  # numbers, below which its checks cost more than a QR
_WIDEST = 1000  # columns at which it takes a second, too long to wait for Ctrl-C
_RANKED = 3000  # of the best grid points: enough to hold a dozen separate valleys
_MOST_AMPLIFICATION = 1e4  # of rounding, which leaves a sum of squares about 11 digits


def blocks(
    separable: Separable, digest: Callable[[Floats], Floats]
) -> Iterator[tuple[Ints, Floats]]:
    """Yield grid points (one row of indexes each) and what `digest` makes of their tables.

    A table has a row for each of `separable.solved` and then the offset, and a column for each
    point of the data. It holds NaN where an automatic grid's values make the model overflow.
    Blocks are built and digested on several threads.
    """
    grids = separable.grids
    room = max(1, _BLOCK_NUMBERS // (len(separable.problem.points) * (len(separable.solved) + 1)))
    strides = [len(grid) for grid in grids.values()]
    while math.prod(strides) > room:  # blocks near a cube evaluate each axis least often
        longest = int(np.argmax(strides))
        strides[longest] = (strides[longest] + 1) // 2

    def build(corner: tuple[int, ...]) -> tuple[Ints, Floats]:
        part = {p: grid[i : i + n] for (p, grid), i, n in zip(grids.items(), corner, strides)}
        offsets, tables = _tables(separable, part)
        return offsets + np.array(corner, dtype=np.intp), digest(tables)

    starts = [range(0, len(grid), stride) for grid, stride in zip(grids.values(), strides)]
    return in_order(build, itertools.product(*starts), math.prod(map(len, starts)))


def _tables(separable: Separable, part: Grids) -> tuple[Ints, Floats]:
    place = {position: i for i, position in enumerate(separable.solved.tolist())}
    long, count = [p for p, grid in part.items() if len(grid) > 1], len(separable.problem.points)
    shape = [len(part[p]) for p in long]
    tables = np.zeros((*shape, len(place) + 1, count))
    for term in separable.terms:
        if term.amplitude is None or term.amplitude in place:
            columns = np.moveaxis(separable.touched_rows(term, part, lenient=True), 0, -1)
            own = [len(part[p]) if p in term.axes else 1 for p in long]
            row = -1 if term.amplitude is None else place[term.amplitude]
            where = slice(None) if len(term.touched) == count else term.touched
            tables[..., row, where] += columns.reshape(*own, len(term.touched))
    indexes = np.zeros((math.prod(shape), len(part)), dtype=np.intp)
    moving = [i for i, p in enumerate(part) if p in long]
    indexes[:, moving] = np.indices(shape).reshape(len(shape), len(indexes)).T
    return indexes, tables.reshape(len(indexes), len(place) + 1, count)


def triangles(tables: Floats) -> Floats:
    """Each table's R factor, square even where there are fewer points than columns."""
    width = tables.shape[1]
    squares, rest = np.zeros((len(tables), width, width)), np.ones(len(tables), dtype=bool)
    if tables.size > _WORTH_CHOLESKY and width <= _WIDEST:
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            squares, rest = _by_cholesky(tables)
    found = r_factor((tables if rest.all() else tables[rest]).transpose(0, 2, 1))
    squares[rest, : found.shape[1]] = found
    return squares


def _by_cholesky(tables: Floats) -> tuple[Floats, Mask]:
    """Several times faster than QR, and which tables are too ill-conditioned for it."""
    gram = tables @ tables.transpose(0, 2, 1)
    sizes = np.sqrt(np.einsum("gii->gi", gram))
    scale = np.where(sizes > 0, sizes, 1)
    gram /= scale[:, :, None] * scale[:, None, :]
    np.einsum("gii->gi", gram)[sizes == 0] = 1
    lower = np.linalg.cholesky(gram)
    amplification = np.square(np.linalg.inv(lower)).sum(axis=(1, 2))
    return lower.transpose(0, 2, 1) * sizes[:, None, :], ~(amplification <= _MOST_AMPLIFICATION)


def distinct_best(points: Ints, scores: Floats, most: int = 12) -> list[Ints]:
    """The best grid points that have no better one close by, best first."""
    from scipy.spatial import cKDTree

    order = np.argsort(scores, kind="stable")[:_RANKED]
    ranked = points[order[np.isfinite(scores[order])]]
    if len(ranked) < 2 or not ranked.shape[1]:
        return list(ranked[:1])
    beside = cKDTree(ranked).query_pairs(1, p=np.inf, output_type="ndarray")
    return list(np.delete(ranked, beside[:, 1], axis=0)[:most])

"""Least squares at every point of a small grid at once, from the columns' cross-products.

A profile changes only the bounds, and a resample only the weights, so the columns are built once.
Each grid point is solved with some amplitudes held at a bound. By duality that gives a lower
bound, and only the points that could still win go on to a better choice of those amplitudes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable

_COLUMN_NUMBERS = 20_000_000  # 160 MB, which each worker process can afford
_PRODUCT_NUMBERS = 12_000_000  # likewise, for a batch of resamples
_FEWEST_IN_BATCH = 8  # with fewer, forming the products costs more than it saves
# Cross-products square the columns' condition. These limits leave an objective about 8 digits.
_LEAST_EIGENVALUE = 1e-7
_LEAST_RESIDUAL = 1e-6  # of the response's squares
_EQUAL = 1e-14  # a smaller eigenvalue is that of columns which repeat each other, and does no harm
_TINY = 1e-150  # stands for the length of a column of zeros
_RIDGE = 1e-13  # lets columns that repeat each other be solved for, and moves no others
_SLACK = 1e-9  # of the objective: a fall that holding an amplitude may forgo
_ROUNDS = 30  # exchanges take about four; they can cycle, and the search then takes over


@dataclass(frozen=True, eq=False)
class _Column:
    """Its values at the points that it touches, by grid point; or for all grid points at once."""

    rows: Ints
    values: Floats


class Moments:
    """The last column is the response less the offset."""

    def __init__(self, separable: Separable, values: Floats) -> None:
        self._separable, self._values, problem = separable, values, separable.problem
        self._shape = [len(grid) for grid in separable.grids.values()]
        self._size, self._width = math.prod(self._shape), len(separable.solved) + 1
        self.batch = _PRODUCT_NUMBERS // (self._size * self._width**2)
        self._columns = [self._column(p) for p in separable.solved.tolist()]
        offset = self._column(None)
        target = np.tile(problem.response[:, None], offset.values.shape[1])
        target[offset.rows] -= offset.values
        self._columns.append(_Column(np.arange(len(target)), target))
        self._indexes = np.indices(self._shape).reshape(len(self._shape), -1).T
        self._nearness = np.abs(self._indexes - separable.nearest(values)).sum(axis=1)
        self._own = next(self.products(problem.weights[None]))

    @classmethod
    def of(cls, separable: Separable, values: Floats, objective: float) -> Moments | None:
        """None unless the grid is declared and small, and the fit well enough conditioned."""
        problem, size = separable.problem, separable.work.points
        touched = sum(len(term.touched) for term in separable.terms if term.axes)
        if (
            not problem.model.criterion.quadratic
            or problem.constraints
            or separable.automatic
            or not (len(separable.solved) and size > 1)
            or size * touched > _COLUMN_NUMBERS
            or size * (len(separable.solved) + 1) ** 2 * _FEWEST_IN_BATCH > _PRODUCT_NUMBERS
        ):
            return None
        found = cls(separable, values)
        if not np.isfinite(found._own).all():
            return None
        gram = found._own[:, :-1, :-1]
        lengths = np.sqrt(np.einsum("gii->gi", gram)).clip(_TINY)
        sizes = np.linalg.eigvalsh(gram / lengths[:, :, None] / lengths[:, None, :])
        if ((sizes > _EQUAL) & (sizes < _LEAST_EIGENVALUE)).any():
            return None
        return found if objective > _LEAST_RESIDUAL * found._own[:, -1, -1].max() else None

    def _column(self, amplitude: int | None) -> _Column:
        separable = self._separable
        terms = [term for term in separable.terms if term.amplitude == amplitude]
        rows = np.unique(np.concatenate([np.empty(0, np.intp), *(x.touched for x in terms)]))
        varies = any(term.axes for term in terms)
        total = np.zeros((len(rows), *(size if varies else 1 for size in self._shape)))
        for term in terms:
            own = [len(grid) if p in term.axes else 1 for p, grid in separable.grids.items()]
            found = separable.touched_rows(term, separable.grids)
            total[np.searchsorted(rows, term.touched)] += found.reshape(-1, *own)
        return _Column(rows, total.reshape(len(rows), self._size if varies else 1))

    def products(self, weights: Floats) -> Iterator[Floats]:
        """For each row of weights, the cross-products at every grid point."""
        found = np.zeros((len(weights), self._width, self._width, self._size))
        for (i, one), (j, other) in itertools.combinations_with_replacement(
            enumerate(self._columns), 2
        ):
            rows, ours, theirs = np.intersect1d(one.rows, other.rows, True, True)
            with np.errstate(all="ignore"):
                product = weights[:, rows] @ (one.values[ours] * other.values[theirs])
            found[:, i, j] = found[:, j, i] = product
        return (np.ascontiguousarray(each.transpose(2, 0, 1)) for each in found)

    @cached_property
    def _floors(self) -> Floats:
        """At each grid point, a lower bound of the fit's own objective."""
        own, floors = self._separable.problem.parameters, np.zeros(self._size)
        limits = own.lower[self._separable.solved], own.upper[self._separable.solved]
        _exchanged(self._own, self._sides(*limits), *limits, math.inf, floors)
        return floors

    def _sides(self, lower: Floats, upper: Floats) -> Ints:
        fitted = self._values[self._separable.solved]
        return np.where(fitted <= lower, -1, np.where(fitted >= upper, 1, 0))

    def narrowed(self, lower: Floats, upper: Floats) -> tuple[float, Floats] | None:
        """`best` under the fit's own weights, and bounds within its own."""
        return self.best(self._own, lower, upper, self._floors)

    def best(
        self, products: Floats, lower: Floats, upper: Floats, floors: Floats | None = None
    ) -> tuple[float, Floats] | None:
        """The least objective on the grid within these bounds, and its values; or else None."""
        separable, solved = self._separable, self._separable.solved
        allowed = np.ones(self._size, dtype=bool)
        for (p, grid), own in zip(separable.grids.items(), self._indexes.T):
            allowed &= ((lower[p] <= grid) & (grid <= upper[p]))[own]
        if not len(points := np.flatnonzero(allowed)):
            return None
        # The point nearest the fit goes first, and shows the rest which amplitudes to hold.
        first, limits = points[self._nearness[points].argmin()], (lower[solved], upper[solved])
        if not (near := _exchanged(products[[first]], self._sides(*limits), *limits, math.inf)):
            return None
        points = points if floors is None else points[floors[points] < near.objective]
        rest = products if len(points) == self._size else products[points]
        if not (found := _exchanged(rest, near.sides, *limits, near.objective)):
            return None
        index, found = (points[found.index], found) if found.index >= 0 else (first, near)
        values = separable.values_at(self._indexes[index])
        values[solved] = found.amplitudes
        return found.objective, values


@dataclass(frozen=True, eq=False)
class _Best:
    """`sides` is -1 for an amplitude at its lower bound, 1 at its upper, and otherwise 0."""

    index: int
    objective: float
    amplitudes: Floats
    sides: Ints


def _exchanged(
    products: Floats,
    first: Ints,
    lower: Floats,
    upper: Floats,
    beat: float,
    floors: Floats | None = None,
) -> _Best | None:
    """The best of these grid points; its index is -1 if none is below `beat`.

    `floors` gains a lower bound for each.
    """
    best, open_ = _Best(-1, beat, lower, first), np.arange(len(products))
    sides = np.tile(first, (len(products), 1))
    for turn in range(_ROUNDS):
        own = products[open_] if turn else products
        gram, right = own[:, :-1, :-1], own[:, :-1, -1]
        x = np.where(sides < 0, lower, np.where(sides > 0, upper, 0.0))
        some = np.flatnonzero((sides == 0).any(axis=0))
        free = sides[:, some] == 0
        matrix = gram[:, some[:, None], some]
        if not free.all():
            matrix *= free[:, :, None] & free[:, None, :]
        diagonal = np.einsum("gii->gi", matrix)
        diagonal[:] = np.where(diagonal > 0, diagonal * (1 + _RIDGE), 1)
        wanted = (right - np.einsum("gij,gj->gi", gram, x))[:, some] * free
        x[:, some] += np.linalg.solve(matrix, wanted[:, :, None])[:, :, 0]
        pull = right - np.einsum("gij,gj->gi", gram, x)
        objective = own[:, -1, -1] - np.einsum("gi,gi->g", x, right + pull)
        # What each held amplitude could gain, to first order, by crossing to its other bound.
        with np.errstate(invalid="ignore"):
            gains = np.where(pull * sides < 0, 2 * np.abs(pull) * (upper - lower), 0)
        leaving = gains > _SLACK * objective[:, None]
        entering = (x > upper) * 1 - (x < lower)
        done = ~(leaving | (entering != 0)).any(axis=1)
        if (
            done.any()
            and objective[i := np.where(done, objective, np.inf).argmin()] < best.objective
        ):
            best = _Best(int(open_[i]), float(objective[i]), x[i], sides[i])
        bounds = objective - gains.sum(axis=1)
        if floors is not None:
            floors[open_] = np.maximum(floors[open_], bounds)
        keep = ~done & (bounds < best.objective)
        open_, sides = open_[keep], (np.where(leaving, 0, sides) + entering)[keep]
        if not len(open_):
            return best
    return None

"""Correlation that fades with distance, and the factor that makes such errors independent.

Row i of the factor takes from point i's error what the earlier points of its plot predict of it,
and divides by the spread that is left. In a large plot only the nearest of those earlier points
count, in a random order: Vecchia's approximation, whose cost is linear in the points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.errors import ModelError

DENSE_POINTS = 3000  # a plot of this size takes half a second and 72 MB for each factor
NEIGHBOURS = 30  # the usual choice; more gain little, and the cost grows as their cube
_JITTER = 1e-10  # on the diagonal, so that a nugget of 0 leaves a matrix that can be factored
_CHUNK = 400  # points whose neighbours' matrices, 3 MB together, stay in the processor's cache
_LONGEST = 100.0  # times the plot's width: beyond it the correlation no longer fades within it
_SHORTEST = 0.02  # times the usual distance to the nearest point: below it none is correlated


def _spherical(ratio: Floats) -> Floats:
    ratio = np.minimum(ratio, 1.0)
    return 1 - ratio * (1.5 - 0.5 * ratio**2)


SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda ratio: np.exp(-ratio),
    "gaussian": lambda ratio: np.exp(-(ratio**2)),
    "spherical": _spherical,
}


@dataclass(frozen=True, eq=False)
class _Dense:
    """The lower Cholesky factor of one plot's correlation."""

    root: Floats

    def solve(self, rows: Floats, transposed: bool = False) -> Floats:
        from scipy.linalg.lapack import dtrtrs

        return np.asarray(dtrtrs(self.root, rows, lower=1, trans=int(transposed))[0])

    def colour(self, rows: Floats) -> Floats:
        return self.root @ rows

    @property
    def spreads(self) -> Floats:
        return self.root.diagonal()


@dataclass(frozen=True, eq=False)
class _Sparse:
    """The inverse of that factor, by Vecchia's approximation."""

    inverse: Any

    def solve(self, rows: Floats, transposed: bool = False) -> Floats:
        return np.asarray((self.inverse.T if transposed else self.inverse) @ rows)

    def colour(self, rows: Floats) -> Floats:
        from scipy.sparse.linalg import spsolve_triangular

        return np.asarray(spsolve_triangular(self.inverse, rows))

    @property
    def spreads(self) -> Floats:
        return np.asarray(1 / self.inverse.diagonal())


class Whitener:
    """Arrays have the points on their first axis. A point of weight 0 gets a row of zeros."""

    def __init__(self, parts: list[tuple[Ints, _Dense | _Sparse]], weights: Floats) -> None:
        self._parts, self._root = parts, np.sqrt(weights)[:, None]
        self.log_spreads = np.zeros(len(weights))
        for members, part in parts:
            self.log_spreads[members] = np.log(part.spreads / self._root[members, 0])

    def _by_plot(self, rows: Floats, work: Callable[[Any, Floats, Floats], Floats]) -> Floats:
        flat = rows.reshape(len(rows), -1)
        result = np.zeros(flat.shape)
        for members, part in self._parts if flat.size else ():
            result[members] = work(part, flat[members], self._root[members])
        return result.reshape(rows.shape)

    def whiten(self, rows: Floats) -> Floats:
        return self._by_plot(rows, lambda part, own, root: part.solve(own * root))

    def transposed(self, rows: Floats) -> Floats:
        """The transpose of `whiten`."""
        return self._by_plot(rows, lambda part, own, root: part.solve(own, True) * root)

    def colour(self, rows: Floats) -> Floats:
        """The inverse of `whiten`: independent errors become correlated ones."""
        return self._by_plot(rows, lambda part, own, root: part.colour(own) / root)


class _Plot:
    def __init__(self, members: Ints, xy: Floats, dense_points: int) -> None:
        from scipy.spatial.distance import cdist

        self.members, self.earlier = members, None
        if len(members) > dense_points:
            # By place first, so that the order of the table's rows does not change the answer.
            ordered = members[np.lexsort(xy[members].T)]
            self.members = np.random.default_rng(0).permutation(ordered)
        self.xy = xy[self.members] - xy[members].mean(axis=0)
        if len(members) > dense_points:
            self.earlier = _nearest_earlier(self.xy)
        else:
            self.distances = cdist(self.xy, self.xy)

    def factor(self, correlation: Callable[[Floats], Floats]) -> _Dense | _Sparse:
        from scipy.linalg import cholesky
        from scipy.sparse import csr_array

        if self.earlier is None:
            matrix = correlation(self.distances)
            np.fill_diagonal(matrix, 1 + _JITTER)
            return _Dense(cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False))
        count = len(self.xy)
        sets = np.column_stack([self.earlier, np.arange(count)])
        entries = np.concatenate(list(self._rows(sets, correlation)))
        rows, places = np.nonzero(sets >= 0)
        return _Sparse(csr_array((entries[rows, places], (rows, sets[rows, places]))))

    def _rows(self, sets: Ints, correlation: Callable[[Floats], Floats]) -> Iterator[Floats]:
        """The last row of the inverse Cholesky factor of each set, whose own point comes last."""
        size = sets.shape[1]
        below, beside = np.tril_indices(size, -1)
        for start in range(0, len(sets), _CHUNK):
            own = sets[start : start + _CHUNK]
            squares = sum((axis[:, below] - axis[:, beside]) ** 2 for axis in self.xy.T[:, own])
            between = correlation(np.sqrt(squares))
            if own.min() < 0:
                between *= (own[:, below] >= 0) & (own[:, beside] >= 0)
            matrices = np.tile(np.eye(size) * (1 + _JITTER), (len(own), 1, 1))
            matrices[:, below, beside] = between
            root, row = np.linalg.cholesky(matrices), np.zeros(own.shape)
            row[:, -1] = 1 / root[:, -1, -1]
            for j in range(size - 2, -1, -1):
                known = np.einsum("ij,ij->i", row[:, j + 1 :], root[:, j + 1 :, j])
                row[:, j] = -known / root[:, j, j]
            yield row


def _nearest_earlier(xy: Floats) -> Ints:
    """For each point, the nearest of those before it; -1 fills the places that are left."""
    from scipy.spatial import cKDTree

    found, end = np.full((len(xy), NEIGHBOURS), -1), len(xy)
    while end > 1:
        # At least three quarters of the tree come before each of these points.
        start = min(end * 3 // 4 + 1, end - 1)
        near = cKDTree(xy[:end]).query(xy[start:end], min(2 * NEIGHBOURS, end))[1]
        before = near < np.arange(start, end)[:, None]
        first = np.argsort(~before, axis=1, kind="stable")[:, :NEIGHBOURS]
        kept = np.take_along_axis(np.where(before, near, -1), first, axis=1)
        found[start:end, : kept.shape[1]], end = kept, start
    return found


class Field:
    """The points of positive weight, plot by plot."""

    def __init__(self, problem: Problem, dense_points: int = DENSE_POINTS) -> None:
        from scipy.spatial import cKDTree

        model, places = problem.model, problem.dataset.places
        if places is None:
            remedy = "Give the points coordinates, or give groups of them a random estimate."
            raise ModelError("correlated errors need the points' places", model.points.span, remedy)
        self._shape, self._weights = SHAPES[str(model.correlation)], problem.weights
        used, xy = np.flatnonzero(problem.weights), places.cartesian()
        codes = problem.dataset.plots.codes[used]
        order = np.argsort(codes, kind="stable")
        groups = np.split(used[order], np.flatnonzero(np.diff(codes[order])) + 1)
        self._plots = [_Plot(members, xy, dense_points) for members in groups]
        spots = [own for plot in self._plots if len(own := np.unique(plot.xy, axis=0)) > 1]
        if not spots:
            raise ModelError(
                "no plot has points in two places, so their correlation cannot be estimated",
                model.points.span,
                "Remove 'correlated', or check the coordinates and 'by'.",
            )
        gaps = np.concatenate([cKDTree(own).query(own, [2])[0] for own in spots])
        self.spacing = float(np.median(gaps))
        self.width = max(float(np.linalg.norm(np.ptp(own, axis=0))) for own in spots)
        self.ranges = _SHORTEST * self.spacing, _LONGEST * self.width
        self.bumpy = self._shape is _spherical
        self.largest = max(map(len, groups))
        self.approximate = self.largest > dense_points

    def factor(self, reach: float, nugget: float) -> Whitener | None:
        """None if rounding leaves the correlation with no factor."""

        def correlation(distances: Floats) -> Floats:
            result = self._shape(distances / reach)
            result *= 1 - nugget
            return result

        try:
            parts = [(plot.members, plot.factor(correlation)) for plot in self._plots]
        except np.linalg.LinAlgError:
            return None
        return Whitener(parts, self._weights)

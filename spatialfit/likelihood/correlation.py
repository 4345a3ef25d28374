"""The correlation of errors in space, and its Cholesky factor by Vecchia's approximation.

Two points of one plot, a distance d apart, have the correlation (1 - nugget) * shape(d / range).
Points of different plots have none. The matrix is factored as L L', with L lower triangular.

Row i of L^-1 takes from point i's error what the earlier points of its plot predict of it, and
divides by the sd that is left. For a small plot that is exact. In a large one only the nearest of
those earlier points count, in a random order. This is Vecchia's approximation: L^-1 is sparse, and
its cost is linear in the number of points.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.errors import ModelError

DENSE_POINTS = 3000  # a plot of this size takes half a second and 72 MB for each exact factor
NEIGHBOURS = 30  # the usual choice; more gain little, and the cost grows as their cube
_JITTER = 1e-10  # on the diagonal, so that a nugget of 0 leaves a matrix that can be factored
_CHUNK = 400  # points whose neighbours' matrices, 3 MB together, stay in the processor's cache
_LONGEST_RANGE = 100.0  # times the plot's width: beyond it the correlation does not fade there
_SHORTEST_RANGE = 0.02  # times the usual distance to the nearest point: below it none is correlated


def _spherical(ratio: Floats) -> Floats:
    ratio = np.minimum(ratio, 1.0)
    return 1 - ratio * (1.5 - 0.5 * ratio**2)


# The correlation as a function of distance / range.
SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "exponential": lambda ratio: np.exp(-ratio),
    "gaussian": lambda ratio: np.exp(-(ratio**2)),
    "spherical": _spherical,
}


@dataclass(frozen=True, eq=False)
class _ExactFactor:
    """One plot's L, as a dense matrix."""

    lower: Floats

    def solve(self, rows: Floats, transposed: bool = False) -> Floats:
        from scipy.linalg.lapack import dtrtrs

        return np.asarray(dtrtrs(self.lower, rows, lower=1, trans=int(transposed))[0])

    def multiply(self, rows: Floats) -> Floats:
        return self.lower @ rows

    @property
    def diagonal(self) -> Floats:
        return self.lower.diagonal()


@dataclass(frozen=True, eq=False)
class _VecchiaFactor:
    """One plot's L, held as its sparse inverse."""

    inverse: Any

    def solve(self, rows: Floats, transposed: bool = False) -> Floats:
        return np.asarray((self.inverse.T if transposed else self.inverse) @ rows)

    def multiply(self, rows: Floats) -> Floats:
        from scipy.sparse.linalg import spsolve_triangular

        return np.asarray(spsolve_triangular(self.inverse, rows))

    @property
    def diagonal(self) -> Floats:
        return np.asarray(1 / self.inverse.diagonal())


_PlotFactor = _ExactFactor | _VecchiaFactor


class CorrelationFactor:
    """L for all the plots, with each point's row divided by the square root of its weight.

    The methods take and return arrays with the n points on the first axis. A point of weight 0
    gets a row of zeros.

    Attributes:
        log_sds: (n,). The log of L's diagonal: of each point's sd, given the points before it.
    """

    def __init__(self, plots: list[tuple[Ints, _PlotFactor]], weights: Floats) -> None:
        self._plots = plots
        self._sqrt_weights = np.sqrt(weights)[:, None]
        self.log_sds = np.zeros(len(weights))
        for members, factor in plots:
            self.log_sds[members] = np.log(factor.diagonal / self._sqrt_weights[members, 0])

    def whiten(self, rows: Floats) -> Floats:
        """L^-1 @ rows: correlated errors become independent ones."""
        return self._by_plot(rows, lambda factor, block, scale: factor.solve(block * scale))

    def transposed(self, rows: Floats) -> Floats:
        """The transpose of L^-1, times `rows`."""
        return self._by_plot(rows, lambda factor, block, scale: factor.solve(block, True) * scale)

    def colour(self, rows: Floats) -> Floats:
        """L @ rows: independent errors become correlated ones."""
        return self._by_plot(rows, lambda factor, block, scale: factor.multiply(block) / scale)

    def _by_plot(
        self, rows: Floats, operation: Callable[[_PlotFactor, Floats, Floats], Floats]
    ) -> Floats:
        matrix = rows.reshape(len(rows), -1)
        result = np.zeros(matrix.shape)
        if matrix.size:
            for members, factor in self._plots:
                result[members] = operation(factor, matrix[members], self._sqrt_weights[members])
        return result.reshape(rows.shape)


class _PlotPoints:
    """One plot's m points, in the order of its factor's rows: `members` (m,) and `xy` (m, axes)."""

    def __init__(self, members: Ints, xy: Floats, dense_points: int) -> None:
        from scipy.spatial.distance import cdist

        self._approximate = len(members) > dense_points
        self.members = members
        if self._approximate:
            # By place first, so that the order of the table's rows does not change the answer.
            ordered = members[np.lexsort(xy[members].T)]
            self.members = np.random.default_rng(0).permutation(ordered)
        self.xy = xy[self.members] - xy[members].mean(axis=0)
        if self._approximate:
            self._neighbours = _nearest_earlier(self.xy)
        else:
            self._distances = cdist(self.xy, self.xy)

    def factor(self, correlation: Callable[[Floats], Floats]) -> _PlotFactor:
        """The plot's L, for a `correlation` that is a function of distance."""
        from scipy.linalg import cholesky
        from scipy.sparse import csr_array

        if not self._approximate:
            matrix = correlation(self._distances)
            np.fill_diagonal(matrix, 1 + _JITTER)
            lower = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            return _ExactFactor(lower)
        sets = np.column_stack([self._neighbours, np.arange(len(self.xy))])
        entries = np.concatenate(list(self._inverse_rows(sets, correlation)))
        rows, slots = np.nonzero(sets >= 0)
        return _VecchiaFactor(csr_array((entries[rows, slots], (rows, sets[rows, slots]))))

    def _inverse_rows(
        self, sets: Ints, correlation: Callable[[Floats], Floats]
    ) -> Iterator[Floats]:
        """The nonzero entries of L^-1, in chunks of rows.

        Each row of `sets` is a point's earlier neighbours, or -1 for none, and then the point. Its
        entries are the last row of the inverse Cholesky factor of that set's correlation.
        """
        size = sets.shape[1]
        first, second = np.tril_indices(size, -1)
        for start in range(0, len(sets), _CHUNK):
            chunk = sets[start : start + _CHUNK]
            squares = sum((axis[:, first] - axis[:, second]) ** 2 for axis in self.xy.T[:, chunk])
            between = correlation(np.sqrt(squares))
            if chunk.min() < 0:
                between[(chunk[:, first] < 0) | (chunk[:, second] < 0)] = 0
            matrices = np.tile(np.eye(size) * (1 + _JITTER), (len(chunk), 1, 1))
            matrices[:, first, second] = between
            lower = np.linalg.cholesky(matrices)
            # Back substitution, for all the sets at once.
            row = np.zeros(chunk.shape)
            row[:, -1] = 1 / lower[:, -1, -1]
            for j in range(size - 2, -1, -1):
                known = np.einsum("ij,ij->i", row[:, j + 1 :], lower[:, j + 1 :, j])
                row[:, j] = -known / lower[:, j, j]
            yield row


def _nearest_earlier(xy: Floats) -> Ints:
    """For each point, the nearest of those before it, (m, NEIGHBOURS); -1 where they run out."""
    from scipy.spatial import cKDTree

    neighbours = np.full((len(xy), NEIGHBOURS), -1)
    end = len(xy)
    while end > 1:
        # At least three quarters of the tree come before each of these points.
        start = min(end * 3 // 4 + 1, end - 1)
        near = cKDTree(xy[:end]).query(xy[start:end], min(2 * NEIGHBOURS, end))[1]
        is_earlier = near < np.arange(start, end)[:, None]
        earlier_first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :NEIGHBOURS]
        kept = np.take_along_axis(np.where(is_earlier, near, -1), earlier_first, axis=1)
        neighbours[start:end, : kept.shape[1]] = kept
        end = start
    return neighbours


class SpatialCorrelation:
    """The correlation between a problem's points of positive weight, for any range and nugget.

    Attributes:
        spacing: The median distance from a point to the nearest other place in its plot.
        width: The largest diagonal of a plot's bounding box.
        range_bounds: The least and the greatest range that a fit may try.
        multimodal: Whether the likelihood usually has many local maxima in the range, as it does
            for a correlation that is 0 beyond it.
        largest: The number of points in the largest plot.
        approximate: Whether a plot has over `dense_points`, and so takes Vecchia's approximation.
    """

    def __init__(self, problem: Problem, dense_points: int = DENSE_POINTS) -> None:
        from scipy.spatial import cKDTree

        model, places = problem.model, problem.dataset.places
        if places is None:
            remedy = "Give the points coordinates, or give groups of them a random estimate."
            raise ModelError("correlated errors need the points' places", model.points.span, remedy)
        self._shape = SHAPES[str(model.correlation)]
        self._weights = problem.weights
        used = np.flatnonzero(problem.weights)
        codes = problem.dataset.plots.codes[used]
        order = np.argsort(codes, kind="stable")
        groups = np.split(used[order], np.flatnonzero(np.diff(codes[order])) + 1)
        xy = places.cartesian()
        self._plots = [_PlotPoints(members, xy, dense_points) for members in groups]
        distinct_places = (np.unique(plot.xy, axis=0) for plot in self._plots)
        layouts = [layout for layout in distinct_places if len(layout) > 1]
        if not layouts:
            raise ModelError(
                "no plot has points in two places, so their correlation cannot be estimated",
                model.points.span,
                "Remove 'correlated', or check the coordinates and 'by'.",
            )
        gaps = np.concatenate([cKDTree(layout).query(layout, [2])[0] for layout in layouts])
        self.spacing = float(np.median(gaps))
        self.width = max(float(np.linalg.norm(np.ptp(layout, axis=0))) for layout in layouts)
        self.range_bounds = _SHORTEST_RANGE * self.spacing, _LONGEST_RANGE * self.width
        self.multimodal = self._shape is _spherical
        self.largest = max(map(len, groups))
        self.approximate = self.largest > dense_points

    def factor(self, range_: float, nugget: float) -> CorrelationFactor | None:
        """L for this range and nugget; None if rounding leaves the matrix indefinite."""

        def correlation(distances: Floats) -> Floats:
            result = self._shape(distances / range_)
            result *= 1 - nugget
            return result

        try:
            factors = [(plot.members, plot.factor(correlation)) for plot in self._plots]
        except np.linalg.LinAlgError:
            return None
        return CorrelationFactor(factors, self._weights)

"""Refit least squares on a small grid from its cross-products (the normal equations).

At a grid point t, the best amplitudes b minimise

    sum over points i of  w_i * (y_i - offset_i(t) - A_i(t) b)^2    within bounds on b.

The data enter only through the cross-products C(t) = Z' diag(w) Z, where Z = [A(t), y - offset(t)].
A profile changes only the bounds, so C stays the same. A bootstrap resample changes only w, in
which C is linear, so a batch of resamples takes one matrix product for each entry of C.
`block_pivoting` then finds the best grid point, for all of them at once.

This is only a shortcut: the exact search reaches the same minimum, but factors the columns again
for every refit. On benchmarks/models/rainier_crowding.sfit, the intervals and 100 resamples take
1.9 s of CPU time this way, and 38 s by the search.

In shapes, n counts the points, g the grid points and k the amplitudes.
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
from spatialfit.inference.block_pivoting import active_set_at, solve_best

_MAX_COLUMN_ENTRIES = 20_000_000  # 160 MB, which each worker process can afford
_MAX_PRODUCT_ENTRIES = 12_000_000  # likewise, for a batch of resamples
_MIN_BATCH = 8  # with fewer resamples, forming the products costs more than it saves
# Cross-products square the columns' condition number. These limits leave the objective 8 digits.
_MIN_EIGENVALUE = 1e-7
_MIN_RESIDUAL = 1e-6  # of the response's sum of squares
_ZERO_EIGENVALUE = 1e-14  # a smaller one comes from duplicate columns, which do no harm
_TINY = 1e-150  # stands for the norm of a column of zeros


@dataclass(frozen=True, eq=False)
class _GridColumn:
    """One column of Z on the whole grid, without the rows in which it is always 0.

    `values` is (len(rows), g), or (len(rows), 1) if the column is the same at every grid point.
    """

    rows: Ints
    values: Floats


class CrossProducts:
    """The columns of a least-squares fit at every grid point, kept for its refits.

    Attributes:
        batch_size: The most rows of weights that `weighted` should be given at once.
    """

    def __init__(self, separable: Separable, values: Floats) -> None:
        """`values` are the fit's parameters. Use `if_suitable`, which checks the size first."""
        self._separable = separable
        self._fitted_amplitudes = values[separable.solved]
        self._grid_shape = [len(grid) for grid in separable.grids.values()]
        self._grid_size = math.prod(self._grid_shape)
        # (g, axes): each grid point's index along each axis.
        self._indexes = np.indices(self._grid_shape).reshape(len(self._grid_shape), -1).T
        self._steps_from_fit = np.abs(self._indexes - separable.nearest(values)).sum(axis=1)
        self._columns = [*map(self._column, separable.solved.tolist()), self._target()]
        self._fit_products = next(self.weighted(separable.problem.weights[None]))
        self.batch_size = _MAX_PRODUCT_ENTRIES // self._fit_products.size

    @classmethod
    def if_suitable(
        cls, separable: Separable, values: Floats, objective: float
    ) -> CrossProducts | None:
        """None unless this is well-conditioned least squares on a small, declared grid."""
        problem, grid_size = separable.problem, separable.work.points
        rows = sum(len(term.touched) for term in separable.terms if term.axes)
        if (
            not problem.model.criterion.quadratic
            or problem.constraints
            or separable.automatic
            or not len(separable.solved)
            or grid_size <= 1
            or grid_size * rows > _MAX_COLUMN_ENTRIES
            or grid_size * (len(separable.solved) + 1) ** 2 * _MIN_BATCH > _MAX_PRODUCT_ENTRIES
        ):
            return None
        candidate = cls(separable, values)
        return candidate if _well_conditioned(candidate._fit_products, objective) else None

    def weighted(self, weights: Floats) -> Iterator[Floats]:
        """The (g, k + 1, k + 1) cross-products for each row of `weights`, which is (batch, n)."""
        width = len(self._columns)
        products = np.zeros((len(weights), width, width, self._grid_size))
        for i, j in itertools.combinations_with_replacement(range(width), 2):
            first, second = self._columns[i], self._columns[j]
            rows, in_first, in_second = np.intersect1d(
                first.rows, second.rows, assume_unique=True, return_indices=True
            )
            with np.errstate(all="ignore"):
                product = weights[:, rows] @ (first.values[in_first] * second.values[in_second])
            products[:, i, j] = products[:, j, i] = product
        return (np.ascontiguousarray(stack.transpose(2, 0, 1)) for stack in products)

    def solve_weighted(self, products: Floats) -> tuple[float, Floats] | None:
        """The least objective and its parameters, for one result of `weighted`.

        None means that the shortcut has failed, and the exact search must do this refit.
        """
        parameters = self._separable.problem.parameters
        return self._solve(products, parameters.lower, parameters.upper)

    def solve_pinned(self, position: int, value: float) -> tuple[float, Floats] | None:
        """As `solve_weighted`, under the fit's weights and with one parameter held at `value`.

        The result is also None for a gridded parameter at a value that is not on its grid.
        """
        parameters = self._separable.problem.parameters
        lower, upper = parameters.lower.copy(), parameters.upper.copy()
        lower[position] = upper[position] = value
        return self._solve(self._fit_products, lower, upper, self._unpinned_bounds)

    def _solve(
        self, products: Floats, lower: Floats, upper: Floats, lower_bounds: Floats | None = None
    ) -> tuple[float, Floats] | None:
        """`lower` and `upper` limit all parameters. `lower_bounds`, (g,), rule out grid points."""
        separable = self._separable
        allowed = np.ones(self._grid_size, dtype=bool)
        for (position, grid), indexes in zip(separable.grids.items(), self._indexes.T):
            allowed &= ((lower[position] <= grid) & (grid <= upper[position]))[indexes]
        candidates = np.flatnonzero(allowed)
        if not len(candidates):
            return None

        # The grid point nearest the fit goes first. It gives the rest an active set and a cutoff.
        limits = lower[separable.solved], upper[separable.solved]
        winner = candidates[self._steps_from_fit[candidates].argmin()]
        guess = active_set_at(self._fitted_amplitudes, *limits)
        best = solve_best(products[[winner]], guess, *limits)
        if best is None:
            return None
        if lower_bounds is not None:
            candidates = candidates[lower_bounds[candidates] < best.objective]
        if len(candidates) < self._grid_size:
            products = products[candidates]
        challenger = solve_best(products, best.active_set, *limits, cutoff=best.objective)
        if challenger is None:
            return None
        if challenger.index is not None:
            winner, best = candidates[challenger.index], challenger

        values = separable.values_at(self._indexes[winner])
        values[separable.solved] = best.x
        return best.objective, values

    @cached_property
    def _unpinned_bounds(self) -> Floats:
        """(g,) lower bounds of the fit's objective. Pinning a parameter can only raise it."""
        parameters, solved = self._separable.problem.parameters, self._separable.solved
        limits = parameters.lower[solved], parameters.upper[solved]
        bounds = np.zeros(self._grid_size)
        guess = active_set_at(self._fitted_amplitudes, *limits)
        solve_best(self._fit_products, guess, *limits, lower_bounds=bounds)
        return bounds

    def _column(self, amplitude: int | None) -> _GridColumn:
        """The sum of the terms that one amplitude multiplies. None stands for the offset."""
        separable = self._separable
        terms = [term for term in separable.terms if term.amplitude == amplitude]
        rows = np.unique(np.concatenate([np.empty(0, np.intp), *(term.touched for term in terms)]))
        varies = any(term.axes for term in terms)
        total = np.zeros((len(rows), *(size if varies else 1 for size in self._grid_shape)))
        for term in terms:
            shape = [len(grid) if p in term.axes else 1 for p, grid in separable.grids.items()]
            values = separable.touched_rows(term, separable.grids)
            total[np.searchsorted(rows, term.touched)] += values.reshape(-1, *shape)
        return _GridColumn(rows, total.reshape(len(rows), self._grid_size if varies else 1))

    def _target(self) -> _GridColumn:
        """The last column of Z: the response less the offset."""
        offset = self._column(None)
        target = np.tile(self._separable.problem.response[:, None], offset.values.shape[1])
        target[offset.rows] -= offset.values
        return _GridColumn(np.arange(len(target)), target)


def _well_conditioned(products: Floats, objective: float) -> bool:
    """Whether the normal equations keep enough digits of the objective at every grid point."""
    if not np.isfinite(products).all():
        return False
    gram = products[:, :-1, :-1]
    norms = np.sqrt(np.einsum("gii->gi", gram)).clip(_TINY)
    eigenvalues = np.linalg.eigvalsh(gram / norms[:, :, None] / norms[:, None, :])
    if ((eigenvalues > _ZERO_EIGENVALUE) & (eigenvalues < _MIN_EIGENVALUE)).any():
        return False
    return bool(objective > _MIN_RESIDUAL * products[:, -1, -1].max())

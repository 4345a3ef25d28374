"""Enclose the slopes of a term whose axes are all grids, by going through its columns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.proof import tolerances
from spatialfit.proof.boxes import Box
from spatialfit.proof.dependence import is_combination
from spatialfit.proof.design import column_errors
from spatialfit.proof.interpolation import Interpolant, interpolant_of
from spatialfit.proof.slopes import SlopeBound, SlopeQuery
from spatialfit.proof.sums import inner_products, summation_error

_MOST_EXAMINED = 400  # columns whose slopes are in doubt; more are left to smaller boxes


def columns_between(
    low: Sequence[float], high: Sequence[float], shape: tuple[int, ...]
) -> Ints | slice:
    """The numbers, in C order on a grid of this shape, of the points from `low` to `high`."""
    if len(shape) == 1:
        return slice(int(low[0]), int(high[0]) + 1)
    numbers = np.zeros(1, dtype=np.intp)
    for first, last, size in zip(low, high, shape):
        numbers = (numbers[:, None] * size + np.arange(int(first), int(last) + 1)).ravel()
    unbroken = numbers[-1] - numbers[0] + 1 == len(numbers)
    return slice(int(numbers[0]), int(numbers[-1]) + 1) if unbroken else numbers


class ColumnTable:
    """A term's columns at its touched points, numbered in C order over its grid.

    Attributes:
        axes: The term's axes, as positions in a box.
        low_rank: The columns as an interpolant, if the kernel allows that.
        basis: (rank, touched). That interpolant's basis, or else the columns themselves.
    """

    def __init__(self, separable: Separable, term: Term, axes: Ints, free: Floats) -> None:
        """`free` (columns, points) are the columns whose slopes every check cancels."""
        self.term, self.axes, self.shape = term, axes, separable.shape(term)
        self._separable, self._free = separable, free
        self.low_rank: Interpolant | None = interpolant_of(separable, term)
        if self.low_rank:
            self.basis = self.low_rank.basis
        else:
            columns = separable.touched_rows(term, separable.grids)
            self.basis = columns.reshape(len(columns), -1).T
        self._sizes: Floats | None = None
        self._errors: Floats = np.empty(0)
        self._examined: dict[int, tuple[Floats, Floats]] = {}

    def columns_in(self, box: Box) -> Ints | slice:
        """The numbers of the columns within a box."""
        return columns_between(
            box.low[self.axes].tolist(), box.high[self.axes].tolist(), self.shape
        )

    def least_slope(self, query: SlopeQuery) -> SlopeBound:
        """The least slope of any column in each box, for each corner."""
        touched = self.term.touched
        each = zip(query.boxes, query.gradient[..., touched], query.radius[:, touched])
        return SlopeBound(np.array([self._least_slope(*x, query.unbounded) for x in each]))

    def _least_slope(self, box: Box, gradient: Floats, radius: Floats, unbounded: bool) -> Floats:
        within = self.columns_in(box)
        middle, spread = self.slopes(within, gradient, radius)
        least = middle - spread
        if unbounded and least.min() < 0 and (middle + spread).min() >= 0:
            in_doubt = np.flatnonzero((least < 0).any(axis=0))
            numbers = np.arange(np.prod(self.shape, dtype=int))[within][in_doubt]
            for place, number in zip(in_doubt[:_MOST_EXAMINED], numbers.tolist()):
                least[:, place] = self._exact_slope(number, gradient, radius)
                if least[:, place].min() < 0:
                    break
        return np.asarray(least.min(axis=1))

    def slopes(
        self, within: Ints | slice, gradient: Floats, radius: Floats
    ) -> tuple[Floats, Floats]:
        """The middles and half-widths (corners, columns) of some columns' slopes."""
        sizes, errors = self._sizes_and_errors()
        relative, size = tolerances.COLUMN + summation_error(len(radius)), np.abs(gradient)
        if self.low_rank is None:
            middle = inner_products(self.basis[within], gradient)
            spread = (relative * size + radius) @ sizes[within].T
        else:
            middle = inner_products(self.basis, gradient) @ self.low_rank.coefficients[within].T
            doubt = (relative + tolerances.POLYNOMIAL) * size + radius
            spread = doubt @ sizes.T @ self.low_rank.size_coefficients[within].T
        return middle, spread + (size + radius) @ (errors[within] if len(errors) > 1 else errors).T

    def error_lengths(self, weights: Floats) -> Floats:
        """For each column, a bound on the length of its error, with rows times `weights`."""
        sizes, errors = self._sizes_and_errors()
        lengths = np.linalg.norm(sizes * weights, axis=1)
        if self.low_rank:
            lengths = self.low_rank.size_coefficients @ lengths
        relative = tolerances.COLUMN + tolerances.POLYNOMIAL
        return np.asarray(relative * lengths + np.linalg.norm(errors * weights, axis=1))

    def _sizes_and_errors(self) -> tuple[Floats, Floats]:
        """Bounds on the entries, and errors (columns or 1, touched) that are not relative to them.

        They are made on first use, as a search that proves nothing never asks.
        """
        if self._sizes is None:
            self._sizes = self.low_rank.sizes if self.low_rank else np.abs(self.basis)
            separable, count = self._separable, len(self.term.touched)
            columns = self._sizes
            if self.low_rank:
                columns = np.broadcast_to(1.0, (len(self.low_rank.coefficients), count))
            shaped = columns.T.reshape(count, *self.shape)
            errors = column_errors(separable, self.term, separable.grids, shaped)
            if errors.size > count:
                errors = np.broadcast_to(errors, (count, *self.shape))
            self._errors = errors.reshape(count, -1).T
        return self._sizes, self._errors

    def _exact_slope(self, number: int, gradient: Floats, radius: Floats) -> Floats:
        """One column's least slope, from its own values. That can be exactly 0."""
        if number not in self._examined:
            self._examined[number] = self._exact_column(number)
        column, errors = self._examined[number]
        relative, size = tolerances.COLUMN + summation_error(len(radius)), np.abs(gradient)
        spread = (relative * size + radius) @ np.abs(column) + (size + radius) @ errors
        return np.asarray(inner_products(column[None], gradient)[:, 0] - spread)

    def _exact_column(self, number: int) -> tuple[Floats, Floats]:
        """A column and its errors. Both are 0 for one that is cancelled with the free columns."""
        separable, term = self._separable, self.term
        indexes = np.unravel_index(number, self.shape)
        grids = {axis: separable.grids[axis][[i]] for axis, i in zip(term.axes, indexes)}
        column = separable.touched_rows(term, grids)
        errors = column_errors(separable, term, grids, column).ravel()
        counted = separable.problem.weights > 0
        whole = separable.columns(term, grids).ravel()[counted]
        if whole.any() and is_combination(whole, self._free[:, counted]):
            return 0 * errors, 0 * errors
        return column.ravel(), errors

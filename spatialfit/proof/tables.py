"""Enclose the slopes of a term whose axes are all grids, by going through its columns."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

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
        self._combinations: dict[int, bool] = {}

    def basis_on(self, count: int) -> Floats:
        """The basis at all of so many points, as (points, rank)."""
        if len(self.term.touched) == count:
            return self.basis.T
        block = np.zeros((count, len(self.basis)))
        block[self.term.touched] = self.basis.T
        return block

    def columns_in(self, box: Box) -> Ints | slice:
        """The numbers of the columns within a box."""
        return columns_between(
            box.low[self.axes].tolist(), box.high[self.axes].tolist(), self.shape
        )

    def least_slope(self, query: SlopeQuery) -> SlopeBound:
        """The least slope of any column in each box, for each corner.

        Columns that miss the target only by the doubt about them are then computed one by one.
        """
        touched, gradient, radius = self.term.touched, query.gradient, query.radius
        if len(touched) < radius.shape[1]:
            gradient, radius = (x.take(touched, axis=-1) for x in (gradient, radius))
        by_box = [self.columns_in(box) for box in query.boxes]
        found = []
        for i, (middle, spread) in enumerate(self._slopes(by_box, gradient, radius)):
            least, target = middle - spread, query.target[i] + query.baseline[i, :, None]
            if (least < target).any() and (middle + spread >= target).all():
                numbers = np.arange(math.prod(self.shape))[by_box[i]]
                for place in np.flatnonzero((least < target).any(axis=0))[:_MOST_EXAMINED]:
                    number = numbers.item(place)
                    least[:, place] = self._exact_slope(number, gradient[i], radius[i], target)
                    if (least[:, [place]] < target).any():
                        break
            found.append(least.min(axis=1))
        return SlopeBound(np.array(found))

    def _slopes(
        self, by_box: Sequence[Ints | slice], gradient: Floats, radius: Floats
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each box, the middles and half-widths (corners, columns) of its columns' slopes."""
        (sizes, errors), low_rank = self._sizes_and_errors(), self.low_rank
        relative = tolerances.COLUMN + summation_error(radius.shape[1])
        relative += tolerances.POLYNOMIAL if low_rank else 0.0
        size, shape = np.abs(gradient), (*gradient.shape[:2], -1)
        doubt, most = (
            (x + radius[:, None]).reshape(-1, x.shape[2]) for x in (relative * size, size)
        )
        used = _spanning(by_box)
        rows = slice(None) if low_rank else used
        middles = inner_products(self.basis[rows], gradient.reshape(doubt.shape)).reshape(shape)
        spreads = (doubt @ sizes[rows].T).reshape(shape)
        absolute = (most @ (errors[used] if len(errors) > 1 else errors).T).reshape(shape)
        for within, middle, spread, error in zip(by_box, middles, spreads, absolute):
            own = _shifted(within, -used.start)
            if low_rank:
                middle = middle @ low_rank.coefficients[within].T
                spread = spread @ low_rank.size_coefficients[within].T
            else:
                middle, spread = middle[:, own], spread[:, own]
            yield middle, spread + (error[:, own] if len(errors) > 1 else error)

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

    def _exact_slope(self, number: int, gradient: Floats, radius: Floats, target: Floats) -> Floats:
        """One column's least slope, from its own values.

        It is exactly 0 for a combination of the free columns, which are cancelled.
        """
        if number not in self._examined:
            self._examined[number] = self._exact_column(number)
        column, errors = self._examined[number]
        relative, size = tolerances.COLUMN + summation_error(len(radius)), np.abs(gradient)
        spread = (relative * size + radius) @ np.abs(column) + (size + radius) @ errors
        least = np.asarray(inner_products(column[None], gradient)[:, 0] - spread)
        if (least < target[:, 0]).any() and column.any():
            if number not in self._combinations:
                whole = np.zeros(len(counted := self._separable.problem.weights > 0))
                whole[self.term.touched] = column
                is_free = is_combination(whole[counted], self._free[:, counted])
                self._combinations[number] = is_free and bool(whole[counted].any())
            least *= not self._combinations[number]
        return least

    def _exact_column(self, number: int) -> tuple[Floats, Floats]:
        """A column and its errors."""
        separable, term = self._separable, self.term
        indexes = np.unravel_index(number, self.shape)
        grids = {axis: separable.grids[axis][[i]] for axis, i in zip(term.axes, indexes)}
        column = separable.touched_rows(term, grids)
        return column.ravel(), column_errors(separable, term, grids, column).ravel()


def _spanning(by_box: Sequence[Ints | slice]) -> slice:
    """The run of numbers that holds all of these, each of which rises."""
    ends = [(x.start, x.stop) if isinstance(x, slice) else (x[0], x[-1] + 1) for x in by_box]
    return slice(min(first for first, _ in ends), max(end for _, end in ends))


def _shifted(numbers: Ints | slice, by: int) -> Ints | slice:
    if isinstance(numbers, slice):
        return slice(numbers.start + by, numbers.stop + by)
    return numbers + by

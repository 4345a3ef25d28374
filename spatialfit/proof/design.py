"""Columns at known values of their axes, with a bound on the error of each entry."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.columns import Grids
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.store import Store
from spatialfit.compiler.terms import Term
from spatialfit.language import expressions as e
from spatialfit.monitor import checkpoint
from spatialfit.proof import tolerances
from spatialfit.proof.integration import integration_error
from spatialfit.proof.patches import Patcher, can_underflow
from spatialfit.proof.sums import inner_products, summation_error


@dataclass(frozen=True, eq=False)
class Design:
    """A batch of design matrices, (batch, k, rows): a row for each amplitude, the offset last.

    A true entry is within `COLUMN` of its own size, plus `errors`, of the one in `values`. A
    batch of 1 in either array stands for any batch. A column that `is_data` (k,) was not computed,
    and so needs no `COLUMN`.
    """

    values: Floats
    errors: Floats
    is_data: Mask | None = None

    @cached_property
    def sizes(self) -> Floats:
        return np.abs(self.values)

    @cached_property
    def has_errors(self) -> bool:
        return bool(self.errors.any())

    @property
    def _rounding(self) -> Floats:
        return np.where(False if self.is_data is None else self.is_data, 0.0, tolerances.COLUMN)

    def slopes(self, gradient: Floats, radius: Floats) -> tuple[Floats, Floats]:
        """The middles and half-widths (batch, k) of the columns' products with any vector that
        is within `radius` of `gradient` (batch, rows)."""
        relative, size = self._rounding + summation_error(gradient.shape[1]), np.abs(gradient)
        spread = relative * _products(self.sizes, size)
        if radius.any():
            spread += _products(self.sizes, radius)
        if self.has_errors:
            spread += _products(self.errors, size + radius)
        return inner_products(self.values, gradient), spread

    def predictor(self, amplitudes: Floats) -> tuple[Floats, Floats]:
        """The middles and half-widths (batch, rows) of the predictor at `amplitudes` (batch, k)."""
        relative, size = self._rounding + summation_error(amplitudes.shape[1]), np.abs(amplitudes)
        spread = _products(self.sizes.swapaxes(1, 2), relative * size)
        if self.has_errors:
            spread += _products(self.errors.swapaxes(1, 2), size)
        return inner_products(self.values.swapaxes(1, 2), amplitudes), spread

    def take(
        self, batch: Ints | slice = slice(None), columns: Ints | slice = slice(None)
    ) -> Design:
        """Some matrices of the batch, and some of their columns."""
        arrays = self.values, self.errors
        values, errors = ((x if len(x) == 1 else x[batch])[:, columns] for x in arrays)
        return Design(values, errors, None if self.is_data is None else self.is_data[columns])

    def plus(self, other: Design) -> Design:
        """The sum. Entries that cancel keep the errors of their parts."""
        cancelled = 2 * tolerances.COLUMN * np.minimum(self.sizes, other.sizes)
        is_data = None if self.is_data is None else self.is_data & ~other.values.any(axis=(0, 2))
        return Design(self.values + other.values, self.errors + other.errors + cancelled, is_data)

    def with_constraints(self, matrix: Floats) -> Design:
        """With the rows of `matrix` (m, k) after those of the points."""
        if not len(matrix):
            return self
        values, errors = (
            np.concatenate([own, np.broadcast_to(rows, (len(own), *rows.shape))], axis=2)
            for own, rows in ((self.values, matrix.T), (self.errors, 0 * matrix.T))
        )
        return Design(values, errors, self.is_data)


def _products(matrices: Floats, vectors: Floats) -> Floats:
    """`matrices` (batch or 1, m, n) times `vectors` (batch, n)."""
    return (
        vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[..., None])[..., 0]
    )


def slot_of(separable: Separable, term: Term) -> int:
    """The row of a design that a term adds to: its amplitude's, or the last if it has none."""
    solved = separable.solved
    return len(solved) if term.amplitude is None else int(np.searchsorted(solved, term.amplitude))


def live_terms(separable: Separable) -> list[Term]:
    """The terms on which some point of positive weight depends."""
    relevant = separable.problem.relevant
    return [x for x in separable.terms if x.amplitude is None or relevant[x.amplitude]]


def free_amplitudes(separable: Separable, varying: Iterable[Term]) -> Mask:
    """Which amplitudes (k,) have no bounds, no constraints, and none of the `varying` terms."""
    parameters, solved = separable.problem.parameters, separable.solved
    free = np.isinf(parameters.lower[solved]) & np.isinf(parameters.upper[solved])
    free = np.append(free & ~separable.problem.constraints.involved[solved], False)
    free[[slot_of(separable, term) for term in varying]] = False
    return free


def design_on(
    separable: Separable, terms: Iterable[Term], grids: Grids, lenient: bool = False
) -> Design:
    """The sum of these terms at every point of the product of `grids`, in C order.

    If `lenient`, it holds NaN where an automatic grid's values make the model overflow.
    """
    varying = [axis for axis, grid in grids.items() if len(grid) > 1]
    shape = (len(separable.solved) + 1, len(separable.problem.points))
    values = np.zeros((*(len(grids[axis]) for axis in varying), *shape))
    errors, filled = np.zeros((*[1] * len(varying), *shape)), set()
    is_data = np.zeros(shape[0], dtype=bool)
    for term in terms:
        checkpoint()
        slot = slot_of(separable, term)
        is_data[slot] = slot not in filled and _is_data(term)
        where = (..., slot, slice(None) if len(term.touched) == shape[1] else term.touched)
        columns = separable.touched_rows(term, grids, lenient)
        error = column_errors(separable, term, grids, columns)
        columns, error = (_along(varying, term, x) for x in (columns, error))
        if slot in filled:  # entries that cancel keep the errors of their parts
            error = error + 2 * tolerances.COLUMN * np.abs(columns)
        if error.size > error.shape[-1] and errors.shape != values.shape:
            errors = errors + np.zeros_like(values)
        values[where] += columns
        errors[where] += error
        filled.add(slot)
    return Design(values.reshape(-1, *shape), errors.reshape(-1, *shape), is_data)


def _is_data(term: Term) -> bool:
    """Whether the term's column is a column of the points' table, or ones."""
    piece, *others = term.pieces
    factors = [x.expr for x in piece.factors + piece.outer if x.expr != e.ONE]
    is_plain = len(factors) < 2 and all(isinstance(x, e.Column) for x in factors)
    return is_plain and not others and piece.rows.distance is None


def _along(varying: list[int], term: Term, array: Floats) -> Floats:
    """An array (touched, the term's axes...) as (all the varying axes..., touched)."""
    lengths = dict(zip(term.axes, array.shape[1:]))
    return np.moveaxis(array, 0, -1).reshape(*(lengths.get(axis, 1) for axis in varying), -1)


def column_errors(separable: Separable, term: Term, grids: Grids, columns: Floats) -> Floats:
    """The errors of integration and underflow in a term's `columns` (touched, axes...).

    At a single point, entries that are exactly 0 are told from those that have underflowed.
    """
    errors = np.zeros((len(columns), *[1] * len(term.axes)))
    if can_underflow(term):
        errors += tolerances.UNDERFLOW
        if columns.size == len(columns) and not columns.all():
            at = np.array([grids[axis][0] for axis in term.axes])
            patch = Patcher(separable.problem, term, (1,) * len(at)).patch(at, at)
            errors[(patch.least == 0) & (patch.most == 0)] = 0
    key = "integration", term, *(grids[axis].tobytes() for axis in term.axes)
    merging = (separable.store or Store()).kept(
        key,
        lambda: integration_error(separable.problem, term, grids, grids),
        lambda found: 0 if found is None else found.size,
    )
    return errors if merging is None else errors + merging

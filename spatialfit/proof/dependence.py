"""Show that a column is exactly a combination of others, as an intercept is of a factor's levels.

Floating point only suggests which columns to try. The dependence itself is verified by Gaussian
elimination in rational arithmetic, on the columns as they were computed.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.criteria.sample import Groups
from spatialfit.monitor import checkpoint
from spatialfit.numerics.wide import without_levels

# These only choose what to try.
_CANDIDATE = 1e-12  # a unit column that is this near the span of others
_INVOLVED = 1e-9  # a coefficient of a unit column that is more than rounding


def redundant_columns(columns: Floats, strata: Groups | None = None) -> Mask:
    """Which of `columns` (k, rows) are exact combinations of those that are not marked, and of
    the intercepts of any `strata` of the first rows."""
    from scipy.linalg import qr, solve_triangular

    if strata:
        columns = columns.copy()
        columns[:, : len(strata.codes)] -= columns[:, strata.first[strata.codes]]
    redundant: Mask = ~np.asarray(columns.any(axis=1))
    nonzero = np.flatnonzero(~redundant)
    if len(nonzero) < 2 or not np.isfinite(columns).all():
        return redundant
    unit = columns[nonzero] / np.abs(columns[nonzero]).max(axis=1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    levels, others, centred, means = without_levels(unit.T)
    if not len(others):
        return redundant
    triangle, order = qr(centred, mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > _CANDIDATE).sum())
    basis = order[:rank]
    for place in range(rank, len(order)):
        candidate = order[place]
        on_basis = solve_triangular(triangle[:rank, :rank], triangle[:rank, place])
        on_levels = means[:, candidate] - means[:, basis] @ on_basis
        involved = np.abs(np.concatenate([on_basis, on_levels])) > _INVOLVED
        support = nonzero[np.concatenate([others[basis], levels])[involved]]
        index = nonzero[others[candidate]]
        redundant[index] = is_in_span(columns[index], columns[support])
    return redundant


def is_combination(column: Floats, others: Floats) -> bool:
    """Whether `column` (rows,) is exactly a combination of `others` (k, rows)."""
    if not column.any():
        return True
    if not len(others) or not np.isfinite(column).all():
        return False
    scale = np.abs(others).max(axis=1, keepdims=True)
    unit, target = others / np.where(scale > 0, scale, 1.0), column / np.abs(column).max()
    coefficients = np.linalg.lstsq(unit.T, target)[0]
    if np.abs(coefficients @ unit - target).max() > _CANDIDATE:
        return False
    return is_in_span(column, others[np.abs(coefficients) > _INVOLVED])


def is_in_span(column: Floats, others: Floats) -> bool:
    """The exact test: no combination of rows is 0 in all the `others` and not in `column`."""
    from scipy.sparse import csr_array

    sparse_first = np.argsort(np.count_nonzero(others, axis=1), kind="stable")  # limits fill-in
    matrix = csr_array(np.vstack([others[sparse_first], column]).T)
    indexes, values, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    rows = {tuple(zip(indexes[a:b], values[a:b])) for a, b in zip(ends, ends[1:])}  # noqa: RUF007
    pivots: dict[int, dict[int, Fraction]] = {}
    for entries in rows:
        checkpoint()
        row = {index: Fraction(value) for index, value in entries}
        while row and (lead := min(row)) in pivots:
            factor = row[lead] / pivots[lead][lead]
            for index, value in pivots[lead].items():
                row[index] = row.get(index, 0) - factor * value
            row = {index: value for index, value in row.items() if value}
        if row:
            if min(row) == len(others):
                return False
            pivots[min(row)] = row
    return True

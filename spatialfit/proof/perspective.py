"""The perspective relaxation, which settles many terms of either sign with little branching.

For squares on a grid. Give each term coordinates c, so that the objective is a quadratic in all of
them together. Take from it a part c'Dc for each term, as large as leaves the rest convex, and give
that part back as (sum of |amount| * sqrt(c'Dc) over the term's columns)^2. Where a term has one
column nothing has changed; where it combines several, or both signs, the objective has risen. The
result is again least squares, with one more row for each term that ignores the sign.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.proof.column_sets import GridColumns
from spatialfit.proof.reduction import Reduced

_FEWEST_TERMS = 4  # the signs of fewer are quickly tried
_MOST_NUMBERS = 5_000_000  # in all tables, and
_MOST_COORDINATES = 1500  # of all terms: more would take seconds to factorise
_SQUARES_A_NODE = 8000  # 1,500 coordinates take as long to factorise as 300 nodes
_NEGLIGIBLE = 1e-14  # singular values, relatively; what is dropped is added to the errors
# D is positive along a term's two main directions, which hold nearly all of a smooth kernel. Along
# the others it is slightly negative, or those of other terms could cancel the main ones. A
# larger ridge would outweigh the gain between neighbouring columns at the ends of a grid.
_MAIN = 2
_RIDGE = 1e-6
_TAKEN = 0.95  # of the most that D could be, which keeps the rest well conditioned
_WORTHWHILE = 0.1  # a smaller D gains too little
_ROUNDING = 1e-12  # of the factorisation, relative to the squared response


def nodes_worth(reduced: Reduced) -> int:
    """About how many nodes take as long as lifting would."""
    ranks = sum(min(x.unit.shape) for x in reduced.column_sets if isinstance(x, GridColumns))
    return min(ranks, _MOST_COORDINATES) ** 2 // _SQUARES_A_NODE


def lifted(reduced: Reduced) -> Reduced | None:
    """The same problem with the tighter relaxation; None where that does not apply or pay."""
    from scipy.linalg import LinAlgError, cho_factor, eigh, solve_triangular

    tables = [
        column_set for column_set in reduced.column_sets if isinstance(column_set, GridColumns)
    ]
    if (
        not reduced.misfit.criterion.quadratic
        or len(tables) < len(reduced.column_sets)
        or sum(len(table.scale) > 1 for table in tables) < _FEWEST_TERMS
        or sum(table.unit.size for table in tables) > _MOST_NUMBERS
    ):
        return None
    directions, coordinates, mains, ridges = zip(*map(_coordinates, tables))
    whole, main = np.hstack(directions), np.concatenate(mains)
    if not 0 < len(main) <= _MOST_COORDINATES:
        return None
    quadratic = whole.T @ whole + np.diag(np.concatenate(ridges))
    try:
        share = _TAKEN / eigh(np.diag(main), quadratic, eigvals_only=True)[-1]
        factor = np.triu(cho_factor(quadratic - share * np.diag(main))[0])
    except LinAlgError:
        return None
    paid = [c**2 @ (share * own - ridge) for c, own, ridge in zip(coordinates, mains, ridges)]
    if share < _WORTHWHILE or min(each.min() for each in paid) < 0:
        return None

    response = reduced.misfit.measured
    target = solve_triangular(factor, whole.T @ response, trans="T")
    constant = response @ response - (1 + _ROUNDING) * (target @ target)
    constant -= (_ROUNDING * np.linalg.norm(response) + 2 * reduced.target_error) * np.linalg.norm(
        response
    )
    # What no column can reach stays a row of its own, so that errors are weighed as before.
    target = np.concatenate([target, [np.sqrt(max(constant, 0))], np.zeros(len(tables))])
    column_sets, start = [], 0
    for row, (table, own, price) in enumerate(zip(tables, coordinates, paid), len(factor) + 1):
        basis = np.zeros((len(target), own.shape[1] + 1))
        basis[: len(factor), :-1], basis[row, -1] = factor[:, start : start + own.shape[1]], 1
        unit, start = np.column_stack([own, np.sqrt(price)]), start + own.shape[1]
        error = table.error + _NEGLIGIBLE * np.sqrt(len(own)) * table.scale * own.any(axis=1)
        column_sets.append(
            GridColumns(table.amplitude, table.axes, table.shape, basis, unit, table.scale, error)
        )
    return replace(
        reduced,
        misfit=replace(reduced.misfit, measured=target, weights=np.ones(len(target))),
        offset=np.zeros(len(target)),
        free=np.zeros((len(target), 0)),
        target_error=0.0,
        column_sets=tuple(column_sets),
        unsigned_rows=len(tables),
        constant=float(min(constant, 0)),
    )


def _coordinates(table: GridColumns) -> tuple[Floats, Floats, Floats, Floats]:
    """A table's directions; its columns' coordinates, each at most 1; and D's two parts."""
    left, singular, right = np.linalg.svd(table.unit, full_matrices=False)
    rank = int((singular > _NEGLIGIBLE * singular[0]).sum())
    own = left[:, :rank] * singular[:rank] * np.any(table.unit, axis=1, keepdims=True)
    sizes, order = np.abs(own).max(axis=0), np.arange(rank)
    directions = right[:rank].T * sizes
    ridge = np.where(order < _MAIN, 0, _RIDGE / np.maximum(order - _MAIN + 1, 1) ** 2)
    return (
        directions if table.basis is None else table.basis @ directions,
        own / sizes,
        sizes**2 * (order < _MAIN),
        ridge,
    )

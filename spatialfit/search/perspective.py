"""The perspective relaxation, which settles many terms of either sign with little branching.

For squares on a grid. Give each term coordinates c, so that the objective is a quadratic in all of
them together. Take from it a part c'Dc for each term, as large as leaves the rest convex, and give
that part back as (sum of |amount| * sqrt(c'Dc) over the term's columns)^2. Where a term has one
column nothing has changed; where it combines several, or both signs, the objective has risen. The
result is again least squares, with one more row for each term that ignores the sign.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.terms import Term
from spatialfit.proof.curvature import TermCurvature
from spatialfit.proof.ledger import Proof
from spatialfit.search.amplitudes import ColumnKey
from spatialfit.search.column_sets import GridColumns
from spatialfit.search.reduction import Reduced

_FEWEST_TERMS = 4  # the signs of fewer are quickly tried
_MOST_NUMBERS = 5_000_000  # in all tables, and
_MOST_COORDINATES = 1500  # of all terms: more would take seconds to factorise
_SQUARES_A_NODE = 8000  # 1,500 coordinates take as long to factorise as 300 nodes
_NEGLIGIBLE = 1e-14  # singular values, relatively
# D is positive along a term's two main directions, which hold nearly all of a smooth kernel. Along
# the others it is slightly negative, or those of other terms could cancel the main ones. A
# larger ridge would outweigh the gain between neighbouring columns at the ends of a grid.
_MAIN = 2
_RIDGE = 1e-6
_TAKEN = 0.95  # of the most that D could be, which keeps the rest well conditioned
_WORTHWHILE = 0.1  # a smaller D gains too little


@dataclass(frozen=True, eq=False)
class Lifted(Reduced):
    """The lifted problem. A unit column's entries, but for the last, are its coordinates c."""

    def coordinates(
        self, members: Sequence[ColumnKey], amounts: Floats
    ) -> dict[Term | int, Floats]:
        """The coordinates of each term in a master solution, which are its certificate."""
        tables = [each for each in self.column_sets if isinstance(each, GridColumns)]
        totals = [np.zeros(table.unit.shape[1] - 1) for table in tables]
        for (index, place, sign), amount in zip(members, amounts.tolist()):
            if amount:
                totals[index] += (
                    sign * amount * tables[index].unit[tables[index].number(place), :-1]
                )
        return {table.term or table.amplitude: total for table, total in zip(tables, totals)}


def nodes_worth(reduced: Reduced) -> int:
    """About how many nodes take as long as lifting would."""
    ranks = sum(min(x.unit.shape) for x in reduced.column_sets if isinstance(x, GridColumns))
    return min(ranks, _MOST_COORDINATES) ** 2 // _SQUARES_A_NODE


def lifted(proof: Proof, reduced: Reduced, checked: bool) -> Lifted | None:
    """The same problem with the tighter relaxation; None where that does not apply or pay.

    If `checked`, the proof must also accept its D.
    """
    from scipy.linalg import LinAlgError, cho_factor, eigh, solve_triangular

    tables = [each for each in reduced.column_sets if isinstance(each, GridColumns)]
    if (
        not reduced.misfit.criterion.quadratic
        or len({table.amplitude for table in tables}) < len(reduced.column_sets)
        or len(proof.constraints.matrix)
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
    diagonals = [share * own - ridge for own, ridge in zip(mains, ridges)]
    squares = [own**2 @ diagonal for own, diagonal in zip(coordinates, diagonals)]
    if share < _WORTHWHILE or min(each.min() for each in squares) < 0:
        return None
    proposed = {
        table.term or table.amplitude: TermCurvature(
            reduced.restore(along), own * table.scale[:, None], diagonal
        )
        for table, along, own, diagonal in zip(tables, directions, coordinates, diagonals)
        if checked
    }
    if checked and not proof.use_curvature(proposed):
        return None

    response = reduced.misfit.measured
    target = solve_triangular(factor, whole.T @ response, trans="T")
    constant = response @ response - target @ target
    # What no column can reach stays a row of its own, so that the dual vector keeps its length.
    target = np.concatenate([target, [np.sqrt(max(constant, 0))], np.zeros(len(tables))])
    column_sets, start = [], 0
    for row, (table, own, square) in enumerate(zip(tables, coordinates, squares), len(factor) + 1):
        basis = np.zeros((len(target), own.shape[1] + 1))
        basis[: len(factor), :-1], basis[row, -1] = factor[:, start : start + own.shape[1]], 1
        unit, start = np.column_stack([own, np.sqrt(square)]), start + own.shape[1]
        layout = table.term, table.amplitude, table.axes, table.shape
        column_sets.append(GridColumns(*layout, basis, unit, table.scale, table.error))
    return Lifted(
        misfit=replace(reduced.misfit, measured=target, weights=np.ones(len(target))),
        offset=np.zeros(len(target)),
        free=np.zeros((len(target), 0)),
        target_error=0.0,
        axes=reduced.axes,
        column_sets=tuple(column_sets),
        restore=reduced.restore,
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

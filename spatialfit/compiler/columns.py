"""Compute a term's columns: sum each of its pieces over their pairs, at every point of a grid.

The result has the shape (points, values of axis 1, ..., values of axis d). Two shortcuts avoid
evaluating every pair at every grid point. Factors on separate axes, as in f(alpha) * g(beta), are
each evaluated on their own axis and joined by a sparse product. A radius takes cumulative sums.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.evaluation import Evaluator, add_up, summing_matrix
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Factor, Piece, Term
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.monitor import checkpoint

Grids = Mapping[int, Floats]
BLOCK = 400_000  # numbers in one temporary array, which should stay in the processor's cache


def varies_by_row(expr: e.Expr) -> bool:
    """Whether, within a piece, the value depends on more than the parameters."""
    if isinstance(expr, e.Call | e.If):
        return any(map(varies_by_row, expr.children))
    return not isinstance(expr, e.Number | e.Ref)


def on_grid(problem: Problem, rows: Rows, axes: Sequence[int], grids: Grids) -> Evaluator:
    """An evaluator on `rows` whose results have one further array axis for each of `axes`."""
    values = dict(zip(axes, np.ix_(np.zeros(1), *(grids[axis] for axis in axes))[1:]))
    return Evaluator(problem.parameters, problem.dataset.pairs, rows, values, len(axes), True)


def product(factors: Sequence[Factor], evaluator: Evaluator, *others: Floats) -> Floats:
    """The product of the factors and of `others`, with 0 wherever a gate is shut."""
    values = [*(evaluator.value(x.expr) for x in factors if not x.is_gate), *others]
    result = reduce(np.multiply, values) if values else evaluator.value(e.ONE)
    for gate in (factor for factor in factors if factor.is_gate):
        result = np.where(np.abs(evaluator.value(gate.expr)) > 0, result, 0.0)
    return result


def term_columns(
    problem: Problem, term: Term, grids: Grids, known: Mapping[Piece, Floats] | None = None
) -> Floats:
    """The term's columns at its touched points: (touched, values of each of its axes...).

    `known` may give some pieces' sums at all the points, without their outer factors.
    """
    place = np.zeros(len(problem.points), dtype=np.intp)
    place[term.touched] = np.arange(len(term.touched))
    adder = _PairSum(problem, term.axes, grids, place, term.touched, known or {})
    with np.errstate(all="ignore"):
        first, *rest = map(adder.piece, term.pieces)
        shape = (len(term.touched), *(len(grids[axis]) for axis in term.axes))
        return np.broadcast_to(sum(rest, first), shape)


def evaluation_cost(term: Term, grids: Grids) -> float:
    """About how many nanoseconds `term_columns` takes."""
    cost = 0.0
    for piece in term.pieces:
        groups = _independent(piece.factors, grids)
        operations = sum(_size(group, grids) * sum(x.expr.size for x in group) for group in groups)
        cost += len(piece.rows) * (0.7 * operations + 0.7 * _size(piece.factors, grids))
        cost += len(term.touched) * _size(piece.factors + piece.outer, grids) * 5 * len(piece.outer)
        cost += sum(
            evaluation_cost(inner, grids) for terms in piece.sums.values() for inner in terms
        )
    return cost


def _axes_of(factors: Sequence[Factor]) -> list[int]:
    return sorted(frozenset().union(*(factor.axes for factor in factors)))


def _size(factors: Sequence[Factor], grids: Grids) -> int:
    return math.prod(len(grids[axis]) for axis in _axes_of(factors))


def _independent(factors: Sequence[Factor], grids: Grids) -> list[list[Factor]]:
    """The varying factors in groups that share no axis; radii first, then by rising size."""
    groups: list[list[Factor]] = []
    for factor in (factor for factor in factors if factor.axes):
        linked = [group for group in groups if factor.axes.intersection(_axes_of(group))]
        groups = [group for group in groups if group not in linked]
        groups.append([other for group in linked for other in group] + [factor])
    return sorted(groups, key=lambda group: (not _is_radius(group), _size(group, grids)))


def _is_radius(group: Sequence[Factor]) -> bool:
    """Whether the group is just the gate `distance <= radius`, with one radius for all rows."""
    gate = group[0].expr if len(group) == 1 else None
    return isinstance(gate, e.Within) and not varies_by_row(gate.radius)


@dataclass(frozen=True, eq=False)
class _PairSum:
    """Adds values up by point, into a row for each of some `points`. Point i goes to row
    `place[i]`."""

    problem: Problem
    axes: Sequence[int]
    grids: Grids
    place: Ints
    points: Ints
    known: Mapping[Piece, Floats]

    @property
    def count(self) -> int:
        return len(self.points)

    def piece(self, piece: Piece) -> Floats:
        """One piece's columns, (count, axes...). An axis that it does not use has length 1."""
        total = self._total(piece)
        if not piece.outer:
            return total
        own = np.flatnonzero(np.bincount(piece.points))
        here, rows = (
            on_grid(self.problem, self.problem.points.take(own), self.axes, self.grids),
            self.place[own],
        )
        every = np.arange(len(self.place))
        everywhere = replace(self, place=every, points=every)
        for inner, terms in piece.sums.items():
            parts = (everywhere.piece(part)[own] for term in terms for part in term.pieces)
            here.assuming(inner, sum(parts, np.zeros([1] * total.ndim)))
        values = product(piece.outer, here, total[rows])
        result = np.zeros((self.count, *values.shape[1:]))
        result[rows] = values
        return result

    def _total(self, piece: Piece) -> Floats:
        """The same without the piece's outer factors."""
        if piece in self.known:
            return self.known[piece][self.points]
        if all(len(self.grids[axis]) == 1 for axis in self.axes):
            values = self._product_table(piece.factors, piece.rows)[:, 0]
            return add_up(self._row(piece.rows), values, self.count).reshape(
                -1, *[1] * len(self.axes)
            )
        result = self._in_groups(piece, _independent(piece.factors, self.grids))
        gated = any(factor.is_gate for factor in piece.factors)
        if gated and not np.isfinite(result).all():  # the gate may hide the fault
            result = self._in_groups(piece, [list(piece.factors)])
        return result

    def _row(self, rows: Rows) -> Ints:
        """The row of the result that each entry is added to."""
        return self.place[rows.index[self.problem.model.points.name]]

    def _product_table(self, factors: Sequence[Factor], rows: Rows) -> Floats:
        """The factors' product: (entries, points of the grid of their own axes)."""
        own = _axes_of(factors)
        values = product(factors, on_grid(self.problem, rows, own, self.grids))
        shape = (len(rows), *(len(self.grids[axis]) for axis in own))
        return np.broadcast_to(values, shape).reshape(len(rows), -1)

    def _in_groups(self, piece: Piece, groups: list[list[Factor]]) -> Floats:
        """For f(a) * g(b), evaluate f and g on their own axes; a sparse product joins them."""
        if len(groups) == 1 and _is_radius(groups[0]):
            groups = [*groups, []]
        outer = [factor for group in groups[:-1] for factor in group]
        inner = groups[-1] if groups else []
        fixed = [factor for factor in piece.factors if factor not in outer + inner]
        total = np.zeros((_size(outer, self.grids), self.count, _size(inner, self.grids)))
        for rows in self._blocks(piece, total.shape, _is_radius(outer)):
            weights, dense = (
                self._product_table(fixed, rows)[:, 0],
                self._product_table(inner, rows),
            )
            if _is_radius(outer):
                total += self._by_radius(outer[0], rows, weights, dense)
                continue
            matrix = summing_matrix(self._row(rows), weights, self.count)
            for layer, scale in zip(total, self._product_table(outer, rows).T):
                matrix.data = weights * scale
                layer += matrix @ dense
        order = [*_axes_of(outer), -1, *_axes_of(inner)]
        shaped = total.reshape(
            [len(self.grids[axis]) if axis >= 0 else self.count for axis in order]
        )
        shape = [len(self.grids[axis]) if axis in order else 1 for axis in self.axes]
        return shaped.transpose(np.argsort(order)).reshape(self.count, *shape)

    def _blocks(self, piece: Piece, shape: tuple[int, ...], stepwise: bool) -> Iterator[Rows]:
        """The piece's entries, in blocks whose temporary arrays stay small."""
        outer, count, inner = shape
        length = max(BLOCK // (inner + (0 if stepwise else outer)), 1)
        if math.prod(shape) > BLOCK:  # each run adds a whole result, so it must be worth that
            length = max(length, min(count * outer, 50 * length))
        for start in range(0, len(piece.rows), length):
            checkpoint()
            yield (
                piece.rows
                if length >= len(piece.rows)
                else piece.rows.take(slice(start, start + length))
            )

    def _by_radius(self, gate: Factor, rows: Rows, weights: Floats, dense: Floats) -> Floats:
        """Add each pair to the smallest radius that holds it, then accumulate outwards."""
        assert isinstance(gate.expr, e.Within)
        radii = self._product_table([Factor(gate.expr.radius, gate.axes, False)], rows.first)[0]
        steps, which = np.unique(radii, return_inverse=True)
        cell = np.searchsorted(steps, rows.least_distance()) * self.count + self._row(rows)
        rings = summing_matrix(cell, weights, (len(steps) + 1) * self.count) @ dense
        return np.asarray(
            np.cumsum(rings.reshape(-1, self.count, dense.shape[1])[:-1], axis=0)[which]
        )

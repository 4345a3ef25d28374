"""Bound how far a term's column on merged pairs is from the same on the unmerged data.

Problem. A raster's cells, and the edges of shapes, reach the compiler as a few quadrature nodes
for each point. A term's column is a sum of pieces, each of the form

    g(S_1, ..., S_k) * (sum over the point's pairs of measure * kernel),

where g is the product of the piece's outer factors and each S is another such sum, like the weights
of a mean. Find, for each point, an upper bound on the error that holds on a whole cell of values of
the parameters.

Method. `geometry/quadrature/enclosure.py` bounds a kernel's error on each panel of distances, for
each unit of the nodes' weights; its head says what that assumes. The weights of each point turn
that into the error of its sum. The mean value theorem then carries the errors through g, with each
derivative bounded on intervals that hold both the merged and the true sums. Nothing is sampled.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.columns import BLOCK, Grids
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Factor, Piece, Term
from spatialfit.data.rows import Rows
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.quadrature.arguments import DIRECTION
from spatialfit.geometry.quadrature.enclosure import KernelEncloser, enclose_kernel
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.language import expressions as e
from spatialfit.language.intervals import Interval
from spatialfit.proof.perturbation import Perturbed, PerturbedEvaluator, combine
from spatialfit.proof.row_groups import GroupedRows, RowGroups

# These two only trade time for tightness.
_PART_RATIO = 1.25  # of the ends of the parts into which a wide cell is cut
_MOST_PARTS = 64  # of one cell
_TOTAL = e.Ref("")  # stands for a piece's own sum among its outer factors
_GROUPED: WeakKeyDictionary[Piece, GroupedRows] = WeakKeyDictionary()


def integration_error(
    problem: Problem, term: Term, low: Grids, high: Grids, factor: float = 1.0
) -> Floats | None:
    """An upper bound on |the term's column on merged pairs - the same on the unmerged data|.

    It holds on each product of the cells from `low[axis][i]` to `high[axis][i]`, along the term's
    axes. The result is (touched, cells of each axis...), and infinite where nothing is known. It
    is None if the term has no merged pairs. Each sum's own error is first multiplied by `factor`.
    """
    pieces = [piece for piece in term.pieces if any(map(_rule_of, _with_inner(piece)))]
    if not all(x.rule.is_complete for x in problem.dataset.pairs.values() if x.rule):
        # Whole terms may then be missing, so no term can be vouched for.
        return np.full([len(term.touched), *(len(low[axis]) for axis in term.axes)], np.inf)
    if not pieces:
        return None
    # Intervals lose less on narrow cells, so each is cut into parts and the worst is kept.
    most = round(_MOST_PARTS ** (1 / max(len(term.axes), 1)))
    parts = {axis: _parts(low[axis], high[axis], most) for axis in term.axes}
    shape = [len(term.touched), *(size for ends in parts.values() for size in ends[0].shape)]
    error = np.zeros([shape[0], *(ends[0].size for ends in parts.values())])
    step = max(1, 10 * BLOCK // (term.entries * math.prod(error.shape[2:])))
    with np.errstate(all="ignore"):
        for start in range(0, error.shape[1] if parts else 1, step):
            block = (slice(None), slice(start, start + step))[: error.ndim]
            cells = _CellSums(problem, _on_own_axes(parts, block[-1]), factor)
            for piece in pieces:
                error[block] += cells.piece(piece).error[term.touched]
    worst = np.fmin(error, np.inf).reshape(shape).max(axis=tuple(range(2, len(shape), 2)))
    return np.asarray(worst)


def _with_inner(piece: Piece) -> Iterator[Piece]:
    """The piece, and those of all the sums in its outer factors."""
    yield piece
    for terms in piece.sums.values():
        yield from (x for term in terms for inner in term.pieces for x in _with_inner(inner))


def _rule_of(piece: Piece) -> CompositeRule | None:
    rule = piece.rows.rule if isinstance(piece.rows, Pairs) else None
    return rule if rule is not None and rule.degrees.any() else None


def _parts(low: Floats, high: Floats, most: int) -> Interval:
    """The ends (cells, parts) of up to `most` parts of each cell, on a log scale if possible."""
    low, high = np.asarray(low, float)[:, None], np.asarray(high, float)[:, None]
    if np.array_equal(low, high):
        return low, low
    with np.errstate(all="ignore"):
        widths = np.where(low * high > 0, np.abs(np.log(high / low)), np.inf)
        needed = widths.max(initial=0, where=low < high) / math.log(_PART_RATIO)
        shares = np.linspace(0, 1, max(1, math.ceil(min(needed, most))) + 1)
        cuts = np.where(low * high > 0, low * (high / low) ** shares, low + (high - low) * shares)
    cuts = np.fmin(np.fmax(cuts, low), high)
    cuts[:, :1], cuts[:, -1:] = low, high
    return cuts[:, :-1], cuts[:, 1:]


def _on_own_axes(parts: Mapping[int, Interval], block: slice) -> dict[int, Interval]:
    """Each parameter's ends, shaped (1, ...) to broadcast. Of the first, only a `block`."""
    cells = {}
    for i, (axis, (low, high)) in enumerate(parts.items()):
        shape = [-1 if j == i else 1 for j in range(-1, len(parts))]
        first, last = (x.ravel()[slice(None) if i else block].reshape(shape) for x in (low, high))
        cells[axis] = first, first if low is high else last
    return cells


@dataclass(frozen=True, eq=False)
class _CellSums:
    """Sums at all the points, (points, ...), while each parameter lies between its two `ends`."""

    problem: Problem
    ends: Mapping[int, Interval]
    factor: float

    def piece(self, piece: Piece, within: Iterable[str] | None = None) -> Perturbed:
        """One piece. If it is part of an outer factor, it stands `within` these functions there."""
        if piece not in _GROUPED:
            _GROUPED[piece] = GroupedRows(piece.rows, _product(piece.factors))
        grouped, rule = _GROUPED[piece], _rule_of(piece)
        error = self.factor * self._error(grouped, rule)
        if not piece.outer and within is None:
            return Perturbed(-np.inf, np.inf, error)
        # A rough enclosure serves for a factor, and for a divisor whose terms have one sign.
        harmless = set() if grouped.has_both_signs else {"/", "^"}
        low, high = self._values(grouped, exactly=not harmless.issuperset(within or ()))
        total = Perturbed(low - error, high + error, error)
        if not piece.outer:
            return total
        outer = _product((Factor(_TOTAL, frozenset(), False), *piece.outer))
        sums: dict[e.Expr, Perturbed] = {_TOTAL: total}
        for inner, terms in piece.sums.items():
            around = set(_functions_around(inner, outer))
            found = [self.piece(part, around) for term in terms for part in term.pieces]
            sums[inner] = reduce(lambda a, b: combine("+", [a, b]), found or [Perturbed(0, 0, 0)])
        points = self.problem.points
        first = points.take(piece.points[:1])
        evaluator = PerturbedEvaluator(sums, lambda leaf: self._leaf(leaf, points, first))
        result = evaluator.value(outer)
        is_own = self._by_row(np.bincount(piece.points, minlength=len(points)) > 0)
        return Perturbed(*(np.where(is_own, part, 0.0) for part in result))

    def _error(self, grouped: GroupedRows, rule: CompositeRule | None) -> Any:
        if rule is None:
            return self._by_row(np.zeros(len(self.problem.points)))
        groups = grouped.by_panel
        panel = self._by_row(rule.containing(groups.near))
        ends = rule.edges[panel], rule.edges[panel + 1]
        found = enclose_kernel(grouped.kernel, self._arguments(grouped, groups), ends, rule)
        each = np.where(rule.degrees[panel], found.error(rule.degrees[panel], rule.harmonics), 0)
        return _added(groups.positive, each) + _added(groups.negative, each)

    def _values(self, grouped: GroupedRows, exactly: bool) -> Interval:
        """Bounds on the sum over the pairs as they are."""
        groups = grouped.singly if exactly else grouped.by_bin
        distance = self._by_row(groups.near), self._by_row(groups.far), 0.0
        direction = self._by_row(groups.direction)
        arguments = self._arguments(grouped, groups)
        encloser = KernelEncloser(
            arguments, distance, (direction, direction, 0.0), grouped.rows.slack
        )
        low, high = (x + 0 * distance[0] for x in encloser.value(grouped.kernel)[:2])
        return (
            np.fmax(_added(groups.positive, low) - _added(groups.negative, high), -np.inf),
            np.fmin(_added(groups.positive, high) - _added(groups.negative, low), np.inf),
        )

    def _arguments(self, grouped: GroupedRows, groups: RowGroups) -> dict[e.Expr, Interval]:
        own = (key for key in grouped.arguments if key != DIRECTION)
        return {key: self._leaf(key, groups.first, grouped.rows.first) for key in own}

    def _leaf(self, leaf: e.Expr, rows: Rows, first: Rows) -> Interval:
        """Data on the `rows`, or an estimate at the levels of `first`, which a piece shares."""
        if isinstance(leaf, e.Ref):
            return self.ends[int(self.problem.parameters.positions(leaf, first)[0])]
        return (self._by_row(rows.value(leaf)),) * 2

    def _by_row(self, values: np.ndarray) -> Any:
        return values.reshape(-1, *[1] * len(self.ends))


def _product(factors: tuple[Factor, ...]) -> e.Expr:
    """The factors as one expression, which is 0 where a gate is shut."""
    product = e.chain("*", [x.expr for x in factors if not x.is_gate], e.ONE)
    for gate in (x.expr for x in factors if x.is_gate):
        product = e.If(gate, product, e.ZERO)
    return product


def _functions_around(total: e.Sum, expr: e.Expr) -> Iterator[str]:
    """What `expr` does to a sum in it, besides multiplying it or dividing it by something."""
    name = expr.function if isinstance(expr, e.Call) else "if"
    for position, child in enumerate(expr.children):
        if total in child.walk():
            if name != "*" and not (position == 0 and (name == "/" or _is_square(expr))):
                yield name
            yield from _functions_around(total, child)


def _is_square(expr: e.Expr) -> bool:
    return isinstance(expr, e.Call) and expr.function == "^" and expr.args[1] == e.Number(2.0)


def _added(matrix: Any, values: Floats) -> Any:
    """matrix @ values, for `values` of the shape (groups, ...)."""
    if not matrix.nnz:
        return np.zeros([matrix.shape[0], *[1] * (values.ndim - 1)])
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

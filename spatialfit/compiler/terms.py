"""Group products into terms: one amplitude times a column that depends on few axes.

`b * distance^c` with `b` and `c` per species is one product. It becomes a *piece* for each
species, on that species' pairs, and so a term for each b whose only axis is its own c.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spatialfit.arrays import Ints, Mask
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.products import Product, multiply_out
from spatialfit.data.rows import Rows
from spatialfit.geometry.pairs import Pairs
from spatialfit.language import expressions as e


@dataclass(frozen=True)
class Factor:
    """A factor of a piece, or a gate (a condition), and the `axes` that it varies with."""

    expr: e.Expr
    axes: frozenset[int]
    is_gate: bool


@dataclass(frozen=True, eq=False)
class Piece:
    """A product of `factors` on the `rows`, points or pairs, that share all its levels.

    If a factor holds a sum, as the divisor of a `mean` does, the factors that belong to the point
    are `outer`: they multiply the total once. `sums` has the terms that each such sum adds up.
    """

    factors: tuple[Factor, ...]
    rows: Rows
    outer: tuple[Factor, ...] = ()
    sums: Mapping[e.Sum, tuple[Term, ...]] = field(default_factory=dict)

    @property
    def axes(self) -> frozenset[int]:
        return frozenset().union(*(factor.axes for factor in self.factors + self.outer))

    @property
    def is_merged(self) -> bool:
        """Whether its rows may be the nodes of a quadrature, and not the objects themselves."""
        return isinstance(self.rows, Pairs) and self.rows.rule is not None

    @property
    def points(self) -> Ints:
        """Each row's point."""
        return next(iter(self.rows.index.values()))


@dataclass(frozen=True, eq=False)
class Term:
    """The linear parameter `amplitude` (None stands for 1) times the sum of the pieces."""

    amplitude: int | None
    axes: tuple[int, ...]
    pieces: tuple[Piece, ...]

    @cached_property
    def touched(self) -> Ints:
        """The points at which the column can differ from 0."""
        return np.flatnonzero(np.bincount(np.concatenate([x.points for x in self.pieces])))

    @property
    def entries(self) -> int:
        """How many points or pairs are evaluated for one column."""
        inner = [term for piece in self.pieces for terms in piece.sums.values() for term in terms]
        return sum(len(piece.rows) for piece in self.pieces) + sum(x.entries for x in inner)


def collect_terms(
    problem: Problem, products: list[Product], at: Mask | None = None
) -> tuple[Term, ...]:
    """The terms of these products, on all points or on those marked in `at`.

    An amplitude has several terms where its column is a sum of parts on separate axes.
    """
    grouped: dict[int | None, list[Piece]] = {}
    splits: dict[object, list[Rows]] = {}
    for product in products:
        for amplitude, piece in _pieces(problem, product, splits, at):
            grouped.setdefault(amplitude, []).append(piece)
    terms = []
    for amplitude in sorted(grouped, key=lambda position: -1 if position is None else position):
        hosts: dict[frozenset[int], list[Piece]] = {}
        for piece in sorted(grouped[amplitude], key=lambda piece: -len(piece.axes)):
            apart = amplitude is None and not piece.axes  # the constant offset stays by itself
            host = next((axes for axes in hosts if piece.axes <= axes and not apart), piece.axes)
            hosts.setdefault(host, []).append(piece)
        terms += [Term(amplitude, tuple(sorted(axes)), tuple(own)) for axes, own in hosts.items()]
    return tuple(terms)


def _pieces(
    problem: Problem, product: Product, splits: dict[object, list[Rows]], at: Mask | None
) -> Iterator[tuple[int | None, Piece]]:
    """A product's pieces with their amplitudes. `splits` caches the division of rows by level."""
    settled = tuple(gate for gate in product.gates if gate.is_data)
    parts = [(factor, False) for factor in product.factors]
    parts += [(gate, True) for gate in product.gates if not gate.is_data]
    points = problem.model.points.name
    refs = [ref for expr, _ in parts for ref in _own_refs(expr, points)]
    refs += [product.amplitude] if product.amplitude else []
    columns = {column for ref in refs for column in ref.per if column.table == points}
    columns |= {c for ref in refs if ref.inputs != {points} for c in ref.per if product.over}
    key = (product.over, settled, frozenset(columns))
    if key not in splits:
        rows = problem.dataset.pairs[product.over] if product.over else problem.points
        if at is not None and not at.all():
            rows = rows.take(at[rows.index[points]])
        for gate in settled:
            rows = rows.take(np.abs(rows.value(gate)) > 0)
        splits[key] = _by_levels(rows, sorted(columns, key=lambda c: (c.table, c.name)))
    for rows in splits[key]:
        amplitude = None
        if product.amplitude is not None:
            amplitude = int(problem.parameters.positions(product.amplitude, rows.first)[0])
        yield amplitude, _piece(problem, parts, rows)


def _piece(problem: Problem, parts: list[tuple[e.Expr, bool]], rows: Rows) -> Piece:
    points = problem.model.points.name
    totals = [x for expr, _ in parts if expr.has_sum for x in expr.walk() if isinstance(x, e.Sum)]
    sums = {}
    for total in dict.fromkeys(totals):
        at = np.bincount(rows.index[points], minlength=len(problem.points)) > 0
        sums[total] = collect_terms(problem, multiply_out(total, frozenset()), at)
    factors = [Factor(expr, _axes(problem, expr, rows, sums), is_gate) for expr, is_gate in parts]
    outer = [x for x in factors if sums and (x.expr.has_sum or x.expr.inputs <= {points})]
    return Piece(tuple(x for x in factors if x not in outer), rows, tuple(outer), sums)


def _axes(
    problem: Problem, expr: e.Expr, rows: Rows, sums: Mapping[e.Sum, tuple[Term, ...]]
) -> frozenset[int]:
    if isinstance(expr, e.Sum):
        return frozenset(axis for term in sums[expr] for axis in term.axes)
    if expr.has_sum:
        return frozenset().union(*(_axes(problem, x, rows, sums) for x in expr.children))
    return frozenset(int(problem.parameters.positions(x, rows.first)[0]) for x in expr.refs)


def _own_refs(expr: e.Expr, points: str) -> list[e.Ref]:
    """The estimates whose level the current row settles: in a sum, those of the point alone."""
    if isinstance(expr, e.Sum):
        return [ref for ref in expr.refs if ref.inputs == {points}]
    if not expr.has_sum:
        return list(expr.refs)
    return [ref for child in expr.children for ref in _own_refs(child, points)]


def _by_levels(rows: Rows, columns: list[e.Column]) -> list[Rows]:
    """The rows in groups that agree on all these columns."""
    if not columns or not len(rows):
        return [rows] if len(rows) else []
    shape = [len(rows.names(column)) + 1 for column in columns]
    key = np.ravel_multi_index([rows.codes(column) + 1 for column in columns], shape)
    order = np.argsort(key.astype(np.min_scalar_type(key.max())), kind="stable")
    return [rows.take(part) for part in np.split(order, np.flatnonzero(np.diff(key[order])) + 1)]

"""Replace a column that degenerates where its parameter is 0 by its divided difference.

At c = 0, the term of b in a + b exp(-c x) is only another intercept, and near there b is huge. No
slope can be shown to keep its sign as it tends to 0. But let the column a(0) be an exact
combination of the free columns. For c other than 0,

    b a(c) = b a(0) + (b c) (a(c) - a(0)) / c.

The free amplitudes absorb the first part. If b's bounds are 0 or infinite, b c (or -b c, where c is
negative) has the same bounds. So the model with the quotient for its column has all the fits of the
first. The quotient is written without the subtraction, by the rules of slope arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.columns import term_columns
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Factor, Piece, Term
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language.operations import EXPREL
from spatialfit.proof.boxes import Axis
from spatialfit.proof.dependence import is_combination
from spatialfit.proof.design import design_on, free_amplitudes, live_terms
from spatialfit.proof.rescaling import has_cone_amplitude, rescaled_term

_LARGEST_START = 100.0  # of an exponent at 0, whose exponential must neither vanish nor overflow
_SWAMPED = 1e-6  # of a(0): a column this small would lose too many digits in the quotient


class _NoRule(Exception):
    """An expression has no divided difference that is known here."""


def divided(separable: Separable, axes: tuple[Axis, ...]) -> Separable:
    """The model with each such column replaced; the very same object if there is none."""
    at_zero = [x for x in axes if x.grid is None and x.first <= 0 <= x.last and x.first < x.last]
    terms = {term: term for term in separable.terms}
    for axis in at_zero:
        for key, term in terms.items():
            if axis.position in term.axes and has_cone_amplitude(separable, key):
                terms[key] = _divided_term(separable, term, axis) or term
    found = tuple(terms.values())
    return separable if found == separable.terms else replace(separable, terms=found, store=None)


def _divided_term(separable: Separable, term: Term, axis: Axis) -> Term | None:
    """The term with its quotient along an axis; None if that would not serve."""
    problem = separable.problem
    lower, upper = problem.parameters.lower, problem.parameters.upper
    if axis.first < 0 < axis.last and np.isfinite([lower, upper])[:, term.amplitude].any():
        return None
    term = rescaled_term(separable, term, 0.0)  # or a(0) might swamp a far smaller a(c)
    try:
        parts = [_divided_piece(separable, piece, axis) for piece in term.pieces]
    except _NoRule:
        return None
    at_zero = Term(term.amplitude, (), tuple(piece for piece, _ in parts if piece))
    quotient = replace(term, pieces=tuple(piece for _, piece in parts if piece))
    if not quotient.pieces or (at_zero.pieces and not _is_absorbed(separable, at_zero)):
        return None
    tried = {x: np.array([lower[x], upper[x]]) for x in term.axes}
    tried[axis.position] = np.append(np.linspace(axis.first, axis.last, 9), 0.0)
    sizes = np.abs(term_columns(problem, term, tried)).max(axis=0)
    start = np.abs(term_columns(problem, at_zero, {})).max() if at_zero.pieces else 0.0
    if (sizes < _SWAMPED * start).any():
        return None
    return quotient if np.isfinite(term_columns(problem, quotient, tried)).all() else None


def _is_absorbed(separable: Separable, term: Term) -> bool:
    """Whether a term with no axes is exactly a combination of the free columns."""
    problem = separable.problem
    column: Floats = np.zeros(len(problem.points))
    column[term.touched] = term_columns(problem, term, {})
    fixed = design_on(separable, [x for x in live_terms(separable) if not x.axes], {})
    free = free_amplitudes(separable, [x for x in live_terms(separable) if x.axes])
    counted = problem.weights > 0
    return is_combination(column[counted], fixed.values[0, free][:, counted])


def _divided_piece(
    separable: Separable, piece: Piece, axis: Axis
) -> tuple[Piece | None, Piece | None]:
    """A piece at 0, where it must have no axes, and its quotient. None stands for 0."""

    def position(ref: e.Ref) -> int:
        return int(separable.problem.parameters.positions(ref, piece.rows.first)[0])

    def with_factor(expr: e.Expr) -> Piece | None:
        factor = Factor(expr, frozenset(map(position, expr.refs)), False)
        return None if expr == e.ZERO else replace(piece, factors=(*others, factor))

    moving = [factor for factor in piece.factors if axis.position in factor.axes]
    others = [factor for factor in piece.factors if factor not in moving]
    if piece.outer or piece.is_merged or any(factor.is_gate for factor in moving):
        raise _NoRule
    rules = _SlopeArithmetic(lambda ref: position(ref) == axis.position, piece.rows)
    start, quotient = rules.of(_product(*(factor.expr for factor in moving)))
    if (at_zero := with_factor(start)) and at_zero.axes:
        raise _NoRule
    return at_zero, with_factor(quotient if axis.last > 0 else _negated(quotient))


@dataclass(frozen=True)
class _SlopeArithmetic:
    """For the parameter c, of which `is_own` recognises each mention, on some `rows`."""

    is_own: Callable[[e.Ref], bool]
    rows: Rows

    def of(self, expr: e.Expr) -> tuple[e.Expr, e.Expr]:
        """f(0) and (f(c) - f(0)) / c."""
        own = [ref for ref in expr.refs if self.is_own(ref)]
        match expr if own else None:
            case None:
                return expr, e.ZERO
            case e.Ref():
                return e.ZERO, e.ONE
            case e.Call("neg", (arg,)):
                start, quotient = self.of(arg)
                return _negated(start), _negated(quotient)
            case e.Call("+", args):
                starts, quotients = zip(*map(self.of, args))
                return _sum(*starts), _sum(*quotients)
            case e.Call("*", (first, *rest)):
                (f0, df), (g0, dg) = self.of(first), self.of(others := _product(*rest))
                return _product(f0, g0), _sum(_product(df, others), _product(f0, dg))
            case e.Call("/", (top, bottom)):
                (f0, df), (g0, dg) = self.of(top), self.of(bottom)
                start = e.ZERO if f0 == e.ZERO and dg == e.ZERO else e.call("/", f0, g0)
                return start, e.call("/", _sum(df, _negated(_product(start, dg))), bottom)
            case e.Call("exp", (power,)):
                f0, df = self.of(power)
                if not (f0.is_data and (np.abs(self.rows.value(f0)) < _LARGEST_START).all()):
                    raise _NoRule
                start = e.ONE if f0 == e.ZERO else e.call("exp", f0)
                return start, _product(start, df, e.call(EXPREL, _product(own[0], df)))
            case e.Call("^", (base, power)) if base.is_data:
                return self.of(e.call("exp", _product(e.call("log", base), power)))
        raise _NoRule


def _sum(*terms: e.Expr) -> e.Expr:
    return e.chain("+", [term for term in terms if term != e.ZERO], e.ZERO)


def _product(*factors: e.Expr) -> e.Expr:
    kept = [factor for factor in factors if factor != e.ONE]
    return e.ZERO if e.ZERO in kept else e.chain("*", kept, e.ONE)


def _negated(expr: e.Expr) -> e.Expr:
    return expr if expr == e.ZERO else e.call("neg", expr)

"""`sum`, `integral` and `mean` all become `Sum`s, so that later stages know only those.

An integral's body gains the factor `Measure`. What the object alone settles moves out of the
body into the neighbourhood's `density`, which the measure then includes: the cells of a raster
can be merged by distance however their values differ. A mean is the ratio of two integrals.
"""

from __future__ import annotations

from dataclasses import replace

from spatialfit.errors import Span
from spatialfit.language import expressions as e

_Term = tuple[tuple[e.Expr, ...], e.Expr]  # the factors of a density, and the rest
_MOST_TERMS = 16  # each is paired on its own; a body with more is left whole


def lowered(
    over: e.Neighbourhood,
    gate: e.Expr | None,
    body: e.Expr,
    weight: e.Expr | None,
    span: Span | None,
) -> e.Expr:
    """`gate` is the part of the `where` that depends on estimates."""
    if over.word == "sum":
        return e.Sum(over, _gated(gate, body), span=span)
    parts = [part for part in (gate, body, weight) if part is not None]
    columns = {n for part in parts for n in part.walk() if isinstance(n, e.Column)}
    own = sorted(column.name for column in columns if column.table == over.table)
    over = replace(over, columns=tuple(own))
    if over.word == "integral":
        return _integral(over, gate, body, span)
    top = _integral(over, gate, e.call("*", body, weight) if weight else body, span)
    bottom = _integral(replace(over, word="weights"), gate, weight or e.ONE, span, most=1)
    return e.Call("/", (top, bottom), span=span)


def _gated(gate: e.Expr | None, body: e.Expr) -> e.Expr:
    return body if gate is None else e.If(gate, body, e.ZERO, span=body.span)


def _integral(
    over: e.Neighbourhood,
    gate: e.Expr | None,
    body: e.Expr,
    span: Span | None,
    most: int = _MOST_TERMS,
) -> e.Expr:
    terms = _terms(body, over.table)
    sums: list[e.Expr] = []
    for density, rest in terms if len(terms) <= most else [((), body)]:
        own = replace(over, density=e.chain("*", density, e.ONE) if density else None)
        sums.append(e.Sum(own, _times(e.Measure(), _gated(gate, rest)), span=span))
    return e.chain("+", sums, e.ZERO)


def _times(*parts: e.Expr) -> e.Expr:
    return e.chain("*", [f for part in parts for f in e.operands("*", part) if f != e.ONE], e.ONE)


def _terms(expr: e.Expr, table: str) -> list[_Term]:
    """Products of a density and a rest, which add up to the expression."""

    def settled(part: e.Expr) -> bool:
        return part.is_data and part.inputs == {table}

    if settled(expr):
        return [((expr,), e.ONE)]
    terms: list[_Term] = []
    match expr:
        case e.Call("+", args):
            rests: dict[tuple[e.Expr, ...], list[e.Expr]] = {}
            for density, rest in (term for arg in args for term in _terms(arg, table)):
                rests.setdefault(density, []).append(rest)
            terms = [(density, e.chain("+", own, e.ZERO)) for density, own in rests.items()]
        case e.Call("neg", (arg,)):
            terms = [(density, e.call("neg", rest)) for density, rest in _terms(arg, table)]
        case e.Call("*", args):
            terms = [((), e.ONE)]
            for factor in (_terms(arg, table) for arg in args):
                if len(terms) * len(factor) > _MOST_TERMS:
                    return [((), expr)]
                terms = [(d + e_, _times(r, s)) for d, r in terms for e_, s in factor]
        case e.Call("/", (top, bottom)) if settled(bottom):
            inverse = e.Call("/", (e.ONE, bottom), span=expr.span)
            terms = [((*density, inverse), rest) for density, rest in _terms(top, table)]
        case e.Call("/", (top, bottom)):
            terms = [(d, e.Call("/", (r, bottom), span=expr.span)) for d, r in _terms(top, table)]
        case e.If(test, then, e.Number(0)) if table not in test.inputs:
            terms = [(density, _gated(test, rest)) for density, rest in _terms(then, table)]
    return terms if any(density for density, _ in terms) else [((), expr)]

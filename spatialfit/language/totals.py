"""Rewrite `sum`, `integral` and `mean` as `Sum` nodes, the only kind that later stages know.

An integral is a sum whose body has the factor `Measure`, the length or area that a pair stands for.
A mean is the ratio of two integrals.

An integral's body is also split into terms `density * rest`, where the density depends only on the
object. Each term becomes a `Sum` whose measure includes its density. If the rest depends only on
distance, a raster's cells at one distance can then be merged, however their values differ.
"""

from __future__ import annotations

from dataclasses import replace

from spatialfit.errors import Span
from spatialfit.language import expressions as e

_Term = tuple[tuple[e.Expr, ...], e.Expr]  # the factors of a density, and the rest
_MAX_TERMS = 16  # each term needs its own search for pairs, so a body with more is not split


def as_sums(
    over: e.Neighbourhood,
    condition: e.Expr | None,
    body: e.Expr,
    weight: e.Expr | None,
    span: Span | None,
) -> e.Expr:
    """The expression for one `sum`, `integral` or `mean`, as `over.word` says.

    `condition` is the part of its `where` that depends on estimates. Only a mean has a `weight`.
    """
    if over.word == "sum":
        return e.Sum(over, _zero_unless(condition, body), span=span)
    parts = [part for part in (condition, body, weight) if part is not None]
    columns = {node for part in parts for node in part.walk() if isinstance(node, e.Column)}
    object_columns = sorted(column.name for column in columns if column.table == over.table)
    over = replace(over, columns=tuple(object_columns))
    if over.word == "integral":
        return _integral(over, condition, body, span)
    numerator = _integral(over, condition, e.call("*", body, weight) if weight else body, span)
    denominator = _integral(
        replace(over, word="weights"), condition, weight or e.ONE, span, max_terms=1
    )
    return e.Call("/", (numerator, denominator), span=span)


def _zero_unless(condition: e.Expr | None, body: e.Expr) -> e.Expr:
    return body if condition is None else e.If(condition, body, e.ZERO, span=body.span)


def _integral(
    over: e.Neighbourhood,
    condition: e.Expr | None,
    body: e.Expr,
    span: Span | None,
    max_terms: int = _MAX_TERMS,
) -> e.Expr:
    """One `Sum` for each term of the body, added up."""
    terms = _split_terms(body, over.table)
    if len(terms) > max_terms:
        terms = [((), body)]
    sums: list[e.Expr] = []
    for density, rest in terms:
        neighbourhood = replace(over, density=e.chain("*", density, e.ONE) if density else None)
        sums.append(
            e.Sum(neighbourhood, _times(e.Measure(), _zero_unless(condition, rest)), span=span)
        )
    return e.chain("+", sums, e.ZERO)


def _times(*parts: e.Expr) -> e.Expr:
    """The product, flattened and without factors of 1."""
    factors = [factor for part in parts for factor in e.operands("*", part) if factor != e.ONE]
    return e.chain("*", factors, e.ONE)


def _split_terms(expr: e.Expr, table: str) -> list[_Term]:
    """Split `expr` into terms `density * rest`, whose densities use only columns of `table`.

    Products are multiplied out. If no density can be split off, the one term is `expr` itself.
    """

    def is_of_object(part: e.Expr) -> bool:
        return part.is_data and part.inputs == {table}

    if is_of_object(expr):
        return [((expr,), e.ONE)]
    terms: list[_Term] = []
    match expr:
        case e.Call("+", args):
            rests: dict[tuple[e.Expr, ...], list[e.Expr]] = {}
            for density, rest in (term for arg in args for term in _split_terms(arg, table)):
                rests.setdefault(density, []).append(rest)
            terms = [(density, e.chain("+", group, e.ZERO)) for density, group in rests.items()]
        case e.Call("neg", (arg,)):
            terms = [(density, e.call("neg", rest)) for density, rest in _split_terms(arg, table)]
        case e.Call("*", args):
            terms = [((), e.ONE)]
            for factor in (_split_terms(arg, table) for arg in args):
                if len(terms) * len(factor) > _MAX_TERMS:
                    return [((), expr)]
                terms = [
                    (density + other_density, _times(rest, other_rest))
                    for density, rest in terms
                    for other_density, other_rest in factor
                ]
        case e.Call("/", (numerator, denominator)) if is_of_object(denominator):
            inverse = e.Call("/", (e.ONE, denominator), span=expr.span)
            terms = [
                ((*density, inverse), rest) for density, rest in _split_terms(numerator, table)
            ]
        case e.Call("/", (numerator, denominator)):
            terms = [
                (density, e.Call("/", (rest, denominator), span=expr.span))
                for density, rest in _split_terms(numerator, table)
            ]
        case e.If(test, then, e.Number(0)) if table not in test.inputs:
            terms = [
                (density, _zero_unless(test, rest)) for density, rest in _split_terms(then, table)
            ]
    return terms if any(density for density, _ in terms) else [((), expr)]

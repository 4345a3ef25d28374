"""Multiply a model out into products, each with at most one linear estimate and one sum."""

from __future__ import annotations

from dataclasses import dataclass, replace

from spatialfit.language import expressions as e

_MOST_PRODUCTS = 64  # beyond it, a factor with no linear estimate is kept whole


@dataclass(frozen=True)
class Product:
    """`amplitude` times the `factors`, summed `over` a neighbourhood if one is given.

    A *gate* is a condition: the product is 0 unless all its `gates` hold. A factor that belongs to
    the point, even another sum, counts once for each of the point's pairs.
    """

    amplitude: e.Ref | None = None
    factors: tuple[e.Expr, ...] = ()
    gates: tuple[e.Expr, ...] = ()
    over: e.Neighbourhood | None = None


def multiply_out(expr: e.Expr, linear: frozenset[str]) -> list[Product]:
    """Products that add up to `expr`, which must be affine in the `linear` estimates."""
    whole = [Product(factors=(expr,))]
    if not expr.refs and not expr.has_sum:
        return [] if expr == e.ZERO else whole
    plain = not expr.estimates & linear
    match expr:
        case e.Ref():
            return whole if plain else [Product(expr)]
        case e.Sum(over, body):
            estimated = over.radius is not None and over.radius.refs
            gate = (e.Within(over.radius),) if estimated and over.radius else ()
            parts = multiply_out(body, linear)
            return [replace(part, gates=gate + part.gates, over=over) for part in parts]
        case e.Call("+", args):
            # Keep 1 - f(c) whole: its parts would share one column, and could cancel badly.
            if plain and not expr.has_sum and any(arg.refs == expr.refs for arg in args):
                return whole
            return [part for arg in args for part in multiply_out(arg, linear)]
        case e.Call("neg", (arg,)):
            return _times([Product(factors=(e.Number(-1.0),))], multiply_out(arg, linear))
        case e.Call("/", (top, bottom)):
            return _times(multiply_out(top, linear), [Product(factors=_inverse(bottom))])
        case e.Call("*", args):
            first, *rest = sorted(args, key=lambda arg: not arg.estimates & linear)
            products = multiply_out(first, linear)
            for arg in rest:
                parts = multiply_out(arg, linear)
                summed = any(part.over for part in products) and arg.has_sum
                if summed or (len(parts) > 1 and len(parts) * len(products) > _MOST_PRODUCTS):
                    parts = [Product(factors=(arg,))]
                products = _times(products, parts)
            return products
        case e.If(condition, then, otherwise):
            branches = (
                (tuple(e.operands("and", condition)), then),
                ((e.call("not", condition),), otherwise),
            )
            return [
                part
                for gates, branch in branches
                for part in _times([Product(gates=gates)], multiply_out(branch, linear))
            ]
    return whole


def _inverse(divisor: e.Expr) -> tuple[e.Expr, ...]:
    return tuple(e.call("/", e.ONE, factor) for factor in e.operands("*", divisor))


def _times(left: list[Product], right: list[Product]) -> list[Product]:
    return [
        Product(
            a.amplitude or b.amplitude, a.factors + b.factors, a.gates + b.gates, a.over or b.over
        )
        for a in left
        for b in right
    ]

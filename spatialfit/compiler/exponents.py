"""Recognise the kernels w * exp(u * p), in which u belongs to the pair and p to the parameters.

Power, exponential and Gaussian kernels all have this form.
"""

from __future__ import annotations

from functools import lru_cache

from spatialfit.compiler.columns import varies_by_row
from spatialfit.compiler.terms import Factor, Term
from spatialfit.language import expressions as e

_Split = tuple[e.Expr, e.Expr]  # a factor of the row, and a factor of the parameters


def exponential_factor(term: Term) -> tuple[Factor, e.Expr, e.Expr] | None:
    """The term's factor exp(u * p), with u and p; None if its kernel has another form."""
    if len(term.pieces) != 1 or term.pieces[0].outer:
        return None
    varying = [f for f in term.pieces[0].factors if f.axes and varies_by_row(f.expr)]
    if len(varying) != 1 or varying[0].is_gate:
        return None
    split = _logarithm(varying[0].expr)
    return None if split is None else (varying[0], *split)


@lru_cache(64)
def _logarithm(expr: e.Expr) -> _Split | None:
    """u and p such that `expr` is exp(u * p), if there are such."""
    match expr:
        case e.Call("exp", (power,)):
            return _split(power)
        case e.Call("^", (base, power)) if base.is_data:
            return _split(e.call("*", e.call("log", base), power))
        case e.Call("/", (e.ONE, divisor)) if inner := _logarithm(divisor):
            return e.call("neg", inner[0]), inner[1]
    return None


def _split(expr: e.Expr) -> _Split | None:
    """`expr` as a factor of the row times a factor of the parameters, if it is such a product."""
    if expr.is_data or not varies_by_row(expr):
        return (expr, e.ONE) if expr.is_data else (e.ONE, expr)
    match expr:
        case e.Call("neg", (arg,)):
            return _split(e.call("*", e.Number(-1.0), arg))
        case e.Call("^", (base, e.Number() as power)) if inner := _split(base):
            return e.call("^", inner[0], power), e.call("^", inner[1], power)
        case e.Call("*" | "/" as operator, args):
            parts = [part for part in map(_split, args) if part]
            if len(parts) == len(args):
                of_row, of_parameters = zip(*parts)
                return e.call(operator, *of_row), e.call(operator, *of_parameters)
    return None

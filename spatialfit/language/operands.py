"""Apply a function or an index to operands that are resolved: check them, and fold constants."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.errors import ModelError, Span, counted, suggest
from spatialfit.language import expressions as e
from spatialfit.language import operations, syntax
from spatialfit.language.dates import as_date


def check_argument_count(
    name: str, given: int, fewest: int, most: int | None, span: Span | None
) -> None:
    """Raise a `ModelError` unless a function is given from `fewest` to `most` arguments."""
    if given < fewest or (most is not None and given > most):
        wanted = counted(fewest, "argument") + ("" if most == fewest else " or more")
        raise ModelError(f"'{name}' takes {wanted}, not {given}", span, "Check the commas.")


def require_numeric(expr: e.Expr) -> e.Expr:
    """The expression, or a `ModelError` if it is text."""
    if isinstance(expr, e.Text):
        remedy = "Text can only be compared with a column, by == or !=."
        remedy += ' A date is written "2024-02-01".'
        raise ModelError("a number is needed here, not text", expr.span, remedy)
    return expr


def select_level(value: e.Expr, use: syntax.Name) -> e.Expr:
    """`name[level, ...]` of an estimate or a constant."""
    count = len(value.children) if isinstance(value, e.Ref | e.Lookup) else 0
    if len(use.levels) != count:
        remedy = "Give one level for each." if count else f"Write '{use.name}' alone."
        raise ModelError(f"'{use.name}' has {counted(count, 'per column')}", use.span, remedy)
    if isinstance(value, e.Ref):
        return e.Ref(value.name, levels=use.levels, span=use.span)
    assert isinstance(value, e.Lookup)
    values, level = dict(value.values), use.levels[0]
    number = values.get(level, value.default)
    if number is None:
        remedy = suggest(level, values, "levels")
        raise ModelError(f"'{use.name}' has no level '{level}'", use.span, remedy)
    return e.Number(number, span=use.span)


def simplified_call(function: str, args: list[e.Expr], span: Span | None) -> e.Expr:
    """The node for a call: a comparison of labels, a number if it is constant, or a `Call`."""
    if function in ("==", "!="):
        column, other = sorted(args, key=lambda arg: not isinstance(arg, e.Column))
        if isinstance(column, e.Column) and isinstance(other, e.Column | e.Text | e.Number):
            same = e.SameLabel(column, other, span=span)
            return same if function == "==" else e.Call("not", (same,), span=span)
        if isinstance(column, e.Text) and isinstance(other, e.Text):
            return e.Number(float((column == other) == (function == "==")), span=span)
    args = [require_numeric(as_date(arg)) for arg in args]
    numbers = [arg.value for arg in args if type(arg) is e.Number]  # a date stays a date
    if len(numbers) < len(args):
        return e.Call(function, tuple(args), span=span)
    with np.errstate(all="ignore"):
        value = float(operations.function(function).apply(*map(np.float64, numbers)))
    # A result that is not finite stays a call, and is no error yet: its branch may not be taken.
    finite = math.isfinite(value)
    return e.Number(value, span=span) if finite else e.Call(function, tuple(args), span=span)

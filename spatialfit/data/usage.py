"""Which rows an expression really uses: not those in a branch that the data rule out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Mask
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e

_LEAVES = e.Column | e.Ref | e.Lookup | e.Same | e.Missing


@dataclass(frozen=True)
class Use:
    """A leaf of an expression, and the entries of `rows` whose value it can affect."""

    leaf: e.Expr
    rows: Rows
    entries: Mask


def uses(
    expr: e.Expr,
    rows: Rows,
    pairs: Mapping[e.Neighbourhood, Rows],
    entries: Mask | None = None,
    zero_cancels: bool = False,
) -> Iterator[Use]:
    """Every use of a column or estimate. A sum that `pairs` lacks is passed over.

    With `zero_cancels`, a factor that the data make 0 rules out the other factors.
    """
    live = np.ones(len(rows), dtype=bool) if entries is None else entries
    if isinstance(expr, _LEAVES):
        yield Use(expr, rows, live)
    elif isinstance(expr, e.Sum):
        if expr.over in pairs:
            (points,) = rows.index
            inner = pairs[expr.over]
            yield from uses(expr.summand, inner, pairs, live[inner.index[points]], zero_cancels)
    else:
        for child, open_ in zip(expr.children, _open_entries(expr, rows, zero_cancels)):
            narrowed = live if open_ is None else live & open_
            yield from uses(child, rows, pairs, narrowed, zero_cancels)


def _open_entries(expr: e.Expr, rows: Rows, zero_cancels: bool) -> list[Mask | None]:
    """For each child, where the data leave it a say; None for everywhere."""
    if isinstance(expr, e.If):
        held = [rows.value(test) for test in e.operands("and", expr.condition) if test.is_data]
        then = np.all([np.abs(value) > 0 for value in held], axis=0) if held else None
        return [None, then, rows.value(expr.condition) == 0 if expr.condition.is_data else None]
    function = expr.function if isinstance(expr, e.Call) else ""
    if function in ("and", "or") or (zero_cancels and function == "*"):
        values = [rows.value(child) for child in expr.children if child.is_data and child.inputs]
        if values:
            decided = [np.abs(v) > 0 if function == "or" else v == 0 for v in values]
            return [~np.any(decided, axis=0)] * len(expr.children)
    return [None] * len(expr.children)

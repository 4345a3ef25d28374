"""Find the rows on which each column or estimate can affect an expression's value.

In `if t.alive then t.dbh else 0`, the diameter of a dead tree has no effect. So it may be missing,
and a level that only dead trees have needs no estimate.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Mask
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e

_LEAVES = e.Column | e.Ref | e.Lookup | e.SameLabel | e.Missing


@dataclass(frozen=True)
class Use:
    """One use of a column or estimate. `entries`, of shape (len(rows),), marks where it counts."""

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
    """Every use of a column or estimate in `expr`.

    Args:
        expr: The expression.
        rows: What it is evaluated on.
        pairs: The pairs of each neighbourhood. A sum that has none here is skipped.
        entries: Shape (len(rows),): where `expr` itself counts. None for everywhere.
        zero_cancels: Whether a factor that the data make 0 rules out the other factors.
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
        for child, relevant in zip(expr.children, _relevant_entries(expr, rows, zero_cancels)):
            narrowed = live if relevant is None else live & relevant
            yield from uses(child, rows, pairs, narrowed, zero_cancels)


def _relevant_entries(expr: e.Expr, rows: Rows, zero_cancels: bool) -> list[Mask | None]:
    """For each child, where the data alone do not rule out its effect; None for everywhere."""
    if isinstance(expr, e.If):
        tests = [rows.value(test) for test in e.operands("and", expr.condition) if test.is_data]
        # Unlike `!= 0`, `abs(...) > 0` is false for NaN.
        then = np.all([np.abs(value) > 0 for value in tests], axis=0) if tests else None
        otherwise = rows.value(expr.condition) == 0 if expr.condition.is_data else None
        return [None, then, otherwise]
    function = expr.function if isinstance(expr, e.Call) else ""
    if function in ("and", "or") or (zero_cancels and function == "*"):
        values = [rows.value(child) for child in expr.children if child.is_data and child.inputs]
        if values:
            decided = [np.abs(v) > 0 if function == "or" else v == 0 for v in values]
            return [~np.any(decided, axis=0)] * len(expr.children)
    return [None] * len(expr.children)

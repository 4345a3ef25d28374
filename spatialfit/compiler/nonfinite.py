"""Trace a value that is not finite to its rows and its cause, and say how to avoid it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.compiler.evaluation import Evaluator
from spatialfit.data.missing_values import with_condition
from spatialfit.errors import DataError, counted
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import show


@dataclass(frozen=True)
class Diagnosis:
    """The error to raise, and whether the rows are at fault rather than the estimates."""

    error: DataError
    in_data: bool


def diagnose(model: Model, expr: e.Expr, evaluator: Evaluator) -> Diagnosis:
    """Explain why `expr` is not finite at some of the evaluator's points."""
    bad = np.flatnonzero(~np.isfinite(evaluator.value(expr)))
    if not len(bad):
        remedy = "Narrow the bounds, or use units that keep the numbers nearer 1."
        return Diagnosis(DataError("a part of the model overflows", expr.span, remedy), False)
    here, total, affected = evaluator.on(evaluator.rows.take(bad[:1])), None, len(bad)
    while True:
        if isinstance(expr, e.Sum):
            pairs, name = evaluator.pairs[expr.over], model.points.name
            each = np.broadcast_to(evaluator.on(pairs).value(expr.summand), len(pairs))
            own = np.flatnonzero(~np.isfinite(each) & (pairs.index[name] == bad[0]))
            if not len(own):
                break
            affected = int((~np.isfinite(each)).sum())
            here, total, expr = evaluator.on(pairs.take(own[:1])), expr, expr.summand
        children = expr.children if isinstance(expr, e.Call | e.If | e.Within) else ()
        if isinstance(expr, e.If) and not np.isnan(test := _at(here, expr.condition)):
            children = (expr.then if test else expr.otherwise,)
        inner = next((child for child in children if not np.isfinite(_at(here, child))), None)
        if inner is None:
            break
        expr = inner
    guard = _guard(expr, here)
    message = f"'{show(expr)}' is not finite for {_rows(model, here)}{_operands(expr, here)}"
    if affected > 1:
        message += f"; {counted(affected, 'pair' if total else 'point')} are affected"
    span = expr.span or model.prediction.span
    return Diagnosis(DataError(message, span, _remedy(model, expr, total, guard)), bool(guard))


def _at(here: Evaluator, expr: e.Expr) -> float:
    return float(here.value(expr)[0])


def _rows(model: Model, here: Evaluator) -> str:
    """The file and row of the point, and of the object if there is one."""
    return " and ".join(
        f"the {'point' if name == model.points.name else 'object'} in {table.origin}, "
        f"{table.rows_text(here.rows.index[name])}"
        for name, table in reversed(list(here.rows.tables.items()))
    )


def _operands(expr: e.Expr, here: Evaluator) -> str:
    """The values of the columns and estimates in `expr`, as a clause."""
    shown = []
    stack = list(expr.children)
    while stack:
        node = stack.pop(0)
        if isinstance(node, e.Ref):
            name = here.parameters[int(here.parameters.positions(node, here.rows)[0])].name
            shown.append(f"{name} = {_at(here, node):g}")
        elif isinstance(node, e.Column | e.PairQuantity | e.Lookup | e.Sum):
            shown.append(f"{'the sum' if node.has_sum else show(node)} = {_at(here, node):g}")
        elif isinstance(node, e.Call | e.If):
            stack += node.children
    return f", where {', '.join(dict.fromkeys(shown))}" if shown else ""


def _guard(expr: e.Expr, here: Evaluator) -> str | None:
    """A condition on the data that excludes the fault, if the data cause it."""
    if not isinstance(expr, e.Call) or expr.function not in ("/", "^", "log", "log10", "sqrt"):
        return None
    operand = expr.args[expr.function == "/"]
    value = _at(here, operand)
    if value > 0 or (value < 0 and expr.function == "/"):
        return None
    # Follow a zero or a negative down through the factors that pass it on.
    while isinstance(operand, e.Call) and operand.function in ("*", "/", "^", "sqrt", "abs"):
        factors = operand.args if operand.function == "*" else operand.args[:1]
        alike = [factor for factor in factors if np.sign(_at(here, factor)) == np.sign(value)]
        if not alike:
            break
        operand = min(alike, key=lambda factor: not factor.is_data)
    if not operand.is_data or not operand.inputs:
        return None
    divisor = expr.function == "/" and not isinstance(operand, e.Distance)
    return f"{show(operand, 5)} {'!=' if divisor else '>=' if expr.function == 'sqrt' else '>'} 0"


def _remedy(model: Model, expr: e.Expr, total: e.Sum | None, guard: str | None) -> str:
    if guard is None and expr.has_sum:
        return "A sum is 0 at a point with no neighbours; add a constant to it, or use 'if'."
    if guard is None:
        names = ", ".join(sorted(expr.estimates))
        return f"Narrow the bounds of {names}." if names else "Rescale or correct the values."
    if total is None:
        return f"To leave such points out: points ... {with_condition(model.points, guard)};"
    over = total.over
    within = ""
    if over.radius is not None:
        within = f" within {show(over.radius) if over.radius.size < 5 else '...'}"
    others = f" and {show(over.where, 2)}" if over.where else ""
    word = "mean" if over.word == "weights" else over.word
    within += f" nearest {over.nearest}" if over.nearest else ""
    return f"To leave such pairs out: {word}({over.table}{within} where {guard}{others}: ...)"

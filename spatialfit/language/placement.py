"""Check that each part of a resolved expression is used where it has a meaning.

`distance` and an object's columns exist only inside a sum over those objects, a constraint may use
no data, and so on. Each function yields the mistakes for one kind of place in a model. `points` is
the name of the points' table.
"""

from __future__ import annotations

from collections.abc import Iterator

from spatialfit.errors import ModelError
from spatialfit.language import expressions as e
from spatialfit.language.printing import show


def at_points(expr: e.Expr, points: str) -> Iterator[ModelError]:
    """Mistakes on the right of `fit` or in a criterion: outside a sum there is no object."""
    yield from _misplaced(expr, {points}, "outside a sum over it")
    for total in expr.walk():
        if not isinstance(total, e.Sum):
            continue
        for part in total.children:
            yield from _misplaced(part, {points, total.over.table, e.PAIR}, "in a sum over another")
            if part.has_sum:
                remedy = "Take the inner sum out and multiply or divide the outer sum by it."
                yield ModelError("a sum cannot hold another sum", total.span, remedy)
        if total.over.radius is not None and e.PAIR in total.over.radius.inputs:
            remedy = "Put a condition on distance after 'where'."
            yield ModelError("a radius cannot depend on distance", total.over.radius.span, remedy)


def in_data(expr: e.Expr, table: str, what: str) -> Iterator[ModelError]:
    """Mistakes in an expression that may use only columns of `table`. Errors call it `what`."""
    remedy = f"Use only constants and columns of {table} there."
    for node in expr.walk():
        foreign = isinstance(node, e.Column) and node.table != table
        if foreign or isinstance(node, e.Ref | e.Sum | e.PairQuantity):
            shown = "a sum" if isinstance(node, e.Sum) else f"'{show(node)}'"
            yield ModelError(f"{what} cannot use {shown}", node.span or expr.span, remedy)
            return


def in_constraint(expr: e.Expr) -> Iterator[ModelError]:
    """Mistakes in a constraint, which must be linear in the estimates and use no data."""
    for node in expr.walk():
        if isinstance(node, e.Ref | e.Lookup) and node.children:
            remedy = f"Name one level, as in {node.name}[LEVEL]."
            yield ModelError(f"'{node.name}' has a value for each level", node.span, remedy)
            return
        if isinstance(node, e.Column | e.Sum | e.PairQuantity):
            remedy = "Use estimates, constants and numbers only."
            yield ModelError("a constraint cannot use data", node.span, remedy)
            return
    if nonlinear := _first_nonlinear(expr):
        remedy = "Add estimates and multiply them by numbers only."
        yield ModelError("a constraint must be linear in the estimates", nonlinear.span, remedy)


def _first_nonlinear(expr: e.Expr) -> e.Expr | None:
    """The first subexpression that is not linear in the estimates, if there is one."""
    if isinstance(expr, e.Ref | e.Number):
        return None
    if isinstance(expr, e.Call):
        varying = [bool(arg.refs) for arg in expr.args]
        scaled = expr.function == "*" and sum(varying) <= 1
        divided = expr.function == "/" and not varying[1] and expr.args[1] != e.ZERO
        if scaled or divided or expr.function in ("+", "neg"):
            return next(filter(None, map(_first_nonlinear, expr.args)), None)
    return expr


def _misplaced(expr: e.Expr, available: set[str], where: str) -> Iterator[ModelError]:
    """An error for each part, outside any sum, whose `inputs` are not all `available`."""
    if isinstance(expr, e.Sum) or expr.inputs <= available:
        return
    if isinstance(expr, e.PairQuantity):
        remedy = "Use it inside sum(TABLE within R: ...)."
        yield ModelError(f"'{show(expr)}' has no meaning outside a sum", expr.span, remedy)
    elif isinstance(expr, e.Column | e.Ref | e.Lookup):
        table = min(expr.inputs - available)
        remedy = f"Use it inside sum({table} within R: ...)"
        remedy += "." if isinstance(expr, e.Column) else f", or name a level: {expr.name}[LEVEL]."
        message = f"'{show(expr)}' varies with the table {table}, but stands {where}"
        yield ModelError(message, expr.span, remedy)
    else:
        for child in expr.children:
            yield from _misplaced(child, available, where)

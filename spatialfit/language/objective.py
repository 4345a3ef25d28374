"""Check a `minimize` or `maximize` statement, and find its criterion."""

from __future__ import annotations

from spatialfit.criteria.base import Criterion
from spatialfit.criteria.registry import criterion_class, criterion_names
from spatialfit.errors import ModelError, counted, suggest
from spatialfit.language import syntax
from spatialfit.language.expressions import Expr
from spatialfit.language.names import Names

CORRELATIONS = ("exponential", "gaussian", "spherical")


def criterion(
    statement: syntax.ObjectiveStatement, names: Names, measured: Expr, fitted: Expr
) -> tuple[Criterion, tuple[Expr, ...]]:
    """The statement's criterion, and its arguments if they are evaluated at each point.

    Such arguments may name the two sides of `fit` as `measured` and `fitted`. Constant arguments go
    into the criterion itself, and the tuple is then empty.
    """
    name, span = statement.criterion, statement.criterion_span
    if name not in criterion_names():
        remedy = suggest(name, criterion_names(), "criteria")
        raise ModelError(f"unknown criterion '{name}'", span, remedy)
    kind = criterion_class(name)
    given = statement.arguments
    brackets = f"({', '.join(kind.takes)})" if kind.takes else ""
    usage = f"Write: {kind.verb} {name}{brackets};"
    if statement.verb != kind.verb:
        raise ModelError(f"'{name}' is not to be {statement.verb}d", span, usage)
    if len(given) != len(kind.takes):
        wanted = counted(len(kind.takes), "argument")
        raise ModelError(f"'{name}' takes {wanted}, not {len(given)}", span, usage)
    if kind.varying:
        sides = {"measured": measured, "fitted": fitted}
        visible = {word: side for word, side in sides.items() if word not in names.definitions}
        return kind(), tuple(names.numeric(argument, visible) for argument in given)
    instance = kind(
        *(names.number(expr, f"{name}'s {meaning}") for expr, meaning in zip(given, kind.takes))
    )
    for rule in instance.argument_rules():
        if rule.broken.any():
            raise ModelError(
                f"{instance} is no criterion: {rule.text}", span, "Correct the number."
            )
    return instance, ()


def correlation(statement: syntax.ObjectiveStatement, criterion: Criterion) -> str | None:
    """The correlation function that a `correlated` clause names; None if there is no clause."""
    clause = statement.clauses.get("correlated")
    if clause is None:
        return None
    if clause.value not in CORRELATIONS:
        remedy = suggest(clause.value, CORRELATIONS, "correlations")
        raise ModelError(f"unknown correlation '{clause.value}'", clause.span, remedy)
    if not criterion.quadratic:
        remedy = "Minimize squares, or give groups of points a random estimate, or use --blocks."
        raise ModelError(f"{criterion} cannot have correlated errors", clause.span, remedy)
    return str(clause.value)

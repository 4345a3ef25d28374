"""Check a `minimize` or `maximize` statement, and find its criterion."""

from __future__ import annotations

from spatialfit.criteria.base import Criterion
from spatialfit.criteria.censored import CENSORED_FORMS
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.criteria.registry import criterion_class, criterion_names
from spatialfit.errors import ModelError, counted, suggest
from spatialfit.language import syntax
from spatialfit.language.expressions import Column, Expr
from spatialfit.language.names import Names

CORRELATIONS = ("exponential", "gaussian", "spherical")


def criterion(
    statement: syntax.ObjectiveStatement, names: Names
) -> tuple[Criterion, tuple[Expr, ...]]:
    """The statement's criterion, and its arguments if they are evaluated at each point.

    Constant arguments go into the criterion itself, and the tuple is then empty.
    """
    name, span = statement.criterion, statement.criterion_span
    if name not in criterion_names():
        remedy = suggest(name, criterion_names(), "criteria")
        raise ModelError(f"unknown criterion '{name}'", span, remedy)
    kind = criterion_class(name)
    given = statement.arguments
    brackets = f"({', '.join(kind.takes)})" if kind.takes else ""
    by = " by TABLE.COLUMN" if issubclass(kind, GroupFamily) else ""
    usage = f"Write: {kind.verb} {name}{brackets}{by};"
    if statement.verb != kind.verb:
        raise ModelError(f"'{name}' is not to be {statement.verb}d", span, usage)
    if len(given) != len(kind.takes):
        wanted = counted(len(kind.takes), "argument")
        raise ModelError(f"'{name}' takes {wanted}, not {len(given)}", span, usage)
    if clause := statement.clauses.get("censored"):
        if kind not in CENSORED_FORMS:
            forms = " or ".join(f"{form.name}(sd) censored" for form in CENSORED_FORMS)
            remedy = f"Write: estimate sd; and minimize {forms}."
            raise ModelError(f"'{name}' cannot be censored", clause.span, remedy)
        kind = CENSORED_FORMS[kind]
    if kind.varying:
        return kind(), tuple(map(names.numeric, given))
    instance = kind(
        *(names.number(expr, f"{name}'s {meaning}") for expr, meaning in zip(given, kind.takes))
    )
    for rule in instance.argument_rules():
        if rule.broken.any():
            raise ModelError(
                f"{instance} is no criterion: {rule.text}", span, "Correct the number."
            )
    return instance, ()


def group(
    statement: syntax.ObjectiveStatement, names: Names, criterion: Criterion
) -> Column | None:
    """The column after `by`, which a criterion over groups needs and no other takes."""
    clause = statement.clauses.get("by")
    if not isinstance(criterion, GroupFamily):
        if clause is None:
            return None
        remedy = "Remove 'by'. For groups that differ, write: estimate u per TABLE.COLUMN random;"
        raise ModelError(f"{criterion} takes no groups of rows", clause.span, remedy)
    remedy = f"Name the column of the points that holds each row's {criterion.group_word}"
    if clause is None:
        message = f"{criterion} needs to know which rows belong together"
        raise ModelError(message, statement.criterion_span, f"{remedy}: by TABLE.COLUMN.")
    column: Column = clause.value
    if not names.table(column.table, column.span).is_points:
        raise ModelError(f"'{column.table}' holds objects, not points", column.span, f"{remedy}.")
    return column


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

"""Check `objects`, `points` and `estimate` statements, and build a `TableSpec` or `Estimate`."""

from __future__ import annotations

import math
from collections.abc import Mapping

from spatialfit.errors import ModelError, suggest
from spatialfit.language import limits, syntax
from spatialfit.language.model import Estimate, Place, Region, TableSpec
from spatialfit.language.names import Names


def table_spec(statement: syntax.TableStatement, names: Names) -> TableSpec:
    """The checked form of an `objects` or `points` statement."""
    clauses = statement.clauses
    if statement.is_points and "by" in clauses:
        remedy = "Move it to the objects statement; both tables need the column."
        raise ModelError("'by' belongs to the objects", clauses["by"].span, remedy)
    if not statement.is_points and "inside" in clauses:
        remedy = "Move it to the points statement; objects near the edge still have influence."
        raise ModelError("'inside' belongs to the points", clauses["inside"].span, remedy)
    values = {key: clause.value for key, clause in clauses.items()}
    return TableSpec(
        name=statement.name,
        path=values.get("from"),
        settings={key: (c.value, c.span) for key, c in values.get("with", {}).items()},
        by_columns=values.get("by", ()),
        place=_coordinates(statement),
        inside=_region(clauses["inside"], names) if "inside" in clauses else None,
        where=names.numeric(values["where"]) if "where" in values else None,
        span=statement.span,
    )


def _coordinates(statement: syntax.TableStatement) -> Place:
    """The `at` clause, or the columns x and y if there is none."""
    clause = statement.clauses.get("at")
    if clause is None:
        return Place("plane", ("x", "y"), None)
    kind, columns = clause.value
    if kind not in (None, "lonlat", "polar", "distance"):
        remedy = suggest(kind, ["lonlat", "polar", "distance"], "kinds")
        raise ModelError(f"unknown kind of place '{kind}'", clause.span, remedy)
    if len(columns) != (1 if kind == "distance" else 2):
        remedy = "Write (X, Y), lonlat(LON, LAT), polar(DISTANCE, AZIMUTH) or distance(COLUMN)."
        raise ModelError("this place has the wrong number of columns", clause.span, remedy)
    if kind == "distance" and "by" not in statement.clauses:
        remedy = "On the objects, add 'by COLUMN' with the column that identifies the point."
        raise ModelError("measured distances need 'by'", clause.span, remedy)
    return Place(kind or "plane", columns, clause.span)


def _region(clause: syntax.Clause, names: Names) -> Region:
    """The `inside` clause, with its corners and margin evaluated."""
    shape, margin = clause.value
    if not isinstance(shape, str):
        shape = tuple(names.number(corner, "a corner") for corner in shape)
        if shape[0] >= shape[2] or shape[1] >= shape[3]:
            remedy = "Write rectangle(XMIN, YMIN, XMAX, YMAX)."
            raise ModelError("this rectangle is empty", clause.span, remedy)
    width = names.number(margin, "the margin") if margin else 0.0
    if width < 0:
        raise ModelError("the margin is negative", clause.span, "Give a distance of 0 or more.")
    return Region(shape, width, clause.span)


def estimate(
    statement: syntax.EstimateStatement, names: Names, changes: Mapping[str, float]
) -> Estimate:
    """The checked form of an `estimate` statement.

    `changes` holds any "min", "max" and "step" from `--set`, which replace those written.
    """
    name, span = statement.name, statement.span
    clauses = statement.clauses
    per = names.per(clauses.get("per"))
    ranges = clauses.keys() & {"in", "in {}", ">=", "<="}
    if (len(ranges) > 1 and ranges != {">=", "<="}) or {"in {}", "step"} <= clauses.keys():
        remedy = "Keep either bounds, with or without a step, or a list of values."
        raise ModelError(f"the values of '{name}' are given twice", span, remedy)

    written = {key: clause.value for key, clause in clauses.items()}
    low, high = written.get("in", (written.get(">="), written.get("<=")))
    parts = {"min": low, "max": high, "step": written.get("step")}
    numbers = {key: names.number(expr, "a bound or step") for key, expr in parts.items() if expr}
    numbers.update(changes)
    lower, upper = numbers.get("min", -math.inf), numbers.get("max", math.inf)
    step = numbers.get("step")
    choices = None
    note = " (after --set)" if changes else ""
    if "in {}" in written:
        listed = {names.number(value, "a listed value") for value in written["in {}"]}
        kept = sorted(value for value in listed if lower <= value <= upper)
        if not kept:
            raise ModelError(f"no listed value of '{name}' is left{note}", span, "Widen the range.")
        lower, upper = kept[0], kept[-1]
        if step is None:  # a step from --set replaces the list with a grid over its range
            choices = tuple(kept)
    if lower > upper:
        raise ModelError(
            f"the lower bound of '{name}', {lower:g}, is above its upper bound, {upper:g}{note}",
            clauses["in"].span if "in" in clauses else span,
            f"Put the smaller one first: in [{upper:g}, {lower:g}].",
        )
    if "random" in clauses and (not per or numbers or choices):
        remedy = f"Write: estimate {name} per TABLE.COLUMN random;"
        raise ModelError("a random estimate has levels, and no bounds or step", span, remedy)
    result = Estimate(name, per, lower, upper, step, choices, span, "random" in clauses)
    if step is not None:
        _check_step(result, clauses.get("step", statement), note)
    return result


def _check_step(declared: Estimate, culprit: syntax.Clause | syntax.Statement, note: str) -> None:
    """Refuse a step that gives no usable grid. The error points at `culprit`."""
    name = declared.name
    if not declared.step or declared.step < 0:
        message = f"the step of '{name}' must be above 0{note}"
        raise ModelError(message, culprit.span, "Give a positive step, or none.")
    if not declared.bounded:
        message = f"'{name}' has a step but not both bounds{note}"
        raise ModelError(message, culprit.span, "Add them: in [LO, HI].")
    if (declared.grid_size or 0) > limits.GRID_VALUES:
        size = (declared.upper - declared.lower) / declared.step + 1
        raise ModelError(
            f"the grid of '{name}' is too large{note}: {size:.3g} values, "
            f"and the limit is {limits.GRID_VALUES:,}",
            culprit.span,
            "Use a larger step, or leave the step out to get a grid that is then refined.",
        )

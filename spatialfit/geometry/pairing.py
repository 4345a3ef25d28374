"""The pairs of one neighbourhood: search, then apply its radius and its `where` exactly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.gaps import Gaps
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.geometry import neighbours
from spatialfit.geometry.places import Places, locate, measured, reconcile
from spatialfit.geometry.radii import largest
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import show


@dataclass(frozen=True, eq=False)
class Reach:
    """The objects that a neighbourhood draws on: their places, groups and largest radii."""

    objects: Table
    places: Places | None
    groups: tuple[Ints, Ints] | None  # of the points, and of these objects
    radii: Floats


def holds(condition: e.Expr, rows: Rows, gaps: Gaps) -> tuple[Mask, Ints]:
    """Where a condition is true, and the points for which a missing value leaves it open."""
    lost = gaps.check(condition, rows)
    value = rows.value(condition)
    excused = np.isin(next(iter(rows.index.values())), lost)  # the points come first
    _check_defined(np.where(excused, 0.0, value), condition, rows)
    return np.abs(value) > 0, lost


def _check_defined(value: Floats, expr: e.Expr, rows: Rows) -> None:
    if (bad := np.flatnonzero(np.isnan(value))).size:
        places = " and ".join(
            f"{rows.tables[name].origin}, {rows.tables[name].rows_text(index[bad[:1]])}"
            for name, index in rows.index.items()
        )
        remedy = "Look for the log or root of a negative number, or 0 / 0, and test for it first."
        raise DataError(f"'{show(expr)}' has no value for {places}", expr.span, remedy)


def pair_up(
    model: Model,
    total: e.Sum,
    points: Table,
    places: Places | None,
    objects: Table,
    gaps: Gaps,
    warnings: list[str],
) -> tuple[Rows, Reach, Ints]:
    """The pairs of a sum, what they were drawn from, and the points that lack a value."""
    over, spec = total.over, model.objects[objects.name]
    tests = e.operands("and", over.where) if over.where else []
    own = [test for test in tests if test.inputs <= {objects.name}]
    members = np.flatnonzero(holds(e.chain("and", own, e.ONE), Rows.of(objects), gaps)[0])
    drawn = objects.take(members)
    radii, lost = _radii(model, over.radius, points, drawn, gaps)
    groups = _groups(spec.by, points, drawn, gaps, total) if spec.by else None

    there = None
    if spec.place.kind == "distance":
        assert groups is not None
        found = neighbours.match(*groups, _measured_distances(model, drawn, gaps), total.span)
    else:
        assert places is not None
        there = locate(spec, drawn, gaps)[0]
        if places.crs is None:
            there = measured(there, drawn.origin, warnings)
        there = reconcile(there, drawn.origin, places, points.origin, warnings)
        found = neighbours.search(places, there, radii, groups, total.span)

    index = {points.name: found.points, objects.name: members[found.objects]}
    pairs = Rows({points.name: points, objects.name: objects}, index, found.distance, found.slack)
    if over.radius is not None:
        limit = radii[found.objects]
        if points.name in over.radius.inputs:
            lost = np.union1d(lost, gaps.check(over.radius, pairs))
            limit = largest(over.radius, pairs, model.estimates)
        if not (near := pairs.within(limit) == 1).all():
            pairs = pairs.take(near)
    if shared := [test for test in tests if test not in own]:
        kept, open_ = holds(e.chain("and", shared, e.ONE), pairs, gaps)
        pairs, lost = pairs.take(kept), np.union1d(lost, open_)
    return pairs, Reach(drawn, there, groups, radii), lost


def _radii(
    model: Model, radius: e.Expr | None, points: Table, objects: Table, gaps: Gaps
) -> tuple[Floats, Ints]:
    lost = np.empty(0, dtype=np.intp)
    if radius is None:
        return np.full(len(objects), np.inf), lost
    for part in _single_table_parts(radius):
        table = points if points.name in part.inputs else objects
        lost = np.union1d(lost, gaps.check(part, Rows.of(table)))
        if part.is_data and part is radius and not len(lost):
            _check_defined(Rows.of(table).value(part), part, Rows.of(table))
    tables = {points.name: points, objects.name: objects}
    radii = largest(radius, Rows(tables, Rows.of(objects).index), model.estimates)
    if isinstance(radius, e.Number) and radius.value < 0:
        raise DataError("this radius is negative", radius.span, "Give a distance of 0 or more.")
    return np.nan_to_num(radii, nan=np.inf, posinf=np.inf), lost


def _single_table_parts(expr: e.Expr) -> list[e.Expr]:
    if len(expr.inputs) <= 1:
        return [expr]
    if isinstance(expr, e.If):  # which branch is needed shows only once there are pairs
        return _single_table_parts(expr.condition)
    return [part for child in expr.children for part in _single_table_parts(child)]


def _groups(by: str, points: Table, objects: Table, gaps: Gaps, total: e.Sum) -> tuple[Ints, Ints]:
    ours, theirs = points.labels(by), objects.labels(by)
    gaps.lacking(objects, by, theirs.codes < 0, total.span)
    position = {name: code for code, name in enumerate(ours.names)}
    return ours.codes, theirs.spread([position.get(name, -1) for name in theirs.names], -1)


def _measured_distances(model: Model, objects: Table, gaps: Gaps) -> Floats:
    place = model.objects[objects.name].place
    (column,) = place.columns
    gaps.check(e.Column(objects.name, column, span=place.span), Rows.of(objects))
    distance = objects.numbers(column)
    if (distance < 0).any():
        message = f"{objects.origin}, {objects.rows_text(distance < 0)}: '{column}' is negative"
        raise DataError(message, place.span, "Correct it; a distance is 0 or more.")
    return distance

"""List one point's neighbours, so that a user can hold them against the field sheet."""

from __future__ import annotations

import re
from typing import Any, TypedDict

import numpy as np

from spatialfit.authoring.surroundings import Amounts, amounts_around, shapes_around
from spatialfit.compiler.problem import Problem
from spatialfit.data.loading import named_columns
from spatialfit.data.table import Table
from spatialfit.errors import UsageError, counted, suggest
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.printing import heading
from spatialfit.text import aligned

_ID_HEADING = re.compile(r"(?i)(.*[_ .])?id|.*[a-z](?-i:ID)|name|tag|label|point|plot")
_MOST_SUGGESTED = 5000  # names to search for a near miss: a tenth of a second


class Listing(TypedDict):
    table: str
    sum: str
    file: str
    neighbours: list[dict[str, str | float]]
    amounts: Amounts | None  # for an integral or a mean over a raster, polygons or lines


class Neighbourhoods(TypedDict):
    """The keys of `check --point --json`. `left_out` is why the fit does not use the point."""

    point: str
    left_out: str | None
    sums: list[Listing]


def _id_column(problem: Problem) -> str | None:
    points = Table.whole("", problem.dataset.points.sheet)
    keys = [name for spec in problem.model.objects.values() for name in spec.by_columns]
    named = list(filter(_ID_HEADING.fullmatch, points.sheet.header))
    for column in (*named, *keys):
        if points.has(column) and len(points.labels(column).names) == len(points):
            return column
    return None


def find_row(problem: Problem, wanted: str) -> int:
    """A position among all the rows of the points' file, whether or not the fit uses it.

    `wanted` is an ID, COLUMN=VALUE or row=N. Without an ID column, 1 is the first point.
    """
    points = Table.whole("", problem.dataset.points.sheet)
    column: str | None
    column, equals, value = wanted.rpartition("=")
    column = column if equals else _id_column(problem)
    if column is None:
        names = [str(position + 1) for position in points.kept]
    elif column == "row" and not points.has(column):
        names = [label(name) for name in points.sheet.row_names]
    else:
        labels = points.labels(column)
        names = labels.spread(labels.names, "").tolist()
    found = np.flatnonzero(np.array(names) == label(value))
    if (used := np.isin(found, problem.dataset.points.kept)).any():
        found = found[used]
    if len(found) != 1:
        what = f"{column} {value}" if column else f"the number {value}"
        remedy = suggest(value, names[:_MOST_SUGGESTED], "points")
        if len(found):
            remedy = f"They are in {points.rows_text(found)}. Name one as row=N."
        raise UsageError(f"{len(found) or 'no'} points have {what}", remedy=remedy)
    return int(found[0])


def neighbours_of(problem: Problem, row: int) -> Neighbourhoods:
    dataset = problem.dataset
    whole = Table.whole("", dataset.points.sheet)
    where = f"{whole.origin}, {whole.rows_text([row])}"
    if row not in dataset.points.kept:
        return {"point": where, "left_out": dataset.why_left_out(row), "sums": []}
    point = int(np.flatnonzero(dataset.points.kept == row)[0])
    totals = {total.over: total for total in problem.model.sums}
    # Among points, a mean has the same neighbours as its weights.
    sums = [
        _listing(problem, total, point)
        for over, total in totals.items()
        if over.word != "mean" or dataset.layers[over.table].dimension
    ]
    return {"point": where, "left_out": None, "sums": sums}


def _listing(problem: Problem, total: e.Sum, point: int) -> Listing:
    model, over, amounts = problem.model, total.over, None
    pairs, layer = problem.dataset.pairs[over], problem.dataset.layers[over.table]
    own = pairs.take(pairs.point == point)
    if over.word != "sum" and layer.dimension:
        amounts = amounts_around(problem, point, total)
        are_shapes = layer.table.sheet.geometry is not None
        own = shapes_around(problem, point, over) if are_shapes else own.take(slice(0))
    own = own.take(np.argsort(own.lengths, kind="stable"))
    spec, objects = model.objects[over.table], own.objects.take(own.item)
    columns: dict[str, list[Any]] = {"row": objects.sheet.row_names[objects.kept].tolist()}
    columns["distance"] = own.lengths.tolist()
    if own.direction is not None:
        columns["bearing"] = own.direction.tolist()
    for name in filter(objects.has, [*spec.place.columns, *named_columns(model, spec)]):
        columns.setdefault(name, [label(cell) for cell in objects.cells(name).tolist()])
    rows = [dict(zip(columns, row)) for row in zip(*columns.values())]
    return {
        "table": over.table,
        "sum": heading(over),
        "file": objects.origin,
        "neighbours": rows,
        "amounts": amounts,
    }


def neighbours_text(found: Neighbourhoods) -> str:
    if found["left_out"]:
        return f"The point in {found['point']} is left out because {found['left_out']}."
    lines = [f"The point in {found['point']}"]
    for each in found["sums"]:
        rows = each["neighbours"]
        if amounts := each["amounts"]:
            lines += ["", _amounts_text(each, amounts)]
            if not rows:
                continue
        lines += [
            "",
            f"{counted(len(rows), 'neighbour')} in {each['sum']} ({each['file']}), nearest first",
        ]
        cells = [
            [f"{x:.6g}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows
        ]
        lines += [aligned([list(rows[0]), *cells], left=0)] if rows else []
    return "\n".join(lines)


def _amounts_text(listing: Listing, amounts: Amounts) -> str:
    times = f", times {amounts['density']}" if amounts["density"] else ""
    title = f"The {amounts['measure']} of {listing['sum']} ({listing['file']}){times}"
    if not amounts["levels"]:
        return f"{title}: none"
    rows = [[level, *(f"{x:.7g}" for x in row)] for level, row in amounts["levels"].items()]
    return f"{title}\n{aligned([['level', *(f'within {x:g}' for x in amounts['radii'])], *rows])}"

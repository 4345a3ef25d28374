"""`check --point`: list one point's neighbours, for a user to compare with the field records."""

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
from spatialfit.language.printing import sum_heading
from spatialfit.text import aligned

_ID_HEADING = re.compile(r"(?i)(.*[_ .])?id|.*[a-z](?-i:ID)|name|tag|label|point|plot")
_MOST_SUGGESTED = 5000  # names to search for a near miss: a tenth of a second


class SumListing(TypedDict):
    """What one sum finds around the point.

    `sum` is its heading as the model writes it, and `neighbours` has a row for each object, nearest
    first. `amounts` is there for an integral or a mean over a raster, polygons or lines.
    """

    table: str
    sum: str
    file: str
    neighbours: list[dict[str, str | float]]
    amounts: Amounts | None


class PointListing(TypedDict):
    """The keys of `check --point --json`. `left_out` is why the fit does not use the point."""

    point: str
    left_out: str | None
    sums: list[SumListing]


def _id_column(problem: Problem) -> str | None:
    """The first column that looks like an ID, or is a `by` column, and differs for every point."""
    points = Table.whole("", problem.dataset.points.sheet)
    keys = [name for spec in problem.model.objects.values() for name in spec.by_columns]
    named = list(filter(_ID_HEADING.fullmatch, points.sheet.header))
    for column in (*named, *keys):
        if points.has(column) and len(points.labels(column).names) == len(points):
            return column
    return None


def find_row(problem: Problem, wanted: str) -> int:
    """The position of a point among all the rows of its file, whether or not the fit uses it.

    `wanted` is an ID, COLUMN=VALUE or row=N. Without an ID column, 1 is the first point. Raises
    UsageError unless exactly one point matches; a point that the fit uses comes before others.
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
    matches = np.flatnonzero(np.array(names) == label(value))
    if (used := np.isin(matches, problem.dataset.points.kept)).any():
        matches = matches[used]
    if len(matches) != 1:
        what = f"{column} {value}" if column else f"the number {value}"
        remedy = suggest(value, names[:_MOST_SUGGESTED], "points")
        if len(matches):
            remedy = f"They are in {points.rows_text(matches)}. Name one as row=N."
        raise UsageError(f"{len(matches) or 'no'} points have {what}", remedy=remedy)
    return int(matches[0])


def neighbours_of(problem: Problem, row: int) -> PointListing:
    """The neighbours in each sum of the point at a `row` that `find_row` gave."""
    dataset = problem.dataset
    whole = Table.whole("", dataset.points.sheet)
    where = f"{whole.origin}, {whole.rows_text([row])}"
    if row not in dataset.points.kept:
        return {"point": where, "left_out": dataset.why_left_out(row), "sums": []}
    point = int(np.flatnonzero(dataset.points.kept == row)[0])
    totals = {total.over: total for total in problem.model.sums}
    # A mean is one sum divided by another, its weights. Over point objects both have the same
    # neighbours, so only the weights are listed.
    sums = [
        _listing(problem, total, point)
        for over, total in totals.items()
        if over.word != "mean" or dataset.layers[over.table].dimension
    ]
    return {"point": where, "left_out": None, "sums": sums}


def _listing(problem: Problem, total: e.Sum, point: int) -> SumListing:
    model, over = problem.model, total.over
    pairs, layer = problem.dataset.pairs[over], problem.dataset.layers[over.table]
    near = pairs.take(pairs.point == point)
    amounts = None
    if layer.integrates(over):
        amounts = amounts_around(problem, point, total)
        are_shapes = layer.has_edges
        # Polygons and lines are listed one by one, but a raster's cells are not.
        near = shapes_around(problem, point, over) if are_shapes else near.take(slice(0))
    near = near.take(np.argsort(near.lengths, kind="stable"))
    spec, objects = model.objects[over.table], near.objects.take(near.item)
    columns: dict[str, list[Any]] = {"row": objects.sheet.row_names[objects.kept].tolist()}
    columns["distance"] = near.lengths.tolist()
    if near.direction is not None:
        columns["bearing"] = near.direction.tolist()
    for name in filter(objects.has, [*spec.place.columns, *named_columns(model, spec)]):
        columns.setdefault(name, [label(cell) for cell in objects.cells(name).tolist()])
    rows = [dict(zip(columns, row)) for row in zip(*columns.values())]
    return {
        "table": over.table,
        "sum": sum_heading(over),
        "file": objects.origin,
        "neighbours": rows,
        "amounts": amounts,
    }


def neighbours_text(listing: PointListing) -> str:
    """A listing as text for a terminal."""
    if listing["left_out"]:
        return f"The point in {listing['point']} is left out because {listing['left_out']}."
    lines = [f"The point in {listing['point']}"]
    for entry in listing["sums"]:
        rows = entry["neighbours"]
        if amounts := entry["amounts"]:
            lines += ["", _amounts_text(entry, amounts)]
            if not rows:
                continue
        lines += [
            "",
            f"{counted(len(rows), 'neighbour')} in {entry['sum']} ({entry['file']}), nearest first",
        ]
        cells = [
            [f"{cell:.6g}" if isinstance(cell, float) else str(cell) for cell in row.values()]
            for row in rows
        ]
        if rows:
            lines.append(aligned([list(rows[0]), *cells], left=0))
    return "\n".join(lines)


def _amounts_text(listing: SumListing, amounts: Amounts) -> str:
    times = f", times {amounts['density']}" if amounts["density"] else ""
    title = f"The {amounts['measure']} of {listing['sum']} ({listing['file']}){times}"
    if not amounts["levels"]:
        return f"{title}: none"
    rows = [[level, *(f"{x:.7g}" for x in row)] for level, row in amounts["levels"].items()]
    headings = ["level", *(f"within {radius:g}" for radius in amounts["radii"])]
    return f"{title}\n{aligned([headings, *rows])}"

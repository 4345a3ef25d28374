"""List one point's neighbours, so that a user can hold them against the field sheet."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.data.loading import named_columns
from spatialfit.data.table import Table
from spatialfit.errors import UsageError, suggest
from spatialfit.language.labels import label
from spatialfit.results.wording import aligned

_ID_HEADING = re.compile(r"(?i)(.*[_ .])?id|.*[a-z](?-i:ID)|name|tag|label|point|plot")


def _id_column(problem: Problem) -> str | None:
    points = Table.whole("", problem.dataset.points.sheet)
    keys = [name for spec in problem.model.objects.values() for name in spec.by_columns]
    named = [heading for heading in points.sheet.header if _ID_HEADING.fullmatch(heading)]
    for column in (*named, *keys):
        if points.has(column) and len(points.labels(column).names) == len(points):
            return column
    return None


def find_point(problem: Problem, wanted: str) -> int:
    """`wanted` is an ID, COLUMN=VALUE or row=N. Without an ID column, 1 is the first point."""
    points = problem.dataset.points
    column: str | None
    column, equals, value = wanted.rpartition("=")
    column = column if equals else _id_column(problem)
    if column is None:
        names = [str(position + 1) for position in points.kept]
    elif column == "row" and not points.has(column):
        names = [label(name) for name in points.sheet.row_names[points.kept]]
    else:
        labels = points.labels(column)
        names = labels.spread(labels.names, "").tolist()
    found = [i for i, name in enumerate(names) if name == label(value)]
    if len(found) != 1:
        what = f"{column} {value}" if column else f"the number {value}"
        remedy = (
            "Name it as COLUMN=VALUE or row=N." if found else suggest(value, names[:5000], "points")
        )
        raise UsageError(f"{len(found) or 'no'} points of the fit have {what}", remedy=remedy)
    return found[0]


def neighbours_of(problem: Problem, point: int) -> dict[str, Any]:
    model, points = problem.model, problem.dataset.points
    sums = []
    for over, pairs in problem.dataset.pairs.items():
        own = pairs.take(pairs.index[points.name] == point)
        assert own.distance is not None
        order = np.argsort(own.distance, kind="stable")
        spec, objects = (
            model.objects[over.table],
            own.tables[over.table].take(own.index[over.table][order]),
        )
        columns: dict[str, list[Any]] = {"row": objects.sheet.row_names[objects.kept].tolist()}
        columns["distance"] = own.distance[order].tolist()
        for name in filter(objects.has, [*spec.place.columns, *named_columns(model, spec)]):
            columns.setdefault(name, [label(cell) for cell in objects.cells(name).tolist()])
        rows = [dict(zip(columns, row)) for row in zip(*columns.values())]
        sums.append({"table": over.table, "file": objects.origin, "neighbours": rows})
    return {"point": f"{points.origin}, {points.rows_text([point])}", "sums": sums}


def neighbours_text(found: dict[str, Any]) -> str:
    lines = [f"The point in {found['point']}"]
    for each in found["sums"]:
        rows = each["neighbours"]
        lines += [
            "",
            f"{len(rows):,} neighbours in {each['table']} ({each['file']}), nearest first",
        ]
        cells = [
            [f"{x:.6g}" if isinstance(x, float) else str(x) for x in row.values()] for row in rows
        ]
        lines += [aligned([list(rows[0]), *cells], left=0)] if rows else []
    return "\n".join(lines)

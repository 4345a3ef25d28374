"""Write CSV in which a user's label stays text when a spreadsheet opens it."""

from __future__ import annotations

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

from spatialfit.data.table import Table, heading_key
from spatialfit.files import atomic_path

Columns = Mapping[str, Sequence[Any]]
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    text = repr(float(value)) if isinstance(value, float) else str(value)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    if formula and not isinstance(value, float) and not _NUMBER.fullmatch(text.strip()):
        return f"'{text}"
    return text


def print_csv(file: IO[str], columns: Columns) -> None:
    writer = csv.writer(file, lineterminator="\n")
    rows: Iterable[Iterable[Any]] = zip(*columns.values())
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in rows)


def csv_bytes(columns: Columns) -> bytes:
    text = io.StringIO(newline="")
    print_csv(text, columns)
    return text.getvalue().encode()


def write_csv(path: str | os.PathLike[str], columns: Columns) -> None:
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        print_csv(file, columns)


def beside_points(points: Table, added: Columns) -> dict[str, Sequence[Any]]:
    """The points' row numbers and own columns, then the `added` ones, which keep their names."""
    sheet = points.sheet
    columns: dict[str, Sequence[Any]] = {"row": sheet.row_names[points.kept].tolist()}
    for position, heading in enumerate(sheet.header):
        name = heading or "unnamed"
        while heading_key(name) in map(heading_key, [*columns, *added]):
            name += "_input"
        cells = sheet.cells(position)[points.kept]
        if (sheet.decimal or sheet.usual_mark) == ",":  # our output has decimal points
            numbers = sheet.numbers(position)
            if not numbers.unreadable.any() and any("," in str(cell) for cell in cells):
                cells = numbers.values[points.kept]
        columns[name] = cells.tolist()
    return columns | dict(added)

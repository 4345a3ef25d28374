"""Write tables of results as CSV that is safe to open in a spreadsheet.

A spreadsheet runs a cell such as "=cmd" as a formula, so text like that gets a leading apostrophe.
"""

from __future__ import annotations

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import IO, Any

from spatialfit.data.sheet import heading_key
from spatialfit.data.table import Table
from spatialfit.files import atomic_path
from spatialfit.prediction.points import Prediction

Columns = Mapping[str, Sequence[Any]]  # a table: the cells of each column, by its heading
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value))
    text = str(value)
    like_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if like_formula and not _NUMBER.fullmatch(text.strip()) else text


def print_csv(file: IO[str], columns: Columns) -> None:
    """Write a table to an open file. Numbers keep all their digits; None and NaN are empty."""
    writer = csv.writer(file, lineterminator="\n")
    rows: Iterable[Iterable[Any]] = zip(*columns.values())
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in rows)


def csv_bytes(columns: Columns) -> bytes:
    """A table as the contents of a UTF-8 file."""
    text = io.StringIO(newline="")
    print_csv(text, columns)
    return text.getvalue().encode()


def write_csv(path: str | os.PathLike[str], columns: Columns) -> None:
    """Write a table to a file. An earlier file is replaced only once the new one is whole."""
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        print_csv(file, columns)


def beside_points(points: Table, added: Columns) -> dict[str, Sequence[Any]]:
    """A table of the points' `row` in their file, their own columns, and then the `added` ones.

    A column of the points whose heading is taken gets "_input" after it.
    """
    sheet = points.sheet
    columns: dict[str, Sequence[Any]] = {"row": sheet.row_names[points.kept].tolist()}
    for position, heading in enumerate(sheet.header):
        name = heading or "unnamed"
        while heading_key(name) in map(heading_key, [*columns, *added]):
            name += "_input"
        cells = sheet.cells(position)[points.kept]
        if (sheet.decimal or sheet.usual_mark) == ",":  # turn decimal commas into decimal points
            numbers = sheet.numbers(position)
            if not numbers.unreadable.any() and any("," in str(cell) for cell in cells):
                cells = numbers.values[points.kept]
        columns[name] = cells.tolist()
    return columns | dict(added)


def predicted_columns(prediction: Prediction) -> Columns:
    """The points of a prediction, with a column `predicted`, and any `lower` and `upper`."""
    added = {name: values.tolist() for name, values in prediction.columns.items()}
    return beside_points(prediction.points, added)

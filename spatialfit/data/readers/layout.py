"""Find the header and the body in rows of cells, from a text file or a worksheet."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet
from spatialfit.errors import DataError, some

TOP_ROWS = 200  # how far down a header is looked for
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
Row = Sequence[Any]


def _filled(row: Row) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def _headings(row: Row) -> list[str]:
    cells = [str(cell).strip().strip("\ufeff\u200b") for cell in row]
    if cells and re.match(r"#\s*\w", cells[0]):  # as NumPy's savetxt writes a header
        cells[0] = cells[0][1:].strip()
    return cells


def find_header(rows: Sequence[Row], request: Request) -> tuple[int, int]:
    """The header's position, and how many needed columns it names.

    It is the row that names most of them; among equals, the first that is as full as the body.
    """
    top = rows[:TOP_ROWS]
    widths = [_filled(row) for row in top]
    usual = int(np.median([width for width in widths if width] or [1]))
    scores = [
        (request.hits(_headings(row)), width >= max(usual - 1, min(usual, 2)), -position)
        for position, (row, width) in enumerate(zip(top, widths))
    ]
    hits, _, position = max(scores, default=(0, False, 0))
    return -position, hits


def make_sheet(
    origin: str, rows: list[Row], numbers: list[int], request: Request, separator: str | None
) -> Sheet:
    """The table in `rows`, which have these row `numbers`. A worksheet has no `separator`."""
    if not any(map(_filled, rows[:TOP_ROWS])):
        raise DataError(f"{origin} is empty", request.span, "Check that it is the right file.")
    start, _ = find_header(rows, request)
    header = _headings(rows[start])
    if separator == " " and header[0] == "#":
        header = header[1:]
    kept = [i for i in range(start + 1, len(rows)) if _is_data(rows[i], separator)]
    body, numbers = [rows[i] for i in kept], [numbers[i] for i in kept]
    if separator and _has_row_names(header, body, separator):
        header = ["", *header]
    sheet = Sheet(origin, header, [], np.array(numbers, dtype=np.intp))
    named = max((i + 1 for i, heading in enumerate(header) if heading), default=0)
    short = []
    for i, row in enumerate(body):
        if len(row) == len(header):
            continue
        if separator and (_filled(row[len(header) :]) or separator == " "):
            remedy = (
                "Write NA for a missing value, and put text with spaces in quotes."
                if separator == " "
                else f"Put a cell that holds {separator!r}, as a decimal comma does, in quotes."
            )
            message = f"{origin}, row {numbers[i]}: {len(row)} cells under {len(header)} headings"
            raise DataError(message, request.span, remedy)
        if separator and len(row) < named:
            short.append(numbers[i])
        body[i] = [*row, *[""] * len(header)][: len(header)]
    if short:
        sheet.warnings.append(
            f"{origin}: rows with fewer cells than the header were read as ending in empty "
            f"cells: {some(short)}"
        )
    if body and any(str(cell).strip(" :").casefold() in _TOTALS for cell in body[-1]):
        sheet.warnings.append(
            f"{origin}, row {numbers[-1]} looks like a total, but is read as data"
        )
    sheet.columns = [[row[i] for row in body] for i in range(len(header))]
    return sheet


def _is_data(row: Row, separator: str | None) -> bool:
    first = str(row[0]).strip() if row else ""
    if first and not first.startswith("#"):
        return True
    # A comment fills one cell, or many where spaces separate them.
    return _filled(row) > bool(first) and not (first == "#" and separator == " ")


def _has_row_names(header: list[str], body: list[Row], separator: str) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table leaves it."""
    if not body or any(len(row) != len(header) + 1 for row in body):
        return False
    names = [row[0].strip() for row in body]
    if len(set(names)) < len(names) or not any(row[-1].strip() for row in body):
        return False
    # R numbers its rows. Other numbers here are more likely data, with a heading lost.
    if all(name.isdecimal() for name in names):
        return [int(name) for name in names] == sorted(map(int, names))
    return not any(re.fullmatch(r"[-+.,0-9eE]+", name) for name in names)

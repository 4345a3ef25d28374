"""Read a worksheet of an Excel workbook (.xlsx), through openpyxl."""

from __future__ import annotations

import html
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import coordinate_to_tuple, range_boundaries

from spatialfit.data.cells import is_number
from spatialfit.data.readers.header import TOP_ROWS, Row, find_header, read_header
from spatialfit.data.readers.layout import make_sheet
from spatialfit.data.readers.request import Request, best_scoring
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import some

# openpyxl's streaming reader shows neither merged cells nor whether a formula has a value, so
# these two are found in the worksheet's XML.
_MERGE = re.compile(rb"mergeCell ref=[\"']([A-Z]+[0-9]+:[A-Z]+[0-9]+)")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s(?P<cell>[^>]*)>\s*<(?:\w+:)?f\b[^>]*>(?P<text>[^<]*)(?:</(?:\w+:)?f>)?\s*"
    rb"(?:<(?:\w+:)?(?P<stored>v|is)\b[^>]*>(?P<value>[^<]*))?"
)


def read_workbook(path: Path, request: Request) -> Sheet:
    """Read the worksheet that the model names, or else the one with most of the needed columns."""
    remedy = "Open it and save it again as .xlsx."
    parsing = request.parsing(f"{path} as a workbook", remedy, zipfile.BadZipFile)
    with parsing, path.open("rb") as file:
        book = load_workbook(file, read_only=True, data_only=True)
        worksheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        scores = {
            name: _count_named(_rows(worksheet, TOP_ROWS), request)
            for name, worksheet in worksheets.items()
        }
        name = request.choose("sheet", list(worksheets), best_scoring(scores), str(path))
        rows = _rows(worksheets[name], None)
        with worksheets[name]._get_source() as source:
            xml = source.read()
        uncomputed = dict(_uncomputed_formulas(xml, zipfile.ZipFile(file)))
        for number, position in uncomputed:
            rows[number - 1][position] = "#N/A"  # not empty, or a row of formulas would vanish
    origin = f"{path} (sheet {name})"
    merged = [range_boundaries(ref.decode()) for ref in _MERGE.findall(xml)]
    repeated = _unmerge(rows, merged, request) if merged and rows else {}
    sheet = make_sheet(origin, list(rows), list(range(1, len(rows) + 1)), request, None)
    sheet.uncomputed = uncomputed
    sheet.warnings += [
        Diagnostic(
            "merged-cells",
            f"{origin}: each merged cell of '{heading}' counts for all of its rows, from rows "
            + some(numbers),
            "If the number belongs to one row only, unmerge the cell.",
        )
        for heading, numbers in repeated.items()
    ]
    return sheet


def _count_named(top: list[list[Any]], request: Request) -> int:
    """How many needed columns the header in these rows names; -1 for an empty worksheet."""
    return request.count_named(read_header(top, request)[0]) if top else -1


def _rows(worksheet: Any, limit: int | None) -> list[list[Any]]:
    worksheet.reset_dimensions()  # some programs record a size that leaves rows out
    return [[_value(cell) for cell in row] for row in islice(worksheet.iter_rows(), limit)]


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # shown as 007, so meant as that label
    return value


def _uncomputed_formulas(
    xml: bytes, book: zipfile.ZipFile
) -> Iterator[tuple[tuple[int, int], str]]:
    """The formulas that no spreadsheet has calculated, by row number and column position."""
    formulas = list(_FORMULA.finditer(xml)) if re.search(rb"f[ >]", xml) else []
    # XlsxWriter stores 0 for every formula, and asks to have them calculated on opening.
    placeholders = all(formula["value"] == b"0" for formula in formulas) and any(
        re.search(rb"fullCalcOnLoad=.(1|true)", book.read(name))
        for name in book.namelist()
        if name.endswith("workbook.xml")
    )
    for formula in formulas:
        is_text = formula["stored"] and re.search(rb"\bt=.(str|inlineStr)", formula["cell"])
        address = re.search(rb"\br=.([A-Z]+[0-9]+)", formula["cell"])
        if address and (placeholders or not (formula["value"] or is_text)):
            number, column = coordinate_to_tuple(address[1].decode())
            yield (
                (number, column - 1),
                "=" + html.unescape(formula["text"].decode(errors="replace")),
            )


def _unmerge(
    rows: list[list[Any]], merged: list[tuple[int, int, int, int]], request: Request
) -> dict[str, list[int]]:
    """Copy each merged cell's value into all of its rows, in place.

    `merged` holds (left, top, right, bottom), counted from 1 and inclusive. A row with nothing of
    its own in the needed columns stays empty, since it is not a second record.

    Returns:
        For each needed column in which a number was repeated, the top rows of those cells.
    """
    start, _ = find_header(rows, request)
    for left, top, right, bottom in merged:
        if top - 1 == start and right > left and _covers_data_columns(rows[bottom:], left, right):
            # Repeating the heading makes it ambiguous, so it cannot mean just the first column.
            for position in range(left, right):
                _put(rows[start], position, _get(rows[start], left - 1))
    header, last = read_header(rows, request)
    factors = set(map(heading_key, request.factors))
    needed = [i for i, heading in enumerate(header) if heading_key(heading) in request.column_keys]
    is_record = [any(_get(row, i) != "" for i in needed) for row in rows]
    repeated: dict[str, list[int]] = {}
    for left, top, _, bottom in merged:
        below = [i for i in range(top, min(bottom, len(rows))) if is_record[i]]
        if top - 1 > last and below:
            value = _get(rows[top - 1], left - 1)
            for i in below:
                _put(rows[i], left - 1, value)
            if left - 1 in needed and is_number(value):
                heading = header[left - 1]
                if heading_key(heading) not in factors:
                    repeated.setdefault(heading, []).append(top)
    return {heading: sorted(numbers) for heading, numbers in repeated.items()}


def _covers_data_columns(rows: list[list[Any]], left: int, right: int) -> bool:
    """Whether the columns under a heading hold like things, and not a number and its unit."""
    return any(
        row[i] != "" and is_number(row[i]) == is_number(row[left - 1]) and row[left - 1] != ""
        for row in rows[:TOP_ROWS]
        for i in range(left, min(right, len(row)))
    )


def _get(row: Row, position: int) -> Any:
    return row[position] if position < len(row) else ""


def _put(row: list[Any], position: int, value: Any) -> None:
    row += [""] * (position + 1 - len(row))
    row[position] = value

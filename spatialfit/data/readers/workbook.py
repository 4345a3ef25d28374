"""Excel workbooks (.xlsx)."""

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
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet, heading_key
from spatialfit.errors import some

# openpyxl's streaming reader shows neither merged cells nor whether a formula has a value.
_MERGE = re.compile(rb"mergeCell ref=[\"']([A-Z]+[0-9]+:[A-Z]+[0-9]+)")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\s(?P<cell>[^>]*)>\s*<(?:\w+:)?f\b[^>]*>(?P<text>[^<]*)(?:</(?:\w+:)?f>)?\s*"
    rb"(?:<(?:\w+:)?(?P<stored>v|is)\b[^>]*>(?P<value>[^<]*))?"
)


def read_workbook(path: Path, request: Request) -> Sheet:
    remedy = "Open it and save it again as .xlsx."
    parsing = request.parsing(f"{path} as a workbook", remedy, zipfile.BadZipFile)
    with parsing, path.open("rb") as file:
        book = load_workbook(file, read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        hits = {name: _hits(_rows(page, TOP_ROWS), request) for name, page in pages.items()}
        fitting = [name for name in hits if hits[name] == max(hits.values())]
        name = request.choose("sheet", list(pages), fitting, str(path))
        rows = _rows(pages[name], None)
        with pages[name]._get_source() as source:
            xml = source.read()
        uncomputed = dict(_uncomputed(xml, zipfile.ZipFile(file)))
        for number, position in uncomputed:
            rows[number - 1][position] = "#N/A"  # not empty, or a row of formulas would vanish
    origin = f"{path} (sheet {name})"
    merged = [range_boundaries(ref.decode()) for ref in _MERGE.findall(xml)]
    shared = _unmerge(rows, merged, request) if merged and rows else {}
    sheet = make_sheet(origin, list(rows), list(range(1, len(rows) + 1)), request, None)
    sheet.uncomputed = uncomputed
    sheet.warnings += [
        f"{origin}: each merged cell of '{heading}' counts for all of its rows, from rows "
        + some(numbers)
        for heading, numbers in shared.items()
    ]
    return sheet


def _hits(top: list[list[Any]], request: Request) -> int:
    return request.hits(read_header(top, request)[0]) if top else -1


def _rows(page: Any, most: int | None) -> list[list[Any]]:
    page.reset_dimensions()  # some programs record a size that leaves rows out
    return [[_value(cell) for cell in row] for row in islice(page.iter_rows(), most)]


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # shown as 007, so meant as that label
    return value


def _uncomputed(xml: bytes, book: zipfile.ZipFile) -> Iterator[tuple[tuple[int, int], str]]:
    """The formulas that no spreadsheet has calculated, by row number and column position."""
    formulas = list(_FORMULA.finditer(xml)) if re.search(rb"f[ >]", xml) else []
    # XlsxWriter stores 0 for every formula, and asks to have them calculated on opening.
    placeholders = all(found["value"] == b"0" for found in formulas) and any(
        re.search(rb"fullCalcOnLoad=.(1|true)", book.read(name))
        for name in book.namelist()
        if name.endswith("workbook.xml")
    )
    for found in formulas:
        is_text = found["stored"] and re.search(rb"\bt=.(str|inlineStr)", found["cell"])
        place = re.search(rb"\br=.([A-Z]+[0-9]+)", found["cell"])
        if place and (placeholders or not (found["value"] or is_text)):
            number, column = coordinate_to_tuple(place[1].decode())
            yield (number, column - 1), "=" + html.unescape(found["text"].decode(errors="replace"))


def _unmerge(
    rows: list[list[Any]], merged: list[tuple[int, int, int, int]], request: Request
) -> dict[str, list[int]]:
    """Give a merged cell's value to each of its rows. Return where that repeats a needed number.

    A row with nothing of its own in the needed columns stays empty: it is no second record.
    """
    start, _ = find_header(rows, request)
    for left, top, right, bottom in merged:
        if top - 1 == start and right > left and _has_own_columns(rows[bottom:], left, right):
            for position in range(left, right):  # a heading over several columns names none
                _put(rows[start], position, _get(rows[start], left - 1))
    header, last = read_header(rows, request)
    wanted, factors = (set(map(heading_key, x)) for x in (request.columns, request.factors))
    needed = [i for i, heading in enumerate(header) if heading_key(heading) in wanted]
    is_record = [any(_get(row, i) != "" for i in needed) for row in rows]
    shared: dict[str, list[int]] = {}
    for left, top, _, bottom in merged:
        below = [i for i in range(top, min(bottom, len(rows))) if is_record[i]]
        if top - 1 > last and below:
            value = _get(rows[top - 1], left - 1)
            for i in below:
                _put(rows[i], left - 1, value)
            if left - 1 in needed and is_number(value):
                heading = header[left - 1]
                if heading_key(heading) not in factors:
                    shared.setdefault(heading, []).append(top)
    return {heading: sorted(numbers) for heading, numbers in shared.items()}


def _has_own_columns(rows: list[list[Any]], left: int, right: int) -> bool:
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

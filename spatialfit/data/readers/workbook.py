"""Excel workbooks (.xlsx)."""

from __future__ import annotations

import re
import warnings
from itertools import islice
from pathlib import Path
from typing import Any

from spatialfit.data.readers.layout import TOP_ROWS, Row, find_header, make_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet
from spatialfit.errors import DataError, SpatialfitError


def read_workbook(path: Path, request: Request) -> Sheet:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles that we do not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            tops = {name: _rows(page, TOP_ROWS) for name, page in pages.items()}
            hits = {name: find_header(top, request)[1] if top else -1 for name, top in tops.items()}
            fitting = [name for name in hits if hits[name] == max(hits.values())]
            name = request.choose("sheet", list(pages), fitting, str(path))
            rows = _rows(pages[name], None)
    except SpatialfitError:
        raise
    except Exception as error:  # a damaged workbook fails in zip, XML or openpyxl's own code
        message = f"cannot read {path} as a workbook: {error}"
        raise DataError(message, request.span, "Open it and save it again as .xlsx.") from error
    numbers = list(range(1, len(rows) + 1))
    return make_sheet(f"{path} (sheet {name})", rows, numbers, request, None)


def _rows(page: Any, most: int | None) -> list[Row]:
    page.reset_dimensions()  # some programs record a size that leaves rows out
    return [[_value(cell) for cell in row] for row in islice(page.iter_rows(), most)]


def _value(cell: Any) -> Any:
    value = cell.value
    if value is None:
        return ""
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))  # shown as 007, so meant as that label
    return value

"""Read a table from a file or a data frame, choosing the reader by what the file is."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from spatialfit.data.readers.gis_formats import is_gis
from spatialfit.data.readers.request import Request, split_part
from spatialfit.data.readers.summaries import without_summaries
from spatialfit.data.readers.systems import with_stated_system
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.errors import DataError
from spatialfit.files import CLOSE_THE_FILE
from spatialfit.language.labels import spelling

R_SUFFIXES = (".rds", ".rdata", ".rda")
_UNSUPPORTED_SUFFIXES = (".xls", ".xlsb", ".ods", ".numbers", ".pdf")
_PARQUET_SIGNATURE = b"PAR1"
_R_SIGNATURES = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n")
_ZIP_SIGNATURE = b"PK\x03\x04"  # an .xlsx file is a zip archive
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # .xls, or .xlsx with a password


def read_sheet(source: Any, request: Request) -> Sheet:
    """Read a table, without its rows of totals. One that is unreadable or empty is a `DataError`.

    `source` is a path, with `#NAME` after it for one sheet or layer, or anything like a data frame.
    """
    if isinstance(source, str | os.PathLike):
        sheet = _read_file(Path(source), request)
    else:
        from spatialfit.data.readers.frames import read_frame

        sheet = read_frame(source, f"the data frame for '{request.table}'")
    keep = tuple(map(spelling, request.words("keep")))
    for version in filter(None, (sheet, sheet.with_all_rows)):
        version.decimal = request.setting("decimal")
        version.date_order = request.setting("dates")
        version.missing_rules = replace(
            version.missing_rules, missing=request.words("missing"), keep=keep
        )
    sheet.factors = frozenset(map(heading_key, request.factors))
    if sheet.geometry is None:
        sheet = without_summaries(sheet, request)
    _check_computed(sheet, request)
    sheet.crs = with_stated_system(sheet.crs, sheet.origin, request, sheet.warnings)
    if not len(sheet.row_names):
        raise DataError(f"{sheet.origin} has no rows", request.span, "Check that it is complete.")
    return sheet.with_roles(request.roles)


def _check_computed(sheet: Sheet, request: Request) -> None:
    """Refuse a formula with no value in a needed column, unless it was in a row of totals."""
    needed = request.column_keys
    for (number, position), formula in sheet.uncomputed.items():
        heading = sheet.header[position] if position < len(sheet.header) else ""
        if heading_key(heading) in needed and number in sheet.row_names:
            raise DataError(
                f"{sheet.origin}, row {number}, column '{heading}': the formula {formula} has no "
                "stored value, since the program that wrote the file did not calculate it",
                request.span,
                "Open the workbook in Excel or LibreOffice, recalculate it, and save it.",
            )


def _read_file(path: Path, request: Request) -> Sheet:
    """Choose the reader by suffix and first bytes. Each is imported only when it is needed."""
    path, part = split_part(path)
    if part is not None:
        request = request.for_part(part)
    if is_gis(path):
        from spatialfit.data.readers.gis import read_gis

        return read_gis(path, request)
    try:
        with path.open("rb") as file:
            start = file.read(8)
    except (OSError, ValueError) as error:
        raise DataError(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}",
            request.span,
            f"{CLOSE_THE_FILE} Otherwise check that you may read it."
            if isinstance(error, PermissionError)
            else "A path in a model is relative to the model file; "
            f"--data {request.table}=FILE names another.",
        ) from error
    suffix = (path.suffix or path.name).lower()  # R calls a workspace just ".RData"
    if start.startswith(_PARQUET_SIGNATURE) or suffix == ".parquet":
        from spatialfit.data.readers.frames import read_parquet

        return read_parquet(path, request)
    if suffix in R_SUFFIXES or start.startswith(_R_SIGNATURES):
        from spatialfit.data.readers.r_files import read_r

        return read_r(path, request)
    if suffix in _UNSUPPORTED_SUFFIXES or start.startswith(_OLE_SIGNATURE):
        message = f"{path} is in a format that spatialfit does not read"
        raise DataError(message, request.span, "Save it as CSV, or as .xlsx without a password.")
    if start.startswith(_ZIP_SIGNATURE) or suffix in (".xlsx", ".xlsm"):
        from spatialfit.data.readers.workbook import read_workbook

        return read_workbook(path, request)
    from spatialfit.data.readers.text import read_text

    return read_text(path, request)

"""CSV, TSV and whitespace-separated text, in any usual encoding."""

from __future__ import annotations

import csv
import gzip
import io
import re
import zlib
from itertools import islice
from pathlib import Path

from spatialfit.data.readers.layout import TOP_ROWS, Row, find_header, make_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet
from spatialfit.errors import DataError
from spatialfit.language.sources import decode

_SEPARATORS = ("\t", ";", ",", "|", " ")


def read_text(path: Path, request: Request) -> Sheet:
    text, guess = _decoded(path, request)
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        remedy = "Save it as CSV, xlsx or Parquet."
        raise DataError(f"{path} is not a text table", request.span, remedy)
    named = request.setting("separator")
    separator = "\t" if named == "tab" else named or _sniff(text, request)
    rows, numbers = _split(text, separator, path)
    sheet = make_sheet(str(path), rows, numbers, request, separator)
    sheet.semicolons, sheet.guessed_encoding = separator == ";", guess
    return sheet


def _decoded(path: Path, request: Request) -> tuple[str, str | None]:
    named = request.setting("encoding")
    try:
        raw = path.read_bytes()
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.decompress(raw)
        return (raw.decode(named), None) if named else decode(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"cannot read {path}: {error}", request.span, "Save it again.") from error
    except (LookupError, ValueError) as error:
        remedy = 'Name the encoding that it was saved in, such as "utf-8" or "cp1250".'
        raise DataError(f"cannot read {path} as {named}: {error}", request.span, remedy) from error


def _tidy(text: str, separator: str) -> str:
    """Remove the stray spaces that would change how quotes are read."""
    if separator == " ":
        return re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return re.sub(rf'(?m)"[ \xa0]+(?={re.escape(separator)}|$)', '"', text)


def _sniff(text: str, request: Request) -> str:
    """The separator under which the header names most needed columns and the rows line up."""
    lines = list(islice(io.StringIO(text[:1_000_000]), TOP_ROWS))

    def score(separator: str) -> tuple[int, bool, float]:
        tidy = _tidy("".join(lines), separator)
        try:
            rows = list(csv.reader(io.StringIO(tidy), delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0, False, 0.0
        if not rows:
            return 0, False, 0.0
        start, hits = find_header(rows, request)
        width, body = len(rows[start]), [row for row in rows[start + 1 :] if row]
        even = sum(len(row) in (width, width + 1) for row in body) / max(len(body), 1)
        return hits, width > 1, even if width > 1 else float(separator == ";")

    return max(_SEPARATORS, key=score)


def _split(text: str, separator: str, path: Path) -> tuple[list[Row], list[int]]:
    """The rows, and the line on which each starts."""
    lines = io.StringIO(_tidy(text, separator))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    numbers: list[int] = []
    line = 1
    remedy = 'Close the quotes, and write a quote inside a quoted cell as "".'
    try:
        for row in reader:
            if reader.line_num > line and _swallowed_rows(row, separator):
                message = f"{path}, row {line}: a quote takes in the rows up to {reader.line_num}"
                raise DataError(message, remedy=remedy)
            rows.append(row)
            numbers.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        message = f"{path}, row {line}: the quotes do not match ({error})"
        raise DataError(message, remedy=remedy) from error
    return rows, numbers


def _swallowed_rows(row: Row, separator: str) -> bool:
    """Whether a cell of several lines looks like rows caught between two stray quotes."""
    needed = max(len(row) - 1, 1)
    return any("\n" in cell and cell.count(separator) >= needed for cell in row)

"""CSV, TSV and whitespace-separated text, in any usual encoding."""

from __future__ import annotations

import csv
import gzip
import io
import re
import zlib
from contextlib import suppress
from itertools import islice
from pathlib import Path

from spatialfit.data.readers.header import TOP_ROWS, Row, find_header, is_numeric, words_in
from spatialfit.data.readers.layout import make_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet
from spatialfit.errors import DataError
from spatialfit.language.sources import decode

_SEPARATORS = ("\t", ";", ",", "|", " ")
_LONGEST_CELL = 2**31 - 1  # the csv module keeps its limit in a C long


def read_text(path: Path, request: Request) -> Sheet:
    text, guess = _decoded(path, request)
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        remedy = "Save it as CSV, xlsx or Parquet."
        raise DataError(f"{path} is not a text table", request.span, remedy)
    named = request.setting("separator")
    limit = csv.field_size_limit()
    csv.field_size_limit(max(limit, min(len(text), _LONGEST_CELL)))
    try:
        separator = "\t" if named == "tab" else named or _sniff(text, request)
        sheet = _parse(text, separator, path, request)
    finally:
        csv.field_size_limit(limit)  # it is the whole process's
    for each in filter(None, (sheet, sheet.unabridged)):
        each.semicolons, each.guessed_encoding = separator == ";", guess
    return sheet


def _parse(text: str, separator: str, path: Path, request: Request) -> Sheet:
    """The table, with a quote in a cell written as "" or, failing that, as R's write.table does."""

    def attempt(text: str) -> Sheet:
        def starts_quoted(number: int) -> bool:
            line = next(islice(re.finditer("(?m)^.*", text), number - 1, None))[0].strip()
            return line.startswith('"') and any(map(is_numeric, line.split(separator)[1:]))

        rows, numbers = _split(text, separator, path)
        return make_sheet(str(path), rows, numbers, request, separator, starts_quoted)

    try:
        return attempt(text)
    except DataError:
        if '\\"' in text:
            with suppress(DataError):
                return attempt(text.replace('\\"', '""'))
        raise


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
            if reader.line_num > line and _swallowed_rows(row, rows, separator):
                message = f"{path}, row {line}: a quote takes in the rows up to {reader.line_num}"
                raise DataError(message, remedy=remedy)
            rows.append(row)
            numbers.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        message = f"{path}, row {line}: the quotes do not match ({error})"
        raise DataError(message, remedy=remedy) from error
    return rows, numbers


def _swallowed_rows(row: Row, above: list[Row], separator: str) -> bool:
    """Whether a cell of several lines is rows caught between two stray quotes, and no note.

    It is if its first line and a later one could be rows: they have no words where numbers belong.
    """
    needed = max(len(row) - 1, 1)
    if not any("\n" in cell and cell.count(separator) >= needed for cell in row):
        return False
    model = above[-1] if above and any(map(is_numeric, above[-1])) else row
    places = [i for i, cell in enumerate(model) if is_numeric(cell)]

    def could_be_row(line: list[str]) -> bool:
        if not places:
            return len(line) == len(row)
        words = words_in([line[i] for i in places if i < len(line)])
        return len(line) > places[-1] and 2 * len(words) <= len(places)

    first, *later = (line.split(separator) for line in separator.join(row).split("\n"))
    return could_be_row(first) and any(map(could_be_row, later))

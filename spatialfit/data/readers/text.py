"""Read CSV, TSV and whitespace-separated text, in any usual encoding, gzipped or not."""

from __future__ import annotations

import csv
import gzip
import io
import re
import zlib
from contextlib import suppress
from itertools import islice
from pathlib import Path

from spatialfit.data.cells import looks_numeric
from spatialfit.data.readers.header import TOP_ROWS, Row, find_header, non_numeric_texts
from spatialfit.data.readers.layout import make_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet
from spatialfit.errors import DataError
from spatialfit.language.encoding import decode

_SEPARATORS = ("\t", ";", ",", "|", " ")
_LONGEST_CELL = 2**31 - 1  # the csv module keeps its limit in a C long


def read_text(path: Path, request: Request) -> Sheet:
    """Read a text table. Its encoding and separator are detected unless the model names them."""
    text, guessed_encoding = _decoded(path, request)
    text = text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        remedy = "Save it as CSV, xlsx or Parquet."
        raise DataError(f"{path} is not a text table", request.span, remedy)
    named = request.setting("separator")
    limit = csv.field_size_limit()
    csv.field_size_limit(max(limit, min(len(text), _LONGEST_CELL)))
    try:
        separator = "\t" if named == "tab" else named or _detect_separator(text, request)
        sheet = _parse(text, separator, path, request)
    finally:
        csv.field_size_limit(limit)  # the limit is shared by the whole process
    for version in filter(None, (sheet, sheet.with_all_rows)):
        version.semicolons = separator == ";"
        version.guessed_encoding = guessed_encoding
    return sheet


def _parse(text: str, separator: str, path: Path, request: Request) -> Sheet:
    """The table. A quote in a cell is read as a doubled one or, failing that, as R escapes it."""

    def attempt(text: str) -> Sheet:
        def starts_quoted(number: int) -> bool:
            line = next(islice(re.finditer("(?m)^.*", text), number - 1, None))[0].strip()
            return line.startswith('"') and any(map(looks_numeric, line.split(separator)[1:]))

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
    """The file's text, and the name of its encoding if that was a guess."""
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


def _strip_stray_spaces(text: str, separator: str) -> str:
    """Remove the stray spaces that would change how quotes are read."""
    if separator == " ":
        return re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    return re.sub(rf'(?m)"[ \xa0]+(?={re.escape(separator)}|$)', '"', text)


def _detect_separator(text: str, request: Request) -> str:
    """The separator under which the header names most needed columns and the rows line up.

    `csv.Sniffer` cannot use the names that the model needs. Of 25 layouts in the tests, it fails on
    two: aligned columns, and spaces around commas.
    """
    lines = list(islice(io.StringIO(text[:1_000_000]), TOP_ROWS))

    def score(separator: str) -> tuple[int, bool, float]:
        tidy = _strip_stray_spaces("".join(lines), separator)
        try:
            rows = list(csv.reader(io.StringIO(tidy), delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return 0, False, 0.0
        if not rows:
            return 0, False, 0.0
        start, named = find_header(rows, request)
        width = len(rows[start])
        if width <= 1:  # with a single column, choose ";" so that decimal commas split nothing
            return named, False, float(separator == ";")
        body = [row for row in rows[start + 1 :] if row]
        aligned = sum(len(row) in (width, width + 1) for row in body)  # + 1 for R's row names
        return named, True, aligned / max(len(body), 1)

    return max(_SEPARATORS, key=score)


def _split(text: str, separator: str, path: Path) -> tuple[list[Row], list[int]]:
    """The rows, and the line on which each starts."""
    lines = io.StringIO(_strip_stray_spaces(text, separator))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows: list[Row] = []
    numbers: list[int] = []
    line = 1
    remedy = 'Close the quotes, and write a quote inside a quoted cell as "".'
    try:
        for row in reader:
            if reader.line_num > line and _is_runaway_quote(row, rows, separator):
                message = f"{path}, row {line}: a quote takes in the rows up to {reader.line_num}"
                raise DataError(message, remedy=remedy)
            rows.append(row)
            numbers.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        message = f"{path}, row {line}: the quotes do not match ({error})"
        raise DataError(message, remedy=remedy) from error
    return rows, numbers


def _is_runaway_quote(row: Row, above: list[Row], separator: str) -> bool:
    """Whether a cell of several lines is really rows caught between two stray quotes.

    It is if its first line and a later one could be rows: they have no words where numbers belong.
    Otherwise it is a note with line breaks.
    """
    needed = max(len(row) - 1, 1)
    if not any("\n" in cell and cell.count(separator) >= needed for cell in row):
        return False
    typical = above[-1] if above and any(map(looks_numeric, above[-1])) else row
    numeric_columns = [i for i, cell in enumerate(typical) if looks_numeric(cell)]

    def could_be_row(line: list[str]) -> bool:
        if not numeric_columns:
            return len(line) == len(row)
        words = non_numeric_texts([line[i] for i in numeric_columns if i < len(line)])
        return len(line) > numeric_columns[-1] and 2 * len(words) <= len(numeric_columns)

    first, *later = (line.split(separator) for line in separator.join(row).split("\n"))
    return could_be_row(first) and any(map(could_be_row, later))

"""Make a table of a text file's or a worksheet's rows, without its comments and notes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from spatialfit.data.readers.header import (
    TOP_ROWS,
    Row,
    descriptions,
    filled,
    is_numeric,
    read_header,
)
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet
from spatialfit.errors import DataError, some

_SPREADSHEET_ERROR = re.compile(r"#(?:N/?A|[A-Z/0]+[!?])")


def make_sheet(
    origin: str,
    rows: list[Row],
    numbers: list[int],
    request: Request,
    separator: str | None,
    starts_quoted: Callable[[int], bool] = lambda number: False,
) -> Sheet:
    """The table in `rows`, which have these row `numbers`. A worksheet has no `separator`.

    `starts_quoted` tells whether a row's first cell is in quotes while its numbers are not.
    """
    if not any(map(filled, rows[:TOP_ROWS])):
        raise DataError(f"{origin} is empty", request.span, "Check that it is the right file.")
    header, last = read_header(rows, request)
    if separator == " " and header[0] == "#":
        header = header[1:]
    kept = [i for i in range(last + 1, len(rows)) if _is_data(rows[i], separator)]
    body, numbers = [rows[i] for i in kept], [numbers[i] for i in kept]
    sheet = Sheet(origin, header, [], np.empty(0))

    def warn(positions: Iterable[int], what: str) -> None:
        if named := [numbers[i] for i in sorted(positions)]:
            sheet.warnings.append(f"{origin}, row{'s' * (len(named) > 1)} {some(named)}: {what}")

    prose, unwanted, doubtful = _hashed(body, len(header), "#" in request.words("keep"))
    warn(unwanted, 'commented out, and not read. If # starts a label, add: with keep = "#"')
    warn(doubtful, "starts with #, but is read as data. To comment a row out, start it with '# '")
    described = descriptions([row for i, row in enumerate(body[:TOP_ROWS]) if i not in prose])
    under = [i for i in range(len(prose) + len(described)) if i not in prose][: len(described)]
    warn((i for i, units in zip(under, described) if not units), "taken as part of the header")
    repeats = {i for i, row in enumerate(body) if row == rows[last]}
    notes = _notes(body, numbers, header) - prose - unwanted - repeats
    warn(notes, "taken as a note under the table, and not read as data")
    aside = {*prose, *under, *repeats, *notes}

    skipped = aside | unwanted
    if separator and (data := [i for i in range(len(body)) if i not in skipped]):
        if _has_row_names(header, body, data, starts_quoted(numbers[data[0]])):
            sheet.header = header = ["", *header]
        uneven = [i for i in data if len(body[i]) != len(header)]
        _check_lengths(sheet, [(numbers[i], body[i]) for i in uneven], separator, request)
    padding = [""] * len(header)
    body = [row if len(row) >= len(header) else [*row, *padding] for row in body]
    sheet.columns = [[row[i] for row in body] for i in range(len(header))]
    sheet.row_names = np.array(numbers, dtype=np.intp)
    if unwanted:  # to comment a row out changes the data, so a checksum must not see the row
        aside = set(
            np.searchsorted(np.delete(np.arange(len(body)), [*unwanted]), [*aside - unwanted])
        )
        sheet = sheet.without(unwanted)
        sheet.unabridged = None
    return sheet.without(aside)


def _is_data(row: Row, separator: str | None) -> bool:
    first = str(row[0]).strip() if row else ""
    if first and not first.startswith("#"):
        return True
    # A comment fills one cell, or many where spaces separate them.
    return filled(row) > bool(first) and not (first == "#" and separator == " ")


def _hashed(body: list[Row], width: int, keep: bool) -> tuple[set[int], set[int], set[int]]:
    """Of the rows that start with #: prose, data that is commented out, and doubtful data.

    A # also starts labels (#12, #ff0000), so the other rows decide.
    """
    firsts = {
        i: row[0].strip() for i, row in enumerate(body) if type(row[0]) is str and "#" in row[0]
    }
    firsts = {
        i: s for i, s in firsts.items() if s[0] == "#" and not _SPREADSHEET_ERROR.fullmatch(s)
    }
    if keep or not firsts:
        return set(), set(), set()
    has_numbers = any(is_numeric(cell) for row in body[:TOP_ROWS] for cell in row)
    prose = {
        i
        for i, first in firsts.items()
        if (" " in first or first.startswith("##"))
        and (filled(body[i][width + 1 :]) or (has_numbers and not any(map(is_numeric, body[i]))))
    }
    rest = firsts.keys() - prose
    plain = [str(row[0]) for i, row in enumerate(body) if i not in firsts]
    if not plain:
        return prose, set(), set()
    shapes = set(map(_shape, plain[:TOP_ROWS])) if len(rest) < len(plain) else set()
    unwanted = {i for i in rest if firsts[i][1:2] in (" ", "#") or _shape(firsts[i][1:]) in shapes}
    return prose, unwanted, rest - unwanted


def _shape(text: str) -> str:
    """What P7 and P36 have in common, or 12 and -3.5."""
    text = text.strip(' "')
    return "9" if is_numeric(text) else re.sub(r"[0-9]+", "9", re.sub(r"[^\W0-9]+", "a", text))


def _notes(body: list[Row], numbers: list[int], header: Sequence[str]) -> set[int]:
    """The last rows, if they are sentences and not records that lack their numbers."""
    start = len(body)
    while start > max(len(body) - TOP_ROWS, 0) and _is_prose(body[start - 1], header):
        start -= 1
    above = body[max(start - TOP_ROWS, 0) : start]
    if filled(header) < 2 or not any(is_numeric(cell) for row in above for cell in row):
        return set()
    for i in range(start, len(body)):
        at, text = next(
            (k, str(cell).strip()) for k, cell in enumerate(body[i]) if str(cell).strip()
        )
        words = max(len(str(row[at]).split()) if at < len(row) else 0 for row in above)
        is_sentence = len(text.split()) > max(words, 1) or text.endswith(":")
        if is_sentence or (
            numbers[i] > numbers[i - 1] + 1 and filled(body[i]) == 1 and " " in text
        ):
            return set(range(i, len(body)))
    return set()


def _is_prose(row: Row, header: Sequence[str]) -> bool:
    first = next(str(cell).strip() for cell in row if str(cell).strip())
    is_record = len(row) == len(header) and filled(row) > max(filled(header) / 2, 1)
    return not (is_record or first[0].isdigit() or any(map(is_numeric, row)))


def _has_row_names(header: list[str], body: list[Row], data: list[int], quoted: bool) -> bool:
    """Whether each row starts with a name that has no heading, as R's write.table leaves it."""
    if any(len(body[i]) != len(header) + 1 for i in data):
        return False
    names = [body[i][0].strip() for i in data]
    if len(set(names)) < len(names) or not any(body[i][-1].strip() for i in data):
        return False
    if quoted:
        return True
    # R numbers its rows. Other numbers here are more likely data, with a heading lost.
    if all(name.isdecimal() for name in names):
        own = list(map(int, names))
        shuffled = max(own) == len(own) and min(own) == 1
        return own == sorted(own) or (shuffled and not _lost_heading(header, body[data[0]]))
    return not any(re.fullmatch(r"[-+.,0-9eE]+", name) for name in names)


def _lost_heading(header: list[str], row: Row) -> bool:
    """Whether the first heading could name the row numbers, and the cell after them is no such."""
    is_id = re.fullmatch(r"(?i).*id|no\.?|nr|n|tag|tree|plot|point|row", header[0])
    return bool(is_id) and not row[1].strip().isalnum()


def _check_lengths(
    sheet: Sheet, uneven: list[tuple[int, Row]], separator: str, request: Request
) -> None:
    """Refuse rows whose cells could be under the wrong headings, and warn of short ones."""
    width = len(sheet.header)
    for number, row in uneven:
        if filled(row[width:]) or separator == " ":
            remedy = (
                "Write NA for a missing value, and put text with spaces in quotes."
                if separator == " "
                else f"Put a cell that holds {separator!r}, as a decimal comma does, in quotes."
            )
            message = f"{sheet.origin}, row {number}: {len(row)} cells under {width} headings"
            raise DataError(message, request.span, f"{remedy} Start a line of notes with '# '.")
    named = max((i + 1 for i, heading in enumerate(sheet.header) if heading), default=0)
    if short := [
        number for number, row in uneven if len(row) < named and any(map(is_numeric, row))
    ]:
        sheet.warnings.append(
            f"{sheet.origin}: rows with fewer cells than the header were read as ending in empty "
            f"cells: {some(short)}"
        )

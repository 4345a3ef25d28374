"""Make a `Sheet` from the rows of a text file or a worksheet.

Rows that are not data are dropped: titles, comments, units, repeats of the header and notes under
the table. A warning names any dropped row that could have been data.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from spatialfit.data.cells import looks_numeric
from spatialfit.data.readers.header import (
    TOP_ROWS,
    Row,
    count_filled,
    description_rows,
    read_header,
)
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, some

_SPREADSHEET_ERROR = re.compile(r"#(?:N/?A|[A-Z/0]+[!?])")


def make_sheet(
    origin: str,
    rows: list[Row],
    row_numbers: list[int],
    request: Request,
    separator: str | None,
    starts_quoted: Callable[[int], bool] = lambda number: False,
) -> Sheet:
    """The table in `rows`.

    Args:
        origin: The file, as messages name it.
        rows: The cells of every row of the file.
        row_numbers: Each row's number, as the user's editor shows it.
        request: The columns and settings that the model asks for.
        separator: The character between cells; None for a worksheet.
        starts_quoted: Given a row's number, whether its first cell is in quotes while its
            numbers are not, as R writes row names.

    Raises:
        DataError: The file is empty, or a row's cells do not line up with the header.
    """
    if not any(map(count_filled, rows[:TOP_ROWS])):
        raise DataError(f"{origin} is empty", request.span, "Check that it is the right file.")
    header, header_end = read_header(rows, request)
    if separator == " " and header[0] == "#":
        header = header[1:]
    kept = [i for i in range(header_end + 1, len(rows)) if _may_be_data(rows[i], separator)]
    body = [rows[i] for i in kept]
    numbers = [row_numbers[i] for i in kept]
    sheet = Sheet(origin, header, [], np.empty(0))

    not_data, commented_out = _find_other_rows(sheet, body, numbers, rows[header_end], request)
    skipped = not_data | commented_out
    if separator and (data := [i for i in range(len(body)) if i not in skipped]):
        if _has_row_names(header, body, data, starts_quoted(numbers[data[0]])):
            sheet.header = header = ["", *header]
        uneven = [i for i in data if len(body[i]) != len(header)]
        _check_lengths(sheet, [(numbers[i], body[i]) for i in uneven], separator, request)
    padding = [""] * len(header)
    body = [row if len(row) >= len(header) else [*row, *padding] for row in body]
    sheet.columns = [[row[i] for row in body] for i in range(len(header))]
    sheet.row_names = np.array(numbers, dtype=np.intp)
    if commented_out:
        # To comment a row out changes the data, so checksums must not see that row.
        sheet = sheet.without(commented_out)
        sheet.with_all_rows = None
        remaining = np.delete(np.arange(len(body)), [*commented_out])
        not_data = set(np.searchsorted(remaining, [*not_data - commented_out]))
    return sheet.without(not_data)


def _find_other_rows(
    sheet: Sheet, body: list[Row], numbers: list[int], header_row: Row, request: Request
) -> tuple[set[int], set[int]]:
    """The positions in `body` of rows that are not data, and of data that is commented out.

    Warnings about them are added to the `sheet`.
    """

    def where(positions: Iterable[int]) -> str:
        named = [numbers[i] for i in sorted(positions)]
        return f"{sheet.origin}, {'rows' if len(named) > 1 else 'row'} {some(named)}"

    keep_hash = "#" in request.words("keep")
    comments, commented_out, uncertain = _classify_hash_rows(body, len(sheet.header), keep_hash)
    if commented_out:
        message = f"{where(commented_out)}: commented out, and not read"
        remedy = 'If # starts a label, add: with keep = "#"'
        sheet.warnings.append(Diagnostic("rows-commented-out", message, remedy))
    if uncertain:
        message = f"{where(uncertain)}: starts with #, but is read as data"
        remedy = "To comment a row out, start it with '# '."
        sheet.warnings.append(Diagnostic("possible-comment", message, remedy))

    top = [i for i in range(min(len(body), TOP_ROWS)) if i not in comments]
    only_units = dict(zip(top, description_rows([body[i] for i in top])))
    if described := [i for i, is_units in only_units.items() if not is_units]:
        message = f"{where(described)}: taken as part of the header"
        remedy = "If that is data, write NA for each number that it lacks."
        sheet.warnings.append(Diagnostic("extra-header-rows", message, remedy))

    repeated_headers = {i for i, row in enumerate(body) if row == header_row}
    notes = _trailing_notes(body, numbers, sheet.header)
    notes -= comments | commented_out | repeated_headers
    if notes:
        message = f"{where(notes)}: taken as a note under the table, and not read as data"
        sheet.warnings.append(Diagnostic("note-rows", message))
    return {*comments, *only_units, *repeated_headers, *notes}, commented_out


def _may_be_data(row: Row, separator: str | None) -> bool:
    """False for a blank row, and for what is plainly a comment."""
    first = str(row[0]).strip() if row else ""
    if not first:
        return count_filled(row) > 0
    if not first.startswith("#"):
        return True
    # A comment fills one cell, or many where spaces separate the cells.
    return count_filled(row) > 1 and not (first == "#" and separator == " ")


def _classify_hash_rows(
    body: list[Row], width: int, keep: bool
) -> tuple[set[int], set[int], set[int]]:
    """Sort the rows that start with # into comments, commented-out data, and uncertain ones.

    A # can also start a label (#12, #ff0000). A row counts as commented out if a space or another #
    comes next, or if the rest of its first cell looks like those of the other rows. Uncertain rows
    are read as data. With `keep`, or if every record starts with #, they are simply data.
    """
    first_cells = {
        i: row[0].strip() for i, row in enumerate(body) if type(row[0]) is str and "#" in row[0]
    }
    first_cells = {
        i: cell
        for i, cell in first_cells.items()
        if cell[0] == "#" and not _SPREADSHEET_ERROR.fullmatch(cell)
    }
    if keep or not first_cells:
        return set(), set(), set()
    has_numbers = any(looks_numeric(cell) for row in body[:TOP_ROWS] for cell in row)
    comments = {
        i
        for i, first in first_cells.items()
        if (" " in first or first.startswith("##"))
        and (
            count_filled(body[i][width + 1 :])
            or (has_numbers and not any(map(looks_numeric, body[i])))
        )
    }
    records = first_cells.keys() - comments
    other_first_cells = [str(row[0]) for i, row in enumerate(body) if i not in first_cells]
    if not other_first_cells:
        return comments, set(), set()
    patterns = (
        set(map(_character_pattern, other_first_cells[:TOP_ROWS]))
        if len(records) < len(other_first_cells)
        else set()
    )
    commented_out = {
        i
        for i in records
        if first_cells[i][1:2] in (" ", "#") or _character_pattern(first_cells[i][1:]) in patterns
    }
    return comments, commented_out, records - commented_out


def _character_pattern(text: str) -> str:
    """The text with `a` for each run of letters and `9` for each number: P7 and P36 give a9."""
    text = text.strip(' "')
    return "9" if looks_numeric(text) else re.sub(r"[0-9]+", "9", re.sub(r"[^\W0-9]+", "a", text))


def _trailing_notes(body: list[Row], numbers: list[int], header: Sequence[str]) -> set[int]:
    """The positions of the last rows, if they are sentences and not records without numbers."""
    start = len(body)
    while start > max(len(body) - TOP_ROWS, 0) and _is_prose(body[start - 1], header):
        start -= 1
    above = body[max(start - TOP_ROWS, 0) : start]
    if count_filled(header) < 2 or not any(looks_numeric(cell) for row in above for cell in row):
        return set()
    for i in range(start, len(body)):
        column, text = next(
            (k, str(cell).strip()) for k, cell in enumerate(body[i]) if str(cell).strip()
        )
        most_words = max(len(str(row[column]).split()) if column < len(row) else 0 for row in above)
        is_sentence = len(text.split()) > max(most_words, 1) or text.endswith(":")
        follows_blank = numbers[i] > numbers[i - 1] + 1
        if is_sentence or (follows_blank and count_filled(body[i]) == 1 and " " in text):
            return set(range(i, len(body)))
    return set()


def _is_prose(row: Row, header: Sequence[str]) -> bool:
    """Whether a row has no numbers, and too few or too many cells to be a record."""
    first = next(str(cell).strip() for cell in row if str(cell).strip())
    is_record = len(row) == len(header) and count_filled(row) > max(count_filled(header) / 2, 1)
    return not (is_record or first[0].isdigit() or any(map(looks_numeric, row)))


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
        row_numbers = list(map(int, names))
        shuffled = max(row_numbers) == len(row_numbers) and min(row_numbers) == 1
        return row_numbers == sorted(row_numbers) or (
            shuffled and not _may_lack_a_heading(header, body[data[0]])
        )
    return not any(re.fullmatch(r"[-+.,0-9eE]+", name) for name in names)


def _may_lack_a_heading(header: list[str], row: Row) -> bool:
    """Whether the first column looks like identifiers under their own heading, such as `id`.

    Then it is another column that lacks a heading, and the first holds no row names.
    """
    is_id = re.fullmatch(r"(?i).*id|no\.?|nr|n|tag|tree|plot|point|row", header[0])
    return bool(is_id) and not row[1].strip().isalnum()


def _check_lengths(
    sheet: Sheet, uneven: list[tuple[int, Row]], separator: str, request: Request
) -> None:
    """Refuse rows whose cells could be under the wrong headings, and warn of short ones."""
    width = len(sheet.header)
    for number, row in uneven:
        if count_filled(row[width:]) or separator == " ":
            remedy = (
                "Write NA for a missing value, and put text with spaces in quotes."
                if separator == " "
                else f"Put a cell that holds {separator!r}, as a decimal comma does, in quotes."
            )
            message = f"{sheet.origin}, row {number}: {len(row)} cells under {width} headings"
            raise DataError(message, request.span, f"{remedy} Start a line of notes with '# '.")
    named = max((i + 1 for i, heading in enumerate(sheet.header) if heading), default=0)
    if short := [
        number for number, row in uneven if len(row) < named and any(map(looks_numeric, row))
    ]:
        message = (
            f"{sheet.origin}: rows with fewer cells than the header were read as ending in empty "
            f"cells: {some(short)}"
        )
        remedy = "Check that their values are under the right headings."
        sheet.warnings.append(Diagnostic("short-rows", message, remedy))

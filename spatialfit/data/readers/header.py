"""Find the header among the rows of a text file or a worksheet.

Field data often have a title above the header, a header of two rows, or units under it. The names
of the columns that the model needs show which row is the header.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from spatialfit.data.cells import MissingRules, is_non_detect, looks_numeric
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import heading_key

Row = Sequence[Any]

TOP_ROWS = 200  # how far down a header is looked for; loggers write long preambles
_MAX_DESCRIPTION_ROWS = 3  # under a header: its units, types or explanations
_UNIT = re.compile(
    r"(?i)\(.*\)|\[.*\]|units?:?|(?:(?:[kcmdnµμu]?(?:m|g|l|s|mol|pa|j|w)|h|hr|d|days?|yr|y|a|ha|t"
    r"|years?|min|in|ft|pp[mbt]|%|‰|°\s?[cfnew]?|deg(?:rees?)?\s?[cf]?|met(?:er|re)s?|counts?|n"
    r"|no\.|ind|numeric|integer|float|text|string)(?:\^?[-−⁻]?[1-3¹²³])?[ /.·*]*){1,4}"
)


def count_filled(row: Row) -> int:
    """How many cells of a row are not blank."""
    return sum(bool(str(cell).strip()) for cell in row)


def headings(row: Row) -> list[str]:
    """A row's cells as names of columns."""
    cells = [str(cell).strip().strip("\ufeff\u200b") for cell in row]
    if cells and re.match(r"#\s*\w", cells[0]):  # as NumPy's savetxt writes a header
        cells[0] = cells[0][1:].strip()
    return cells


def find_header(rows: Sequence[Row], request: Request) -> tuple[int, int]:
    """The header's position, and how many needed columns it names.

    It is the row that names most of them. Among equals it is the first that is about as full as a
    usual row, which a title is not.
    """
    top = rows[:TOP_ROWS]
    widths = [count_filled(row) for row in top]
    usual_width = int(np.median([width for width in widths if width] or [1]))
    scores = [
        (
            request.count_named(headings(row)),
            width >= max(usual_width - 1, min(usual_width, 2)),
            -position,
        )
        for position, (row, width) in enumerate(zip(top, widths))
    ]
    named, _, position = max(scores, default=(0, False, 0))
    return -position, named


def read_header(rows: Sequence[Row], request: Request) -> tuple[list[str], int]:
    """The headings, and the position of the header's last row.

    Two rows are one header only if that gives needed columns which one row alone does not.
    """
    start, _ = find_header(rows, request)
    best = headings(rows[start]), start
    for top in (start, start - 1):
        if 0 <= top < len(rows) - 1:
            joined = _two_row_header(
                headings(rows[top]), headings(rows[top + 1]), request, top == start
            )
            if _count_unambiguous(joined, request) > _count_unambiguous(best[0], request):
                best = joined, top + 1
    return best


def _count_unambiguous(header: Sequence[str], request: Request) -> int:
    """How many needed columns have exactly one heading."""
    count = Counter(map(heading_key, header))
    return sum(count[key] == 1 for key in request.column_keys)


def _two_row_header(
    upper: list[str], lower: list[str], request: Request, upper_is_header: bool
) -> list[str]:
    """For each column, whichever of its two headings, or both together, the model asks for.

    Unless `upper_is_header`, the upper row may be only a title.
    """
    # Numbers under a header are data or years, and neither names a column on its own.
    lower_has_numbers = upper_is_header and any(map(looks_numeric, lower))
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    groups: list[str] = []  # an upper heading also covers the empty cells to its right
    for above, _ in pairs:
        groups.append(above or (groups[-1] if groups else ""))
    group_sizes = Counter(group for group, (_, below) in zip(groups, pairs) if below)
    header = []
    for group, (above, below) in zip(groups, pairs):
        candidates = []
        if group and below:
            candidates += [group + joiner + below for joiner in " _."]
            candidates += [below + joiner + group for joiner in " _."]
        candidates.append("" if lower_has_numbers else below)
        above_is_enough = group_sizes[above] <= 1 and (upper_is_header or not below)
        candidates.append(above if above_is_enough else "")
        default = f"{group} {below}" if lower_has_numbers and group and below else below or above
        wanted = (name for name in candidates if heading_key(name) in request.column_keys)
        header.append(next(wanted, default))
    return header


def description_rows(body: Sequence[Row]) -> list[bool]:
    """Find the rows at the top of the body that describe its columns, and are not data.

    They have words in the columns that otherwise hold numbers. The result has an entry for each,
    which is True if the row holds nothing but units.
    """
    sample = body[:TOP_ROWS]
    numeric_columns = []
    for position, cells in enumerate(zip_longest(*sample[1:], fillvalue="")):
        numbers = sum(map(looks_numeric, cells))
        # Numbers must outnumber words two to one, besides the words of further descriptions.
        allowed_words = numbers / 2 + min(_MAX_DESCRIPTION_ROWS - 1, numbers)
        if numbers and len(non_numeric_texts(cells)) <= allowed_words:
            numeric_columns.append(position)
    only_units: list[bool] = []
    for row in sample[: min(_MAX_DESCRIPTION_ROWS, len(sample) - 1)]:
        words = non_numeric_texts([row[i] for i in numeric_columns if i < len(row)])
        numbers = sum(map(looks_numeric, row))
        if words and len(words) > numbers and all(map(_UNIT.fullmatch, words)):
            only_units.append(not numbers and all(map(_UNIT.fullmatch, non_numeric_texts(row))))
        elif not numbers and len(set(words)) > 1 and len(words) == len(numeric_columns):
            # The words must differ: a record without its numbers repeats one, such as "lost".
            only_units.append(False)
        else:
            break
    return only_units


def non_numeric_texts(cells: Sequence[Any]) -> list[str]:
    """The text of each cell that is not a number, a missing value or a non-detect."""
    texts = [str(cell).strip() for cell in cells if not looks_numeric(cell)]
    absent = {
        text: MissingRules().are_missing([text])[0] or is_non_detect(text) for text in set(texts)
    }
    return [text for text in texts if not absent[text]]

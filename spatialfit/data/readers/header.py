"""Find the header in rows of cells, with its second row or its units if it has them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np

from spatialfit.data.cells import Markers, is_non_detect, is_number, is_numeral
from spatialfit.data.readers.request import Request
from spatialfit.data.table import heading_key

Row = Sequence[Any]

TOP_ROWS = 200  # how far down a header is looked for; loggers write long preambles
_MOST_UNDER = 3  # rows under a header that may describe it: units, types, explanations
_UNIT = re.compile(
    r"(?i)\(.*\)|\[.*\]|units?:?|(?:(?:[kcmdnµμu]?(?:m|g|l|s|mol|pa|j|w)|h|hr|d|days?|yr|y|a|ha|t"
    r"|years?|min|in|ft|pp[mbt]|%|‰|°\s?[cfnew]?|deg(?:rees?)?\s?[cf]?|met(?:er|re)s?|counts?|n"
    r"|no\.|ind|numeric|integer|float|text|string)(?:\^?[-−⁻]?[1-3¹²³])?[ /.·*]*){1,4}"
)


def filled(row: Row) -> int:
    return sum(bool(str(cell).strip()) for cell in row)


def is_numeric(cell: object) -> bool:
    return is_number(cell) or is_numeral(str(cell).strip().replace("−", "-"))


def headings(row: Row) -> list[str]:
    cells = [str(cell).strip().strip("\ufeff\u200b") for cell in row]
    if cells and re.match(r"#\s*\w", cells[0]):  # as NumPy's savetxt writes a header
        cells[0] = cells[0][1:].strip()
    return cells


def find_header(rows: Sequence[Row], request: Request) -> tuple[int, int]:
    """The header's position, and how many needed columns it names.

    It is the row that names most of them; among equals, the first that is as full as the body.
    """
    top = rows[:TOP_ROWS]
    widths = [filled(row) for row in top]
    usual = int(np.median([width for width in widths if width] or [1]))
    scores = [
        (request.hits(headings(row)), width >= max(usual - 1, min(usual, 2)), -position)
        for position, (row, width) in enumerate(zip(top, widths))
    ]
    hits, _, position = max(scores, default=(0, False, 0))
    return -position, hits


def read_header(rows: Sequence[Row], request: Request) -> tuple[list[str], int]:
    """The headings, and the position of the header's last row.

    Two rows are one header only if that gives needed columns which one row alone does not.
    """
    start, _ = find_header(rows, request)
    best = headings(rows[start]), start
    for top in (start, start - 1):
        if 0 <= top < len(rows) - 1:
            joined = _joined(headings(rows[top]), headings(rows[top + 1]), request, top == start)
            if _named_once(joined, request) > _named_once(best[0], request):
                best = joined, top + 1
    return best


def _named_once(header: Sequence[str], request: Request) -> int:
    count = Counter(map(heading_key, header))
    return sum(count[key] == 1 for key in set(map(heading_key, request.columns)))


def _joined(upper: list[str], lower: list[str], request: Request, from_top: bool) -> list[str]:
    """For each column, whichever of its two headings, or both together, the model asks for.

    `from_top` says that the upper row is known as a header; if not, it may be a title.
    """
    is_record = any(map(is_numeric, lower)) and from_top  # or years, which never stand alone
    wanted = set(map(heading_key, request.columns))
    pairs = list(zip_longest(upper, lower, fillvalue=""))
    groups: list[str] = []  # a heading reaches over the empty cells to its right
    for top, _ in pairs:
        groups.append(top or (groups[-1] if groups else ""))
    spans = Counter(group for group, (_, low) in zip(groups, pairs) if low)
    header = []
    for group, (top, low) in zip(groups, pairs):
        both = [a + gap + b for a, b in ((group, low), (low, group)) for gap in " _."]
        names = [*both * bool(group and low), low * (not is_record)]
        names.append(top * (spans[top] <= 1 and (from_top or not low)))
        plain = f"{group} {low}" if is_record and group and low else low or top
        header.append(next((n for n in names if heading_key(n) in wanted), plain))
    return header


def descriptions(body: Sequence[Row]) -> list[bool]:
    """For each row that opens the body and describes its columns, whether it holds only units."""
    sample = body[:TOP_ROWS]
    numeric = []
    for position, cells in enumerate(zip_longest(*sample[1:], fillvalue="")):
        count = sum(map(is_numeric, cells))
        if count and count + min(_MOST_UNDER - 1, count) >= len(words_in(cells)) + count / 2:
            numeric.append(position)
    found: list[bool] = []
    for row in sample[: min(_MOST_UNDER, len(sample) - 1)]:
        own = [row[position] for position in numeric if position < len(row)]
        words, numbers = words_in(own), sum(map(is_numeric, row))
        if words and len(words) > numbers and all(map(_UNIT.fullmatch, words)):
            found.append(not numbers and all(map(_UNIT.fullmatch, words_in(row))))
        elif not numbers and len(set(words)) > 1 and len(words) == len(numeric):
            found.append(False)  # a row of data that lacks its numbers repeats one word for that
        else:
            break
    return found


def words_in(cells: Sequence[Any]) -> list[str]:
    """The cells that are neither numbers nor stand for one that is missing or too small."""
    texts = [str(cell).strip() for cell in cells if not is_numeric(cell)]
    absent = {text: Markers().absent([text])[0] or is_non_detect(text) for text in set(texts)}
    return [text for text in texts if not absent[text]]

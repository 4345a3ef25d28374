"""Parse a column of dates, as days since 1970.

Whether 01/02/2024 is in January or February is never guessed. Another cell of the column may prove
it, as 13/02/2024 does, or the model may say. A year of two digits is refused, since 01/02/03 has
three readings.
"""

from __future__ import annotations

import re
from datetime import datetime

import numpy as np

from spatialfit.data.cells import Cells, MissingRules, Numbers, distinct_cells
from spatialfit.language.dates import days_of

DATE_REMEDY = (
    "A date can be compared with another, or subtracted from one to give days, as in "
    'sites.day - "2024-01-01".'
)
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_CLOCK = (
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AP]M)?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
_LAYOUTS = tuple(
    re.compile(layout + _CLOCK, re.IGNORECASE | re.ASCII)
    for layout in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,9})[-/.](?P<day>\d\d?)",
        r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<second>\d\d?)(?P=mark) ?(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[a-z]{3,9})\.?,?[-/ ]?"
        r"(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]{3,9})\.?[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[-/ ](?P<year>\d{4})",
    )
)
_SAMPLE = 1000  # cells, among which a column of dates is taken to have one

_Fields = dict[str, str]


def _fields(text: str) -> _Fields | None:
    """The parts of a text that is laid out as a date, with the month as a number."""
    match = next(filter(None, (layout.fullmatch(text) for layout in _LAYOUTS)), None)
    if match is None:
        return None
    fields = match.groupdict("")
    if (word := fields.get("month", "").casefold()).isalpha():
        months = [number for number, name in enumerate(_MONTHS, 1) if name.startswith(word)]
        return fields | {"month": str(months[0])} if months else None
    return fields


def looks_like_date(text: str) -> bool:
    """Whether a text is laid out as a date, be it a valid one or not."""
    return _fields(text.strip()) is not None


def read_dates(cells: Cells, order: str | None, rules: MissingRules) -> Numbers | None:
    """The column in days, if most of its cells are dates. `order` is "dmy", "mdy" or None."""
    if cells.dtype.kind != "O":
        return None
    filled = cells[np.not_equal(cells, None) & (cells != "")]  # type: ignore[call-overload]
    sample = {str(cell) for cell in filled[:: 1 + len(filled) // _SAMPLE]}
    if not any(map(looks_like_date, sample)):
        return None
    distinct, inverse = distinct_cells(cells)
    texts = [" ".join(str(cell).split()) for cell in distinct]
    parsed = list(map(_fields, texts))
    # Beside a number, `-` and `?` count as missing, and so they do beside a date.
    missing = np.array(rules.are_missing(["0" if f else text for f, text in zip(parsed, texts)]))
    missing |= [text in rules.missing or text == "NaT" for text in texts]
    dated = [fields for fields, absent in zip(parsed, missing) if fields and not absent]
    if 2 * len(dated) < (~missing).sum():
        return None
    order, doubt = _order(dated, order)
    days = np.array([_days(fields, order) if fields else np.nan for fields in parsed])
    days[missing] = np.nan
    zone = "utc" if any(fields["zone"] for fields in dated) else "local"
    return Numbers(days[inverse], (np.isnan(days) & ~missing)[inverse], doubt, zone)


def _order(dated: list[_Fields], stated: str | None) -> tuple[str | None, str]:
    """Whether the day or the month comes first, and a remedy if some dates are left in doubt."""
    if any(len(fields["year"]) < 4 for fields in dated):
        return stated, "Write the year with four digits, as in 2024-02-01."
    pairs = [(int(f["first"]), int(f["second"])) for f in dated if "first" in f]
    if stated or not pairs:
        return stated, ""
    proven = {"dmy" if first > 12 else "mdy" for first, second in pairs if max(first, second) > 12}
    if len(proven) == 1:
        return proven.pop(), ""
    if proven:
        return None, "Some dates have the day first, and some the month. Write all as 2024-02-01."
    return None, 'Either the day or the month could come first. Add: with dates = "dmy" (or "mdy").'


def _days(fields: _Fields, order: str | None) -> float:
    """A date's days since 1970; NaN if there is no such date, or it could be another."""
    if "first" in fields:
        day, month = int(fields["first"]), int(fields["second"])
        if order is None and day != month:
            return np.nan
        day, month = (month, day) if order == "mdy" else (day, month)
    else:
        day, month = int(fields["day"]), int(fields["month"])
    hour = int(fields["hour"] or 0)
    if fields["half"]:
        hour = hour % 12 + 12 * (fields["half"].upper() == "PM")
    zone = "Z" if fields["zone"].isalpha() else fields["zone"]
    text = f"{fields['year']}-{month:02}-{day:02}T{hour:02}{fields['rest']}{zone}"
    try:
        return days_of(datetime.fromisoformat(text)) if len(fields["year"]) == 4 else np.nan
    except ValueError:
        return np.nan

"""Interpret one column's cells as numbers or as labels, without guessing."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.language.labels import label, label_order

Cells = NDArray[Any]

_ABSENT = {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#na", "<na>", "nat", "\\n"}
_ABSENT_AMONG_NUMBERS = {"none", ".", "-", "--", "–", "—", "?", "nd", "n.d.", "missing"}
_MOST_SORTED = 1000  # more labels than this are identifiers, whose order no one sees
_TRUTH = {"true": 1.0, "false": 0.0}
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’\xa0\u202f][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Numbers:
    """`values` is NaN where a cell is missing or `unreadable`; `doubt` says what is ambiguous."""

    values: Floats
    unreadable: Mask
    doubt: str = ""


@dataclass(frozen=True)
class Labels:
    """`codes` index `names`; a missing cell has -1."""

    codes: Ints
    names: tuple[str, ...]

    def spread(self, per_name: Sequence[Any], missing: Any) -> NDArray[Any]:
        """One value for each row, from one for each name."""
        return np.array([*per_name, missing])[self.codes]

    def present(self) -> list[str]:
        """The names that some row has."""
        counts = np.bincount(self.codes + 1, minlength=len(self.names) + 1)[1:]
        return [name for name, count in zip(self.names, counts) if count]


def _plain(cell: object) -> str:
    return str(cell).strip().replace("−", "-")


def _distinct(cells: Cells) -> tuple[list[Any], Ints]:
    if cells.dtype.kind in "fiub":
        values, inverse = np.unique(cells, return_inverse=True)
        return values.tolist(), inverse
    seen: dict[Any, int] = {}
    items = [c if type(c) is str or is_number(c) else _as_text(c) for c in cells.tolist()]
    inverse = np.array([seen.setdefault(c, len(seen)) for c in items], dtype=np.intp)
    return list(seen), inverse


def is_number(cell: object) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _as_text(cell: object) -> str:
    return "" if cell is None else str(cell)


def decimal_marks(cells: Sequence[Any]) -> set[str]:
    """The decimal marks that some cell proves: `1,5` proves the comma, `1,234` proves nothing."""
    marks = set()
    for text in (_plain(cell) for cell in cells if isinstance(cell, str)):
        readings = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(readings) == 1:
            marks.add(readings[0])
    return marks


def _absent(texts: list[str], extra: str | None) -> list[bool]:
    """Which of a column's distinct cells, trimmed and in lower case, mark a missing value."""
    words = _ABSENT | ({label(extra).casefold()} if extra else set())
    rest = (text for text in texts if text not in words and text not in _ABSENT_AMONG_NUMBERS)
    if all(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text) for text in rest):
        words |= _ABSENT_AMONG_NUMBERS
    return [text in words or (bool(extra) and label(text) in words) for text in texts]


def _quickly(cells: Cells) -> Floats | None:
    """The numbers of a column that is plainly numeric throughout."""
    if cells.dtype.kind in "fiub":
        return cells.astype(float)
    items = cells.tolist()
    try:
        return None if "_" in "".join(items) else np.array(items, dtype=float)
    except (TypeError, ValueError):
        return None


def read_numbers(
    cells: Cells, decimal: str | None, usual_mark: Callable[[], str | None], absent: str | None
) -> Numbers:
    """A column as numbers.

    `decimal` is the mark that the user named. Without one the column's own cells decide, then
    `usual_mark()`, the one that the rest of the file uses. `absent` is one more word for NA.
    """
    values = None if absent or decimal == "," else _quickly(cells)
    if values is not None and (cells.dtype.kind != "O" or decimal or usual_mark() != ","):
        return Numbers(np.where(np.isinf(values), np.nan, values), np.isinf(values))
    distinct, inverse = _distinct(cells)
    mark, doubt = (decimal, "") if decimal else _decimal_mark(distinct, usual_mark)
    numbers = np.array([_number(cell, mark, bool(doubt)) for cell in distinct], dtype=float)
    words = [_plain(cell).casefold() for cell in distinct]
    missing = np.array(_absent(words, absent), dtype=bool)
    if all(word in _TRUTH for word, skip in zip(words, missing) if not skip):
        numbers = np.array([_TRUTH.get(word, math.nan) for word in words])
    numbers[missing | np.isinf(numbers)] = np.nan
    return Numbers(numbers[inverse], (np.isnan(numbers) & ~missing)[inverse], doubt)


def _decimal_mark(distinct: list[Any], usual_mark: Callable[[], str | None]) -> tuple[str, str]:
    proven = decimal_marks(distinct)
    texts = [_plain(cell) for cell in distinct if isinstance(cell, str)]
    if len(proven) == 2:
        commoner = max(".,", key=lambda mark: sum(mark in text for text in texts))
        return commoner, "The column mixes decimal points and decimal commas."
    either = {text[-4] for text in texts if _EITHER_WAY.fullmatch(text)}
    mark = proven.pop() if proven else usual_mark() or "."
    # `1,234` is a thousand only beside a cell such as `1,234.5` that groups its digits too.
    grouping = any("." in text and "," in text for text in texts)
    if either - {mark} and not grouping:
        return mark, "Its mark could be a decimal mark or separate thousands."
    return mark, ""


def _number(cell: Any, mark: str, in_doubt: bool) -> float:
    if is_number(cell):
        return float(cell)
    text = _plain(cell)
    if not _NUMBER[mark].fullmatch(text):
        return math.nan
    if in_doubt and _EITHER_WAY.fullmatch(text) and mark not in text:
        return math.nan
    return float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def read_labels(cells: Cells, decimal_comma: Callable[[], bool], absent: str | None) -> Labels:
    """A column as labels. In a file with decimal commas, `1,0` is the level 1."""
    distinct, inverse = _distinct(cells)
    texts = [label(cell) for cell in distinct]
    if any("," in text for text in texts) and decimal_comma():
        decimal = re.compile(r"-?[0-9]+,[0-9]+")
        texts = [label(t.replace(",", ".")) if decimal.fullmatch(t) else t for t in texts]
    missing = _absent([text.casefold().replace("−", "-") for text in texts], absent)
    names = list({text: 0 for text, skip in zip(texts, missing) if not skip})
    if len(names) <= _MOST_SORTED:
        names.sort(key=label_order)
    position = {name: code for code, name in enumerate(names)}
    codes = [-1 if skip else position[text] for text, skip in zip(texts, missing)]
    return Labels(np.array(codes, dtype=np.intp)[inverse], tuple(names))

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
from spatialfit.language.labels import label, label_order, spelling, unguarded

Cells = NDArray[Any]

EXACT_INTEGERS = 2.0**53  # a float holds every whole number below this
ABSENT = frozenset({"", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#na", "<na>", "\\n"})
_LEVELS_TOO = {"none", "nat"}  # no dose, native: missing among numbers, but not in a factor
_ABSENT_AMONG_NUMBERS = {".", "-", "--", "–", "—", "?", "nd", "n.d.", "missing", *_LEVELS_TOO}
_NON_DETECT = re.compile(
    r"(?i)[<>≤≥]=?\s*(?:[-+.,]?[0-9].*|[lmdrqo.]{2,6})|n\.?d\.?|b\.?d\.?l?\.?|b?lo[dq]|bql|mdl"
    r"|tr\.?|trace|(?:not?n?[- ]?|un)detect.*|below .*(?:limit|detection|lo[dq]).*"
)
_MOST_SORTED = 1000  # more labels than this are identifiers, whose order no one sees
_TRUTH = {"true": 1.0, "false": 0.0}
_CODE = r"[-+]?(?!0[0-9])[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?"
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’\xa0\u202f][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Markers:
    """The user's word on missing values: further `missing` spellings, and labels to `keep`.

    With `typed`, the file has a missing value of its own, so a text such as NA is a label.
    """

    missing: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    typed: bool = False

    def absent(self, texts: Sequence[str], factor: bool = False) -> list[bool]:
        """Which of a column's distinct cells, already trimmed, mark a missing value."""
        folded = [text.casefold().replace("−", "-") for text in texts]
        named = {label(word).casefold() for word in self.missing}
        marks = ABSENT | _ABSENT_AMONG_NUMBERS | named
        rest = [text for text in folded if text not in marks]
        numeric = all(map(is_numeral, rest))
        words = set(ABSENT)
        if numeric:
            words |= _ABSENT_AMONG_NUMBERS - (_LEVELS_TOO if factor else set())
        # Keeping the species NA must not spoil the NA of a column of numbers.
        fixed = ABSENT if numeric and rest and not factor else set()
        kept = {text for text in self.keep if text.casefold() not in fixed}
        if self.typed:
            found = [text in ("", "nan") for text in texts]
        else:
            found = [
                (word in words or text == "NaT") and text not in kept
                for word, text in zip(folded, texts)
            ]
        if named:
            found = [absent or label(word) in named for absent, word in zip(found, folded)]
        return found

    def codes(self) -> list[float]:
        """The `missing` spellings that are numbers, and so match in any notation."""
        texts = [_plain(word).replace(",", ".") for word in self.missing]
        return [float(text) for text in texts if re.fullmatch(_CODE, text)]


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
    return unguarded(str(cell).strip()).replace("−", "-")


def is_numeral(text: str) -> bool:
    """Whether the text is a number, under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_non_detect(cell: object) -> bool:
    """Whether a cell says that the value lay beyond a limit of detection, as ND and <0.35 do."""
    return isinstance(cell, str) and bool(_NON_DETECT.fullmatch(cell.strip()))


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
    for text in (_plain(x) for x in cells if isinstance(x, str) and not x[:1].isalpha()):
        readings = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(readings) == 1:
            marks.add(readings[0])
    return marks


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
    cells: Cells, decimal: str | None, usual_mark: Callable[[], str | None], markers: Markers
) -> Numbers:
    """A column as numbers.

    `decimal` is the mark that the user named. Without one the column's own cells decide, then
    `usual_mark()`, the one that the rest of the file uses.
    """
    values = None if markers.missing or decimal == "," else _quickly(cells)
    if values is not None and (cells.dtype.kind != "O" or decimal or usual_mark() != ","):
        return Numbers(np.where(np.isinf(values), np.nan, values), np.isinf(values))
    distinct, inverse = _distinct(cells)
    texts, numbers = [_plain(cell) for cell in distinct], np.full(len(distinct), np.nan)
    possible = [i for i, text in enumerate(texts) if not text[:1].isalpha()]
    numerals = [distinct[i] for i in possible]
    mark, doubt = (decimal, "") if decimal else _decimal_mark(numerals, usual_mark)
    numbers[possible] = [_number(cell, mark, bool(doubt)) for cell in numerals]
    words = [text.casefold() for text in texts]
    missing = np.array(markers.absent(texts), dtype=bool)
    if all(word in _TRUTH for word, skip in zip(words, missing) if not skip):
        numbers = np.array([_TRUTH.get(word, math.nan) for word in words])
    numbers[missing | np.isinf(numbers)] = np.nan
    return Numbers(numbers[inverse], (np.isnan(numbers) & ~missing)[inverse], doubt)


def without_codes(numbers: Numbers, cells: Cells, markers: Markers) -> Numbers:
    """With NaN for each number that equals a code for missing, however it is written."""
    codes = np.array(markers.codes())
    if cells.dtype == np.float32:
        with np.errstate(over="ignore"):
            codes = codes.astype(np.float32)
    values = np.where(np.isin(numbers.values, codes), np.nan, numbers.values)
    return Numbers(values, numbers.unreadable, numbers.doubt)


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


def spellings(cells: Cells, decimal_comma: Callable[[], bool]) -> tuple[list[str], Ints]:
    """The distinct cells as text, and each row's. With decimal commas, `1,0` is the level 1."""
    distinct, inverse = _distinct(cells)
    texts = [spelling(cell) for cell in distinct]
    if any("," in text for text in texts) and decimal_comma():
        decimal = re.compile(r"-?[0-9]+,[0-9]+")
        texts = [spelling(t.replace(",", ".")) if decimal.fullmatch(t) else t for t in texts]
    return texts, inverse


def read_labels(
    cells: Cells, decimal_comma: Callable[[], bool], markers: Markers, factor: bool
) -> Labels:
    """A column as labels. A `factor` is one whose labels are the levels of something."""
    texts, inverse = spellings(cells, decimal_comma)
    texts = [text if text.isalnum() or text in markers.keep else label(text) for text in texts]
    missing = markers.absent(texts, factor)
    if negative := [code for code in markers.codes() if code < 0]:  # 1.10 is not the label 1.1
        missing = [skip or _number(t, ".", False) in negative for t, skip in zip(texts, missing)]
    names = list({text: 0 for text, skip in zip(texts, missing) if not skip})
    if len(names) <= _MOST_SORTED:
        names.sort(key=label_order)
    position = {name: code for code, name in enumerate(names)}
    codes = [-1 if skip else position[text] for text, skip in zip(texts, missing)]
    return Labels(np.array(codes, dtype=np.intp)[inverse], tuple(names))

"""Parse one column's cells as numbers or as labels.

Cells come from spreadsheets in any locale, so a number may have a decimal comma or thousands
separators, and a missing value has many spellings. A cell that could be read in two ways, such as
`1,234`, is reported as unreadable and never guessed. Text is parsed once for each distinct cell.
"""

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
from spatialfit.data.no_data import matches_codes
from spatialfit.language.labels import label, label_order, spelling, without_formula_escape

Cells = NDArray[Any]  # one raw column, of shape (rows,): numbers, or objects of any type

EXACT_INTEGERS = 2.0**53  # a float holds every whole number below this
_ALWAYS_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "nan", "null", "#n/a", "#na", "<na>", "\\n"}
)
# These mark a missing number, but in a factor they can be levels: no dose, or a native species.
_POSSIBLE_LEVELS = {"none", "nat"}
_MISSING_AMONG_NUMBERS = {".", "-", "--", "–", "—", "?", "nd", "n.d.", "missing", *_POSSIBLE_LEVELS}
_NON_DETECT = re.compile(
    r"(?i)[<>≤≥]=?\s*(?:[-+.,]?[0-9].*|[lmdrqo.]{2,6})|n\.?d\.?|b\.?d\.?l?\.?|b?lo[dq]|bql|mdl"
    r"|tr\.?|trace|(?:not?n?[- ]?|un)detect.*|below .*(?:limit|detection|lo[dq]).*"
)
_MAX_SORTED_LABELS = 1000  # more labels than this are identifiers, whose order no one sees
_BOOLEANS = {"true": 1.0, "false": 0.0}
_NUMERIC_CODE = r"[-+]?(?!0[0-9])[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)?"
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 or 1.234
# For each decimal mark, a number whose thousands may be grouped by the other mark, ' or a space.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '’\xa0\u202f][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class MissingRules:
    """Which cells of a table count as missing.

    Attributes:
        missing: Further spellings of a missing value, from `with missing = ...`.
        keep: Labels that only look like one, such as a species NA, from `with keep = ...`.
        typed: Whether the file's format has a missing value of its own, so that NA is a label.
    """

    missing: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    typed: bool = False

    def are_missing(self, texts: Sequence[str], factor: bool = False) -> list[bool]:
        """Which of a column's distinct cells, already trimmed, mark a missing value.

        A cell such as `-` does so only if the rest of the column is numbers, so pass the whole
        column. `factor` says that the model uses its labels as levels.
        """
        folded = [text.casefold().replace("−", "-") for text in texts]
        declared = {label(word).casefold() for word in self.missing}
        candidates = _ALWAYS_MISSING | _MISSING_AMONG_NUMBERS | declared
        values = [text for text in folded if text not in candidates]
        is_numeric = all(map(is_numeral, values))
        markers = set(_ALWAYS_MISSING)
        if is_numeric:
            markers |= _MISSING_AMONG_NUMBERS - (_POSSIBLE_LEVELS if factor else set())
        kept = set(self.keep)
        if is_numeric and values and not factor:
            # To keep a species called NA must not make NA a value in a column of numbers.
            kept = {text for text in kept if text.casefold() not in _ALWAYS_MISSING}
        if self.typed:
            flags = [text in ("", "nan") for text in texts]
        else:
            flags = [
                (word in markers or text == "NaT") and text not in kept
                for word, text in zip(folded, texts)
            ]
        if declared:
            flags = [flag or label(word) in declared for flag, word in zip(flags, folded)]
        return flags

    def numeric_codes(self) -> list[float]:
        """The `missing` spellings that are numbers, such as -9999. They match in any notation."""
        texts = [_normalised(word).replace(",", ".") for word in self.missing]
        return [float(text) for text in texts if re.fullmatch(_NUMERIC_CODE, text)]


@dataclass(frozen=True)
class Numbers:
    """A column parsed as numbers.

    Attributes:
        values: Shape (rows,). NaN where a cell is missing or unreadable.
        unreadable: Shape (rows,). Where a cell is neither a finite number nor missing.
        ambiguity: A sentence for an error message, if the decimal mark or a date is in doubt.
        dates: If the cells are dates, which are counted in days, "local" or "utc".
    """

    values: Floats
    unreadable: Mask
    ambiguity: str = ""
    dates: str = ""


@dataclass(frozen=True)
class Labels:
    """A column parsed as labels.

    Attributes:
        codes: Shape (rows,). They index `names`, or are -1 if missing.
        aliases: For each of a raster's named classes, its code and its name. Either refers to it.
    """

    codes: Ints
    names: tuple[str, ...]
    aliases: tuple[tuple[str, ...], ...] = ()

    def synonyms(self) -> list[tuple[str, ...]]:
        """For each of the `names`, every label that refers to it."""
        aliases = self.aliases or [()] * len(self.names)
        return [(name, *others) for name, others in zip(self.names, aliases)]

    def spread(self, per_name: Sequence[Any], missing: Any) -> NDArray[Any]:
        """For each row, the entry of `per_name` for its label, or `missing` if it has none."""
        return np.array([*per_name, missing])[self.codes]

    def present(self) -> list[str]:
        """The names that some row has."""
        counts = np.bincount(self.codes + 1, minlength=len(self.names) + 1)[1:]
        return [name for name, count in zip(self.names, counts) if count]


def _normalised(cell: object) -> str:
    return without_formula_escape(str(cell).strip()).replace("−", "-")


def is_numeral(text: str) -> bool:
    """Whether the text is a number, under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))


def is_non_detect(cell: object) -> bool:
    """Whether a cell says that the value lay beyond a limit of detection, as ND and <0.35 do."""
    return isinstance(cell, str) and bool(_NON_DETECT.fullmatch(cell.strip()))


def distinct_cells(cells: Cells) -> tuple[list[Any], Ints]:
    """The distinct cells, and each row's position among them, as `np.unique` gives for numbers."""
    if cells.dtype.kind in "fiub":
        values, inverse = np.unique(cells, return_inverse=True)
        return values.tolist(), inverse
    seen: dict[Any, int] = {}
    items = [
        cell if type(cell) is str or is_number(cell) else _as_text(cell) for cell in cells.tolist()
    ]
    inverse = np.array([seen.setdefault(cell, len(seen)) for cell in items], dtype=np.intp)
    return list(seen), inverse


def is_number(cell: object) -> bool:
    """Whether a cell is stored as a number, and not as text or a boolean."""
    return isinstance(cell, Real) and not isinstance(cell, bool)


def looks_numeric(cell: object) -> bool:
    """Whether a cell is a number, or text that spells one."""
    return is_number(cell) or is_numeral(str(cell).strip().replace("−", "-"))


def _as_text(cell: object) -> str:
    return "" if cell is None else str(cell)


def decimal_marks(cells: Sequence[Any]) -> set[str]:
    """The decimal marks that some cell proves: `1,5` proves the comma, `1,234` proves nothing."""
    marks = set()
    for text in (_normalised(x) for x in cells if isinstance(x, str) and not x[:1].isalpha()):
        readings = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(readings) == 1:
            marks.add(readings[0])
    return marks


def _plain_numbers(cells: Cells) -> Floats | None:
    """The column as floats if NumPy can convert every cell, and otherwise None.

    This is a shortcut for clean data. On 100,000 distinct cells of text it takes 0.006 s, where the
    general parser takes 0.33 s. Python reads `1_0` as 10, so underscores are refused.
    """
    if cells.dtype.kind in "fiub":
        return cells.astype(float)
    items = cells.tolist()
    try:
        return None if "_" in "".join(items) else np.array(items, dtype=float)
    except (TypeError, ValueError):
        return None


def read_numbers(
    cells: Cells, decimal: str | None, usual_mark: Callable[[], str | None], rules: MissingRules
) -> Numbers:
    """Parse a column as numbers. A column of TRUE and FALSE gives 1 and 0.

    `decimal` is the decimal mark that the user named. Without one the column's own cells decide,
    and if they cannot, `usual_mark()`: the mark that the rest of the file uses.
    """
    values = None if rules.missing or decimal == "," else _plain_numbers(cells)
    # In a file with decimal commas, the text 1.234 may be a thousand, so NumPy's reading is unsafe.
    if values is not None and (cells.dtype.kind != "O" or decimal or usual_mark() != ","):
        return Numbers(np.where(np.isinf(values), np.nan, values), np.isinf(values))
    distinct, inverse = distinct_cells(cells)
    texts = [_normalised(cell) for cell in distinct]
    candidates = [i for i, text in enumerate(texts) if not text[:1].isalpha()]
    numerals = [distinct[i] for i in candidates]
    mark, ambiguity = (decimal, "") if decimal else _decimal_mark(numerals, usual_mark)
    numbers = np.full(len(distinct), np.nan)
    numbers[candidates] = [_parse_number(cell, mark, bool(ambiguity)) for cell in numerals]
    words = [text.casefold() for text in texts]
    missing = np.array(rules.are_missing(texts), dtype=bool)
    if all(word in _BOOLEANS for word, is_missing in zip(words, missing) if not is_missing):
        numbers = np.array([_BOOLEANS.get(word, math.nan) for word in words])
    numbers[missing | np.isinf(numbers)] = np.nan
    return Numbers(numbers[inverse], (np.isnan(numbers) & ~missing)[inverse], ambiguity)


def without_missing_codes(numbers: Numbers, cells: Cells, rules: MissingRules) -> Numbers:
    """The `numbers` of these `cells`, with NaN for each that equals a code such as -9999."""
    stored = cells if cells.dtype.kind == "f" else numbers.values
    values = np.where(matches_codes(stored, rules.numeric_codes()), np.nan, numbers.values)
    return Numbers(values, numbers.unreadable, numbers.ambiguity)


def _decimal_mark(distinct: list[Any], usual_mark: Callable[[], str | None]) -> tuple[str, str]:
    """A column's decimal mark, and a sentence that says why it is in doubt, if it is."""
    proven = decimal_marks(distinct)
    texts = [_normalised(cell) for cell in distinct if isinstance(cell, str)]
    if len(proven) == 2:
        commoner = max(".,", key=lambda mark: sum(mark in text for text in texts))
        return commoner, "The column mixes decimal points and decimal commas."
    ambiguous_marks = {text[-4] for text in texts if _AMBIGUOUS_NUMBER.fullmatch(text)}
    mark = proven.pop() if proven else usual_mark() or "."
    # `1,234` is a thousand only beside a cell such as `1,234.5` that groups its digits too.
    grouping = any("." in text and "," in text for text in texts)
    if ambiguous_marks - {mark} and not grouping:
        return mark, "Its mark could be a decimal mark or separate thousands."
    return mark, ""


def _parse_number(cell: Any, mark: str, is_ambiguous: bool) -> float:
    """A cell's value under this decimal mark; NaN if it is no number or could be another one."""
    if is_number(cell):
        return float(cell)
    text = _normalised(cell)
    if not _NUMBER[mark].fullmatch(text):
        return math.nan
    if is_ambiguous and _AMBIGUOUS_NUMBER.fullmatch(text) and mark not in text:
        return math.nan
    return float(re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", "."))


def spellings(cells: Cells, decimal_comma: Callable[[], bool]) -> tuple[list[str], Ints]:
    """The distinct cells as text, and each row's position among them.

    If `decimal_comma()` is true, `1,0` is spelled as the number 1 is.
    """
    distinct, inverse = distinct_cells(cells)
    texts = [spelling(cell) for cell in distinct]
    if any("," in text for text in texts) and decimal_comma():
        decimal = re.compile(r"-?[0-9]+,[0-9]+")
        texts = [
            spelling(text.replace(",", ".")) if decimal.fullmatch(text) else text for text in texts
        ]
    return texts, inverse


def read_labels(
    cells: Cells, decimal_comma: Callable[[], bool], rules: MissingRules, factor: bool
) -> Labels:
    """Parse a column as labels. `factor` says that the model uses them as levels."""
    texts, inverse = spellings(cells, decimal_comma)
    texts = [text if text.isalnum() or text in rules.keep else label(text) for text in texts]
    missing = rules.are_missing(texts, factor)
    # Only negative codes match in any notation, because 1.1 and 1.10 can be different labels.
    if negative := [code for code in rules.numeric_codes() if code < 0]:
        missing = [
            is_missing or _parse_number(text, ".", False) in negative
            for text, is_missing in zip(texts, missing)
        ]
    names = list(dict.fromkeys(text for text, is_missing in zip(texts, missing) if not is_missing))
    if len(names) <= _MAX_SORTED_LABELS:
        names.sort(key=label_order)
    position = {name: code for code, name in enumerate(names)}
    codes = [-1 if is_missing else position[text] for text, is_missing in zip(texts, missing)]
    return Labels(np.array(codes, dtype=np.intp)[inverse], tuple(names))

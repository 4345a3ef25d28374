"""Set aside the rows that summarise a table: Total, Mean, SD and the notes after them.

A word alone decides nothing, since SD is also a state, N a treatment and "average" a class of
vigour. A row is a summary when its numbers are that statistic of the rows above.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.readers.header import TOP_ROWS, is_numeric
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet, Table

_FOOTER_ROWS = 40  # more than the longest block of descriptive statistics, with its notes
_HANDMADE_ROWS = 20_000  # no one puts subtotals in a longer table, so only its end is searched
_DOUBTFUL_ROWS = 6  # further up, a lone "average" that does not add up is more likely a label
_BLOCK_ROWS = 15  # as many statistics as a spreadsheet's own summary gives
_PATIENCE = 20  # after so many captions that are labels, only the footer is worth the time
_COARSEST = 0.05  # of a standard deviation: under coarser rounding, ordinary rows would agree
_CONVINCING = 3  # whole numbers of one row that do not all agree by chance

_Formulas = Callable[[Floats], Any]
_TOTALS = (
    *("total", "totals", "subtotal", "sum", "mean", "means", "average", "avg", "summe", "gesamt"),
    *("mittelwert", "mittel", "somme", "moyenne", "suma", "soma", "somma", "totale", "totaal"),
    *("media", "média", "promedio", "gemiddelde", "summa", "итого", "合计", "总计", "合計", "平均"),
)
_SPREADS = (
    *("sd", "stdev", "std", "std dev", "st dev", "stddev", "standard deviation", "se", "sem"),
    *("std err", "std error", "stderr", "standard error", "var", "variance", "cv", "stabw"),
)
_QUANTILES = {"min": 0, "minimum": 0, "max": 1, "maximum": 1, "median": 0.5, "50%": 0.5}
_QUANTILES |= {"q1": 0.25, "25%": 0.25, "q3": 0.75, "75%": 0.75}
_UNCHECKED = ("range", "mode", "iqr", "95% ci", "ci", "skewness", "kurtosis")


def _spreads(x: Floats) -> list[Any]:
    both = np.array([x.std(), x.std(ddof=len(x) > 1)])
    relative = both / (abs(x.mean()) or 1)
    return [*both, *both**2, *both / np.sqrt(len(x)), *relative, *relative * 100]


_FORMULAS: dict[str, _Formulas] = {
    **dict.fromkeys(("", *_TOTALS), lambda x: [x.sum(), x.mean()]),
    **dict.fromkeys(_SPREADS, _spreads),
    **{word: partial(np.quantile, q=[q]) for word, q in _QUANTILES.items()},
    **dict.fromkeys(("n", "count"), lambda x: [len(x)]),
    **dict.fromkeys(_UNCHECKED, lambda x: []),
}


@dataclass(frozen=True)
class _Caption:
    """A cell that names a statistic. A row whose first cell is empty has the `word` ''."""

    column: int
    text: str
    word: str

    @property
    def is_total(self) -> bool:
        return self.word in _TOTALS

    @property
    def is_plain_total(self) -> bool:
        """'Mean:' and 'Grand total' are, but 'Mean Creek' is not."""
        return self.is_total and self.text.casefold().strip(" :").endswith(self.word)


def without_summaries(sheet: Sheet, request: Request) -> Sheet:
    """The sheet without its summary rows, with a warning that names them and any in doubt."""
    captions = _captions(sheet, request.words("keep"))
    if not captions:
        return sheet
    rows = _Rows(sheet, captions)
    aside = rows.proven()
    aside |= rows.footer(aside)
    table, count = Table.whole("", sheet), len(sheet.row_names)
    if aside:
        names = {captions[row].text: 0 for row in sorted(aside & captions.keys())}
        keep = "|".join(filter(None, names))
        sheet.warnings.append(
            f"{sheet.origin}, {table.rows_text(sorted(aside))}: taken as a summary of the rows "
            "above, and not read as data"
            + (f'. If that is wrong, add: with keep = "{keep}"' if keep else "")
        )
    closing = range(max(count - _DOUBTFUL_ROWS, 0), count)
    totals = [row for row in closing if row in rows.lone - aside and captions[row].is_plain_total]
    totals += [row for row, x in captions.items() if x.word == "subtotal" and row not in aside]
    if totals:
        sheet.warnings.append(
            f"{sheet.origin}, {table.rows_text(totals)}: {captions[totals[0]].text!r} looks like a "
            "total, but does not add up and is read as data. Delete it, "
            f'or if it is data, add: with keep = "{captions[totals[0]].text}"'
        )
    elif aside and max(aside) + 1 in closing:
        sheet.warnings.append(
            f"{sheet.origin}: what follows the summary is read as data: "
            + table.rows_text(list(range(max(aside) + 1, count)))
        )
    return sheet.without(aside)


def _captions(sheet: Sheet, keep: Sequence[str]) -> dict[int, _Caption]:
    count = len(sheet.row_names)
    found: dict[int, _Caption] = {}
    for position, column in enumerate([*sheet.columns, sheet.row_names]):
        if getattr(getattr(column, "dtype", None), "kind", "O") in "fiubmM":
            continue
        start = 0 if count <= _HANDMADE_ROWS else count - TOP_ROWS
        cells = list(column.iloc[start:].to_numpy() if hasattr(column, "iloc") else column[start:])
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        everything = "\n".join(texts).casefold()
        has_totals = any(word in everything for word in _TOTALS)
        words = {t: _word(t) for t in set(texts if has_totals else texts[-_FOOTER_ROWS:])}
        if any(words.values()):
            uses = Counter(map(words.get, texts))  # a table of "site 1 mean", "site 2 mean" is data
            words = {text: word for text, word in words.items() if 2 * uses[word] <= len(texts)}
            for row, text in enumerate(texts, start):
                if words.get(text) and text.strip() not in keep:
                    caption = _Caption(position, text.strip(), words[text])
                    if row not in found or caption.is_total > found[row].is_total:
                        found[row] = caption
        if position == 0 and cells and isinstance(cells[-1], str):  # totals with no caption
            blank = [row for row, cell in enumerate(cells, start) if not str(cell).strip()]
            if blank and blank[0] == count - len(blank) > max(count - _FOOTER_ROWS, 0):
                found |= {row: _Caption(0, "", "") for row in blank}
    return {row: found[row] for row in sorted(found)}


def _word(text: str) -> str:
    """The statistic that a cell names, as in 'S.D.', 'Mean (cm):' or 'Plot 3 total'."""
    if len(text) > 40:  # a remark
        return ""
    plain = re.sub(r"\(.*\)|[.:=*]", "", text.casefold().replace(". ", " ")).strip()
    if plain in _FORMULAS:
        return plain
    words = re.split(r"[\s_]+", plain)
    return next((w for w in (words[0], words[-1]) if w in _TOTALS and len(words) <= 4), "")


class _Rows:
    """A sheet's numbers, and the tests of its captioned rows against them."""

    def __init__(self, sheet: Sheet, captions: dict[int, _Caption]) -> None:
        self._sheet, self._captions = sheet, captions
        self._count = len(sheet.row_names)
        self._closing = max(self._count - _FOOTER_ROWS, 1)
        self._groups: dict[tuple[int, str], list[int]] = defaultdict(list)
        for row, caption in captions.items():
            self._groups[caption.column, caption.text or str(row)].append(row)
        self.lone = {rows[0] for rows in self._groups.values() if len(rows) == 1}

    def _numbers(self, row: int) -> Iterator[tuple[int, Any]]:
        for position, column in enumerate(self._sheet.columns):
            cell = getattr(column, "iloc", column)[row]
            if is_numeric(cell) and cell == cell:
                yield position, cell

    def _agreement(self, row: int, data: Mask) -> tuple[int, int, bool]:
        """How many of a row's numbers are its statistic of the `data`, and how many could be.

        Last, whether that is telling: whole numbers of an ordinary size often agree by chance.
        """
        word, matched, tested, telling = self._captions[row].word, 0, 0, False
        for position, cell in self._numbers(row):
            values = self._sheet.numbers(position).values
            x, value = values[data & ~np.isnan(values)], values[row]
            if not len(x) or (len(x) > 1 and np.ptp(x) == 0):
                continue
            decimals = re.search(r"[.,]([0-9]+)$", str(cell).strip())
            slack = 0.5 * 10.0 ** -len(decimals[1] if decimals else "")
            slack = min(slack, x.std() * _COARSEST) + 1e-9 * abs(value)
            tested += 1
            if (np.abs(np.array(_FORMULAS[word](x)) - value) <= slack).any():
                others = np.delete(values, [*self.lone, *self._group(row)])
                matched += 1
                telling |= bool(value % 1 or not (others >= value).any())
        return matched, tested, telling or matched >= _CONVINCING

    def _test(self, row: int, data: Mask) -> tuple[bool, bool]:
        """Whether enough of the row's numbers agree, and whether that is telling."""
        matched, tested, telling = self._agreement(row, data)
        if not self._captions[row].is_total:
            enough = matched == tested > 1
        else:
            enough = matched >= max(tested / 2 if row >= self._closing else tested, 1)
        return enough, telling and int(data.sum()) > 1

    def _group(self, row: int) -> list[int]:
        """The rows that have the same caption."""
        caption = self._captions[row]
        return self._groups[caption.column, caption.text or str(row)]

    def proven(self) -> set[int]:
        """The rows that summarise all rows above, or all since the last summary."""
        found: set[int] = set()
        refuted: set[int] = set()
        told: set[int] = set()
        failures = 0
        for row, caption in self._captions.items():
            if row in refuted or (failures > _PATIENCE and row < self._closing):
                continue
            start = row  # of the block of captions that the row is in
            while row - start < _BLOCK_ROWS and (start - 1 in found or start - 1 in self.lone):
                start -= 1
            above = np.ones(self._count, dtype=bool)
            above[[*found]] = False
            since = np.arange(self._count) > max((r for r in found if r < start), default=-1)
            for end in range(row, start - 1, -1):
                above[end:] = False
                agrees, telling = max(self._test(row, above), self._test(row, above & since))
                if agrees:
                    found.update(range(end, row + 1))
                    told.update([*range(end, row), *self._group(row)] if telling else ())
                    break
            else:
                if row - 1 in found and caption.word and self._agreement(row, above & since)[0]:
                    found.add(row)  # under a summary, one number that agrees is enough
                else:  # one ordinary row makes the word a label in all rows
                    refuted.update(self._group(row))
                    found -= refuted
                    failures += 1
        for row in sorted(found):
            if row - 1 in told & found:
                told.add(row)
        return found & told

    def footer(self, proven: set[int]) -> set[int]:
        """A closing block of summaries whole: with its title, and lines with few numbers."""
        usual = max(self._count_numbers(row) for row in (0, self._count // 4, self._count // 2))
        start = self._count
        while start > self._closing and (
            start - 1 in proven | self.lone or 2 * self._count_numbers(start - 1) < usual
        ):
            start -= 1
        for row in range(start, self._count):
            if row in proven or self._opens_block(row):
                return set(range(row - (row > start and self._is_title(row - 1)), self._count))
        return set()

    def _count_numbers(self, row: int) -> int:
        return len(list(self._numbers(row)))

    def _opens_block(self, row: int) -> bool:
        """Whether a total that does not add up has no numbers, or another statistic under it."""
        if row not in self.lone or not self._captions[row].is_plain_total:
            return False
        below = self._captions[row + 1] if row + 1 in self.lone else None
        own = self._captions[row]
        is_followed = below is not None and below.column == own.column and below.word != own.word
        return (is_followed and " " not in own.text) or not self._count_numbers(row)

    def _is_title(self, row: int) -> bool:
        texts = (str(getattr(column, "iloc", column)[row]) for column in self._sheet.columns)
        return any(re.search("(?i)summar|statist|:$", text) for text in texts)

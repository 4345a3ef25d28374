"""Find and remove the rows that summarise a table: Total, Mean, SD and the notes after them.

A caption is a cell that names a statistic. It decides nothing alone, since SD is also a state, N a
treatment and "average" a class of vigour. A row is a summary when its numbers equal that statistic
of the rows above, and the match is significant: unlikely to be chance. A block of such rows at the
end of the table is removed whole, with its title and notes.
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
from spatialfit.data.cells import looks_numeric
from spatialfit.data.readers.header import TOP_ROWS
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic

_FOOTER_ROWS = 40  # more than the longest block of descriptive statistics, with its notes
_MAX_SEARCHED_ROWS = 20_000  # a longer table has no subtotals, so only its end is searched
_WARNED_ROWS = 6  # further up, a single "average" that does not add up is more likely a label
_BLOCK_ROWS = 15  # as many statistics as a spreadsheet's own summary gives
_MAX_FAILURES = 20  # once so many captions have proved to be labels, only the footer is searched
_MAX_ROUNDING = 0.05  # of a standard deviation: under coarser rounding, ordinary rows would agree
_SIGNIFICANT_MATCHES = 3  # so many whole numbers of one row do not all agree by chance

_Formulas = Callable[[Floats], Any]  # from a column's values, each number that a caption may mean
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
# These captions have no formula here. They are removed only as part of a block of summaries.
_UNCHECKED = ("range", "mode", "iqr", "95% ci", "ci", "skewness", "kurtosis")


def _spreads(x: Floats) -> list[Any]:
    """The SD, variance, standard error and coefficient of variation, dividing by n and n - 1."""
    both = np.array([x.std(), x.std(ddof=1 if len(x) > 1 else 0)])
    relative = both / (abs(x.mean()) or 1)
    return [*both, *both**2, *both / np.sqrt(len(x)), *relative, *relative * 100]


_FORMULAS: dict[str, _Formulas] = {
    **dict.fromkeys(("", *_TOTALS), lambda x: [x.sum(), x.mean()]),
    **dict.fromkeys(_SPREADS, _spreads),
    **{statistic: partial(np.quantile, q=[q]) for statistic, q in _QUANTILES.items()},
    **dict.fromkeys(("n", "count"), lambda x: [len(x)]),
    **dict.fromkeys(_UNCHECKED, lambda x: []),
}


@dataclass(frozen=True)
class _Caption:
    """A cell that names a statistic.

    `statistic` is a key of `_FORMULAS`. It is empty for a closing row whose first cell is blank,
    which may hold totals with no caption.
    """

    column: int
    text: str
    statistic: str

    @property
    def is_total(self) -> bool:
        """Whether it names a sum or a mean."""
        return self.statistic in _TOTALS

    @property
    def is_plain_total(self) -> bool:
        """Whether it ends in the name of a total: 'Mean:' and 'Grand total', not 'Mean Creek'."""
        return self.is_total and self.text.casefold().strip(" :").endswith(self.statistic)


def without_summaries(sheet: Sheet, request: Request) -> Sheet:
    """The sheet without its summary rows, with a warning that names them and any in doubt."""
    captions = _captions(sheet, request.words("keep"))
    if not captions:
        return sheet
    finder = _SummaryFinder(sheet, captions)
    summaries = finder.verified()
    summaries |= finder.footer(summaries)
    table = Table.whole("", sheet)
    if summaries:
        texts = dict.fromkeys(captions[row].text for row in sorted(summaries & captions.keys()))
        keep = "|".join(filter(None, texts))
        message = (
            f"{sheet.origin}, {table.rows_text(sorted(summaries))}: taken as a summary of the rows "
            "above, and not read as data"
        )
        remedy = f'If that is wrong, add: with keep = "{keep}"' if keep else ""
        sheet.warnings.append(Diagnostic("summary-rows", message, remedy))

    last_rows = range(max(len(table) - _WARNED_ROWS, 0), len(table))
    unverified = finder.unique_captions - summaries
    totals = [row for row in last_rows if row in unverified and captions[row].is_plain_total]
    totals += [
        row
        for row, caption in captions.items()
        if caption.statistic == "subtotal" and row not in summaries
    ]
    if totals:
        text = captions[totals[0]].text
        message = (
            f"{sheet.origin}, {table.rows_text(totals)}: {text!r} looks like a total, "
            "but does not add up and is read as data"
        )
        remedy = f'Delete it, or if it is data, add: with keep = "{text}"'
        sheet.warnings.append(Diagnostic("possible-total", message, remedy))
    elif summaries and max(summaries) + 1 in last_rows:
        following = table.rows_text(list(range(max(summaries) + 1, len(table))))
        message = f"{sheet.origin}: what follows the summary is read as data: {following}"
        remedy = "If it is not data, delete it."
        sheet.warnings.append(Diagnostic("rows-after-summary", message, remedy))
    return sheet.without(summaries)


def _captions(sheet: Sheet, keep: Sequence[str]) -> dict[int, _Caption]:
    """The caption of each row that has one, in order. A text in `keep` is not a caption."""
    count = len(sheet.row_names)
    captions: dict[int, _Caption] = {}
    for position, column in enumerate([*sheet.columns, sheet.row_names]):
        if getattr(getattr(column, "dtype", None), "kind", "O") in "fiubmM":
            continue
        start = 0 if count <= _MAX_SEARCHED_ROWS else count - TOP_ROWS
        cells = list(column.iloc[start:].to_numpy() if hasattr(column, "iloc") else column[start:])
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        everything = "\n".join(texts).casefold()
        has_totals = any(word in everything for word in _TOTALS)
        statistics = {
            text: _statistic(text) for text in set(texts if has_totals else texts[-_FOOTER_ROWS:])
        }
        if any(statistics.values()):
            # What most rows are called is data, as in a table of "site 1 mean", "site 2 mean".
            uses = Counter(map(statistics.get, texts))
            statistics = {
                text: statistic
                for text, statistic in statistics.items()
                if 2 * uses[statistic] <= len(texts)
            }
            for row, text in enumerate(texts, start):
                if statistics.get(text) and text.strip() not in keep:
                    caption = _Caption(position, text.strip(), statistics[text])
                    if row not in captions or (caption.is_total and not captions[row].is_total):
                        captions[row] = caption
        if position == 0 and cells and isinstance(cells[-1], str):  # totals with no caption
            blank = [row for row, cell in enumerate(cells, start) if not str(cell).strip()]
            are_last = bool(blank) and blank[0] == count - len(blank)
            if are_last and blank[0] > max(count - _FOOTER_ROWS, 0):
                captions |= {row: _Caption(0, "", "") for row in blank}
    return {row: captions[row] for row in sorted(captions)}


def _statistic(text: str) -> str:
    """The statistic that a cell names, as in 'S.D.', 'Mean (cm):' or 'Plot 3 total'."""
    if len(text) > 40:  # a remark
        return ""
    plain = re.sub(r"\(.*\)|[.:=*]", "", text.casefold().replace(". ", " ")).strip()
    if plain in _FORMULAS:
        return plain
    words = re.split(r"[\s_]+", plain)
    return next((w for w in (words[0], words[-1]) if w in _TOTALS and len(words) <= 4), "")


class _SummaryFinder:
    """Tests a sheet's captioned rows against the numbers above them.

    Rows are positions in the sheet. `unique_captions` has those whose caption no other row shares.
    """

    def __init__(self, sheet: Sheet, captions: dict[int, _Caption]) -> None:
        self._sheet, self._captions = sheet, captions
        self._count = len(sheet.row_names)
        self._footer_start = max(self._count - _FOOTER_ROWS, 1)
        self._groups: dict[tuple[int, str], list[int]] = defaultdict(list)
        for row, caption in captions.items():
            self._groups[caption.column, caption.text or str(row)].append(row)
        self.unique_captions = {rows[0] for rows in self._groups.values() if len(rows) == 1}

    def _numbers(self, row: int) -> Iterator[tuple[int, Any]]:
        """The column position and cell of each number in a row."""
        for position, column in enumerate(self._sheet.columns):
            cell = getattr(column, "iloc", column)[row]
            if looks_numeric(cell) and cell == cell:  # NaN differs from itself
                yield position, cell

    def _agreement(self, row: int, data: Mask) -> tuple[int, int, bool]:
        """Compare a row's numbers with its statistic of the rows that the mask `data` selects.

        Returns:
            How many numbers match, how many could be tested, and whether the match is
            significant. Whole numbers of an ordinary size often match by chance, so that takes
            a fraction, a number above all others in its column, or several matches.
        """
        statistic = self._captions[row].statistic
        matched = tested = 0
        significant = False
        for position, cell in self._numbers(row):
            values = self._sheet.numbers(position).values
            sample = values[data & ~np.isnan(values)]
            value = values[row]
            if not len(sample) or (len(sample) > 1 and np.ptp(sample) == 0):
                continue
            # Allow for the rounding that the cell's own digits show.
            decimals = re.search(r"[.,]([0-9]+)$", str(cell).strip())
            tolerance = 0.5 * 10.0 ** -len(decimals[1] if decimals else "")
            tolerance = min(tolerance, sample.std() * _MAX_ROUNDING) + 1e-9 * abs(value)
            tested += 1
            if (np.abs(np.array(_FORMULAS[statistic](sample)) - value) <= tolerance).any():
                others = np.delete(values, [*self.unique_captions, *self._group(row)])
                matched += 1
                significant |= bool(value % 1 or not (others >= value).any())
        return matched, tested, significant or matched >= _SIGNIFICANT_MATCHES

    def _test(self, row: int, data: Mask) -> tuple[bool, bool]:
        """Whether enough of the row's numbers match, and whether that is significant."""
        matched, tested, significant = self._agreement(row, data)
        if not self._captions[row].is_total:
            enough = tested > 1 and matched == tested
        else:
            enough = matched >= max(tested / 2 if row >= self._footer_start else tested, 1)
        return enough, significant and int(data.sum()) > 1

    def _group(self, row: int) -> list[int]:
        """The rows that have the same caption."""
        caption = self._captions[row]
        return self._groups[caption.column, caption.text or str(row)]

    def verified(self) -> set[int]:
        """The rows that summarise all the rows above, or all since the last summary.

        A matching row counts if a match of its caption is significant, or if it directly follows a
        row that counts.
        """
        matching: set[int] = set()
        refuted: set[int] = set()
        confirmed: set[int] = set()
        failures = 0
        for row, caption in self._captions.items():
            if row in refuted or (failures > _MAX_FAILURES and row < self._footer_start):
                continue
            start = row  # of the block of captions that the row is in
            while row - start < _BLOCK_ROWS and (
                start - 1 in matching or start - 1 in self.unique_captions
            ):
                start -= 1
            above = np.ones(self._count, dtype=bool)
            above[[*matching]] = False
            since = np.arange(self._count) > max((r for r in matching if r < start), default=-1)
            # The data may end at any row of the block, whose later rows are then summaries too.
            for end in range(row, start - 1, -1):
                above[end:] = False
                agrees, significant = max(self._test(row, above), self._test(row, above & since))
                if agrees:
                    matching.update(range(end, row + 1))
                    if significant:
                        confirmed.update([*range(end, row), *self._group(row)])
                    break
            else:
                if (
                    row - 1 in matching
                    and caption.statistic
                    and self._agreement(row, above & since)[0]
                ):
                    matching.add(row)  # under a summary, one number that agrees is enough
                else:  # one ordinary row makes the caption a label in all rows
                    refuted.update(self._group(row))
                    matching -= refuted
                    failures += 1
        for row in sorted(matching):
            if row - 1 in confirmed & matching:
                confirmed.add(row)
        return matching & confirmed

    def footer(self, verified: set[int]) -> set[int]:
        """The rows of a closing block of summaries, with its title and its notes."""
        usual = max(self._count_numbers(row) for row in (0, self._count // 4, self._count // 2))
        start = self._count
        while start > self._footer_start and (
            start - 1 in verified | self.unique_captions
            or 2 * self._count_numbers(start - 1) < usual
        ):
            start -= 1
        for row in range(start, self._count):
            if row in verified or self._opens_block(row):
                has_title = row > start and self._is_title(row - 1)
                return set(range(row - 1 if has_title else row, self._count))
        return set()

    def _count_numbers(self, row: int) -> int:
        return len(list(self._numbers(row)))

    def _opens_block(self, row: int) -> bool:
        """Whether a row is a total with no numbers, or with another statistic right under it."""
        if row not in self.unique_captions or not self._captions[row].is_plain_total:
            return False
        below = self._captions[row + 1] if row + 1 in self.unique_captions else None
        caption = self._captions[row]
        is_followed = (
            below is not None
            and below.column == caption.column
            and below.statistic != caption.statistic
        )
        return (is_followed and " " not in caption.text) or not self._count_numbers(row)

    def _is_title(self, row: int) -> bool:
        texts = (str(getattr(column, "iloc", column)[row]) for column in self._sheet.columns)
        return any(re.search("(?i)summar|statist|:$", text) for text in texts)

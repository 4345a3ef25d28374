"""Find and remove the rows that summarise a table: Total, Mean, SD and the notes after them.

A caption is a cell that names a statistic. It decides nothing alone, since SD is also a state, N a
treatment and "average" a class of vigour. A row is a summary when its numbers equal that statistic
of the rows above, and the match is significant: unlikely to be chance. A block of such rows at the
end of the table is removed whole, with its title and notes. More evidence is asked of a row that
stands among the records, or whose caption is an ordinary word in a column of classes.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.cells import looks_numeric
from spatialfit.data.readers.captions import FOOTER_ROWS, FORMULAS, Caption, find_captions
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic

_WARNED_ROWS = 6  # further up, a single "average" that does not add up is more likely a label
_BLOCK_ROWS = 15  # as many statistics as a spreadsheet's own summary gives
_MAX_FAILURES = 20  # once so many captions have proved to be labels, only the footer is searched
_MAX_ROUNDING = 0.05  # of a standard deviation: under coarser rounding, ordinary rows would agree
_SIGNIFICANT_MATCHES = 3  # so many whole numbers of one row do not all agree by chance
_RARE = 1e-3  # the chance of a match that counts where the row could well be a record


def without_summaries(sheet: Sheet, request: Request) -> Sheet:
    """The sheet without its summary rows, with a warning that names them and any in doubt."""
    captions = find_captions(sheet, request.words("keep"))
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


class _SummaryFinder:
    """Tests a sheet's captioned rows against the numbers above them.

    Rows are positions in the sheet. `unique_captions` has those whose caption no other row shares.
    """

    def __init__(self, sheet: Sheet, captions: dict[int, Caption]) -> None:
        self._sheet, self._captions = sheet, captions
        self._count = len(sheet.row_names)
        self._footer_start = max(self._count - FOOTER_ROWS, 1)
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

    def _agreement(self, row: int, data: Mask) -> tuple[int, int, bool, float]:
        """Compare a row's numbers with its statistic of the rows that the mask `data` selects.

        Returns:
            How many numbers match, how many could be tested, whether the match is significant,
            and the chance that a record would match as well. Whole numbers of an ordinary size
            often match by chance, so to be significant takes a fraction, a number above all others
            in its column, or several matches.
        """
        statistic = self._captions[row].statistic
        matched = tested = 0
        significant, chance = False, 1.0
        for position, cell in self._numbers(row):
            values = self._sheet.numbers(position).values
            sample = values[data & ~np.isnan(values)]
            value = values[row]
            if not len(sample) or (len(sample) > 1 and np.ptp(sample) == 0):
                continue
            # Allow for the rounding that the cell's own digits show.
            decimals = re.search(r"[.,]([0-9]+)$", str(cell).strip())
            resolution = 10.0 ** -len(decimals[1] if decimals else "")
            tolerance = min(resolution / 2, sample.std() * _MAX_ROUNDING) + 1e-9 * abs(value)
            tested += 1
            if (np.abs(np.array(FORMULAS[statistic](sample)) - value) <= tolerance).any():
                others = np.delete(values, [*self.unique_captions, *self._group(row)])
                matched += 1
                significant |= bool(value % 1 or not (others >= value).any())
                chance *= _chance_of(value, resolution, others[~np.isnan(others)])
        return matched, tested, significant or matched >= _SIGNIFICANT_MATCHES, chance

    def _test(self, row: int, data: Mask) -> tuple[bool, float]:
        """Whether enough of the row's numbers match, and the weight of that evidence.

        The weights of the rows with one caption add up, and a total of 1 is enough.
        """
        matched, tested, significant, chance = self._agreement(row, data)
        could_be_record = self._could_be_record(row)
        if not self._captions[row].is_total:
            enough = tested > 1 and matched == tested
        else:
            enough = matched >= max(tested / 2 if row >= self._footer_start else tested, 1)
        if not significant or int(data.sum()) < 2:
            return enough, 0.0
        # Each number that does not match was one more opportunity for a coincidence.
        chance = min(max(chance, _RARE**2) * math.comb(tested, matched), 1)
        return enough, math.log(chance) / math.log(_RARE) if could_be_record else 1.0

    def _could_be_record(self, row: int) -> bool:
        """Whether neither its caption nor its place in the table sets a row apart."""
        caption = self._captions[row]
        if not caption.is_ordinary_word and (caption.is_total or not caption.statistic):
            return False
        if row < self._closing_start:
            return True
        if caption.column >= len(self._sheet.columns):
            return False
        above = self._sheet.cells(caption.column)[: self._closing_start]
        return 2 * len(set(map(str, above))) <= len(above)  # a column of classes, and not of names

    @cached_property
    def _closing_start(self) -> int:
        """Where the closing rows begin, each of which has a caption or few numbers."""
        usual = max(self._count_numbers(row) for row in (0, self._count // 4, self._count // 2))
        start = self._count
        while start > self._footer_start and (
            start - 1 in self._captions or 2 * self._count_numbers(start - 1) < usual
        ):
            start -= 1
        return start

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
        evidence: dict[int, float] = defaultdict(float)  # by the first row with the caption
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
                agrees, weight = max(self._test(row, above), self._test(row, above & since))
                if agrees:
                    matching.update(range(end, row + 1))
                    evidence[self._group(row)[0]] += weight
                    if evidence[self._group(row)[0]] >= 1:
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
        labelled = self._captions.keys() - verified - self.unique_captions
        start = max(
            [
                self._closing_start,
                *(
                    row + 1
                    for row in labelled
                    if row >= self._closing_start and self._count_numbers(row)
                ),
            ]
        )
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
        caption = self._captions[row]
        if row + 1 in self.unique_captions and caption.pairs_with(self._captions[row + 1]):
            return True
        return not (caption.is_ordinary_word or self._count_numbers(row))

    def _is_title(self, row: int) -> bool:
        texts = (str(getattr(column, "iloc", column)[row]) for column in self._sheet.columns)
        return any(re.search("(?i)summar|statist|:$", text) for text in texts)


def _chance_of(value: float, resolution: float, others: Floats) -> float:
    """About how likely a record is to hold this value, when written to this `resolution`.

    It is the share of the `others` that hold it, or if more, the peak of a normal density that is
    fitted to them. A value above them all, as a sum is, is taken to be beyond chance.
    """
    if not (others >= value).any():
        return 0.0
    spread = math.sqrt(2 * math.pi) * float(others.std())
    return min(max(float((others == value).mean()), resolution / spread if spread else 0.0), 1.0)

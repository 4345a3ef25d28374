"""Find the cells that name a statistic, such as Total or SD, and say what each could equal."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.readers.header import TOP_ROWS
from spatialfit.data.sheet import Sheet

FOOTER_ROWS = 40  # more than the longest block of descriptive statistics, with its notes
_MAX_SEARCHED_ROWS = 20_000  # a longer table has no subtotals, so only its end is searched

_Formulas = Callable[[Floats], Any]  # from a column's values, each number that a caption may mean
_SUMS = ("sum", "summe", "somme", "suma", "soma", "somma", "summa")
_MEANS = (
    *("mean", "means", "average", "avg", "mittelwert", "mittel", "moyenne", "media", "média"),
    *("promedio", "gemiddelde", "平均"),
)
# A row of these may have sums in some columns, and means in others.
_OVERALL = (
    "total",
    "totals",
    "subtotal",
    "gesamt",
    "totale",
    "totaal",
    "итого",
    "合计",
    "总计",
    "合計",
)
_TOTALS = (*_SUMS, *_MEANS, *_OVERALL)
# These are also places, names, directions, treatments or grades.
_ORDINARY_WORDS = (
    *("somme", "suma", "soma", "somma", "summa", "average", "mittel", "moyenne", "media", "média"),
    *("var", "se", "sd", "sem", "cv", "ci", "n", "min", "max", "q1", "q3", "range", "mode"),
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


FORMULAS: dict[str, _Formulas] = {
    **dict.fromkeys(("", *_OVERALL), lambda x: [x.sum(), x.mean()]),
    **dict.fromkeys(_SUMS, lambda x: [x.sum()]),
    **dict.fromkeys(_MEANS, lambda x: [x.mean()]),
    **dict.fromkeys(_SPREADS, _spreads),
    **{statistic: partial(np.quantile, q=[q]) for statistic, q in _QUANTILES.items()},
    **dict.fromkeys(("n", "count"), lambda x: [len(x)]),
    **dict.fromkeys(_UNCHECKED, lambda x: []),
}


@dataclass(frozen=True)
class Caption:
    """A cell that names a statistic.

    `statistic` is a key of `FORMULAS`. It is empty for a closing row whose first cell is blank,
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

    @property
    def is_ordinary_word(self) -> bool:
        """Whether the whole cell could well be a label, as Somme, Var and "average" are."""
        return self.text.casefold() in _ORDINARY_WORDS

    def pairs_with(self, below: Caption) -> bool:
        """Whether two captions in a row are evidence of a summary, whatever their numbers."""
        if below.column != self.column or below.statistic == self.statistic or " " in self.text:
            return False
        is_mean_and_spread = self.statistic in _MEANS and below.statistic in _SPREADS
        return is_mean_and_spread or not (self.is_ordinary_word or below.is_ordinary_word)


def find_captions(sheet: Sheet, keep: Sequence[str]) -> dict[int, Caption]:
    """The caption of each row that has one, in order. A text in `keep` is not a caption."""
    count = len(sheet.row_names)
    captions: dict[int, Caption] = {}
    for position, column in enumerate([*sheet.columns, sheet.row_names]):
        if getattr(getattr(column, "dtype", None), "kind", "O") in "fiubmM":
            continue
        start = 0 if count <= _MAX_SEARCHED_ROWS else count - TOP_ROWS
        cells = list(column.iloc[start:].to_numpy() if hasattr(column, "iloc") else column[start:])
        texts = [cell if isinstance(cell, str) else "" for cell in cells]
        everything = "\n".join(texts).casefold()
        has_totals = any(word in everything for word in _TOTALS)
        statistics = {
            text: _statistic(text) for text in set(texts if has_totals else texts[-FOOTER_ROWS:])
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
                    caption = Caption(position, text.strip(), statistics[text])
                    if row not in captions or (caption.is_total and not captions[row].is_total):
                        captions[row] = caption
        if position == 0 and cells and isinstance(cells[-1], str):  # totals with no caption
            blank = [row for row, cell in enumerate(cells, start) if not str(cell).strip()]
            are_last = bool(blank) and blank[0] == count - len(blank)
            if are_last and blank[0] > max(count - FOOTER_ROWS, 0):
                captions |= {row: Caption(0, "", "") for row in blank}
    return {row: captions[row] for row in sorted(captions)}


def _statistic(text: str) -> str:
    """The statistic that a cell names, as in 'S.D.', 'Mean (cm):' or 'Plot 3 total'."""
    if len(text) > 40:  # a remark
        return ""
    plain = re.sub(r"\(.*\)|[.:=*]", "", text.casefold().replace(". ", " ")).strip()
    if plain in FORMULAS:
        return plain
    words = re.split(r"[\s_]+", plain)
    return next((w for w in (words[0], words[-1]) if w in _TOTALS and len(words) <= 4), "")

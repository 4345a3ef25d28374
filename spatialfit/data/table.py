"""A selection of a sheet's rows, with its columns by name and errors that name the rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.cells import Cells, Labels, is_non_detect
from spatialfit.data.checksums import checksum
from spatialfit.data.dates import DATE_REMEDY, looks_like_date
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.errors import DataError, Span, some, suggest

NON_DETECT_REMEDY = (
    "Leaving out values beyond a limit of detection biases the fit. Write each as its limit, "
    "such as <0.35 or >200, and: estimate sd; minimize lognormal(sd) censored; (or normal). "
    "Outside the response, give each a number, such as half the limit."
)


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows of a `Sheet`, under the name that the model gives the table.

    `kept` holds the rows' positions in the sheet. Methods take a column's name and return arrays of
    shape (len(table),). An argument `rows` counts in this table, and not in the sheet.
    """

    name: str
    sheet: Sheet
    kept: Ints

    @classmethod
    def whole(cls, name: str, sheet: Sheet) -> Table:
        """The table of all the sheet's rows."""
        return cls(name, sheet, np.arange(len(sheet.row_names)))

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def origin(self) -> str:
        """The file, as messages name it."""
        return self.sheet.origin

    def take(self, rows: Ints | Mask) -> Table:
        """The table of these rows only."""
        return Table(self.name, self.sheet, self.kept[rows])

    def _matches(self, column: str) -> list[int]:
        """The positions of the headings with this name: exactly, or else by `heading_key`."""
        header = self.sheet.header
        exact = [i for i, heading in enumerate(header) if heading == column]
        return exact or [i for i, h in enumerate(header) if heading_key(h) == heading_key(column)]

    def has(self, column: str) -> bool:
        """Whether there is a column of this name."""
        return bool(self._matches(column))

    def position(self, column: str, span: Span | None = None) -> int:
        """A column's position in the sheet. A `DataError` at `span` says if none or two match."""
        positions = self._matches(column)
        if not positions:
            remedy = suggest(column, filter(None, self.sheet.header), "columns")
            raise DataError(f"{self.origin} has no column '{column}'", span, remedy)
        if len(positions) > 1:
            message = f"{self.origin} has {len(positions)} columns named '{column}'"
            remedy = 'Rename all but one. Under a header of two rows, give both: "2024 dbh".'
            raise DataError(message, span, remedy)
        return positions[0]

    def cells(self, column: str) -> Cells:
        """A column's raw cells."""
        return self.sheet.cells(self.position(column))[self.kept]

    def numbers(self, column: str) -> Floats:
        """A column's numbers. A cell that is missing or text gives NaN: see `check_numeric`."""
        return self.sheet.numbers(self.position(column)).values[self.kept]

    def unreadable(self, column: str) -> Mask:
        """Where a cell is neither a number nor missing."""
        return self.sheet.numbers(self.position(column)).unreadable[self.kept]

    def missing(self, column: str) -> Mask:
        """Where a cell is empty or marks a missing value."""
        position = self.position(column)
        # Outside a factor, labels and numbers give the same answer: use what is parsed already.
        if position in self.sheet.label_cache or self.sheet.is_factor(position):
            return self.labels(column).codes < 0
        return np.isnan(self.numbers(column)) & ~self.unreadable(column)

    def labels(self, column: str) -> Labels:
        """A column's labels. The names are those of the whole sheet, so some may have no row."""
        whole = self.sheet.labels(self.position(column))
        return replace(whole, codes=whole.codes[self.kept])

    def rows_text(self, rows: Ints | Mask | list[int]) -> str:
        """Rows for a message, as the user's tools number them: 'row 7' or 'rows 7, 9'."""
        names = self.sheet.row_names[np.unique(self.kept[rows])].tolist()
        word = self.sheet.row_word
        plural = "indexes" if word == "index" else f"{word}s"
        return f"{word if len(names) == 1 else plural} {some(names)}"

    def check_numeric(self, column: str, rows: Ints | Mask, span: Span | None) -> None:
        """Raise a `DataError` at `span` if one of these rows has text where a number must be."""
        part = self.take(rows)
        bad = np.flatnonzero(part.unreadable(column) & np.isnan(part.numbers(column)))
        if not len(bad):
            return
        first = bad[np.argmin(part.kept[bad])]
        cell = str(part.cells(column)[first]).strip()[:60]
        message = f"{self.origin}, {part.rows_text([int(first)])}, column '{column}': "
        numbers = self.sheet.numbers(self.position(column))
        message += f"{cell!r} is not {'a clear date' if numbers.dates else 'a number'}"
        if others := [row for row in bad.tolist() if part.kept[row] != part.kept[first]]:
            message += f" (nor is the cell in {part.rows_text(others)})"
        remedy = "Correct the cell, or empty it to mark the value as missing."
        if cell.replace(" ", "").isalpha():
            remedy += f' If the word means that, add to the table: with missing = "{cell}".'
        if any(map(is_non_detect, part.cells(column)[bad].tolist())):
            remedy = f"The column holds non-detects. {NON_DETECT_REMEDY}"
        elif numbers.dates:
            remedy = numbers.ambiguity or f"Write dates as 2024-02-01. {remedy}"
        elif numbers.ambiguity:
            remedy = f'{numbers.ambiguity} Correct the cell, or add: with decimal = "," (or ".").'
        elif looks_like_date(cell):
            remedy = DATE_REMEDY
        raise DataError(message, span, remedy)

    def checksum(self, columns: Sequence[str]) -> str:
        """A SHA-256 of these columns in all rows, whatever the format that they were saved in."""
        sheet = self.sheet.with_all_rows or self.sheet
        return checksum(sheet, [self.position(column) for column in columns])

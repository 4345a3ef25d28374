"""A table whose rows remember where they came from, read column by column on demand."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data import cells as reading
from spatialfit.data.cells import Cells, Labels, Markers, Numbers
from spatialfit.data.checksums import checksum
from spatialfit.errors import DataError, Span, some, suggest
from spatialfit.language.labels import label

NON_DETECT = (
    "Leaving out values beyond a limit of detection biases the fit. Give each a number (half "
    "the limit is a rough choice), and check that another choice gives the same conclusion."
)


@dataclass(eq=False)
class Sheet:
    """Everything that a reader found. No cell is interpreted until its column is used."""

    origin: str  # the file, as messages name it
    header: Sequence[str]
    columns: Sequence[Any]  # one array, list or pandas Series for each header cell
    row_names: Cells  # what the user's own tools call each row
    row_word: str = "row"
    decimal: str | None = None  # the user's `with decimal = ...`
    markers: Markers = field(default_factory=Markers)
    factors: frozenset[str] = frozenset()  # the `heading_key`s of columns that hold levels
    unabridged: Sheet | None = None  # with the notes and totals, if any were set aside
    semicolons: bool = False
    guessed_encoding: str | None = None
    uncomputed: dict[tuple[int, int], str] = field(default_factory=dict)  # formulas by row, column
    geometry: Cells | None = None  # shapely geometries
    crs: Any = None
    warnings: list[str] = field(default_factory=list)
    numbered: dict[int, Numbers] = field(default_factory=dict)
    labelled: dict[int, Labels] = field(default_factory=dict)

    def cells(self, position: int) -> Cells:
        column = self.columns[position]
        dtype = getattr(column, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
            return np.asarray(column)
        if hasattr(column, "isna"):
            return np.asarray(column.astype(object).to_numpy(na_value=None))
        if isinstance(column, np.ndarray) and column.dtype.kind in "mM":
            return column.astype(str).astype(object)
        return np.fromiter(column, object, len(self.row_names))

    def without(self, rows: Collection[int]) -> Sheet:
        """The sheet without rows that are no data, such as totals and notes."""
        if not rows:
            return self
        kept = np.delete(np.arange(len(self.row_names)), list(rows))
        columns = [self.cells(position)[kept] for position in range(len(self.columns))]
        return replace(
            self,
            columns=[
                new.tolist() if isinstance(old, list) else new
                for old, new in zip(self.columns, columns)
            ],
            row_names=self.row_names[kept],
            unabridged=self.unabridged or self,
            numbered={},
            labelled={},
        )

    @cached_property
    def usual_mark(self) -> str | None:
        """The decimal mark of the file as a whole, where its first rows agree on one."""
        text = [column[:200] for column in self.columns if isinstance(column, list | tuple)]
        marks = set().union(*map(reading.decimal_marks, text))
        if self.semicolons and "." not in marks:
            commas = any(isinstance(cell, str) and "," in cell for part in text for cell in part)
            return "," if commas else None
        return marks.pop() if len(marks) == 1 else None

    def has_decimal_comma(self) -> bool:
        return (self.decimal or self.usual_mark) == ","

    def is_factor(self, position: int) -> bool:
        return heading_key(self.header[position]) in self.factors

    def numbers(self, position: int) -> Numbers:
        if position not in self.numbered:
            cells, markers = self.cells(position), self.markers
            found = reading.read_numbers(cells, self.decimal, lambda: self.usual_mark, markers)
            if markers.missing:
                found = reading.without_codes(found, cells, markers)
            self.numbered[position] = found
        return self.numbered[position]

    def labels(self, position: int) -> Labels:
        if position not in self.labelled:
            self.labelled[position] = reading.read_labels(
                self.cells(position), self.has_decimal_comma, self.markers, self.is_factor(position)
            )
        return self.labelled[position]


def heading_key(heading: object) -> str:
    """Headings that differ only in case or spacing name the same column."""
    return label(heading).casefold()


@dataclass(frozen=True, eq=False)
class Table:
    """The rows `kept` of a sheet, under the name that the model gives them."""

    name: str
    sheet: Sheet
    kept: Ints

    @classmethod
    def whole(cls, name: str, sheet: Sheet) -> Table:
        return cls(name, sheet, np.arange(len(sheet.row_names)))

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def origin(self) -> str:
        return self.sheet.origin

    def take(self, rows: Ints | Mask) -> Table:
        return Table(self.name, self.sheet, self.kept[rows])

    def _matches(self, column: str) -> list[int]:
        header = self.sheet.header
        exact = [i for i, heading in enumerate(header) if heading == column]
        return exact or [i for i, h in enumerate(header) if heading_key(h) == heading_key(column)]

    def has(self, column: str) -> bool:
        return bool(self._matches(column))

    def position(self, column: str, span: Span | None = None) -> int:
        found = self._matches(column)
        if not found:
            remedy = suggest(column, filter(None, self.sheet.header), "columns")
            raise DataError(f"{self.origin} has no column '{column}'", span, remedy)
        if len(found) > 1:
            message = f"{self.origin} has {len(found)} columns named '{column}'"
            remedy = 'Rename all but one. Under a header of two rows, give both: "2024 dbh".'
            raise DataError(message, span, remedy)
        return found[0]

    def cells(self, column: str) -> Cells:
        return self.sheet.cells(self.position(column))[self.kept]

    def numbers(self, column: str) -> Floats:
        """NaN where a cell is missing, and where it is text: see `check_numeric`."""
        return self.sheet.numbers(self.position(column)).values[self.kept]

    def unreadable(self, column: str) -> Mask:
        return self.sheet.numbers(self.position(column)).unreadable[self.kept]

    def missing(self, column: str) -> Mask:
        position = self.position(column)
        # Outside a factor, labels and numbers give the same answer: use what is parsed already.
        if position in self.sheet.labelled or self.sheet.is_factor(position):
            return self.labels(column).codes < 0
        return np.isnan(self.numbers(column)) & ~self.unreadable(column)

    def labels(self, column: str) -> Labels:
        whole = self.sheet.labels(self.position(column))
        return Labels(whole.codes[self.kept], whole.names)

    def rows_text(self, rows: Ints | Mask | list[int]) -> str:
        """'row 7' or 'rows 7, 9 and 12 more', as the user's own tools number them."""
        names = self.sheet.row_names[np.unique(self.kept[rows])].tolist()
        word = self.sheet.row_word
        plural = "indexes" if word == "index" else f"{word}s"
        return f"{word if len(names) == 1 else plural} {some(names)}"

    def check_numeric(self, column: str, rows: Ints | Mask, span: Span | None) -> None:
        """Refuse text in these rows of a column that the model computes with."""
        part = self.take(rows)
        bad = np.flatnonzero(part.unreadable(column))
        if not len(bad):
            return
        first = bad[np.argmin(part.kept[bad])]
        cell = str(part.cells(column)[first]).strip()[:60]
        message = f"{self.origin}, {part.rows_text([int(first)])}, column '{column}': "
        message += f"{cell!r} is not a number"
        if others := [row for row in bad.tolist() if part.kept[row] != part.kept[first]]:
            message += f" (nor is the cell in {part.rows_text(others)})"
        remedy = "Correct the cell, or empty it to mark the value as missing."
        if cell.replace(" ", "").isalpha():
            remedy += f' If the word means that, add to the table: with missing = "{cell}".'
        if any(map(reading.is_non_detect, part.cells(column)[bad].tolist())):
            remedy = f"The column holds non-detects. {NON_DETECT}"
        elif doubt := self.sheet.numbers(self.position(column)).doubt:
            remedy = f'{doubt} Correct the cell, or add: with decimal = "," (or ".").'
        raise DataError(message, span, remedy)

    def checksum(self, columns: Sequence[str]) -> str:
        """A SHA-256 of these columns in all rows, whatever the format that they were saved in."""
        sheet = self.sheet.unabridged or self.sheet
        return checksum(sheet, [self.position(column) for column in columns])

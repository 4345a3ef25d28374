"""The cells of one table as a reader found them, parsed column by column on demand."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.data.cells import (
    Cells,
    Labels,
    MissingRules,
    Numbers,
    decimal_marks,
    read_labels,
    read_numbers,
    without_missing_codes,
)
from spatialfit.data.dates import read_dates
from spatialfit.data.precision import as_decimals
from spatialfit.data.roles import ColumnRoles
from spatialfit.diagnostic import Diagnostic
from spatialfit.language.labels import heading_key as heading_key

_SAMPLE_ROWS = 200  # enough to show which decimal mark a file uses


@dataclass(eq=False)
class Sheet:
    """The raw contents of a file, worksheet, GIS layer or data frame.

    No cell is interpreted until its column is used. Methods take a column's position in `header`.

    Attributes:
        origin: The file, as messages name it.
        columns: One array, list or pandas Series for each heading.
        row_names: Shape (rows,). What the user's own tools call each row, such as a line number.
        row_word: What they call a row: "row", "index", "feature" or "cell".
        decimal: The decimal mark from `with decimal = ...`.
        date_order: "dmy" or "mdy", from `with dates = ...`.
        roles: How the model uses the columns.
        factors: The `heading_key` of each column whose labels the model uses as levels.
        with_all_rows: This sheet before notes and totals were removed, if any were. Checksums
            are taken of that one.
        semicolons: Whether semicolons separated the cells, which suggests decimal commas.
        guessed_encoding: The encoding that was assumed, if the file was not Unicode.
        uncomputed: A workbook's formulas that have no stored value, by (row number, position).
        geometry, crs: A GIS layer's shapely geometries, of shape (rows,), and reference system.
        number_cache, label_cache: Caches for `numbers` and `labels`, by position. A copy with other
            rows or columns must start with empty ones.
    """

    origin: str
    header: Sequence[str]
    columns: Sequence[Any]
    row_names: Cells
    row_word: str = "row"
    decimal: str | None = None
    date_order: str | None = None
    roles: ColumnRoles = field(default_factory=ColumnRoles)
    missing_rules: MissingRules = field(default_factory=MissingRules)
    factors: frozenset[str] = frozenset()
    with_all_rows: Sheet | None = None
    semicolons: bool = False
    guessed_encoding: str | None = None
    uncomputed: dict[tuple[int, int], str] = field(default_factory=dict)
    geometry: Cells | None = None
    crs: Any = None
    warnings: list[Diagnostic] = field(default_factory=list)
    number_cache: dict[int, Numbers] = field(default_factory=dict)
    label_cache: dict[int, Labels] = field(default_factory=dict)

    def cells(self, position: int) -> Cells:
        """A column as an array of shape (rows,): numeric if it is stored so, else of objects."""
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
        """The sheet without the rows at these positions, such as totals and notes."""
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
            with_all_rows=self.with_all_rows or self,
            number_cache={},
            label_cache={},
        )

    @cached_property
    def usual_mark(self) -> str | None:
        """The decimal mark of the file as a whole, where its first rows agree on one."""
        text = [
            column[:_SAMPLE_ROWS] for column in self.columns if isinstance(column, list | tuple)
        ]
        marks = set().union(*map(decimal_marks, text))
        if self.semicolons and "." not in marks:
            commas = any(isinstance(cell, str) and "," in cell for part in text for cell in part)
            return "," if commas else None
        return marks.pop() if len(marks) == 1 else None

    def has_decimal_comma(self) -> bool:
        """Whether the decimal mark is a comma, by the user's setting or else by the cells."""
        return (self.decimal or self.usual_mark) == ","

    def is_factor(self, position: int) -> bool:
        """Whether the model uses a column's labels as levels."""
        return heading_key(self.header[position]) in self.factors

    def with_roles(self, roles: ColumnRoles) -> Sheet:
        """The same cells, to be read for other uses."""
        if roles == self.roles:
            return self
        return replace(self, roles=roles, number_cache={}, label_cache={})

    def numbers(self, position: int) -> Numbers:
        """A column as numbers. Dates that the model compares or subtracts are days since 1970."""
        if position not in self.number_cache:
            self.number_cache[position] = self.parse_numbers(position)
        return self.number_cache[position]

    def labels(self, position: int) -> Labels:
        """A column as labels."""
        if position not in self.label_cache:
            self.label_cache[position] = self.parse_labels(position)
        return self.label_cache[position]

    def parse_numbers(self, position: int) -> Numbers:
        """What `numbers` caches."""
        cells, rules = self.cells(position), self.missing_rules
        if heading_key(self.header[position]) in self.roles.operands and (
            dates := read_dates(cells, self.date_order, rules)
        ):
            return dates
        numbers = read_numbers(
            self._as_displayed(cells, position), self.decimal, lambda: self.usual_mark, rules
        )
        return without_missing_codes(numbers, cells, rules) if rules.missing else numbers

    def parse_labels(self, position: int) -> Labels:
        """What `labels` caches."""
        cells = self._as_displayed(self.cells(position), position)
        is_factor = self.is_factor(position)
        return read_labels(cells, self.has_decimal_comma, self.missing_rules, is_factor)

    def _as_displayed(self, cells: Cells, position: int) -> Cells:
        is_compared = self.roles.needs_decimals(heading_key(self.header[position]))
        return as_decimals(cells) if is_compared and cells.dtype.kind == "f" else cells

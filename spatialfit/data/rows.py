"""Evaluate expressions that hold no estimate, on points, on objects or on pairs of the two."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import TypeVar

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.cells import Labels
from spatialfit.data.dates import looks_like_date
from spatialfit.data.readers.raster import RasterSheet
from spatialfit.data.table import Table
from spatialfit.language import expressions as e
from spatialfit.language.dates import iso_days
from spatialfit.language.fold import Fold
from spatialfit.language.labels import label
from spatialfit.language.operations import choose, function

_Array = TypeVar("_Array", Floats, Ints)


@dataclass(frozen=True, eq=False)
class Rows(Fold[Floats]):
    """A list of n entries, each a row of one table or a pair of rows of two.

    Attributes:
        tables: The tables by name. For pairs, the points come first.
        index: For each table, shape (n,): every entry's row in it.
        distance: For pairs, shape (n,).
        slack: The most that rounding of coordinates can have added to a distance.
        known: The cache of `value`.
    """

    tables: Mapping[str, Table]
    index: Mapping[str, Ints]
    distance: Floats | None = None
    slack: float = 0.0
    known: dict[e.Expr, Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, table: Table) -> Rows:
        """One entry for each row of a table."""
        return cls({table.name: table}, {table.name: np.arange(len(table))})

    def __len__(self) -> int:
        return len(next(iter(self.index.values())))

    def take(self, entries: Ints | Mask | slice) -> Rows:
        """These entries only."""
        index = {name: rows[entries] for name, rows in self.index.items()}
        distance = None if self.distance is None else self.distance[entries]
        return Rows(self.tables, index, distance, self.slack)

    @cached_property
    def first(self) -> Rows:
        """The first entry alone, for a value that is the same in all."""
        return self.take(slice(1))

    def codes(self, column: e.Column) -> Ints:
        """Each entry's label in a column, as a position in `names`; -1 if it is missing."""
        return self._by_entry(column.table, self._labels(column).codes)

    def names(self, column: e.Column) -> tuple[str, ...]:
        """The distinct labels of a column, in its whole sheet."""
        return self._labels(column).names

    def _labels(self, column: e.Column) -> Labels:
        table = self.tables[column.table]
        return table.sheet.labels(table.position(column.name))

    def _by_entry(self, table: str, values: _Array) -> _Array:
        """Each entry's value, from those for the rows of the sheet that a table was taken from."""
        kept, index = self.tables[table].kept, self.index[table]
        return values[kept][index] if len(kept) < len(index) else values[kept[index]]

    def least_distance(self) -> Floats:
        """Distances less their rounding error, so that a pair exactly at a radius is within it."""
        assert self.distance is not None
        return (self.distance - self.slack) * (1 - 1e-14)

    def within(self, radius: Floats) -> Floats:
        """1 where a pair is within the radius, else 0 or NaN. Both have shape (n, ...)."""
        least = self.least_distance().reshape(len(self), *[1] * (np.ndim(radius) - 1))
        return np.asarray(function("<=").apply(least, radius))

    def value(self, expr: e.Expr) -> Floats:
        """The expression's value, of shape (n,); NaN where a cell that it needs is missing."""
        if expr not in self.known:
            with np.errstate(all="ignore"):
                self.known[expr] = np.broadcast_to(super().value(expr), len(self))
        return self.known[expr]

    def of_pair(self, leaf: e.PairQuantity) -> Floats:
        """A pair's distance, a measure of 1, or NaN for what needs a direction.

        The subclass that the geometry stage builds knows true measures and directions.
        """
        if isinstance(leaf, e.Distance):
            assert self.distance is not None
            return self.distance
        return np.array(1.0 if isinstance(leaf, e.Measure) else np.nan)

    def is_leaf(self, expr: e.Expr) -> bool:
        """Whether `expr` uses just one table, with so few rows that it pays to evaluate it there.

        `leaf` then computes it once for each row, and copies the results to the pairs.
        """
        if len(expr.inputs) != 1:
            return False
        (name,) = expr.inputs
        return name != e.PAIR and 2 * len(self.tables[name]) < len(self)

    def leaf(self, expr: e.Expr) -> Floats:
        match expr:
            case e.Number(number):
                return np.array(number)
            case e.PairQuantity():
                return self.of_pair(expr)
            case e.Column(name, column):
                table = self.tables[name]
                return self._by_entry(name, table.sheet.numbers(table.position(column)).values)
            case e.Missing(column):
                missing = self.tables[column.table].missing(column.name)
                return missing[self.index[column.table]].astype(float)
            case e.Lookup(_, column, values, default):
                by_level = dict(values)
                unlisted = np.nan if default is None else default
                numbers = [
                    next((by_level[name] for name in names if name in by_level), unlisted)
                    for names in self._labels(column).synonyms()
                ]
                return np.array([*numbers, np.nan])[self.codes(column)]  # the code -1 takes NaN
            case e.SameLabel(column, other):
                return self._same(column, other)
            case e.EdgeDensity():
                (name,) = expr.inputs
                sheet = self.tables[name].sheet
                assert isinstance(sheet, RasterSheet)
                if expr not in sheet.edges:  # cells that were not read with their neighbours
                    return np.array(np.nan)
                return self._by_entry(name, sheet.edges[expr])
            case e.Within(radius):
                return self.within(self.value(radius))
        assert expr.is_data, "only data expressions have a value here"
        (name,) = expr.inputs
        return Rows.of(self.tables[name]).value(expr)[self.index[name]]

    def call(self, expr: e.Call, args: list[Floats]) -> Floats:
        # A plain number stays a scalar, which lets NumPy square rather than call pow.
        args = [
            self.leaf(node) if isinstance(node, e.Number) else value
            for node, value in zip(expr.args, args)
        ]
        return np.asarray(function(expr.function).apply(*args))

    def choose(self, expr: e.If, test: Floats, then: Floats, otherwise: Floats) -> Floats:
        return choose(test, then, otherwise)

    def _same(self, column: e.Column, other: e.Expr) -> Floats:
        """1 where the labels are equal, 0 where they differ, and NaN where one is missing."""
        labels, codes = self._labels(column), self.codes(column)
        if not isinstance(other, e.Column):
            assert isinstance(other, e.Text | e.Number)
            day = iso_days(other.value) if isinstance(other, e.Text) else None
            if day is not None and holds_dates(self.tables[column.table], column.name):
                return np.asarray(function("==").apply(self.value(column), np.array(day)))
            same = [any(matches(name, other) for name in names) for names in labels.synonyms()]
            return np.array([*same, np.nan])[codes]
        if all(holds_dates(self.tables[side.table], side.name) for side in (column, other)):
            return np.asarray(function("==").apply(self.value(column), self.value(other)))
        other_labels, other_codes = self._labels(other), self.codes(other)
        equal = np.zeros(len(self), dtype=bool)
        for names, other_names in product(_spellings(labels), _spellings(other_labels)):
            # Each label as a number that the two columns share. The code -1 takes the last.
            number = {name: code for code, name in enumerate(names)}
            own = np.array([*(number[name] for name in names), -1])
            others = np.array([*(number.get(name, -2) for name in other_names), -2])
            equal |= own[codes] == others[other_codes]
        return np.where((codes == -1) | (other_codes == -1), np.nan, equal)


def _spellings(labels: Labels) -> list[tuple[str, ...]]:
    """The labels' names, and then those names under each kind of alias."""
    return [labels.names, *zip(*labels.aliases)]


def holds_dates(table: Table, column: str) -> bool:
    """Whether a column of labels has dates only, and none that could be read in two ways."""
    position = table.position(column)
    names = table.sheet.labels(position).names
    if not names or not looks_like_date(names[0]):  # which spares parsing long lists of tags
        return False
    numbers = table.sheet.numbers(position)
    return bool(numbers.dates) and not numbers.unreadable.any()


def matches(name: str, literal: e.Text | e.Number) -> bool:
    """Whether the label `name` equals a literal. 2.5 matches 2.50, and 1 TRUE, but 7 is not 007."""
    if name == label(literal.value):
        return True
    if isinstance(literal, e.Text):
        return name.casefold() == literal.value.casefold() in ("true", "false")
    if name.casefold() in ("true", "false"):
        return literal.value == (name.casefold() == "true")
    is_number = re.fullmatch(r"[-+]?(0|[1-9][0-9]*)?\.?[0-9]*([eE][-+]?[0-9]+)?", name)
    try:
        return bool(is_number) and not re.match("-?0[0-9]", name) and float(name) == literal.value
    except ValueError:
        return False

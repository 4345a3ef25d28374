"""Rows of one or two tables side by side, and the value of a data expression on them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.table import Table
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.labels import label
from spatialfit.language.operations import choose, function


@dataclass(frozen=True, eq=False)
class Rows(Fold[Floats]):
    """Points, objects or pairs: entry i is row `index[name][i]` of each table, points first.

    `slack` is the most that rounding of coordinates can have added to a `distance`.
    """

    tables: Mapping[str, Table]
    index: Mapping[str, Ints]
    distance: Floats | None = None
    slack: float = 0.0
    known: dict[e.Expr, Floats] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, table: Table) -> Rows:
        return cls({table.name: table}, {table.name: np.arange(len(table))})

    def __len__(self) -> int:
        return len(next(iter(self.index.values())))

    def take(self, entries: Ints | Mask | slice) -> Rows:
        index = {name: rows[entries] for name, rows in self.index.items()}
        distance = None if self.distance is None else self.distance[entries]
        return Rows(self.tables, index, distance, self.slack)

    @cached_property
    def first(self) -> Rows:
        return self.take(slice(1))

    def codes(self, column: e.Column) -> Ints:
        """Each entry's position among the column's label names, or -1."""
        table = self.tables[column.table]
        whole = table.sheet.labels(table.position(column.name))
        return whole.codes[self._in_sheet(column.table)]

    def names(self, column: e.Column) -> tuple[str, ...]:
        table = self.tables[column.table]
        return table.sheet.labels(table.position(column.name)).names

    def _in_sheet(self, table: str) -> Ints:
        return self.tables[table].kept[self.index[table]]

    def least_distance(self) -> Floats:
        """Distances less their rounding error, so that a pair exactly at a radius is within it."""
        assert self.distance is not None
        return (self.distance - self.slack) * (1 - 1e-14)

    def within(self, radius: Floats) -> Floats:
        """1 for the pairs that are within the radius, which has the pairs on its first axis."""
        least = self.least_distance().reshape(len(self), *[1] * (np.ndim(radius) - 1))
        return np.asarray(function("<=").apply(least, radius))

    def value(self, expr: e.Expr) -> Floats:
        """One number for each entry; NaN where a cell that it needs is missing."""
        if expr not in self.known:
            with np.errstate(all="ignore"):
                self.known[expr] = np.broadcast_to(super().value(expr), len(self))
        return self.known[expr]

    def of_pair(self, leaf: e.OfPair) -> Floats:
        """Rows that are no `Pairs` have a measure of 1, and no direction."""
        if isinstance(leaf, e.Distance):
            assert self.distance is not None
            return self.distance
        return np.array(1.0 if isinstance(leaf, e.Measure) else np.nan)

    def is_leaf(self, expr: e.Expr) -> bool:
        """Whether to evaluate it once an object, and not once a pair."""
        name = min(expr.inputs) if len(expr.inputs) == 1 else ""
        return bool(name) and 2 * len(self.tables[name]) < len(self)

    def leaf(self, expr: e.Expr) -> Floats:
        match expr:
            case e.Number(number):
                return np.array(number)
            case e.OfPair():
                return self.of_pair(expr)
            case e.Column(name, column):
                table = self.tables[name]
                return table.sheet.numbers(table.position(column)).values[self._in_sheet(name)]
            case e.Missing(column):
                missing = self.tables[column.table].missing(column.name)
                return missing[self.index[column.table]].astype(float)
            case e.Lookup(_, column, values, default):
                known, other = dict(values), np.nan if default is None else default
                numbers = [known.get(name, other) for name in self.names(column)]
                return np.array([*numbers, np.nan])[self.codes(column)]
            case e.Same(column, other):
                return self._same(column, other)
            case e.Within(radius):
                return self.within(self.value(radius))
        assert expr.is_data, "only data expressions have a value here"
        (name,) = expr.inputs
        return Rows.of(self.tables[name]).value(expr)[self.index[name]]

    def call(self, expr: e.Call, args: list[Floats]) -> Floats:
        # A plain number stays a scalar, which lets NumPy square rather than call pow.
        args = [self.leaf(a) if isinstance(a, e.Number) else v for a, v in zip(expr.args, args)]
        return np.asarray(function(expr.function).apply(*args))

    def choose(self, expr: e.If, test: Floats, then: Floats, otherwise: Floats) -> Floats:
        return choose(test, then, otherwise)

    def _same(self, column: e.Column, other: e.Expr) -> Floats:
        names, codes = self.names(column), self.codes(column)
        if isinstance(other, e.Column):
            position = {name: code for code, name in enumerate(names)}
            theirs = np.array([*(position.get(name, -2) for name in self.names(other)), -1])
            others = theirs[self.codes(other)]
            return np.where((codes == -1) | (others == -1), np.nan, codes == others)
        assert isinstance(other, e.Text | e.Number)
        return np.array([*(matches(name, other) for name in names), np.nan])[codes]


def matches(name: str, literal: e.Text | e.Number) -> bool:
    """Whether a label is the literal. A number also matches 2.50 and TRUE, but 7 is not 007."""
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

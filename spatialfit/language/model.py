"""The typed model: every name resolved, every `let`, `form` and plain `const` expanded."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Literal

from spatialfit.criteria.base import Criterion
from spatialfit.errors import Source, Span
from spatialfit.language.expressions import Column, Expr, Neighbourhood, Sum


@dataclass(frozen=True)
class Place:
    """Where a table's rows are: `(x, y)`, `lonlat(..)`, `polar(..)` or `distance(column)`."""

    kind: Literal["plane", "lonlat", "polar", "distance"]
    columns: tuple[str, ...]
    span: Span | None  # None where the model leaves it to the default


@dataclass(frozen=True)
class Region:
    """`inside SHAPE margin M`: a polygon's file, or a rectangle's x, y, x, y."""

    shape: str | tuple[float, ...]
    margin: float
    span: Span


@dataclass(frozen=True)
class TableSpec:
    """An `objects` or `points` statement. `settings` are its `with KEY = VALUE` pairs."""

    name: str
    path: str | None
    settings: Mapping[str, tuple[str, Span]]
    by_columns: tuple[str, ...]
    place: Place
    inside: Region | None
    where: Expr | None
    span: Span


@dataclass(frozen=True)
class Estimate:
    """An `estimate` statement. A missing bound is infinite."""

    name: str
    per: tuple[Column, ...]
    lower: float
    upper: float
    step: float | None
    choices: tuple[float, ...] | None
    span: Span
    random: bool = False

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    def ends(self) -> tuple[float, float]:
        """The bounds, with an ordinary number in place of one that is missing."""
        usual = min(max(1.0, self.lower), self.upper)
        low, high = (end if math.isfinite(end) else usual for end in (self.lower, self.upper))
        return low, high

    @cached_property
    def grid_size(self) -> int | None:
        """How many values the statement allows; None if it leaves the estimate continuous."""
        if self.step is None:
            return None if self.choices is None else len(self.choices)
        lower, upper, step = (Fraction(repr(x)) for x in (self.lower, self.upper, self.step))
        return math.ceil((upper - lower) / step) + 1

    def grid(self) -> list[float]:
        """The declared values in rising order, computed in decimal and ending at the bound."""
        if self.step is None:
            return list(self.choices or ())
        lower, step = Fraction(repr(self.lower)), Fraction(repr(self.step))
        unit = math.lcm(lower.denominator, step.denominator)
        first, stride = int(lower * unit), int(step * unit)
        inner = [(first + i * stride) / unit for i in range((self.grid_size or 1) - 1)]
        return [*inner, self.upper]


@dataclass(frozen=True)
class Constraint:
    """`subject to`: `difference` (left side less right side) compared with zero."""

    name: str | None
    difference: Expr
    relation: str  # "<=", ">=" or "=="
    span: Span


@dataclass(frozen=True)
class Model:
    """`source`, `imports` (text by path from `folder`) and `overrides` rebuild it anywhere."""

    source: Source
    folder: Path
    imports: Mapping[str, str]
    overrides: Mapping[str, str]
    points: TableSpec
    objects: Mapping[str, TableSpec]
    estimates: Mapping[str, Estimate]
    response: Expr
    prediction: Expr
    constraints: tuple[Constraint, ...]
    criterion: Criterion
    weights: Expr | None
    warnings: tuple[str, ...]
    arguments: tuple[Expr, ...] = ()  # of a criterion whose arguments vary
    correlation: str | None = None

    @property
    def plain(self) -> bool:
        """Whether the errors are independent and have no estimates of their own."""
        random = any(estimate.random for estimate in self.estimates.values())
        return not (self.arguments or self.correlation or random)

    def under(self, criterion: Criterion) -> Model:
        """The same right side, with plain errors."""
        estimates = {name: replace(each, random=False) for name, each in self.estimates.items()}
        return replace(
            self, criterion=criterion, arguments=(), correlation=None, estimates=estimates
        )

    @cached_property
    def sums(self) -> list[Sum]:
        return [node for node in self.prediction.walk() if isinstance(node, Sum)]

    @cached_property
    def neighbourhoods(self) -> list[Neighbourhood]:
        return list(dict.fromkeys(total.over for total in self.sums))

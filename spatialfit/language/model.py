"""A checked model, as every later stage sees it.

Its names are resolved, and each `let`, `form` and single-valued `const` is expanded where it is
used. It holds no data.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Literal

from spatialfit.criteria.base import Criterion
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import Source, Span
from spatialfit.language.expressions import Column, Expr, Neighbourhood, SameLabel, Sum, chain


@dataclass(frozen=True)
class Place:
    """An `at` clause: the columns that locate a table's rows, and their kind of coordinates.

    "plane" has (x, y), "lonlat" (longitude, latitude) and "polar" (distance, azimuth). "distance"
    has one column, of distances that were measured from each object to its point.
    """

    kind: Literal["plane", "lonlat", "polar", "distance"]
    columns: tuple[str, ...]
    span: Span | None  # None if the model has no `at` clause


@dataclass(frozen=True)
class Region:
    """An `inside SHAPE margin M` clause, which keeps the points at least M inside a boundary.

    `shape` is the path of a polygon's file, or a rectangle as (xmin, ymin, xmax, ymax).
    """

    shape: str | tuple[float, ...]
    margin: float
    span: Span


@dataclass(frozen=True)
class TableSpec:
    """An `objects` or `points` statement: where a table comes from, and which rows count.

    Attributes:
        path: The file after `from`; None if the table must be supplied when fitting.
        settings: Each `with KEY = VALUE`, as the value and its span by key.
        by_columns: The columns after `by`. An object is paired only with points that have the
            same labels in them.
        where: The condition that a row must meet.
        stored_levels: The (column, level) pairs for which a saved fit has estimates.
    """

    name: str
    path: str | None
    settings: Mapping[str, tuple[str, Span]]
    by_columns: tuple[str, ...]
    place: Place
    inside: Region | None
    where: Expr | None
    span: Span
    stored_levels: frozenset[tuple[str, str]] = frozenset()


@dataclass(frozen=True)
class Estimate:
    """An `estimate` statement: an unknown of the model, and the values that it may take.

    Attributes:
        per: It has a separate value for each combination of these columns' levels.
        lower, upper: Its bounds, which are infinite if not given.
        step: The spacing of its grid, if it has one.
        choices: The values listed by `in {...}`, in rising order.
        random: Whether its values are random effects.
    """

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
        """Whether both bounds are finite."""
        return math.isfinite(self.lower) and math.isfinite(self.upper)

    def ends(self) -> tuple[float, float]:
        """Two finite values to try: the bounds, or for an infinite one the value nearest 1."""
        typical = min(max(1.0, self.lower), self.upper)
        low = self.lower if math.isfinite(self.lower) else typical
        high = self.upper if math.isfinite(self.upper) else typical
        return low, high

    @cached_property
    def grid_size(self) -> int | None:
        """How many values the statement allows; None if it leaves the estimate continuous."""
        if self.step is None:
            return None if self.choices is None else len(self.choices)
        lower, upper, step = (Fraction(repr(x)) for x in (self.lower, self.upper, self.step))
        return math.ceil((upper - lower) / step) + 1

    def grid(self) -> list[float]:
        """The allowed values in rising order; none if the estimate is continuous.

        Steps are added exactly in decimal, so three steps of 0.1 give 0.3. The last value is the
        upper bound, even if that makes the last step shorter.
        """
        if self.step is None:
            return list(self.choices or ())
        lower, step = Fraction(repr(self.lower)), Fraction(repr(self.step))
        denominator = math.lcm(lower.denominator, step.denominator)
        first, stride = int(lower * denominator), int(step * denominator)
        inner = [(first + i * stride) / denominator for i in range((self.grid_size or 1) - 1)]
        return [*inner, self.upper]


@dataclass(frozen=True)
class Constraint:
    """A `subject to` statement, as `difference relation 0`: its left side minus its right."""

    name: str | None
    difference: Expr
    relation: str  # "<=", ">=" or "=="
    span: Span


@dataclass(frozen=True)
class Model:
    """A whole model: `fit response = prediction`, with its tables, estimates and criterion.

    Attributes:
        source, imports, overrides: The text, that of each imported file by its path, and the
            values of `--set`. These rebuild the model on any machine.
        folder: What the model's paths are relative to.
        points: The table that has one observation in each row.
        objects: The tables that sums can run over, by name.
        response, prediction: The left and right sides of `fit`.
        criterion: What is minimized or maximized.
        weights: The expression after `weighted by` in the criterion's statement.
        arguments: The criterion's arguments, if it evaluates them at each point.
        correlation: The name of the errors' correlation function, if they are correlated.
        group: The column after `by`, if the criterion is over groups of rows.
    """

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
    warnings: tuple[Diagnostic, ...]
    arguments: tuple[Expr, ...] = ()
    correlation: str | None = None
    group: Column | None = None

    @property
    def has_plain_errors(self) -> bool:
        """Whether it has no random effect, correlation, groups or varying criterion argument."""
        random = any(estimate.random for estimate in self.estimates.values())
        return not (self.arguments or self.correlation or self.group or random)

    def with_criterion(self, criterion: Criterion) -> Model:
        """A copy with another criterion, independent errors, and its random effects made fixed."""
        estimates = {
            name: replace(estimate, random=False) for name, estimate in self.estimates.items()
        }
        return replace(
            self,
            criterion=criterion,
            arguments=(),
            correlation=None,
            group=None,
            estimates=estimates,
        )

    @cached_property
    def modelled(self) -> Expr:
        """One expression that holds the prediction and the arguments, to be searched as a whole."""
        return chain("+", [self.prediction, *self.arguments], self.prediction)

    @property
    def group_labels(self) -> tuple[Expr, ...]:
        """An expression that needs each point's group as a label, if the model has groups."""
        return (SameLabel(self.group, self.group),) if self.group else ()

    @cached_property
    def sums(self) -> list[Sum]:
        """The distinct sums in the prediction and the arguments."""
        return [node for node in self.modelled.walk() if isinstance(node, Sum)]

    @cached_property
    def neighbourhoods(self) -> list[Neighbourhood]:
        """The distinct neighbourhoods of those sums."""
        return list(dict.fromkeys(total.over for total in self.sums))

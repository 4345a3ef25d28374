"""What a neighbourhood asks of a layer of objects (`Query`), and the answer (`PairingResult`).

A neighbourhood is the head of a sum, as in `sum(trees within r where trees.dbh > 10: ...)`. Each
kind of layer finds nearby objects in its own way. All use the methods of `Query` to apply the
radius and the conditions. A radius that depends on estimates is taken at its largest.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.missing_values import MissingValues
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, Span
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.places import Places
from spatialfit.geometry.plots import shared_plots
from spatialfit.geometry.radii import largest_radius
from spatialfit.geometry.reconciling import to_system_of
from spatialfit.language import expressions as e
from spatialfit.language.model import Estimate, Model, TableSpec
from spatialfit.language.printing import show

EstimateValues = Mapping[str, Sequence[float]]  # by an estimate's name, a value for each level


@dataclass(frozen=True, eq=False)
class CandidateObjects:
    """The objects that a neighbourhood may pair: those that pass its conditions on objects alone.

    Attributes:
        objects: Their rows.
        places: Their coordinates, if each object is a single place on the map.
        groups: With `by`, the plot codes of the points and of these objects.
        radii: (objects,). The largest radius that each can have; infinite if there is none.
        rows: (objects,), ascending. Where they stand in the table that they were taken from.
    """

    objects: Table
    places: Places | None
    groups: tuple[Ints, Ints] | None
    radii: Floats
    rows: Ints

    def position_of(self, rows: Ints) -> Ints:
        """Where these rows of the original table stand among the candidates."""
        return np.searchsorted(self.rows, rows)


@dataclass(frozen=True, eq=False)
class PairingResult:
    """The pairs of one neighbourhood, and the objects that they were chosen from.

    `tolerance` bounds the relative error of sums over the pairs. `in_rings` means that they resolve
    a radius with no step only into thin rings.
    """

    pairs: Pairs
    candidates: CandidateObjects
    tolerance: float = 0.0
    in_rings: bool = False


@dataclass(frozen=True, eq=False)
class PairingContext:
    """What all neighbourhoods share while one set of points is being paired.

    Attributes:
        model: The model.
        points: The points.
        places: Their coordinates, if the model needs them.
        gaps: The record of missing values.
        values: If given, integrals need to be accurate at these estimates only. Otherwise they
            must be for all that the bounds allow.
        exact_at: Estimates at which integrals must be exact, even for a radius with no step.
        warnings: Collects the warnings.
        incomplete_points: Collects the rows of the points that lack a value which they need.
        finished: Collects the pairs of each neighbourhood that is done.
        stepwise: Collects the estimates for which integrals hold only at their grids' values.
    """

    model: Model
    points: Table
    places: Places | None
    gaps: MissingValues
    values: EstimateValues | None = None
    exact_at: EstimateValues = field(default_factory=dict)
    warnings: list[Diagnostic] = field(default_factory=list)
    incomplete_points: list[Ints] = field(default_factory=list)
    finished: dict[e.Neighbourhood, Pairs] = field(default_factory=dict)
    stepwise: set[str] = field(default_factory=set)

    @cached_property
    def estimates(self) -> Mapping[str, Estimate]:
        """The model's estimates. Those that have `values` are narrowed to a choice among them."""
        estimates = dict(self.model.estimates)
        for name, values in (self.values or {}).items():
            if choices := tuple(sorted({float(x) for x in values if np.isfinite(x)})):
                estimates[name] = replace(
                    estimates[name], lower=choices[0], upper=choices[-1], step=None, choices=choices
                )
        return estimates


@dataclass(frozen=True, eq=False)
class Query:
    """A request for the pairs of the neighbourhood `over`."""

    context: PairingContext
    over: e.Neighbourhood

    @cached_property
    def sums(self) -> list[e.Sum]:
        """The model's sums that run over this neighbourhood."""
        return [total for total in self.context.model.sums if total.over == self.over]

    @property
    def span(self) -> Span | None:
        """Where the first of them is written, for messages."""
        return self.sums[0].span

    @property
    def spec(self) -> TableSpec:
        """The model's declaration of the table of objects."""
        return self.context.model.objects[self.over.table]

    @property
    def points(self) -> Table:
        return self.context.points

    @property
    def places(self) -> Places:
        """The coordinates of the points."""
        assert self.context.places is not None
        return self.context.places

    @property
    def estimates(self) -> Mapping[str, Estimate]:
        """The estimates, with the bounds that the pairs must serve.

        A plain sum keeps the declared bounds even where the context gives values. It then meets
        the same objects, and so the same levels, as in a fit.
        """
        return self.context.model.estimates if self.over.word == "sum" else self.context.estimates

    @cached_property
    def needs_direction(self) -> bool:
        """Whether some sum uses a pair variable, such as `bearing`."""
        return any(isinstance(node, e.PairVariable) for total in self.sums for node in total.walk())

    @cached_property
    def pair_conditions(self) -> list[e.Expr]:
        """The conditions after `where` that depend on more than the object."""
        return [test for test in self._conditions if not test.inputs <= {self.over.table}]

    @property
    def _conditions(self) -> list[e.Expr]:
        return e.operands("and", self.over.where) if self.over.where else []

    def candidates(self, table: Table) -> CandidateObjects:
        """The objects of `table` that pass the conditions which depend on the object alone."""
        gaps, by_columns = self.context.gaps, self.spec.by_columns
        conditions = [test for test in self._conditions if test not in self.pair_conditions]
        passes, _ = evaluate_condition(e.chain("and", conditions, e.ONE), Rows.of(table), gaps)
        rows = np.flatnonzero(passes)
        objects = table.take(rows)
        radii = self._object_radii(objects)
        for column in by_columns:
            gaps.handle_missing(objects, column, objects.labels(column).codes < 0, self.span)
        groups = shared_plots(self.points, objects, by_columns) if by_columns else None
        return CandidateObjects(objects, None, groups, radii, rows)

    def to_points_system(self, places: Places, origin: str) -> Places:
        """Put `places`, which come from the file `origin`, in the points' reference system."""
        warnings = self.context.warnings
        return to_system_of(places, origin, self.places, self.points.origin, warnings)

    def pair_radii(self, pairs: Pairs, object_radii: Floats) -> Floats:
        """The largest radius of each pair. `object_radii` has that of each pair's object."""
        radius = self.over.radius
        if radius is None or self.points.name not in radius.inputs:
            return object_radii
        self.context.incomplete_points.append(self.context.gaps.check(radius, pairs))
        return largest_radius(radius, pairs, self.estimates)

    def select(self, pairs: Pairs, object_radii: Floats) -> Pairs:
        """The pairs that are within their radius and pass the `pair_conditions`."""
        if self.over.radius is not None:
            near = pairs.least_distance() <= self.pair_radii(pairs, object_radii)
            pairs = pairs if near.all() else pairs.take(near)
        return self.passing(pairs, self.pair_conditions)

    def passing(self, pairs: Pairs, conditions: Sequence[e.Expr]) -> Pairs:
        """The pairs that pass all these conditions."""
        if not conditions:
            return pairs
        condition = e.chain("and", conditions, e.ONE)
        passes, incomplete = evaluate_condition(condition, pairs, self.context.gaps)
        self.context.incomplete_points.append(incomplete)
        return pairs.take(passes)

    def density(self, pairs: Pairs) -> Floats:
        """The factor that each pair's object contributes to its measure.

        Raises DataError where that is missing or not finite.
        """
        density = self.over.density or e.ONE
        values = pairs.value(density)
        if not np.isfinite(values).all():
            self.context.gaps.check(density, pairs)
            _check_defined(np.where(np.isfinite(values), 0, np.nan), density, pairs)
        return values

    def _object_radii(self, objects: Table) -> Floats:
        """The largest radius of each object, over all points and all allowed estimates."""
        radius, points = self.over.radius, self.points
        if radius is None:
            return np.full(len(objects), np.inf)
        for part in _single_table_parts(radius):
            rows = Rows.of(points if points.name in part.inputs else objects)
            incomplete = self.context.gaps.check(part, rows)
            self.context.incomplete_points.append(incomplete)
            if part.is_data and part is radius and not len(incomplete):
                _check_defined(rows.value(part), part, rows)
        if isinstance(radius, e.Number) and radius.value < 0:
            raise DataError("this radius is negative", radius.span, "Give a distance of 0 or more.")
        rows = Rows({points.name: points, objects.name: objects}, Rows.of(objects).index)
        return np.nan_to_num(
            largest_radius(radius, rows, self.estimates), nan=np.inf, posinf=np.inf
        )


def evaluate_condition(condition: e.Expr, rows: Rows, gaps: MissingValues) -> tuple[Mask, Ints]:
    """Where a condition is true, and the points that lack a value which it needs.

    Raises DataError where it is undefined for any other reason.
    """
    incomplete = gaps.check(condition, rows)
    value = rows.value(condition)
    excused = np.isin(next(iter(rows.index.values())), incomplete)  # the points come first
    _check_defined(np.where(excused, 0.0, value), condition, rows)
    return np.abs(value) > 0, incomplete


def _check_defined(value: Floats, expr: e.Expr, rows: Rows) -> None:
    """Raise DataError, naming the first of the rows for which `value` is NaN."""
    undefined = np.flatnonzero(np.isnan(value))
    if len(undefined):
        where = " and ".join(
            f"{rows.tables[name].origin}, {rows.tables[name].rows_text(index[undefined[:1]])}"
            for name, index in rows.index.items()
        )
        remedy = "Look for the log or root of a negative number, or 0 / 0, and test for it first."
        raise DataError(f"'{show(expr)}' has no value for {where}", expr.span, remedy)


def _single_table_parts(expr: e.Expr) -> list[e.Expr]:
    """The largest subexpressions that read one table at most, and that every pair needs."""
    if len(expr.inputs) <= 1:
        return [expr]
    if isinstance(expr, e.If):  # which branch is needed shows only once there are pairs
        return _single_table_parts(expr.condition)
    return [part for child in expr.children for part in _single_table_parts(child)]

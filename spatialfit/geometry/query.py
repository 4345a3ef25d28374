"""What one neighbourhood asks of its objects, and the tests that every kind's pairs must pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.gaps import Gaps
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError, Span, counted
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.plots import shared_plots
from spatialfit.geometry.radii import largest
from spatialfit.geometry.reference import Places, measured, reconcile
from spatialfit.language import expressions as e
from spatialfit.language.model import Estimate, Model, TableSpec
from spatialfit.language.printing import show

Values = Mapping[str, Sequence[float]]  # of estimates, by name: one for each level


@dataclass(frozen=True, eq=False)
class Reach:
    """The objects that a neighbourhood draws on: their places, groups and largest radii."""

    objects: Table
    places: Places | None  # of objects that are mapped points
    groups: tuple[Ints, Ints] | None  # of the points, and of these objects
    radii: Floats
    members: Ints  # where these objects stand in the table that they were drawn from


@dataclass(frozen=True, eq=False)
class Survey:
    """One pass over the points. It collects warnings, and the points that lack a value.

    Integrals are made for just the `values`, if there are any. Otherwise they are made for all
    that the estimates allow, and are exact for a radius in `focus` even if it has no step.
    """

    model: Model
    points: Table
    places: Places | None
    gaps: Gaps
    values: Values | None = None
    focus: Values = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    lost: list[Ints] = field(default_factory=list)
    paired: dict[e.Neighbourhood, Pairs] = field(default_factory=dict)  # so far
    stepwise: set[str] = field(default_factory=set)

    @cached_property
    def estimates(self) -> Mapping[str, Estimate]:
        """The model's estimates, or, for those that have `values`, a list of just these."""
        estimates = dict(self.model.estimates)
        for name, values in (self.values or {}).items():
            if own := tuple(sorted({float(x) for x in values if np.isfinite(x)})):
                estimates[name] = replace(
                    estimates[name], lower=own[0], upper=own[-1], step=None, choices=own
                )
        return estimates


@dataclass(frozen=True, eq=False)
class Query:
    survey: Survey
    over: e.Neighbourhood

    @cached_property
    def sums(self) -> list[e.Sum]:
        return [total for total in self.survey.model.sums if total.over == self.over]

    @property
    def span(self) -> Span | None:
        return self.sums[0].span

    @property
    def spec(self) -> TableSpec:
        return self.survey.model.objects[self.over.table]

    @property
    def points(self) -> Table:
        return self.survey.points

    @property
    def places(self) -> Places:
        assert self.survey.places is not None
        return self.survey.places

    @property
    def estimates(self) -> Mapping[str, Estimate]:
        """A plain sum keeps its whole reach at given values, and so its check of the levels."""
        return self.survey.model.estimates if self.over.word == "sum" else self.survey.estimates

    @cached_property
    def directed(self) -> bool:
        """Whether the pairs need their direction."""
        return any(isinstance(n, e.PairVariable) for total in self.sums for n in total.walk())

    @cached_property
    def pair_tests(self) -> list[e.Expr]:
        """The conditions after `where` that an object alone does not settle."""
        return [test for test in self._tests if not test.inputs <= {self.over.table}]

    @property
    def _tests(self) -> list[e.Expr]:
        return e.operands("and", self.over.where) if self.over.where else []

    def draw(self, objects: Table) -> Reach:
        """The objects that pass their own conditions."""
        own = e.chain("and", [t for t in self._tests if t not in self.pair_tests], e.ONE)
        gaps, by = self.survey.gaps, self.spec.by_columns
        members = np.flatnonzero(holds(own, Rows.of(objects), gaps)[0])
        drawn = objects.take(members)
        radii = self._radii(drawn)
        for column in by:
            gaps.lacking(drawn, column, drawn.labels(column).codes < 0, self.span)
        return Reach(
            drawn, None, shared_plots(self.points, drawn, by) if by else None, radii, members
        )

    def alongside(self, there: Places, origin: str) -> Places:
        """Objects' places in the points' reference system."""
        warnings = self.survey.warnings
        if self.places.crs is None:
            there = measured(there, origin, warnings)
        return reconcile(there, origin, self.places, self.points.origin, warnings)

    def extents(self, there: Places) -> str:
        """Where the points and these places lie, for a message that they do not meet."""
        ours, theirs = (
            " by ".join(f"{axis.min():.8g} to {axis.max():.8g}" for axis in places.xy.T)
            for places in (self.places, there)
        )
        return f"the points span {ours}, the objects {theirs}"

    def note_off_the_map(self, points: Mask, origin: str) -> None:
        if points.any():
            self.survey.warnings.append(
                f"the reach of {counted(int(points.sum()), 'point')} runs off the edge of {origin} "
                f"({self.points.origin}, {self.points.rows_text(points)}), and what lies beyond is "
                "left out. Use a wider map, a smaller radius, or 'inside ... margin'"
            )

    def limits(self, pairs: Pairs, radii: Floats) -> Floats:
        """Each pair's largest radius, given its object's."""
        radius = self.over.radius
        if radius is None or self.points.name not in radius.inputs:
            return radii
        self.survey.lost.append(self.survey.gaps.check(radius, pairs))
        return largest(radius, pairs, self.estimates)

    def narrow(self, pairs: Pairs, radii: Floats) -> Pairs:
        """The pairs within the radius that pass the conditions."""
        if self.over.radius is not None:
            near = pairs.least_distance() <= self.limits(pairs, radii)
            pairs = pairs if near.all() else pairs.take(near)
        return self.passing(pairs, self.pair_tests)

    def passing(self, pairs: Pairs, tests: Sequence[e.Expr]) -> Pairs:
        if not tests:
            return pairs
        kept, open_ = holds(e.chain("and", tests, e.ONE), pairs, self.survey.gaps)
        self.survey.lost.append(open_)
        return pairs.take(kept)

    def density(self, pairs: Pairs, of_objects: Floats | None = None) -> Floats:
        """The density at each pair. `of_objects` spares evaluating it for each batch."""
        density = self.over.density or e.ONE
        values = pairs.value(density) if of_objects is None else of_objects[pairs.item]
        if not np.isfinite(values).all():
            self.survey.gaps.check(density, pairs)
            check_defined(np.where(np.isfinite(values), 0, np.nan), density, pairs)
        return values

    def _radii(self, objects: Table) -> Floats:
        radius, points, survey = self.over.radius, self.points, self.survey
        if radius is None:
            return np.full(len(objects), np.inf)
        for part in _single_table_parts(radius):
            rows = Rows.of(points if points.name in part.inputs else objects)
            survey.lost.append(lost := survey.gaps.check(part, rows))
            if part.is_data and part is radius and not len(lost):
                check_defined(rows.value(part), part, rows)
        if isinstance(radius, e.Number) and radius.value < 0:
            raise DataError("this radius is negative", radius.span, "Give a distance of 0 or more.")
        rows = Rows({points.name: points, objects.name: objects}, Rows.of(objects).index)
        return np.nan_to_num(largest(radius, rows, self.estimates), nan=np.inf, posinf=np.inf)


def holds(condition: e.Expr, rows: Rows, gaps: Gaps) -> tuple[Mask, Ints]:
    """Where a condition is true, and the points for which a missing value leaves it open."""
    lost = gaps.check(condition, rows)
    value = rows.value(condition)
    excused = np.isin(next(iter(rows.index.values())), lost)  # the points come first
    check_defined(np.where(excused, 0.0, value), condition, rows)
    return np.abs(value) > 0, lost


def check_defined(value: Floats, expr: e.Expr, rows: Rows) -> None:
    if (bad := np.flatnonzero(np.isnan(value))).size:
        places = " and ".join(
            f"{rows.tables[name].origin}, {rows.tables[name].rows_text(index[bad[:1]])}"
            for name, index in rows.index.items()
        )
        remedy = "Look for the log or root of a negative number, or 0 / 0, and test for it first."
        raise DataError(f"'{show(expr)}' has no value for {places}", expr.span, remedy)


def _single_table_parts(expr: e.Expr) -> list[e.Expr]:
    if len(expr.inputs) <= 1:
        return [expr]
    if isinstance(expr, e.If):  # which branch is needed shows only once there are pairs
        return _single_table_parts(expr.condition)
    return [part for child in expr.children for part in _single_table_parts(child)]

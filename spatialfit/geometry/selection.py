"""Which points a fit uses, and why each of the others is left out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.data import loading
from spatialfit.data.missing_values import MissingValues
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.geometry.coordinates import locate
from spatialfit.geometry.diagnostics import points as notices
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.places import Places
from spatialfit.geometry.query import evaluate_condition
from spatialfit.geometry.reconciling import in_ground_metres, with_projection_of, with_unit_of
from spatialfit.geometry.regions import outside_and_margin
from spatialfit.language import expressions as e
from spatialfit.language.model import Model, Region
from spatialfit.language.printing import show


@dataclass(frozen=True, eq=False)
class Omission:
    """Points that are left out. `reason` completes 'This point is left out because ...'."""

    rows: Table
    reason: str


class PointSelection:
    """The points that remain as unusable ones are dropped. Warnings are appended to `warnings`.

    Attributes:
        points: Those that remain. It is a new object after every drop, and only then.
        places: Their coordinates, once `keep_usable` has read them, if the model needs any.
        omissions: Those that were dropped.
        empty_count: How many were dropped because a mean had nothing to average.
    """

    def __init__(
        self, model: Model, points: Table, gaps: MissingValues, warnings: list[Diagnostic]
    ) -> None:
        self._model, self._gaps, self._warnings = model, gaps, warnings
        self.points = points
        self.places: Places | None = None
        self.omissions: list[Omission] = []
        self.empty_count = 0

    def keep_usable(self, layers: Iterable[Layer], boundary: Any) -> None:
        """Drop the points that fail `where`, lack a value or a place, or are not `inside`.

        These are the tests that need no pairs. `boundary` replaces the file that `inside` names.
        """
        model, gaps, spec = self._model, self._gaps, self._model.points
        if spec.where is not None:
            passes, undecided = evaluate_condition(spec.where, Rows.of(self.points), gaps)
            self.drop_incomplete(undecided)
            failing = np.flatnonzero(~np.delete(passes, undecided))
            self._drop(failing, f"it fails 'where {show(spec.where)}'")
        points, rows = self.points, Rows.of(self.points)
        incomplete = [gaps.check(expr, rows) for expr in loading.point_expressions(model)]
        for objects in loading.table_specs(model)[1:]:
            incomplete += [
                gaps.handle_missing(points, column, points.labels(column).codes < 0, objects.span)
                for column in objects.by_columns
            ]
        if loading.points_are_plot_centres(model, spec, points):
            self.places = Places(np.zeros((len(points), 2)))
            self._warnings.append(notices.placed_at_origin(points))
        elif loading.needs_places(model, spec):
            self.places, unplaced = locate(spec, points, gaps)
            incomplete.append(unplaced)
        self.drop_incomplete(np.concatenate(incomplete))
        if self.places is None:
            return
        systems = {layer.table.origin: layer.system() for layer in layers}
        self.places = with_projection_of(self.places, points.origin, systems, self._warnings)
        self.places = in_ground_metres(self.places, points.origin, self._warnings)
        for system in systems.values():
            self.places = with_unit_of(self.places, points.origin, system, self._warnings)
        if spec.inside and len(self.points):
            self._keep_inside(spec.inside, self.places, boundary)

    def _keep_inside(self, region: Region, places: Places, boundary: Any) -> None:
        outside, in_margin = outside_and_margin(
            self._model, region, places, self._warnings, boundary
        )
        if outside.any():
            self._warnings.append(notices.outside_boundary(self.points, outside))
        if in_margin.any():
            self._warnings.append(notices.in_margin(in_margin, region.margin))
        self._drop(np.flatnonzero(outside), "it lies outside the boundary")
        reason = f"it lies in the margin, within {region.margin:g} of the boundary"
        self._drop(np.flatnonzero(in_margin[~outside]), reason)

    def drop_incomplete(self, rows: Ints) -> None:
        """Drop points that lack a value. The reason given is the first column that each lacks."""
        unexplained, spec = self.points.take(np.unique(rows)), self._model.points
        if not len(unexplained):
            return
        columns = [*loading.named_columns(self._model, spec), *spec.place.columns]
        for column in filter(unexplained.has, columns):
            if (absent := unexplained.missing(column)).any():
                self.omissions.append(Omission(unexplained.take(absent), f"'{column}' is missing"))
                unexplained = unexplained.take(~absent)
        if len(unexplained):
            self.omissions.append(Omission(unexplained, "it has no place"))
        self._drop(rows, None)

    def drop_empty(self, rows: Ints, mean: e.Sum) -> None:
        """Drop points at which a `mean` has nothing to average."""
        self._warnings.append(notices.empty_mean(self.points, rows, mean.over.table))
        self.empty_count += len(rows)
        self._drop(rows, f"the mean over {mean.over.table} has nothing to average there")

    def _drop(self, rows: Ints, reason: str | None) -> None:
        """Remove these points. `reason` is None if they are in `omissions` already."""
        if not len(rows):
            return
        if reason is not None:
            self.omissions.append(Omission(self.points.take(rows), reason))
        kept = np.delete(np.arange(len(self.points)), rows)
        self.points = self.points.take(kept)
        if self.places is not None:
            self.places = self.places.take(kept)

"""Which points a fit uses, and why each of the others is left out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.data import loading
from spatialfit.data.gaps import Gaps
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import counted
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.places import locate
from spatialfit.geometry.query import holds
from spatialfit.geometry.reference import Places, measured, with_unit_of
from spatialfit.geometry.regions import outside_and_margin
from spatialfit.language import expressions as e
from spatialfit.language.model import Model, Region
from spatialfit.language.printing import show


@dataclass(frozen=True, eq=False)
class Omission:
    """`reason` completes 'This point is left out because ...'."""

    rows: Table
    reason: str


class Selection:
    """The points that are left so far, with their places once those are known."""

    def __init__(self, model: Model, points: Table, gaps: Gaps, warnings: list[str]) -> None:
        self._model, self._gaps, self._warnings = model, gaps, warnings
        self.points = points
        self.places: Places | None = None
        self.omissions: list[Omission] = []
        self.empty = 0  # how many had nothing to average

    def keep_usable(self, layers: Iterable[Layer], boundary: Any) -> None:
        """Make every test that needs no pairs."""
        model, gaps, spec = self._model, self._gaps, self._model.points
        if spec.where is not None:
            kept, lost = holds(spec.where, Rows.of(self.points), gaps)
            self.drop_lacking(lost)
            self._drop(
                np.flatnonzero(~np.delete(kept, lost)), f"it fails 'where {show(spec.where)}'"
            )
        points, rows = self.points, Rows.of(self.points)
        needed = [gaps.check(expr, rows) for expr in loading.point_expressions(model)]
        for objects in loading.table_specs(model)[1:]:
            needed += [
                gaps.lacking(points, column, points.labels(column).codes < 0, objects.span)
                for column in objects.by_columns
            ]
        if loading.stands_at_origin(model, spec, points):
            self.places = Places(np.zeros((len(points), 2)))
            self._warnings.append(
                f"{points.origin} has no columns x and y, so each point is put at its plot's origin"
            )
        elif loading.needs_places(model, spec):
            self.places, unplaced = locate(spec, points, gaps)
            needed.append(unplaced)
        self.drop_lacking(np.concatenate(needed))
        if self.places is None:
            return
        self.places = measured(self.places, points.origin, self._warnings)
        for layer in layers:
            self.places = with_unit_of(self.places, points.origin, layer.system(), self._warnings)
        if spec.inside and len(self.points):
            self._keep_inside(spec.inside, self.places, boundary)

    def _keep_inside(self, region: Region, places: Places, boundary: Any) -> None:
        points = self.points
        outside, near = outside_and_margin(self._model, region, places, boundary)
        if outside.any():
            self._warnings.append(
                f"{points.origin}: left out {counted(int(outside.sum()), 'point')} outside the "
                f"boundary, in {points.rows_text(outside)}. If they were measured inside it, "
                "check their coordinates"
            )
        if near.any():
            self._warnings.append(
                f"left out {counted(int(near.sum()), 'point')} in the margin, "
                f"within {region.margin:g} of the boundary"
            )
        self._drop(np.flatnonzero(outside), "it lies outside the boundary")
        reason = f"it lies in the margin, within {region.margin:g} of the boundary"
        self._drop(np.flatnonzero(near[~outside]), reason)

    def drop_lacking(self, rows: Ints) -> None:
        """Leave out points that `Gaps` has found to lack a value."""
        lacking, spec = self.points.take(np.unique(rows)), self._model.points
        if not len(lacking):
            return
        for column in filter(
            lacking.has, [*loading.named_columns(self._model, spec), *spec.place.columns]
        ):
            if (absent := lacking.missing(column)).any():
                self.omissions.append(Omission(lacking.take(absent), f"'{column}' is missing"))
                lacking = lacking.take(~absent)
        if len(lacking):
            self.omissions.append(Omission(lacking, "it has no place"))
        self._drop(rows, None)

    def drop_empty(self, rows: Ints, mean: e.Sum) -> None:
        points, what = self.points, f"the mean over {mean.over.table}"
        self._warnings.append(
            f"{points.origin}: left out {counted(len(rows), 'point')} for which {what} has "
            f"nothing to average: {points.rows_text(rows)}"
        )
        self.empty += len(rows)
        self._drop(rows, f"{what} has nothing to average there")

    def _drop(self, rows: Ints, reason: str | None) -> None:
        if not len(rows):
            return
        if reason is not None:
            self.omissions.append(Omission(self.points.take(rows), reason))
        kept = np.delete(np.arange(len(self.points)), rows)
        self.points = self.points.take(kept)
        self.places = self.places and self.places.take(kept)

"""`FitRecord`: the part of a fit that prediction needs, kept in memory or read from fit.json."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.data import loading
from spatialfit.data.stored_levels import match_estimates
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError, counted
from spatialfit.language.model import Model
from spatialfit.prediction.map_grid import MapGrid
from spatialfit.prediction.maps import MapPlan, predict_map
from spatialfit.prediction.points import Prediction, for_new_points, predict, read_new_points
from spatialfit.storage.folder import RESULT_FILE
from spatialfit.storage.provenance import (
    has_changed,
    reading,
    restore_estimates,
    restore_files,
    restore_model,
)


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """A model, its fitted estimates and the tables that it was fitted to.

    Attributes:
        model: The checked model.
        estimates: The fitted values, by name and then by level.
        tables: The fit's tables by name: the paths of their files, or the tables themselves.
        fingerprints: What fit.json says of each table, to tell whether its file has changed.
            Empty where the tables are still in memory.
    """

    model: Model
    estimates: dict[str, Any]
    tables: Mapping[str, Any]
    fingerprints: Mapping[str, Mapping[str, object]] = field(default_factory=dict)

    def predict(
        self,
        new_tables: Mapping[str, Any],
        grid: float | str | None,
        extent: Sequence[float] | None,
        at: Mapping[str, Any],
    ) -> tuple[Prediction, MapGrid | None]:
        """Predict with `new_tables` in place of the fit's own: at the points, or on a `grid`.

        `grid`, `extent` and `at` are as in `SavedFit.predict`. Returns the prediction, and the
        layout of the map's cells if it is of a map.
        """
        if grid is None and (extent is not None or at):
            raise UsageError("an extent or --at describes a map", remedy="Add --grid SIZE.")
        model, estimates = match_estimates(self.model, self.estimates)
        supplied, warnings = self._read_tables(model, new_tables, on_map=grid is not None)
        points_name = model.points.name
        map_grid = None
        if grid is not None:
            prediction, map_grid = predict_map(
                model, estimates, supplied, MapPlan(grid, extent, at)
            )
            if undefined := int(np.isnan(prediction.values).sum()):
                message = f"the model is not finite at {counted(undefined, 'cell')}"
                warnings.append(Diagnostic("cells-not-finite", message))
        elif points_name in new_tables:
            supplied[points_name] = new_points = read_new_points(model, supplied)
            prediction = predict(for_new_points(model, new_points), estimates, supplied)
            if skipped := len(new_points.row_names) - len(prediction.points):
                message = f"{skipped:,} rows have no prediction: the model leaves them out"
                warnings.append(Diagnostic("rows-not-predicted", message))
        else:
            prediction = predict(model, estimates, supplied)
        return replace(prediction, warnings=(*warnings, *prediction.warnings)), map_grid

    def _read_tables(
        self, model: Model, new_tables: Mapping[str, Any], on_map: bool
    ) -> tuple[dict[str, Any], list[Diagnostic]]:
        """The tables to predict from, and a warning for each saved one that has changed."""
        supplied = {**self.tables, **new_tables}
        warnings = []
        for spec in loading.table_specs(model):
            is_replaced = spec.name in new_tables or (on_map and spec.name == model.points.name)
            if is_replaced or spec.name not in self.fingerprints:
                continue
            supplied[spec.name] = sheet = loading.read_one(model, spec, supplied)
            table = Table.whole(spec.name, sheet)
            if has_changed(model, spec, table, self.fingerprints[spec.name]):
                message = f"{sheet.origin} has changed since the fit"
                remedy = f"Fit again, or give the table to use with --data {spec.name}=FILE"
                warnings.append(Diagnostic("data-changed", message, remedy))
        return supplied, warnings


def read_record(path: Path) -> FitRecord:
    """Read a fit.json, or the folder that holds one. Raises UsageError if it is no saved fit."""
    file = path / RESULT_FILE if path.is_dir() else path
    with reading(file, "a saved fit", "Give the fit.json that 'fit --out' wrote.") as document:
        fingerprints = {
            name: dict(entry) for name, entry in document["data"].items() if "sha256" in entry
        }
        model = restore_model(document, file.parent)
        files = restore_files(document, file.parent)
        # A table that came from a data frame must be passed again, not read from the model's file.
        points = replace(model.points, path=None)
        objects = {name: replace(spec, path=None) for name, spec in model.objects.items()}
        model = replace(model, points=points, objects=objects)
        return FitRecord(model, restore_estimates(document, model), files, fingerprints)

"""A saved fit, which can predict with no model file at hand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialfit.api.arguments import PathLike
from spatialfit.data import loading
from spatialfit.data.stored_levels import match_estimates
from spatialfit.data.table import Table
from spatialfit.errors import UsageError, counted
from spatialfit.language.model import Model
from spatialfit.prediction.map_grid import Raster
from spatialfit.prediction.maps import MapPlan, predict_map
from spatialfit.prediction.points import Prediction, predict, read_new_points, with_tests_for
from spatialfit.storage.provenance import (
    has_changed,
    reading,
    restore_estimates,
    restore_files,
    restore_model,
)
from spatialfit.storage.spreadsheet import beside_points

if TYPE_CHECKING:
    import pandas as pd


def load_fit(path: PathLike) -> SavedFit:
    """Read a fit.json, or the folder that holds one."""
    file = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
    with reading(file, "a saved fit", "Give the fit.json that 'fit --out' wrote.") as document:
        sums = {name: dict(each) for name, each in document["data"].items() if "sha256" in each}
        model, files = restore_model(document, file.parent), restore_files(document, file.parent)
        # A table that came from a data frame must be passed again, not read from the model's file.
        points = replace(model.points, path=None)
        objects = {name: replace(spec, path=None) for name, spec in model.objects.items()}
        model = replace(model, points=points, objects=objects)
        return SavedFit(model, restore_estimates(document, model), files, sums)


@dataclass(frozen=True, eq=False, repr=False)
class SavedFit:
    """A model with its `estimates`, from `load_fit`."""

    _model: Model
    estimates: dict[str, Any]
    _tables: Mapping[str, Any]
    _checksums: Mapping[str, Mapping[str, object]]  # each table's record in the saved `data`

    def predict(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        grid: float | str | None = None,
        extent: Sequence[float] | None = None,
        at: Mapping[str, Any] | None = None,
        **tables: Any,
    ) -> pd.DataFrame:
        """The points with a column `predicted`; any warnings are in the frame's `attrs`.

        A table that is not given is the fit's own. `grid` is a cell size, or the name of a raster
        table whose cells to take: the points are then the cells within `extent` (x, y, x, y),
        with their other columns held at the values `at`.
        """
        import pandas as pd

        found, _ = self._predict({**(data or {}), **tables}, grid, extent, at or {})
        frame = pd.DataFrame(predicted_columns(found))
        frame.attrs["warnings"] = [str(each) for each in found.warnings]
        return frame

    def _predict(
        self,
        given: Mapping[str, Any],
        cells: float | str | None,
        extent: Sequence[float] | None,
        at: Mapping[str, Any],
    ) -> tuple[Prediction, Raster | None]:
        if cells is None and (extent is not None or at):
            raise UsageError("an extent or --at describes a map", remedy="Add --grid SIZE.")
        model, estimates = match_estimates(self._model, self.estimates)
        supplied, name, raster = {**self._tables, **given}, model.points.name, None
        notes = []
        for spec in loading.table_specs(model)[cells is not None :]:
            if spec.name in self._checksums.keys() - given.keys():
                supplied[spec.name] = sheet = loading.read_one(model, spec, supplied)
                if has_changed(
                    model, spec, Table.whole(spec.name, sheet), self._checksums[spec.name]
                ):
                    notes.append(f"{sheet.origin} has changed since the fit")
        if cells is not None:
            found, raster = predict_map(model, estimates, supplied, MapPlan(cells, extent, at))
            if undefined := int(np.isnan(found.values).sum()):
                notes.append(f"the model is not finite at {counted(undefined, 'cell')}")
        else:
            if name in given:
                supplied[name] = read_new_points(model, supplied)
                model = with_tests_for(model, supplied[name])
            found = predict(model, estimates, supplied)
            if name in given and (skipped := len(supplied[name].row_names) - len(found.points)):
                notes.append(f"{skipped:,} rows have no prediction: the model leaves them out")
        return replace(found, warnings=(*notes, *found.warnings)), raster


def predicted_columns(found: Prediction) -> dict[str, Sequence[Any]]:
    return beside_points(found.points, {"predicted": found.values.tolist()})

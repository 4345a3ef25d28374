"""A saved fit, which can predict with no model file at hand."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialfit.api.arguments import PathLike
from spatialfit.data import loading
from spatialfit.data.gaps import Gaps
from spatialfit.data.stored_levels import match_estimates
from spatialfit.data.table import Table
from spatialfit.errors import UsageError, suggest
from spatialfit.geometry.places import locate
from spatialfit.language.model import Model
from spatialfit.results import prediction
from spatialfit.results.prediction import Prediction, Raster
from spatialfit.results.provenance import (
    checksum,
    reading,
    restore_estimates,
    restore_files,
    restore_model,
)
from spatialfit.results.spreadsheet import beside_points

if TYPE_CHECKING:
    import pandas as pd


def load_fit(path: PathLike) -> SavedFit:
    """Read a fit.json, or the folder that holds one."""
    file = Path(path) / "fit.json" if Path(path).is_dir() else Path(path)
    with reading(file, "a saved fit", "Give the fit.json that 'fit --out' wrote.") as document:
        sums = {name: each["sha256"] for name, each in document["data"].items() if "sha256" in each}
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
    _checksums: Mapping[str, str]

    def predict(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        grid: float | None = None,
        extent: Sequence[float] | None = None,
        at: Mapping[str, Any] | None = None,
        **tables: Any,
    ) -> pd.DataFrame:
        """The points with a column `predicted`; any warnings are in the frame's `attrs`.

        A table that is not given is the fit's own. `grid` is a cell size: the points are then
        the cells of `extent` (x, y, x, y), with their other columns held at the values `at`.
        """
        import pandas as pd

        found, _ = self._predict({**(data or {}), **tables}, grid, extent, at or {})
        frame = pd.DataFrame(predicted_columns(found))
        frame.attrs["warnings"] = list(found.warnings)
        return frame

    def _predict(
        self,
        given: Mapping[str, Any],
        step: float | None,
        extent: Sequence[float] | None,
        at: Mapping[str, Any],
    ) -> tuple[Prediction, Raster | None]:
        model, estimates = match_estimates(self._model, self.estimates)
        supplied, raster = {**self._tables, **given}, None
        name = model.points.name
        if step is None and (extent or at):
            raise UsageError("an extent or --at describes a grid", remedy="Add --grid STEP.")
        if step is not None:
            raster, supplied[name] = self._grid(supplied, step, extent, at)
        if step is not None or name in given:
            model, supplied = prediction.at_new_points(model, supplied)
        found = prediction.predict(model, estimates, supplied, gaps=step is not None)
        own = found.problem.dataset.tables
        notes = [
            f"{own[spec.name].origin} has changed since the fit"
            for spec in loading.table_specs(self._model)
            if spec.name in self._checksums.keys() - given.keys() - {name if step else ""}
            and checksum(self._model, spec, own[spec.name]) != self._checksums[spec.name]
        ]
        if name in given and (skipped := len(own[name].sheet.row_names) - len(own[name])):
            notes.append(f"{skipped:,} rows have no prediction: the model leaves them out")
        return replace(found, warnings=(*notes, *found.warnings)), raster

    def _grid(
        self,
        supplied: Mapping[str, Any],
        step: float,
        extent: Sequence[float] | None,
        at: Mapping[str, Any],
    ) -> tuple[Raster, Any]:
        model = self._model
        for key in at:
            if key not in (known := prediction.covariates(model)):
                remedy = suggest(key, known, "columns to hold")
                raise UsageError(f"--at {key}: the model needs no such column", remedy=remedy)
        if not loading.needs_places(model, model.points):
            raise UsageError("this model has no map to lay a grid on", remedy="Give --points FILE.")
        crs = None
        if extent is None or supplied.get(model.points.name) is not None:
            table = Table.whole(model.points.name, loading.read_one(model, model.points, supplied))
            places, lost = locate(model.points, table, Gaps(model))
            xy, crs = np.delete(places.xy, lost, axis=0), table.sheet.crs
            extent = extent or (*xy.min(axis=0), *xy.max(axis=0))
        raster = Raster.covering(tuple(map(float, extent)), step)
        return raster, prediction.grid_sheet(model, raster, at, crs)


def predicted_columns(found: Prediction) -> dict[str, Sequence[Any]]:
    return beside_points(found.problem.dataset.points, {"predicted": found.values.tolist()})

"""`FitRecord`: the part of a fit that prediction needs, kept in memory or read from fit.json."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.data import loading
from spatialfit.data.stored_levels import match_estimates
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError, counted, suggest
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.prediction.intervals import KINDS, Sampling, parameter_names, with_interval
from spatialfit.prediction.map_grid import MapGrid
from spatialfit.prediction.maps import MapPlan, predict_map
from spatialfit.prediction.points import (
    Prediction,
    for_new_points,
    predict,
    read_new_points,
    without_response,
)
from spatialfit.storage.folder import RESULT_FILE
from spatialfit.storage.provenance import (
    has_changed,
    reading,
    restore_estimates,
    restore_files,
    restore_model,
)
from spatialfit.storage.sampling import restore_sampling


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """A model, its fitted estimates and the tables that it was fitted to.

    Attributes:
        model: The checked model.
        estimates: The fitted values, by name and then by level.
        tables: The fit's tables by name: the paths of their files, or the tables themselves.
        fingerprints: What fit.json says of each table, to tell whether its file has changed.
            Empty where the tables are still in memory.
        sampling: The uncertainty of the estimates; None if the fit has no covariance.
    """

    model: Model
    estimates: dict[str, Any]
    tables: Mapping[str, Any]
    fingerprints: Mapping[str, Mapping[str, object]] = field(default_factory=dict)
    sampling: Sampling | None = None

    def predict(
        self,
        new_tables: Mapping[str, Any],
        grid: float | str | None,
        extent: Sequence[float] | None,
        at: Mapping[str, Any],
        interval: str | None = None,
        level: float = 0.95,
    ) -> tuple[Prediction, MapGrid | None]:
        """Predict with `new_tables` in place of the fit's own: at the points, or on a `grid`.

        The other arguments are as in `SavedFit.predict`. Returns the prediction, and the
        layout of the map's cells if it is of a map.
        """
        if grid is None and (extent is not None or at):
            raise UsageError("an extent or --at describes a map", remedy="Add --grid SIZE.")
        model, estimates = match_estimates(self.model, self.estimates)
        supplied, warnings = self.read_tables(model, new_tables, on_map=grid is not None)
        at_new_points = grid is None and model.points.name in new_tables
        map_grids: list[MapGrid] = []

        def evaluate(model: Model, estimates: Mapping[str, Any]) -> Prediction:
            if grid is not None:
                prediction, cells = predict_map(
                    model, estimates, supplied, MapPlan(grid, extent, at)
                )
                map_grids.append(cells)
                return prediction
            if not at_new_points:
                return predict(model, estimates, supplied)
            points = read_new_points(model, supplied)
            tables = supplied | {model.points.name: points}
            return predict(for_new_points(model, points), estimates, tables)

        if interval is None:
            prediction = evaluate(model, estimates)
        else:
            prediction = self._with_interval(model, estimates, evaluate, interval, level)
        if grid is not None and (undefined := int(np.isnan(prediction.values).sum())):
            message = f"the model is not finite at {counted(undefined, 'cell')}"
            warnings.append(Diagnostic("cells-not-finite", message))
        skipped = len(prediction.points.sheet.row_names) - len(prediction.points)
        if at_new_points and skipped:
            message = f"{skipped:,} rows have no prediction: the model leaves them out"
            if skipped == 1:
                message = "1 row has no prediction: the model leaves it out"
            warnings.append(Diagnostic("rows-not-predicted", message))
        prediction = replace(prediction, warnings=(*warnings, *prediction.warnings))
        return prediction, map_grids[0] if map_grids else None

    def _with_interval(
        self,
        model: Model,
        estimates: Mapping[str, Any],
        evaluate: Callable[[Model, Mapping[str, Any]], Prediction],
        kind: str,
        level: float,
    ) -> Prediction:
        """Predict by `evaluate`, with an interval. `estimates` have their levels matched."""
        if kind not in KINDS:
            raise UsageError(
                f"unknown interval '{kind}'", remedy=suggest(str(kind), KINDS, "kinds")
            )
        if self.sampling is None:
            raise UsageError(
                "this fit has no covariance of its estimates, so it gives no intervals",
                remedy="If an earlier release saved it, or a time limit cut it short, fit and save "
                "it again. It needs more points than estimates, and at most 300 fixed ones.",
            )
        renamed = dict(zip(parameter_names(self.estimates), parameter_names(estimates)))
        sampling = replace(
            self.sampling,
            names=[renamed[name] for name in self.sampling.names],
            alternatives=[
                replace(x, estimates=match_estimates(self.model, x.estimates)[1])
                for x in self.sampling.alternatives
            ],
        )
        needed = [model.prediction]
        if kind == "prediction":
            needed += model.arguments
            needed += [model.weights] if model.weights and not model.criterion.varying else []

        def predict_part(expr: e.Expr, values: Mapping[str, Any]) -> Prediction:
            # The other parts stay in it, so that every one needs the same columns of the points.
            rest = [e.call("*", e.ZERO, other) for other in needed if other != expr]
            whole = replace(model, prediction=e.chain("+", [expr, *rest], expr))
            is_mean = expr == model.prediction  # anything else must not meet the criterion's checks
            return evaluate(whole if is_mean else without_response(whole), values)

        return with_interval(model, estimates, sampling, predict_part, kind, level)

    def read_tables(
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
        sampling = restore_sampling(document, model)
        return FitRecord(model, restore_estimates(document, model), files, fingerprints, sampling)

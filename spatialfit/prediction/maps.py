"""Predict over a whole map: on square cells of any size, or on a raster's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data import loading
from spatialfit.data.gaps import Gaps
from spatialfit.data.table import Table
from spatialfit.errors import UsageError, counted, suggest
from spatialfit.geometry.kinds import layer_of
from spatialfit.geometry.kinds.cells import Cells
from spatialfit.geometry.places import locate
from spatialfit.geometry.reference import Places
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.model import Model
from spatialfit.prediction.convolution import Convolved, convolve
from spatialfit.prediction.map_grid import Raster, cell_sheet, check_size, checked_extent
from spatialfit.prediction.points import Prediction, covariates, predict, with_tests_for

_AGREED = 1e-8  # a prediction that a transform's rounding moves by more is worked out pair by pair


@dataclass(frozen=True)
class MapPlan:
    """`cells` is their size, or the name of the raster table whose cells to take."""

    cells: float | str
    extent: Sequence[float] | None
    held: Mapping[str, Any]


def predict_map(
    fitted: Model, estimates: Mapping[str, Any], supplied: Mapping[str, Any], plan: MapPlan
) -> tuple[Prediction, Raster]:
    for key in plan.held:
        if key not in (known := covariates(fitted)):
            remedy = suggest(key, known, "columns to hold")
            raise UsageError(f"--at {key}: the model needs no such column", remedy=remedy)
    if not loading.needs_places(fitted, fitted.points):
        raise UsageError("this model has no map to predict on", remedy="Give --points FILE.")
    layers = {
        spec.name: layer_of(spec, Table.whole(spec.name, loading.read_one(fitted, spec, supplied)))
        for spec in loading.table_specs(fitted)[1:]
    }
    rasters = {name: layer for name, layer in layers.items() if isinstance(layer, Cells)}
    points = _fitted_places(fitted, supplied, plan)
    extent = checked_extent(tuple(map(float, plan.extent))) if plan.extent is not None else None
    if not isinstance(plan.cells, str):
        extent = extent or (*points.xy.min(axis=0), *points.xy.max(axis=0))
        systems = [points.crs, *(layer.system().crs for layer in layers.values())]
        target = Raster.covering(extent, plan.cells, next(filter(None, systems), None))
    elif plan.cells in rasters:
        target = _own_cells(rasters[plan.cells], points, extent)
    else:
        remedy = "Give a cell size, or a raster's name. " + suggest(plan.cells, rasters, "rasters")
        raise UsageError(f"--grid {plan.cells}: the model has no such raster", remedy=remedy)
    centres = Places.in_system(target.centres(), target.crs)
    cells = centres if points.is_bare else replace(points, xy=centres.seen_from(points))

    one = cell_sheet(fitted, cells.take(slice(1)), plan.held)
    model, sums = with_tests_for(fitted, one), {}
    for total in model.sums:
        if layer := rasters.get(total.over.table):
            point = Table.whole(model.points.name, one)
            if found := convolve(model, total, layer, target, point, estimates):
                sums[total] = found
    job = _Map(model, estimates, supplied, cells, plan.held)
    if not sums:
        return job.predict(), target
    result, notes = job.from_sums(sums), []
    if centres.differs_from(points):
        notes.append(
            f"distances and directions on this map are those of {target.crs.name}, and differ "
            f"slightly from the fit's in {points.crs.name}"
        )
    if partial := int(np.any([each.partial for each in sums.values()], axis=0).sum()):
        notes.append(
            f"the reach of {counted(partial, 'cell')} runs off the raster, so their predictions "
            "rest on only a part of their surroundings"
        )
    return replace(result, warnings=(*result.warnings, *notes)), target


def _fitted_places(model: Model, supplied: Mapping[str, Any], plan: MapPlan) -> Places:
    """Where the fit's points are; or only their reference system, if no more is known or needed."""
    needed = plan.extent is None and not isinstance(plan.cells, str)
    if not needed and supplied.get(model.points.name) is None:
        degrees = model.points.place.kind == "lonlat"
        return Places.in_system(np.empty((0, 2)), "EPSG:4326" if degrees else None)
    table = Table.whole(model.points.name, loading.read_one(model, model.points, supplied))
    if loading.stands_at_origin(model, model.points, table):
        if needed:
            remedy = "Give the map's corners around the plot's origin: --extent X Y X Y."
            raise UsageError(f"{table.origin} has no coordinates", remedy=remedy)
        return Places(np.empty((0, 2)))
    places, lost = locate(model.points, table, Gaps(model))
    return replace(places, xy=np.delete(places.xy, lost, axis=0))


def _own_cells(layer: Cells, points: Places, extent: tuple[float, ...] | None) -> Raster:
    """The raster's cells: all, or those that an extent in the points' coordinates touches."""
    source, own = layer.raster, layer.system()
    low, high = np.zeros(2), np.array([source.columns, source.rows], dtype=float)
    if extent is not None:
        corners = np.array([[x, y] for x in extent[::2] for y in extent[1::2]])
        moved = replace(points, xy=corners).seen_from(own) - source.transform[:, 2]
        spots = np.linalg.solve(source.transform[:, :2], moved.T).round(6)
        low, high = (
            np.floor(spots.min(axis=1)).clip(low, high),
            np.ceil(spots.max(axis=1)).clip(low, high),
        )
        if not (high > low).all():
            remedy = "Give XMIN YMIN XMAX YMAX in the coordinates of the points."
            raise UsageError(f"the extent has no cell of {source.origin}", remedy=remedy)
    check_size((high - low).prod())
    transform = np.column_stack([source.transform[:, :2], source.transform @ [*low, 1]])
    columns, rows = map(int, high - low)
    return Raster(transform, rows, columns, own.crs or points.crs)


@dataclass(frozen=True, eq=False)
class _Map:
    model: Model
    estimates: Mapping[str, Any]
    supplied: Mapping[str, Any]
    cells: Places
    held: Mapping[str, Any]

    def predict(self) -> Prediction:
        sheet = cell_sheet(self.model, self.cells, self.held)
        supplied = {**self.supplied, self.model.points.name: sheet}
        return predict(self.model, self.estimates, supplied, gaps=True)

    def from_sums(self, sums: Mapping[e.Sum, Convolved]) -> Prediction:
        """The prediction, with these sums given to it as columns of the points."""
        names = {total: f"(sum {i})" for i, total in enumerate(sums, 1)}
        columns = {total: e.Column(self.model.points.name, name) for total, name in names.items()}
        model = replace(self.model, prediction=_Replaced(columns).value(self.model.prediction))

        def shifted(by: float) -> Prediction:
            # Each sum moves by another multiple, or a ratio of two would not notice.
            given = {
                names[total]: np.nan_to_num(each.values + by * i * each.rounding).ravel()
                for i, (total, each) in enumerate(sums.items(), 1)
            }
            return replace(self, model=model, held={**self.held, **given}).predict()

        found, moved = shifted(0), shifted(1).values
        values, kept = found.values, found.points.kept
        size = np.abs(values[np.isfinite(values)])
        least = _AGREED * np.median(size) if len(size) else 0
        unsure: Mask = ~np.isclose(values, moved, _AGREED, least, equal_nan=True)
        undefined = np.isnan(sum(each.values for each in sums.values())).ravel()[kept]
        if (unsure := unsure & ~undefined).any():
            again = replace(self, cells=self.cells.take(kept[unsure])).predict()
            exact: Floats = np.full(unsure.sum(), np.nan)
            exact[again.points.kept] = again.values
            values[unsure] = exact
        values[undefined] = np.nan
        sheet = found.points.sheet
        own = [i for i, name in enumerate(sheet.header) if name not in names.values()]
        sheet = replace(
            sheet, header=[sheet.header[i] for i in own], columns=[sheet.columns[i] for i in own],
            numbered={}, labelled={},
        )  # fmt: skip
        return Prediction(replace(found.points, sheet=sheet), values, found.warnings)


class _Replaced(Fold[e.Expr]):
    """An expression with other parts in the place of some."""

    def __init__(self, parts: Mapping[e.Sum, e.Expr]) -> None:
        super().__init__()
        self.known.update(parts.items())

    def leaf(self, expr: e.Expr) -> e.Expr:
        return expr

    def call(self, expr: e.Call, args: list[e.Expr]) -> e.Expr:
        return replace(expr, args=tuple(args))

    def choose(self, expr: e.If, test: e.Expr, then: e.Expr, otherwise: e.Expr) -> e.Expr:
        return e.If(test, then, otherwise, span=expr.span)

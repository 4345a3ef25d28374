"""Predict over a whole map: on square cells of any size, or on the cells of one of its rasters.

Each cell's centre is a point to predict at. Where the map's cells are those of a raster, sums over
that raster are computed for all cells at once, by convolution.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data import loading
from spatialfit.data.missing_values import MissingValues
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError, counted, suggest
from spatialfit.geometry.coordinates import locate
from spatialfit.geometry.kinds import layer_of
from spatialfit.geometry.places import Places
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.model import Model
from spatialfit.prediction.convolution import ConvolvedSum, convolve
from spatialfit.prediction.map_grid import MapGrid, cell_sheet, check_size, checked_extent
from spatialfit.prediction.points import Prediction, covariates, for_new_points, predict

# A prediction that a convolution's rounding could change by a larger share is redone pair by pair.
_TOLERANCE = 1e-8


@dataclass(frozen=True)
class MapPlan:
    """The map that a user asks for.

    Attributes:
        cells: The side of a cell, or the name of the raster table whose cells to take.
        extent: XMIN, YMIN, XMAX and YMAX, in the points' coordinates. By default the map covers
            the fitted points, or all of that raster.
        held: The value, for the whole map, of each other column of the points that the model reads.
    """

    cells: float | str
    extent: Sequence[float] | None
    held: Mapping[str, Any]


def predict_map(
    fitted: Model, estimates: Mapping[str, Any], supplied: Mapping[str, Any], plan: MapPlan
) -> tuple[Prediction, MapGrid]:
    """The predictions at a map's cells, and the layout of those cells.

    `supplied` replaces the files that the model names, by table. Raises UsageError if the plan does
    not suit the model.
    """
    for column in plan.held:
        if column not in (known := covariates(fitted)):
            remedy = suggest(column, known, "columns to hold")
            raise UsageError(f"--at {column}: the model needs no such column", remedy=remedy)
    if not loading.needs_places(fitted, fitted.points):
        raise UsageError("this model has no map to predict on", remedy="Give --points FILE.")
    layers = {
        spec.name: layer_of(spec, Table.whole(spec.name, loading.read_one(fitted, spec, supplied)))
        for spec in loading.table_specs(fitted)[1:]
    }
    grids = {name: grid for name, layer in layers.items() if (grid := layer.cell_grid())}
    points = _fitted_places(fitted, supplied, plan)
    extent = checked_extent(tuple(map(float, plan.extent))) if plan.extent is not None else None
    if not isinstance(plan.cells, str):
        extent = extent or (*points.xy.min(axis=0), *points.xy.max(axis=0))
        systems = [points.crs, *(layer.system().crs for layer in layers.values())]
        target = MapGrid.covering(extent, plan.cells, next(filter(None, systems), None))
    elif plan.cells in grids:
        target = _cells_of(grids[plan.cells], points, extent)
    else:
        remedy = "Give a cell size, or a raster's name. " + suggest(plan.cells, grids, "rasters")
        raise UsageError(f"--grid {plan.cells}: the model has no such raster", remedy=remedy)
    centres = Places.in_system(target.centres(), target.crs)
    cells = centres if points.is_bare else replace(points, xy=centres.xy_in(points))

    first_cell = cell_sheet(fitted, cells.take(slice(1)), plan.held)
    model = for_new_points(fitted, first_cell)
    point = Table.whole(model.points.name, first_cell)

    def convolved_at(
        values: Mapping[str, Any], totals: Iterable[e.Sum]
    ) -> dict[e.Sum, ConvolvedSum]:
        over_rasters = (total for total in totals if total.over.table in grids)
        found = {
            x: convolve(model, x, grids[x.over.table], target, point, values) for x in over_rasters
        }
        return {total: convolved for total, convolved in found.items() if convolved}

    sums = convolved_at(estimates, model.sums)
    predictor = _CellPredictor(model, estimates, supplied, cells, plan.held)
    if not sums:
        return predictor.pair_by_pair(), target
    prediction = predictor.from_sums(sums)
    warnings = (*prediction.warnings, *_convolution_warnings(sums, centres, points))

    def nearby(others: Mapping[str, Any]) -> Floats:
        changed = {name for name in others if others[name] != estimates.get(name)}
        moved = sums | convolved_at(others, [x for x in sums if x.estimates & changed])
        return replace(predictor, estimates=others).from_sums(moved).values

    in_sums = {name for total in sums for name in total.estimates}
    unused = frozenset(x for x in prediction.unused if x.partition("[")[0] not in in_sums)
    return replace(prediction, warnings=warnings, nearby=nearby, unused=unused), target


def _convolution_warnings(
    sums: Mapping[e.Sum, ConvolvedSum], centres: Places, points: Places
) -> Iterator[Diagnostic]:
    if centres.differs_from(points):
        yield Diagnostic(
            "map-in-other-system",
            f"distances and directions on this map are those of {centres.crs.name}, and differ "
            f"slightly from the fit's in {points.crs.name}",
        )
    off_the_raster = np.any([convolved.off_the_raster for convolved in sums.values()], axis=0)
    if off_the_raster.any():
        yield Diagnostic(
            "reach-off-map",
            f"the reach of {counted(int(off_the_raster.sum()), 'cell')} runs off the raster, so "
            "their predictions rest on only a part of their surroundings",
            "Use a wider raster, or a smaller --extent.",
        )


def _fitted_places(model: Model, supplied: Mapping[str, Any], plan: MapPlan) -> Places:
    """Where the fit's points are; or only their reference system, if no more is known or needed."""
    needs_coordinates = plan.extent is None and not isinstance(plan.cells, str)
    if not needs_coordinates and supplied.get(model.points.name) is None:
        return Places.empty("EPSG:4326" if model.points.place.kind == "lonlat" else None)
    table = Table.whole(model.points.name, loading.read_one(model, model.points, supplied))
    if loading.points_are_plot_centres(model, model.points, table):
        if needs_coordinates:
            remedy = "Give the map's corners around the plot's origin: --extent X Y X Y."
            raise UsageError(f"{table.origin} has no coordinates", remedy=remedy)
        return Places.empty(None)
    places, unplaced = locate(model.points, table, MissingValues(model))
    return replace(places, xy=np.delete(places.xy, unplaced, axis=0))


def _cells_of(grid: CellGrid, points: Places, extent: tuple[float, ...] | None) -> MapGrid:
    """A map of the grid's cells: all, or those touched by an extent in the points' coordinates."""
    raster = grid.raster
    linear, origin = raster.transform[:, :2], raster.transform[:, 2]
    low, high = np.zeros(2), np.array([raster.columns, raster.rows], dtype=float)
    if extent is not None:
        corners = np.array([[x, y] for x in extent[::2] for y in extent[1::2]])
        corners = replace(points, xy=corners).xy_in(grid.system)
        positions = np.linalg.solve(linear, (corners - origin).T).round(6)  # columns, and rows
        low, high = (
            np.floor(positions.min(axis=1)).clip(low, high),
            np.ceil(positions.max(axis=1)).clip(low, high),
        )
        if not (high > low).all():
            remedy = "Give XMIN YMIN XMAX YMAX in the coordinates of the points."
            raise UsageError(f"the extent has no cell of {raster.origin}", remedy=remedy)
    check_size((high - low).prod())
    transform = np.column_stack([linear, raster.transform @ [*low, 1]])
    columns, rows = map(int, high - low)
    return MapGrid(transform, rows, columns, grid.system.crs or points.crs)


@dataclass(frozen=True, eq=False)
class _CellPredictor:
    """Predicts at the centres of `cells`, whose other columns have the values `held`."""

    model: Model
    estimates: Mapping[str, Any]
    supplied: Mapping[str, Any]
    cells: Places
    held: Mapping[str, Any]

    def pair_by_pair(self) -> Prediction:
        """Predict as for any table of points."""
        sheet = cell_sheet(self.model, self.cells, self.held)
        supplied = {**self.supplied, self.model.points.name: sheet}
        return predict(self.model, self.estimates, supplied, gaps=True)

    def from_sums(self, sums: Mapping[e.Sum, ConvolvedSum]) -> Prediction:
        """Predict with these sums already computed. They enter as extra columns of the points.

        The prediction is made twice, the second time with each sum perturbed by its rounding error.
        Cells at which the two differ, such as a mean of tiny weights, are redone pair by pair.
        """
        names = {total: f"(sum {i})" for i, total in enumerate(sums, 1)}
        columns = {total: e.Column(self.model.points.name, name) for total, name in names.items()}
        model = replace(self.model, prediction=_SumReplacer(columns).value(self.model.prediction))

        def perturbed(by: float) -> Prediction:
            held = dict(self.held)
            # Each sum moves by another multiple, or else a ratio of two might not change.
            for multiple, (total, convolved) in enumerate(sums.items(), 1):
                values = convolved.values + by * multiple * convolved.rounding
                held[names[total]] = np.nan_to_num(values).ravel()
            return replace(self, model=model, held=held).pair_by_pair()

        prediction = perturbed(0)
        values, cells = prediction.values, prediction.points.kept
        undefined = np.isnan(sum(convolved.values for convolved in sums.values())).ravel()[cells]
        sensitive = _differ(values, perturbed(1).values) & ~undefined
        if sensitive.any():
            redone = replace(self, cells=self.cells.take(cells[sensitive])).pair_by_pair()
            exact: Floats = np.full(sensitive.sum(), np.nan)
            exact[redone.points.kept] = redone.values
            values[sensitive] = exact
        values[undefined] = np.nan
        points = _without_columns(prediction.points, list(names.values()))
        return replace(prediction, points=points, values=values)


def _differ(values: Floats, others: Floats) -> Mask:
    """Where two predictions differ beyond the tolerance, relative to their own or usual size."""
    magnitudes = np.abs(values[np.isfinite(values)])
    absolute = _TOLERANCE * np.median(magnitudes) if len(magnitudes) else 0
    return ~np.isclose(values, others, rtol=_TOLERANCE, atol=absolute, equal_nan=True)


def _without_columns(table: Table, names: Sequence[str]) -> Table:
    sheet = table.sheet
    kept = [position for position, name in enumerate(sheet.header) if name not in names]
    header = [sheet.header[position] for position in kept]
    columns = [sheet.columns[position] for position in kept]
    sheet = replace(sheet, header=header, columns=columns, number_cache={}, label_cache={})
    return replace(table, sheet=sheet)


class _SumReplacer(Fold[e.Expr]):
    """Rebuilds an expression with some of its sums replaced."""

    def __init__(self, replacements: Mapping[e.Sum, e.Expr]) -> None:
        super().__init__()
        self.known.update(replacements.items())

    def leaf(self, expr: e.Expr) -> e.Expr:
        return expr

    def call(self, expr: e.Call, args: list[e.Expr]) -> e.Expr:
        return replace(expr, args=tuple(args))

    def choose(self, expr: e.If, test: e.Expr, then: e.Expr, otherwise: e.Expr) -> e.Expr:
        return e.If(test, then, otherwise, span=expr.span)

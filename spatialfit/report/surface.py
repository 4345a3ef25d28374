"""Choose the plots that the report maps, and predict over each on a grid that is quick to fill."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.errors import SpatialfitError
from spatialfit.prediction.map_grid import MapGrid, cell_sheet
from spatialfit.prediction.points import covariates, predict, without_response

MOST_PLOTS = 100  # twenty rows of maps; of more, those with most points are shown
_MOST_CELLS = 25_000  # over all plots: about a cell for every four pixels of a large panel
_MOST_PAIRS = 3_000_000  # of a cell and a neighbour: a second's work
# Among rasters, polygons or lines, each cell costs as much as a point of the fit did. But their
# surface is smooth, so a few cells for each point will do, within a range.
_LANDSCAPE_CELLS_PER_POINT = 4
_LANDSCAPE_CELL_RANGE = (400, 2500)
_FEWEST_CELLS = 100  # of one plot; fewer show no pattern
_TRANSECT_WIDTH = 20  # a thin plot's cells are sized as if it were this many of them wide


@dataclass(frozen=True, eq=False)
class MappedPlot:
    """A plot that gets a map: its name, and the positions of its points among those fitted."""

    name: str
    points: Ints


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The prediction over some plots.

    Attributes:
        plots: The plots that have a surface.
        grids: The layout of each one's cells.
        images: Each one's predictions, (rows, columns), with NaN where there is none.
        held: The value of each column of the points that is the same on all the maps.
    """

    plots: list[MappedPlot]
    grids: list[MapGrid]
    images: list[Floats]
    held: dict[str, str]


def mapped_plots(problem: Problem) -> list[MappedPlot]:
    """The `MOST_PLOTS` plots with most points, in the order of their labels."""
    labels = problem.dataset.plots
    counts = np.bincount(labels.codes)
    largest = np.sort(np.argsort(-counts, kind="stable")[:MOST_PLOTS])
    return [
        MappedPlot(labels.names[code], np.flatnonzero(labels.codes == code))
        for code in largest
        if counts[code]
    ]


def predicted_surfaces(problem: Problem, estimates: Mapping[str, Any]) -> Surfaces | None:
    """Predict over the bounding box of each mapped plot's points.

    Returns None if the points have no coordinates or neighbours, or if the map needs a level that
    the fit has no value for.
    """
    dataset = problem.dataset
    if dataset.places is None or not dataset.pairs:
        return None
    grid_by_plot = _grids(problem, mapped_plots(problem))
    if not grid_by_plot:
        return None
    plots, grids = list(grid_by_plot), list(grid_by_plot.values())
    cell_counts = [grid.rows * grid.columns for grid in grids]
    cells = replace(dataset.places, xy=np.vstack([grid.centres() for grid in grids]))
    held, by_cell = _covariate_values(problem, plots, cell_counts)
    model = without_response(problem.model)
    model = replace(model, points=replace(model.points, where=None, inside=None))
    try:
        supplied = {name: layer.table.sheet for name, layer in dataset.layers.items()}
        supplied[model.points.name] = cell_sheet(model, cells, held | by_cell)
        prediction = predict(model, estimates, supplied, gaps=True)
    except SpatialfitError:
        return None
    values = np.full(sum(cell_counts), np.nan)
    values[prediction.points.kept] = prediction.values
    if np.isnan(values).all():
        return None
    parts = np.split(values, np.cumsum(cell_counts)[:-1])
    images = [part.reshape(grid.rows, grid.columns) for grid, part in zip(grids, parts)]
    return Surfaces(plots, grids, images, held)


def _grids(problem: Problem, plots: Sequence[MappedPlot]) -> dict[MappedPlot, MapGrid]:
    """Square cells over each plot. A plot whose points are all in one place gets none."""
    dataset = problem.dataset
    assert dataset.places is not None
    most_cells = _MOST_CELLS
    if any(layer.dimension for layer in dataset.layers.values()):
        wanted = _LANDSCAPE_CELLS_PER_POINT * len(dataset.points)
        most_cells = int(np.clip(wanted, *_LANDSCAPE_CELL_RANGE))
    mean_neighbours = sum(map(len, dataset.pairs.values())) / len(dataset.points)
    total_cells = min(most_cells, _MOST_PAIRS / max(mean_neighbours, 1))
    cells_per_plot = max(total_cells / len(plots), _FEWEST_CELLS)
    grids = {}
    for plot in plots:
        xy = dataset.places.xy[plot.points]
        width, height = np.ptp(xy, axis=0)
        cell_size = max(
            np.sqrt(width * height / cells_per_plot),
            max(width, height) / cells_per_plot * _TRANSECT_WIDTH,
        )
        if cell_size:
            grids[plot] = MapGrid.covering((*xy.min(axis=0), *xy.max(axis=0)), float(cell_size))
    return grids


def _covariate_values(
    problem: Problem, plots: Sequence[MappedPlot], cell_counts: Sequence[int]
) -> tuple[dict[str, str], dict[str, Any]]:
    """The values that the cells take for the points' other columns.

    Returns those that are held at one typical value everywhere, and those with a value for each
    cell. The latter are the columns that are constant within each plot, and keep its value.
    """
    points = problem.dataset.points
    held, by_cell = {}, {}
    for name in covariates(problem.model):
        labels, numbers = points.labels(name), points.numbers(name)
        texts = np.array([*labels.names, ""], dtype=object)  # a missing value has the code -1
        if len(plots) > 1 and all(np.ptp(labels.codes[plot.points]) == 0 for plot in plots):
            plot_codes = [labels.codes[plot.points[0]] for plot in plots]
            by_cell[name] = np.repeat(texts[plot_codes], cell_counts)
        elif np.isfinite(numbers).all() and not points.sheet.is_factor(points.position(name)):
            median_point = np.argsort(numbers)[len(numbers) // 2]
            held[name] = texts[labels.codes[median_point]]
        else:
            commonest_code = np.bincount(labels.codes + 1).argmax() - 1
            held[name] = texts[commonest_code]
    return held, by_cell

"""The plots that the maps show, and the predicted surface over each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.errors import SpatialfitError
from spatialfit.prediction.map_grid import Raster, cell_sheet
from spatialfit.prediction.points import covariates, predict, unmeasured

MOST_PLOTS = 100  # twenty rows of maps; of more, those with most points are shown
_CELLS = 25_000  # over all plots: about a cell for every four pixels of a large panel
_PAIRS = 3_000_000  # a second's work
# In a landscape each cell costs as much as a point of the fit did. Its surface is smooth, so a
# few cells for each point will do, within these limits.
_LANDSCAPE_SHARE, _LANDSCAPE_CELLS = 4, (400, 2500)
_FEWEST_CELLS = 100  # of one plot; fewer show no pattern
_THINNEST = 20  # cells across a transect


@dataclass(frozen=True, eq=False)
class Plot:
    name: str
    points: Ints


@dataclass(frozen=True, eq=False)
class Surfaces:
    """`held` are the points' other columns, where they have one value on all the maps."""

    maps: dict[Plot, tuple[Raster, Floats]]
    held: dict[str, str]


def plots(problem: Problem) -> list[Plot]:
    labels = problem.dataset.plots
    counts = np.bincount(labels.codes)
    largest = np.sort(np.argsort(-counts, kind="stable")[:MOST_PLOTS])
    return [Plot(labels.names[i], np.flatnonzero(labels.codes == i)) for i in largest if counts[i]]


def predicted_surfaces(problem: Problem, estimates: Mapping[str, Any]) -> Surfaces | None:
    """None where there is no map, or the map needs a level that the fit has no value for."""
    dataset, model = problem.dataset, unmeasured(problem.model)
    if dataset.places is None or not dataset.pairs:
        return None
    model = replace(model, points=replace(model.points, where=None, inside=None))
    rasters = _rasters(problem, plots(problem))
    if not rasters:
        return None
    sizes = [raster.rows * raster.columns for raster in rasters.values()]
    cells = replace(dataset.places, xy=np.vstack([x.centres() for x in rasters.values()]))
    held, columns = _typical_columns(problem, list(rasters), sizes)
    try:
        supplied = {name: layer.table.sheet for name, layer in dataset.layers.items()}
        supplied[model.points.name] = cell_sheet(model, cells, held | columns)
        found = predict(model, estimates, supplied, gaps=True)
    except SpatialfitError:
        return None
    values = np.full(sum(sizes), np.nan)
    values[found.points.kept] = found.values
    if np.isnan(values).all():
        return None
    parts = zip(rasters.items(), np.split(values, np.cumsum(sizes)[:-1]))
    return Surfaces({p: (x, own.reshape(x.rows, x.columns)) for (p, x), own in parts}, held)


def _rasters(problem: Problem, shown: Sequence[Plot]) -> dict[Plot, Raster]:
    dataset, found = problem.dataset, {}
    assert dataset.places is not None
    neighbours = sum(map(len, dataset.pairs.values())) / len(dataset.points)
    most = _CELLS
    if any(layer.dimension for layer in dataset.layers.values()):
        most = int(np.clip(_LANDSCAPE_SHARE * len(dataset.points), *_LANDSCAPE_CELLS))
    cells = max(min(most, _PAIRS / max(neighbours, 1)) / len(shown), _FEWEST_CELLS)
    for plot in shown:
        xy = dataset.places.xy[plot.points]
        width, height = np.ptp(xy, axis=0)
        if step := max(np.sqrt(width * height / cells), max(width, height) / cells * _THINNEST):
            found[plot] = Raster.covering((*xy.min(axis=0), *xy.max(axis=0)), float(step))
    return found


def _typical_columns(
    problem: Problem, shown: Sequence[Plot], sizes: Sequence[int]
) -> tuple[dict[str, str], dict[str, Any]]:
    """A column that describes whole plots keeps each plot's value; any other has a typical one."""
    held, columns = {}, {}
    for name in covariates(problem.model):
        points = problem.dataset.points
        labels, numbers = points.labels(name), points.numbers(name)
        words = np.array([*labels.names, ""], dtype=object)
        if len(shown) > 1 and all(np.ptp(labels.codes[plot.points]) == 0 for plot in shown):
            columns[name] = np.repeat(words[[labels.codes[x.points[0]] for x in shown]], sizes)
        elif np.isfinite(numbers).all() and not points.sheet.is_factor(points.position(name)):
            held[name] = words[labels.codes[np.argsort(numbers)[len(numbers) // 2]]]
        else:
            held[name] = words[np.bincount(labels.codes + 1).argmax() - 1]
    return held, columns

"""The predicted surface of a fit, over the plot that has most points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.problem import Problem
from spatialfit.errors import SpatialfitError
from spatialfit.language.labels import label
from spatialfit.results.prediction import Raster, covariates, grid_sheet, predict, unmeasured

_CELLS = 25_000
_PAIRS = 3_000_000


@dataclass(frozen=True, eq=False)
class View:
    """The plot that the maps show, and its most typical point's other columns."""

    points: Mask
    name: str
    held: dict[str, Any]


def main_plot(problem: Problem, fitted: Floats) -> View:
    groups, points = problem.dataset.plots.codes, problem.dataset.points
    chosen = groups == np.bincount(groups).argmax()
    members = np.flatnonzero(chosen)
    typical = points.take(members[np.argsort(fitted[members])[[len(members) // 2]]])
    held: dict[str, Any] = {}
    for name in covariates(problem.model):
        labels = typical.labels(name)
        held[name] = labels.spread(labels.names, "")[0].item()
    keys = problem.dataset.plot_columns
    plot = [f"{name} {label(value)}" for name, value in held.items() if name in keys]
    return View(chosen, "" if chosen.all() else ", ".join(plot), held)


def predicted_surface(
    problem: Problem, estimates: dict[str, Any], view: View
) -> tuple[Raster, Floats] | None:
    """None where there is no map, or the map needs a level that the fit has no value for."""
    dataset, model = problem.dataset, unmeasured(problem.model)
    if dataset.places is None or not dataset.pairs:
        return None
    xy = dataset.places.xy[view.points]
    width, height = np.ptp(xy, axis=0)
    neighbours = sum(map(len, dataset.pairs.values())) / len(dataset.points)
    cells = min(_CELLS, _PAIRS / max(neighbours, 1))
    step = max(np.sqrt(width * height / cells), max(width, height) / cells * 20)
    model = replace(model, points=replace(model.points, where=None, inside=None))
    try:
        raster = Raster.covering((*xy.min(axis=0), *xy.max(axis=0)), float(step))
        supplied = {name: table.sheet for name, table in dataset.objects.items()}
        supplied[model.points.name] = grid_sheet(model, raster, view.held, dataset.points.sheet.crs)
        return raster, raster.image(predict(model, estimates, supplied, gaps=True))
    except SpatialfitError:
        return None

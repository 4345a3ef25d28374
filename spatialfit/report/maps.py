"""The figures that are maps: residuals among the objects, and the predicted surface."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.report.backdrop import Backdrop
from spatialfit.report.narrative import distance, response_name, unit
from spatialfit.report.panels import INK, MOST_MARKS, PanelFigure, Size, text
from spatialfit.report.surface import MOST_PLOTS, Plot, plots, predicted_surfaces

_ONE = 4.7  # inches across the map of a single plot, as for any large panel
_MANY = Size(1.85, 2.1, (0.08, 0.3, 0.08, 0.22), 7.5)  # with a scale in place of coordinates
_KEY = Size(1.85, 2.3, (0.15, 0.05, 0.15, 0.3), 7.5)  # room for the scale and eight classes
_SCALE = replace(_KEY, height=1.0)  # for the scale alone
_FEW = 3  # plots that get large maps: with their key, two rows
_CLIPPED = 0.005  # at each end of a colour scale, so that one extreme leaves colour for the rest
_FLATTEST = 0.35  # of a map's height to its width; a transect still needs room for its labels


def residual_map(problem: Problem, expected: Floats) -> PanelFigure | None:
    if (places := problem.dataset.places) is None:
        return None
    shown, backdrop = plots(problem), Backdrop(problem)
    boxes = [backdrop.extent(plot.points) for plot in shown]
    figure = _figure(problem, boxes, _KEY)
    residuals = problem.response - expected
    limit = float(np.quantile(np.abs(residuals), 1 - 2 * _CLIPPED)) or 1.0
    colours = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    room = 1.0 if len(shown) <= _FEW else 0.2  # the share of a large map's area
    for plot, box in zip(shown, boxes):
        axes = _panel(figure, problem, plot, box, len(shown))
        backdrop.draw(axes, plot.points, box, MOST_MARKS // len(shown), room)
        own = plot.points[:: len(plot.points) * len(shown) // MOST_MARKS + 1]
        size = float(np.clip(room * 10_000 / len(own), 2, 12 + 24 * room))
        face = colours.to_rgba(residuals[own])
        x, y = places.xy[own].T
        axes.scatter(x, y, c=face, s=size, lw=size / 80, edgecolors=INK, zorder=5)
    backdrop.explain(_key(figure, colours, "Measured less predicted"))
    figure.note = " ".join(filter(None, [backdrop.note(), figure.note]))
    return figure


def surface(problem: Problem, estimates: Mapping[str, Any]) -> PanelFigure | None:
    if (found := predicted_surfaces(problem, estimates)) is None:
        return None
    boxes = []
    for raster, _ in found.maps.values():
        corners = raster.transform @ [[0, raster.columns], [raster.rows, 0], [1, 1]]
        boxes.append(corners.T)
    figure = _figure(problem, boxes, _SCALE)
    values = np.concatenate([image.ravel() for _, image in found.maps.values()])
    scale = Normalize(*np.nanquantile(values, [_CLIPPED, 1 - _CLIPPED]))
    for (plot, (_, image)), box in zip(found.maps.items(), boxes):
        axes = _panel(figure, problem, plot, box, len(boxes))
        extent = box[0, 0], box[1, 0], box[0, 1], box[1, 1]
        axes.imshow(
            image, extent=extent, norm=scale, interpolation="bilinear", aspect=axes.get_aspect()
        )
    _key(figure, ScalarMappable(scale), f"Predicted {response_name(problem)}")
    if held := ", ".join(f"{name} = {value}" for name, value in found.held.items()):
        figure.note = f"The map is for a point with {held}. {figure.note}"
    return figure


def _stretch(problem: Problem, box: Floats) -> float:
    """How much longer a unit of y is than a unit of x."""
    places = problem.dataset.places
    degrees = places is not None and places.crs is not None and places.crs.is_geographic
    return 1 / max(math.cos(math.radians(box[:, 1].mean())), 0.05) if degrees else 1.0


def _figure(problem: Problem, boxes: Sequence[Floats], key: Size) -> PanelFigure:
    size = _MANY
    if len(boxes) <= _FEW:
        shapes = [np.ptp(x[:, 1]) / np.ptp(x[:, 0]) * _stretch(problem, x) for x in boxes]
        height = (_ONE - 0.6) * float(np.clip(max(shapes), _FLATTEST, 1)) + 0.8
        size = Size(_ONE, height, (0.5, 0.5, 0.1, 0.3), 9)
    figure = PanelFigure(
        len(boxes) + 1, size, last=replace(key, height=min(key.height, size.height))
    )
    if (count := len(np.unique(problem.dataset.plots.codes))) > MOST_PLOTS:
        figure.note = f"Of the {count:,} plots, the {MOST_PLOTS} with most points are shown."
    return figure


def _panel(figure: PanelFigure, problem: Problem, plot: Plot, box: Floats, count: int) -> Axes:
    stretch, places = _stretch(problem, box), problem.dataset.places
    assert places is not None
    degrees = places.crs is not None and places.crs.is_geographic
    if count <= _FEW:
        axes = figure.panel(plot.name, *(("Longitude", "Latitude") if degrees else ("x", "y")))
        axes.ticklabel_format(style="plain")
        axes.locator_params(nbins=4)
        axes.tick_params("y", labelrotation=90)  # northings are too long for the margin
        axes.yaxis.get_major_ticks(1)[0].label1.set_verticalalignment("center")
    else:
        width = distance(np.ptp(box[:, 0]) * (1 if degrees else places.unit))
        across = f"{width}{'°' if degrees else unit(problem) * (not places.geodesic)} across"
        axes = figure.panel(plot.name, across)
        axes.set(xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color="#888888", linewidth=0.6)
    axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect=stretch)
    return axes


def _key(figure: PanelFigure, colours: ScalarMappable, name: str) -> Axes:
    """A last panel with the scale of colours that all the maps share, and room under it."""
    axes = figure.panel("Key")
    axes.set_axis_off()
    inches = axes.get_position().height * figure.get_figheight()
    left, bottom, width, height = axes.get_position().bounds
    strip = figure.add_axes(
        (left, bottom + height * (1 - 0.12 / inches), width, height * 0.12 / inches)
    )
    bar = figure.colorbar(colours, strip, orientation="horizontal")
    bar.set_label(text(name, 30), size=7.5)
    strip.tick_params(labelsize=7)
    strip.locator_params(nbins=3)
    axes.set_position((left, bottom, width, height * (1 - 0.55 / inches)))
    return axes

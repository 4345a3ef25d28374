"""The figures that are maps: residuals among the objects, and the predicted surface.

Each has a panel for each plot, and a last panel for the key. A `box` is the extent of a panel, as
the array [[xmin, ymin], [xmax, ymax]].
"""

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
from spatialfit.report.panels import INK, LARGE, MOST_MARKS, PanelFigure, PanelSize, text
from spatialfit.report.surface import MOST_PLOTS, MappedPlot, mapped_plots, predicted_surfaces
from spatialfit.report.wording import distance_text, prediction_name, unit_suffix

_MOST_LARGE_MAPS = 3  # with their key, two rows; more plots get small maps
_SMALL_MAP = PanelSize(1.85, 2.1, (0.08, 0.3, 0.08, 0.22), 7.5)  # it states no coordinates
_KEY = PanelSize(1.85, 2.3, (0.15, 0.05, 0.15, 0.3), 7.5)  # for a colour bar and eight classes
_COLOUR_BAR_KEY = replace(_KEY, height=1.0)  # for a colour bar alone
_CLIPPED = 0.005  # the share beyond each end of a colour scale, so no outlier takes all its range
_FLATTEST = 0.35  # a map's least height over its width; a transect still needs room for its labels


def residual_map(problem: Problem, expected: Floats) -> PanelFigure | None:
    """The points, coloured by response less `expected` (points,); None without coordinates."""
    if (places := problem.dataset.places) is None:
        return None
    plots = mapped_plots(problem)
    backdrop = Backdrop(problem)
    boxes = [backdrop.extent(plot.points) for plot in plots]
    figure = _empty_figure(problem, boxes, _KEY)
    residuals = problem.response - expected
    limit = float(np.quantile(np.abs(residuals), 1 - 2 * _CLIPPED)) or 1.0
    colours = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    area = 1.0 if len(plots) <= _MOST_LARGE_MAPS else 0.2  # of a panel, relative to a large one
    for plot, box in zip(plots, boxes):
        axes = _add_map(figure, problem, plot, box, len(plots))
        backdrop.draw(axes, plot.points, box, MOST_MARKS // len(plots), area)
        stride = len(plot.points) * len(plots) // MOST_MARKS + 1
        shown = plot.points[::stride]
        dot_size = float(np.clip(area * 10_000 / len(shown), 2, 12 + 24 * area))
        fill = colours.to_rgba(residuals[shown])
        x, y = places.xy[shown].T
        axes.scatter(x, y, c=fill, s=dot_size, lw=dot_size / 80, edgecolors=INK, zorder=5)
    backdrop.explain(_add_key(figure, colours, "Measured less predicted"))
    figure.note = " ".join(filter(None, [backdrop.note(), figure.note]))
    return figure


def surface(problem: Problem, estimates: Mapping[str, Any]) -> PanelFigure | None:
    """The prediction over each plot at these `estimates`; None if it cannot be mapped."""
    if (surfaces := predicted_surfaces(problem, estimates)) is None:
        return None
    boxes = []
    for grid in surfaces.grids:
        # The columns are (column, row, 1) of the south-west and the north-east corner.
        corners = grid.transform @ [[0, grid.columns], [grid.rows, 0], [1, 1]]
        boxes.append(corners.T)
    figure = _empty_figure(problem, boxes, _COLOUR_BAR_KEY)
    values = np.concatenate([image.ravel() for image in surfaces.images])
    scale = Normalize(*np.nanquantile(values, [_CLIPPED, 1 - _CLIPPED]))
    for plot, image, box in zip(surfaces.plots, surfaces.images, boxes):
        axes = _add_map(figure, problem, plot, box, len(boxes))
        extent = box[0, 0], box[1, 0], box[0, 1], box[1, 1]
        axes.imshow(
            image, extent=extent, norm=scale, interpolation="bilinear", aspect=axes.get_aspect()
        )
    _add_key(figure, ScalarMappable(scale), f"Predicted {prediction_name(problem)}")
    if held := ", ".join(f"{name} = {value}" for name, value in surfaces.held.items()):
        figure.note = f"The map is for a point with {held}. {figure.note}"
    return figure


def _in_degrees(problem: Problem) -> bool:
    places = problem.dataset.places
    return places is not None and places.crs is not None and bool(places.crs.is_geographic)


def _aspect(problem: Problem, box: Floats) -> float:
    """How much longer a unit of y is on the ground than a unit of x."""
    if not _in_degrees(problem):
        return 1.0
    latitude = box[:, 1].mean()
    return 1 / max(math.cos(math.radians(latitude)), 0.05)


def _empty_figure(problem: Problem, boxes: Sequence[Floats], key: PanelSize) -> PanelFigure:
    """A figure with room for a map of each box, and for the key."""
    size = _SMALL_MAP
    if len(boxes) <= _MOST_LARGE_MAPS:
        tallest = max(
            np.ptp(box[:, 1]) / np.ptp(box[:, 0]) * _aspect(problem, box) for box in boxes
        )
        # The margins take 0.6 inches of the width, and 0.8 of the height.
        height = (LARGE.width - 0.6) * float(np.clip(tallest, _FLATTEST, 1)) + 0.8
        size = PanelSize(LARGE.width, height, (0.5, 0.5, 0.1, 0.3), 9)
    key = replace(key, height=min(key.height, size.height))
    figure = PanelFigure(len(boxes) + 1, size, last_size=key)
    if (count := len(np.unique(problem.dataset.plots.codes))) > MOST_PLOTS:
        figure.note = f"Of the {count:,} plots, the {MOST_PLOTS} with most points are shown."
    return figure


def _add_map(
    figure: PanelFigure, problem: Problem, plot: MappedPlot, box: Floats, map_count: int
) -> Axes:
    """Add an empty map of one plot. A large one has coordinates, and a small one its width."""
    if map_count <= _MOST_LARGE_MAPS:
        x_label, y_label = ("Longitude", "Latitude") if _in_degrees(problem) else ("x", "y")
        axes = figure.add_panel(plot.name, x_label, y_label)
        axes.ticklabel_format(style="plain")
        axes.locator_params(nbins=4)
        axes.tick_params("y", labelrotation=90)  # northings are too long for the margin
        axes.yaxis.get_major_ticks(1)[0].label1.set_verticalalignment("center")
    else:
        axes = figure.add_panel(plot.name, f"{_width_text(problem, box)} across")
        axes.set(xticks=[], yticks=[])
    axes.spines[:].set(visible=True, color="#888888", linewidth=0.6)
    axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect=_aspect(problem, box))
    return axes


def _width_text(problem: Problem, box: Floats) -> str:
    places, width = problem.dataset.places, np.ptp(box[:, 0])
    assert places is not None
    if _in_degrees(problem):
        return f"{distance_text(width)}°"
    # Distances are geodesic where the projection distorts them: its unit is then no true metre.
    return distance_text(width * places.unit) + ("" if places.geodesic else unit_suffix(problem))


def _add_key(figure: PanelFigure, colours: ScalarMappable, label: str) -> Axes:
    """Add the last panel, with the maps' colour bar. Returns the empty axes under the bar."""
    axes = figure.add_panel("Key")
    axes.set_axis_off()
    left, bottom, width, height = axes.get_position().bounds
    inches_high = height * figure.get_figheight()
    # The bar is 0.12 inches high, and 0.55 with its ticks and label.
    bar_axes = figure.add_axes(
        (left, bottom + height * (1 - 0.12 / inches_high), width, height * 0.12 / inches_high)
    )
    bar = figure.colorbar(colours, bar_axes, orientation="horizontal")
    bar.set_label(text(label, 30), size=7.5)
    bar_axes.tick_params(labelsize=7)
    bar_axes.locator_params(nbins=3)
    axes.set_position((left, bottom, width, height * (1 - 0.55 / inches_high)))
    return axes

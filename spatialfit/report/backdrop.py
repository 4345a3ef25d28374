"""Draw a model's objects under the points of a map: as an image, as paths, or as dots."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.path import Path

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.data.loading import named_columns
from spatialfit.geometry.kinds.base import Drawing, Layer
from spatialfit.geometry.plots import shared_plots
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.report.panels import FAINT, text

# Pale, and neither red nor blue, which are the residuals'.
_FILLS = ("#a6d3a0", "#f3e3a1", "#cbbfe0", "#d9c3a5", "#9fd8cb", "#d5d5d5", "#c5cf6e", "#f0c8e0")
_LINES = ("#3d7a44", "#a8801a", "#7a62a8", "#7a5c3a", "#2a8c7a", "#666666", "#7d8a14", "#b05c94")
_SHADES = ListedColormap(colormaps["YlGn"](np.linspace(0.02, 0.62, 64)))
_MOST_OUTLINED = 500  # polygons on one map; the outlines of more would hide their colours
_MARGIN = 0.03  # of a map's side, so that no point is cut by the frame


class Backdrop:
    """The objects of a problem whose points have places, to be drawn on one or more maps.

    A map shows some `points`, given as their rows. Its `box` is (2, 2): the x and y of its lower
    left corner, and those of its upper right.
    """

    def __init__(self, problem: Problem) -> None:
        dataset = problem.dataset
        assert dataset.places is not None
        self._model, self._dataset, self._places = problem.model, dataset, dataset.places
        layers = dataset.layers.values()
        self._grids = [grid for layer in layers if (grid := layer.cell_grid())]
        drawings = [(layer, shown) for layer in layers if (shown := layer.drawing(self._places))]
        self._drawings = sorted(drawings, key=lambda entry: not entry[1].filled)  # areas first
        self._legend: dict[str, Artist] = {}
        self._radius = max(map(self._radius_of, dataset.pairs), default=0.0)
        self._corners = [grid.placement(self._places).corners().xy for grid in self._grids]
        self._corners += [_bounds(drawing) for _, drawing in drawings if len(drawing.shapes)]

    def _radius_of(self, over: e.Neighbourhood) -> float:
        """A neighbourhood's largest radius or, if it has none, its pairs' greatest distance."""
        radius = self._dataset.candidates[over].radii.max(initial=0)
        if not np.isfinite(radius):
            radius = self._dataset.pairs[over].lengths.max(initial=0)
        return float(radius)

    def extent(self, points: Ints) -> Floats:
        """The box around these points and all that they reach, but no wider than the data."""
        places = self._places.take(points)
        reached = places.circles(np.full(len(points), self._radius), 4).xy_in(places)
        reached = np.vstack([places.xy, reached[np.isfinite(reached).all(axis=1)]])
        mapped = np.vstack([places.xy, *self._dots(points), *self._corners])
        mapped = mapped[np.isfinite(mapped).all(axis=1)]
        low = np.maximum(reached.min(axis=0), mapped.min(axis=0))
        high = np.minimum(reached.max(axis=0), mapped.max(axis=0))
        margin = _MARGIN * (high - low).max() or 1.0
        return np.array([low - margin, high + margin])

    def _dots(self, points: Ints) -> list[Floats]:
        """For each neighbourhood of single places, those that are in the plots of these points."""
        dots = []
        for candidates in self._dataset.candidates.values():
            if candidates.places is not None:
                xy = candidates.places.xy
                if candidates.groups is not None:
                    point_plots, object_plots = candidates.groups
                    xy = xy[np.isin(object_plots, point_plots[points])]
                dots.append(xy)
        return dots

    def draw(self, axes: Axes, points: Ints, box: Floats, most: int, room: float) -> None:
        """Draw the objects in `box`, with at `most` so many dots for each neighbourhood.

        `room` is the map's area as a share of a full-size one's, and scales the dots.
        """
        if self._grids:  # a second image would hide the first
            self._draw_image(axes, self._grids[0], points)
        for layer, drawing in self._drawings:
            self._draw_paths(axes, layer, drawing, points, box)
        for xy in self._dots(points):
            xy = xy[((xy >= box[0]) & (xy <= box[1])).all(axis=1)]
            x, y = xy[:: len(xy) // most + 1].T
            size = float(np.clip(room * 4000 / max(len(x), 1), 1, 7))
            colour = "#777777" if self._grids or self._drawings else FAINT
            axes.scatter(x, y, s=size, color=colour, lw=0, zorder=4)
            self._legend["objects"] = Line2D([], [], color=colour, marker=".", linestyle="")

    def _draw_image(self, axes: Axes, grid: CellGrid, points: Ints) -> None:
        """Draw the first band that the model names: as classes if it has few values, or shaded."""
        column = next(iter(named_columns(self._model, grid.spec)), "value")
        thumbnail = grid.thumbnail(self._places.take(points), self._radius, column)
        if thumbnail is None:
            return
        corners, values = thumbnail
        distinct = np.unique(values[np.isfinite(values)])
        if not len(distinct) or not np.isfinite(corners).all():
            return
        if len(distinct) <= len(_FILLS):
            values = np.where(np.isfinite(values), np.searchsorted(distinct, values), np.nan)
            colours, norm = ListedColormap(_FILLS), Normalize(-0.5, len(_FILLS) - 0.5)
            swatches = {label(float(f"{x:.6g}")): fill for x, fill in zip(distinct, _FILLS)}
        else:
            colours, norm = _SHADES, Normalize(distinct[0], distinct[-1])
            ticks = np.linspace(distinct[0], distinct[-1], 3)
            swatches = {f"{x:.3g}": _SHADES(norm(x)) for x in ticks}
        axes.pcolormesh(*corners.transpose(2, 0, 1), values, cmap=colours, norm=norm)
        for value, colour in swatches.items():
            self._legend[f"{grid.spec.name}.{column} = {value}"] = Patch(color=colour)

    def _draw_paths(
        self, axes: Axes, layer: Layer, drawing: Drawing, points: Ints, box: Floats
    ) -> None:
        import shapely

        visible = shapely.intersects(shapely.envelope(drawing.shapes), shapely.box(*box.ravel()))
        if by_columns := layer.spec.by_columns:
            point_plots, object_plots = shared_plots(self._dataset.points, layer.table, by_columns)
            visible &= np.isin(object_plots, point_plots[points])
        for name, members in self._classes(layer).items():
            paths = drawing.paths(drawing.shapes[members[visible[members]]])
            # A class has the colour of its place in the legend, and so the same one on every map.
            colour = [*self._legend, name].index(name) % len(_FILLS)
            if drawing.filled:
                rings = Path.make_compound_path(*(Path(ring, closed=True) for ring in paths))
                style: dict[str, Any] = {
                    "facecolor": _FILLS[colour],
                    "edgecolor": "#999999",
                    "lw": 0.2 if visible.sum() < _MOST_OUTLINED else 0.0,
                }
                axes.add_collection(PathCollection([rings], zorder=2, **style), autolim=False)
                self._legend[name] = Patch(**style)
            else:
                axes.add_collection(LineCollection(paths, colors=_LINES[colour], lw=0.9, zorder=3))
                self._legend[name] = Line2D([], [], color=_LINES[colour])

    def _classes(self, layer: Layer) -> dict[str, Ints]:
        """The layer's rows, by their name in the legend.

        They are divided by the first column that the model reads as labels and that has few.
        """
        name = layer.spec.name
        for node in self._model.prediction.walk():
            if isinstance(node, e.Ref | e.SameLabel | e.Lookup):
                for column in (x for x in node.children if isinstance(x, e.Column)):
                    labels = layer.table.labels(column.name) if column.table == name else None
                    if labels and len(codes := np.unique(labels.codes)) <= len(_FILLS):
                        names = [*labels.names, "(missing)"]  # whose code is -1
                        return {
                            f"{name}: {names[code]}": np.flatnonzero(labels.codes == code)
                            for code in codes
                        }
        return {name: np.arange(len(layer.table))}

    def explain(self, axes: Axes) -> None:
        """Draw the legend of all that has been drawn so far."""
        if self._legend:
            axes.legend(
                list(self._legend.values()),
                [" " + text(name, 24) for name in self._legend],
                loc="upper left",
                frameon=False,
                fontsize=7.5,
                borderpad=0,
            )

    def note(self) -> str:
        """A sentence for the caption if some raster is not drawn, and otherwise ''."""
        if len(self._grids) < 2:
            return ""
        return f"Of the rasters, only '{self._grids[0].spec.name}' is drawn."


def _bounds(drawing: Drawing) -> Floats:
    import shapely

    return np.asarray(shapely.total_bounds(drawing.shapes)).reshape(2, 2)

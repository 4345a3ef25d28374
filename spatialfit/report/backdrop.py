"""What lies under the points of a map: objects as dots, and rasters, polygons and lines."""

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
from spatialfit.geometry.kinds.cells import Cells
from spatialfit.geometry.kinds.shapes import Outlined
from spatialfit.geometry.plots import shared_plots
from spatialfit.geometry.raster_frame import RasterFrame
from spatialfit.geometry.reference import Places
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.report.panels import FAINT, text

# Pale, and neither red nor blue, which are the residuals'.
_CLASSES = ("#a6d3a0", "#f3e3a1", "#cbbfe0", "#d9c3a5", "#9fd8cb", "#d5d5d5", "#c5cf6e", "#f0c8e0")
_LINES = ("#3d7a44", "#a8801a", "#7a62a8", "#7a5c3a", "#2a8c7a", "#666666", "#7d8a14", "#b05c94")
_SHADES = ListedColormap(colormaps["YlGn"](np.linspace(0.02, 0.62, 64)))
_MOST_OUTLINED = 500  # polygons on one map; the outlines of more would hide their colours
_MARGIN = 0.03  # of a map's side, so that no point is cut by the frame


class Backdrop:
    def __init__(self, problem: Problem) -> None:
        assert problem.dataset.places is not None
        self._problem, self._dataset, self._places = (
            problem,
            problem.dataset,
            problem.dataset.places,
        )
        layers = self._dataset.layers.values()
        self._rasters = [layer for layer in layers if isinstance(layer, Cells)]
        outlined = [layer for layer in layers if isinstance(layer, Outlined)]
        self._shapes = {
            x: x.shapes(self._places) for x in sorted(outlined, key=lambda x: -x.dimension)
        }
        self._key: dict[str, Artist] = {}
        self._radius = max(map(self._reach, self._dataset.pairs), default=0.0)
        self._corners = [_corners(layer, self._places) for layer in self._rasters]
        for shapes in self._shapes.values():
            import shapely

            self._corners += [shapely.total_bounds(shapes).reshape(2, 2)] if len(shapes) else []

    def _reach(self, over: e.Neighbourhood) -> float:
        radius = self._dataset.reach[over].radii.max(initial=0)
        return float(
            radius if np.isfinite(radius) else self._dataset.pairs[over].lengths.max(initial=0)
        )

    def extent(self, points: Ints) -> Floats:
        """The low and high corner around these points and whatever they reach."""
        here = self._places.take(points)
        ring = here.circles(np.full(len(points), self._radius), 4).seen_from(here)
        ring = np.vstack([here.xy, ring[np.isfinite(ring).all(axis=1)]])
        low, high = ring.min(axis=0), ring.max(axis=0)
        seen = np.vstack([here.xy, *self._dots(points), *self._corners])
        seen = seen[np.isfinite(seen).all(axis=1)]
        low, high = np.maximum(low, seen.min(axis=0)), np.minimum(high, seen.max(axis=0))
        pad = _MARGIN * (high - low).max() or 1.0
        return np.array([low - pad, high + pad])

    def _dots(self, points: Ints) -> list[Floats]:
        found = []
        for reach in self._dataset.reach.values():
            if reach.places is not None:
                xy, groups = reach.places.xy, reach.groups
                found.append(xy if groups is None else xy[np.isin(groups[1], groups[0][points])])
        return found

    def draw(self, axes: Axes, points: Ints, box: Floats, most: int, room: float) -> None:
        """At `most` so many dots, on a map with this share of a large one's `room`."""
        for raster in self._rasters[:1]:  # a second would hide the first
            self._draw_raster(axes, raster, points)
        for layer, shapes in self._shapes.items():
            self._draw_shapes(axes, layer, shapes, points, box)
        for xy in self._dots(points):
            xy = xy[((xy >= box[0]) & (xy <= box[1])).all(axis=1)]
            x, y = xy[:: len(xy) // most + 1].T
            size = float(np.clip(room * 4000 / max(len(x), 1), 1, 7))
            colour = "#777777" if self._rasters or self._shapes else FAINT
            axes.scatter(x, y, s=size, color=colour, lw=0, zorder=4)
            self._key["objects"] = Line2D([], [], color=colour, marker=".", linestyle="")

    def _draw_raster(self, axes: Axes, layer: Cells, points: Ints) -> None:
        column = next(iter(named_columns(self._problem.model, layer.spec)), "value")
        if not (found := layer.thumbnail(self._places.take(points), self._radius, column)):
            return
        corners, values = found
        known, name = np.unique(values[np.isfinite(values)]), f"{layer.spec.name}.{column}"
        if not len(known) or not np.isfinite(corners).all():
            return
        if len(known) <= len(_CLASSES):
            values = np.where(np.isfinite(values), np.searchsorted(known, values), np.nan)
            colours, norm = ListedColormap(_CLASSES), Normalize(-0.5, len(_CLASSES) - 0.5)
            named = {label(float(f"{x:.6g}")): _CLASSES[i] for i, x in enumerate(known)}
        else:
            colours, norm = _SHADES, Normalize(known[0], known[-1])
            ends = np.linspace(known[0], known[-1], 3)
            named = {f"{x:.3g}": _SHADES(norm(x)) for x in ends}
        axes.pcolormesh(*corners.transpose(2, 0, 1), values, cmap=colours, norm=norm)
        self._key |= {f"{name} = {value}": Patch(color=colour) for value, colour in named.items()}

    def _draw_shapes(
        self, axes: Axes, layer: Outlined, shapes: Any, points: Ints, box: Floats
    ) -> None:
        import shapely

        near = shapely.intersects(shapely.envelope(shapes), shapely.box(*box.ravel()))
        if by := layer.spec.by_columns:
            ours, theirs = shared_plots(self._dataset.points, layer.table, by)
            near &= np.isin(theirs, ours[points])
        for name, members in self._classes(layer).items():
            own = layer.paths(shapes[members[near[members]]])
            paths = [shapely.get_coordinates(x)[:: int(sign)] for x, sign in zip(own[0], own[2])]
            turn = (list(self._key).index(name) if name in self._key else len(self._key)) % len(
                _CLASSES
            )
            if layer.dimension == 1:
                axes.add_collection(LineCollection(paths, colors=_LINES[turn], lw=0.9, zorder=3))
                self._key[name] = Line2D([], [], color=_LINES[turn])
            else:  # rings that run in opposite ways leave holes
                whole = Path.make_compound_path(*(Path(ring, closed=True) for ring in paths))
                style: dict[str, Any] = {
                    "facecolor": _CLASSES[turn],
                    "edgecolor": "#999999",
                    "lw": 0.2 * (near.sum() < _MOST_OUTLINED),
                }
                axes.add_collection(PathCollection([whole], zorder=2, **style), autolim=False)
                self._key[name] = Patch(**style)

    def _classes(self, layer: Outlined) -> dict[str, Ints]:
        """The shapes by the first column that the model takes levels from, if it has few."""
        name = layer.spec.name
        for node in self._problem.model.prediction.walk():
            if isinstance(node, e.Ref | e.Same | e.Lookup):
                for column in (x for x in node.children if isinstance(x, e.Column)):
                    labels = layer.table.labels(column.name) if column.table == name else None
                    if labels and len(codes := np.unique(labels.codes)) <= len(_CLASSES):
                        words = [*labels.names, "(missing)"]
                        return {
                            f"{name}: {words[x]}": np.flatnonzero(labels.codes == x) for x in codes
                        }
        return {name: np.arange(len(layer.table))}

    def explain(self, axes: Axes) -> None:
        if self._key:
            names = [" " + text(name, 24) for name in self._key]
            axes.legend(
                list(self._key.values()),
                names,
                loc="upper left",
                frameon=False,
                fontsize=7.5,
                borderpad=0,
            )

    def note(self) -> str:
        if len(self._rasters) < 2:
            return ""
        return f"Of the rasters, only '{self._rasters[0].spec.name}' is drawn."


def _corners(layer: Cells, places: Places) -> Floats:
    raster = layer.raster
    rows, columns = np.meshgrid([0.0, raster.rows], [0.0, raster.columns])
    return RasterFrame(raster, layer.system(), places).places(rows, columns).xy

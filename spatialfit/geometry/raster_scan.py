"""Pair points with a raster's cells, reading it tile by tile and only where points reach."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spatialfit.arrays import Ints, Mask
from spatialfit.data.readers.raster import RasterFile, Window
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError, ModelError, counted
from spatialfit.geometry.kinds.base import Paired
from spatialfit.geometry.neighbours import ranges
from spatialfit.geometry.pairs import Pairs, direction_of
from spatialfit.geometry.profiles import merging
from spatialfit.geometry.query import Query, Reach, holds
from spatialfit.geometry.radii import largest
from spatialfit.geometry.raster_frame import RasterFrame
from spatialfit.geometry.reference import Places
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec

_TILE = 1024  # cells a side; a tile with all that is computed from it takes about 100 MB
_BATCH = 80_000  # cells of several points' windows, so that the arrays stay in the cache
_MUCH_NO_DATA = 0.2  # of a point's reach; scattered cloud or a river takes less
_SHORT_CHORD = 5000.0  # metres; up to here one radius for the earth gives the arc to 1e-9
_EARTH_RADIUS = 6_371_000.0  # the mean one


@dataclass(frozen=True, eq=False)
class Tile:
    """All the `cells` of a window, and the `windows` that the `points` have in it."""

    window: Window
    cells: Table
    valid: Mask  # the cells that are not NoData
    objects: Table  # those that the table's `where` also keeps
    reach: Reach
    points: Ints
    windows: Ints


class Scan:
    """The pairs of one neighbourhood with a raster's cells."""

    def __init__(self, raster: RasterFile, own: Places, query: Query) -> None:
        self._query, spec, here = query, query.spec, query.places
        if spec.by_columns or spec.place.span:
            message = f"{raster.origin} is a raster, which has one place for each cell"
            raise ModelError(message, spec.place.span or spec.span, "Leave out 'at' and 'by'.")
        middle = raster.transform @ [raster.columns / 2, raster.rows / 2, 1]
        probe = here.take(slice(1)).seen_from(own) if own.differs_from(here) else middle[None]
        query.alongside(replace(own, xy=probe), raster.origin)
        self.frame = RasterFrame(raster, own, here)
        self.slack = max(here.rounding(), replace(own, xy=middle[None]).rounding()) * 2
        radius, rows = query.over.radius, Rows.of(query.points)
        radii = largest(radius or e.Number(np.inf), rows, query.estimates)
        self._bounded = bool(np.isfinite(radii).all())
        self.radii = np.fmin(radii, self.frame.farthest()).clip(0)
        self._windows = self.frame.windows(self.radii)
        self._seen, self._valid = np.zeros((2, len(rows)))
        if not filled(self._windows).any():
            corners = self.frame.places(*np.meshgrid([0, raster.rows], [0, raster.columns]))
            message = f"no point is within reach of {raster.origin}: {query.extents(corners)}"
            raise DataError(message, query.span, "Check the coordinates and reference systems.")

    def usual_area(self) -> float:
        top, _, left, _ = self._windows[filled(self._windows)][0]
        return float(self.frame.areas((top, top + 1, left, left + 1))[0])

    def tiles(self) -> Iterator[Tile]:
        raster, spec, query = self.frame.raster, self._query.spec, self._query
        (reaching,) = np.nonzero(filled(self._windows))
        windows = self._windows[reaching]
        start = windows[:, ::2].min(axis=0)
        first, last = (
            (windows[:, ::2] - start) // _TILE,
            (windows[:, 1::2] - 1 - start) // _TILE + 1,
        )
        owner, row = ranges(first[:, 0], last[:, 0])
        inner, column = ranges(first[owner, 1], last[owner, 1])
        owner, corner = owner[inner], np.column_stack([row[inner], column])
        order = np.lexsort(corner.T[::-1])
        self._seen[:], self._valid[:] = 0, 0
        with raster.opened() as dataset:
            for own in np.split(order, merging.run_starts(*corner[order].T)[1:]):
                low = np.repeat(start + corner[own[0]] * _TILE, 2)
                clipped = windows[owner[own]].clip(low, low + _TILE)
                top, bottom, left, right = window = around(clipped)
                numbers = np.arange(top, bottom)[:, None] * raster.columns + np.arange(left, right)
                bands = {k: v.ravel() for k, v in raster.read(dataset, window).items()}
                cells = Table.whole(spec.name, raster.sheet(numbers.ravel() + 1, bands))
                valid = np.any([has_data(spec, cells, total) for total in query.sums], axis=0)
                objects = cells.take(valid)
                if spec.where is not None:
                    objects = objects.take(
                        holds(spec.where, Rows.of(objects), query.survey.gaps)[0]
                    )
                clipped -= np.array([top, top, left, left])
                yield Tile(
                    window,
                    cells,
                    valid,
                    objects,
                    query.draw(objects),
                    reaching[owner[own]],
                    clipped,
                )

    def pairs(self, tile: Tile, wanted: Mask) -> Iterator[Pairs]:
        """Batches of the pairs with the `wanted` cells that pass the neighbourhood's tests."""
        query, here, windows = self._query, self._query.places, tile.windows
        shape = np.array([tile.window[1] - tile.window[0], tile.window[3] - tile.window[2]])
        radii = np.full(len(tile.cells), -np.inf)
        radii[tile.reach.objects.kept] = tile.reach.radii
        usable = (wanted & (radii >= 0)).reshape(shape)
        valid = None if tile.valid.all() else tile.valid.reshape(shape)
        numbers = np.arange(len(tile.cells)).reshape(shape)
        axes, there = self.frame.centres(tile.window)
        origins, sides = here.take(tile.points).cartesian(), windows[:, 1::2] - windows[:, ::2]
        length = max(1, _BATCH // int(sides.max(axis=0).prod()))
        for start in range(0, len(windows), length):
            part = slice(start, start + length)
            size, points = sides[part].max(axis=0), tile.points[part]
            corners = np.minimum(windows[part, ::2], shape - size)
            steps = [
                _cut(a, corners, size) - o[:, None, None] for a, o in zip(axes, origins[part].T)
            ]
            squares = sum((step**2 for step in steps[1:]), steps[0] ** 2)
            near = squares <= (self.radii[points, None, None] * (1 + 1e-13) + self.slack) ** 2
            if valid is not None:
                self._valid[points] -= (near & ~_cut(valid, corners, size)).sum(axis=(1, 2))
            self._seen[points] += [np.count_nonzero(each) for each in near]
            near &= _cut(usable, corners, size)
            point = np.repeat(points, [np.count_nonzero(each) for each in near])
            item, distance = _cut(numbers, corners, size)[near], np.sqrt(squares[near])
            apart = None
            if there is not None and (query.directed or distance.max(initial=0) > _SHORT_CHORD):
                distance = np.hypot(*(apart := here.steps(point, there, item)).T)
            elif there is not None:
                distance *= 1 + (distance / _EARTH_RADIUS) ** 2 / 24
            elif query.directed:
                apart = np.column_stack([np.broadcast_to(step, near.shape)[near] for step in steps])
            direction = direction_of(apart) if query.directed and apart is not None else None
            pairs = Pairs.between(
                query.points, point, tile.cells, item, distance, self.slack, None, direction
            )
            fixed = there is None and not (query.over.radius or e.ONE).inputs
            yield (
                query.passing(pairs, query.pair_tests)
                if fixed
                else query.narrow(pairs, radii[item])
            )

    def paired(self, pairs: Pairs, tolerance: float) -> Paired:
        """The result of the last pass over the tiles, with its warnings."""
        query, cells, points = self._query, pairs.objects, self._query.points
        if not len(cells):
            message = f"{cells.origin} has no cell near the points that has data and is kept"
            raise DataError(
                message, query.span, "Check the coordinates and the raster's NoData value."
            )
        if self._bounded:
            query.note_off_the_map(self.frame.off_the_map(self.radii), cells.origin)
        share = -self._valid / np.maximum(self._seen, 1)
        if self._bounded and (much := share > _MUCH_NO_DATA).any():
            query.survey.warnings.append(
                f"{cells.origin} is NoData in over {_MUCH_NO_DATA:.0%} of the reach of "
                f"{counted(int(much.sum()), 'point')}, and in up to {share.max():.0%} "
                f"({points.origin}, {points.rows_text(much)}). Those cells add nothing to an "
                "integral, and a mean is of the rest"
            )
        rows = np.arange(len(cells))
        radius = float(self.radii.max()) if query.over.radius is not None else np.inf
        return Paired(pairs, Reach(cells, None, None, np.full(len(cells), radius), rows), tolerance)


def has_data(spec: TableSpec, cells: Table, total: e.Sum) -> Mask:
    """Where none of the bands that a sum reads is NoData, unless it tests them for that."""
    nodes = [*total.walk(), *(spec.where or e.ONE).walk()]
    own = [n for n in nodes if n.inputs == {cells.name}]
    named = {*total.over.columns, *(n.name for n in own if isinstance(n, e.Column))}
    needed = (named or {"value"}) - {n.column.name for n in own if isinstance(n, e.Missing)}
    valid = np.ones(len(cells), dtype=bool)
    for column in needed:
        position = 0 if not named else cells.position(column)
        valid &= ~np.isnan(cells.sheet.columns[position])
    return valid


def filled(windows: Ints) -> Mask:
    return (windows[:, 0] < windows[:, 1]) & (windows[:, 2] < windows[:, 3])


def around(windows: Ints) -> Window:
    low, high = windows.min(axis=0).tolist(), windows.max(axis=0).tolist()
    return low[0], high[1], low[2], high[3]


def _cut(array: np.ndarray, corners: Ints, size: Ints) -> np.ndarray:
    """The windows of one size at these corners. An axis of length 1 stands for any length."""
    spread = np.array(array.shape) > 1
    rows, columns = (corners * spread).T
    return np.asarray(sliding_window_view(array, tuple(np.where(spread, size, 1)))[rows, columns])

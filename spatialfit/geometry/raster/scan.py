"""Pair points with a raster's cells, reading it tile by tile and only where the points reach.

A window is (top, bottom, left, right), without the bottom row and the right column. Each point has
one that holds every cell within its radius.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spatialfit.arrays import Ints, Mask
from spatialfit.data.readers.raster import Window
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.diagnostics.coordinates import describe_extents
from spatialfit.geometry.diagnostics.landscapes import check_map_edge, check_no_data
from spatialfit.geometry.indexing import expand_ranges, run_starts
from spatialfit.geometry.pairs import Pairs, direction_of
from spatialfit.geometry.query import CandidateObjects, PairingResult, Query, evaluate_condition
from spatialfit.geometry.radii import largest_radius
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.geometry.raster.placement import enclosing_window, has_cells
from spatialfit.geometry.raster.stencil import Stencil
from spatialfit.language import expressions as e

_TILE = 1024  # cells a side; a tile with all that is computed from it takes about 100 MB
_BATCH = 80_000  # cells of several points' windows, so that the arrays stay in the cache
_SHORT_CHORD = 5000.0  # metres; up to here one radius for the earth gives the arc to 1e-9
_MEAN_EARTH_RADIUS = 6_371_000.0


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of the raster that has been read, and the points that reach into it.

    Attributes:
        window: Where it lies in the raster.
        cells: All its cells, row by row.
        has_data: (cells,). Which are not NoData.
        objects: Those of them that the table's `where` keeps.
        candidates: Those that the neighbourhood's `where` keeps as well.
        points: (points,). The rows of the points.
        point_windows: (points, 4). The part of each one's window in the tile, from its corner.
    """

    window: Window
    cells: Table
    has_data: Mask
    objects: Table
    candidates: CandidateObjects
    points: Ints
    point_windows: Ints


class RasterScan:
    """Finds the pairs of one neighbourhood with the cells of a grid.

    Call `pairs` on each of the `tiles`, in as many passes as are needed, and then `result`.

    Attributes:
        query: The neighbourhood's query.
        placement: The raster as seen from the points.
        radii: (points,). The largest radius of each, but no more than reaches the farthest cell.
        slack: The most that rounding of the coordinates can add to a distance.
    """

    def __init__(self, grid: CellGrid, query: Query) -> None:
        self._grid, self.query = grid, query
        raster, system, spec, places = grid.raster, grid.system, grid.spec, query.places
        if spec.by_columns or spec.place.span:
            message = f"{raster.origin} is a raster, which has one place for each cell"
            raise ModelError(message, spec.place.span or spec.span, "Leave out 'at' and 'by'.")
        # Convert one place, only for the errors and warnings about the two reference systems.
        middle = (raster.transform @ [raster.columns / 2, raster.rows / 2, 1])[None]
        probe = places.take(slice(1)).xy_in(system) if system.differs_from(places) else middle
        query.to_points_system(replace(system, xy=probe), raster.origin)

        self.placement = grid.placement(places)
        self.slack = max(places.rounding(), replace(system, xy=middle).rounding()) * 2
        radius = query.over.radius or e.Number(np.inf)
        radii = largest_radius(radius, Rows.of(query.points), query.estimates)
        self._has_radius = bool(np.isfinite(radii).all())
        self.radii = np.fmin(radii, self.placement.farthest()).clip(0)
        self._windows = self.placement.windows(self.radii)
        # For each point, in the latest pass: the cells in its reach, and those that are NoData.
        self._cells_in_reach, self._no_data_in_reach = np.zeros((2, len(query.points)))
        if not has_cells(self._windows).any():
            extents = describe_extents(places, self.placement.corners())
            message = f"no point is within reach of {raster.origin}: {extents}"
            raise DataError(message, query.span, "Check the coordinates and reference systems.")

    def typical_cell_area(self) -> float:
        """The area of a cell near the points."""
        top, _, left, _ = self._windows[has_cells(self._windows)][0]
        return float(self.placement.areas((top, top + 1, left, left + 1))[0])

    @property
    def depends_on_distance_alone(self) -> bool:
        """Whether on a regular grid, one radius says which cells pair with which points."""
        query = self.query
        is_plain = not (query.pair_conditions or query.needs_direction)
        return self.placement.is_regular and is_plain and not (query.over.radius or e.ONE).inputs

    @property
    def reach(self) -> float:
        """The largest radius, with an allowance for the rounding of distances."""
        return float(self.radii.max()) * (1 + 1e-13) + self.slack

    def tiles(self) -> Iterator[Tile]:
        """Start a pass: read each tile that some point reaches into."""
        return (tile for (tile,) in self.tiles_for([self]))

    def tiles_for(self, scans: Sequence[RasterScan]) -> Iterator[list[Tile]]:
        """Start a pass of several scans that have the same radius, which reads each tile once."""
        for scan in scans:
            scan._cells_in_reach[:] = scan._no_data_in_reach[:] = 0
        with self._grid.raster.opened() as dataset:
            for points, windows in self._windows_by_tile():
                top, _, left, _ = window = enclosing_window(windows)
                cells = self._grid.read(dataset, window)
                windows -= np.array([top, top, left, left])
                yield [scan._tile(window, cells, points, windows) for scan in scans]

    def _tile(self, window: Window, cells: Table, points: Ints, windows: Ints) -> Tile:
        grid, query = self._grid, self.query
        has_data = np.any([grid.has_data(cells, total) for total in query.sums], axis=0)
        objects = cells.take(has_data)
        if (where := grid.spec.where) is not None:
            kept, _ = evaluate_condition(where, Rows.of(objects), query.context.gaps)
            objects = objects.take(kept)
        return Tile(window, cells, has_data, objects, query.candidates(objects), points, windows)

    def count_cells(self, tile: Tile, stencil: Stencil) -> None:
        """Count the cells in reach for the warning about NoData, as `pairs` would have."""
        is_whole = tile.window == enclosing_window(self._windows[has_cells(self._windows)])
        if not (is_whole and tile.has_data.all()):
            counts = stencil.counts(np.array([np.ones_like(tile.has_data), ~tile.has_data]))
            self._cells_in_reach[tile.points] += counts[0]
            self._no_data_in_reach[tile.points] += counts[1]

    def _windows_by_tile(self) -> Iterator[tuple[Ints, Ints]]:
        """For each tile, the points that reach into it and their windows clipped to it."""
        points = np.flatnonzero(has_cells(self._windows))
        windows = self._windows[points]
        top_left, bottom_right = windows[:, ::2], windows[:, 1::2]
        origin = top_left.min(axis=0)
        first_tile = (top_left - origin) // _TILE
        after_last_tile = (bottom_right - 1 - origin) // _TILE + 1
        # List every combination of a window and a tile that it touches, and sort them by tile.
        owner, tile_row = expand_ranges(first_tile[:, 0], after_last_tile[:, 0])
        entry, tile_column = expand_ranges(first_tile[owner, 1], after_last_tile[owner, 1])
        owner, tile_row = owner[entry], tile_row[entry]
        order = np.lexsort((tile_column, tile_row))
        for entries in np.split(order, run_starts(tile_row[order], tile_column[order])[1:]):
            tile = np.array([tile_row[entries[0]], tile_column[entries[0]]])
            low = np.repeat(origin + tile * _TILE, 2)
            yield points[owner[entries]], windows[owner[entries]].clip(low, low + _TILE)

    def pairs(self, tile: Tile, wanted: Mask) -> Iterator[Pairs]:
        """Batches of the pairs that pass the query, with the cells of `tile` that are `wanted`.

        A point's pairs are all in one batch, and stand together.
        """
        query, places, windows = self.query, self.query.places, tile.point_windows
        top, bottom, left, right = tile.window
        shape = np.array([bottom - top, right - left])
        cell_radii = np.full(len(tile.cells), -np.inf)
        cell_radii[tile.candidates.objects.kept] = tile.candidates.radii
        usable = (wanted & (cell_radii >= 0)).reshape(shape)
        no_data = None if tile.has_data.all() else ~tile.has_data.reshape(shape)
        cell_rows = np.arange(len(tile.cells)).reshape(shape)
        cell_axes, geodesic_cells = self.placement.centres(tile.window)
        point_axes = places.take(tile.points).cartesian().T
        # The test of `near` below settles a radius that is the same for all pairs, on a plane.
        radius_settled = geodesic_cells is None and not (query.over.radius or e.ONE).inputs
        sizes = windows[:, 1::2] - windows[:, ::2]
        batch_length = max(1, _BATCH // int(sizes.max(axis=0).prod()))
        for start in range(0, len(windows), batch_length):
            # The windows of a batch are enlarged to one size, to stack as (points, rows, columns).
            batch = slice(start, start + batch_length)
            points, size = tile.points[batch], sizes[batch].max(axis=0)
            corners = np.minimum(windows[batch, ::2], shape - size)
            differences = [
                _stack_windows(of_cells, corners, size) - of_points[batch, None, None]
                for of_cells, of_points in zip(cell_axes, point_axes)
            ]
            squares = sum((axis**2 for axis in differences[1:]), differences[0] ** 2)
            near = squares <= (self.radii[points, None, None] * (1 + 1e-13) + self.slack) ** 2
            self._cells_in_reach[points] += _count_by_point(near)
            if no_data is not None:
                missing = near & _stack_windows(no_data, corners, size)
                self._no_data_in_reach[points] += _count_by_point(missing)
            near &= _stack_windows(usable, corners, size)
            point = np.repeat(points, _count_by_point(near))
            item = _stack_windows(cell_rows, corners, size)[near]
            distance, direction = np.sqrt(squares[near]), None
            if geodesic_cells is None:
                if query.needs_direction:
                    east_north = [np.broadcast_to(axis, near.shape)[near] for axis in differences]
                    direction = direction_of(np.column_stack(east_north))
            elif query.needs_direction or distance.max(initial=0) > _SHORT_CHORD:
                offsets = places.offsets(point, geodesic_cells, item)
                distance = np.hypot(*offsets.T)
                direction = direction_of(offsets) if query.needs_direction else None
            else:  # from the chord to the arc
                distance *= 1 + (distance / _MEAN_EARTH_RADIUS) ** 2 / 24
            pairs = Pairs.between(
                query.points, point, tile.cells, item, distance, self.slack, direction=direction
            )
            if radius_settled:
                yield query.passing(pairs, query.pair_conditions)
            else:
                yield query.select(pairs, cell_radii[item])

    def result(self, pairs: Pairs, tolerance: float) -> PairingResult:
        """Wrap up the pairs of the latest pass, and give the warnings about it.

        Raises DataError if it met no usable cell.
        """
        query, cells = self.query, pairs.objects
        if not len(cells):
            raise DataError(
                f"{cells.origin} has no cell near the points that has data and is kept",
                query.span,
                "Check the coordinates and the raster's NoData value.",
            )
        if self._has_radius:
            off_the_map = self.placement.off_the_map(self.radii)
            no_data_shares = self._no_data_in_reach / np.maximum(self._cells_in_reach, 1)
            query.context.warnings.extend(check_map_edge(query.points, off_the_map, cells.origin))
            query.context.warnings.extend(check_no_data(query.points, no_data_shares, cells.origin))
        radius = float(self.radii.max()) if query.over.radius is not None else np.inf
        radii, rows = np.full(len(cells), radius), np.arange(len(cells))
        return PairingResult(pairs, CandidateObjects(cells, None, None, radii, rows), tolerance)


def _stack_windows(array: np.ndarray, corners: Ints, size: Ints) -> np.ndarray:
    """Copy windows of one `size` out of a 2-D array, as (corners, rows, columns).

    An axis of length 1 stands for a value that is constant along it, and keeps that length.
    """
    varies = np.array(array.shape) > 1
    rows, columns = np.where(varies, corners, 0).T
    return np.asarray(sliding_window_view(array, tuple(np.where(varies, size, 1)))[rows, columns])


def _count_by_point(windows: Mask) -> list[int]:
    """The true cells in each window. NumPy counts far faster without an `axis`, hence the loop."""
    return [int(np.count_nonzero(window)) for window in windows]

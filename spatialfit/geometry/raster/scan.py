"""Pair points with a raster's cells, reading it tile by tile and only where the points reach.

A window is (top, bottom, left, right), without the bottom row and the right column. Each point has
one that holds every cell within its radius.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.readers.raster import Window
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, ModelError, counted
from spatialfit.geometry.diagnostics.coordinates import describe_extents
from spatialfit.geometry.diagnostics.landscapes import check_map_edge, check_no_data
from spatialfit.geometry.indexing import expand_ranges, run_starts
from spatialfit.geometry.pairs import Pairs, direction_of
from spatialfit.geometry.places import SHORT_CHORD, arc_of
from spatialfit.geometry.query import CandidateObjects, Query, evaluate_condition
from spatialfit.geometry.radii import largest_radius
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.geometry.raster.placement import enclosing_window, has_cells
from spatialfit.geometry.raster.stencil import Stencil
from spatialfit.language import expressions as e

_TILE = 1024  # cells a side; a tile with all that is computed from it takes about 100 MB
_BATCH = 80_000  # cells of several points' windows, so that the arrays stay in the cache
_MOST_WITHOUT_RADIUS = 1e9  # visits to cells; more would take minutes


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

    Call `pairs` on each of the `tiles`, in as many passes as are needed, and then `warnings`.

    Attributes:
        query: The neighbourhood's query.
        placement: The raster as seen from the points.
        wanted: (points,). Which of the query's points are paired with this grid.
        radii: (points,). The largest radius of each, but no more than reaches the farthest cell.
        has_radius: Whether the model limits them all.
        slack: The most that rounding of the coordinates can add to a distance.
    """

    def __init__(self, grid: CellGrid, query: Query, wanted: Mask) -> None:
        self._grid, self.query = grid, query
        raster, system, spec, places = grid.raster, grid.system, grid.spec, query.places
        if spec.place.span:
            message = f"{raster.origin} is a raster, which has one place for each cell"
            raise ModelError(message, spec.place.span, "Leave out 'at'.")
        # Convert one place, only for the errors and warnings about the two reference systems.
        middle = (raster.transform @ [raster.columns / 2, raster.rows / 2, 1])[None]
        probe = places.take(slice(1)).xy_in(system) if system.differs_from(places) else middle
        query.to_points_system(replace(system, xy=probe), raster.origin)

        self.placement = grid.placement(places)
        self.slack = max(places.rounding(), replace(system, xy=middle).rounding()) * 2
        radius = query.over.radius or e.Number(np.inf)
        radii = largest_radius(radius, Rows.of(query.points), query.estimates)
        self.has_radius = bool(np.isfinite(radii[wanted]).all())
        self._sites = query.context.site_shapes
        farthest = self.placement.farthest() + (self._sites.extents if self._sites else 0)
        self._set_reach(wanted, np.fmin(radii, farthest).clip(0))
        if not has_cells(self._windows).any():
            extents = describe_extents(places.take(wanted), self.placement.corners())
            message = f"no point is within reach of {raster.origin}: {extents}"
            raise DataError(message, query.span, "Check the coordinates and reference systems.")

    def _set_reach(self, wanted: Mask, radii: Floats) -> None:
        self.wanted, self.radii = wanted, np.where(wanted, radii, 0.0)
        # From the point's place. For a polygon that is its centroid.
        self._reaches = self.radii + (self._sites.extents * wanted if self._sites else 0)
        self._windows = self.placement.windows(self._reaches) * wanted[:, None]
        # For each point, in the latest pass: the cells in its reach, and those that are NoData.
        self._cells_in_reach, self._no_data_in_reach = np.zeros((2, len(wanted)))

    def limited(self, wanted: Mask, radii: Floats) -> RasterScan:
        """The same scan for some of its points, out to no more than these radii."""
        scan = copy(self)
        scan._set_reach(wanted, np.minimum(self.radii, radii))
        return scan

    def window_cells(self) -> int:
        """The cells in all the points' windows, each counted for every window that holds it."""
        return int((self._windows[:, 1::2] - self._windows[:, ::2]).prod(axis=1, dtype=float).sum())

    def check_work(self, cells_once: bool = False) -> None:
        """Raise DataError if, for want of a radius, a pass would visit very many cells.

        `cells_once` means that a cell costs no more for being in the windows of many points.
        """
        raster, visits = self._grid.raster, self.window_cells()
        size = raster.rows * raster.columns
        if (
            not self.has_radius
            and min(visits, size if cells_once else visits) > _MOST_WITHOUT_RADIUS
        ):
            raise DataError(
                f"with no radius, this would search the {size:,} cells of {raster.origin} for "
                f"{counted(int(self.wanted.sum()), 'point')}, which takes minutes or hours",
                self.query.span,
                "Add 'within R', with the distance beyond which cells no longer matter. To use the "
                f"whole raster all the same, write 'within {np.ceil(self.radii.max()):.0f}'.",
            )

    def in_windows(self, tile: Tile) -> CandidateObjects:
        """The tile's candidates that lie in some point's window, as rows of `tile.cells`."""
        top, bottom, left, right = tile.window
        covered = np.zeros((bottom - top, right - left), dtype=bool)
        for top, bottom, left, right in np.unique(tile.point_windows, axis=0).tolist():
            covered[top:bottom, left:right] = True
        kept = covered.ravel()[tile.candidates.objects.kept]
        objects = tile.candidates.objects.take(kept)
        return CandidateObjects(objects, None, None, tile.candidates.radii[kept], objects.kept)

    def positions(self, cells: Table) -> tuple[Ints, Ints]:
        """The row and the column of each of these cells."""
        return np.divmod(cells.sheet.row_names[cells.kept] - 1, self._grid.raster.columns)

    def typical_cell_area(self) -> float:
        """The area of a cell near the points."""
        top, _, left, _ = self._windows[has_cells(self._windows)][0]
        return float(self.placement.areas((top, top + 1, left, left + 1))[0])

    @property
    def depends_on_distance_alone(self) -> bool:
        """Whether one radius says which cells pair with which points."""
        query = self.query
        has_conditions = query.pair_conditions != query.point_conditions
        is_plain = not (has_conditions or query.needs_direction or self._sites)
        return is_plain and not (query.over.radius or e.ONE).inputs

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
                cells = self._grid.read(dataset, window, self.placement)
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

    def count_centres(self, tile: Tile) -> None:
        """Count them without a stencil, by pairing with none of the cells."""
        for _ in self.pairs(tile, np.zeros(len(tile.cells), dtype=bool)):
            pass

    def _windows_by_tile(self) -> Iterator[tuple[Ints, Ints]]:
        """For each tile, the points that reach into it and their windows clipped to it."""
        points = np.flatnonzero(has_cells(self._windows))
        if not len(points):
            return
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
        radius_settled &= self._sites is None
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
            near = squares <= (self._reaches[points, None, None] * (1 + 1e-13) + self.slack) ** 2
            self._cells_in_reach[points] += _count_by_point(near)
            if no_data is not None:
                missing = near & _stack_windows(no_data, corners, size)
                self._no_data_in_reach[points] += _count_by_point(missing)
            near &= _stack_windows(usable, corners, size)
            point = np.repeat(points, _count_by_point(near))
            item = _stack_windows(cell_rows, corners, size)[near]
            distance, direction = np.sqrt(squares[near]), None
            is_far = geodesic_cells is not None and distance.max(initial=0) > SHORT_CHORD
            if is_far or query.needs_direction or self._sites:
                if geodesic_cells is None:
                    east_north = [np.broadcast_to(axis, near.shape)[near] for axis in differences]
                    offsets = np.column_stack(east_north)
                else:
                    offsets = places.offsets(point, geodesic_cells, item)
                if self._sites:
                    offsets = self._sites.from_edge(point, offsets, self.slack)
                if self._sites or geodesic_cells is not None:
                    distance = np.hypot(*offsets.T)
                direction = direction_of(offsets) if query.needs_direction else None
            elif geodesic_cells is not None:
                distance = arc_of(distance)
            pairs = Pairs.between(
                query.points, point, tile.cells, item, distance, self.slack, direction=direction
            )
            if radius_settled:
                yield query.passing(pairs, query.pair_conditions)
            else:
                yield query.select(pairs, cell_radii[item])

    def warnings(self) -> Iterator[Diagnostic]:
        """The warnings about the latest pass."""
        if not self.has_radius:
            return
        points, origin = self.query.points, self._grid.raster.origin
        if sites := self._sites:
            off = self._grid.placement(sites.vertices).off_the_map(self.radii[sites.owner])
            off_the_map = np.bincount(sites.owner, off, len(points)) > 0
        else:
            off_the_map = self.placement.off_the_map(self.radii)
        yield from check_map_edge(points, off_the_map & self.wanted, origin)
        no_data_shares = self._no_data_in_reach / np.maximum(self._cells_in_reach, 1)
        yield from check_no_data(points, no_data_shares, origin)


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

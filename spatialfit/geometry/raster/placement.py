"""Where a raster's cells lie relative to the points: which to read, how far away, and how large.

A position in a raster is a row and a column, counted from its corner, so the first cell's centre is
at 0.5, 0.5. A window is (top, bottom, left, right), without the bottom row and the right column.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.readers.raster import RasterFile, Window
from spatialfit.geometry.places import Places

_CORNERS = 16  # of the polygon that stands for a circle; its sides come within 2% of the radius
_WIDENING = 1.05  # for that 2%, and for the bending of those sides by a change of projection
_HALF_THE_EARTH = 2.01e7  # metres: no two places are farther apart
_DEGREE_OF_LATITUDE = 110e3  # metres, rounded down
_SQUARED_ECCENTRICITY = 0.00669437999014  # of WGS 84
_SQUARED_POLAR_RADIUS = 6_356_752.314245**2


@dataclass(frozen=True, eq=False)
class RasterPlacement:
    """A `raster`, whose reference system is `system`, as seen from some `points`."""

    raster: RasterFile
    system: Places
    points: Places

    @cached_property
    def is_regular(self) -> bool:
        """Whether the cells form a regular lattice in the plane in which distances are measured."""
        return not self.points.geodesic and not self.system.differs_from(self.points)

    @property
    def _unit(self) -> float:
        """The distance in one unit of a regular raster's coordinates."""
        return self.points.unit if self.system.is_bare else self.system.unit

    def places(self, rows: Floats, columns: Floats) -> Places:
        """Positions in the raster as places in the points' system. The arrays broadcast."""
        xy = np.column_stack(
            [(a * columns + b * rows + c).ravel() for a, b, c in self.raster.transform]
        )
        if self.system.geodesic:
            xy[:, 1] = xy[:, 1].clip(-90, 90)
        return replace(self.points, xy=replace(self.system, xy=xy).xy_in(self.points))

    def corners(self) -> Places:
        """The raster's four corners, in the points' system."""
        return self.places(*np.meshgrid([0.0, self.raster.rows], [0.0, self.raster.columns]))

    def _positions(self, places: Places) -> Floats:
        """The inverse of `places`: (places, 2), column first. Not finite where there is none."""
        raster, xy = self.raster, places.xy_in(self.system)
        with np.errstate(invalid="ignore"):
            if self.system.geodesic:  # longitudes may run from -180 or from 0
                west = raster.transform[0] @ [raster.columns / 2, raster.rows / 2, 1] - 180
                xy = np.column_stack([(xy[:, 0] - west) % 360 + west, xy[:, 1]])
            inverse = np.linalg.inv(raster.transform[:, :2])
            return np.asarray((xy - raster.transform[:, 2]) @ inverse.T)

    def farthest(self) -> float:
        """An upper bound on the distance from any point to any cell."""
        shares = np.linspace(0, 1, _CORNERS + 1)
        lattice = self.places(*np.meshgrid(shares * self.raster.rows, shares * self.raster.columns))
        bound = 0.0
        for places in (lattice, self.points):  # the triangle inequality, through the first point
            rows = np.arange(len(places.xy))
            with np.errstate(invalid="ignore"):
                bound += np.hypot(*self.points.offsets(np.zeros_like(rows), places, rows).T).max()
        if not np.isfinite(bound):
            return _HALF_THE_EARTH
        return float(bound * (1.001 if self.is_regular else 1.2))

    def _circles(self, radii: Floats) -> Floats:
        """Positions on a circle around each point: (points, `_CORNERS`, 2), column first."""
        positions = self._positions(self.points.circles(radii, _CORNERS))
        return positions.reshape(len(radii), _CORNERS, 2)

    def windows(self, radii: Floats) -> Ints:
        """For each point, a window (perhaps empty) with all cells in its radius: (points, 4)."""
        size = np.array([self.raster.columns, self.raster.rows])
        circles = self._circles(radii * _WIDENING)
        low, high = circles.min(axis=1) - 1, circles.max(axis=1) + 1
        needs_all = ~np.isfinite(circles).all(axis=(1, 2))
        if not self.is_regular:  # a circle far outside a projection's area may not enclose it
            needs_all |= radii >= self.farthest() / 2
        if self.system.geodesic:  # a circle around a pole, or across the seam, has every longitude
            wraps = (high - low) @ np.abs(self.raster.transform[0, :2]) > 180
            to_pole = (90 - np.abs(self.points.xy_in(self.system)[:, 1])) * _DEGREE_OF_LATITUDE
            is_rotated = bool(self.raster.transform[0, 1] or self.raster.transform[1, 0])
            needs_all |= wraps & ((to_pole < radii * _WIDENING) | is_rotated)
            low[wraps, 0], high[wraps, 0] = 0, size[0]
        low[needs_all], high[needs_all] = 0, size
        left, top = np.floor(low).clip(0, size).astype(np.intp).T
        right, bottom = np.floor(high + 1).clip(0, size).astype(np.intp).T
        return np.column_stack([top, bottom, left, right])

    def off_the_map(self, radii: Floats) -> Mask:
        """Which points' radii would hold the centre of a cell beyond the raster's edge."""
        circles = self._circles(radii)
        size = np.array([self.raster.columns, self.raster.rows])
        return np.asarray(~((circles >= -0.5) & (circles <= size + 0.5)).all(axis=(1, 2)))

    def centres(self, window: Window) -> tuple[list[Floats], Places | None]:
        """The centres of a window's cells, as an array for each axis of `Places.cartesian`.

        Each is (rows, columns), with length 1 in a direction in which it is constant. If distances
        are geodesic, the second result has the centres as places, row by row.
        """
        rows, columns = np.ogrid[window[0] : window[1], window[2] : window[3]]
        rows, columns = rows + 0.5, columns + 0.5
        if self.is_regular:
            return [
                ((a * columns if a else 0) + (b * rows if b else 0) + c) * self._unit
                for a, b, c in self.raster.transform
            ], None
        places = self.places(rows, columns)
        axes = places.cartesian().T.reshape(-1, rows.size, columns.size)
        return [np.ascontiguousarray(axis) for axis in axes], places if places.geodesic else None

    def steps_on_the_ground(self) -> Floats:
        """(2, 2). On a regular raster: east and north, for one column and for one row."""
        return self.raster.transform[:, :2] * self._unit

    def own_cells(self, points: Ints) -> tuple[Ints, Floats]:
        """On a regular raster: the row and column of the cell that holds each of these points.

        That cell may lie beyond the raster. The second result, (points, 2), is east and north from
        the point to its centre.
        """
        places = self.points.take(points).cartesian()
        matrix, origin = np.hsplit(self.raster.transform, [2])
        own = np.floor((places / self._unit - origin.T) @ np.linalg.inv(matrix).T)
        return own[:, ::-1].astype(np.intp), (
            (own + 0.5) @ matrix.T + origin.T
        ) * self._unit - places

    def areas(self, window: Window) -> Floats:
        """The area of each cell of a window, row by row, in the squared unit of distance."""
        (a, b, _), (d, e, f) = self.raster.transform  # x = a column + b row + c, and y likewise
        top, bottom, left, right = window
        height, width = bottom - top, right - left
        rows, columns = np.ogrid[top : bottom + 1.0, left : right + 1.0]  # of the cells' corners
        if self.is_regular:
            return np.broadcast_to(abs(a * e - b * d) * self._unit**2, height * width)
        if self.system.geodesic:
            latitude = d * (columns[:, :-1] + 0.5) + e * (rows[:-1] + 0.5) + f
            side = np.hypot(d, e)  # in degrees of latitude
            zone = _zone_area(latitude + side / 2) - _zone_area(latitude - side / 2)
            return np.asarray(zone * np.radians(abs(a * e - b * d) / side)).ravel()
        # A quadrilateral's area is half the cross product of its diagonals.
        corners = self.places(rows, columns).cartesian().reshape(height + 1, width + 1, -1)
        corners = np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])])
        normal = np.cross(corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:])
        return np.asarray(np.linalg.norm(normal, axis=-1) / 2).ravel()


def has_cells(windows: Ints) -> Mask:
    """Which of the windows, (windows, 4), are not empty."""
    return (windows[:, 0] < windows[:, 1]) & (windows[:, 2] < windows[:, 3])


def enclosing_window(windows: Ints) -> Window:
    """The smallest window that holds all of these, which are (windows, 4)."""
    low, high = windows.min(axis=0).tolist(), windows.max(axis=0).tolist()
    return low[0], high[1], low[2], high[3]


def _zone_area(degrees: Floats) -> Floats:
    """The ellipsoid's area between the equator and a latitude, for each radian of longitude."""
    sine = np.sin(np.radians(degrees.clip(-90, 90)))
    eccentricity = np.sqrt(_SQUARED_ECCENTRICITY)
    stretched = sine / (1 - _SQUARED_ECCENTRICITY * sine**2)
    return np.asarray(
        _SQUARED_POLAR_RADIUS / 2 * (stretched + np.arctanh(eccentricity * sine) / eccentricity)
    )

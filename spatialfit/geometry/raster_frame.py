"""Where a raster's cells lie among the points: which to read, how far, and how large they are."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.readers.raster import RasterFile, Window
from spatialfit.geometry.reference import Places

_CORNERS = 16  # of the polygon that stands for a circle; its sides come within 2% of the radius
_ROOM = 1.05  # for that 2%, and for the bending of those sides by a change of projection
_HALF_THE_EARTH = 2.01e7  # metres: no two places are farther apart
_SQUARED_ECCENTRICITY = 0.00669437999014  # of WGS 84
_SQUARED_POLAR_RADIUS = 6_356_752.314245**2


@dataclass(frozen=True, eq=False)
class RasterFrame:
    """`own` is the raster's reference system, and `points` are the places to measure from."""

    raster: RasterFile
    own: Places
    points: Places

    @cached_property
    def is_even(self) -> bool:
        """Whether the cells form a regular lattice in the plane in which we measure."""
        return not self.points.geodesic and not self.own.differs_from(self.points)

    def places(self, rows: Floats, columns: Floats) -> Places:
        """Positions in the raster, counted from its corner, in the points' reference system."""
        xy = np.column_stack(
            [(a * columns + b * rows + c).ravel() for a, b, c in self.raster.transform]
        )
        if self.own.geodesic:
            xy[:, 1] = xy[:, 1].clip(-90, 90)
        return replace(self.points, xy=replace(self.own, xy=xy).seen_from(self.points))

    def positions(self, places: Places) -> Floats:
        """The inverse of `places`: a column and a row for each. Infinite if there are none."""
        raster, xy = self.raster, places.seen_from(self.own)
        with np.errstate(invalid="ignore"):
            if self.own.geodesic:  # longitudes may run from -180 or from 0
                west = raster.transform[0] @ [raster.columns / 2, raster.rows / 2, 1] - 180
                xy = np.column_stack([(xy[:, 0] - west) % 360 + west, xy[:, 1]])
            inverse = np.linalg.inv(raster.transform[:, :2])
            return np.asarray((xy - raster.transform[:, 2]) @ inverse.T)

    def farthest(self) -> float:
        """No cell is farther from any point."""
        shares = np.linspace(0, 1, _CORNERS + 1)
        lattice = self.places(*np.meshgrid(shares * self.raster.rows, shares * self.raster.columns))
        total = 0.0
        for places in (lattice, self.points):
            rows = np.arange(len(places.xy))
            with np.errstate(invalid="ignore"):
                total += np.hypot(*self.points.steps(0 * rows, places, rows).T).max()
        return (
            float(total * (1.001 if self.is_even else 1.2))
            if np.isfinite(total)
            else _HALF_THE_EARTH
        )

    def _ring(self, radii: Floats) -> Floats:
        return self.positions(self.points.circles(radii, _CORNERS)).reshape(len(radii), _CORNERS, 2)

    def windows(self, radii: Floats) -> Ints:
        """For each point, a `Window` with every cell within its radius. It may be empty."""
        size = np.array([self.raster.columns, self.raster.rows])
        ring = self._ring(radii * _ROOM)
        low, high = ring.min(axis=1) - 1, ring.max(axis=1) + 1
        whole = ~np.isfinite(ring).all(axis=(1, 2))
        if not self.is_even:  # a ring that runs far outside a projection's area may not enclose it
            whole |= radii >= self.farthest() / 2
        if self.own.geodesic:  # a ring around a pole, or across the seam, has every longitude
            around = (high - low) @ np.abs(self.raster.transform[0, :2]) > 180
            latitude = np.abs(self.points.seen_from(self.own)[:, 1])
            whole |= around & ((90 - latitude) * 110e3 < radii * _ROOM)
            whole |= around & bool(self.raster.transform[0, 1] or self.raster.transform[1, 0])
            low[around, 0], high[around, 0] = 0, size[0]
        low[whole], high[whole] = 0, size
        low, high = (np.floor(x).clip(0, size).astype(np.intp) for x in (low, high + 1))
        return np.column_stack([low[:, 1], high[:, 1], low[:, 0], high[:, 0]])

    def off_the_map(self, radii: Floats) -> Mask:
        """The points whose reach would hold the centre of a cell beyond the raster's edge."""
        ring, size = self._ring(radii), np.array([self.raster.columns, self.raster.rows])
        return np.asarray(~((ring >= -0.5) & (ring <= size + 0.5)).all(axis=(1, 2)))

    def centres(self, window: Window) -> tuple[list[Floats], Places | None]:
        """Each cartesian coordinate of the cells, with an axis of 1 along which it is constant.

        Where distances are geodesic, also the cells' places, row by row.
        """
        rows, columns = np.ogrid[window[0] : window[1], window[2] : window[3]]
        rows, columns = rows + 0.5, columns + 0.5
        if self.is_even:
            unit = self.points.unit if self.own.is_bare else self.own.unit
            return [
                ((a * columns if a else 0) + (b * rows if b else 0) + c) * unit
                for a, b, c in self.raster.transform
            ], None
        places = self.places(rows, columns)
        axes = places.cartesian().T.reshape(-1, rows.size, columns.size)
        return [np.ascontiguousarray(axis) for axis in axes], places if places.geodesic else None

    def areas(self, window: Window) -> Floats:
        """Of the cells, row by row."""
        (a, b, _), (d, e, f) = self.raster.transform
        shape = (window[1] - window[0], window[3] - window[2])
        rows, columns = np.ogrid[window[0] : window[1] + 1.0, window[2] : window[3] + 1.0]
        if self.is_even:
            unit = self.points.unit if self.own.is_bare else self.own.unit
            return np.broadcast_to(abs(a * e - b * d) * unit**2, shape[0] * shape[1])
        if self.own.geodesic:
            latitude = d * (columns[:, :-1] + 0.5) + e * (rows[:-1] + 0.5) + f
            height = np.hypot(d, e)
            zone = _zone(latitude + height / 2) - _zone(latitude - height / 2)
            return np.asarray(zone * np.radians(abs(a * e - b * d) / height)).ravel()
        corners = self.places(rows, columns).cartesian().reshape(shape[0] + 1, shape[1] + 1, -1)
        corners = np.pad(corners, [(0, 0), (0, 0), (0, 3 - corners.shape[2])])
        normal = np.cross(corners[1:, 1:] - corners[:-1, :-1], corners[1:, :-1] - corners[:-1, 1:])
        return np.asarray(np.linalg.norm(normal, axis=-1) / 2).ravel()


def _zone(degrees: Floats) -> Floats:
    """The area between the equator and a latitude, for each radian of longitude."""
    sine, eccentricity = np.sin(np.radians(degrees.clip(-90, 90))), np.sqrt(_SQUARED_ECCENTRICITY)
    stretched = sine / (1 - _SQUARED_ECCENTRICITY * sine**2)
    return np.asarray(
        _SQUARED_POLAR_RADIUS / 2 * (stretched + np.arctanh(eccentricity * sine) / eccentricity)
    )

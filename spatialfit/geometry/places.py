"""`Places`: coordinates with their reference system (CRS), and the distances between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.offline import local_grids_only
from spatialfit.errors import DataError

_EQUATORIAL_RADIUS = 6_378_137.0  # metres: the largest geocentric coordinate
_PROBE = 100.0  # metres: the step by which a projection is differentiated
_SAMPLE = 50  # places, at which a projection or a transformation is examined


@dataclass(frozen=True, eq=False)
class Places:
    """Positions on a map, and the way to measure between them.

    Attributes:
        xy: (places, 2). The coordinates, in the units of their own system.
        crs: Their pyproj CRS, if it is known.
        geodesic: Whether distances are geodesics on WGS 84, in metres. If not, they are straight
            lines times `unit`.
        unit: The metres in one unit of `xy`; 1 if that is unknown.
    """

    xy: Floats
    crs: Any = None
    geodesic: bool = False
    unit: float = 1.0

    @classmethod
    def in_system(cls, xy: Floats, description: Any) -> Places:
        """Places in the system that a file describes, in any form that pyproj reads, or None.

        A local system, which is not tied to the earth, gives only a unit. Raises DataError for
        one that pyproj does not know.
        """
        if description is None:
            return cls(xy)
        from pyproj import CRS
        from pyproj.exceptions import CRSError

        try:
            crs = CRS.from_user_input(description).to_2d()
        except CRSError as error:
            remedy = "Give the layer a standard one, such as an EPSG code."
            raise DataError(f"unknown reference system: {error}", remedy=remedy) from error
        unit = 1.0
        if crs.axis_info and not crs.is_geographic:
            unit = float(crs.axis_info[0].unit_conversion_factor) or 1.0
        if (crs.is_geographic or crs.is_projected) and "undefined" not in crs.name.lower():
            return cls(xy, crs, crs.is_geographic, unit)
        return cls(xy, unit=unit)

    @classmethod
    def empty(cls, description: Any) -> Places:
        """A reference system alone, with no coordinates. `description` is as for `in_system`."""
        return cls.in_system(np.empty((0, 2)), description)

    @property
    def is_bare(self) -> bool:
        """Whether these are plain numbers, with neither a reference system nor a unit."""
        return self.crs is None and self.unit == 1

    def take(self, rows: Ints | Mask | slice) -> Places:
        return replace(self, xy=self.xy[rows])

    def differs_from(self, other: Places) -> bool:
        """Whether both name a reference system, and not the same one."""
        both_named = self.crs is not None and other.crs is not None
        return both_named and not self.crs.equals(other.crs, ignore_axis_order=True)

    def xy_in(self, other: Places) -> Floats:
        """The coordinates in the system of `other`. If either names none, they share one."""
        if self.differs_from(other):
            return self._xy_in_crs(other.crs)
        return self.xy if self.is_bare or other.is_bare else self.xy * (self.unit / other.unit)

    def _xy_in_crs(self, crs: Any) -> Floats:
        return _transform(self.crs, crs, *self.xy.T)

    @cached_property
    def _lonlat(self) -> Floats:
        already = self.crs.equals("EPSG:4326", ignore_axis_order=True)
        return self.xy if already else self._xy_in_crs("EPSG:4326")

    def cartesian(self) -> Floats:
        """Coordinates in the unit of distance: (places, 2), or geocentric (places, 3) if geodesic.

        A straight line in them is never longer than the distance between its ends.
        """
        if not self.geodesic:
            return self.xy if self.unit == 1 else self.xy * self.unit
        return _transform("EPSG:4979", "EPSG:4978", *self._lonlat.T, np.zeros(len(self.xy)))

    def rounding(self) -> float:
        """How far the rounding of decimal coordinates can change a distance."""
        size = _EQUATORIAL_RADIUS if self.geodesic else np.abs(self.xy).max(initial=0) * self.unit
        return float(2 * np.spacing(size))

    def _sample(self) -> Places:
        """Some of the places, evenly spread over the rows."""
        return self.take(slice(None, None, 1 + len(self.xy) // _SAMPLE))

    def distortion(self) -> float:
        """The relative error of a projection's distances, in the direction in which it is largest.

        The scale factors are the axes of Tissot's ellipse: the singular values of the Jacobian
        from the map to the ground. With shear they lie neither east nor north. The worst tenth of
        the places is ignored, so that a mistyped row does not decide.
        """
        xy = self._sample().xy
        east, north = np.eye(2) * _PROBE / self.unit
        moved = replace(self, xy=np.r_[xy + east, xy + north], geodesic=True)
        rows = np.arange(2 * len(xy))
        with np.errstate(invalid="ignore"):
            offsets = replace(moved, xy=xy).offsets(rows % len(xy), moved, rows)
        jacobians = np.stack(np.split(offsets / _PROBE, 2), axis=-1)  # (places, 2, 2)
        jacobians = jacobians[np.isfinite(jacobians).all(axis=(1, 2))]
        if not len(jacobians):
            return 0.0
        with np.errstate(divide="ignore"):
            errors = np.abs(1 / np.linalg.svd(jacobians, compute_uv=False) - 1).max(axis=1)
        return float(np.quantile(errors, 0.9, method="lower"))

    def accuracy_in(self, other: Places) -> float | None:
        """The accuracy in metres that PROJ states for `xy_in(other)`, at the worst of some places.

        It is infinite for a "ballpark" transformation, which ignores the shift between two datums,
        and None if no accuracy is stated.
        """
        from pyproj.exceptions import ProjError

        transformer = _transformer(self.crs, other.crs)
        accuracies = []
        with local_grids_only():
            for x, y in self._sample().xy.tolist():  # PROJ chooses an operation for each place
                transformer.transform(x, y)
                try:
                    operation = transformer.get_last_used_operation()
                except ProjError:  # there was no choice
                    operation = transformer
                is_ballpark = "ballpark" in operation.description.casefold()
                accuracies.append(np.inf if is_ballpark else float(operation.accuracy))
        worst = max(accuracies, default=-1.0)
        return worst if worst == np.inf or min(accuracies, default=-1.0) >= 0 else None

    def planar(self, centre: Places) -> Floats:
        """Plane coordinates, (places, 2), in the unit of distance.

        Geodesic places get the azimuthal equidistant projection around the first row of `centre`.
        """
        if not self.geodesic:
            return self.cartesian()
        lon, lat = centre.take(slice(1))._lonlat[0]
        return self._xy_in_crs(f"+proj=aeqd +lon_0={lon:.9f} +lat_0={lat:.9f} +ellps=WGS84")

    def offsets(self, rows: Ints, others: Places, other_rows: Ints) -> Floats:
        """East and north from each of `rows` to the matching one of `other_rows` in `others`.

        The result is (rows, 2). Its lengths and directions are true, also on the ellipsoid.
        """
        if not self.geodesic:
            return (others.xy[other_rows] - self.xy[rows]) * self.unit
        solved = _geodesics("inv", *self._lonlat[rows].T, *others._lonlat[other_rows].T)
        azimuth, length = np.radians(solved[:, 0]), solved[:, 2]
        return np.column_stack([length * np.sin(azimuth), length * np.cos(azimuth)])

    def circles(self, radii: Floats, corners: int) -> Places:
        """For each place in turn, that many `corners` evenly spaced at its radius around it."""
        angle = np.tile(np.arange(corners) * 2 * np.pi / corners, len(self.xy))
        length = np.repeat(radii, corners)
        if not self.geodesic:
            steps = np.column_stack([np.sin(angle), np.cos(angle)]) * (length / self.unit)[:, None]
            return replace(self, xy=np.repeat(self.xy, corners, axis=0) + steps)
        start = np.repeat(self._lonlat, corners, axis=0)
        ends = _geodesics("fwd", *start.T, np.degrees(angle), length)
        return Places.in_system(ends[:, :2], "EPSG:4326")


def _call_pyproj(function: Any, *columns: Floats) -> Floats:
    """Call it with two dummy rows added, since pyproj takes an array of length 1 for a scalar."""
    return np.column_stack(function(*(np.append(column, [0, 0]) for column in columns)))[:-2]


def _geodesics(method: str, *columns: Floats) -> Floats:
    """The results of pyproj's `Geod.fwd` or `Geod.inv` on WGS 84, as (rows, 3)."""
    from pyproj import Geod

    return _call_pyproj(getattr(Geod(ellps="WGS84"), method), *columns)


@lru_cache(16)
def _transformer(source: Any, target: Any) -> Any:
    from pyproj import Transformer

    with local_grids_only():
        return Transformer.from_crs(source, target, always_xy=True)


def _transform(source: Any, target: Any, *columns: Floats) -> Floats:
    with local_grids_only():
        return _call_pyproj(_transformer(source, target).transform, *columns)

"""Coordinates with their reference system, and how two tables come to share one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.errors import DataError

_EARTH_RADIUS = 6_378_137.0  # at the equator: the largest geocentric coordinate
_MOST_DISTORTION = 0.01  # national grids and UTM zones stay well below it; Web Mercator does not


@dataclass(frozen=True, eq=False)
class Places:
    """Coordinates as the user has them, with their pyproj CRS if one is known.

    Distances are geodesic metres if `geodesic`, and otherwise straight lines times `unit`.
    """

    xy: Floats
    crs: Any = None
    geodesic: bool = False
    unit: float = 1.0

    @classmethod
    def in_system(cls, xy: Floats, description: Any) -> Places:
        """`description` is whatever a file says of its system. A local one gives only a unit."""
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

    @property
    def is_bare(self) -> bool:
        """Whether nothing is known but the numbers."""
        return self.crs is None and self.unit == 1

    def take(self, rows: Ints | Mask | slice) -> Places:
        return replace(self, xy=self.xy[rows])

    def to(self, crs: Any) -> Floats:
        """The coordinates in another reference system."""
        return _transformed(self.crs, crs, *self.xy.T)

    def differs_from(self, other: Places) -> bool:
        """Whether both name a reference system, and not the same one."""
        named = self.crs is not None and other.crs is not None
        return named and not self.crs.equals(other.crs, ignore_axis_order=True)

    def seen_from(self, other: Places) -> Floats:
        """The coordinates in the other's system. One that names none is taken to share ours."""
        if self.differs_from(other):
            return self.to(other.crs)
        return self.xy if self.is_bare or other.is_bare else self.xy * (self.unit / other.unit)

    def lonlat(self) -> Floats:
        return self._lonlat

    @cached_property
    def _lonlat(self) -> Floats:
        plain = self.crs.equals("EPSG:4326", ignore_axis_order=True)
        return self.xy if plain else self.to("EPSG:4326")

    def cartesian(self) -> Floats:
        """Coordinates in which no straight line is longer than the distance that we use."""
        if not self.geodesic:
            return self.xy if self.unit == 1 else self.xy * self.unit
        return _transformed("EPSG:4979", "EPSG:4978", *self.lonlat().T, np.zeros(len(self.xy)))

    def rounding(self) -> float:
        """How far the rounding of decimal coordinates can move a distance."""
        size = _EARTH_RADIUS if self.geodesic else np.abs(self.xy).max(initial=0) * self.unit
        return float(2 * np.spacing(size))

    def flattened(self, centre: Places) -> Floats:
        """Plane coordinates in the unit of distance, true near the first row of `centre`."""
        if not self.geodesic:
            return self.cartesian()
        lon, lat = centre.take(slice(1)).lonlat()[0]
        return self.to(f"+proj=aeqd +lon_0={lon:.9f} +lat_0={lat:.9f} +ellps=WGS84")

    def steps(self, rows: Ints, others: Places, theirs: Ints) -> Floats:
        """East and north from each of `rows` to each of `theirs`, true in length and direction."""
        if not self.geodesic:
            return (others.xy[theirs] - self.xy[rows]) * self.unit
        degrees, _, length = _on_ellipsoid(
            "inv", *self.lonlat()[rows].T, *others.lonlat()[theirs].T
        ).T
        angle = np.radians(degrees)
        return np.column_stack([length * np.sin(angle), length * np.cos(angle)])

    def circles(self, radii: Floats, corners: int) -> Places:
        """For each row in turn, that many places at its radius."""
        angle = np.tile(np.arange(corners) * 2 * np.pi / corners, len(self.xy))
        length = np.repeat(radii, corners)
        if not self.geodesic:
            steps = np.column_stack([np.sin(angle), np.cos(angle)]) * (length / self.unit)[:, None]
            return replace(self, xy=np.repeat(self.xy, corners, axis=0) + steps)
        start = np.repeat(self.lonlat(), corners, axis=0)
        ends = _on_ellipsoid("fwd", *start.T, np.degrees(angle), length)
        return Places.in_system(ends[:, :2], "EPSG:4326")


def _padded(function: Any, *columns: Floats) -> Floats:
    """Call with two rows more, since pyproj takes an array of length 1 for a scalar."""
    return np.column_stack(function(*(np.append(column, [0, 0]) for column in columns)))[:-2]


def _on_ellipsoid(method: str, *columns: Floats) -> Floats:
    from pyproj import Geod

    return _padded(getattr(Geod(ellps="WGS84"), method), *columns)


@lru_cache(16)
def _transformer(source: Any, target: Any) -> Any:
    from pyproj import Transformer

    return Transformer.from_crs(source, target, always_xy=True)


def _transformed(source: Any, target: Any, *columns: Floats) -> Floats:
    return _padded(_transformer(source, target).transform, *columns)


def _unit_name(unit: float) -> str:
    return "feet" if abs(unit - 0.3048) < 1e-4 else f"units of {unit:g} m"


def measured(places: Places, origin: str, warnings: list[str]) -> Places:
    """The places, set to give metres on the ground if their projection would not."""
    if places.geodesic or not len(places.xy):
        return places
    if places.crs is not None:
        steps = np.array([[0, 0], [100, 0], [0, 100]]) / places.unit
        probe = replace(places, xy=np.median(places.xy, axis=0) + steps).lonlat()
        lengths = _on_ellipsoid("inv", *probe[[0, 0]].T, *probe[1:].T)[:, 2]
        if (distortion := np.abs(100 / lengths - 1).max()) > _MOST_DISTORTION:
            warnings.append(
                f"{origin}: {places.crs.name} distorts distances here by {distortion:.0%}, "
                "so geodesic metres are used"
            )
            return replace(places, geodesic=True)
    if places.unit != 1:
        system = places.crs.name if places.crs else "the local reference system"
        warnings.append(
            f"{origin}: {system} is in {_unit_name(places.unit)}; distances are in metres"
        )
    return places


def with_unit_of(places: Places, origin: str, other: Places, warnings: list[str]) -> Places:
    """Points that name no system are taken to be in the unit of their objects."""
    if not places.is_bare or other.unit == 1:
        return places
    warnings.append(
        f"{origin} names no reference system; it is taken to be in {_unit_name(other.unit)}, "
        "as the objects are, and distances are in metres"
    )
    return replace(places, unit=other.unit)


def reconcile(places: Places, origin: str, to: Places, other: str, warnings: list[str]) -> Places:
    """`places` (from `origin`) in the reference system of `to` (from `other`)."""
    if places.crs is None and to.crs is None:
        if places.is_bare and not to.is_bare:
            warnings.append(f"{origin} names no unit; it is taken to be in {_unit_name(to.unit)}")
        return replace(to, xy=places.seen_from(to))
    if places.crs is None or to.crs is None:
        (plain, mapped), known = ((origin, other), to) if to.crs else ((other, origin), places)
        if known.geodesic or not (places.is_bare or np.isclose(places.unit, to.unit, 1e-5)):
            raise DataError(
                f"{mapped} is in the reference system {known.crs.name}, but {plain} names none",
                remedy="Give both a reference system, or use 'at lonlat(LON, LAT)' for degrees.",
            )
        warnings.append(f"{plain} names no reference system; it is taken to be {known.crs.name}")
        return replace(to, xy=places.xy)
    if not places.differs_from(to):
        return replace(to, xy=places.xy)
    moved = places.to(to.crs)
    if not np.isfinite(moved).all():
        raise DataError(
            f"{origin} ({places.crs.name}) cannot be put in the reference system of "
            f"{other} ({to.crs.name})",
            remedy="Check that each file names the system that its coordinates are in.",
        )
    warnings.append(f"{origin} was transformed from {places.crs.name} to {to.crs.name}")
    return replace(to, xy=moved)

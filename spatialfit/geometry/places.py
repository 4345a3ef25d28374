"""Where a table's rows are, in one reference system shared by objects and points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.gaps import Gaps
from spatialfit.data.loading import uses_geometry
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.language.model import TableSpec

_EARTH_RADIUS = 6_378_137.0
_MOST_DISTORTION = 0.01


@dataclass(frozen=True, eq=False)
class Places:
    """Coordinates as the user has them, with their pyproj CRS if one is known.

    Distances are geodesic metres if `geodesic`, and otherwise straight lines times `unit`.
    """

    xy: Floats
    crs: Any = None
    geodesic: bool = False
    unit: float = 1.0

    def take(self, rows: Ints | Mask) -> Places:
        return replace(self, xy=self.xy[rows])

    def to(self, crs: Any) -> Floats:
        """The coordinates in another reference system."""
        from pyproj import Transformer

        transformer = Transformer.from_crs(self.crs, crs, always_xy=True)
        return np.column_stack(transformer.transform(*self.xy.T.tolist()))

    def lonlat(self) -> Floats:
        return self.xy if self.crs.to_epsg() == 4326 else self.to("EPSG:4326")

    def cartesian(self) -> Floats:
        """Coordinates in which no straight line is longer than the distance that we use."""
        if not self.geodesic:
            return self.xy if self.unit == 1 else self.xy * self.unit
        return np.column_stack(_geocentric(self.lonlat()))

    def rounding(self) -> float:
        """How far the rounding of decimal coordinates can move a distance."""
        size = _EARTH_RADIUS if self.geodesic else np.abs(self.xy).max(initial=0) * self.unit
        return float(2 * np.spacing(size))

    def flattened(self, centre: Places) -> Floats:
        """Plane coordinates in the unit of distance, true near the first row of `centre`."""
        if not self.geodesic:
            return self.cartesian()
        lon, lat = centre.take(np.array([0])).lonlat()[0]
        return self.to(f"+proj=aeqd +lon_0={lon:.9f} +lat_0={lat:.9f} +ellps=WGS84")


def _geocentric(lonlat: Floats) -> Any:
    from pyproj import Transformer

    transformer = Transformer.from_crs("EPSG:4979", "EPSG:4978", always_xy=True)
    return transformer.transform(lonlat[:, 0].tolist(), lonlat[:, 1].tolist(), [0.0] * len(lonlat))


def locate(spec: TableSpec, table: Table, gaps: Gaps) -> tuple[Places, Ints]:
    """The rows' places, and the points that have none."""
    span = spec.place.span or spec.span
    crs: Any = None
    if uses_geometry(spec, table):
        xy, crs = _point_geometry(table, spec), known_crs(table.sheet.crs)
        lost = gaps.lacking(table, None, np.isnan(xy.sum(axis=1)), span)
    else:
        lost = np.empty(0, dtype=np.intp)
        for column in spec.place.columns:
            table.check_numeric(column, np.arange(len(table)), span)
            lost = np.union1d(lost, gaps.lacking(table, column, table.missing(column), span))
        xy = np.column_stack([table.numbers(column) for column in spec.place.columns])
    if spec.place.kind == "lonlat" and crs is None:
        crs = known_crs("EPSG:4326")
    if crs is not None and crs.is_geographic:
        outside = (np.abs(xy[:, 1]) > 90) | (np.abs(xy[:, 0]) > 360)
        if outside.any():
            x, y = xy[outside][0]
            raise DataError(
                f"{table.origin}, {table.rows_text(outside)}: ({x:g}, {y:g}) is no longitude "
                "and latitude",
                span,
                "Longitude comes first. Coordinates in metres need 'at (X, Y)', or a GIS file "
                "that names its projection (plain GeoJSON always means degrees).",
            )
    if len(far := np.nonzero(np.abs(xy) > 1e15)[0]):
        rows = table.rows_text(far)
        raise DataError(f"{table.origin}, {rows}: no map is this large", span, "Correct the cell.")
    return Places(xy, crs, geodesic=crs is not None and crs.is_geographic), lost


def known_crs(description: Any) -> Any:
    """A pyproj CRS, or None for a local or undefined one."""
    if description is None:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        crs = CRS.from_user_input(description).to_2d()
    except CRSError as error:
        remedy = "Give the layer a standard one, such as an EPSG code."
        raise DataError(f"unknown reference system: {error}", remedy=remedy) from error
    defined = (crs.is_geographic or crs.is_projected) and "undefined" not in crs.name.lower()
    return crs if defined else None


def _point_geometry(table: Table, spec: TableSpec) -> Floats:
    import shapely

    assert table.sheet.geometry is not None
    shapes = table.sheet.geometry[table.kept]
    single = (shapely.get_type_id(shapes) == 4) & (shapely.get_num_geometries(shapes) == 1)
    shapes = np.where(single, shapely.get_geometry(shapes, 0), shapes)
    shapes[shapely.is_empty(shapes)] = None
    if (wrong := shapely.get_type_id(shapes) > 0).any():
        raise DataError(
            f"{table.origin}, {table.rows_text(wrong)}: a {shapes[wrong][0].geom_type} is no point",
            spec.span,
            "Convert the layer to single points, such as centroids.",
        )
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])


def measured(places: Places, origin: str, warnings: list[str]) -> Places:
    """The places, set to give metres on the ground if their projection would not."""
    if places.crs is None or places.geodesic or not len(places.xy):
        return places
    from pyproj import Geod

    name, axis = places.crs.name, places.crs.axis_info[0]
    unit = float(axis.unit_conversion_factor)
    steps = np.array([[0, 0], [100, 0], [0, 100]]) / unit
    probe = replace(places, xy=np.median(places.xy, axis=0) + steps).lonlat()
    lengths = [Geod(ellps="WGS84").inv(*probe[0], *end)[2] for end in probe[1:]]
    if (distortion := max(abs(100 / length - 1) for length in lengths)) > _MOST_DISTORTION:
        warnings.append(
            f"{origin}: {name} distorts distances here by {distortion:.0%}, "
            "so geodesic metres are used"
        )
        return replace(places, geodesic=True)
    if unit != 1:
        warnings.append(f"{origin}: {name} is in {axis.unit_name}; distances are in metres")
    return replace(places, unit=unit)


def reconcile(places: Places, origin: str, to: Places, other: str, warnings: list[str]) -> Places:
    """`places` (from `origin`) in the reference system of `to` (from `other`)."""
    if places.crs is None and to.crs is None:
        return places
    if places.crs is None or to.crs is None:
        (plain, mapped), known = ((origin, other), to) if to.crs else ((other, origin), places)
        if known.geodesic or known.crs.axis_info[0].unit_conversion_factor != 1:
            raise DataError(
                f"{mapped} is in the reference system {known.crs.name}, but {plain} names none",
                remedy="Give both a reference system, or use 'at lonlat(LON, LAT)' for degrees.",
            )
        warnings.append(f"{plain} names no reference system; it is taken to be {known.crs.name}")
        return replace(to, xy=places.xy)
    if places.crs.equals(to.crs, ignore_axis_order=True):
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

"""Read the coordinates of a table's rows, and refuse those that cannot be what was meant."""

from __future__ import annotations

import re

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.loading import uses_geometry
from spatialfit.data.missing_values import MissingValues
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.geometry.places import Places
from spatialfit.language.model import Place, TableSpec
from spatialfit.language.printing import word

_MISSING_CODES = (-99.0, -999.0, -999.9, -9999.0, -9999.9, -99999.0, -999999.0)
_LATITUDE = re.compile(r"(?i)(.*[^a-z]|decimal|gps)?(lat|latitude|latitud|breite)([^a-z].*)?")
_LONGITUDE = re.compile(
    r"(?i)(.*[^a-z]|decimal|gps)?(lon|long|lng|longitude?|l(ä|ae)nge)([^a-z].*)?"
)
_LARGEST = 1e15  # beyond it a coordinate has no decimals left


def locate(spec: TableSpec, table: Table, gaps: MissingValues) -> tuple[Places, Ints]:
    """The place of every row, and the rows of the points that have none (their place is NaN).

    Raises DataError for an object that has no place, and for impossible coordinates.
    """
    span = spec.place.span or spec.span
    unplaced = np.empty(0, dtype=np.intp)
    if uses_geometry(spec, table):
        xy = _point_geometry(table, spec)
        unplaced = gaps.handle_missing(table, None, np.isnan(xy.sum(axis=1)), span)
    else:
        for column in spec.place.columns:
            table.check_numeric(column, np.arange(len(table)), span)
            _refuse_missing_codes(spec, table, column)
            lacking = gaps.handle_missing(table, column, table.missing(column), span)
            unplaced = np.union1d(unplaced, lacking)
        xy = np.column_stack([table.numbers(column) for column in spec.place.columns])
        if spec.place.kind == "polar":
            xy = _from_polar(spec, table, *xy.T)
    places = Places.in_system(xy, system_of(spec, table))
    if places.geodesic:
        check_degrees(spec, table, xy, np.arange(len(table)))
        if not uses_geometry(spec, table):
            _refuse_reversed(spec, xy)
    _refuse(spec, table, np.fmax(*np.abs(xy).T) > _LARGEST, "no map is this large")
    return places, unplaced


def system_of(spec: TableSpec, table: Table) -> object:
    """The reference system of a table's coordinates, from its file or `with crs`; None if unknown.

    A GIS layer's system also holds for columns that repeat the coordinates of its geometry.
    Raises DataError if `lonlat` columns are said to be in a projection.
    """
    if uses_geometry(spec, table):
        return table.sheet.crs
    stated = spec.settings["crs"][0] if "crs" in spec.settings else None
    if spec.place.kind == "lonlat":
        if stated and not Places.empty(stated).geodesic:
            remedy = "Write at (X, Y) for coordinates in that system, or leave out 'crs'."
            raise DataError(f"'lonlat' is in degrees, but {stated} is not", spec.place.span, remedy)
        return stated or "EPSG:4326"
    if spec.place.kind != "plane":
        return None
    if table.sheet.geometry is None or table.sheet.crs is None:
        return stated
    import shapely

    xy = np.column_stack([table.numbers(column) for column in spec.place.columns])
    box = shapely.bounds(table.sheet.geometry[table.kept])
    if not (known := np.isfinite(xy.sum(axis=1) + box.sum(axis=1))).any():
        return stated
    xy, box = xy[known], box[known]
    apart = np.median(np.abs(xy - xy.clip(box[:, :2], box[:, 2:])).max(axis=1))
    # The columns may have been rounded, or some features moved since they were filled.
    return table.sheet.crs if apart <= 0.01 * np.ptp(xy, axis=0).max() else stated


def as_columns(place: Place, xy: Floats) -> dict[str, Floats]:
    """The inverse of `locate`: the columns that would put rows at `xy`, which is (rows, 2)."""
    if place.kind == "polar":
        xy = np.column_stack([np.hypot(*xy.T), np.degrees(np.arctan2(*xy.T)) % 360])
    return dict(zip(place.columns, xy.T))


def _refuse(spec: TableSpec, table: Table, rows: Mask, cause: str, remedy: str = "") -> None:
    """Raise DataError if any of `rows` is true."""
    if rows.any():
        message = f"{table.origin}, {table.rows_text(rows)}: {cause}"
        raise DataError(message, spec.place.span or spec.span, remedy or "Correct the cell.")


def _refuse_missing_codes(spec: TableSpec, table: Table, column: str) -> None:
    """Refuse a coordinate such as -9999, unless other rows lie about as far out."""
    values = table.numbers(column)
    lowest = np.fmin.reduce(values, initial=np.inf)
    if lowest not in _MISSING_CODES:
        return
    others = values[values > lowest]
    if len(others) <= 2 or others.min() <= lowest / 2:
        return
    widest_gap = np.diff(np.unique(others)).max(initial=0)
    if lowest > -999 and widest_gap > -lowest / 2:  # -99 may be a line of a coarse grid
        return
    remedy = f'If it marks a missing value, add: with missing = "{lowest:g}"'
    cause = f"the coordinate '{column}' is {lowest:g}, far from all the others"
    _refuse(spec, table, values == lowest, cause, remedy)


def check_degrees(spec: TableSpec, table: Table, xy: Floats, rows: Ints) -> None:
    """Raise DataError unless `xy` are longitudes and latitudes. `xy[i]` is of the row `rows[i]`."""
    if (outside := (np.abs(xy[:, 1]) > 90) | (np.abs(xy[:, 0]) > 360)).any():
        _refuse(
            spec,
            table,
            np.isin(np.arange(len(table)), rows[outside]),
            "({:g}, {:g}) is no longitude and latitude".format(*xy[outside][0]),
            "Longitude comes first. Coordinates in metres need 'at (X, Y)', or a GIS file "
            "that names its projection, or 'with crs' (plain GeoJSON always means degrees).",
        )


def _refuse_reversed(spec: TableSpec, xy: Floats) -> None:
    """Refuse `lonlat(A, B)` if the headings show that A is the latitude."""
    first, second = spec.place.columns
    named = _LATITUDE.fullmatch(first) and _LONGITUDE.fullmatch(second)
    # A first column beyond 90 is the longitude, whatever its heading.
    if named and not (np.abs(xy[:, 0]) > 90).any():
        raise DataError(
            f"'{first}' is read as the longitude and '{second}' as the latitude",
            spec.place.span,
            f"Longitude comes first: at lonlat({word(second)}, {word(first)}).",
        )


def _from_polar(spec: TableSpec, table: Table, length: Floats, degrees: Floats) -> Floats:
    distance, azimuth = spec.place.columns
    order = "Write at polar(DISTANCE, AZIMUTH), with degrees clockwise from north."
    _refuse(spec, table, length < 0, f"the distance '{distance}' is negative", order)
    outside = (degrees > 360) | (degrees < -180)
    _refuse(spec, table, outside, f"the azimuth '{azimuth}' is not between 0 and 360", order)
    angle = np.radians(degrees)
    return np.column_stack([length * np.sin(angle), length * np.cos(angle)])


def _point_geometry(table: Table, spec: TableSpec) -> Floats:
    """The coordinates of a GIS layer of points, with NaN for a row that has no shape."""
    import shapely

    assert table.sheet.geometry is not None
    shapes = table.sheet.geometry[table.kept]
    is_multipoint = shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOINT
    single = is_multipoint & (shapely.get_num_geometries(shapes) == 1)
    shapes = np.where(single, shapely.get_geometry(shapes, 0), shapes)
    shapes[shapely.is_empty(shapes)] = None
    if (wrong := shapely.get_type_id(shapes) > shapely.GeometryType.POINT).any():
        remedy = "Convert the layer to single points, or name the columns that hold them with 'at'."
        _refuse(spec, table, wrong, f"a {shapes[wrong][0].geom_type} is no point", remedy)
    return np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])

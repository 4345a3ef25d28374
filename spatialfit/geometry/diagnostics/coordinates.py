"""Warnings about coordinates that are probably wrong: stray rows, swapped axes, wrong units."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.loading import uses_geometry
from spatialfit.data.readers.raster import RasterSheet
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.geometry.places import Places
from spatialfit.geometry.query import CandidateObjects, Query
from spatialfit.geometry.radii import largest_radius
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec
from spatialfit.language.printing import word

_STRAY = 8  # times the spread of the rest; the corners of a filled rectangle are under 2
_FEWEST_FOR_SPREAD = 5  # with fewer rows, there is no "rest" to stray from
_SAMPLE = 20_000  # rows that give the centre and the spread closely enough
_FULL_TURN = 6.3  # radians, rounded up
_NORTHING = re.compile(r"(?i)(y|north(ing)?)$")
_EASTING = re.compile(r"(?i)(x|east(ing)?)$")


def check_coordinates(
    query: Query, candidates: CandidateObjects, object_places: Places
) -> Iterator[Diagnostic]:
    """Check the coordinates of the points against those of objects that are single places."""
    points, objects, point_places = query.points, candidates.objects, query.places
    point_xy, object_xy = point_places.planar(point_places), object_places.planar(point_places)
    # Plot centres all lie at the origin, and their stems need not surround it.
    are_plot_centres = not np.ptp(point_xy, axis=0).any() and query.spec.place.kind == "polar"
    if _boxes_overlap(point_xy, object_xy) or are_plot_centres:
        stray_points, stray_objects = _strays(
            point_places.cartesian(), object_places.cartesian(), candidates.radii
        )
        if stray_points.any():
            yield _stray_rows(points, point_places, stray_points, "objects")
        if stray_objects.any() and not _same_rows(
            objects.take(stray_objects), points.take(stray_points)
        ):
            yield _stray_rows(objects, object_places, stray_objects, "points")
    else:
        yield Diagnostic(
            "tables-apart",
            f"{points.origin} and {objects.origin} do not overlap: "
            f"{describe_extents(point_places, object_places)}",
            "Check that both tables have the same kind of coordinates.",
        )
    is_plain = point_places.is_bare and query.spec.place.kind == "plane"
    is_layer = uses_geometry(query.spec, objects)
    if is_plain and _look_like_degrees(object_xy, float(candidates.radii.max()), is_layer):
        yield _degrees_as_plane(objects, is_layer)
    yield from _check_angles(query.context.model.points, points)
    yield from _check_angles(query.spec, objects)


def check_map_in_degrees(query: Query) -> Iterator[Diagnostic]:
    """Warn of lines, polygons or a raster that name no reference system, and seem to be degrees."""
    objects = query.context.finished[query.over].objects
    sheet = objects.sheet
    if not query.places.is_bare or sheet.crs is not None:
        return
    if isinstance(sheet, RasterSheet):
        raster = sheet.raster
        centres = [[0.5, 0.5, 1], [raster.columns - 0.5, raster.rows - 0.5, 1]]
        corners = np.array(centres) @ raster.transform.T
    elif sheet.geometry is not None:
        import shapely

        corners = shapely.total_bounds(sheet.geometry).reshape(2, 2)
    else:
        return
    radius = query.over.radius or e.Number(np.inf)
    tables = {query.points.name: query.points, objects.name: objects}
    radii = largest_radius(radius, Rows(tables, Rows.of(query.points).index), query.estimates)
    if _look_like_degrees(corners, float(np.max(radii)), is_layer=True):
        yield _degrees_as_plane(objects, is_layer=True)


def _degrees_as_plane(objects: Table, is_layer: bool) -> Diagnostic:
    return Diagnostic(
        "degrees-as-plane",
        f"{objects.origin}: the coordinates look like degrees, but are used as plane x and y",
        'If they are, restore the .prj file, or add to both tables: with crs = "EPSG:4326"'
        if is_layer
        else "For longitude and latitude write: at lonlat(LON, LAT)",
    )


def describe_extents(points: Places, objects: Places) -> str:
    """The bounding boxes of both, for a message that they do not meet."""

    def box(places: Places) -> str:
        return " by ".join(f"{axis.min():.8g} to {axis.max():.8g}" for axis in places.xy.T)

    return f"the points span {box(points)}, the objects {box(objects)}"


def _check_angles(spec: TableSpec, table: Table) -> Iterator[Diagnostic]:
    """Warn of `lonlat` whose columns seem swapped, and of `polar` that seems to be in radians."""
    if spec.place.kind not in ("lonlat", "polar") or not all(map(table.has, spec.place.columns)):
        return
    first, second = spec.place.columns
    if spec.place.kind == "lonlat":
        north_first = _NORTHING.match(first) and _EASTING.match(second)
        if north_first and np.abs(table.numbers(first)).max() <= 90:
            yield Diagnostic(
                "latitude-first",
                f"{table.origin}: '{first}' is read as the longitude "
                f"and '{second}' as the latitude",
                f"To swap them: at lonlat({word(second)}, {word(first)})",
            )
    elif len(table) >= _FEWEST_FOR_SPREAD and 0 < np.abs(table.numbers(second)).max() <= _FULL_TURN:
        yield Diagnostic(
            "azimuth-in-radians",
            f"{table.origin}: '{second}' looks like radians, but an azimuth is read as degrees",
            "If so, multiply the column by 180 / pi.",
        )


def _strays(points: Floats, objects: Floats, radii: Floats) -> tuple[Mask, Mask]:
    """Which points, and which objects, lie far both from the rest and from the other table."""
    if len(points) >= _FEWEST_FOR_SPREAD:
        samples = [xy[:: 1 + len(xy) // _SAMPLE] for xy in (points, objects)]
        centre = np.median(samples[0], axis=0)
        spread = max(
            np.quantile(np.linalg.norm(xy - centre, axis=1), 0.75, method="lower") for xy in samples
        )
        limit = max(_STRAY * spread, float(radii[np.isfinite(radii)].max(initial=0)))
        if limit:
            return (
                _isolated(points, objects, centre, limit),
                _isolated(objects, points, centre, limit),
            )
    return np.zeros(len(points), dtype=bool), np.zeros(len(objects), dtype=bool)


def _isolated(xy: Floats, others: Floats, centre: Floats, limit: float) -> Mask:
    """The rows of `xy` that are beyond `limit` from the centre, with none of `others` near.

    A real remote site has both points and objects. Another row at the very same place does not
    count: it is the same record in both tables, or has the same false coordinates.
    """
    from scipy.spatial import cKDTree

    far: Mask = np.linalg.norm(xy - centre, axis=1) > limit
    if far.any():
        nearest, second = cKDTree(np.unique(others, axis=0)).query(xy[far], 2)[0].T
        far[far] = np.where(nearest > 0, nearest, second) > limit / 2
    return far


def _same_rows(a: Table, b: Table) -> bool:
    return a.origin == b.origin and np.array_equal(a.kept, b.kept)


def _stray_rows(table: Table, places: Places, stray: Mask, other_table: str) -> Diagnostic:
    x, y = places.xy[stray][0]
    rest = places.xy[~stray]
    if x == y == 0:
        remedy = "If 0, 0 stands for an unknown place, empty those cells."
    elif len(rest) and _boxes_overlap(np.array([[y, x]]), rest):
        remedy = "Its coordinates look swapped."
    else:
        remedy = "Check the coordinates."
    return Diagnostic(
        "stray-coordinates",
        f"{table.origin}, {table.rows_text(stray)}: ({x:.8g}, {y:.8g}) is far from the other rows "
        f"and from all {other_table}",
        remedy,
    )


def _boxes_overlap(a: Floats, b: Floats) -> bool:
    """Whether the bounding boxes of two sets of coordinates, each (rows, 2), meet."""
    return all(p.min() <= q.max() and q.min() <= p.max() for p, q in zip(a.T, b.T))


def _look_like_degrees(xy: Floats, radius: float, is_layer: bool) -> bool:
    """Whether they could be degrees, and are too close together to be metres.

    That is a tiny patch away from the origin, or a small one that the largest radius dwarfs. A
    GIS layer is seldom in a plot's own coordinates, so there a patch of any size may be dwarfed.
    """
    smaller, larger = sorted(float(np.abs(axis).max()) for axis in xy.T)
    size = max(float(np.ptp(axis)) for axis in xy.T)
    if smaller > 90 or larger > (360 if is_layer else 180) or size == 0:
        return False
    widest = radius / 2 if is_layer else min(5, radius / 2)
    return size < 1 < larger or (radius < np.inf and size < widest)

"""The clause `inside REGION margin M`, which corrects edge effects with a buffer zone.

A point is kept if it lies in the region and at least M from its boundary, so that all of its
surroundings were mapped.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.readers.wkt import with_text_geometry
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError
from spatialfit.geometry.places import Places
from spatialfit.geometry.reconciling import to_system_of
from spatialfit.geometry.repair import parts_of, valid_polygons
from spatialfit.language.model import Model, Region

_SEGMENTS = 2000  # of a boundary in degrees, which then bends by far less than a margin


def outside_and_margin(
    model: Model, region: Region, points: Places, warnings: list[Diagnostic], source: Any = None
) -> tuple[Mask, Mask]:
    """The points outside the region, and those in it but within its margin of the boundary.

    `source` replaces the file that the model names. A change of system is added to `warnings`.
    """
    import shapely

    if isinstance(region.shape, str):
        source = model.folder / region.shape if source is None else source
        shape = _read_polygon(model, region, points, warnings, source)
    else:
        shape = shapely.box(*region.shape)
    if points.geodesic:  # a straight edge in degrees is curved on the ground
        shape = shapely.segmentize(shape, shape.length / _SEGMENTS)
    shape = shapely.transform(shape, lambda xy: replace(points, xy=xy).planar(points))
    places = shapely.points(points.planar(points))
    outside = ~shapely.intersects(shape, places)
    in_margin = shapely.distance(shape.boundary, places) < region.margin - 4 * points.rounding()
    return outside, in_margin & ~outside


def _read_polygon(
    model: Model, region: Region, points: Places, warnings: list[Diagnostic], source: Any
) -> Any:
    """The region as a shapely polygon in the points' system, from a layer or a list of corners."""
    import shapely

    place = model.points.place
    columns = ("x", "y") if place.kind == "polar" else place.columns
    request = Request("boundary", [*columns, "x", "y"], region.span)
    table = Table.whole(
        "boundary", with_text_geometry(read_sheet(source, request), columns, region.span)
    )
    if table.sheet.geometry is None:
        return _from_corners(table, columns if all(map(table.has, columns)) else ("x", "y"), region)
    parts = parts_of(table.sheet.geometry)[0]
    area = shapely.union_all(valid_polygons(parts))
    if area.is_empty or (shapely.get_dimensions(parts) < 2).any():
        message = f"{table.origin} holds shapes that are no polygons"
        raise DataError(message, region.span, "Export the mapped area as polygons.")

    def in_points_system(xy: Floats) -> Floats:
        vertices = Places.in_system(xy, table.sheet.crs)
        reported = warnings if vertices.differs_from(points) else []
        return to_system_of(vertices, table.origin, points, "the points", reported).xy

    return shapely.transform(area, in_points_system)


def _from_corners(table: Table, columns: tuple[str, ...], region: Region) -> Any:
    import shapely

    for column in columns:
        table.position(column, region.span)
        table.check_numeric(column, np.arange(len(table)), region.span)
    corners = np.column_stack([table.numbers(column) for column in columns])
    if len(corners) < 3 or np.isnan(corners).any():
        message = f"{table.origin} needs three corners or more, each with both coordinates"
        raise DataError(message, region.span, "List one corner in each row.")
    drawn = shapely.Polygon(corners)
    (area,) = valid_polygons(np.array([drawn]))
    # A spike encloses nothing, but corners out of order make the edges cross and change the area.
    if area.is_empty or not np.isclose(area.area, drawn.area, rtol=1e-6, atol=0):
        message = f"the boundary is no proper polygon: {shapely.is_valid_reason(drawn)}"
        raise DataError(message, region.span, "List its corners in order around the edge.")
    return area

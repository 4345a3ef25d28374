"""`inside REGION margin M`: keep the points whose whole neighbourhood was mapped."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.readers import read_sheet
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.geometry.places import Places, known_crs, reconcile
from spatialfit.language.model import Model, Region


def well_inside(model: Model, region: Region, points: Places, source: Any = None) -> Mask:
    """The points in the region and at least its margin from the boundary.

    `source` replaces the file that the model names.
    """
    import shapely

    if isinstance(region.shape, str):
        shape = _read_polygon(model, region, points, source or model.folder / region.shape)
    else:
        shape = shapely.box(*region.shape)
    if points.geodesic:  # a straight edge in degrees is curved on the ground
        shape = shapely.segmentize(shape, shape.length / 2000)
    shape = shapely.transform(shape, lambda xy: replace(points, xy=xy).flattened(points))
    if not shape.is_valid:
        raise DataError(
            f"the boundary is no proper polygon: {shapely.is_valid_reason(shape)}",
            region.span,
            "List its corners in order around the edge.",
        )
    places = shapely.points(points.flattened(points))
    clear = shapely.distance(shape.boundary, places) >= region.margin - 4 * points.rounding()
    return np.asarray(shapely.intersects(shape, places) & clear)


def _read_polygon(model: Model, region: Region, points: Places, source: Any) -> Any:
    import shapely

    own = model.points.place.columns
    request = Request("boundary", [*own, "x", "y"], region.span)
    table = Table.whole("boundary", read_sheet(source, request))
    if table.sheet.geometry is not None:
        shapes = table.sheet.geometry
        if not np.isin(shapely.get_type_id(shapes), (3, 6)).all():
            message = f"{table.origin} holds shapes that are no polygons"
            raise DataError(message, region.span, "Export the mapped area as polygons.")
        crs = known_crs(table.sheet.crs)

        def moved(xy: Floats) -> Floats:
            theirs = Places(xy, crs, geodesic=crs is not None and crs.is_geographic)
            return reconcile(theirs, table.origin, points, "the points", []).xy

        return shapely.transform(shapely.union_all(shapely.make_valid(shapes)), moved)
    columns = own if all(map(table.has, own)) else ("x", "y")
    for column in columns:
        table.position(column, region.span)
        table.check_numeric(column, np.arange(len(table)), region.span)
    corners = np.column_stack([table.numbers(column) for column in columns])
    if len(corners) < 3 or np.isnan(corners).any():
        message = f"{table.origin} needs three corners or more, each with both coordinates"
        raise DataError(message, region.span, "List one corner in each row.")
    return shapely.Polygon(corners)

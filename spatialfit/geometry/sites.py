"""Points that are really polygons or lines, such as fields or transects.

Such a site's place is its centroid. Objects are searched for around that, with the radius widened
by the site's extent, and their distance is then measured from the site's edge.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.loading import uses_geometry
from spatialfit.data.table import Table
from spatialfit.geometry.places import Places
from spatialfit.geometry.repair import Shapes, valid_polygons
from spatialfit.language.model import TableSpec

_SEGMENTS = 200  # of an outline on the ellipsoid, where a straight edge of the map is curved


@dataclass(frozen=True, eq=False)
class SiteShapes:
    """The shapes of the points.

    Attributes:
        shapes: (points,). Each in its own plane: east and north of its place, in units of distance.
        extents: (points,). How far each reaches from its place.
        vertices: Those of all the shapes, on the map.
        owner: (vertices,). The point that each is of.
    """

    shapes: Shapes
    extents: Floats
    vertices: Places
    owner: Ints

    @classmethod
    def of(cls, spec: TableSpec, points: Table, places: Places) -> SiteShapes | None:
        """The shapes of the `points`, which lie at `places`; None if all are plain points."""
        if not uses_geometry(spec, points):
            return None
        import shapely

        assert points.sheet.geometry is not None
        shapes = shapely.force_2d(points.sheet.geometry[points.kept])
        dimensions = shapely.get_dimensions(shapes)
        if not dimensions.any():
            return None
        shapes[dimensions == 2] = mended(shapes[dimensions == 2])
        if places.geodesic:
            shapes = shapely.segmentize(shapes, shapely.length(shapes).clip(1e-9) / _SEGMENTS)
        xy, owner = shapely.get_coordinates(shapes, return_index=True)
        vertices = replace(places, xy=xy)
        offsets = places.offsets(owner, vertices, np.arange(len(xy)))
        extents = np.zeros(len(shapes))
        np.maximum.at(extents, owner, np.hypot(*offsets.T))
        shapes = shapely.set_coordinates(shapes, offsets)
        shapely.prepare(shapes)
        return cls(shapes, extents, vertices, owner)

    def from_edge(self, point: Ints, offsets: Floats, slack: float) -> Floats:
        """Turn `offsets` from each `point[i]`'s place into offsets from the nearest of its shape.

        Both are (pairs, 2). The result is 0 in the shape, and within `slack` of it.
        """
        import shapely

        result = np.zeros_like(offsets)
        outside = ~shapely.intersects_xy(self.shapes[point], *offsets.T)
        lines = shapely.shortest_line(self.shapes[point[outside]], shapely.points(offsets[outside]))
        result[outside] = offsets[outside] - shapely.get_coordinates(lines)[::2]
        result[np.hypot(*result.T) <= slack] = 0
        return result

    def to_shapes(self, point: Ints, shapes: Shapes, places: Places) -> Floats:
        """The shortest offset, (pairs, 2), from each `point[i]`'s shape to `shapes[i]`.

        Those are in the reference system of the points, which lie at `places`.
        """
        import shapely

        xy, pair = shapely.get_coordinates(shapes, return_index=True)
        offsets = places.offsets(point[pair], replace(places, xy=xy), np.arange(len(xy)))
        lines = shapely.shortest_line(self.shapes[point], shapely.set_coordinates(shapes, offsets))
        ends = shapely.get_coordinates(lines)
        result = ends[1::2] - ends[::2]
        return np.where(np.hypot(*result.T)[:, None] <= 2 * places.rounding(), 0.0, result)


def mended(polygons: Shapes) -> Shapes:
    """Valid polygons. One that encloses nothing is left as the line that it is."""
    import shapely

    valid = valid_polygons(polygons)
    return np.where(shapely.is_empty(valid), shapely.boundary(polygons), valid)

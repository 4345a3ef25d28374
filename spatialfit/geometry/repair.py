"""Clean up shapes as GIS files really hold them: nested, empty, self-crossing or with spikes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Ints

Shapes = NDArray[Any]  # of shapely geometries


def parts_of(shapes: Shapes) -> tuple[Shapes, Ints]:
    """Every single point, line and polygon that is not empty, and the index of its shape."""
    import shapely

    parts, owner = shapely.get_parts(shapes, return_index=True)
    # The multi-part types come after POLYGON. A collection may hold collections.
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    present = ~shapely.is_empty(parts)
    return parts[present], owner[present]


def valid_polygons(shapes: Shapes) -> Shapes:
    """Each shape as a valid polygon: the union of its parts, each an outline less its holes.

    `shapely.make_valid` mends each ring. Applied to a whole shape it gives other areas, by either
    of its methods. It turns a hole that strays outside its outline into land: a square of 100 with
    a stray hole of 25 gets 125. It also leaves the overlap in a collection to be counted twice.
    """
    import shapely

    polygonal = shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON
    is_sound = shapely.is_valid(shapes) & np.isin(shapely.get_type_id(shapes), polygonal)
    repaired = shapes.copy()
    for row in np.flatnonzero(~is_sound):
        areas = []
        for part in parts_of(shapes[[row]])[0]:
            if len(rings := shapely.get_rings(part)):
                shell, *holes = map(_area_inside, rings)
                areas.append(shell.difference(shapely.union_all(holes)))
        repaired[row] = shapely.union_all(areas)
    return repaired


def _area_inside(ring: Any) -> Any:
    """What a ring encloses, without the lines that its spikes collapse to."""
    import shapely

    parts, _ = parts_of(np.array([shapely.make_valid(shapely.Polygon(ring))]))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == 2])

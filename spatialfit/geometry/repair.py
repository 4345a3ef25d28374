"""Shapes as GIS files really hold them: nested, empty, self-crossing or with spikes."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Ints

Shapes = NDArray[Any]  # of shapely geometries


def parts_of(shapes: Shapes) -> tuple[Shapes, Ints]:
    """Every single point, line and polygon that is not empty, and the shape that it is part of."""
    import shapely

    parts, owner = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) > 3).any():  # a collection may hold collections
        parts, inner = shapely.get_parts(parts, return_index=True)
        owner = owner[inner]
    present = ~shapely.is_empty(parts)
    return parts[present], owner[present]


def valid_polygons(shapes: Shapes) -> Shapes:
    """The area that each shape encloses, without spikes, and counted once where parts overlap."""
    import shapely

    result = shapes.copy()
    plain = shapely.is_valid(shapes) & np.isin(shapely.get_type_id(shapes), (3, 6))
    for row in np.flatnonzero(~plain):
        areas = []
        for part in parts_of(shapes[[row]])[0]:
            if len(rings := shapely.get_rings(part)):
                shell, *holes = map(_enclosed, rings)
                areas.append(shell.difference(shapely.union_all(holes)))
        result[row] = shapely.union_all(areas)
    return result


def _enclosed(ring: Any) -> Any:
    import shapely

    parts = parts_of(np.array([shapely.make_valid(shapely.Polygon(ring))]))[0]
    return shapely.union_all(parts[shapely.get_dimensions(parts) == 2])

"""Warnings about rasters, polygons and lines, and about the accuracy of integrals over them.

Each `check_` function yields its warning, or nothing if all is well.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import Span, counted
from spatialfit.geometry.diagnostics.coordinates import describe_extents
from spatialfit.geometry.places import Places
from spatialfit.geometry.query import CandidateObjects
from spatialfit.geometry.repair import Shapes

_MUCH_NO_DATA = 0.2  # of a point's reach; scattered cloud or a river takes less
_FEW_CELLS = 30  # in a radius of about three cells; a buffer's area is then often 10% out
_SLIVER = 0.01  # of the smaller polygon; neighbours that were drawn by hand overlap by less
_TOLERATED_OVERHANG = 0.1  # of a radius: a reach that ends this far outside misses 2% of its disc


def check_validity(polygons: Shapes, objects: Table) -> Iterator[Diagnostic]:
    """Warn of invalid polygons, which are mended. `polygons` has one for each row of `objects`."""
    import shapely

    if (invalid := ~shapely.is_valid(polygons)).any():
        yield Diagnostic(
            "invalid-polygons",
            f"{objects.origin}: mended {counted(int(invalid.sum()), 'invalid polygon')} "
            f"({objects.rows_text(invalid)}; {shapely.is_valid_reason(polygons[invalid][0])}). "
            "Each counts with the area that its outline encloses",
        )


def check_overlaps(
    polygons: Shapes, candidates: CandidateObjects, used: Ints
) -> Iterator[Diagnostic]:
    """Warn of overlaps among the `used` candidates. `polygons` has one for each candidate."""
    plots = candidates.groups[1][used] if candidates.groups else np.zeros(len(used), np.intp)
    if len(overlaps := _overlapping(polygons[used], plots)):
        objects = candidates.objects
        yield Diagnostic(
            "overlapping-polygons",
            f"{objects.origin}: {counted(len(overlaps), 'pair')} of polygons overlap, such as "
            f"{objects.rows_text(used[overlaps[0]])}. Ground that they share counts once for each",
            "If it should count once, dissolve or clip them.",
        )


def _overlapping(polygons: Shapes, plots: Ints) -> Ints:
    """The pairs of polygons in one plot that share more than a sliver, as (pairs, 2)."""
    import shapely

    a, b = shapely.STRtree(polygons).query(polygons)
    boxes, areas = shapely.bounds(polygons), shapely.area(polygons)
    shared_sides = np.minimum(boxes[a, 2:], boxes[b, 2:]) - np.maximum(boxes[a, :2], boxes[b, :2])
    sliver = _SLIVER * np.minimum(areas[a], areas[b])
    # Three tests, from the cheapest to the dearest. Each sees only what passed the one before.
    suspect = (a < b) & (plots[a] == plots[b]) & (shared_sides.prod(axis=1) > sliver)
    suspect[suspect] = shapely.intersects(polygons[a[suspect]], polygons[b[suspect]])
    shared = shapely.intersection(polygons[a[suspect]], polygons[b[suspect]])
    suspect[suspect] = shapely.area(shared) > sliver[suspect]
    return np.column_stack([a[suspect], b[suspect]])


def reach_past_polygons(places: Places, radii: Floats, polygons: Shapes, system: Places) -> Mask:
    """Which points' `radii` run off a map of `polygons`, whose reference system is `system`.

    A layer does not say where its map ends. Its bounding box stands in for that, widened by the
    spacing that its polygons would have if they were evenly spread.
    """
    import shapely

    low, high = shapely.total_bounds(polygons).reshape(2, 2)
    spacing = (high - low) / np.sqrt(len(polygons))
    ends = places.circles(radii * (1 - _TOLERATED_OVERHANG), 4).xy_in(system)
    outside = (ends < low - spacing) | (ends > high + spacing)
    return np.asarray(outside.reshape(len(radii), -1).any(axis=1))


def check_map_edge(points: Table, off_the_map: Mask, origin: str) -> Iterator[Diagnostic]:
    """Warn of the points whose reach runs off the map in the file `origin`."""
    if off_the_map.any():
        yield Diagnostic(
            "reach-off-map",
            f"the reach of {counted(int(off_the_map.sum()), 'point')} runs off the edge of "
            f"{origin} ({points.origin}, {points.rows_text(off_the_map)}), and what lies beyond "
            "is left out",
            "Use a wider map, a smaller radius, or 'inside ... margin'.",
        )


def check_no_data(points: Table, shares: Floats, origin: str) -> Iterator[Diagnostic]:
    """Warn if a raster is NoData in a large part of a point's reach. `shares` is (points,)."""
    if (much := shares > _MUCH_NO_DATA).any():
        yield Diagnostic(
            "much-nodata",
            f"{origin} is NoData in over {_MUCH_NO_DATA:.0%} of the reach of "
            f"{counted(int(much.sum()), 'point')}, and in up to {shares.max():.0%} "
            f"({points.origin}, {points.rows_text(much)}). Those cells add nothing to an "
            "integral, and a mean is of the rest",
        )


def check_coarse_cells(radius: float, cell_area: float, origin: str) -> Iterator[Diagnostic]:
    """Warn if a radius holds so few cells that their centres stand badly for the ground in it."""
    if (count := np.pi * radius**2 / cell_area) < _FEW_CELLS:
        yield Diagnostic(
            "coarse-cells",
            f"the cells of {origin} are {np.sqrt(cell_area):.4g} wide, so a radius of {radius:g} "
            f"holds about {count:.2g} of them. Each counts wholly or not at all, by its centre, "
            "which adds noise and can weaken an effect",
            'To count the part of each cell that is within reach, add: with cells = "area"',
        )


def shapes_out_of_reach(origin: str, points: Places, vertices: Places) -> Diagnostic:
    return Diagnostic(
        "nothing-in-reach",
        f"no point reaches {origin}: {describe_extents(points, vertices)}",
        "Check the radius, and that both tables have the same kind of coordinates.",
    )


def radius_in_rings(span: Span | None, relative_width: float) -> Diagnostic:
    return Diagnostic(
        "radius-without-step",
        f"{span}: over shapes, a radius with no step is followed in rings "
        f"{relative_width:.1%} wide",
        "A step would make that exact, and faster.",
    )


def inaccurate_integral(span: Span | None, error: float) -> Diagnostic:
    return Diagnostic(
        "inaccurate-integral",
        f"{span}: this integral is only accurate to {error:.0e}",
        "If that matters, narrow the bounds of the estimates that shape its curve.",
    )

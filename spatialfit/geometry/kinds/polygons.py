"""Objects that are polygons, integrated from their edges with no pixels.

By Green's theorem the integral of f(distance) over a polygon is that of F(distance) d(angle)
around its edges, where F(r) is the integral of f(s) s ds from 0 to r. With f a Chebyshev
polynomial on one panel and 0 elsewhere, F is 0 before the panel, a polynomial in it, and constant
beyond it. So a panel's moments come from the edges in it, and the angle of those farther out.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from spatialfit.arrays import Floats, Ints
from spatialfit.data.table import Table
from spatialfit.errors import counted
from spatialfit.geometry.edges import Pieces
from spatialfit.geometry.kinds.shapes import Outlined
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.profiles import gauss
from spatialfit.geometry.profiles.merging import Bands, Merger, by_direction, run_starts
from spatialfit.geometry.profiles.panels import MOST_NODES
from spatialfit.geometry.query import Query, Reach
from spatialfit.geometry.repair import Shapes, valid_polygons

_NO_ANGLE = 1e-9  # radians: far above the rounding of angles that cancel, and far below a turn
_NOISE = 1e-13  # of the terms of a moment, which cancel where a band holds nothing
_SLIVER = 0.01  # of the smaller polygon; neighbours that were drawn by hand overlap by less
_OFF_THE_MAP = 0.1  # of a radius: a reach that ends this far outside misses 2% of its disc


class Polygons(Outlined):
    noun = "polygons"
    dimension = 2

    def mended(self, shapes: Shapes, objects: Table, warnings: list[str]) -> Shapes:
        import shapely

        if (invalid := ~shapely.is_valid(shapes)).any():
            warnings.append(
                f"{objects.origin}: mended {counted(int(invalid.sum()), 'invalid polygon')} "
                f"({objects.rows_text(invalid)}; {shapely.is_valid_reason(shapes[invalid][0])}). "
                "Each counts with the area that its outline encloses"
            )
        return valid_polygons(shapes)

    def paths(self, shapes: Shapes) -> tuple[Shapes, Ints, Floats]:
        import shapely

        polygons, owner = self.parts(shapes)
        rings, polygon = shapely.get_rings(polygons, return_index=True)
        is_shell = np.diff(polygon, prepend=-1) > 0
        return rings, owner[polygon], np.where(shapely.is_ccw(rings) == is_shell, 1.0, -1.0)

    def add(self, merger: Merger, pairs: Pairs, profile: Ints, pieces: Pieces) -> None:
        panels, count = merger.panels, len(merger.panels.orders)
        shape = (int(profile[-1]) + 1, count)
        pieces = pieces.take(np.lexsort((profile[pieces.pair], panels.rank[pieces.panel])))
        band = profile[pieces.pair] * count + pieces.panel
        starts = run_starts(band)
        crossed = band[starts]

        def from_here_out(values: Floats) -> Floats:
            """The total of the crossed bands' values in each band and, last, beyond them all."""
            table = np.zeros((shape[0], count + 1))
            table[np.divmod(crossed, count)] = values
            return np.cumsum(table[:, ::-1], axis=1)[:, ::-1]

        # A band reaches a panel's edge where that circle runs inside the polygons.
        covered = np.abs(from_here_out(np.add.reduceat(pieces.angles(), starts))) > _NO_ANGLE
        low = np.where(covered[:, :-1], panels.edges[:-1], np.inf).ravel()
        high = np.where(covered[:, 1:], panels.edges[1:], -np.inf).ravel()
        least, most = pieces.ends()
        low[crossed] = np.minimum(low[crossed], np.minimum.reduceat(least, starts))
        high[crossed] = np.maximum(high[crossed], np.maximum.reduceat(most, starts))
        (bands,) = np.nonzero((high > low) & np.isfinite(high - low))
        middle, half = np.zeros((2, len(low)))
        middle[bands], half[bands] = (high[bands] + low[bands]) / 2, (high - low)[bands] / 2

        piece, stretch, step, direction = pieces.nodes(panels)
        distance = np.fmin(pieces.h[piece] * stretch, pieces.limit[piece])
        scale = np.divide(1, half, out=np.zeros(len(half)), where=half > 0)
        x = ((distance - middle[band][piece]) * scale[band][piece]).clip(-1, 1)
        angle = (pieces.sign * pairs.amounts[pieces.pair])[piece] * step / stretch
        runs, needed = np.searchsorted(piece, starts), 2 * panels.orders[pieces.panel[starts]] + 2
        terms = from_here_out(np.add.reduceat(np.abs(angle), runs))[:, :-1].ravel()[bands]
        first = pairs.take(run_starts(profile)[bands // count])
        for node, share in by_direction(direction, panels.directions):
            found = gauss.moments(x, angle * share, runs, needed)
            sums = np.zeros((len(low), 2 * MOST_NODES + 2))
            sums[crossed, : found.shape[1]] = found
            sums = sums[bands] + from_here_out(found[:, 0])[:, 1:].ravel()[bands, None]
            plain, times_x = _antiderivatives()
            moments = middle[bands, None] * (sums @ plain) + half[bands, None] * (sums @ times_x)
            real = np.abs(moments[:, :2]).max(axis=1) > _NOISE * terms * high[bands]
            own, turned = bands[real], None if node is None else np.full(real.sum(), node)
            named = replace(first.take(real), direction=turned)
            merger.add_bands(
                Bands(named, own % count, low[own], high[own], moments[real] * half[own, None])
            )

    def examine(self, query: Query, reach: Reach, shapes: Shapes, pairs: Pairs) -> None:
        (used,) = np.nonzero(np.isin(reach.members, pairs.item))
        plots = reach.groups[1][used] if reach.groups else np.zeros(len(used), np.intp)
        if len(overlaps := _overlaps(shapes[used], plots)):
            objects = reach.objects
            query.survey.warnings.append(
                f"{objects.origin}: {counted(len(overlaps), 'pair')} of polygons overlap, such as "
                f"{objects.rows_text(used[overlaps[0]])}. Ground that they share counts once for "
                "each; if it should count once, dissolve or clip them"
            )
        if query.over.radius is not None and len(used):
            self._note_edge(query, pairs)

    def _note_edge(self, query: Query, pairs: Pairs) -> None:
        """A layer does not say where its map ends, but its box does if it has many polygons."""
        import shapely

        assert self.table.sheet.geometry is not None
        shapes, here = self.table.sheet.geometry, query.places
        low, high = shapely.total_bounds(shapes).reshape(2, 2)
        gap = (high - low) / np.sqrt(len(shapes))  # between neighbours, were they evenly spread
        radii = np.zeros(len(here.xy))
        np.maximum.at(radii, pairs.point, pairs.amounts)
        ends = here.circles(radii * (1 - _OFF_THE_MAP), 4).seen_from(self.system())
        outside = ((ends < low - gap) | (ends > high + gap)).reshape(len(radii), -1)
        query.note_off_the_map(outside.sum(axis=1) > 0, self.table.origin)


@cache
def _antiderivatives() -> tuple[Floats, Floats]:
    """Column k holds the Chebyshev series of the integral from -1 of T_k, and of x T_k."""
    count = 2 * MOST_NODES
    plain, times_x = np.zeros((2, count + 2, count))
    for k, unit in enumerate(np.eye(count)):
        for table, series in ((plain, unit), (times_x, chebyshev.chebmulx(unit))):
            integral = chebyshev.chebint(series, lbnd=-1)
            table[: len(integral), k] = integral
    return plain, times_x


def _overlaps(shapes: Shapes, plots: Ints) -> Ints:
    """The pairs of polygons in one plot that share more than a sliver."""
    import shapely

    a, b = shapely.STRtree(shapes).query(shapes)
    boxes, areas = shapely.bounds(shapes), shapely.area(shapes)
    sides = np.minimum(boxes[a, 2:], boxes[b, 2:]) - np.maximum(boxes[a, :2], boxes[b, :2])
    least = _SLIVER * np.minimum(areas[a], areas[b])
    maybe = (a < b) & (plots[a] == plots[b]) & (sides.prod(axis=1) > least)
    maybe[maybe] = shapely.intersects(shapes[a[maybe]], shapes[b[maybe]])
    maybe[maybe] = (
        shapely.area(shapely.intersection(shapes[a[maybe]], shapes[b[maybe]])) > least[maybe]
    )
    return np.column_stack([a[maybe], b[maybe]])

"""Objects that are polygons, integrated from their edges alone by Green's theorem.

Let r be the distance from a point. The integral of f(r) over a polygon equals that of
F(r) d(angle) around its edges, where F(r) is the integral of f(s) s ds from 0 to r.

The quadrature needs this for each f that is a Chebyshev polynomial T_k on one panel (an interval
of r) and 0 elsewhere. These integrals are the panel's moments. For such an f, F is 0 before the
panel, a polynomial in it, and constant beyond it. So a panel's moments come from the edges in it,
and from the total angle of the edges farther out.

A group is the polygons that one point can merge, and a band is one group in one panel. Bands are
numbered `group * panels + panel`. Within a band r = middle + half_width x, for x in [-1, 1].
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from spatialfit.arrays import Floats, Ints
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.geometry.diagnostics import landscapes
from spatialfit.geometry.edges import EdgePieces
from spatialfit.geometry.indexing import run_starts
from spatialfit.geometry.kinds.shapes import ShapeLayer
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.quadrature import gauss
from spatialfit.geometry.quadrature.merging import Bands, PairMerger, direction_weights
from spatialfit.geometry.quadrature.panels import MOST_NODES, Panels
from spatialfit.geometry.query import CandidateObjects, Query
from spatialfit.geometry.repair import Shapes, valid_polygons

_NO_ANGLE = 1e-9  # radians: far above the rounding of angles that cancel, and far below a turn
_NOISE = 1e-13  # of the terms of a moment, which cancel where a band holds nothing


class PolygonLayer(ShapeLayer):
    """A GIS layer of polygons, which may have holes and several parts."""

    noun = "polygons"
    dimension = 2

    def repair(self, shapes: Shapes, objects: Table, warnings: list[Diagnostic]) -> Shapes:
        warnings.extend(landscapes.check_validity(shapes, objects))
        return valid_polygons(shapes)

    def paths(self, shapes: Shapes) -> tuple[Shapes, Ints, Floats]:
        import shapely

        polygons, owner = self.parts(shapes)
        rings, polygon = shapely.get_rings(polygons, return_index=True)
        is_shell = np.diff(polygon, prepend=-1) > 0
        return rings, owner[polygon], np.where(shapely.is_ccw(rings) == is_shell, 1.0, -1.0)

    def add_pieces(self, merger: PairMerger, pairs: Pairs, group: Ints, pieces: EdgePieces) -> None:
        """Add the Chebyshev moments of the area in each band."""
        panels = merger.panels
        crossings = _Crossings(panels, group, pieces)
        pieces, band, starts = crossings.pieces, crossings.band, crossings.starts
        low, high = crossings.distance_ranges()
        occupied = np.flatnonzero((high > low) & np.isfinite(high - low))
        middle, half_width = np.zeros((2, len(low)))
        middle[occupied] = (high[occupied] + low[occupied]) / 2
        half_width[occupied] = (high - low)[occupied] / 2

        # Each quadrature node of the edges, as its x and its weight: density times d(angle).
        piece, cosh_u, du, direction = pieces.nodes(panels)
        distance = np.fmin(pieces.h[piece] * cosh_u, pieces.exceeded_radius[piece])
        scale = np.divide(1, half_width, out=np.zeros(len(low)), where=half_width > 0)
        x = ((distance - middle[band][piece]) * scale[band][piece]).clip(-1, 1)
        weight = (pieces.sign * pairs.amounts[pieces.pair])[piece] * du / cosh_u
        node_starts = np.searchsorted(piece, starts)

        # F has a degree two above f's, so it takes two more polynomials to express it.
        degrees = 2 * panels.orders[pieces.panel[starts]] + 2
        gross, _ = crossings.outward_totals(np.add.reduceat(np.abs(weight), node_starts))
        noise = _NOISE * gross[occupied] * high[occupied]
        group_of, panel_of = np.divmod(occupied, len(panels.orders))
        representatives = pairs.take(run_starts(group)[group_of])
        of_t, of_x_t = _antiderivatives()
        for node_direction, share in direction_weights(direction, panels.directions):
            # The integral of each T_k(x) d(angle) along the edges. Farther edges have x = 1.
            in_band = gauss.moments(x, weight * share, node_starts, degrees)
            _, farther = crossings.outward_totals(in_band[:, 0])
            along_edges = np.zeros((len(low), 2 * MOST_NODES + 2))
            along_edges[crossings.crossed, : in_band.shape[1]] = in_band
            along_edges = along_edges[occupied] + farther[occupied, None]
            # F is the antiderivative of T_k(x) (middle + half_width x) half_width dx.
            moments = middle[occupied, None] * (along_edges @ of_t)
            moments += half_width[occupied, None] * (along_edges @ of_x_t)
            has_area = np.abs(moments[:, :2]).max(axis=1) > noise
            kept = occupied[has_area]
            directions = None if node_direction is None else np.full(len(kept), node_direction)
            merger.add_bands(
                Bands(
                    replace(representatives.take(has_area), direction=directions),
                    panel_of[has_area],
                    low[kept],
                    high[kept],
                    moments[has_area] * half_width[kept, None],
                )
            )

    def check_integral(
        self,
        query: Query,
        candidates: CandidateObjects,
        shapes: Shapes,
        pairs: Pairs,
        radii: Floats,
    ) -> Iterator[Diagnostic]:
        used = np.flatnonzero(np.isin(candidates.rows, pairs.item))
        yield from landscapes.check_overlaps(shapes, candidates, used)
        if query.over.radius is not None and len(used):
            point_radii = np.zeros(len(query.points))
            np.maximum.at(point_radii, pairs.point, radii)
            whole_map = self.table.sheet.geometry
            assert whole_map is not None
            off = landscapes.reach_past_polygons(
                query.places, point_radii, whole_map, self.system()
            )
            yield from landscapes.check_map_edge(query.points, off, self.table.origin)


class _Crossings:
    """Pieces of edges, sorted into the bands that they cross. `group` is each pair's, from 0.

    Attributes:
        pieces: The pieces, by band. Panels with most nodes come first, as `gauss.moments` needs.
        band: (pieces,). The band of each.
        starts: (crossed,). Where the pieces of each crossed band start.
        crossed: (crossed,). The numbers of those bands.
    """

    def __init__(self, panels: Panels, group: Ints, pieces: EdgePieces) -> None:
        self._edges = panels.edges
        self._groups, self._panels = int(group[-1]) + 1, len(panels.orders)
        self.pieces = pieces.take(np.lexsort((group[pieces.pair], panels.rank[pieces.panel])))
        self.band = group[self.pieces.pair] * self._panels + self.pieces.panel
        self.starts = run_starts(self.band)
        self.crossed = self.band[self.starts]

    def outward_totals(self, values: Floats) -> tuple[Floats, Floats]:
        """Sum a value of each crossed band over the bands of the same group that are farther out.

        Both results are (bands,). The first includes the band itself, and the second does not.
        """
        table = np.zeros((self._groups, self._panels + 1))
        table[np.divmod(self.crossed, self._panels)] = values
        totals = np.cumsum(table[:, ::-1], axis=1)[:, ::-1]
        return totals[:, :-1].ravel(), totals[:, 1:].ravel()

    def distance_ranges(self) -> tuple[Floats, Floats]:
        """The least and the greatest distance of the area in each band; inf and -inf if none."""
        # The edges beyond a circle subtend the angle over which it runs inside the polygons.
        # Where that is not 0 at an end of a panel, the area reaches that end.
        inner, outer = self.outward_totals(np.add.reduceat(self.pieces.angles(), self.starts))
        low = np.where(np.abs(inner) > _NO_ANGLE, np.tile(self._edges[:-1], self._groups), np.inf)
        high = np.where(np.abs(outer) > _NO_ANGLE, np.tile(self._edges[1:], self._groups), -np.inf)
        nearest, farthest = self.pieces.distance_range()
        crossed = self.crossed
        low[crossed] = np.minimum(low[crossed], np.minimum.reduceat(nearest, self.starts))
        high[crossed] = np.maximum(high[crossed], np.maximum.reduceat(farthest, self.starts))
        return low, high


@cache
def _antiderivatives() -> tuple[Floats, Floats]:
    """Two matrices whose column k is the Chebyshev series of an integral from -1: of T_k, x T_k."""
    count = 2 * MOST_NODES
    of_t, of_x_t = np.zeros((2, count + 2, count))
    for k, t_k in enumerate(np.eye(count)):
        for matrix, series in ((of_t, t_k), (of_x_t, chebyshev.chebmulx(t_k))):
            integral = chebyshev.chebint(series, lbnd=-1)
            matrix[: len(integral), k] = integral
    return of_t, of_x_t

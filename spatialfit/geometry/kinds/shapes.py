"""What layers of lines and of polygons share: their objects are lists of straight edges.

A `sum` pairs a point with a shape at their least distance. An `integral` or a `mean` cuts the edges
into pieces, which the subclass turns into input for the quadrature.
"""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.loading import uses_geometry
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError
from spatialfit.geometry.coordinates import check_degrees
from spatialfit.geometry.diagnostics.landscapes import shapes_out_of_reach
from spatialfit.geometry.edges import EdgePieces, Edges
from spatialfit.geometry.indexing import combine_codes, expand_ranges, run_starts
from spatialfit.geometry.kinds.base import Drawing, Layer
from spatialfit.geometry.neighbours import NeighbourIndex, check_pair_count
from spatialfit.geometry.pairs import Pairs, direction_of, varies_with_pair
from spatialfit.geometry.places import Places
from spatialfit.geometry.quadrature.integration import QuadratureBuilder
from spatialfit.geometry.quadrature.merging import PairMerger, object_classes
from spatialfit.geometry.quadrature.panels import IntegrationDomain, Panels
from spatialfit.geometry.query import CandidateObjects, PairingResult, Query
from spatialfit.geometry.repair import Shapes, parts_of
from spatialfit.language.model import TableSpec

_BATCH = 10_000  # edges, whose quadrature nodes then stay in the processor's cache
_SEGMENT = 100.0  # metres; an edge this short stays within a millimetre when it is reprojected
_METRES_A_DEGREE = 111_000.0


@dataclass(frozen=True, eq=False)
class Outlines:
    """The vertices of some shapes, in the points' reference system.

    Attributes:
        vertices: Those of all the shapes, one after another.
        starts: (shapes + 1,). Shape i has the vertices from `starts[i]` up to `starts[i + 1]`.
        signs: (vertices,). `Edges.sign` of the edge to the next vertex; 0 where a path ends.
    """

    vertices: Places
    starts: Ints
    signs: Floats

    @property
    def vertex_counts(self) -> Ints:
        return np.diff(self.starts)

    def edges(self, places: Places, point: Ints, shape: Ints) -> Edges:
        """The edges of each `shape[i]` as seen from the place `point[i]`. None has length 0."""
        pair, vertex = expand_ranges(self.starts[shape], self.starts[shape + 1])
        offsets = places.offsets(point[pair], self.vertices, vertex)
        has_length = (offsets[1:] != offsets[:-1]).any(axis=1)
        start = np.flatnonzero((self.signs[vertex][:-1] != 0) & has_length)
        return Edges(pair[start], offsets[start], offsets[start + 1], self.signs[vertex[start]])

    def spans(self, shapes: Ints) -> Floats:
        """How far each of these shapes extends from its first vertex."""
        first = self.starts[shapes]
        owner, vertex = expand_ranges(first, self.starts[shapes + 1])
        offsets = self.vertices.offsets(first[owner], self.vertices, vertex)
        spans = np.zeros(len(shapes))
        np.maximum.at(spans, owner, np.hypot(*offsets.T))
        return spans


class ShapeLayer(Layer):
    """A GIS layer of lines or of polygons. A subclass must define `paths` and `add_pieces`."""

    has_edges = True

    @abstractmethod
    def paths(self, shapes: Shapes) -> tuple[Shapes, Ints, Floats]:
        """The lines or rings, the index of the shape that each is of, and its `Edges.sign`."""

    @abstractmethod
    def add_pieces(self, merger: PairMerger, pairs: Pairs, group: Ints, pieces: EdgePieces) -> None:
        """Give the merger the length or the area that these pieces of the pairs' edges stand for.

        The pairs' measure is their density. `group` is (pairs,), ascending from 0, and equal for
        pairs that may be merged.
        """

    def repair(self, shapes: Shapes, objects: Table, warnings: list[Diagnostic]) -> Shapes:
        """The shapes of `objects` made valid, with a warning if that changes them."""
        return shapes

    def check_integral(
        self,
        query: Query,
        candidates: CandidateObjects,
        shapes: Shapes,
        pairs: Pairs,
        radii: Floats,
    ) -> Iterator[Diagnostic]:
        """Any warnings about an integral. `shapes` are the candidates', and `radii` the pairs'."""
        return iter(())

    def parts(self, shapes: Shapes) -> tuple[Shapes, Ints]:
        """The single lines or polygons, and the index of the shape that each is of.

        Parts with no length or area, such as a point in a collection, are left out.
        """
        import shapely

        parts, owner = parts_of(shapes)
        kept = (shapely.get_dimensions(parts) == self.dimension) & (shapely.length(parts) > 0)
        return parts[kept], owner[kept]

    @classmethod
    def accepts(cls, spec: TableSpec, table: Table) -> bool:
        if not uses_geometry(spec, table):
            return False
        import shapely

        assert table.sheet.geometry is not None
        # With no rows left by `where`, the file's own rows still say what it holds.
        shapes = table.sheet.geometry[table.kept] if len(table) else table.sheet.geometry
        return bool(shapely.get_dimensions(shapes).max() == cls.dimension)

    def pair(self, query: Query) -> PairingResult:
        candidates = query.candidates(self.table)
        outlines = self._outlines(query, self._checked_shapes(query, candidates.objects))
        pairs, _ = self._nearby(query, candidates, outlines)
        radii = candidates.radii[candidates.position_of(pairs.item)]
        return PairingResult(query.select(pairs, radii), candidates)

    def integrate(self, query: Query) -> PairingResult:
        candidates = query.candidates(self.table)
        shapes = self._checked_shapes(query, candidates.objects)
        outlines = self._outlines(query, shapes)
        pairs, radii = self._overlapping_reach(query, candidates, outlines)
        density = query.density(pairs)
        query.context.warnings.extend(self.check_integral(query, candidates, shapes, pairs, radii))
        nonzero = density != 0
        pairs, radii = replace(pairs, measure=density).take(nonzero), radii[nonzero]
        if not len(pairs):
            return PairingResult(pairs, candidates)

        # Pairs may be merged if they have the same point, class of object and sign of density.
        summands = [total.summand for total in query.sums]
        classes = object_classes(self.table, [*summands, *query.pair_conditions])
        is_negative = (density[nonzero] < 0).astype(np.intp)
        group = combine_codes([pairs.point, classes[pairs.item], is_negative])
        order = np.argsort(group, kind="stable")
        pairs, radii, group = pairs.take(order), radii[order], group[order]
        shape = candidates.position_of(pairs.item)
        group_bounds = np.r_[run_starts(group), len(pairs)]
        edge_counts = np.add.reduceat(outlines.vertex_counts[shape], group_bounds[:-1])

        def merge(panels: Panels) -> Pairs:
            merger = PairMerger(panels, classes)
            for groups in _batches(edge_counts + len(panels.orders)):
                batch = slice(group_bounds[groups.start], group_bounds[groups.stop])
                edges = outlines.edges(query.places, pairs.point[batch], shape[batch])
                pieces = edges.cut(panels, radii[batch])
                self.add_pieces(merger, pairs.take(batch), group[batch] - groups.start, pieces)
                check_pair_count(merger.node_count, query.span)
            return merger.nodes()

        used = Rows.of(self.table.take(np.unique(pairs.item)))
        domain = IntegrationDomain(float(radii.max()), self.dimension)
        nodes, error, in_rings = QuadratureBuilder(query, domain, used.value).build(merge)
        return PairingResult(nodes, candidates, error, in_rings)

    def description(self) -> str:
        return f"{self.object_count():,} {self.noun}"

    def checksum(self, columns: Sequence[str]) -> str:
        import shapely

        xy, owner = shapely.get_coordinates(self.table.sheet.geometry, return_index=True)
        vertices = np.column_stack([owner, xy + 0.0]).astype("<f8")  # adding 0.0 turns -0.0 to 0.0
        of_shapes = hashlib.sha256(vertices.tobytes()).hexdigest()
        return hashlib.sha256((super().checksum(columns) + of_shapes).encode()).hexdigest()

    def drawing(self, system: Places) -> Drawing:
        import shapely

        def oriented_paths(shapes: Shapes) -> list[Floats]:
            paths, _, signs = self.paths(shapes)
            return [shapely.get_coordinates(path)[:: int(sign)] for path, sign in zip(paths, signs)]

        assert self.table.sheet.geometry is not None
        source = self.system()
        shapes = shapely.transform(
            self.table.sheet.geometry[self.table.kept],
            lambda xy: replace(source, xy=xy).xy_in(system),
        )
        return Drawing(np.asarray(shapes), filled=self.dimension == 2, paths=oriented_paths)

    def _checked_shapes(self, query: Query, objects: Table) -> Shapes:
        """The objects' shapes, repaired. Raises DataError for one that cannot be used."""
        import shapely

        assert objects.sheet.geometry is not None
        shapes = objects.sheet.geometry[objects.kept]
        absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
        query.context.gaps.handle_missing(objects, None, absent, self.spec.span)
        if (other := shapely.get_dimensions(shapes) != self.dimension).any():
            raise DataError(
                f"{objects.origin}, {objects.rows_text(other)}: a {shapes[other][0].geom_type} "
                f"among {self.noun}",
                self.spec.span,
                "Keep one kind of shape in a table, or choose one with the table's 'where'.",
            )
        xy, owner = shapely.get_coordinates(shapes, return_index=True)
        not_finite = np.isin(np.arange(len(shapes)), owner[~np.isfinite(xy.sum(axis=1))])
        query.context.gaps.handle_missing(objects, None, not_finite, self.spec.span)
        if self.system().geodesic:
            check_degrees(self.spec, objects, xy, owner)
            box = shapely.bounds(shapes)
            crosses_antimeridian = (box[:, 2] - box[:, 0] > 180)[owner]
            xy[crosses_antimeridian, 0] %= 360
            shapes = shapely.set_coordinates(shapely.force_2d(shapes), xy)
        return self.repair(shapes, objects, query.context.warnings)

    def _outlines(self, query: Query, shapes: Shapes) -> Outlines:
        import shapely

        source = self.system()
        paths, owner, signs = self.paths(shapes)
        if query.places.geodesic or source.differs_from(query.places):
            metres_a_unit = _METRES_A_DEGREE if source.geodesic else source.unit
            paths = shapely.segmentize(paths, _SEGMENT / metres_a_unit)
        xy, path = shapely.get_coordinates(paths, return_index=True)
        signs = np.where(np.diff(path, append=-1) == 0, signs[path], 0.0)
        vertices = query.to_points_system(replace(source, xy=xy), self.table.origin)
        return Outlines(vertices, np.searchsorted(owner[path], np.arange(len(shapes) + 1)), signs)

    def _nearby(
        self, query: Query, candidates: CandidateObjects, outlines: Outlines
    ) -> tuple[Pairs, Floats]:
        """Pair points with shapes at their least distance, which is 0 inside a polygon.

        The pairs include all within the radius, and some beyond it. The second result bounds the
        distance of each pair's farthest vertex.
        """
        places, vertices = query.places, outlines.vertices
        # Index each shape by its first vertex, and widen its radius by its span.
        present = np.flatnonzero(outlines.vertex_counts)  # repair empties a polygon with no area
        spans = outlines.spans(present)
        groups = candidates.groups and (candidates.groups[0], candidates.groups[1][present])
        radii = np.where(candidates.radii[present] < 0, -1, candidates.radii[present] + spans)
        index = NeighbourIndex(places, vertices.take(outlines.starts[present]), groups, query.span)
        point, match, _ = index.within(radii)
        shape = present[match]

        offsets = np.zeros((len(point), 2))
        for batch in _batches(outlines.vertex_counts[shape]):
            to_edge, winding = outlines.edges(places, point[batch], shape[batch]).nearest()
            inside = (winding >= np.pi) & (self.dimension == 2)
            offsets[batch] = np.where(inside[:, None], 0.0, to_edge)
        distance = np.hypot(*offsets.T)
        pairs = Pairs.between(
            query.points,
            point,
            self.table,
            candidates.rows[shape],
            distance,
            slack=max(places.rounding(), vertices.rounding()),
            direction=direction_of(offsets) if query.needs_direction else None,
        )
        if len(present) and not (distance <= candidates.radii[shape]).any():
            query.context.warnings.append(shapes_out_of_reach(self.table.origin, places, vertices))
        return pairs, distance + 2 * spans[match]

    def _overlapping_reach(
        self, query: Query, candidates: CandidateObjects, outlines: Outlines
    ) -> tuple[Pairs, Floats]:
        """The pairs whose shape is partly within the radius, and a finite radius for each.

        Conditions on distance or direction differ across a shape, so they are not applied here.
        """
        pairs, farthest = self._nearby(query, candidates, outlines)
        radii = query.pair_radii(pairs, candidates.radii[candidates.position_of(pairs.item)])
        radii = np.minimum(radii, farthest.max(initial=0) * 1.001)
        # The radii ride in `measure`, so that they are filtered along with their pairs.
        pairs = replace(pairs, measure=radii).take(pairs.lengths < radii)
        conditions = [test for test in query.pair_conditions if not varies_with_pair(test)]
        pairs = query.passing(pairs, conditions)
        return replace(pairs, measure=None), pairs.amounts


def _batches(costs: Ints) -> Iterator[slice]:
    """Cut a list into consecutive slices whose costs add up to about `_BATCH`."""
    starts = run_starts((np.cumsum(costs) - costs) // _BATCH).tolist()
    return map(slice, starts, [*starts[1:], len(costs)])

"""What layers of lines and of polygons share: their objects are lists of straight edges.

A `sum` pairs a point with a shape at their least distance. An `integral` or a `mean` cuts the edges
into pieces, which the subclass turns into input for the quadrature.
"""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.loading import uses_geometry
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.coordinates import check_degrees
from spatialfit.geometry.diagnostics.landscapes import shapes_out_of_reach
from spatialfit.geometry.edges import EdgePieces
from spatialfit.geometry.indexing import combine_codes, run_starts
from spatialfit.geometry.kinds.base import Drawing, Layer
from spatialfit.geometry.neighbours import check_pair_count
from spatialfit.geometry.outlines import NearbyShapes, Outlines, batches
from spatialfit.geometry.pairs import Pairs, direction_of, varies_with_pair
from spatialfit.geometry.places import Places
from spatialfit.geometry.quadrature.integration import QuadratureBuilder
from spatialfit.geometry.quadrature.merging import PairMerger, object_classes
from spatialfit.geometry.quadrature.panels import IntegrationDomain, Panels
from spatialfit.geometry.query import CandidateObjects, PairingResult, Query
from spatialfit.geometry.repair import Shapes, parts_of
from spatialfit.geometry.sectors import Sector
from spatialfit.geometry.sites import SiteShapes
from spatialfit.language.model import TableSpec

_SEGMENT = 100.0  # metres; an edge this short stays within a millimetre when it is reprojected
_METRES_A_DEGREE = 111_000.0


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

    def candidates(self, query: Query) -> CandidateObjects:
        """The shapes that the query may pair."""
        return query.candidates(self.table)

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
        candidates = self.candidates(query)
        pairs, nearby = self._nearby(
            query, candidates, self.checked_shapes(query, candidates.objects)
        )
        return PairingResult(query.select(pairs, candidates.radii[nearby.shape]), candidates)

    def integrate(self, query: Query) -> PairingResult:
        candidates = self.candidates(query)
        shapes = self.checked_shapes(query, candidates.objects)
        pairs, nearby = self._nearby(query, candidates, shapes)
        radii = query.pair_radii(pairs, candidates.radii[nearby.shape])
        radii = np.minimum(radii, nearby.farthest * 1.001)
        match = _overlapping_reach(query, pairs, radii)
        pairs, radii, sector = pairs.take(match), radii[match], Sector.of(query)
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
        match = match[nonzero][order]
        group_bounds = np.r_[run_starts(group), len(pairs)]
        edge_counts = np.add.reduceat(nearby.vertex_counts(match), group_bounds[:-1])

        def merge(panels: Panels) -> Pairs:
            merger = PairMerger(panels, classes)
            merger.add(pairs.take(slice(0)))  # a sector may leave nothing else
            for groups in batches(edge_counts + len(panels.orders)):
                batch = slice(group_bounds[groups.start], group_bounds[groups.stop])
                own, edges = pairs.take(batch), nearby.edges(query.places, match[batch])
                edges = sector.clip(edges, own) if sector else edges
                if len(edges.pair):
                    pieces = edges.cut(panels, radii[batch])
                    self.add_pieces(merger, own, group[batch] - groups.start, pieces)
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

    def checked_shapes(self, query: Query, objects: Table) -> Shapes:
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

    def _in_short_segments(self, query: Query, shapes: Shapes) -> Shapes:
        """The shapes with more vertices, if their edges are not straight as the points see them."""
        import shapely

        source = self.system()
        if not (query.places.geodesic or source.differs_from(query.places)):
            return shapes
        in_degrees = source.crs is not None and source.crs.is_geographic
        length = _SEGMENT / (_METRES_A_DEGREE if in_degrees else source.unit)
        return np.asarray(shapely.segmentize(shapes, length))

    def _outlines(self, query: Query, shapes: Shapes) -> Outlines:
        import shapely

        source = self.system()
        paths, owner, signs = self.paths(shapes)
        paths = self._in_short_segments(query, paths)
        xy, path = shapely.get_coordinates(paths, return_index=True)
        signs = np.where(np.diff(path, append=-1) == 0, signs[path], 0.0)
        vertices = query.to_points_system(replace(source, xy=xy), self.table.origin)
        return Outlines(vertices, np.searchsorted(path, np.arange(len(paths) + 1)), signs, owner)

    def _nearby(
        self, query: Query, candidates: CandidateObjects, shapes: Shapes
    ) -> tuple[Pairs, NearbyShapes]:
        """Pair points with the candidates' `shapes` at their least distance, 0 inside a polygon.

        There is a pair for each match: all within the radius, and some beyond it.
        """
        places, outlines = query.places, self._outlines(query, shapes)
        if (sites := query.context.site_shapes) is None:
            nearby = outlines.near(query, candidates, filled=self.dimension == 2)
        else:
            nearby = self._near_sites(query, candidates, shapes, outlines, sites)
        pairs = Pairs.between(
            query.points,
            nearby.point,
            self.table,
            candidates.rows[nearby.shape],
            np.hypot(*nearby.offsets.T),
            slack=max(places.rounding(), outlines.vertices.rounding()),
            direction=direction_of(nearby.offsets) if query.needs_direction else None,
        )
        if len(outlines.shape) and not (pairs.lengths <= candidates.radii[nearby.shape]).any():
            warning = shapes_out_of_reach(self.table.origin, places, outlines.vertices)
            query.context.warnings.append(warning)
        return pairs, nearby

    def _near_sites(
        self,
        query: Query,
        candidates: CandidateObjects,
        shapes: Shapes,
        outlines: Outlines,
        sites: SiteShapes,
    ) -> NearbyShapes:
        """As `Outlines.near`, measured from the points' own shapes. An integral is refused."""
        import shapely

        if self.integrates(query.over):
            raise ModelError(
                f"{query.points.origin} holds polygons or lines, around which {self.noun} cannot "
                "be integrated",
                query.span,
                "Give the landscape as a raster, without 'cells', or name a place for each site "
                "with 'at (X, Y)'.",
            )
        radii = np.where(candidates.radii < 0, -1, candidates.radii + sites.extents.max())
        nearby = outlines.near(query, replace(candidates, radii=radii), self.dimension == 2)
        source, offsets = self.system(), np.zeros_like(nearby.offsets)
        shapes = shapely.transform(
            self._in_short_segments(query, shapes),
            lambda xy: query.to_points_system(replace(source, xy=xy), self.table.origin).xy,
        )
        for batch in batches(shapely.get_num_coordinates(shapes)[nearby.shape]):
            own = shapes[nearby.shape[batch]]
            offsets[batch] = sites.to_shapes(nearby.point[batch], own, query.places)
        return replace(nearby, offsets=offsets)


def _overlapping_reach(query: Query, pairs: Pairs, radii: Floats) -> Ints:
    """The positions of the pairs that pass the query and whose shape is partly within the radius.

    Conditions on distance or direction differ across a shape, so they are not applied here.
    """
    near = np.flatnonzero(pairs.lengths < radii)
    conditions = [test for test in query.pair_conditions if not varies_with_pair(test)]
    return near[query.passes(pairs.take(near), conditions)]

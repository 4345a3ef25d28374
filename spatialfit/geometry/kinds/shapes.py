"""What lines and polygons share: both are lists of edges."""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.loading import uses_geometry
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.geometry.edges import Edges, Pieces
from spatialfit.geometry.kinds.base import Layer, Paired
from spatialfit.geometry.neighbours import Index, check_count, ranges
from spatialfit.geometry.pairs import Pairs, direction_of
from spatialfit.geometry.places import check_degrees
from spatialfit.geometry.plots import combined
from spatialfit.geometry.profiles import merging
from spatialfit.geometry.profiles.integration import integrate
from spatialfit.geometry.profiles.merging import Merger
from spatialfit.geometry.profiles.panels import Ground, Panels
from spatialfit.geometry.query import Query, Reach
from spatialfit.geometry.reference import Places
from spatialfit.geometry.repair import Shapes, parts_of
from spatialfit.language.model import TableSpec

_BATCH = 10_000  # edges, whose quadrature nodes then stay in the processor's cache
_SEGMENT = 100.0  # metres; an edge this short stays within a millimetre when it is reprojected
_METRES_A_DEGREE = 111_000.0


@dataclass(frozen=True, eq=False)
class Outlines:
    """Object i has the vertices from `starts[i]` to `starts[i + 1]`.

    `signs` is that of the edge from a vertex to the next, and 0 where a ring or a line ends.
    """

    vertices: Places
    starts: Ints
    signs: Floats

    def edges(self, places: Places, point: Ints, drawn: Ints) -> Edges:
        pair, vertex = ranges(self.starts[drawn], self.starts[drawn + 1])
        steps = places.steps(point[pair], self.vertices, vertex)
        (at,) = np.nonzero((self.signs[vertex][:-1] != 0) & (steps[1:] != steps[:-1]).any(axis=1))
        return Edges(pair[at], steps[at], steps[at + 1], self.signs[vertex[at]])


class Outlined(Layer):
    @classmethod
    def takes(cls, spec: TableSpec, table: Table) -> bool:
        if not uses_geometry(spec, table):
            return False
        import shapely

        assert table.sheet.geometry is not None
        # With no rows left by `where`, the file's own rows still say what it holds.
        shapes = table.sheet.geometry[table.kept] if len(table) else table.sheet.geometry
        return bool(shapely.get_dimensions(shapes).max() == cls.dimension)

    @abstractmethod
    def paths(self, shapes: Shapes) -> tuple[Shapes, Ints, Floats]:
        """The lines or rings, the shape that each belongs to, and the sign of its edges."""

    @abstractmethod
    def add(self, merger: Merger, pairs: Pairs, profile: Ints, pieces: Pieces) -> None:
        """Give the merger these pieces of the pairs. Pairs of one `profile` can be merged."""

    def mended(self, shapes: Shapes, objects: Table, warnings: list[str]) -> Shapes:
        return shapes

    def examine(self, query: Query, reach: Reach, shapes: Shapes, pairs: Pairs) -> None:
        """Add any warnings about integrating these pairs."""

    def shapes(self, places: Places) -> Shapes:
        """Each row's shape in the reference system of `places`, for drawing."""
        import shapely

        assert self.table.sheet.geometry is not None
        own = self.system()
        return np.asarray(
            shapely.transform(
                self.table.sheet.geometry[self.table.kept],
                lambda xy: replace(own, xy=xy).seen_from(places),
            )
        )

    def checksum(self) -> str:
        import shapely

        xy, owner = shapely.get_coordinates(self.table.sheet.geometry, return_index=True)
        return hashlib.sha256(
            np.column_stack([owner, xy + 0.0]).astype("<f8").tobytes()
        ).hexdigest()

    def _read(self, query: Query, objects: Table) -> Shapes:
        import shapely

        assert objects.sheet.geometry is not None
        shapes = objects.sheet.geometry[objects.kept]
        absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
        query.survey.gaps.lacking(objects, None, absent, self.spec.span)
        if (other := shapely.get_dimensions(shapes) != self.dimension).any():
            raise DataError(
                f"{objects.origin}, {objects.rows_text(other)}: a {shapes[other][0].geom_type} "
                f"among {self.noun}",
                self.spec.span,
                "Keep one kind of shape in a table, or choose one with the table's 'where'.",
            )
        xy, owner = shapely.get_coordinates(shapes, return_index=True)
        unknown = np.isin(np.arange(len(shapes)), owner[~np.isfinite(xy.sum(axis=1))])
        query.survey.gaps.lacking(objects, None, unknown, self.spec.span)
        if self.system().geodesic:
            check_degrees(self.spec, objects, xy, owner)
            box = shapely.bounds(shapes)
            across = (box[:, 2] - box[:, 0] > 180)[owner]  # the antimeridian
            xy[across, 0] %= 360
            shapes = shapely.set_coordinates(shapely.force_2d(shapes), xy)
        return self.mended(shapes, objects, query.survey.warnings)

    def _outlines(self, query: Query, shapes: Shapes) -> Outlines:
        import shapely

        own, here = self.system(), query.places
        paths, owner, signs = self.paths(shapes)
        if here.geodesic or own.differs_from(here):
            paths = shapely.segmentize(
                paths, _SEGMENT / (_METRES_A_DEGREE if own.geodesic else own.unit)
            )
        xy, path = shapely.get_coordinates(paths, return_index=True)
        signs = np.where(np.diff(path, append=-1) == 0, signs[path], 0.0)
        vertices = query.alongside(replace(own, xy=xy), self.table.origin)
        return Outlines(vertices, np.searchsorted(owner[path], np.arange(len(shapes) + 1)), signs)

    def _nearest(self, query: Query, reach: Reach, outlines: Outlines) -> tuple[Pairs, Floats]:
        """Pairs at their least distance, some too far; and the most that each can be."""
        here, vertices, starts = query.places, outlines.vertices, outlines.starts
        (solid,) = np.nonzero(np.diff(starts))  # mending leaves nothing of a polygon with no area
        owner, vertex = ranges(starts[solid], starts[solid + 1])
        extent = np.zeros(len(solid))
        np.maximum.at(
            extent, owner, np.hypot(*vertices.steps(starts[solid][owner], vertices, vertex).T)
        )
        groups = reach.groups and (reach.groups[0], reach.groups[1][solid])
        radii = np.where(reach.radii[solid] < 0, -1, reach.radii[solid] + extent)
        point, drawn, _ = Index(here, vertices.take(starts[solid]), groups, query.span).within(
            radii
        )
        extent, drawn = extent[drawn], solid[drawn]
        steps = np.zeros((len(point), 2))
        for batch in _batches(np.diff(starts)[drawn]):
            edges = outlines.edges(here, point[batch], drawn[batch])
            nearest, angle = edges.nearest()
            steps[batch] = nearest * ((self.dimension < 2) | (angle < np.pi))[:, None]
        slack, distance = max(here.rounding(), vertices.rounding()), np.hypot(*steps.T)
        direction = direction_of(steps) if query.directed else None
        item = reach.members[drawn]
        pairs = Pairs.between(
            query.points, point, self.table, item, distance, slack, None, direction
        )
        if len(solid) and not (distance <= reach.radii[drawn]).any():
            message = f"no point reaches {self.table.origin}: {query.extents(vertices)}"
            query.survey.warnings.append(message)
        return pairs, distance + 2 * extent

    def pair(self, query: Query) -> Paired:
        reach = query.draw(self.table)
        pairs, _ = self._nearest(
            query, reach, self._outlines(query, self._read(query, reach.objects))
        )
        return Paired(
            query.narrow(pairs, reach.radii[np.searchsorted(reach.members, pairs.item)]), reach
        )

    def integrate(self, query: Query) -> Paired:
        reach = query.draw(self.table)
        shapes = self._read(query, reach.objects)
        outlines = self._outlines(query, shapes)
        pairs, farthest = self._nearest(query, reach, outlines)
        limits = query.limits(pairs, reach.radii[np.searchsorted(reach.members, pairs.item)])
        # For now the measure carries each pair's limit through the tests that leave pairs out.
        pairs = replace(pairs, measure=np.minimum(limits, farthest.max(initial=0) * 1.001))
        pairs = pairs.take(pairs.lengths < pairs.amounts)
        pairs = query.passing(pairs, [test for test in query.pair_tests if "" not in test.inputs])
        density = query.density(pairs)
        self.examine(query, reach, shapes, pairs)
        pairs, density = pairs.take(density != 0), density[density != 0]
        if not len(pairs):
            return Paired(pairs, reach)
        kinds = merging.classes(self.table, [*(t.summand for t in query.sums), *query.pair_tests])
        profile = combined([pairs.point, kinds[pairs.item], (density < 0).astype(np.intp)])
        order = np.argsort(profile, kind="stable")
        limits, profile = pairs.amounts[order], profile[order]
        pairs = replace(pairs, measure=density).take(order)
        drawn, starts = np.searchsorted(reach.members, pairs.item), merging.run_starts(profile)
        edge_counts = np.add.reduceat(np.diff(outlines.starts)[drawn], starts)

        def merge(panels: Panels) -> Pairs:
            merger, bounds = Merger(panels, kinds), np.r_[starts, len(pairs)]
            for batch in _batches(edge_counts + len(panels.orders)):
                own = slice(bounds[batch.start], bounds[batch.stop])
                edges = outlines.edges(query.places, pairs.point[own], drawn[own])
                self.add(
                    merger,
                    pairs.take(own),
                    profile[own] - batch.start,
                    edges.cut(panels, limits[own]),
                )
                check_count(merger.count, query.span)
            return merger.nodes()

        used = Rows.of(self.table.take(np.unique(pairs.item)))
        nodes, error, in_rings = integrate(
            query, Ground(float(limits.max()), self.dimension), used.value, merge
        )
        return Paired(nodes, reach, error, in_rings)

    def parts(self, shapes: Shapes) -> tuple[Shapes, Ints]:
        """The single lines or polygons. A collection may also hold lesser shapes, of no measure."""
        import shapely

        parts, owner = parts_of(shapes)
        own = (shapely.get_dimensions(parts) == self.dimension) & (shapely.length(parts) > 0)
        return parts[own], owner[own]


def _batches(costs: Ints) -> Iterator[slice]:
    starts = merging.run_starts((np.cumsum(costs) - costs) // _BATCH).tolist()
    return map(slice, starts, [*starts[1:], len(costs)])

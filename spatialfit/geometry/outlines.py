"""The vertices of lines and polygons, path by path, and the paths that lie near each point.

A path is one line or one ring. Paths are searched for one by one, so a shape of many parts, such as
a dissolved layer, costs a point only the parts that are near it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.edges import Edges
from spatialfit.geometry.indexing import expand_ranges, run_starts
from spatialfit.geometry.neighbours import NeighbourIndex
from spatialfit.geometry.places import Places
from spatialfit.geometry.query import CandidateObjects, Query

_BATCH = 10_000  # edges, whose quadrature nodes then stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Outlines:
    """The paths of some shapes, in the points' reference system.

    Attributes:
        vertices: Those of all the paths, one after another.
        starts: (paths + 1,). Path i has the vertices from `starts[i]` up to `starts[i + 1]`.
        signs: (vertices,). `Edges.sign` of the edge to the next vertex; 0 where a path ends.
        shape: (paths,), ascending. The shape that each path is of.
    """

    vertices: Places
    starts: Ints
    signs: Floats
    shape: Ints

    def vertex_counts(self, path: Ints) -> Ints:
        return self.starts[path + 1] - self.starts[path]

    def edges(self, places: Places, point: Ints, path: Ints) -> Edges:
        """The edges of each `path[i]` as seen from the place `point[i]`. None has length 0."""
        pair, vertex = expand_ranges(self.starts[path], self.starts[path + 1])
        offsets = places.offsets(point[pair], self.vertices, vertex)
        has_length = (offsets[1:] != offsets[:-1]).any(axis=1)
        start = np.flatnonzero((self.signs[vertex][:-1] != 0) & has_length)
        return Edges(pair[start], offsets[start], offsets[start + 1], self.signs[vertex[start]])

    def _spans(self) -> Floats:
        """How far each path extends from its first vertex."""
        owner, vertex = expand_ranges(self.starts[:-1], self.starts[1:])
        offsets = self.vertices.offsets(self.starts[owner], self.vertices, vertex)
        return np.maximum.reduceat(np.hypot(*offsets.T), self.starts[:-1])

    def near(self, query: Query, candidates: CandidateObjects, filled: bool) -> NearbyShapes:
        """Match points with the shapes within their radius, and with some beyond it.

        The shapes are the `candidates`. They are `filled` if their paths are the rings of polygons.
        """
        # Index each path by its first vertex, and widen its radius by its span.
        places, spans, radii = query.places, self._spans(), candidates.radii[self.shape]
        groups = candidates.groups and (candidates.groups[0], candidates.groups[1][self.shape])
        index = NeighbourIndex(places, self.vertices.take(self.starts[:-1]), groups, query.span)
        point, path, _ = index.within(np.where(radii < 0, -1, radii + spans))

        offsets, winding = np.zeros((len(point), 2)), np.zeros(len(point))
        for batch in batches(self.vertex_counts(path)):
            offsets[batch], winding[batch] = self.edges(places, point[batch], path[batch]).nearest()
        distance = np.hypot(*offsets.T)
        order = np.lexsort((distance, self.shape[path], point))
        point, path, distance, winding = point[order], path[order], distance[order], winding[order]
        first = run_starts(point, self.shape[path])  # the nearest path of each match
        inside = (np.add.reduceat(winding, first) >= np.pi) & filled
        # A ring that lies beyond the radius still counts if it runs around the point.
        counts = (distance <= radii[path]) | ((np.abs(winding) >= np.pi) & filled)
        return NearbyShapes(
            outlines=self,
            point=point[first],
            shape=self.shape[path[first]],
            offsets=np.where(inside[:, None], 0.0, offsets[order[first]]),
            farthest=float((distance + 2 * spans[path]).max(initial=0)),
            paths=path[counts],
            starts=np.r_[0, np.cumsum(counts)][np.r_[first, len(path)]],
        )


@dataclass(frozen=True, eq=False)
class NearbyShapes:
    """Matches of a point and a shape, each with those paths of the shape that the point reaches.

    Attributes:
        outlines: The shapes.
        point, shape: (matches,).
        offsets: (matches, 2). East and north to the nearest place of the shape; 0 inside it.
        farthest: An upper bound on the distance from a point to any vertex of its paths.
        paths, starts: Match i has the `paths` from `starts[i]` up to `starts[i + 1]`.
    """

    outlines: Outlines
    point: Ints
    shape: Ints
    offsets: Floats
    farthest: float
    paths: Ints
    starts: Ints

    def vertex_counts(self, matches: Ints) -> Ints:
        running = np.r_[0, np.cumsum(self.outlines.vertex_counts(self.paths))]
        return np.asarray(running[self.starts[matches + 1]] - running[self.starts[matches]])

    def edges(self, places: Places, matches: Ints) -> Edges:
        """The edges of these matches. `Edges.pair` is a position in `matches`."""
        owner, entry = expand_ranges(self.starts[matches], self.starts[matches + 1])
        edges = self.outlines.edges(places, self.point[matches][owner], self.paths[entry])
        return replace(edges, pair=owner[edges.pair])


def batches(costs: Ints) -> Iterator[slice]:
    """Cut a list into consecutive slices whose costs add up to about `_BATCH`."""
    starts = run_starts((np.cumsum(costs) - costs) // _BATCH).tolist()
    return map(slice, starts, [*starts[1:], len(costs)])

"""Objects that are single places on the map, such as stems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.table import Table
from spatialfit.geometry.coordinates import locate
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.neighbours import NeighbourIndex, nth_distance
from spatialfit.geometry.pairs import Pairs, concatenate_pairs, direction_of
from spatialfit.geometry.query import CandidateObjects, PairingResult, Query
from spatialfit.language.model import TableSpec

_ARC_OVER_CHORD = 1.01  # more than a geodesic exceeds its chord, up to 3,000 km


class PointLayer(Layer):
    """A table whose rows each have one pair of coordinates. It is the kind of last resort."""

    noun = "points"

    @classmethod
    def accepts(cls, spec: TableSpec, table: Table) -> bool:
        return True

    def pair(self, query: Query) -> PairingResult:
        candidates = query.candidates(self.table)
        places, _ = locate(self.spec, candidates.objects, query.context.gaps)
        places = query.to_points_system(places, self.table.origin)
        candidates = replace(candidates, places=places)
        index = NeighbourIndex(query.places, places, candidates.groups, query.span)
        if query.over.nearest is None or not len(candidates.objects):
            pairs = self._selected(query, candidates, *index.within(candidates.radii))
        else:
            pairs = self._including_nearest(query, candidates, index, query.over.nearest)
        return PairingResult(pairs, candidates)

    def _selected(
        self,
        query: Query,
        candidates: CandidateObjects,
        point: Ints,
        candidate: Ints,
        chord: Floats,
    ) -> Pairs:
        """Give the index's matches their true distances, and keep those that pass the query."""
        points, objects = query.places, candidates.places
        assert objects is not None
        distance, direction = chord, None
        if points.geodesic or query.needs_direction:
            offsets = points.offsets(point, objects, candidate)
            distance = np.hypot(*offsets.T) if points.geodesic else chord
            direction = direction_of(offsets) if query.needs_direction else None
        slack = max(points.rounding(), objects.rounding())
        rows = candidates.rows[candidate]
        pairs = Pairs.between(
            query.points, point, self.table, rows, distance, slack, direction=direction
        )
        return query.select(pairs, candidates.radii[candidate])

    def _including_nearest(
        self, query: Query, candidates: CandidateObjects, index: NeighbourIndex, wanted: int
    ) -> Pairs:
        """Pairs that include the `wanted` nearest of each point, among those that pass the query.

        A point is searched again, for more objects, while one not yet seen could be among them.
        """
        count = 2 * wanted + 2
        radius = float(candidates.radii.max())
        pending = np.arange(len(query.points))
        finished = []
        while len(pending):
            point, candidate, chord, nearest_unseen = index.closest(pending, count, radius)
            pairs = self._selected(query, candidates, point, candidate, chord)
            cutoff = nth_distance(pairs, wanted)[pending] * _ARC_OVER_CHORD + 4 * pairs.slack
            pending = pending[np.isfinite(nearest_unseen) & (cutoff >= nearest_unseen)]
            finished.append(pairs.take(~np.isin(pairs.point, pending)))
            count *= 4
        return concatenate_pairs(finished)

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
from spatialfit.geometry.places import SHORT_CHORD, arc_of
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
        return PairingResult(pair_places(query, self.table, candidates), candidates)


def pair_places(
    query: Query, table: Table, candidates: CandidateObjects, points: Ints | None = None
) -> Pairs:
    """Pair the query's points with `candidates` that have places, and are rows of `table`.

    A search for the nearest can be limited to some `points`. It returns a few more than those.
    """
    assert candidates.places is not None
    sites = query.context.site_shapes
    extent = float(sites.extents.max()) if sites else 0.0
    index = NeighbourIndex(query.places, candidates.places, candidates.groups, query.span)
    radii = np.where(candidates.radii < 0, -1, candidates.radii + extent)
    wanted = query.over.nearest
    if wanted is None or not len(candidates.objects):
        return _selected(query, table, candidates, *index.within(radii))

    # A point is searched again, for more objects, while one not yet seen could be among them.
    pending = np.flatnonzero(query.wanted_points) if points is None else points
    count, finished = 2 * wanted + 2, list[Pairs]()
    while len(pending) or not finished:
        point, candidate, chord, nearest_unseen = index.closest(pending, count, float(radii.max()))
        pairs = _selected(query, table, candidates, point, candidate, chord)
        cutoff = nth_distance(pairs, wanted)[pending] + (sites.extents[pending] if sites else 0)
        cutoff = cutoff * _ARC_OVER_CHORD + 4 * pairs.slack
        pending = pending[np.isfinite(nearest_unseen) & (cutoff >= nearest_unseen)]
        finished.append(pairs.take(~np.isin(pairs.point, pending)))
        count *= 4
    return concatenate_pairs(finished)


def _selected(
    query: Query,
    table: Table,
    candidates: CandidateObjects,
    point: Ints,
    candidate: Ints,
    chord: Floats,
) -> Pairs:
    """Give the index's matches their true distances, and keep those that pass the query."""
    points, objects, sites = query.places, candidates.places, query.context.site_shapes
    assert objects is not None
    slack = max(points.rounding(), objects.rounding())
    distance, direction = chord, None
    is_far = points.geodesic and chord.max(initial=0) > SHORT_CHORD
    if is_far or query.needs_direction or sites:
        offsets = points.offsets(point, objects, candidate)
        offsets = sites.from_edge(point, offsets, slack) if sites else offsets
        distance = np.hypot(*offsets.T) if points.geodesic or sites else chord
        direction = direction_of(offsets) if query.needs_direction else None
    elif points.geodesic:
        distance = arc_of(chord)
    rows = candidates.rows[candidate]
    pairs = Pairs.between(query.points, point, table, rows, distance, slack, direction=direction)
    return query.select(pairs, candidates.radii[candidate])

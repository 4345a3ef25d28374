"""Objects that are points on the map, such as stems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.table import Table
from spatialfit.geometry import neighbours
from spatialfit.geometry.kinds.base import Layer, Paired
from spatialfit.geometry.pairs import Pairs, direction_of, joined
from spatialfit.geometry.places import locate
from spatialfit.geometry.query import Query, Reach
from spatialfit.language.model import TableSpec

_ARC_OVER_CHORD = 1.01  # more than a geodesic exceeds its chord, up to 3,000 km


class Points(Layer):
    noun = "points"

    @classmethod
    def takes(cls, spec: TableSpec, table: Table) -> bool:
        return True

    def pair(self, query: Query) -> Paired:
        reach = query.draw(self.table)
        there = locate(self.spec, reach.objects, query.survey.gaps)[0]
        reach = replace(reach, places=query.alongside(there, self.table.origin))
        assert reach.places is not None
        index = neighbours.Index(query.places, reach.places, reach.groups, query.span)
        if query.over.nearest is None or not len(reach.objects):
            return Paired(self._pairs(query, reach, *index.within(reach.radii)), reach)
        return Paired(self._enough(query, reach, index, query.over.nearest), reach)

    def _pairs(self, query: Query, reach: Reach, point: Ints, item: Ints, chord: Floats) -> Pairs:
        here, there = query.places, reach.places
        assert there is not None
        distance, direction = chord, None
        if here.geodesic or query.directed:
            steps = here.steps(point, there, item)
            distance = np.hypot(*steps.T) if here.geodesic else chord
            direction = direction_of(steps) if query.directed else None
        slack = max(here.rounding(), there.rounding())
        pairs = Pairs.between(
            query.points, point, self.table, reach.members[item], distance, slack, None, direction
        )
        return query.narrow(pairs, reach.radii[item])

    def _enough(self, query: Query, reach: Reach, index: neighbours.Index, wanted: int) -> Pairs:
        """Pairs that include each point's nearest, looking farther only where too few pass."""
        count, open_, parts = 2 * wanted + 2, np.arange(len(query.points)), []
        while len(open_):
            point, item, chord, horizon = index.closest(open_, count, float(reach.radii.max()))
            pairs = self._pairs(query, reach, point, item, chord)
            last = neighbours.nth_distance(pairs, wanted)[open_] * _ARC_OVER_CHORD + 4 * pairs.slack
            open_ = open_[np.isfinite(horizon) & (last >= horizon)]
            parts.append(pairs.take(~np.isin(pairs.point, open_)))
            count *= 4
        return joined(parts)

"""Objects with no coordinates, only a distance measured from a point: `at distance(COLUMN)`."""

from __future__ import annotations

import numpy as np

from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.indexing import expand_ranges
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.neighbours import check_pair_count
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.query import PairingResult, Query
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec


class DistanceLayer(Layer):
    """Each row is an object as seen from the points that have the same labels in `by`."""

    noun = "measured distances"

    @classmethod
    def accepts(cls, spec: TableSpec, table: Table) -> bool:
        return spec.place.kind == "distance"

    def pair(self, query: Query) -> PairingResult:
        if query.needs_direction:
            remedy = "Place the objects with 'at polar(DISTANCE, AZIMUTH)'."
            raise ModelError("measured distances have no direction", query.span, remedy)
        candidates = query.candidates(self.table)
        objects, place = candidates.objects, self.spec.place
        (column,) = place.columns
        query.context.gaps.check(e.Column(objects.name, column, span=place.span), Rows.of(objects))
        distance = objects.numbers(column)
        if (distance < 0).any():
            message = f"{objects.origin}, {objects.rows_text(distance < 0)}: '{column}' is negative"
            raise DataError(message, place.span, "Correct it; a distance is 0 or more.")

        # Join the objects to the points on their group codes.
        assert candidates.groups is not None
        point_groups, object_groups = candidates.groups
        order = np.argsort(point_groups, kind="stable")
        starts = np.searchsorted(point_groups[order], object_groups, "left")
        stops = np.searchsorted(point_groups[order], object_groups, "right")
        check_pair_count(int((stops - starts).sum()), query.span)
        candidate, position = expand_ranges(starts, stops)
        rows = candidates.rows[candidate]
        pairs = Pairs.between(query.points, order[position], self.table, rows, distance[candidate])
        return PairingResult(query.select(pairs, candidates.radii[candidate]), candidates)

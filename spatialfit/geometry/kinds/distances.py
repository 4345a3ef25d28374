"""`at distance(COLUMN)`: each row is one object as measured from one point."""

from __future__ import annotations

import numpy as np

from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.kinds.base import Layer, Paired
from spatialfit.geometry.neighbours import check_count, ranges
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.query import Query
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec


class Distances(Layer):
    noun = "measured distances"

    @classmethod
    def takes(cls, spec: TableSpec, table: Table) -> bool:
        return spec.place.kind == "distance"

    def pair(self, query: Query) -> Paired:
        if query.directed:
            remedy = "Place the objects with 'at polar(DISTANCE, AZIMUTH)'."
            raise ModelError("measured distances have no direction", query.span, remedy)
        reach, place = query.draw(self.table), self.spec.place
        objects, (column,) = reach.objects, place.columns
        query.survey.gaps.check(e.Column(objects.name, column, span=place.span), Rows.of(objects))
        distance = objects.numbers(column)
        if (distance < 0).any():
            message = f"{objects.origin}, {objects.rows_text(distance < 0)}: '{column}' is negative"
            raise DataError(message, place.span, "Correct it; a distance is 0 or more.")
        assert reach.groups is not None
        ours, theirs = reach.groups
        order = np.argsort(ours, kind="stable")
        first, last = (np.searchsorted(ours[order], theirs, side) for side in ("left", "right"))
        check_count(int((last - first).sum()), query.span)
        item, position = ranges(first, last)
        pairs = Pairs.between(
            query.points, order[position], self.table, reach.members[item], distance[item]
        )
        return Paired(query.narrow(pairs, reach.radii[item]), reach)

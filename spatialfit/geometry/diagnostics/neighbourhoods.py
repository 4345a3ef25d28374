"""Check a neighbourhood's objects and pairs for what is usable, but probably not what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted, some
from spatialfit.geometry.diagnostics.coordinates import check_coordinates, check_map_in_degrees
from spatialfit.geometry.diagnostics.duplicates import check_duplicates
from spatialfit.geometry.diagnostics.shared_columns import check_missing_by, check_own_neighbour
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.plots import plots_of
from spatialfit.geometry.query import CandidateObjects, Query
from spatialfit.language.printing import quoted


def check_neighbourhood(
    query: Query, candidates: CandidateObjects, pairs: Pairs
) -> Iterator[Diagnostic]:
    """All the warnings about one neighbourhood that has been paired."""
    objects, by_columns = candidates.objects, query.spec.by_columns
    if candidates.groups is not None and (alone := ~np.isin(*candidates.groups)).any():
        plots = [quoted(name) for name in plots_of(query.points.take(alone), by_columns).present()]
        yield Diagnostic(
            "plot-without-objects",
            f"{objects.origin} has no objects with '{', '.join(by_columns)}' equal to "
            f"{some(plots)}, which leaves {counted(int(alone.sum()), 'point')} without neighbours",
            "Check that both tables spell these labels alike.",
        )
    if not len(pairs) and query.over.density is None:
        yield Diagnostic(
            "nothing-in-reach",
            f"{query.span}: no object of {objects.origin} is within reach of any point",
            "Check the radius, and that both tables have the same kind of coordinates.",
        )
    if candidates.places is not None and len(objects):
        yield from check_coordinates(query, candidates, candidates.places)
        yield from check_own_neighbour(query, pairs)
        yield from check_missing_by(query, candidates, pairs)
    elif query.spec.place.kind != "distance":
        yield from check_map_in_degrees(query)
    yield from check_duplicates(query, candidates)

"""Check a neighbourhood's objects and pairs for what is usable, but probably not what was meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted, some
from spatialfit.geometry.diagnostics.coordinates import check_coordinates
from spatialfit.geometry.diagnostics.shared_columns import check_missing_by, check_own_neighbour
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.plots import plots_of
from spatialfit.geometry.query import CandidateObjects, Query
from spatialfit.language import expressions as e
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
    if len(duplicates := _duplicates(query, candidates)):
        yield Diagnostic(
            "duplicate-objects",
            f"{objects.origin}: {counted(len(duplicates), 'duplicate')} of an earlier object (same "
            "place, same values in the model), each counted again: "
            f"{objects.rows_text(duplicates)}",
            "Delete any that were entered twice.",
        )


def _duplicates(query: Query, candidates: CandidateObjects) -> Ints:
    """The objects that repeat an earlier one. Raster cells and shapes are not checked."""
    objects = candidates.objects
    if candidates.places is not None:
        # Sorting one number for each place is a fast way to rule out nearly all rows.
        hashed = candidates.places.xy @ np.array([1.0, np.pi])
        ordered = np.sort(hashed)
        suspects = np.flatnonzero(np.isin(hashed, ordered[1:][ordered[1:] == ordered[:-1]]))
        if not len(suspects):
            return suspects
        keys = [*candidates.places.xy[suspects].T]
        keys += [objects.labels(column).codes[suspects] for column in _used_columns(query)]
    elif query.spec.place.kind == "distance":
        # Two stems may well be measured alike, so only a whole row counts as a repeat.
        suspects, sheet = np.arange(len(objects)), objects.sheet
        keys = [sheet.labels(position).codes[objects.kept] for position in range(len(sheet.header))]
    else:
        return np.empty(0, dtype=np.intp)
    first = np.unique(np.column_stack(keys), axis=0, return_index=True)[1]
    return np.delete(suspects, first)


def _used_columns(query: Query) -> list[str]:
    """The objects' columns that `by`, or the body of any sum, reads."""
    names = set(query.spec.by_columns)
    for total in query.context.model.sums:
        for node in [*total.body.walk(), *(total.over.density or e.ONE).walk()]:
            if isinstance(node, e.Column) and node.table == query.over.table:
                names.add(node.name)
    return sorted(names)

"""Warnings about objects that were entered twice, and lines that run along one another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.data.loading import uses_geometry
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted
from spatialfit.geometry.query import CandidateObjects, Query
from spatialfit.geometry.repair import Shapes, parts_of
from spatialfit.language import expressions as e

_MUCH_SHARED = 0.001  # of the lines' length; less is a stray segment, which changes no estimate


def check_duplicates(query: Query, candidates: CandidateObjects) -> Iterator[Diagnostic]:
    """Warn of objects that count twice. A raster's cells cannot."""
    objects = candidates.objects
    duplicates = _duplicates(query, candidates)
    if len(duplicates):
        yield Diagnostic(
            "duplicate-objects",
            f"{objects.origin}: {counted(len(duplicates), 'duplicate')} of an earlier object (same "
            "place, same values in the model), each counted again: "
            f"{objects.rows_text(duplicates)}",
            "Delete any that were entered twice.",
        )
    elif query.over.word != "sum" and (shapes := _shapes(query, candidates)) is not None:
        plots = candidates.groups[1] if candidates.groups else np.zeros(len(shapes), np.intp)
        rows, share = _retraced(shapes, plots)
        if share > _MUCH_SHARED:
            yield Diagnostic(
                "overlapping-lines",
                f"{objects.origin}: {share:.1%} of the length duplicates an earlier stretch of "
                f"line, and is counted again: {objects.rows_text(rows)}",
                "If it should count once, dissolve the lines.",
            )


def _shapes(query: Query, candidates: CandidateObjects) -> Shapes | None:
    """The candidates' lines or polygons; None if they are of another kind."""
    objects = candidates.objects
    if candidates.places is not None or not uses_geometry(query.spec, objects):
        return None
    assert objects.sheet.geometry is not None
    return None if query.spec.place.kind == "distance" else objects.sheet.geometry[objects.kept]


def _repeated(hashes: np.ndarray) -> Ints:
    """The positions of the numbers that occur more than once."""
    ordered = np.sort(hashes)
    return np.flatnonzero(np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]]))


def _duplicates(query: Query, candidates: CandidateObjects) -> Ints:
    """The objects that repeat an earlier one, be it drawn in the other direction."""
    objects = candidates.objects
    # Sorting one number for each object is a fast way to rule out nearly all rows.
    if candidates.places is not None:
        suspects = _repeated(candidates.places.xy @ np.array([1.0, np.pi]))
        keys = [*candidates.places.xy[suspects].T]
    elif (shapes := _shapes(query, candidates)) is not None:
        import shapely

        suspects = _repeated((shapely.bounds(shapes) * np.pi ** np.arange(4)).sum(axis=1))
        texts = shapely.to_wkb(shapely.normalize(shapes[suspects]), output_dimension=2)
        keys = [np.unique(texts, return_inverse=True)[1]]
    elif query.spec.place.kind == "distance":
        # Two stems may well be measured alike, so only a whole row counts as a repeat.
        suspects, sheet = np.arange(len(objects)), objects.sheet
        keys = [sheet.labels(position).codes[objects.kept] for position in range(len(sheet.header))]
    else:
        return np.empty(0, dtype=np.intp)
    if not len(suspects):
        return suspects
    keys += [objects.labels(column).codes[suspects] for column in _used_columns(query)]
    first = np.unique(np.column_stack(keys), axis=0, return_index=True)[1]
    return np.delete(suspects, first)


def _retraced(shapes: Shapes, plots: Ints) -> tuple[Ints, float]:
    """The lines with a segment that their plot already has, and those segments' share of length."""
    import shapely

    rows = np.flatnonzero(shapely.get_dimensions(shapes) == 1)
    parts, owner = parts_of(shapes[rows])
    xy, part = shapely.get_coordinates(parts, return_index=True)
    first = np.flatnonzero(part[1:] == part[:-1])
    vertices = xy[:, 0] + 1j * xy[:, 1]  # complex numbers sort by x and then by y
    ends = np.sort(np.column_stack([vertices[first], vertices[first + 1]]), axis=1)
    row, lengths = rows[owner[part[first]]], np.abs(ends[:, 1] - ends[:, 0])
    keys = np.column_stack([ends.real, ends.imag, plots[row]])
    suspects = _repeated((keys * np.pi ** np.arange(5)).sum(axis=1))
    if not lengths[suspects].any():
        return suspects, 0.0
    again = np.delete(suspects, np.unique(keys[suspects], axis=0, return_index=True)[1])
    return np.unique(row[again]), float(lengths[again].sum() / lengths.sum())


def _used_columns(query: Query) -> list[str]:
    """The objects' columns that `by`, or the body of any sum, reads."""
    names = set(query.spec.by_columns)
    for total in query.context.model.sums:
        for node in [*total.body.walk(), *(total.over.density or e.ONE).walk()]:
            if isinstance(node, e.Column) and node.table == query.over.table:
                names.add(node.name)
    return sorted(names)

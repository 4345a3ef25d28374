"""Warnings about places and pairs that can be used, but are probably not what the user meant."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.table import Table
from spatialfit.errors import counted, some
from spatialfit.geometry import mix_ups
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.plots import plots_of
from spatialfit.geometry.query import Query, Reach
from spatialfit.geometry.reference import Places
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec
from spatialfit.language.printing import quoted, word

_STRAY = 8  # times the spread of the rest; the corners of a filled rectangle are under 2
_FEWEST_FOR_SPREAD = 5  # with fewer rows, there is no "rest" to stray from
_SAMPLE = 20_000  # rows that give the centre and the spread closely enough


def about_geometry(query: Query, reach: Reach, pairs: Pairs) -> Iterator[str]:
    objects, points, by = reach.objects, query.points, query.spec.by_columns
    if reach.groups is not None and (alone := ~np.isin(*reach.groups)).any():
        values = [quoted(name) for name in plots_of(points.take(alone), by).present()]
        yield (
            f"{objects.origin} has no objects with '{', '.join(by)}' equal to {some(values)}, "
            f"which leaves {counted(int(alone.sum()), 'point')} without neighbours"
        )
    if not len(pairs) and query.over.density is None:
        yield f"{query.span}: no object of {objects.origin} is within reach of any point"
    if reach.places is not None and len(objects):
        yield from _about_places(query, reach, reach.places)
        yield from mix_ups.own_neighbour(query, pairs)
        yield from mix_ups.forgotten_by(query, reach, pairs)
    repeatable = reach.places is not None or query.spec.place.kind == "distance"
    if repeatable and len(repeats := _repeats(query, reach)):
        yield (
            f"{objects.origin}: {counted(len(repeats), 'duplicate')} of an earlier object (same "
            f"place, same values in the model), each counted again: {objects.rows_text(repeats)}"
        )


def _about_places(query: Query, reach: Reach, theirs: Places) -> Iterator[str]:
    points, objects, ours = query.points, reach.objects, query.places
    here, there = ours.flattened(ours), theirs.flattened(ours)
    centres = not np.ptp(here, axis=0).any() and query.spec.place.kind == "polar"
    if not _overlap(here, there) and not centres:
        yield (f"{points.origin} and {objects.origin} do not overlap: {query.extents(theirs)}")
    else:
        strays = _strays(ours.cartesian(), theirs.cartesian(), reach.radii)
        for table, places, far, others in zip(
            (points, objects), (ours, theirs), strays, ("objects", "points")
        ):
            if far.any() and not (
                others == "points" and _same_rows(table.take(far), points.take(strays[0]))
            ):
                yield _far_away(table, places, far, others)
    if ours.is_bare and query.spec.place.kind == "plane" and _like_degrees(there, reach.radii):
        yield (
            f"{objects.origin}: the coordinates look like degrees, but are used as plane x "
            "and y. For longitude and latitude write: at lonlat(LON, LAT)"
        )
    for spec, table in ((query.survey.model.points, points), (query.spec, objects)):
        yield from _about_columns(spec, table)


def _about_columns(spec: TableSpec, table: Table) -> Iterator[str]:
    if spec.place.kind not in ("lonlat", "polar") or not all(map(table.has, spec.place.columns)):
        return
    first, second = spec.place.columns
    if spec.place.kind == "lonlat":
        north_first = re.match(r"(?i)(y|north(ing)?)$", first) and re.match(
            r"(?i)(x|east(ing)?)$", second
        )
        if north_first and np.abs(table.numbers(first)).max() <= 90:
            yield (
                f"{table.origin}: '{first}' is read as the longitude and '{second}' as the "
                f"latitude. To swap them: at lonlat({word(second)}, {word(first)})"
            )
    elif len(table) >= _FEWEST_FOR_SPREAD and 0 < np.abs(table.numbers(second)).max() <= 6.3:
        yield f"{table.origin}: '{second}' looks like radians, but an azimuth is read as degrees"


def _strays(here: Floats, there: Floats, radii: Floats) -> tuple[Mask, Mask]:
    """The few points, and the few objects, that lie far from the rest and from the other table."""
    from scipy.spatial import cKDTree

    none = np.zeros(len(here), dtype=bool), np.zeros(len(there), dtype=bool)
    if len(here) < _FEWEST_FOR_SPREAD:
        return none
    samples = [xy[:: 1 + len(xy) // _SAMPLE] for xy in (here, there)]
    centre = np.median(samples[0], axis=0)
    spreads = [
        np.quantile(np.linalg.norm(xy - centre, axis=1), 0.75, method="lower") for xy in samples
    ]
    limit = max(_STRAY * max(spreads), float(radii[np.isfinite(radii)].max(initial=0)))
    far = [np.linalg.norm(xy - centre, axis=1) > limit for xy in (here, there)]
    if not limit or not any(map(np.any, far)):
        return none
    for own, other, result, mask in zip((here, there), (there, here), none, far):
        # A remote site has both. A row that is in both tables, or lost twice, is no company.
        others = np.unique(other, axis=0)
        distance = cKDTree(others).query(own[mask], 2)[0]
        result[mask] = np.where(distance[:, 0] > 0, distance[:, 0], distance[:, 1]) > limit / 2
    return none


def _same_rows(a: Table, b: Table) -> bool:
    return a.origin == b.origin and np.array_equal(a.kept, b.kept)


def _far_away(table: Table, places: Places, far: Mask, others: str) -> str:
    (x, y), rest = places.xy[far][0], places.xy[~far]
    swapped = len(rest) and _overlap(np.array([[y, x]]), rest)
    advice = "Its coordinates look swapped" if swapped else "Check the coordinates"
    if x == y == 0:
        advice = "If 0, 0 stands for an unknown place, empty those cells"
    return (
        f"{table.origin}, {table.rows_text(far)}: ({x:.8g}, {y:.8g}) is far from the other rows "
        f"and from all {others}. {advice}"
    )


def _overlap(a: Floats, b: Floats) -> bool:
    return all(p.min() <= q.max() and q.min() <= p.max() for p, q in zip(a.T, b.T))


def _like_degrees(xy: Floats, radii: Floats) -> bool:
    """A small patch far from the origin, or one that every radius dwarfs."""
    far = sorted(float(np.abs(axis).max()) for axis in xy.T)
    if far[0] > 90 or far[1] > 180:
        return False
    size = max(float(np.ptp(axis)) for axis in xy.T)
    return 0 < size < 1 < far[1] or 0 < size < min(
        5, radii.max() / 2 if radii.max() < np.inf else 0
    )


def _repeats(query: Query, reach: Reach) -> Ints:
    objects = reach.objects
    if reach.places is None:  # two stems may well be measured alike; only a whole row repeats
        columns = [objects.sheet.labels(i).codes for i in range(len(objects.sheet.header))]
        suspects, keys = np.arange(len(objects)), [codes[objects.kept] for codes in columns]
    else:
        mixed = reach.places.xy @ np.array([1.0, np.pi])
        ordered = np.sort(mixed)
        suspects = np.flatnonzero(np.isin(mixed, ordered[1:][ordered[1:] == ordered[:-1]]))
        if not len(suspects):
            return suspects
        sums = query.survey.model.sums
        nodes = (
            n
            for total in sums
            for part in (total.body, total.over.density or e.ONE)
            for n in part.walk()
        )
        used = {n.name for n in nodes if isinstance(n, e.Column) and n.table == objects.name}
        keys = [*reach.places.xy[suspects].T]
        keys += [objects.labels(c).codes[suspects] for c in sorted({*used, *query.spec.by_columns})]
    first = np.unique(np.column_stack(keys), axis=0, return_index=True)[1]
    return np.delete(suspects, first)

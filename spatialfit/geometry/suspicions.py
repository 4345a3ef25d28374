"""Warnings about data that can be used as it is, but is probably not what the user meant."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.loading import expressions, table_specs
from spatialfit.data.rows import Rows, matches
from spatialfit.data.table import Table
from spatialfit.errors import counted, some, suggest
from spatialfit.geometry.pairing import Reach
from spatialfit.geometry.places import Places
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import quoted, show

_STAND_INS = (-999.0, -9999.0, -99999.0)


def about_cells(model: Model, whole: Mapping[str, Table]) -> Iterator[str]:
    """Labels that nearly match, literals that match nothing, and numbers that mean 'missing'."""
    nodes = [node for expr in expressions(model) for node in expr.walk()]
    by_label = [node for node in nodes if isinstance(node, e.Ref | e.Lookup | e.Same)]
    labelled = [c for node in by_label for c in node.children if isinstance(c, e.Column)]
    for spec in table_specs(model)[1:]:
        labelled += [e.Column(name, spec.by) for name in (spec.name, model.points.name) if spec.by]
    for column in dict.fromkeys(labelled):
        yield from _about_labels(whole[column.table], column.name)
    for node in by_label:
        if isinstance(node, e.Ref):
            continue
        table = whole[node.column.table]
        names = table.labels(node.column.name).names
        if isinstance(node, e.Lookup):
            unseen = [k for k, _ in node.values if k not in names and node.default is not None]
        elif isinstance(node.other, e.Column) or any(matches(n, node.other) for n in names):
            unseen = []
        else:
            padded = any(name[0] == "0" and name[1:2].isdigit() for name in names)
            unseen = [show(node.other).strip('"')] * (padded or isinstance(node.other, e.Text))
        for level in unseen:
            advice = suggest(level, names, "levels")
            yield f"{table.origin}: no row has {show(node.column)} == {quoted(level)}. {advice}"
    for column in dict.fromkeys(node for node in nodes if isinstance(node, e.Column)):
        if column in labelled:
            continue
        table = whole[column.table]
        values = table.numbers(column.name)
        lowest = np.fmin.reduce(values)
        if lowest in _STAND_INS and not (values[values > lowest] < lowest / 2).any():
            yield (
                f"{table.origin}, {table.rows_text(values == lowest)}: '{column.name}' is "
                f'{lowest:g}. If that marks a missing value, add: with missing = "{lowest:g}"'
            )


def _about_labels(table: Table, column: str) -> Iterator[str]:
    names = table.labels(column).names
    spellings: dict[str, list[str]] = {}
    for name in names if len(set(map(str.casefold, names))) < len(names) else ():
        spellings.setdefault(name.casefold(), []).append(name)
    if alike := [
        " and ".join(map(quoted, group)) for group in spellings.values() if len(group) > 1
    ]:
        yield (
            f"{table.origin}: labels in '{column}' differ only in case, and count as different "
            f"levels: {some(alike, 5)}"
        )
    if table.sheet.guessed_encoding and (accented := [quoted(n) for n in names if not n.isascii()]):
        yield (
            f"{table.origin} is not UTF-8 and was read as {table.sheet.guessed_encoding}. If "
            f'{some(accented, 3)} looks wrong, name the encoding: with encoding = "cp1250"'
        )


def about_geometry(
    model: Model, total: e.Sum, points: Table, places: Places | None, reach: Reach, pairs: Rows
) -> Iterator[str]:
    objects, by = reach.objects, model.objects[reach.objects.name].by
    if by and reach.groups is not None:
        alone = ~np.isin(*reach.groups)
        if alone.any():
            values = [quoted(name) for name in points.take(alone).labels(by).present()]
            yield (
                f"{objects.origin} has no objects with '{by}' equal to {some(values)}, which "
                f"leaves {counted(int(alone.sum()), 'point')} without neighbours"
            )
    if not len(pairs):
        yield f"{total.span}: no object of {objects.origin} is within reach of any point"
    if places is not None and reach.places is not None and len(objects):
        here, there = places.flattened(places), reach.places.flattened(places)
        if not _overlap(here, there):
            yield (
                f"{points.origin} and {objects.origin} do not overlap: the points span "
                f"{_extent(places.xy)}, the objects {_extent(reach.places.xy)}"
            )
        if places.crs is None and _like_degrees(there, reach.radii):
            yield (
                f"{objects.origin}: the coordinates look like degrees, but are used as plane x "
                "and y. For longitude and latitude write: at lonlat(LON, LAT)"
            )
    if len(repeats := _repeats(model, reach)):
        yield (
            f"{objects.origin}: {counted(len(repeats), 'duplicate')} of an earlier object (same "
            f"place, same values in the model), each counted again: {objects.rows_text(repeats)}"
        )


def _overlap(a: Floats, b: Floats) -> bool:
    return all(p.min() <= q.max() and q.min() <= p.max() for p, q in zip(a.T, b.T))


def _extent(xy: Floats) -> str:
    return " by ".join(f"{axis.min():.8g} to {axis.max():.8g}" for axis in xy.T)


def _like_degrees(xy: Floats, radii: Floats) -> bool:
    """A small patch far from the origin, or one that every radius dwarfs."""
    far = sorted(float(np.abs(axis).max()) for axis in xy.T)
    if far[0] > 90 or far[1] > 180:
        return False
    size = max(float(np.ptp(axis)) for axis in xy.T)
    return 0 < size < 1 < far[1] or 0 < size < min(
        5, radii.max() / 2 if radii.max() < np.inf else 0
    )


def _repeats(model: Model, reach: Reach) -> Ints:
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
        nodes = (node for total in model.sums for node in total.body.walk())
        used = {n.name for n in nodes if isinstance(n, e.Column) and n.table == objects.name}
        used |= set(filter(None, [model.objects[objects.name].by]))
        keys = [*reach.places.xy[suspects].T]
        keys += [objects.labels(column).codes[suspects] for column in sorted(used)]
    first = np.unique(np.column_stack(keys), axis=0, return_index=True)[1]
    return np.delete(suspects, first)

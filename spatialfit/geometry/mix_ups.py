"""Warnings of pairs that should not be there: a point with itself, or with another plot."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.loading import named_columns
from spatialfit.data.table import Table, heading_key
from spatialfit.errors import counted, some
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.query import Query, Reach
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.printing import quoted, word

_SAMPLE = 400  # pairs whose cells are compared; their shares are then good to a few per cent
_CROSSING = 0.25  # of the pairs join different groups; two plots laid on each other give half
_COVER = 0.5  # of the whole map's width and height that a typical group must span
_PLOT = re.compile(
    r"(?i)(.*[^a-z])?((sub)?plot|stand|site|block|quadrat|transect|year|yr|census|survey|visit"
    r"|parcelle?|parcela|parzelle|placette|fl(ä|ae)che|jahr|ann[ée]e|año)s?_?(id|no|nr|code|name|num)?"
)
# What describes an organism also splits a map into groups of one extent, and rightly so.
_TRAIT = re.compile(
    r"(?i)spec|^spp?($|[^a-z])|[^a-z]spp?$|spcd|tax|genus|family|latin|art$|esp[eè]c|type|class|sex|status"
    r"|alive|dead|guild|form|stage|layer|kind|group|code|health|crown|dbh|diam|height|size|age|name"
)


def own_neighbour(query: Query, pairs: Pairs) -> Iterator[str]:
    """A pair at distance 0 whose rows agree in every shared column is one individual."""
    touching = pairs.take(np.flatnonzero(pairs.least_distance() <= 0))
    if not len(touching):
        return
    touching = touching.take(~np.all([_vanishes(t.body, touching) for t in query.sums], axis=0))
    points, objects, model = query.points, pairs.objects, query.survey.model
    shared = [c for c in _shared(points, objects) if heading_key(c) not in _coordinates(query)]
    if not len(touching) or not shared:
        return
    sample = _some(touching)
    alike = [_cells(points, c, sample.point) == _cells(objects, c, sample.item) for c in shared]
    if not np.all(alike, axis=0).any():
        return
    unique = (c for c in shared if re.search(r"(?i)id$|tag", c) and _is_key(objects, c, sample))
    test = "distance > 0"
    if column := next(unique, None):
        test = f"{objects.name}.{word(column)} != {model.points.name}.{word(column)}"
    yield (
        f"{query.span}: a point that is also in {objects.name} is its own neighbour, at distance "
        f"0 ({counted(len(np.unique(touching.point)), 'point')}). To exclude it, add: where {test}"
    )


def _is_key(objects: Table, column: str, sample: Pairs) -> bool:
    rows = np.unique(sample.item)
    return len(set(_cells(objects, column, rows))) == len(rows)


def _vanishes(expr: e.Expr, pairs: Pairs) -> Mask:
    """Where the data make a part of a sum's body 0, or take a branch meant for these pairs."""
    if expr.is_data and not (isinstance(expr, e.If) or expr == e.Measure()):
        return np.asarray(pairs.value(expr) == 0)
    match expr:
        case e.Call("*" | "and" | "neg", args):
            return reduce(np.logical_or, (_vanishes(arg, pairs) for arg in args))
        case e.Call("+", args):
            return reduce(np.logical_and, (_vanishes(arg, pairs) for arg in args))
        case e.Call("/", (top, _)):
            return _vanishes(top, pairs)
        case e.If(test, then, otherwise):
            yes, no = _vanishes(then, pairs), _vanishes(otherwise, pairs)
            return np.where(_vanishes(test, pairs), no, yes & (no | test.is_data))
    return np.zeros(len(pairs), dtype=bool)


def forgotten_by(query: Query, reach: Reach, pairs: Pairs) -> Iterator[str]:
    """An unused column of both tables whose groups lie on top of each other and share pairs."""
    points, objects, model = query.points, pairs.objects, query.survey.model
    used = {
        heading_key(c) for spec in (model.points, query.spec) for c in named_columns(model, spec)
    }
    unused = [
        c for c in _shared(points, objects) if heading_key(c) not in used | _coordinates(query)
    ]
    if not len(pairs) or not unused or reach.places is None:
        return
    sample, rows = _some(pairs), _spaced(len(reach.objects), 10 * _SAMPLE)
    found = {}
    for column in unused:
        named = _PLOT.fullmatch(column)
        if not named and _TRAIT.search(column):
            continue
        groups = _cells(reach.objects, column, rows)
        names, codes = np.unique(groups, return_inverse=True)
        # In a table of both points and objects, any column is shared. Plots come in blocks.
        in_blocks = np.count_nonzero(np.diff(codes)) < len(names)
        if not 2 <= len(names) <= len(rows) / 5 or not (
            named or in_blocks or not _one_table(points, objects)
        ):
            continue
        ours, theirs = _cells(points, column, sample.point), _cells(objects, column, sample.item)
        crossing = (ours != theirs) & np.isin(ours, names) & (ours != "") & (theirs != "")
        if crossing.mean() >= _CROSSING and _one_extent(reach.places.xy[rows], codes):
            found[column] = some([quoted(name) for name in names.tolist()], 3)
    if found:
        column, clause = next(iter(found)), ", ".join(map(word, [*query.spec.by_columns, *found]))
        yield (
            f"{objects.origin}: the groups of '{column}' ({found[column]}) cover the same "
            "coordinates, and points are paired with objects of other groups. If they are "
            f"separate plots or censuses, write: objects {objects.name} ... by {clause};"
        )


def _one_table(points: Table, objects: Table) -> bool:
    """Whether the points look like some of the objects: they share most of their columns."""
    return 2 * len(_shared(points, objects)) > len(objects.sheet.header) + 2


def _one_extent(xy: Floats, codes: Ints) -> bool:
    widths = [np.ptp(xy[codes == code], axis=0) for code in range(codes.max() + 1)]
    return bool((np.median(widths, axis=0) >= _COVER * np.ptp(xy, axis=0)).all())


def _shared(points: Table, objects: Table) -> list[str]:
    """The headings that name one column in each table."""
    ours, theirs = ([heading_key(h) for h in t.sheet.header] for t in (points, objects))
    return [
        heading
        for heading, key in zip(objects.sheet.header, theirs)
        if key and ours.count(key) == theirs.count(key) == 1
    ]


def _coordinates(query: Query) -> set[str]:
    specs = (query.survey.model.points, query.spec)
    return {heading_key(column) for spec in specs for column in spec.place.columns}


def _spaced(count: int, most: int) -> Ints:
    """Rising positions, drawn at random so that no order of the rows hides a group."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _some(pairs: Pairs) -> Pairs:
    return pairs.take(_spaced(len(pairs), _SAMPLE))


def _cells(table: Table, column: str, rows: Ints) -> NDArray[Any]:
    """A few cells as labels, without interpreting the whole of a column that the model ignores."""
    whole, rows = table.sheet.columns[table.position(column)], table.kept[rows]
    cells = whole.iloc[rows] if hasattr(whole, "iloc") else [whole[row] for row in rows.tolist()]
    return np.array([label(cell) for cell in cells], dtype=str)

"""Warnings of pairs that should not exist: a point with itself, or with an object of another plot.

Both are found by comparing the columns that points and objects share, on a sample of the pairs.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.loading import named_columns
from spatialfit.data.sheet import heading_key
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted, some
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.query import CandidateObjects, Query
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.printing import quoted, word

_SAMPLE = 400  # pairs whose cells are compared; their shares are then good to a few per cent
_CROSSING = 0.25  # of the pairs join different groups; two plots laid on each other give half
_COVER = 0.5  # of the whole map's width and height that a typical group must span
_PLOT_HEADING = re.compile(
    r"(?i)(.*[^a-z])?((sub)?plot|stand|site|block|quadrat|transect|year|yr|census|survey|visit"
    r"|parcelle?|parcela|parzelle|placette|fl(ä|ae)che|jahr|ann[ée]e|año)s?_?(id|no|nr|code|name|num)?"
)
# A trait of an organism also splits a map into groups that cover one area, and rightly so.
_TRAIT_HEADING = re.compile(
    r"(?i)spec|^spp?($|[^a-z])|[^a-z]spp?$|spcd|tax|genus|family|latin|art$|esp[eè]c|type|class|sex|status"
    r"|alive|dead|guild|form|stage|layer|kind|group|code|health|crown|dbh|diam|height|size|age|name"
)
_ID_HEADING = re.compile(r"(?i)id$|tag")


def check_own_neighbour(query: Query, pairs: Pairs) -> Iterator[Diagnostic]:
    """Warn if a point adds to its own sum.

    A pair is taken for one individual if its distance is 0 and all shared columns agree.
    """
    touching = pairs.take(np.flatnonzero(pairs.least_distance() <= 0))
    if not len(touching):
        return
    adds_nothing = np.all([_is_zero(total.body, touching) for total in query.sums], axis=0)
    touching = touching.take(~adds_nothing)
    points, objects = query.points, pairs.objects
    columns = _shared_except(points, objects, _coordinate_keys(query))
    if not len(touching) or not columns:
        return
    sample = touching.take(_sample_rows(len(touching), _SAMPLE))
    agree = [
        _labels(points, column, sample.point) == _labels(objects, column, sample.item)
        for column in columns
    ]
    if not np.all(agree, axis=0).any():
        return
    condition = "distance > 0"
    for column in columns:
        if _ID_HEADING.search(column) and _is_unique(objects, column, np.unique(sample.item)):
            condition = f"{objects.name}.{word(column)} != {points.name}.{word(column)}"
            break
    yield Diagnostic(
        "own-neighbour",
        f"{query.span}: a point that is also in {objects.name} is its own neighbour, at distance "
        f"0 ({counted(len(np.unique(touching.point)), 'point')})",
        f"To exclude it, add: where {condition}",
    )


def _is_unique(table: Table, column: str, rows: Ints) -> bool:
    return len(set(_labels(table, column, rows))) == len(rows)


def _is_zero(expr: e.Expr, pairs: Pairs) -> Mask:
    """The pairs for which `expr` is 0 whatever the estimates, or which the user has provided for.

    Such a provision is the `else` of `if distance > 0 then 1 / distance else 0`.
    """
    if expr.is_data and not (isinstance(expr, e.If) or expr == e.Measure()):
        return np.asarray(pairs.value(expr) == 0)
    match expr:
        case e.Call("*" | "and" | "neg", args):
            return reduce(np.logical_or, (_is_zero(arg, pairs) for arg in args))
        case e.Call("+", args):
            return reduce(np.logical_and, (_is_zero(arg, pairs) for arg in args))
        case e.Call("/", (numerator, _)):
            return _is_zero(numerator, pairs)
        case e.If(test, then, otherwise):
            then_zero, else_zero = _is_zero(then, pairs), _is_zero(otherwise, pairs)
            # A test that depends on estimates may go either way, so both branches must be 0.
            unless_false = then_zero if test.is_data else then_zero & else_zero
            return np.where(_is_zero(test, pairs), else_zero, unless_false)
    return np.zeros(len(pairs), dtype=bool)


def check_missing_by(
    query: Query, candidates: CandidateObjects, pairs: Pairs
) -> Iterator[Diagnostic]:
    """Warn if a column seems to name plots or censuses, but is not listed after `by`.

    Such a column is in both tables and unused. Its groups cover the same coordinates, and many
    pairs join different groups.
    """
    points, objects, model = query.points, pairs.objects, query.context.model
    used = {
        heading_key(column)
        for spec in (model.points, query.spec)
        for column in named_columns(model, spec)
    }
    unused = _shared_except(points, objects, used | _coordinate_keys(query))
    if not len(pairs) or not unused or candidates.places is None:
        return
    sample = pairs.take(_sample_rows(len(pairs), _SAMPLE))
    rows = _sample_rows(len(candidates.objects), 10 * _SAMPLE)
    suspects = {}  # some of the groups' names, by column
    for column in unused:
        named_like_plot = _PLOT_HEADING.fullmatch(column)
        if not named_like_plot and _TRAIT_HEADING.search(column):
            continue
        names, codes = np.unique(_labels(candidates.objects, column, rows), return_inverse=True)
        if not 2 <= len(names) <= len(rows) / 5:
            continue
        # If the points are some of the objects, every column is shared, and more evidence is
        # needed: the heading, or that the rows come in blocks, as those of plots do.
        in_blocks = np.count_nonzero(np.diff(codes)) < len(names)
        if not (named_like_plot or in_blocks) and _share_most_columns(points, objects):
            continue
        of_point = _labels(points, column, sample.point)
        of_object = _labels(objects, column, sample.item)
        comparable = np.isin(of_point, names) & (of_point != "") & (of_object != "")
        crossing = comparable & (of_point != of_object)
        if crossing.mean() >= _CROSSING and _groups_coincide(candidates.places.xy[rows], codes):
            suspects[column] = some([quoted(name) for name in names.tolist()], 3)
    if suspects:
        first = next(iter(suspects))
        by_clause = ", ".join(map(word, [*query.spec.by_columns, *suspects]))
        yield Diagnostic(
            "plots-mixed",
            f"{objects.origin}: the groups of '{first}' ({suspects[first]}) cover the same "
            "coordinates, and points are paired with objects of other groups",
            "If they are separate plots or censuses, write: "
            f"objects {objects.name} ... by {by_clause};",
        )


def _share_most_columns(points: Table, objects: Table) -> bool:
    """Whether the points have most of the objects' columns, not counting two coordinates."""
    return 2 * len(_shared_except(points, objects, set())) > len(objects.sheet.header) + 2


def _groups_coincide(xy: Floats, codes: Ints) -> bool:
    """Whether a typical group spans much of the whole map, both across and along."""
    sides = [np.ptp(xy[codes == code], axis=0) for code in range(codes.max() + 1)]
    return bool((np.median(sides, axis=0) >= _COVER * np.ptp(xy, axis=0)).all())


def _shared_except(points: Table, objects: Table, excluded_keys: set[str]) -> list[str]:
    """The headings that name exactly one column in each table, but for the excluded ones."""
    point_keys = [heading_key(heading) for heading in points.sheet.header]
    object_keys = [heading_key(heading) for heading in objects.sheet.header]
    return [
        heading
        for heading, key in zip(objects.sheet.header, object_keys)
        if key and key not in excluded_keys and point_keys.count(key) == object_keys.count(key) == 1
    ]


def _coordinate_keys(query: Query) -> set[str]:
    specs = (query.context.model.points, query.spec)
    return {heading_key(column) for spec in specs for column in spec.place.columns}


def _sample_rows(count: int, most: int) -> Ints:
    """Ascending rows, drawn at random so that no order of a file hides a group."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _labels(table: Table, column: str, rows: Ints) -> NDArray[Any]:
    """A few cells as labels, without interpreting the whole of a column that the model ignores."""
    whole, rows = table.sheet.columns[table.position(column)], table.kept[rows]
    cells = whole.iloc[rows] if hasattr(whole, "iloc") else [whole[row] for row in rows.tolist()]
    return np.array([label(cell) for cell in cells], dtype=str)

"""Warnings about cells that can be used as they are, but are probably not what the user meant."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from spatialfit.data.cells import EXACT_INTEGERS
from spatialfit.data.loading import expressions, table_specs
from spatialfit.data.rows import matches
from spatialfit.data.table import Table
from spatialfit.errors import some, suggest
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import quoted, show

_STAND_INS = (-999.0, -9999.0, -99999.0)
_STAND_IN_LABEL = re.compile(
    r"(?m)^(?:[-−]9{3,}(?:[.,]9+)?|[.?–—]|--?|#(?:DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?)$"
)
_PADDING = re.compile(r"0(?<![0-9.]0)0*(?=[0-9])")  # the zeros of 01 and P007, not of 101 or 1.05


def about_cells(model: Model, whole: Mapping[str, Table]) -> Iterator[str]:
    """Labels that nearly match, literals that match nothing, and cells that mean 'missing'."""
    nodes = [node for expr in expressions(model) for node in expr.walk()]
    by_label = [node for node in nodes if isinstance(node, e.Ref | e.Lookup | e.Same)]
    labelled = [c for node in by_label for c in node.children if isinstance(c, e.Column)]
    joined = [
        (node.column, node.other)
        for node in by_label
        if isinstance(node, e.Same) and isinstance(node.other, e.Column)
    ]
    for spec in table_specs(model)[1:]:
        for by in spec.by_columns:
            joined.append((e.Column(spec.name, by), e.Column(model.points.name, by)))
    labelled += [column for pair in joined for column in pair]
    for column in dict.fromkeys(labelled):
        yield from _about_labels(whole[column.table], column.name)
    for left, right in dict.fromkeys(joined):
        yield from _about_join(whole[left.table], left.name, whole[right.table], right.name)
    for node in by_label:
        if not isinstance(node, e.Ref):
            yield from _about_literals(whole[node.column.table], node)
    for column in dict.fromkeys(node for node in nodes if isinstance(node, e.Column)):
        if column not in labelled:
            yield from _about_numbers(whole[column.table], column.name)


def _about_literals(table: Table, node: e.Lookup | e.Same) -> Iterator[str]:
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
        if level and table.sheet.markers.absent([level, "a word"])[0]:
            advice = f"It is read as missing. If it is a label, add: with keep = {quoted(level)}"
        yield f"{table.origin}: no row has {show(node.column)} == {quoted(level)}. {advice}"


def _about_numbers(table: Table, column: str) -> Iterator[str]:
    values = table.numbers(column)
    lowest = np.fmin.reduce(values, initial=np.inf)  # a raster may have no cells in reach
    if lowest in _STAND_INS and not (values[values > lowest] < lowest / 2).any():
        yield (
            f"{table.origin}, {table.rows_text(values == lowest)}: '{column}' is "
            f'{lowest:g}. If that marks a missing value, add: with missing = "{lowest:g}"'
        )


def _about_labels(table: Table, column: str) -> Iterator[str]:
    labels, sheet = table.labels(column), table.sheet
    names, lines = labels.names, "\n".join(labels.names)

    def rows_of(name: str) -> str:
        return table.rows_text(labels.codes == names.index(name))

    if alike := _alike(names, lines.casefold()):
        yield (
            f"{table.origin}: labels in '{column}' differ only in case, and count as different "
            f"levels: {some([' and '.join(map(quoted, group)) for group in alike], 5)}"
        )
    if alike := _alike(names, _PADDING.sub("", lines)):
        rarer = min(alike[0], key=lambda name: int((labels.codes == names.index(name)).sum()))
        yield (
            f"{table.origin}: labels in '{column}' differ only in leading zeros, and count as "
            f"different: {some([' and '.join(map(quoted, group)) for group in alike], 5)}. If "
            f"they are the same, write them alike; {quoted(rarer)} is in {rows_of(rarer)}"
        )
    for name in _STAND_IN_LABEL.findall(lines):
        is_sign = name in ("-", "--", "–") and any(other.startswith("+") for other in names)
        if name in names and name not in sheet.markers.keep and not is_sign:
            yield (
                f"{table.origin}, {rows_of(name)}: '{column}' is {quoted(name)}, which counts as "
                f"a label. If it marks a missing value, add: with missing = {quoted(name)}"
            )
    if re.search(r"[0-9]{16}|e\+[0-9]{2}", lines):
        cells = table.cells(column).tolist()
        if rounded := [
            i for i, c in enumerate(cells) if isinstance(c, float) and abs(c) >= EXACT_INTEGERS
        ]:
            yield (
                f"{table.origin}, {table.rows_text(rounded)}: '{column}' is stored as decimal "
                "numbers too long to keep their last digits, so different labels may have merged. "
                "Store the column as text or as integers"
            )
    if sheet.guessed_encoding and (accented := [quoted(n) for n in names if not n.isascii()]):
        yield (
            f"{table.origin} is not UTF-8 and was read as {sheet.guessed_encoding}. If "
            f'{some(accented, 3)} looks wrong, name the encoding: with encoding = "cp1250"'
        )


def _alike(names: Sequence[str], keys: str) -> list[list[str]]:
    """The groups of names that share a key. `keys` has a line for each name."""
    own = keys.split("\n")
    if len(set(own)) >= len(names):
        return []
    groups: dict[str, list[str]] = {}
    for name, key in zip(names, own):
        groups.setdefault(key, []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def _about_join(left: Table, ours: str, right: Table, theirs: str) -> Iterator[str]:
    """Labels that should pair the rows of two tables, but are written another way in each."""
    here, there = left.labels(ours).names, right.labels(theirs).names
    known = set(here)
    if not (strangers := [name for name in there if name not in known]):
        return

    def keys(names: Sequence[str]) -> list[str]:
        return _PADDING.sub("", "\n".join(names).casefold()).split("\n")

    by_key = dict(zip(keys(here), here))
    if near := [
        f"{quoted(by_key[key])} and {quoted(name)}"
        for key, name in zip(keys(strangers), strangers)
        if key in by_key
    ]:
        yield (
            f"'{ours}' of {left.origin} and '{theirs}' of {right.origin} have labels that differ "
            f"only in case or leading zeros, and do not match: {some(near, 5)}. If they are the "
            "same, write them alike"
        )

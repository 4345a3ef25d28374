"""Warnings about cells that can be used as they are, but are probably not what the user meant."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from spatialfit.data.cells import EXACT_INTEGERS
from spatialfit.data.date_uses import check_time_zones
from spatialfit.data.loading import expressions, table_specs
from spatialfit.data.no_data import Extremes, as_code
from spatialfit.data.raster_diagnostics import check_raster
from spatialfit.data.readers.raster import RasterSheet
from spatialfit.data.rows import holds_dates, matches
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import some, suggest
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import quoted, show

_FAR = 10  # times the size of the other values
_MISSING_LIKE_LABEL = re.compile(
    r"(?m)^(?:[-−]9{3,}(?:[.,]9+)?|[.?–—]|--?|#(?:DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?)$"
)
_LEADING_ZEROS = re.compile(r"0(?<![0-9.]0)0*(?=[0-9])")  # of 01 and P007, not of 101 or 1.05


def check_cells(model: Model, tables: Mapping[str, Table]) -> Iterator[Diagnostic]:
    """Warn of labels that nearly match, levels that no row has, and likely missing values.

    `tables` has the model's tables by name, with all their rows.
    """
    nodes = [node for expr in expressions(model) for node in expr.walk()]
    label_nodes = [node for node in nodes if isinstance(node, e.Ref | e.Lookup | e.SameLabel)]
    label_columns = [c for node in label_nodes for c in node.children if isinstance(c, e.Column)]
    joined = [
        (node.column, node.other)
        for node in label_nodes
        if isinstance(node, e.SameLabel) and isinstance(node.other, e.Column)
    ]
    for spec in table_specs(model)[1:]:
        for by in spec.by_columns:
            joined.append((e.Column(spec.name, by), e.Column(model.points.name, by)))
    label_columns += [column for pair in joined for column in pair]
    for column in dict.fromkeys(label_columns):
        yield from _check_labels(tables[column.table], column.name)
    for left, right in dict.fromkeys(joined):
        yield from _check_join(tables[left.table], left.name, tables[right.table], right.name)
    for node in label_nodes:
        if not isinstance(node, e.Ref):
            yield from _check_literals(tables[node.column.table], node)
    rasters = [name for name, table in tables.items() if isinstance(table.sheet, RasterSheet)]
    for column in dict.fromkeys(node for node in nodes if isinstance(node, e.Column)):
        if column not in label_columns and column.table not in rasters:
            yield from _check_numbers(tables[column.table], column.name)
    for name in rasters:
        yield from check_raster(model, tables[name])
    yield from check_time_zones(nodes, tables)


def _check_literals(table: Table, node: e.Lookup | e.SameLabel) -> Iterator[Diagnostic]:
    """Levels that the model names and no row has, which may be misspelt."""
    labels, sheet = table.labels(node.column.name), table.sheet
    names = [name for synonyms in labels.synonyms() for name in synonyms]
    if isinstance(sheet, RasterSheet):  # its table has only some of the cells
        classes = sheet.class_names(table.position(node.column.name))
        names += [*classes.values(), *classes]
    elif holds_dates(table, node.column.name) and isinstance(node, e.SameLabel):
        return
    unmatched: list[str] = []
    if isinstance(node, e.Lookup):
        if node.default is not None:  # without `else`, a row of an unlisted level is an error
            unmatched = [level for level, _ in node.values if level not in names]
    elif not isinstance(node.other, e.Column) and not any(matches(n, node.other) for n in names):
        # A number that no row has is ordinary, unless 7 may have been meant as the label 007.
        has_leading_zeros = any(name[0] == "0" and name[1:2].isdigit() for name in names)
        if has_leading_zeros or isinstance(node.other, e.Text):
            unmatched = [show(node.other).strip('"')]
    for level in unmatched:
        remedy = suggest(level, names, "levels")
        # The second cell makes this a question about a column of text, and not of numbers.
        if level and table.sheet.missing_rules.are_missing([level, "a word"])[0]:
            remedy = f"It is read as missing. If it is a label, add: with keep = {quoted(level)}"
        message = f"{table.origin}: no row has {show(node.column)} == {quoted(level)}"
        yield Diagnostic("level-not-found", message, remedy)


def _check_numbers(table: Table, column: str) -> Iterator[Diagnostic]:
    """A value such as -9999 or 1e20 that lies far from all the others."""
    if table.sheet.numbers(table.position(column)).dates:
        return
    values = table.numbers(column)
    extremes = Extremes()
    extremes.add(values[~np.isnan(values)])
    for value in sorted(extremes.codes):
        # A table's counts and sizes may well be 255 or -99, and skewed ones may reach 9999.
        is_low = value <= -999 and value < 2 * extremes.low
        is_high = value >= 9999 and value > _FAR * max(extremes.high, -extremes.low)
        if (is_low or is_high) and (code := as_code(value)) not in table.sheet.missing_rules.keep:
            yield Diagnostic(
                "possible-missing-code",
                f"{table.origin}, {table.rows_text(values == value)}: '{column}' is {code}",
                f'If that marks a missing value, add: with missing = "{code}"',
            )


def _check_labels(table: Table, column: str) -> Iterator[Diagnostic]:
    """Labels of one column that are probably misspelt, missing, rounded or wrongly decoded."""
    sheet = table.sheet
    labels = table.labels(column)
    names = labels.names
    lines = "\n".join(names)  # so that one pass of a pattern covers every label

    def rows_of(name: str) -> str:
        return table.rows_text(labels.codes == names.index(name))

    def listed(groups: list[list[str]]) -> str:
        return some([" and ".join(map(quoted, group)) for group in groups], 5)

    if alike := _groups_by_key(names, lines.casefold()):
        yield Diagnostic(
            "labels-differ-in-case",
            f"{table.origin}: labels in '{column}' differ only in case, and count as different "
            f"levels: {listed(alike)}",
            "If they are the same, write them alike.",
        )
    if alike := _groups_by_key(names, _LEADING_ZEROS.sub("", lines)):
        rarer = min(alike[0], key=lambda name: int((labels.codes == names.index(name)).sum()))
        yield Diagnostic(
            "labels-differ-in-zeros",
            f"{table.origin}: labels in '{column}' differ only in leading zeros, and count as "
            f"different: {listed(alike)}",
            f"If they are the same, write them alike; {quoted(rarer)} is in {rows_of(rarer)}.",
        )
    for name in () if isinstance(sheet, RasterSheet) else _MISSING_LIKE_LABEL.findall(lines):
        is_sign = name in ("-", "--", "–") and any(other.startswith("+") for other in names)
        if name in names and name not in sheet.missing_rules.keep and not is_sign:
            yield Diagnostic(
                "possible-missing-code",
                f"{table.origin}, {rows_of(name)}: '{column}' is {quoted(name)}, which counts as "
                "a label",
                f"If it marks a missing value, add: with missing = {quoted(name)}",
            )
    if re.search(r"[0-9]{16}|e\+[0-9]{2}", lines):
        rounded = [
            row
            for row, cell in enumerate(table.cells(column).tolist())
            if isinstance(cell, float) and abs(cell) >= EXACT_INTEGERS
        ]
        if rounded:
            yield Diagnostic(
                "labels-rounded",
                f"{table.origin}, {table.rows_text(rounded)}: '{column}' is stored as decimal "
                "numbers too long to keep their last digits, so different labels may have merged",
                "Store the column as text or as integers.",
            )
    if sheet.guessed_encoding and (accented := [quoted(n) for n in names if not n.isascii()]):
        yield Diagnostic(
            "encoding-guessed",
            f"{table.origin} is not UTF-8 and was read as {sheet.guessed_encoding}",
            f'If {some(accented, 3)} looks wrong, name the encoding: with encoding = "cp1250"',
        )


def _groups_by_key(names: Sequence[str], key_lines: str) -> list[list[str]]:
    """The groups of two or more names that share a key. `key_lines` has a line for each name."""
    keys = key_lines.split("\n")
    if len(set(keys)) >= len(names):
        return []
    groups: dict[str, list[str]] = {}
    for name, key in zip(names, keys):
        groups.setdefault(key, []).append(name)
    return [group for group in groups.values() if len(group) > 1]


def _check_join(
    left: Table, left_column: str, right: Table, right_column: str
) -> Iterator[Diagnostic]:
    """Labels that should pair the rows of two tables, but are written another way in each."""
    left_names = left.labels(left_column).names
    right_names = right.labels(right_column).names
    known = set(left_names)
    if not (unmatched := [name for name in right_names if name not in known]):
        return

    def keys(names: Sequence[str]) -> list[str]:
        return _LEADING_ZEROS.sub("", "\n".join(names).casefold()).split("\n")

    by_key = dict(zip(keys(left_names), left_names))
    if near := [
        f"{quoted(by_key[key])} and {quoted(name)}"
        for key, name in zip(keys(unmatched), unmatched)
        if key in by_key
    ]:
        yield Diagnostic(
            "labels-differ-between-tables",
            f"'{left_column}' of {left.origin} and '{right_column}' of {right.origin} have labels "
            f"that differ only in case or leading zeros, and do not match: {some(near, 5)}",
            "If they are the same, write them alike.",
        )

"""Read cells such as `<0.35` and `>200` in the response of a `censored` model.

Such a cell gets its limit as its number, and still counts as unreadable. So checksums and copies
of the table keep its text, and never take `<0.35` for 0.35.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.cells import Cells, Numbers, is_non_detect
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.model import Model
from spatialfit.language.printing import show

_LIMIT = re.compile(r"\s*([<>≤≥])=?\s*([-+−.,]?[.,]?[0-9].*)")
_NUDGE = 1e-6  # relative: a step beyond a limit, to see which way it moves the left side of `fit`


def _split(cells: Cells) -> tuple[Floats, list[object]]:
    """Each cell's side (-1 for <, 1 for >, else 0), and the cells without those signs."""
    sides, bare = np.zeros(len(cells)), cells.tolist()
    for row, cell in enumerate(bare):
        if isinstance(cell, str) and (limit := _LIMIT.fullmatch(cell)):
            sides[row], bare[row] = (-1 if limit[1] in "<≤" else 1), limit[2]
    return sides, bare


def _response_columns(model: Model, table: Table) -> list[e.Column]:
    """The columns of this table that may hold limits."""
    if not model.criterion.censored or table.name != model.points.name:
        return []
    columns = (node for node in model.response.walk() if isinstance(node, e.Column))
    return [column for column in columns if table.has(column.name)]


def with_limits(table: Table, names: list[str]) -> Table:
    """The table, with the limits in these columns read as their numbers."""
    sheet = table.sheet
    numbers = dict(sheet.number_cache)
    for position in map(table.position, names):
        cells = sheet.cells(position)
        sides, bare = _split(cells)
        columns = [bare if i == position else column for i, column in enumerate(sheet.columns)]
        parsed = replace(sheet, columns=columns, number_cache={}, label_cache={}).numbers(position)
        # ND among numbers would count as missing, but here it is a limit that was not given.
        declared = {label(word).casefold() for word in sheet.missing_rules.missing}
        unstated = [is_non_detect(x) and label(x).casefold() not in declared for x in bare]
        unreadable = parsed.unreadable | (sides != 0) | np.array(unstated, dtype=bool)
        numbers[position] = Numbers(parsed.values, unreadable, parsed.ambiguity)
    return replace(table, sheet=replace(sheet, number_cache=numbers, label_cache={}))


def read_limits(model: Model, table: Table) -> Table:
    """`with_limits` in the response, if this is the table of a censored model's points."""
    names = [column.name for column in _response_columns(model, table)]
    return with_limits(table, names) if names else table


def column_sides(table: Table, name: str) -> Floats:
    """For each row: -1 if its cell is an upper bound, as <0.35 is; 1 if a lower bound; else 0."""
    return _split(table.cells(name))[0]


def response_sides(model: Model, points: Table) -> Floats:
    """As `column_sides`, for the left side of `fit`, which may reverse a column's order.

    Raises:
        DataError: If a limit sets no bound on the left side, or is also used as a number.
    """
    response, sides = Rows.of(points).value(model.response), np.zeros(len(points))
    for column in _response_columns(model, points):
        _refuse_other_uses(model, column, Table.whole(points.name, points.sheet))
        own, nudged = column_sides(points, column.name), Rows.of(points)
        values = points.numbers(column.name)
        nudged.known[column] = values + own * _NUDGE * np.where(values, np.abs(values), 1)
        moved = np.sign(nudged.value(model.response) - response)
        if (bad := (own != 0) & ((np.abs(moved) != 1) | (moved == -sides))).any():
            raise DataError(
                f"{points.origin}, {points.rows_text(bad)}: the limit in '{column.name}' sets no "
                f"bound on '{show(model.response)}'",
                model.response.span,
                "Fit the column itself, or a function that rises or falls with it.",
            )
        sides = np.where(own != 0, moved, sides)
    return sides


def _refuse_other_uses(model: Model, column: e.Column, table: Table) -> None:
    """Refuse a column of limits that the model also takes for plain numbers."""
    is_limit = column_sides(table, column.name) != 0
    if not is_limit.any():
        return
    stack = [model.modelled, model.weights or e.ONE, model.points.where or e.ONE]
    while stack:
        node = stack.pop()
        if node == column:
            raise DataError(
                f"{table.origin}, {table.rows_text(is_limit)}: '{column.name}' holds a limit and "
                "not a value, so only the left side of 'fit' can use it",
                node.span,
                "Use another column here.",
            )
        if not isinstance(node, e.Missing | e.SameLabel) and column.table in node.inputs:
            stack += node.children

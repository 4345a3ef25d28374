"""Deal with the missing values that a model needs.

A point that lacks a value is left out, and a warning counts such points. An object that lacks one
is an error, because leaving it out would change the sums of all the points around it. A cell that
the model never uses may be missing.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from spatialfit.arrays import Ints, Mask
from spatialfit.data.cells import is_non_detect, is_numeral
from spatialfit.data.rows import Rows
from spatialfit.data.table import NON_DETECT_REMEDY, Table
from spatialfit.data.usage import Use, uses
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, Span, counted, some
from spatialfit.language import expressions as e
from spatialfit.language.model import Model, TableSpec
from spatialfit.language.printing import as_conjunct, quoted, show


def with_condition(spec: TableSpec, condition: str) -> str:
    """The table's `where` clause with one more condition, ready to paste."""
    if spec.where is None:
        return f"where {condition}"
    return f"where {condition} and {as_conjunct(spec.where)}"


class MissingValues:
    """Checks the cells that a model needs, and keeps count of the points that lack one."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._left_out: dict[str, Table] = {}  # the points that lack a value, by its column

    def check(
        self, expr: e.Expr, rows: Rows, pairs: Mapping[e.Neighbourhood, Rows] | None = None
    ) -> Ints:
        """The positions of the points that lack a value which `expr` needs on these `rows`.

        `pairs` has the pairs of the sums to check. A `DataError` is raised for an object's missing
        value, for text where a number must be, and for a level that a constant does not list.
        """
        incomplete = [np.empty(0, dtype=np.intp)]
        tables = dict(rows.tables)
        for sum_pairs in (pairs or {}).values():
            tables.update(sum_pairs.tables)
        if _may_have_missing(expr, tables):
            for use in uses(expr, rows, pairs or {}):
                incomplete += self._check_use(use)
        return np.unique(np.concatenate(incomplete))

    def _check_use(self, use: Use) -> Iterable[Ints]:
        """For each column of the use, the points that lack a value in it."""
        leaf = use.leaf
        if isinstance(leaf, e.Missing):
            return
        for column in (node for node in leaf.walk() if isinstance(node, e.Column)):
            table = use.rows.tables[column.table]
            used = np.zeros(len(table), dtype=bool)
            used[use.rows.index[column.table][use.entries]] = True
            if leaf is column:
                table.check_numeric(column.name, used, leaf.span)
                absent = np.isnan(table.numbers(column.name))
            else:
                absent = table.missing(column.name)
            if isinstance(leaf, e.Lookup) and leaf.default is None:
                _check_levels(leaf, table.take(used))
            yield self.handle_missing(table, column.name, used & absent, leaf.span)

    def handle_missing(
        self, table: Table, column: str | None, absent: Mask, span: Span | None
    ) -> Ints:
        """Record the points, or refuse the objects, that are `absent` from a column.

        `absent` has shape (len(table),), and a `column` of None stands for the geometry. The result
        is the positions of those points. Objects raise a `DataError` at `span`.
        """
        rows = np.flatnonzero(absent)
        if not len(rows):
            return rows
        if table.name == self._model.points.name:
            key = column or "geometry"
            before = self._left_out[key].kept if key in self._left_out else rows[:0]
            self._left_out[key] = Table(
                table.name, table.sheet, np.union1d(before, table.kept[rows])
            )
            return rows
        message = f"{table.origin}: '{column or 'geometry'}' is missing for "
        written, advice = _describe_cells(table.take(rows), column)
        message += f"{counted(len(rows), 'object')}, in {table.rows_text(rows)}{written}"
        remedy = "Give each a location, or delete it."
        if column is not None:
            test = f"not missing({show(e.Column(table.name, column))})"
            clause = with_condition(self._model.objects[table.name], test)
            remedy = f"Fill in the values, or leave these objects out: objects ... {clause};"
        raise DataError(message, span, f"{advice}\n{remedy}".lstrip())

    def count(self) -> int:
        """How many points were left out."""
        return len({row for table in self._left_out.values() for row in table.kept.tolist()})

    def warnings(self) -> list[Diagnostic]:
        """One warning that names all the points that were left out, or none."""
        if not self._left_out:
            return []
        origin = next(iter(self._left_out.values())).origin
        causes, remedies = [], []
        for column, table in self._left_out.items():
            written, remedy = _describe_cells(table, column if table.has(column) else None)
            rows = table.rows_text(np.arange(len(table)))
            causes.append(f"'{column}' is missing in {rows}{written}")
            if remedy and remedy not in remedies:
                remedies.append(remedy)
        message = f"{origin}: left out {counted(self.count(), 'point')}: {'; '.join(causes)}"
        return [Diagnostic("missing-values", message, " ".join(remedies))]


def _describe_cells(table: Table, column: str | None) -> tuple[str, str]:
    """For rows that lack a value: what their cells hold, and a remedy if those may be values."""
    if column is None:
        return "", ""
    cells = table.cells(column).tolist()
    # Only NaN differs from itself.
    texts = ["" if cell is None or cell != cell else str(cell).strip() for cell in cells]
    texts = list(dict.fromkeys(texts))
    shown = some([repr(text) if text else "empty" for text in texts], 4)
    written = f" (the {'cell is' if len(cells) == 1 else 'cells are'} {shown})"
    declared = {word.casefold() for word in table.sheet.missing_rules.missing}
    words = [text for text in texts if text.isalpha() and text.casefold() not in declared]
    if non_detects := [text for text in texts if is_non_detect(text)]:
        remedy = f"If {non_detects[0]!r} means 'not detected', it is not missing."
        return written, f"{remedy} {NON_DETECT_REMEDY}"
    position = table.position(column)
    is_labelled = position in table.sheet.label_cache
    if words and is_labelled and not all(map(is_numeral, table.sheet.labels(position).names)):
        return written, f"If {words[0]} is a real label, add: with keep = {quoted(words[0])}"
    return written, ""


def _may_have_missing(expr: e.Expr, tables: Mapping[str, Table]) -> bool:
    """A quick test of whole columns, which spares clean data the pass over every pair."""
    if isinstance(expr, e.Column | e.Lookup) and expr.inputs <= tables.keys():
        (name,) = expr.inputs
        return bool(np.isnan(Rows.of(tables[name]).value(expr)).any())
    if isinstance(expr, e.Ref | e.SameLabel):
        columns = [c for c in expr.children if isinstance(c, e.Column) and c.table in tables]
        return any(tables[column.table].missing(column.name).any() for column in columns)
    return any(_may_have_missing(child, tables) for child in expr.children)


def _check_levels(const: e.Lookup, table: Table) -> None:
    """Raise a `DataError` if a row has a level for which the constant has no value."""
    listed = dict(const.values)
    labels = table.labels(const.column.name)
    synonyms = dict(zip(labels.names, labels.synonyms()))
    if unlisted := [name for name in labels.present() if listed.keys().isdisjoint(synonyms[name])]:
        rows = labels.spread([name in unlisted for name in labels.names], False)
        raise DataError(
            f"'{const.name}' has no value for the level {some([quoted(n) for n in unlisted])} "
            f"of {show(const.column)} ({table.origin}, {table.rows_text(rows)})",
            const.span,
            f"Add it, or 'else: NUMBER'. The constant lists: {some(list(listed))}.",
        )

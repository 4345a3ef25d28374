"""Check that a model uses dates only in ways that do not depend on the day they are counted from.

Dates are read as days since 1970. So `built <= 2020` would run, and be false for every well built
after 1975. The check is a dimensional analysis: a date has the degree 1 and a number 0, and degrees
add up in a sum. A comparison needs equal degrees, and every other use needs the degree 0.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cache

import numpy as np

from spatialfit.data.dates import DATE_REMEDY, looks_like_date
from spatialfit.data.roles import COMPARISONS
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError
from spatialfit.language import expressions as e
from spatialfit.language.dates import Date, iso_days
from spatialfit.language.labels import heading_key
from spatialfit.language.printing import show


def _zone_of(column: e.Column, tables: Mapping[str, Table]) -> str:
    """`Numbers.dates` of a column: empty unless it holds dates."""
    table = tables[column.table]
    if heading_key(column.name) not in table.sheet.roles.operands:
        return ""
    return table.sheet.numbers(table.position(column.name)).dates


def _is_blank(column: e.Column, tables: Mapping[str, Table]) -> bool:
    table = tables[column.table]
    return bool(len(table) and table.missing(column.name).all())


def check_dates(exprs: Iterable[e.Expr], tables: Mapping[str, Table]) -> None:
    """Raise a `DataError` where a date is used as a number, or compared with one."""

    @cache
    def degree(expr: e.Expr) -> int:
        match expr:
            case Date():
                return 1
            case e.Column():
                return int(bool(_zone_of(expr, tables)))
            case e.SameLabel():
                _check_equality(expr, tables)
                return 0
            case e.Ref() | e.Lookup() | e.Missing():
                return 0
            case e.Call("+", args):
                total = sum(map(degree, args))
                # An empty column, such as the felling dates of standing trees, may be of dates.
                return 0 if total and any(map(has_blank, args)) else total
            case e.Call("neg", (arg,)):
                return -degree(arg)
            case e.Call(function, args) if function in COMPARISONS or function in ("min", "max"):
                common = common_degree(expr, args)
                return 0 if function in COMPARISONS else common
            case e.If(condition, then, otherwise):
                require_number(condition)
                return common_degree(expr, (then, otherwise))
        for child in expr.children:
            require_number(child)
        return 0

    def has_blank(expr: e.Expr) -> bool:
        return any(isinstance(node, e.Column) and _is_blank(node, tables) for node in expr.walk())

    def common_degree(expr: e.Expr, parts: tuple[e.Expr, ...]) -> int:
        degrees = set(map(degree, parts))
        if len(degrees) > 1:
            degrees = {degree(part) for part in parts if not has_blank(part)}
        if len(degrees) > 1:
            _check_cells(expr, tables)
            raise DataError(f"'{show(expr)}' mixes a date and a number", expr.span, DATE_REMEDY)
        return max(degrees, default=0)

    def require_number(expr: e.Expr) -> None:
        if degree(expr):
            _check_cells(expr, tables)
            message = f"'{show(expr)}' is a date, where a number is needed"
            raise DataError(message, expr.span, DATE_REMEDY)

    for expr in exprs:
        require_number(expr)


def _check_cells(expr: e.Expr, tables: Mapping[str, Table]) -> None:
    """Name a cell that is neither a date nor a number, since that is the likelier mistake."""
    for node in expr.children if isinstance(expr, e.Call | e.SameLabel) else ():
        if isinstance(node, e.Column):
            table = tables[node.table]
            table.check_numeric(node.name, np.arange(len(table)), node.span)


def _check_equality(test: e.SameLabel, tables: Mapping[str, Table]) -> None:
    """Refuse to match clear dates with unclear ones. Two unclear columns match by their text."""
    is_clear = []
    for side in test.children:
        if isinstance(side, e.Text) and iso_days(side.value) is not None:
            is_clear.append(True)
        elif isinstance(side, e.Column):
            table = tables[side.table]
            names = table.labels(side.name).names
            if names and looks_like_date(names[0]) and _zone_of(side, tables):
                is_clear.append(not table.sheet.numbers(table.position(side.name)).ambiguity)
    if len(set(is_clear)) > 1:
        _check_cells(test, tables)


def check_time_zones(nodes: Iterable[e.Expr], tables: Mapping[str, Table]) -> Iterator[Diagnostic]:
    """Warn if times that name their zone are used beside dates that do not."""
    calls = (node for node in nodes if isinstance(node, e.Call))
    columns = [arg for call in calls for arg in call.args if isinstance(arg, e.Column)]
    by_zone = {_zone_of(column, tables): column for column in columns}
    if "utc" in by_zone and "local" in by_zone:
        yield Diagnostic(
            "time-zone-assumed",
            f"{show(by_zone['utc'])} has a time zone and {show(by_zone['local'])} has none, so "
            "that is taken to be in UTC",
            "If some hours matter, give both a zone, or make both plain dates.",
        )

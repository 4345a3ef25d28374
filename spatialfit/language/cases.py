"""Split a sum whose `if` picks an object's column by the point, as a band by the survey's year.

    mean(land: if sites.year == 2019 then land.band1 else land.band2)

becomes one mean for the points of 2019, and another for the rest. Each names only the column that
it reads, so a raster's cell is not dropped for being NoData in the other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from spatialfit.language import expressions as e

_MOST_CASES = 256  # independent tests double the number, and each case is paired on its own
_Parts = tuple[e.Expr | None, ...]


@dataclass(frozen=True)
class PointCase:
    """The `parts` of a sum as they are at the points that pass all the `tests`."""

    tests: tuple[e.Expr, ...]
    parts: _Parts


def point_cases(table: str, parts: _Parts) -> list[PointCase]:
    """Cases that cover each point once, for the condition, body and weight of a sum over `table`.

    With nothing to split, or too much, there is one case with no tests.
    """
    whole = PointCase((), parts)
    cases = list(islice(_split(table, whole), _MOST_CASES + 1))
    return cases if len(cases) <= _MOST_CASES else [whole]


def _split(table: str, case: PointCase) -> Iterator[PointCase]:
    nodes = (node for part in case.parts if part for node in _operations(part))
    choice = next((x for x in nodes if isinstance(x, e.If) and _picks_column(x, table)), None)
    if choice is None:
        yield case
        return
    test = choice.condition
    for holds, passed in ((True, test), (False, e.Call("not", (test,), span=test.span))):
        parts = tuple(part and _assuming(part, test, holds) for part in case.parts)
        yield from _split(table, PointCase((*case.tests, passed), parts))


def _operations(expr: e.Expr) -> Iterator[e.Expr]:
    """The calls and ifs that `_assuming` reaches, outermost first."""
    if isinstance(expr, e.Call | e.If):
        yield expr
        for child in expr.children:
            yield from _operations(child)


def _picks_column(choice: e.If, table: str) -> bool:
    test = choice.condition
    if not test.is_data or test.inputs & {table, e.PAIR}:
        return False
    then, otherwise = (
        {node for node in branch.walk() if isinstance(node, e.Column) and node.table == table}
        for branch in (choice.then, choice.otherwise)
    )
    return bool(then and otherwise) and then != otherwise


def _assuming(expr: e.Expr, test: e.Expr, holds: bool) -> e.Expr:
    """The expression with each `if test` replaced by one of its branches."""
    if isinstance(expr, e.If) and expr.condition == test:
        return _assuming(expr.then if holds else expr.otherwise, test, holds)
    if not isinstance(expr, e.Call | e.If):
        return expr
    children = tuple(_assuming(child, test, holds) for child in expr.children)
    if isinstance(expr, e.Call):
        return replace(expr, args=children)
    return e.If(*children, span=expr.span)

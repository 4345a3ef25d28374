"""How a model uses a table's columns, where that decides how their cells are read."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from spatialfit.language import expressions as e
from spatialfit.language.labels import heading_key

COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})
_WIDENED_SINGLE = re.compile(r"-?[0-9]+\.[0-9]{10,}(e-[0-9]+)?")  # 0.699999988079071


@dataclass(frozen=True)
class ColumnRoles:
    """The uses of one table's columns. Each column goes by its `heading_key`.

    Attributes:
        compared: Those whose exact values matter: they are compared, or choose a level.
        operands: Those that are compared or subtracted, and so may hold dates.
        levels: For a column, the levels that a saved fit or the model's text already names.
    """

    compared: frozenset[str] = frozenset()
    operands: frozenset[str] = frozenset()
    levels: Mapping[str, frozenset[str]] = field(default_factory=dict)

    def needs_decimals(self, key: str) -> bool:
        """Whether to read a float32 0.7 as 0.7: not if a saved level has all its digits."""
        is_widened = any(map(_WIDENED_SINGLE.fullmatch, self.levels.get(key, ())))
        return key in self.compared and not is_widened

    def has_codes_as_levels(self, key: str) -> bool:
        """Whether a raster's classes are already known by their codes, and not by their names."""
        known = self.levels.get(key, ())
        return bool(known) and all(re.fullmatch(r"-?[0-9.]+", level) for level in known)


def roles_in(
    table: str, exprs: Iterable[e.Expr], levels: Iterable[tuple[str, str]] = ()
) -> ColumnRoles:
    """The roles of a table's columns in `exprs`. `levels` has known (column, level) pairs."""

    def below(nodes: Iterable[e.Expr]) -> frozenset[str]:
        columns = (part for node in nodes for part in node.walk() if isinstance(part, e.Column))
        return frozenset(heading_key(column.name) for column in columns if column.table == table)

    nodes = [node for expr in exprs for node in expr.walk()]
    calls = [node for node in nodes if isinstance(node, e.Call)]
    tests: list[e.Expr] = [call for call in calls if call.function in COMPARISONS]
    tests += [node for node in nodes if isinstance(node, e.SameLabel)]
    known: dict[str, set[str]] = {}
    for column, level in levels:
        known.setdefault(heading_key(column), set()).add(level)
    return ColumnRoles(
        compared=below([*tests, *(node for node in nodes if isinstance(node, e.Ref | e.Lookup))]),
        operands=below([*tests, *(call for call in calls if call.function == "+")]),
        levels={key: frozenset(names) for key, names in known.items()},
    )

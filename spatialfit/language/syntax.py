"""The syntax tree: statements as they were written, before any name is looked up.

Their expressions use the nodes of `expressions`, and three more that name resolution removes:
`Name`, `Apply` and `Total`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from spatialfit.errors import Span
from spatialfit.language.expressions import Expr


@dataclass(frozen=True, eq=False)
class Name(Expr):
    """`name`, or `name[level, ...]`."""

    name: str
    levels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Apply(Expr):
    """`name(arg, ...)`: a form or a function."""

    name: str
    args: tuple[Expr, ...]

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args


@dataclass(frozen=True, eq=False)
class Total(Expr):
    """A `sum`, `integral` or `mean` over a table, as `word` says.

    `word(table within radius nearest count where condition: body weighted by weight)`
    """

    word: str
    table: str
    radius: Expr | None
    count: Expr | None
    condition: Expr | None
    body: Expr
    weight: Expr | None

    @property
    def children(self) -> tuple[Expr, ...]:
        parts = (self.radius, self.count, self.condition, self.body, self.weight)
        return tuple(part for part in parts if part is not None)


@dataclass(frozen=True)
class Clause:
    """One optional part of a statement, such as `step 0.1`. Its key decides the type of `value`."""

    value: Any
    span: Span


@dataclass(frozen=True)
class Statement:
    """Any statement. `span` covers it all, without its semicolon."""

    span: Span


@dataclass(frozen=True)
class Definition(Statement):
    """A statement that defines a name."""

    name: str
    name_span: Span


@dataclass(frozen=True)
class TableStatement(Definition):
    """`objects NAME ...` or `points NAME ...`.

    The values of its `clauses`, by key:

    - "from": a path;
    - "with": a `Clause` of text for each setting;
    - "by": names of columns;
    - "at": (the kind of coordinates or None, names of columns);
    - "inside": (a path or four expressions, the margin's expression or None);
    - "where": an expression.
    """

    is_points: bool
    clauses: dict[str, Clause]


@dataclass(frozen=True)
class ConstStatement(Definition):
    """`const NAME = value` or `const NAME per COLUMN = {LEVEL: value, ...}`."""

    per: Clause | None
    value: Expr | dict[str | None, Expr]  # None is the key of `else`


@dataclass(frozen=True)
class EstimateStatement(Definition):
    """`estimate NAME ...`.

    The values of its `clauses`, by key:

    - "per": `Column` nodes;
    - "in": the expressions of both bounds;
    - "in {}": those of the listed values;
    - ">=", "<=" and "step": one expression;
    - "random": True.
    """

    clauses: dict[str, Clause]


@dataclass(frozen=True)
class LetStatement(Definition):
    """`let NAME = body`."""

    body: Expr


@dataclass(frozen=True)
class FormStatement(Definition):
    """`form NAME(arguments) = body`: a function written in the model language."""

    arguments: tuple[str, ...]
    body: Expr


@dataclass(frozen=True)
class ImportStatement(Statement):
    """`import "path"`."""

    path: str


@dataclass(frozen=True)
class FitStatement(Statement):
    """`fit response = prediction`."""

    response: Expr
    prediction: Expr


@dataclass(frozen=True)
class ConstraintStatement(Statement):
    """`subject to name: relation`, where the name is optional."""

    name: str | None
    relation: Expr


@dataclass(frozen=True)
class ObjectiveStatement(Statement):
    """`verb criterion(arguments)`, where the verb is `minimize` or `maximize`.

    Its `clauses` are "weighted by", an expression; "correlated", a name; "by", a column; and
    "censored".
    """

    criterion: str
    criterion_span: Span
    verb: str
    arguments: tuple[Expr, ...]
    clauses: dict[str, Clause]


@dataclass(frozen=True)
class BrokenStatement(Statement):
    """Text that did not parse. Its `words` may have been meant to define names."""

    words: tuple[str, ...]

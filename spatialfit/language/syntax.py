"""Statements as written, before any name is looked up."""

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
    """`word(table within radius nearest count where condition: body weighted by weight)`."""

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
    """One optional part of a statement, such as `step 0.1`."""

    value: Any
    span: Span


@dataclass(frozen=True)
class Statement:
    span: Span


@dataclass(frozen=True)
class Definition(Statement):
    name: str
    name_span: Span


@dataclass(frozen=True)
class TableStatement(Definition):
    is_points: bool
    clauses: dict[str, Clause]


@dataclass(frozen=True)
class ConstStatement(Definition):
    per: Clause | None
    value: Expr | dict[str | None, Expr]  # None is the key of `else`


@dataclass(frozen=True)
class EstimateStatement(Definition):
    clauses: dict[str, Clause]


@dataclass(frozen=True)
class LetStatement(Definition):
    body: Expr


@dataclass(frozen=True)
class FormStatement(Definition):
    arguments: tuple[str, ...]
    body: Expr


@dataclass(frozen=True)
class ImportStatement(Statement):
    path: str


@dataclass(frozen=True)
class FitStatement(Statement):
    response: Expr
    prediction: Expr


@dataclass(frozen=True)
class ConstraintStatement(Statement):
    name: str | None
    relation: Expr


@dataclass(frozen=True)
class ObjectiveStatement(Statement):
    criterion: str
    criterion_span: Span
    verb: str
    arguments: tuple[Expr, ...]
    clauses: dict[str, Clause]


@dataclass(frozen=True)
class BrokenStatement(Statement):
    """Text that did not parse. Its `words` may have been meant to define names."""

    words: tuple[str, ...]

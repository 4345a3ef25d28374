"""Turn Lark's parse tree into statements, one method for each rule of the grammar."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from lark import Token, v_args
from lark.tree import Meta
from lark.visitors import Transformer_NonRecursive

from spatialfit.errors import ModelError, Source, Span
from spatialfit.language import limits, syntax
from spatialfit.language.expressions import Call, Column, Expr, If, Number, Text
from spatialfit.language.labels import label
from spatialfit.language.syntax import Clause

_PLAIN = str.maketrans("−–‐‑×·⋅", "----***")
_Part = tuple[str, Clause]


def _word(token: Token) -> str:
    if token.type != "STRING":
        return str(token).translate(_PLAIN)
    quote = token[0]
    return token[1:-1].replace(quote * 2, quote)


def _path(token: Token) -> str:
    """A file's name, written on Windows or anywhere else."""
    return _word(token).replace("\\", "/")


def shallow(expr: Expr) -> Expr:
    """The expression, refused if it is nested beyond the limit."""
    if expr.depth > limits.NESTING:
        raise ModelError(
            f"this expression is nested more than {limits.NESTING} levels deep",
            expr.span,
            "Simplify it; that is the limit after every let and form is expanded.",
        )
    return expr


@v_args(meta=True, inline=True)
class StatementBuilder(Transformer_NonRecursive[Token, Any]):
    def __init__(self, source: Source) -> None:
        super().__init__(visit_tokens=False)
        self._source = source

    def _span(self, place: Meta | Token) -> Span:
        return Span(self._source, place.start_pos or 0, place.end_pos or 0)

    def _named(self, meta: Meta, name: Token) -> tuple[Span, str, Span]:
        return self._span(meta), str(name), self._span(name)

    def _part(self, meta: Meta, key: str, value: object) -> _Part:
        return key, Clause(value, self._span(meta))

    @staticmethod
    def _clauses(parts: tuple[_Part, ...]) -> dict[str, Clause]:
        clauses: dict[str, Clause] = {}
        for key, clause in parts:
            if clauses.setdefault(key, clause) is not clause:
                remedy = "Join the conditions with 'and'." if key == "where" else "Keep one."
                raise ModelError(f"this statement has '{key}' twice", clause.span, remedy)
        return clauses

    def table(self, meta: Meta, kind: Token, name: Token, *parts: _Part) -> syntax.Statement:
        named = self._named(meta, name)
        return syntax.TableStatement(*named, kind == "points", self._clauses(parts))

    def from_(self, meta: Meta, path: Token) -> _Part:
        return self._part(meta, "from", _path(path))

    def with_(self, meta: Meta, *settings: _Part) -> _Part:
        return self._part(meta, "with", self._clauses(settings))

    def setting(self, meta: Meta, key: Token, value: Token) -> _Part:
        return self._part(meta, str(key), _word(value))

    def by(self, meta: Meta, *columns: Token) -> _Part:
        return self._part(meta, "by", tuple(dict.fromkeys(map(_word, columns))))

    def at(self, meta: Meta, kind: Token | None, *columns: Token) -> _Part:
        return self._part(meta, "at", (kind and str(kind), tuple(map(_word, columns))))

    def inside(self, meta: Meta, region: Token | tuple[Expr, ...], margin: Expr | None) -> _Part:
        shape = _path(region) if isinstance(region, Token) else region
        return self._part(meta, "inside", (shape, margin))

    def rectangle(self, meta: Meta, *corners: Expr) -> tuple[Expr, ...]:
        return corners

    def where(self, meta: Meta, condition: Expr) -> _Part:
        return self._part(meta, "where", condition)

    def const(self, meta: Meta, name: Token, per: _Part | None, value: Any) -> syntax.Statement:
        return syntax.ConstStatement(*self._named(meta, name), per[1] if per else None, value)

    def mapping(self, meta: Meta, *entries: tuple[str | None, Expr]) -> dict[str | None, Expr]:
        values: dict[str | None, Expr] = {}
        for level, value in entries:
            if level in values:
                message = f"the level '{level or 'else'}' is listed twice"
                raise ModelError(message, value.span, "Keep one.")
            values[level] = value
        return values

    def entry(self, meta: Meta, level: str, value: Expr) -> tuple[str | None, Expr]:
        return (None if isinstance(level, Token) else level), value

    def level(self, meta: Meta, *tokens: Token) -> str:
        return label("".join(map(_word, tokens)))

    def estimate(self, meta: Meta, name: Token, *parts: _Part) -> syntax.Statement:
        return syntax.EstimateStatement(*self._named(meta, name), self._clauses(parts))

    def per(self, meta: Meta, *columns: Column) -> _Part:
        return self._part(meta, "per", columns)

    def interval(self, meta: Meta, lower: Expr, upper: Expr) -> _Part:
        return self._part(meta, "in", (lower, upper))

    def at_least(self, meta: Meta, lower: Expr) -> _Part:
        return self._part(meta, ">=", lower)

    def at_most(self, meta: Meta, upper: Expr) -> _Part:
        return self._part(meta, "<=", upper)

    def choices(self, meta: Meta, *values: Expr) -> _Part:
        return self._part(meta, "in {}", values)

    def step(self, meta: Meta, step: Expr) -> _Part:
        return self._part(meta, "step", step)

    def random(self, meta: Meta, _: Token) -> _Part:
        return self._part(meta, "random", True)

    def let(self, meta: Meta, name: Token, body: Expr) -> syntax.Statement:
        return syntax.LetStatement(*self._named(meta, name), body)

    def form(self, meta: Meta, name: Token, *rest: Any) -> syntax.Statement:
        *arguments, body = rest
        for position, argument in enumerate(arguments):
            if argument in arguments[:position]:
                message = f"the form has two arguments named '{argument}'"
                raise ModelError(message, self._span(argument), "Rename one.")
        return syntax.FormStatement(*self._named(meta, name), tuple(map(str, arguments)), body)

    def import_(self, meta: Meta, path: Token) -> syntax.Statement:
        return syntax.ImportStatement(self._span(meta), _path(path))

    def fit(self, meta: Meta, response: Expr, prediction: Expr) -> syntax.Statement:
        return syntax.FitStatement(self._span(meta), response, prediction)

    def constraint(self, meta: Meta, name: Token | None, relation: Expr) -> syntax.Statement:
        return syntax.ConstraintStatement(self._span(meta), name and str(name), relation)

    def objective(
        self, meta: Meta, verb: Token, name: Token, args: tuple[Expr, ...] | None, *parts: _Part
    ) -> syntax.Statement:
        named = self._named(meta, name)
        return syntax.ObjectiveStatement(*named, str(verb), args or (), self._clauses(parts))

    def arguments(self, meta: Meta, *args: Expr) -> tuple[Expr, ...]:
        return args

    def weighted(self, meta: Meta, weights: Expr) -> _Part:
        return self._part(meta, "weighted by", weights)

    def correlated(self, meta: Meta, shape: Token) -> _Part:
        return self._part(meta, "correlated", str(shape))

    def if_(self, meta: Meta, condition: Expr, then: Expr, _: Token, otherwise: Expr) -> Expr:
        return shallow(If(condition, then, otherwise, span=self._span(meta)))

    def binary(self, meta: Meta, left: Expr, operator: Token, right: Expr) -> Expr:
        function, args = _word(operator), [left, right]
        if function in ("*", "and", "or") and isinstance(left, Call) and left.function == function:
            args = [*left.args, right]
        return shallow(Call(function, tuple(args), span=self._span(meta)))

    def not_(self, meta: Meta, operand: Expr) -> Expr:
        return shallow(Call("not", (operand,), span=self._span(meta)))

    def additive(self, meta: Meta, first: Expr, *rest: Any) -> Expr:
        terms = [
            term if sign == "+" else Call("neg", (term,), span=term.span)
            for sign, term in zip(rest[::2], rest[1::2])
        ]
        return shallow(Call("+", (first, *terms), span=self._span(meta)))

    def signed(self, meta: Meta, sign: Token, operand: Expr) -> Expr:
        return operand if sign == "+" else shallow(Call("neg", (operand,), span=self._span(meta)))

    def number(self, meta: Meta, digits: Token) -> Expr:
        value = float(_word(digits))
        if math.isinf(value):
            raise ModelError("this number is too large", self._span(meta), "Stay below 1e308.")
        return Number(value, span=self._span(meta))

    def text(self, meta: Meta, quoted: Token) -> Expr:
        return Text(label(_word(quoted)), span=self._span(meta))

    def name(self, meta: Meta, name: Token) -> Expr:
        return syntax.Name(str(name), span=self._span(meta))

    def indexed(self, meta: Meta, name: Token, *levels: str) -> Expr:
        return syntax.Name(str(name), levels, span=self._span(meta))

    def column(self, meta: Meta, table: Token, name: Token) -> Expr:
        return Column(str(table), _word(name), span=self._span(meta))

    def apply(self, meta: Meta, name: Token, *args: Expr) -> Expr:
        return shallow(syntax.Apply(str(name), args, span=self._span(meta)))

    def within(self, meta: Meta, radius: Expr) -> _Part:
        return self._part(meta, "within", radius)

    def nearest(self, meta: Meta, count: Expr) -> _Part:
        return self._part(meta, "nearest", count)

    def total(self, meta: Meta, word: Token, table: Token, *rest: Any) -> Expr:
        *before, body, after = rest
        clauses = self._clauses(tuple(filter(None, [*before, after])))
        radius, count, condition, weight = (
            clauses[key].value if key in clauses else None
            for key in ("within", "nearest", "where", "weighted by")
        )
        parts = (radius, count, condition, body, weight)
        return shallow(syntax.Total(str(word), str(table), *parts, span=self._span(meta)))

    def group(self, meta: Meta, inner: Expr) -> Expr:
        return shallow(replace(inner, span=self._span(meta)))

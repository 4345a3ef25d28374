"""Turn Lark's parse tree into the statements of `syntax`. The grammar is grammar/sfit.lark."""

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

_ASCII_OPERATORS = str.maketrans("−–‐‑×·⋅", "----***")
_KeyedClause = tuple[str, Clause]  # a clause, with its key in the statement's `clauses`


def _token_text(token: Token) -> str:
    """A string without its quotes, or any other token with typographic operators made ASCII."""
    if token.type != "STRING":
        return str(token).translate(_ASCII_OPERATORS)
    quote = token[0]
    return token[1:-1].replace(quote * 2, quote)


def _path(token: Token) -> str:
    """A file's path with forward slashes, even if it was written on Windows."""
    return _token_text(token).replace("\\", "/")


def check_nesting(expr: Expr) -> Expr:
    """Return `expr`, or raise a `ModelError` if it is nested beyond the limit."""
    if expr.depth > limits.NESTING:
        raise ModelError(
            f"this expression is nested more than {limits.NESTING} levels deep",
            expr.span,
            "Simplify it; that is the limit after every let and form is expanded.",
        )
    return expr


@v_args(meta=True, inline=True)
class StatementBuilder(Transformer_NonRecursive[Token, Any]):
    """Builds one statement from its parse tree, from the leaves up.

    Each public method is named for a rule of the grammar. Lark calls it with the rule's position in
    the text (`meta`) and the results for the rule's parts; an optional part that is absent is None.
    The rule of a statement returns a `syntax.Statement`, that of a clause its key and `Clause`, and
    that of an expression an `Expr`.
    """

    def __init__(self, source: Source) -> None:
        super().__init__(visit_tokens=False)
        self._source = source

    def _span(self, position: Meta | Token) -> Span:
        return Span(self._source, position.start_pos or 0, position.end_pos or 0)

    def _named(self, meta: Meta, name: Token) -> tuple[Span, str, Span]:
        """The first fields of a statement that has a name: its span, the name and its span."""
        return self._span(meta), str(name), self._span(name)

    def _clause(self, meta: Meta, key: str, value: object) -> _KeyedClause:
        return key, Clause(value, self._span(meta))

    @staticmethod
    def _clauses(parts: tuple[_KeyedClause, ...]) -> dict[str, Clause]:
        """The clauses by key. A key that comes twice is an error."""
        clauses: dict[str, Clause] = {}
        for key, clause in parts:
            if clauses.setdefault(key, clause) is not clause:
                remedy = "Join the conditions with 'and'." if key == "where" else "Keep one."
                raise ModelError(f"this statement has '{key}' twice", clause.span, remedy)
        return clauses

    def table(self, meta: Meta, kind: Token, name: Token, *parts: _KeyedClause) -> syntax.Statement:
        named = self._named(meta, name)
        return syntax.TableStatement(*named, kind == "points", self._clauses(parts))

    def from_(self, meta: Meta, path: Token) -> _KeyedClause:
        return self._clause(meta, "from", _path(path))

    def with_(self, meta: Meta, *settings: _KeyedClause) -> _KeyedClause:
        return self._clause(meta, "with", self._clauses(settings))

    def setting(self, meta: Meta, key: Token, value: Token) -> _KeyedClause:
        return self._clause(meta, str(key), _token_text(value))

    def by(self, meta: Meta, *columns: Token) -> _KeyedClause:
        return self._clause(meta, "by", tuple(dict.fromkeys(map(_token_text, columns))))

    def at(self, meta: Meta, kind: Token | None, *columns: Token) -> _KeyedClause:
        return self._clause(meta, "at", (kind and str(kind), tuple(map(_token_text, columns))))

    def inside(
        self, meta: Meta, region: Token | tuple[Expr, ...], margin: Expr | None
    ) -> _KeyedClause:
        shape = _path(region) if isinstance(region, Token) else region
        return self._clause(meta, "inside", (shape, margin))

    def rectangle(self, meta: Meta, *corners: Expr) -> tuple[Expr, ...]:
        return corners

    def where(self, meta: Meta, condition: Expr) -> _KeyedClause:
        return self._clause(meta, "where", condition)

    def const(
        self, meta: Meta, name: Token, per: _KeyedClause | None, value: Any
    ) -> syntax.Statement:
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
        is_else = isinstance(level, Token)  # the rule `level` gives a plain string
        return (None if is_else else level), value

    def level(self, meta: Meta, *tokens: Token) -> str:
        return label("".join(map(_token_text, tokens)))

    def estimate(self, meta: Meta, name: Token, *parts: _KeyedClause) -> syntax.Statement:
        return syntax.EstimateStatement(*self._named(meta, name), self._clauses(parts))

    def per(self, meta: Meta, *columns: Column) -> _KeyedClause:
        return self._clause(meta, "per", columns)

    def interval(self, meta: Meta, lower: Expr, upper: Expr) -> _KeyedClause:
        return self._clause(meta, "in", (lower, upper))

    def at_least(self, meta: Meta, lower: Expr) -> _KeyedClause:
        return self._clause(meta, ">=", lower)

    def at_most(self, meta: Meta, upper: Expr) -> _KeyedClause:
        return self._clause(meta, "<=", upper)

    def choices(self, meta: Meta, *values: Expr) -> _KeyedClause:
        return self._clause(meta, "in {}", values)

    def step(self, meta: Meta, step: Expr) -> _KeyedClause:
        return self._clause(meta, "step", step)

    def random(self, meta: Meta, _: Token) -> _KeyedClause:
        return self._clause(meta, "random", True)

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
        self,
        meta: Meta,
        verb: Token,
        name: Token,
        args: tuple[Expr, ...] | None,
        *parts: _KeyedClause,
    ) -> syntax.Statement:
        named = self._named(meta, name)
        return syntax.ObjectiveStatement(*named, str(verb), args or (), self._clauses(parts))

    def arguments(self, meta: Meta, *args: Expr) -> tuple[Expr, ...]:
        return args

    def weighted(self, meta: Meta, weights: Expr) -> _KeyedClause:
        return self._clause(meta, "weighted by", weights)

    def correlated(self, meta: Meta, shape: Token) -> _KeyedClause:
        return self._clause(meta, "correlated", str(shape))

    def grouped(self, meta: Meta, column: Column) -> _KeyedClause:
        return self._clause(meta, "by", column)

    def censored(self, meta: Meta, _: Token) -> _KeyedClause:
        return self._clause(meta, "censored", True)

    def if_(self, meta: Meta, condition: Expr, then: Expr, _: Token, otherwise: Expr) -> Expr:
        return check_nesting(If(condition, then, otherwise, span=self._span(meta)))

    def binary(self, meta: Meta, left: Expr, operator: Token, right: Expr) -> Expr:
        function = _token_text(operator)
        args = [left, right]
        # `a * b * c` is one call, so that a long product does not count as deep nesting.
        if function in ("*", "and", "or") and isinstance(left, Call) and left.function == function:
            args = [*left.args, right]
        return check_nesting(Call(function, tuple(args), span=self._span(meta)))

    def not_(self, meta: Meta, operand: Expr) -> Expr:
        return check_nesting(Call("not", (operand,), span=self._span(meta)))

    def additive(self, meta: Meta, first: Expr, *rest: Any) -> Expr:
        terms = [
            term if sign == "+" else Call("neg", (term,), span=term.span)
            for sign, term in zip(rest[::2], rest[1::2])
        ]
        return check_nesting(Call("+", (first, *terms), span=self._span(meta)))

    def signed(self, meta: Meta, sign: Token, operand: Expr) -> Expr:
        return (
            operand
            if sign == "+"
            else check_nesting(Call("neg", (operand,), span=self._span(meta)))
        )

    def number(self, meta: Meta, digits: Token) -> Expr:
        value = float(_token_text(digits))
        if math.isinf(value):
            raise ModelError("this number is too large", self._span(meta), "Stay below 1e308.")
        return Number(value, span=self._span(meta))

    def text(self, meta: Meta, quoted: Token) -> Expr:
        return Text(label(_token_text(quoted)), span=self._span(meta))

    def name(self, meta: Meta, name: Token) -> Expr:
        return syntax.Name(str(name), span=self._span(meta))

    def indexed(self, meta: Meta, name: Token, *levels: str) -> Expr:
        return syntax.Name(str(name), levels, span=self._span(meta))

    def column(self, meta: Meta, table: Token, name: Token) -> Expr:
        return Column(str(table), _token_text(name), span=self._span(meta))

    def apply(self, meta: Meta, name: Token, *args: Expr) -> Expr:
        return check_nesting(syntax.Apply(str(name), args, span=self._span(meta)))

    def within(self, meta: Meta, radius: Expr) -> _KeyedClause:
        return self._clause(meta, "within", radius)

    def nearest(self, meta: Meta, count: Expr) -> _KeyedClause:
        return self._clause(meta, "nearest", count)

    def total(self, meta: Meta, word: Token, table: Token, *rest: Any) -> Expr:
        *before, body, after = rest
        clauses = self._clauses(tuple(filter(None, [*before, after])))
        radius, count, condition, weight = (
            clauses[key].value if key in clauses else None
            for key in ("within", "nearest", "where", "weighted by")
        )
        parts = (radius, count, condition, body, weight)
        return check_nesting(syntax.Total(str(word), str(table), *parts, span=self._span(meta)))

    def group(self, meta: Meta, inner: Expr) -> Expr:
        return check_nesting(replace(inner, span=self._span(meta)))

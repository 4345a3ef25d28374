"""Name resolution: replace each name in a parsed expression with what it stands for.

`let`, `form` and `const` are expanded where they are used, as macros are, and operations on
constants are evaluated. The parser's `Name`, `Apply` and `Total` nodes are gone from the result.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from spatialfit.errors import ModelError, Span, counted, suggest
from spatialfit.language import expressions as e
from spatialfit.language import limits, operations, syntax, totals
from spatialfit.language.builder import check_nesting
from spatialfit.language.operands import (
    check_argument_count,
    require_numeric,
    select_level,
    simplified_call,
)
from spatialfit.language.pair_variables import PAIR_VARIABLES
from spatialfit.language.sources import library, library_forms

_Arguments = Mapping[str, e.Expr]  # the resolved arguments of the form being expanded, by name


class AlreadyReported(Exception):
    """A name is unknown only because its own statement has a mistake."""


class TooLarge(ModelError):
    """An expansion beyond the size limit. It ends the analysis, as each one is slow to find."""


class Names:
    """The scope of one model or one library of forms, which resolves expressions written in it.

    `unparsed_names` are those that a statement with a syntax error may have defined. Using one
    raises `AlreadyReported`. Every other mistake raises a `ModelError`. The two sides of the `fit`
    statement have the names `measured` and `fitted`, unless a definition hides those.
    """

    def __init__(
        self,
        definitions: Mapping[str, syntax.Definition],
        unparsed_names: frozenset[str] = frozenset(),
        fit: syntax.FitStatement | None = None,
    ) -> None:
        sides = {"measured": fit.response, "fitted": fit.prediction} if fit else {}
        self._sides = {word: side for word, side in sides.items() if word not in definitions}
        self.definitions = definitions
        self._unparsed_names = unparsed_names
        self._values: dict[str, e.Expr] = {}  # each let and const that has been resolved
        self._expanding: list[str] = []  # the definitions being expanded, outermost first
        # An expansion that folds to one number has a small result, so the work is limited too.
        self._steps = 0  # calls of `resolve` within the outermost one
        self._depth = 0  # calls of `resolve` in progress

    def resolve(self, expr: e.Expr, arguments: _Arguments | None = None) -> e.Expr:
        """The expression with its names replaced. Those in `arguments` hide any definition."""
        self._steps = self._steps + 1 if self._depth else 0
        if self._depth > 1.5 * limits.NESTING:
            message = f"let and form are nested more than {limits.NESTING} levels deep here"
            raise ModelError(message, expr.span, "Simplify the definitions.")
        self._depth += 1
        try:
            resolved = self._resolve_node(expr, arguments or {})
        finally:
            self._depth -= 1
        if max(resolved.size, self._steps // 2) > limits.EXPANDED_NODES:
            raise TooLarge(
                f"this expands to more than the limit of {limits.EXPANDED_NODES:,} operations",
                expr.span,
                "Look for a chain of let or form that each use the one before several times.",
            )
        return check_nesting(resolved)

    def numeric(self, expr: e.Expr, arguments: _Arguments | None = None) -> e.Expr:
        """As `resolve`, where text is not allowed."""
        return require_numeric(self.resolve(expr, arguments))

    def number(self, expr: e.Expr, what: str) -> float:
        """The value of an expression that must be constant. An error calls it `what`."""
        resolved = self.numeric(expr)
        if not isinstance(resolved, e.Number):
            remedy = "Use numbers and constants only; an expression of columns goes in a 'let'."
            raise ModelError(f"{what} must be a fixed number", expr.span, remedy)
        return resolved.value

    def table(self, name: str, span: Span | None) -> syntax.TableStatement:
        """The statement that defines a table. `span` is where the name is used."""
        definition = self.definitions.get(name)
        if isinstance(definition, syntax.TableStatement):
            return definition
        raise self._unknown("table", name, span, self._names_of_kind(syntax.TableStatement))

    def per(self, clause: syntax.Clause | None) -> tuple[e.Column, ...]:
        """The checked columns of a `per` clause; none if there is no clause."""
        columns: tuple[e.Column, ...] = clause.value if clause else ()
        for position, column in enumerate(columns):
            self.table(column.table, column.span)
            if column in columns[:position]:
                raise ModelError("this column is listed twice", column.span, "Keep one.")
        return columns

    def sides_named_in(self, expr: e.Expr) -> Iterator[syntax.Name]:
        """Each `measured` or `fitted` in an unresolved expression, or in a let or form it uses."""
        pending: list[tuple[e.Expr, tuple[str, ...]]] = [(expr, ())]
        seen: set[str] = set()
        while pending:
            body, hidden = pending.pop()
            for node in body.walk():
                if not isinstance(node, syntax.Name | syntax.Apply) or node.name in (
                    *hidden,
                    *seen,
                ):
                    continue
                seen.add(node.name)
                definition = self.definitions.get(node.name)
                if isinstance(definition, syntax.LetStatement):
                    pending.append((definition.body, ()))
                elif isinstance(definition, syntax.FormStatement):
                    pending.append((definition.body, definition.arguments))
                elif isinstance(node, syntax.Name) and node.name in self._sides:
                    yield node

    def _side(self, use: syntax.Name) -> e.Expr:
        """`measured` or `fitted`. A mistake in it is left for the `fit` statement to report."""
        if use.name not in self._values:
            try:
                with self._expansion_of(use.name, use.span):
                    self._values[use.name] = self.numeric(self._sides[use.name])
            except TooLarge:
                raise
            except ModelError as error:
                raise AlreadyReported from error
        return self._values[use.name]

    def _names_of_kind(self, *kinds: type) -> list[str]:
        return [
            name for name, definition in self.definitions.items() if isinstance(definition, kinds)
        ]

    def _unknown(self, what: str, name: str, span: Span | None, known: list[str]) -> Exception:
        """The exception for an undefined name, with a suggestion from those `known`."""
        if name in self._unparsed_names or "import" in self._unparsed_names:
            return AlreadyReported()
        return ModelError(f"unknown {what} '{name}'", span, suggest(name, known, f"{what}s"))

    @contextmanager
    def _expansion_of(self, name: str, span: Span | None) -> Iterator[None]:
        """Mark a definition as being expanded within the block, and refuse a recursive one."""
        if name in self._expanding:
            cycle = " -> ".join([*self._expanding[self._expanding.index(name) :], name])
            message = f"'{name}' is defined in terms of itself, in a cycle: {cycle}"
            raise ModelError(message, span, "Rewrite one of them without the others.")
        self._expanding.append(name)
        try:
            yield
        finally:
            self._expanding.pop()

    def _resolve_node(self, expr: e.Expr, arguments: _Arguments) -> e.Expr:
        match expr:
            case syntax.Name():
                return self._resolve_name(expr, arguments)
            case syntax.Apply(name, args):
                return self._resolve_apply(
                    name, [self.resolve(arg, arguments) for arg in args], expr.span
                )
            case e.Call(function, args):
                return simplified_call(
                    function, [self.resolve(arg, arguments) for arg in args], expr.span
                )
            case e.If():
                test, then, otherwise = [self.numeric(part, arguments) for part in expr.children]
                if isinstance(test, e.Number):
                    return then if test.value else otherwise
                return e.If(test, then, otherwise, span=expr.span)
            case syntax.Total():
                return self._resolve_total(expr, arguments)
            case e.Column(table):
                self.table(table, expr.span)
        return expr

    def _resolve_total(self, total: syntax.Total, arguments: _Arguments) -> e.Expr:
        """A `sum(...)`, `integral(...)` or `mean(...)`, in terms of `Sum` nodes."""
        word, span = total.word, total.span
        if word not in (words := ("sum", "integral", "mean")):
            raise ModelError(
                f"'{word}' cannot run over a table", span, suggest(word, words, "words")
            )
        if self.table(total.table, span).is_points:
            remedy = "Sum over an objects table; it may be read from the same file."
            raise ModelError(f"'{total.table}' holds the points, not objects", span, remedy)
        if total.weight and word != "mean":
            remedy = "Multiply by the weight, or write mean(...)."
            raise ModelError("only a mean has 'weighted by'", total.weight.span, remedy)
        radius, count, condition, weight = (
            part and self.numeric(part, arguments)
            for part in (total.radius, total.count, total.condition, total.weight)
        )
        tests = e.operands("and", condition) if condition else []
        # Tests of the data select the pairs once. Tests of estimates must stay in the body.
        where = _conjunction([test for test in tests if not test.refs])
        estimated_condition = _conjunction([test for test in tests if test.refs])
        nearest = _nearest_count(total, count, estimated_condition) if count else None
        over = e.Neighbourhood(total.table, radius, where, nearest, word)
        return totals.as_sums(
            over, estimated_condition, self.numeric(total.body, arguments), weight, span
        )

    def _resolve_name(self, use: syntax.Name, arguments: _Arguments) -> e.Expr:
        """Look a name up: in a form's arguments, then the definitions, then the built-in names."""
        name = use.name
        definition = self.definitions.get(name)
        if name in arguments:
            return select_level(arguments[name], use) if use.levels else arguments[name]
        value: e.Expr
        if isinstance(definition, syntax.EstimateStatement):
            value = e.Ref(name, self.per(definition.clauses.get("per")))
        elif isinstance(definition, syntax.ConstStatement | syntax.LetStatement):
            if name not in self._values:
                with self._expansion_of(name, use.span):
                    if isinstance(definition, syntax.LetStatement):
                        self._values[name] = self.resolve(definition.body)
                    else:
                        self._values[name] = self._resolve_const(definition)
            value = self._values[name]
        elif definition is not None:
            is_form = isinstance(definition, syntax.FormStatement)
            remedy = f"Call it: {name}(...)." if is_form else f"Name a column: {name}.COLUMN."
            raise ModelError(f"'{name}' is a {'form' if is_form else 'table'}", use.span, remedy)
        elif name in self._sides:
            return select_level(self._side(use), use) if use.levels else self._side(use)
        elif name in ("distance", "pi"):
            value = e.Distance() if name == "distance" else e.Number(math.pi)
        elif name in PAIR_VARIABLES:
            value = e.PairVariable(name)
        else:
            kinds = (syntax.EstimateStatement, syntax.ConstStatement, syntax.LetStatement)
            known = [*arguments, *self._names_of_kind(*kinds), "distance", *PAIR_VARIABLES, "pi"]
            known += self._sides
            error = self._unknown("name", name, use.span, known)
            if isinstance(error, ModelError) and not (error.remedy or "").startswith("Did"):
                remedy = f"{error.remedy} A column is written TABLE.{name}."
                error = ModelError(error.message, use.span, remedy)
            raise error
        if use.levels:
            return select_level(value, use)
        # A later error in a let's body should point into that body, and not at this use.
        keeps_span = isinstance(definition, syntax.LetStatement) and not isinstance(value, e.Number)
        return value if keeps_span else replace(value, span=use.span)

    def _resolve_const(self, const: syntax.ConstStatement) -> e.Expr:
        """A `Lookup` for a constant with a value for each level; otherwise its number or text."""
        per = self.per(const.per)
        what = f"the constant '{const.name}'"
        if isinstance(const.value, dict) and len(per) == 1:
            values = {level: self.number(value, what) for level, value in const.value.items()}
            listed = tuple((level, value) for level, value in values.items() if level is not None)
            return e.Lookup(const.name, per[0], listed, values.get(None))
        if per or isinstance(const.value, dict):
            remedy = f"Write: const {const.name} per TABLE.COLUMN = {{LEVEL: NUMBER, ...}};"
            message = "values by level need one 'per' column and a list in braces"
            raise ModelError(message, const.span, remedy)
        value = self.resolve(const.value)
        return value if isinstance(value, e.Text) else e.Number(self.number(const.value, what))

    def _resolve_apply(self, name: str, args: list[e.Expr], span: Span | None) -> e.Expr:
        """Resolve `name(args)`.

        The first to have the name wins: the model's forms, `missing`, `operations.FUNCTIONS`, the
        libraries' forms, plugins' functions, and last `operations.OVERRIDABLE`.
        """
        form = self.definitions.get(name)
        if isinstance(form, syntax.FormStatement):
            return self._expand(form, args, span)
        if name == "missing":
            check_argument_count(name, len(args), 1, 1, span)
            columns = [node for node in args[0].walk() if isinstance(node, e.Column)]
            if not columns or not args[0].is_data:
                raise ModelError("missing() tests a column", span, "Write missing(TABLE.COLUMN).")
            return e.chain("or", [e.Missing(column, span=span) for column in columns], e.ZERO)
        if name not in operations.FUNCTIONS:
            forms = library_forms()
            if name in forms:
                # A library sees its own names only, so the user's cannot change its meaning.
                owner, form = forms[name]
                names = Names({definition.name: definition for definition in library(owner)})
                return replace(names._expand(form, args, span), span=span)
            plugins = operations.plugin_functions()
            if name in operations.OVERRIDABLE and name in plugins:
                name = operations.PLUGIN_PREFIX + name
            elif name in ("mean", "integral") and name not in plugins:
                remedy = f"Write {name}(TABLE within R: EXPRESSION)."
                raise ModelError(f"'{name}' needs a table to run over", span, remedy)
            elif name not in operations.OVERRIDABLE and name not in plugins:
                known = [
                    *self._names_of_kind(syntax.FormStatement),
                    *operations.FUNCTIONS,
                    "missing",
                    *forms,
                ]
                raise self._unknown(
                    "function", name, span, [*known, *operations.OVERRIDABLE, *plugins]
                )
        function = operations.function(name)
        check_argument_count(name, len(args), function.fewest, function.most, span)
        return simplified_call(name, args, span)

    def _expand(self, form: syntax.FormStatement, args: list[e.Expr], span: Span | None) -> e.Expr:
        """The body of a form, with `args` in place of its arguments."""
        if len(args) != len(form.arguments):
            wanted = counted(len(form.arguments), "argument")
            remedy = f"Write {form.name}({', '.join(form.arguments)})."
            raise ModelError(f"'{form.name}' takes {wanted}, not {len(args)}", span, remedy)
        with self._expansion_of(form.name, span):
            return self.resolve(form.body, dict(zip(form.arguments, args)))


def _conjunction(tests: list[e.Expr]) -> e.Expr | None:
    return e.chain("and", tests, e.ONE) if tests else None


def _nearest_count(total: syntax.Total, count: e.Expr, estimated_condition: e.Expr | None) -> int:
    if not isinstance(count, e.Number) or count.value < 1 or count.value % 1:
        message = "'nearest' needs a fixed whole number, 1 or more"
        remedy = "To try several, make it a constant and use --set."
        raise ModelError(message, (total.count or total).span, remedy)
    if estimated_condition is not None:
        remedy = "Estimate a radius after 'within', or move the condition into an 'if' in the sum."
        message = "'nearest' counts after 'where', so that cannot depend on an estimate"
        raise ModelError(message, estimated_condition.span or total.span, remedy)
    return int(min(count.value, 2**31))

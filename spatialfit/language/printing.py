"""Write an expression back in the model language, for messages and comments."""

from __future__ import annotations

import re
from typing import NamedTuple

from spatialfit.language import expressions as e
from spatialfit.language.dates import Date, iso_text
from spatialfit.language.fold import Fold
from spatialfit.language.operations import PLUGIN_PREFIX

# As in the grammar, an operator of higher precedence binds more tightly.
_IF = 0
_COMPARISON = 4
_ATOM = 9
_PRECEDENCE = {"or": 1, "and": 2, "not": 3, "+": 5, "*": 6, "/": 6, "neg": 7, "^": 8}
_PRECEDENCE |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], _COMPARISON)


def quoted(text: str) -> str:
    """The text as a string literal of the language."""
    return '"' + text.replace('"', '""') + '"'


def as_conjunct(expr: e.Expr) -> str:
    """The expression's text, in brackets if it needs them beside an `and`."""
    return show(expr, _PRECEDENCE["and"])


def word(text: str) -> str:
    """A column's name, in quotes if it needs them."""
    return text if re.fullmatch(r"[^\W\d]\w*", text) else quoted(text)


def indexed(name: str, levels: tuple[str, ...]) -> str:
    """A name with its levels, as in `b`, `b[1]` or `b["pine", "oak"]`."""
    shown = [level if re.fullmatch(r"-?[0-9]+", level) else quoted(level) for level in levels]
    return f"{name}[{', '.join(shown)}]" if levels else name


def show(expr: e.Expr, at_least: int = 0) -> str:
    """The expression's text, in brackets if its precedence is below `at_least`."""
    return _Printer().value(expr).as_operand(at_least)


def sum_heading(over: e.Neighbourhood) -> str:
    """The part of a sum before its colon, such as `trees within 20 where trees.dbh > 5`."""
    within = f" within {show(over.radius)}" if over.radius else ""
    nearest = f" nearest {over.nearest}" if over.nearest else ""
    where = f" where {show(over.where)}" if over.where else ""
    return f"{over.table}{within}{nearest}{where}"


class _Printed(NamedTuple):
    """An expression's text, and the precedence of its outermost operator."""

    text: str
    precedence: int = _ATOM

    def as_operand(self, least: int) -> str:
        """The text, in brackets if its precedence is below `least`."""
        return self.text if self.precedence >= least else f"({self.text})"


class _Printer(Fold[_Printed]):
    """Prints an expression with no more brackets than it needs."""

    def leaf(self, expr: e.Expr) -> _Printed:
        match expr:
            case Date(days):
                return _Printed(quoted(iso_text(days)))
            case e.Number(value):
                text = repr(value).removesuffix(".0")
                return _Printed(text, _ATOM if value >= 0 else _PRECEDENCE["neg"])
            case e.Text(text):
                return _Printed(quoted(text))
            case e.Column(table, name):
                return _Printed(f"{table}.{word(name)}")
            case e.Lookup(name) | e.PairVariable(name):
                return _Printed(name)
            case e.Ref(name, _, levels):
                return _Printed(indexed(name, levels))
            case e.Missing(column):
                return _Printed(f"missing({show(column)})")
            case e.SameLabel(column, other):
                return _Printed(f"{show(column)} == {show(other)}", _COMPARISON)
            case e.Within(radius):
                return _Printed(f"distance <= {show(radius, _COMPARISON + 1)}", _COMPARISON)
            case e.Sum(over):
                name = "sum" if over.word == "sum" else "integral"
                return _Printed(f"{name}({sum_heading(over)}: {_product_text(_factors(expr))})")
        return _Printed("distance" if isinstance(expr, e.Distance) else "measure")

    def choose(self, expr: e.If, test: _Printed, then: _Printed, otherwise: _Printed) -> _Printed:
        return _Printed(f"if {test.text} then {then.text} else {otherwise.text}", _IF)

    def call(self, expr: e.Call, args: list[_Printed]) -> _Printed:
        match expr:
            case e.Call("not", (e.SameLabel(column, other),)):
                return _Printed(f"{show(column)} != {show(other)}", _COMPARISON)
            case e.Call("/", (e.Sum() as numerator, e.Sum() as denominator)) if mean := _mean_text(
                numerator, denominator
            ):
                return _Printed(mean)
        function = expr.function
        if function not in _PRECEDENCE:
            name = function.removeprefix(PLUGIN_PREFIX)
            return _Printed(f"{name}({', '.join(arg.text for arg in args)})")
        precedence = _PRECEDENCE[function]
        if len(args) == 1:
            sign = "-" if function == "neg" else "not "
            return _Printed(sign + args[0].as_operand(precedence), precedence)
        if function == "^":
            return _Printed(
                f"{args[0].as_operand(_ATOM)}^{args[1].as_operand(precedence)}", precedence
            )
        # Comparisons do not chain, so one on the left of another needs brackets.
        text = args[0].as_operand(precedence + 1 if precedence == _COMPARISON else precedence)
        for arg, shown in zip(expr.args[1:], args[1:]):
            if function == "+" and isinstance(arg, e.Call) and arg.function == "neg":
                text += f" - {self.value(arg.args[0]).as_operand(precedence + 1)}"
            else:
                text += f" {function} {shown.as_operand(precedence + 1)}"
        return _Printed(text, precedence)


def _factors(total: e.Sum) -> list[e.Expr]:
    """The factors of the body as it was written: with the density, and without the measure."""
    if total.over.word == "sum":
        return [total.body]
    density = e.operands("*", total.over.density) if total.over.density else []
    return [factor for factor in density + e.operands("*", total.body) if factor != e.Measure()]


def _product_text(factors: list[e.Expr]) -> str:
    return show(e.chain("*", factors, e.ONE))


def _mean_text(numerator: e.Sum, denominator: e.Sum) -> str | None:
    """The `mean(...)` that was rewritten as this ratio of sums; None if it is another ratio."""
    if (numerator.over.word, denominator.over.word) != ("mean", "weights"):
        return None
    factors, weights = _factors(numerator), _factors(denominator)
    for weight in weights:
        if weight not in factors:
            return None
        factors.remove(weight)
    weighted = f" weighted by {_product_text(weights)}" if weights else ""
    return f"mean({sum_heading(numerator.over)}: {_product_text(factors)}{weighted})"

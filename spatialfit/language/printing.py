"""Write an expression back in the model language, for messages and comments."""

from __future__ import annotations

import re
from typing import NamedTuple

from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.operations import PLUGIN_PREFIX

_BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "*": 6, "/": 6, "neg": 7, "^": 8}
_BINDING |= dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 4)
_ATOM = 9


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def word(text: str) -> str:
    """A column's name, in quotes if it needs them."""
    return text if re.fullmatch(r"[^\W\d]\w*", text) else quoted(text)


def indexed(name: str, levels: tuple[str, ...]) -> str:
    """`b`, `b[1]` or `b["pine", "oak"]`."""
    shown = [level if re.fullmatch(r"-?[0-9]+", level) else quoted(level) for level in levels]
    return f"{name}[{', '.join(shown)}]" if levels else name


def show(expr: e.Expr, at_least: int = 0) -> str:
    """The expression's text, in brackets if it binds looser than `at_least`."""
    return _Printer().value(expr).binding_at(at_least)


def heading(over: e.Neighbourhood) -> str:
    """What stands between the bracket and the colon of a sum."""
    within = f" within {show(over.radius)}" if over.radius else ""
    nearest = f" nearest {over.nearest}" if over.nearest else ""
    where = f" where {show(over.where)}" if over.where else ""
    return f"{over.table}{within}{nearest}{where}"


class _Text(NamedTuple):
    text: str
    binding: int = _ATOM

    def binding_at(self, least: int) -> str:
        return self.text if self.binding >= least else f"({self.text})"


class _Printer(Fold[_Text]):
    def leaf(self, expr: e.Expr) -> _Text:
        match expr:
            case e.Number(value):
                text = repr(value).removesuffix(".0")
                return _Text(text, _ATOM if value >= 0 else _BINDING["neg"])
            case e.Text(text):
                return _Text(quoted(text))
            case e.Column(table, name):
                return _Text(f"{table}.{word(name)}")
            case e.Lookup(name) | e.PairVariable(name):
                return _Text(name)
            case e.Ref(name, _, levels):
                return _Text(indexed(name, levels))
            case e.Missing(column):
                return _Text(f"missing({show(column)})")
            case e.Same(column, other):
                return _Text(f"{show(column)} == {show(other)}", 4)
            case e.Within(radius):
                return _Text(f"distance <= {show(radius, 5)}", 4)
            case e.Sum(over):
                name = "sum" if over.word == "sum" else "integral"
                return _Text(f"{name}({heading(over)}: {_product(_factors(expr))})")
        return _Text("distance" if isinstance(expr, e.Distance) else "measure")

    def choose(self, expr: e.If, test: _Text, then: _Text, otherwise: _Text) -> _Text:
        return _Text(f"if {test.text} then {then.text} else {otherwise.text}", 0)

    def call(self, expr: e.Call, args: list[_Text]) -> _Text:
        match expr:
            case e.Call("not", (e.Same(column, other),)):
                return _Text(f"{show(column)} != {show(other)}", 4)
            case e.Call("/", (e.Sum() as top, e.Sum() as bottom)) if mean := _mean(top, bottom):
                return _Text(mean)
        function = expr.function
        if function not in _BINDING:
            name = function.removeprefix(PLUGIN_PREFIX)
            return _Text(f"{name}({', '.join(arg.text for arg in args)})")
        binding = _BINDING[function]
        if len(args) == 1:
            sign = "-" if function == "neg" else "not "
            return _Text(sign + args[0].binding_at(binding), binding)
        if function == "^":
            return _Text(f"{args[0].binding_at(_ATOM)}^{args[1].binding_at(binding)}", binding)
        text = args[0].binding_at(binding + (binding == 4))
        for arg, shown in zip(expr.args[1:], args[1:]):
            if function == "+" and isinstance(arg, e.Call) and arg.function == "neg":
                text += f" - {self.value(arg.args[0]).binding_at(binding + 1)}"
            else:
                text += f" {function} {shown.binding_at(binding + 1)}"
        return _Text(text, binding)


def _factors(total: e.Sum) -> list[e.Expr]:
    """The factors of the body as it was written: with the density, and without the measure."""
    if total.over.word == "sum":
        return [total.body]
    density = e.operands("*", total.over.density) if total.over.density else []
    return [f for f in density + e.operands("*", total.body) if f != e.Measure()]


def _product(factors: list[e.Expr]) -> str:
    return show(e.chain("*", factors, e.ONE))


def _mean(top: e.Sum, bottom: e.Sum) -> str | None:
    if (top.over.word, bottom.over.word) != ("mean", "weights"):
        return None
    factors, weights = _factors(top), _factors(bottom)
    for weight in weights:
        if weight not in factors:
            return None
        factors.remove(weight)
    weighted = f" weighted by {_product(weights)}" if weights else ""
    return f"mean({heading(top.over)}: {_product(factors)}{weighted})"

"""Write an expression back in the model language, for messages and comments."""

from __future__ import annotations

import re

from spatialfit.language import expressions as e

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
    text, binding = _write(expr)
    return text if binding >= at_least else f"({text})"


def _write(expr: e.Expr) -> tuple[str, int]:
    match expr:
        case e.Number(value):
            return repr(value).removesuffix(".0"), _ATOM if value >= 0 else _BINDING["neg"]
        case e.Text(text):
            return quoted(text), _ATOM
        case e.Column(table, name):
            return f"{table}.{word(name)}", _ATOM
        case e.Lookup(name):
            return name, _ATOM
        case e.Ref(name, _, levels):
            return indexed(name, levels), _ATOM
        case e.Missing(column):
            return f"missing({show(column)})", _ATOM
        case e.Same(column, other):
            return f"{show(column)} == {show(other)}", 4
        case e.Call("not", (e.Same(column, other),)):
            return f"{show(column)} != {show(other)}", 4
        case e.Within(radius):
            return f"distance <= {show(radius, 5)}", 4
        case e.If(condition, then, otherwise):
            return f"if {show(condition)} then {show(then)} else {show(otherwise)}", 0
        case e.Sum(over, body):
            within = f" within {show(over.radius)}" if over.radius else ""
            where = f" where {show(over.where)}" if over.where else ""
            return f"sum({over.table}{within}{where}: {show(body)})", _ATOM
        case e.Call(function, args):
            return _call(function, args), _BINDING.get(function, _ATOM)
    assert isinstance(expr, e.Distance)
    return "distance", _ATOM


def _call(function: str, args: tuple[e.Expr, ...]) -> str:
    if function not in _BINDING:
        return f"{function}({', '.join(map(show, args))})"
    binding = _BINDING[function]
    if len(args) == 1:
        return ("-" if function == "neg" else "not ") + show(args[0], binding)
    if function == "^":
        return f"{show(args[0], _ATOM)}^{show(args[1], binding)}"
    text = show(args[0], binding + (binding == 4))
    for arg in args[1:]:
        if function == "+" and isinstance(arg, e.Call) and arg.function == "neg":
            text += f" - {show(arg.args[0], binding + 1)}"
        else:
            text += f" {function} {show(arg, binding + 1)}"
    return text

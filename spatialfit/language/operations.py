"""Operators and functions on arrays, with their derivatives. A condition is 1, 0 or NaN."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import ModelError
from spatialfit.plugins import load_plugin, registered

Partial = Callable[[int, Sequence[Floats], Floats], Any]


@dataclass(frozen=True)
class Function:
    """`partial(i, args, value)` is the derivative by argument i; None where that is always 0."""

    apply: Callable[..., Any]
    partial: Partial | None
    fewest: int = 1
    most: int | None = 1


def _folded(operation: Callable[[Any, Any], Any], partial: Partial | None) -> Function:
    return Function(lambda *args: reduce(operation, args), partial, 2, None)


def _comparison(operation: np.ufunc) -> Function:
    def compare(a: Floats, b: Floats) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, operation(a, b))

    return Function(compare, None, 2, 2)


def _both(a: Floats, b: Floats) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a) * np.sign(b)))


def _not(a: Floats) -> Any:
    return 1.0 - np.abs(np.sign(a))


def _product_partial(i: int, args: Sequence[Floats], _: Floats) -> Any:
    return reduce(np.multiply, (arg for j, arg in enumerate(args) if j != i))


def _power_partial(i: int, args: Sequence[Floats], value: Floats) -> Any:
    base, exponent = args
    if i == 0:
        return exponent * base ** (exponent - 1)
    return value * np.log(np.where(base == 0, 1.0, base))


def _extreme_partial(i: int, args: Sequence[Floats], value: Floats) -> Any:
    return reduce(np.logical_and, (arg != value for arg in args[:i]), args[i] == value)


OPERATORS = {
    "+": _folded(np.add, lambda i, x, v: 1.0),
    "*": _folded(np.multiply, _product_partial),
    "/": Function(np.divide, lambda i, x, v: (-v if i else 1.0) / x[1], 2, 2),
    "^": Function(np.power, _power_partial, 2, 2),
    "neg": Function(np.negative, lambda i, x, v: -1.0),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "and": _folded(_both, None),
    "or": _folded(lambda a, b: _not(_both(_not(a), _not(b))), None),
    "not": Function(_not, None),
}
NAMED = {
    "exp": Function(np.exp, lambda i, x, v: v),
    "log": Function(np.log, lambda i, x, v: 1 / x[0]),
    "log10": Function(np.log10, lambda i, x, v: 1 / (x[0] * np.log(10))),
    "sqrt": Function(np.sqrt, lambda i, x, v: 0.5 / v),
    "abs": Function(np.abs, lambda i, x, v: np.sign(x[0])),
    "sin": Function(np.sin, lambda i, x, v: np.cos(x[0])),
    "cos": Function(np.cos, lambda i, x, v: -np.sin(x[0])),
    "min": _folded(np.minimum, _extreme_partial),
    "max": _folded(np.maximum, _extreme_partial),
}


def _special(name: str) -> Callable[[Floats], Any]:
    def apply(x: Floats) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return apply


def _bell(x: Floats) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-x * x)


def _angle_partial(i: int, args: Sequence[Floats], _: Floats) -> Any:
    y, x = args
    return (-y if i else x) / (x * x + y * y)


# Packages could define these names before we did, so their forms and functions come first.
YIELDING = {
    "tan": Function(np.tan, lambda i, x, v: 1 + v * v),
    "tanh": Function(np.tanh, lambda i, x, v: 1 - v * v),
    "atan": Function(np.arctan, lambda i, x, v: 1 / (1 + x[0] * x[0])),
    "atan2": Function(np.arctan2, _angle_partial, 2, 2),
    "erf": Function(_special("erf"), lambda i, x, v: _bell(x[0])),
    "erfc": Function(_special("erfc"), lambda i, x, v: -_bell(x[0])),
    "lgamma": Function(_special("gammaln"), lambda i, x, v: _special("digamma")(x[0])),
}
PLUGIN_PREFIX = "plugin."  # in a `Call` of a package's function that has one of those names


def function(name: str) -> Function:
    """The operator, built-in function or plugin function of a `Call`."""
    ours = OPERATORS.get(name) or NAMED.get(name) or YIELDING.get(name)
    return ours or _plugin(name.removeprefix(PLUGIN_PREFIX))


def choose(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    """`if`: the branch not taken may be anything, and an unknown condition gives NaN."""
    chosen = np.where(condition != 0, then, otherwise)
    unknown = np.isnan(condition)
    return np.where(unknown, np.nan, chosen) if unknown.any() else chosen


@cache
def _plugin(name: str) -> Function:
    """Wrap a package's vectorised function; central differences stand in for its derivative."""
    target = load_plugin("functions", name)

    def apply(*args: Floats) -> Floats:
        arrays = np.broadcast_arrays(*args)
        try:
            result = np.asarray(target(*(array.flatten() for array in arrays)), dtype=float)
            return result.reshape(arrays[0].shape)
        except Exception as error:
            raise ModelError(
                f"the plugin function '{name}' failed: {error}",
                remedy="It must take arrays of one length and return an array of that length.",
            ) from error

    def partial(i: int, args: Sequence[Floats], _: Floats) -> Any:
        step = 6e-6 * np.maximum(np.abs(args[i]), 1e-3)
        above, below = (apply(*args[:i], args[i] + h, *args[i + 1 :]) for h in (step, -step))
        return (above - below) / (2 * step)

    return Function(apply, partial, *_arity(target))


def _arity(target: Callable[..., Any]) -> tuple[int, int | None]:
    if isinstance(target, np.ufunc):
        return target.nin, target.nin
    try:
        parameters = inspect.signature(target).parameters.values()
    except (TypeError, ValueError):
        return 1, None
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    fewest = max(1, sum(p.default is p.empty for p in positional))
    return fewest, None if any(p.kind == p.VAR_POSITIONAL for p in parameters) else len(positional)


def plugin_functions() -> list[str]:
    """The functions that installed packages add."""
    return [name for name in registered("functions") if name not in OPERATORS | NAMED]

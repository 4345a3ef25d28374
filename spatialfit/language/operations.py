"""The operators and functions of the model language, on arrays, with their partial derivatives.

All work element by element, on arguments that broadcast together. NaN stands for a missing or
undefined value. A condition is 1, 0 or NaN, and follows Kleene's three-valued logic: `0 and NaN` is
0, `1 or NaN` is 1, and any other result that involves NaN is NaN.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import ModelError
from spatialfit.finite_differences import partial_derivative
from spatialfit.plugins import load_plugin, registered

Partial = Callable[[int, Sequence[Floats], Floats], Any]


@dataclass(frozen=True)
class Function:
    """An operator or function of the language.

    Attributes:
        apply: `apply(*args)` is its value.
        partial: `partial(i, args, value)` is its derivative by argument i, given the `value`
            that `apply` returned. None for a condition, whose derivative is taken as 0.
        fewest, most: How many arguments it takes. `most` is None if there is no limit.
    """

    apply: Callable[..., Any]
    partial: Partial | None
    fewest: int = 1
    most: int | None = 1


def _variadic(operation: Callable[[Any, Any], Any], partial: Partial | None) -> Function:
    """A binary operation, extended to two or more arguments."""
    return Function(lambda *args: reduce(operation, args), partial, 2, None)


def _comparison(operation: np.ufunc) -> Function:
    def compare(a: Floats, b: Floats) -> Any:
        return np.where(np.isnan(a) | np.isnan(b), np.nan, operation(a, b))

    return Function(compare, None, 2, 2)


def _and(a: Floats, b: Floats) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, np.abs(np.sign(a) * np.sign(b)))


def _not(a: Floats) -> Any:
    return 1.0 - np.abs(np.sign(a))


def _product_partial(i: int, args: Sequence[Floats], _: Floats) -> Any:
    return reduce(np.multiply, (arg for j, arg in enumerate(args) if j != i))


def _power_partial(i: int, args: Sequence[Floats], value: Floats) -> Any:
    """Derivatives of base^exponent. By the exponent it is 0 at a base of 0, which is its limit."""
    base, exponent = args
    if i == 0:
        return exponent * base ** (exponent - 1)
    return value * np.log(np.where(base == 0, 1.0, base))


def _min_max_partial(i: int, args: Sequence[Floats], value: Floats) -> Any:
    """1 for the first argument that attains the minimum or maximum, and 0 for the others."""
    return reduce(np.logical_and, (arg != value for arg in args[:i]), args[i] == value)


def _scipy_special(name: str) -> Callable[[Floats], Any]:
    """A function of `scipy.special`, which is slow to import and so is loaded on first use."""

    def apply(x: Floats) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return apply


def _exprel_partial(_: int, args: Sequence[Floats], value: Floats) -> Any:
    (x,) = args
    return np.where(np.abs(x) < 1e-5, 0.5 + x / 3, (np.exp(x) - value) / x)


EXPREL = "(exp(x) - 1) / x"  # proofs write it; no model or plugin can have such a name
# In each derivative, `i` is the argument's position, `x` the arguments and `v` the value.
OPERATORS = {
    "+": _variadic(np.add, lambda i, x, v: 1.0),
    "*": _variadic(np.multiply, _product_partial),
    "/": Function(np.divide, lambda i, x, v: (-v if i else 1.0) / x[1], 2, 2),
    "^": Function(np.power, _power_partial, 2, 2),
    "neg": Function(np.negative, lambda i, x, v: -1.0),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "and": _variadic(_and, None),
    "or": _variadic(lambda a, b: _not(_and(_not(a), _not(b))), None),
    "not": Function(_not, None),
    EXPREL: Function(_scipy_special("exprel"), _exprel_partial),
}
FUNCTIONS = {
    "exp": Function(np.exp, lambda i, x, v: v),
    "log": Function(np.log, lambda i, x, v: 1 / x[0]),
    "log10": Function(np.log10, lambda i, x, v: 1 / (x[0] * np.log(10))),
    "sqrt": Function(np.sqrt, lambda i, x, v: 0.5 / v),
    "abs": Function(np.abs, lambda i, x, v: np.sign(x[0])),
    "sin": Function(np.sin, lambda i, x, v: np.cos(x[0])),
    "cos": Function(np.cos, lambda i, x, v: -np.sin(x[0])),
    "min": _variadic(np.minimum, _min_max_partial),
    "max": _variadic(np.maximum, _min_max_partial),
}


def _erf_derivative(x: Floats) -> Any:
    return 2 / np.sqrt(np.pi) * np.exp(-x * x)


def _atan2_partial(i: int, args: Sequence[Floats], _: Floats) -> Any:
    y, x = args
    return (-y if i else x) / (x * x + y * y)


# A library's form or a plugin's function of the same name takes precedence over these, so that
# packages which define them keep their meaning.
OVERRIDABLE = {
    "tan": Function(np.tan, lambda i, x, v: 1 + v * v),
    "tanh": Function(np.tanh, lambda i, x, v: 1 - v * v),
    "atan": Function(np.arctan, lambda i, x, v: 1 / (1 + x[0] * x[0])),
    "atan2": Function(np.arctan2, _atan2_partial, 2, 2),
    "erf": Function(_scipy_special("erf"), lambda i, x, v: _erf_derivative(x[0])),
    "erfc": Function(_scipy_special("erfc"), lambda i, x, v: -_erf_derivative(x[0])),
    "lgamma": Function(_scipy_special("gammaln"), lambda i, x, v: _scipy_special("digamma")(x[0])),
}
PLUGIN_PREFIX = "plugin."  # marks a `Call` of a plugin's function that overrides one of those


def function(name: str) -> Function:
    """The operator, built-in function or plugin function of a `Call`."""
    built_in = OPERATORS.get(name) or FUNCTIONS.get(name) or OVERRIDABLE.get(name)
    return built_in or _plugin(name.removeprefix(PLUGIN_PREFIX))


def choose(condition: Floats, then: Floats, otherwise: Floats) -> Floats:
    """Evaluate an `if`. The branch not taken may be NaN; a condition of NaN gives NaN."""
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
        return partial_derivative(apply, args, i, least_size=1e-3)

    return Function(apply, partial, *_arity(target))


def _arity(target: Callable[..., Any]) -> tuple[int, int | None]:
    """The fewest and most positional arguments that a function takes; None for no limit."""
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
    """The names of the functions that installed packages add."""
    return [name for name in registered("functions") if name not in OPERATORS | FUNCTIONS]

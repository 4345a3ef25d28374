"""Decide which estimates are amplitudes: the choice that leaves the smallest grid.

Two estimates that multiply each other cannot both be linear. The choice is therefore a maximum
weight independent set, where an estimate weighs as much as it has parameters.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

from spatialfit.errors import ModelError, raise_all
from spatialfit.language import expressions as e
from spatialfit.language.model import Estimate
from spatialfit.language.operations import function

_UNBOUNDED_WEIGHT = 1e9  # the weight of an estimate that cannot be gridded, having no bounds
_EXACT_UP_TO = 24  # estimates that multiply each other; beyond it the choice is greedy


def linear_estimates(
    expr: e.Expr, estimates: Mapping[str, Estimate], levels: Mapping[str, int]
) -> frozenset[str]:
    """The estimates in which `expr` is jointly affine. `levels` counts their parameters."""
    nonlinear: set[str] = {name for name, each in estimates.items() if each.grid_size is not None}
    multiplied_with: dict[str, set[str]] = {name: set() for name in estimates}
    for node in expr.walk():
        nonlinear |= _made_nonlinear_by(node)
        if isinstance(node, e.Call) and node.function == "*":
            seen: set[str] = set()
            for factor in node.args:
                for name in factor.estimates:
                    multiplied_with[name] |= seen
                for name in seen:
                    multiplied_with[name] |= factor.estimates
                seen |= factor.estimates
    candidates = [
        name for name in estimates if name not in nonlinear and name not in multiplied_with[name]
    ]
    weights = {
        name: levels[name] if estimates[name].bounded else _UNBOUNDED_WEIGHT for name in candidates
    }
    linear = _heaviest_independent_set(weights, multiplied_with)
    raise_all(
        [
            _needs_bounds(
                estimates[name], multiplied_with[name] & linear if name in weights else set()
            )
            for name in estimates
            if name not in linear and not estimates[name].bounded
        ]
    )
    return linear


def is_affine(expr: e.Expr) -> bool:
    """Whether the expression is a constant plus multiples of its estimates."""
    for node in expr.walk():
        multiplies = isinstance(node, e.Call) and node.function == "*"
        if _made_nonlinear_by(node) or (
            multiplies and sum(bool(x.refs) for x in node.children) > 1
        ):
            return False
    return True


def abrupt_estimates(expr: e.Expr) -> frozenset[str]:
    """The radii and thresholds: the model jumps as they change, so their slope says nothing."""
    found: frozenset[str] = frozenset()
    for node in expr.walk():
        compares = isinstance(node, e.Call) and function(node.function).partial is None
        if compares or isinstance(node, e.If | e.Sum):
            found |= _made_nonlinear_by(node)
    return found


def _made_nonlinear_by(node: e.Expr) -> frozenset[str]:
    """The estimates that this one node makes nonlinear."""
    match node:
        case e.Call("+" | "neg" | "*"):
            return frozenset()
        case e.Call("/", (_, divisor)):
            return divisor.estimates
        case e.Call():
            return node.estimates
        case e.If(condition):
            return condition.estimates
        case e.Sum(over) if over.radius is not None:
            return over.radius.estimates
    return frozenset()


def _heaviest_independent_set(
    weights: Mapping[str, float], multiplied_with: Mapping[str, set[str]]
) -> frozenset[str]:
    """The heaviest set of names in which none multiplies another; ties go to the earliest."""

    @cache
    def best(names: tuple[str, ...]) -> tuple[float, frozenset[str]]:
        if not names:
            return 0.0, frozenset()
        first, rest = names[0], names[1:]
        weight, chosen = best(tuple(name for name in rest if name not in multiplied_with[first]))
        taken = weight + weights[first], chosen | {first}
        return taken if taken[0] >= best(rest)[0] else best(rest)

    contested = tuple(name for name in weights if multiplied_with[name] & weights.keys())
    chosen = set(weights) - set(contested)
    if len(contested) <= _EXACT_UP_TO:
        return frozenset(chosen | best(contested)[1])
    for name in sorted(contested, key=lambda name: (-weights[name], len(multiplied_with[name]))):
        if not multiplied_with[name] & chosen:
            chosen.add(name)
    return frozenset(chosen)


def _needs_bounds(estimate: Estimate, partners: set[str]) -> ModelError:
    why = f"multiplies '{min(partners)}'" if partners else "enters the model nonlinearly"
    return ModelError(
        f"'{estimate.name}' {why}, so it needs a lower and an upper bound",
        estimate.span,
        f"Add the range to search: estimate {estimate.name} ... in [LO, HI];",
    )

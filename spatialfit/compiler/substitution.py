"""Make a product inside a log link linear in as many estimates as possible.

The logarithm turns `top * exp(-(x / width)^2)` into `log(top) - x^2 * width^-2`. An estimate that
appears only as one monotone function is then replaced by that function, with its bounds mapped.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.limits import limits
from spatialfit.compiler.linearity import linear_estimates
from spatialfit.compiler.links import logarithm
from spatialfit.compiler.parameters import Parameter
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.links import LOG
from spatialfit.errors import ModelError
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.model import Estimate


@dataclass(frozen=True)
class _Change:
    """An estimate x becomes log(x), or else x^power."""

    power: float | None

    def forward(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.log(x) if self.power is None else x**self.power

    def back(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(x) if self.power is None else x ** (1 / self.power)


@dataclass(frozen=True, eq=False)
class Substitution:
    """A `problem` with the same best fit as the `original`, and the `changes` of its parameters."""

    original: Problem
    problem: Problem
    changes: Mapping[int, _Change]

    def forward(self, values: Floats) -> Floats:
        """The new problem's values for the original's."""
        result = values.copy()
        for position, change in self.changes.items():
            result[position] = change.forward(values[position])
        return result

    def back(self, values: Floats) -> Floats:
        """The original's values; one at a bound is exactly there."""
        result, parameters = values.copy(), self.original.parameters
        for p, change in self.changes.items():
            ends = [
                x
                for x in (parameters.lower[p], parameters.upper[p])
                if change.forward(x) == values[p]
            ]
            result[p] = ends[0] if ends else change.back(values[p])
        return np.asarray(result.clip(parameters.lower, parameters.upper))


def substitute(problem: Problem) -> Substitution | None:
    """None unless the criterion is convex in the log, and the model a product that is positive."""
    model, parameters, outside = problem.model, problem.parameters, list[e.Expr]()
    if LOG not in model.criterion.convex_in:
        return None
    logged = logarithm(model.prediction, outside)
    tied = {name for each in model.constraints for name in each.difference.estimates}
    free = {n for n, x in model.estimates.items() if x.lower >= 0 and x.grid_size is None} - tied
    for factor in outside:
        low, high = limits(model, problem.dataset, factor)
        # A mean of 0 can be a fit, which a logarithm would lose; an estimate can tend to it.
        tends = isinstance(factor, e.Ref) and factor.name in free
        if not ((high if tends else low) > 0).all():
            return None
    logged = _Rewriter(lambda expr: _powers_apart(expr, free)).value(logged)
    changes = {name: found for name in sorted(free) if (found := _sole_function(logged, name))}
    try:
        while True:  # a change is kept only if it makes its estimate linear
            inner, estimates = _changed(logged, model.estimates, changes)
            counts = Counter(item.estimate.name for item in parameters.items)
            linear = linear_estimates(inner, estimates, counts)
            if changes.keys() <= linear:
                break
            changes = {name: change for name, change in changes.items() if name in linear}
    except ModelError:  # an estimate without bounds would be nonlinear
        return None
    own = {
        p: changes[x.estimate.name]
        for p, x in enumerate(parameters.items)
        if x.estimate.name in changes
    }
    ends = np.array([parameters.lower, parameters.upper])
    for position, change in own.items():
        ends[:, position] = np.sort(change.forward(ends[:, position]))
    if (ends[1] == -np.inf).any() or (ends[0] == np.inf).any():  # held at 0
        return None
    items = tuple(Parameter(estimates[x.estimate.name], x.levels) for x in parameters.items)
    new = replace(
        problem,
        model=replace(model, prediction=e.call("exp", inner), estimates=estimates),
        parameters=replace(parameters, items=items, lower=ends[0], upper=ends[1]),
    )
    return Substitution(problem, new, own)


class _Rewriter(Fold[e.Expr]):
    """Applies a rule to each node, operands first. Radii and filters are left as they are."""

    def __init__(self, rule: Callable[[e.Expr], e.Expr]) -> None:
        super().__init__()
        self._rule = rule

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        return not expr.refs

    def leaf(self, expr: e.Expr) -> e.Expr:
        return replace(expr, body=self.value(expr.body)) if isinstance(expr, e.Sum) else expr

    def call(self, expr: e.Call, args: list[e.Expr]) -> e.Expr:
        return self._rule(replace(expr, args=tuple(args)))

    def choose(self, expr: e.If, test: e.Expr, then: e.Expr, otherwise: e.Expr) -> e.Expr:
        return e.If(test, then, otherwise, span=expr.span)


def _as_function(expr: e.Expr) -> tuple[e.Ref, _Change] | None:
    """The estimate and the change, if `expr` is an estimate, its power or its logarithm."""
    match expr:
        case e.Ref():
            return expr, _Change(1.0)
        case e.Call("^", (e.Ref() as ref, e.Number(power))) if power:
            return ref, _Change(power)
        case e.Call("log", (e.Ref() as ref,)):
            return ref, _Change(None)
    return None


def _powers_apart(expr: e.Expr, names: set[str]) -> e.Expr:
    """Take the powers of the named estimates, none negative, out of a divisor or a power."""
    match expr:
        case e.Call("/", (top, base)):
            front, power = [top], -1.0
        case e.Call("^", (base, e.Number(power))):
            front = []
        case _:
            return expr
    rest = []
    for factor in e.operands("*", base):
        ref, change = _as_function(factor) or (None, _Change(None))
        if ref and ref.name in names and change.power:
            front.append(e.call("^", ref, e.Number(change.power * power)))
        else:
            rest.append(factor)
    if len(rest) == len(e.operands("*", base)):
        return expr
    others = [e.call("^", e.chain("*", rest, e.ONE), e.Number(power))] if rest else []
    return replace(e.chain("*", front + others, e.ONE), span=expr.span)


def _sole_function(expr: e.Expr, name: str) -> _Change | None:
    """The one function through which the estimate appears in `expr`, if there is just one."""
    found, stack = set(), [expr]
    while stack:
        node = stack.pop()
        if isinstance(node, e.Sum) and node.over.radius and name in node.over.radius.estimates:
            return None
        if name in node.estimates:
            if own := _as_function(node):
                found.add(own[1])
            else:
                stack += node.children
    return found.pop() if len(found) == 1 and _Change(1.0) not in found else None


def _changed(
    expr: e.Expr, estimates: Mapping[str, Estimate], changes: Mapping[str, _Change]
) -> tuple[e.Expr, dict[str, Estimate]]:
    """The expression and the estimates' bounds after these changes."""

    def rule(node: e.Expr) -> e.Expr:
        ref, change = _as_function(node) or (None, None)
        return ref if ref and changes.get(ref.name) == change else node

    mapped = dict(estimates)
    for name, change in changes.items():
        old = estimates[name]
        lower, upper = np.sort(change.forward(np.array([old.lower, old.upper]))).tolist()
        mapped[name] = replace(old, lower=lower, upper=upper)
    return _Rewriter(rule).value(expr), mapped

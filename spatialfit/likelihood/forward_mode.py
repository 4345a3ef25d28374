"""Differentiate an expression twice at each point, by forward-mode automatic differentiation.

The independent variables are not the parameters, which may be thousands, but the expression's few
affine parts: its largest linear combinations of estimates and sums. `exp(a + b * x + site)` has
one, `a + b * x + site`. `likelihood.expansion` carries the derivatives on to the parameters.

A function's first derivatives are its own formulas. Its second are central differences of those.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.problem import Problem
from spatialfit.finite_differences import hessian_column
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.operations import choose, function
from spatialfit.likelihood.affine_parts import AffinePart, is_linear_combination
from spatialfit.likelihood.unknowns import Unknowns

_PIECEWISE_LINEAR = ("+", "neg", "abs", "min", "max")  # their second derivatives are 0
_UNIT_SCALE = ("exp", "sin", "cos")  # an argument near 0 is no reason for a smaller step


@dataclass(frozen=True, eq=False)
class Taylor:
    """An expression's value with its gradient and Hessian by the affine parts.

    Each entry has one number for each point, or one number for all. A missing entry is 0.
    """

    value: Floats
    gradient: dict[AffinePart, Any] = field(default_factory=dict)
    hessian: dict[tuple[AffinePart, AffinePart], Any] = field(default_factory=dict)


def chain_rule(
    value: Floats,
    args: Sequence[Taylor],
    gradient: Sequence[Any],
    hessian: dict[tuple[int, int], Any],
) -> Taylor:
    """f(args), for a function f with this `value`, and these derivatives by its arguments."""
    result = Taylor(value)
    for arg, outer in zip(args, gradient):
        for part, inner in arg.gradient.items():
            result.gradient[part] = result.gradient.get(part, 0.0) + outer * inner
        for pair, inner in arg.hessian.items():
            result.hessian[pair] = result.hessian.get(pair, 0.0) + outer * inner
    for (i, j), outer in hessian.items():
        for first, by_first in args[i].gradient.items():
            for second, by_second in args[j].gradient.items():
                pair = first, second
                result.hessian[pair] = result.hessian.get(pair, 0.0) + outer * by_first * by_second
    return result


class ForwardMode:
    """Differentiates one problem's expressions, and keeps the affine parts that they share."""

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        self.problem = problem
        self._unknowns = unknowns
        self._differentiator = Differentiator(problem)
        self._parts: dict[e.Expr, AffinePart] = {}
        self._is_leaf: dict[e.Expr, bool] = {}

    def is_leaf(self, expr: e.Expr) -> bool:
        """Whether it is evaluated whole, as data or as one affine part.

        What contains `fitted` or `measured` never is, so that either can be substituted.
        """
        if expr not in self._is_leaf:
            model = self.problem.model
            inside = set(expr.walk()) - {expr}
            contains_a_side = model.prediction in inside or model.response in inside
            is_part = is_linear_combination(expr) and not contains_a_side
            self._is_leaf[expr] = expr == model.response or is_part
        return self._is_leaf[expr]

    def part(self, expr: e.Expr) -> AffinePart:
        """The affine part for a leaf; always the same object."""
        if expr not in self._parts:
            self._parts[expr] = AffinePart(expr, self._differentiator, self._unknowns)
        return self._parts[expr]

    def at(self, values: Floats, wanted: Ints | None = None) -> TaylorEvaluator:
        """An evaluator at these values.

        It differentiates by the parts that use a `wanted` parameter or a random effect. Without
        `wanted`, it differentiates by none.
        """
        return TaylorEvaluator(self, values, wanted)


class TaylorEvaluator(Fold[Taylor]):
    """Its `value(expr)` is the `Taylor` of an expression, at one vector of parameter values."""

    def __init__(self, forward_mode: ForwardMode, values: Floats, wanted: Ints | None) -> None:
        super().__init__()
        self._forward_mode = forward_mode
        self._values = values
        self._wanted = wanted
        self._response = forward_mode.problem.model.response
        self.known[self._response] = Taylor(forward_mode.problem.response)

    def substituting(self, expr: e.Expr, taylor: Taylor) -> TaylorEvaluator:
        """This evaluator, which from here on takes `expr` to be `taylor`."""
        self.known[expr] = taylor
        return self

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        return self._forward_mode.is_leaf(expr)

    def leaf(self, expr: e.Expr) -> Taylor:
        """A number, data or an affine part."""
        if isinstance(expr, e.Number):
            return Taylor(np.array([expr.value]))
        match expr:
            case e.SameLabel(column, e.Number(number)) if column == self._response:
                return Taylor((self.known[column].value == number).astype(float))
        if expr.is_data:
            return Taylor(self._forward_mode.problem.points.value(expr))
        part, wanted = self._forward_mode.part(expr), self._wanted
        varies = wanted is not None and (part.has_random or part.mentions[wanted].any())
        return Taylor(part.value(self._values), {part: 1.0} if varies else {})

    def call(self, expr: e.Call, args: list[Taylor]) -> Taylor:
        """A function or an operator, by the chain rule."""
        operation = function(expr.function)
        inputs = [arg.value for arg in args]
        value, partial = operation.apply(*inputs), operation.partial
        varying = [i for i, arg in enumerate(args) if arg.gradient]
        if partial is None or not varying:
            return Taylor(value)

        def gradient(at: list[Floats]) -> list[Any]:
            value_there = value if at is inputs else operation.apply(*at)
            return [partial(i, at, value_there) for i in varying]

        hessian: dict[tuple[int, int], Any] = {}
        if expr.function not in _PIECEWISE_LINEAR:
            least_size = 1.0 if expr.function in _UNIT_SCALE else 0.0
            for column, index in enumerate(varying):
                for row, entry in enumerate(hessian_column(gradient, inputs, index, least_size)):
                    hessian[row, column] = entry
        return chain_rule(value, [args[i] for i in varying], gradient(inputs), hessian)

    def choose(self, expr: e.If, test: Taylor, then: Taylor, otherwise: Taylor) -> Taylor:
        """An `if`: each point has the derivatives of the branch that it takes."""

        def select(if_true: dict[Any, Any], if_false: dict[Any, Any]) -> dict[Any, Any]:
            holds = test.value != 0
            return {
                key: np.where(holds, if_true.get(key, 0.0), if_false.get(key, 0.0))
                for key in if_true | if_false
            }

        return Taylor(
            choose(test.value, then.value, otherwise.value),
            select(then.gradient, otherwise.gradient),
            select(then.hessian, otherwise.hessian),
        )


def has_kink(exprs: Collection[e.Expr], ignored: e.Expr) -> bool:
    """Whether a derivative of `exprs` jumps as the estimates change, outside `ignored`."""
    nodes = {node for expr in exprs for node in expr.walk()} - set(ignored.walk())
    return any(
        (isinstance(node, e.If) and node.condition.refs)
        or (isinstance(node, e.Call) and node.function in ("abs", "min", "max") and node.refs)
        for node in nodes
    )

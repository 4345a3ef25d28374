"""Each point's value of an expression, with its first and second derivatives by the channels."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.problem import Problem
from spatialfit.language import expressions as e
from spatialfit.language.fold import Fold
from spatialfit.language.operations import choose, function
from spatialfit.likelihood.channels import Channel, is_affine
from spatialfit.likelihood.unknowns import Unknowns

_STEP = 2e-5  # of a central difference of exact slopes, which then keeps about ten digits
_STRAIGHT = ("+", "neg", "abs", "min", "max")  # no curvature, where they have any slope
_NO_SCALE = ("exp", "sin", "cos")  # an argument near 0 is no reason for a smaller step


@dataclass(frozen=True, eq=False)
class Jet:
    value: Floats
    slopes: dict[Channel, Any] = field(default_factory=dict)
    bends: dict[tuple[Channel, Channel], Any] = field(default_factory=dict)


def composed(
    value: Floats, args: Sequence[Jet], slopes: Sequence[Any], bends: dict[tuple[int, int], Any]
) -> Jet:
    """The chain rule, for a function with these `slopes` and `bends` by its arguments."""
    result = Jet(value)
    for arg, slope in zip(args, slopes):
        for channel, inner in arg.slopes.items():
            result.slopes[channel] = result.slopes.get(channel, 0.0) + slope * inner
        for pair, inner in arg.bends.items():
            result.bends[pair] = result.bends.get(pair, 0.0) + slope * inner
    for (i, j), bend in bends.items():
        for first, one in args[i].slopes.items():
            for second, other in args[j].slopes.items():
                pair = first, second
                result.bends[pair] = result.bends.get(pair, 0.0) + bend * one * other
    return result


def differenced(
    slopes: Callable[[list[Floats]], Sequence[Any]], args: list[Floats], j: int, least: float = 0
) -> list[Any]:
    """How a function's slopes change with its argument j."""
    size = np.maximum(np.abs(args[j]), least)
    step = _STEP * np.where(size > 0, size, 1.0)
    above, below = (slopes([*args[:j], args[j] + h, *args[j + 1 :]]) for h in (step, -step))
    return [(a - b) / (2 * step) for a, b in zip(above, below)]


class Expressions:
    """Cuts a problem's expressions into channels, which they share."""

    def __init__(self, problem: Problem, unknowns: Unknowns) -> None:
        self.problem, self._unknowns = problem, unknowns
        self._model = Differentiator(problem)
        self._channels: dict[e.Expr, Channel] = {}
        self._whole: dict[e.Expr, bool] = {}

    def is_whole(self, expr: e.Expr) -> bool:
        """Whether it is one channel or one column. `fitted` and `measured` stay apart."""
        if expr not in self._whole:
            model = self.problem.model
            inside = set(expr.walk()) - {expr}
            apart = model.prediction in inside or model.response in inside
            self._whole[expr] = expr == model.response or (is_affine(expr) and not apart)
        return self._whole[expr]

    def channel(self, expr: e.Expr) -> Channel:
        if expr not in self._channels:
            self._channels[expr] = Channel(expr, self._model, self._unknowns)
        return self._channels[expr]

    def at(self, values: Floats, wanted: Ints | None = None) -> Jets:
        """Without `wanted`, only values; with it, derivatives that it or a random effect needs."""
        return Jets(self, values, wanted)


class Jets(Fold[Jet]):
    def __init__(self, owner: Expressions, values: Floats, wanted: Ints | None) -> None:
        super().__init__()
        self._owner, self._values, self._wanted = owner, values, wanted
        self._response = owner.problem.model.response
        self.known[self._response] = Jet(owner.problem.response)

    def supposing(self, expr: e.Expr, jet: Jet) -> Jets:
        self.known[expr] = jet
        return self

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        return self._owner.is_whole(expr)

    def leaf(self, expr: e.Expr) -> Jet:
        if isinstance(expr, e.Number):
            return Jet(np.array([expr.value]))
        match expr:
            case e.Same(column, e.Number(number)) if column == self._response:
                return Jet(1.0 * (self.known[column].value == number))
        if expr.is_data:
            return Jet(self._owner.problem.points.value(expr))
        channel, wanted = self._owner.channel(expr), self._wanted
        moves = wanted is not None and (channel.is_random or channel.mentions[wanted].any())
        return Jet(channel.value(self._values), {channel: 1.0} if moves else {})

    def call(self, expr: e.Call, args: list[Jet]) -> Jet:
        own, inputs = function(expr.function), [arg.value for arg in args]
        value, partial = own.apply(*inputs), own.partial
        moving = [i for i, arg in enumerate(args) if arg.slopes]
        if partial is None or not moving:
            return Jet(value)

        def slopes(at: list[Floats]) -> list[Any]:
            there = value if at is inputs else own.apply(*at)
            return [partial(i, at, there) for i in moving]

        bends: dict[tuple[int, int], Any] = {}
        for column, j in enumerate(() if expr.function in _STRAIGHT else moving):
            changes = differenced(slopes, inputs, j, float(expr.function in _NO_SCALE))
            bends |= {(row, column): change for row, change in enumerate(changes)}
        return composed(value, [args[i] for i in moving], slopes(inputs), bends)

    def choose(self, expr: e.If, test: Jet, then: Jet, otherwise: Jet) -> Jet:
        def either(ours: dict[Any, Any], theirs: dict[Any, Any]) -> dict[Any, Any]:
            taken = test.value != 0
            return {k: np.where(taken, ours.get(k, 0.0), theirs.get(k, 0.0)) for k in ours | theirs}

        value = choose(test.value, then.value, otherwise.value)
        return Jet(
            value, either(then.slopes, otherwise.slopes), either(then.bends, otherwise.bends)
        )


def has_kink(exprs: Collection[e.Expr], smooth: e.Expr) -> bool:
    """Whether a slope jumps as the estimates change, outside the expression `smooth`."""
    nodes = {node for expr in exprs for node in expr.walk()} - set(smooth.walk())
    return any(
        (isinstance(node, e.If) and node.condition.refs)
        or (isinstance(node, e.Call) and node.function in ("abs", "min", "max") and node.refs)
        for node in nodes
    )

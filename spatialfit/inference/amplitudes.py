"""Find a model's amplitudes, and the estimates that mean nothing when those are 0.

An *amplitude* multiplies a sum, a mean or an integral, or a term inside one: `b` in
`b * mean(...)`, and `a` and `b` in `sum(trees: a + b * distance^c)`. It need not be linear, so `k`
in `exp(-k * sum(...))` is one too. Its *shapes* are the estimates that act only through amplitudes,
such as a scale, an exponent or a radius.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.problem import Problem
from spatialfit.inference.effects import Effect
from spatialfit.inference.statistics import is_estimated
from spatialfit.language import expressions as e

_Names = frozenset[str]


class ModelAmplitudes:
    """The amplitudes of one problem.

    Attributes:
        positions: Those that are estimated, among the model's parameters.
        partners: For each amplitude's name, the names of the other amplitudes that it multiplies.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        prediction, parameters = problem.model.prediction, problem.parameters
        self._names = np.array([item.estimate.name for item in parameters.items], dtype=object)
        self._estimated = is_estimated(parameters)
        found = _amplitude_names(prediction) - _arguments_of_curves(prediction)
        # One that is random, or is held at a value, cannot be taken out of the model.
        fixed = {p.estimate.name for p in parameters.items if p.estimate.lower == p.estimate.upper}
        names = (found & set(self._names[self._estimated])) - fixed
        self.positions: Ints = np.flatnonzero(self.named(names) & self._estimated)
        self.partners = {name: _partners(prediction, name, names) for name in sorted(names)}
        rest = _acting(prediction, names) or frozenset()
        rest = rest.union(*(argument.refs for argument in problem.model.arguments))
        outside = names | {node.name for node in rest if isinstance(node, e.Ref)}
        self._nodes = {
            name: _acting(prediction, names - {name} - partners) or frozenset()
            for name, partners in self.partners.items()
        }
        self._shapes = {
            name: {node.name for node in nodes if isinstance(node, e.Ref)} - outside
            for name, nodes in self._nodes.items()
        }
        self._sums_outside = rest

    def named(self, names: Collection[str]) -> Mask:
        """Which of the model's parameters are levels of these estimates."""
        return np.array([name in names for name in self._names], dtype=bool)

    @cached_property
    def in_arguments(self) -> Ints:
        """The positions of the estimated amplitudes of sums that only the criterion uses."""
        model = self._problem.model
        found = _amplitude_names(model.modelled) - _arguments_of_curves(model.modelled)
        return np.flatnonzero(self.named(found - model.prediction.estimates) & self._estimated)

    @cached_property
    def users(self) -> dict[int, list[int]]:
        """For each estimated shape, the amplitudes through which it acts. All are positions."""
        parameters = self._problem.parameters
        levels = [dict(zip(item.estimate.per, item.levels)) for item in parameters.items]
        shapes = self.named(set().union(*self._shapes.values())) & self._estimated
        return {
            shape: [
                a
                for a in self.positions.tolist()
                if self._names[shape] in self._shapes[self._names[a]]
                and all(levels[a].get(key, level) == level for key, level in levels[shape].items())
            ]
            for shape in np.flatnonzero(shapes).tolist()
        }

    def shapes_of(self, zeroed: Collection[int]) -> dict[int, list[int]]:
        """The shapes of these amplitudes, each with the other amplitudes that still need it."""
        partners = {name for a in zeroed for name in self.partners[self._names[a]]}
        return {
            shape: [a for a in users if a not in zeroed and self._names[a] not in partners]
            for shape, users in self.users.items()
            if any(a in zeroed for a in users)
        }

    def null_values(self, zeroed: Collection[int], values: Floats) -> dict[int, float]:
        """What to hold to take these amplitudes out: them at 0, and their idle shapes anywhere."""
        involved = self._problem.constraints.involved
        idle = (p for p, others in self.shapes_of(zeroed).items() if not others and not involved[p])
        return {p: float(values[p]) for p in idle} | dict.fromkeys(zeroed, 0.0)

    def of_effect(self, effect: Effect) -> list[Ints]:
        """The positions of an effect's amplitudes: those inside its sum, and those outside it."""
        if effect.source in self._sums_outside:  # some of it remains with every amplitude at 0
            return []
        parameters = self._problem.parameters
        inside = [ref for ref in effect.source.refs if ref.name in self.partners]
        outside = {name for name, nodes in self._nodes.items() if effect.source in nodes}
        outside -= effect.source.estimates
        of_level = np.zeros(len(parameters), dtype=bool)
        for ref in inside:
            if ref in effect.total.refs:
                of_level[parameters.positions(ref, effect.sample)] = True
            else:
                of_level |= self.named([ref.name])
        groups = (np.flatnonzero(x & self._estimated) for x in (of_level, self.named(outside)))
        return [group for group in groups if len(group)]


def _multipliers(expr: e.Expr) -> Iterator[str]:
    """The estimates that are a factor of the expression, or of one of its terms."""
    match expr:
        case e.Ref(name):
            yield name
        case e.Call("+" | "*" | "neg", args):
            for arg in args:
                yield from _multipliers(arg)
        case e.Call("/", (top, _)):
            yield from _multipliers(top)
        case e.If(_, then, otherwise):
            yield from _multipliers(then)
            yield from _multipliers(otherwise)


def _amplitude_names(expr: e.Expr) -> _Names:
    if isinstance(expr, e.Sum):
        return frozenset(() if expr.over.word == "weights" else _multipliers(expr.body))
    if not expr.has_sum:
        return frozenset()
    inner = frozenset().union(*map(_amplitude_names, expr.children))
    # In g * exp(-k * sum(...)), g sets the level of the response: the product outlasts the sum.
    if isinstance(expr, e.Call) and expr.function == "*" and not (inner and _acting(expr, inner)):
        outer = (arg for arg in e.operands("*", expr) if not arg.has_sum)
        return inner.union(*map(_multipliers, outer))
    return inner


def _arguments_of_curves(expr: e.Expr) -> _Names:
    """The estimates in a radius, a mean's weights, or a function of the pairs' own geometry."""
    found: set[str] = set()
    for node in expr.walk():
        match node:
            case e.Sum(over) if over.word == "weights":
                found |= node.estimates
            case e.Sum(over) if over.radius:
                found |= over.radius.estimates
            case e.Call(name) if name not in ("+", "*", "neg", "/") and not node.has_sum:
                found |= node.estimates if e.PAIR in node.inputs else set()
    return frozenset(found)


def _partners(expr: e.Expr, name: str, amplitudes: _Names) -> _Names:
    found: set[str] = set()
    for node in expr.walk():
        if isinstance(node, e.Call) and node.function == "*" and name in node.estimates:
            found = found.union(*(arg.estimates for arg in node.args if name not in arg.estimates))
    return frozenset(found & amplitudes)


def _acting(expr: e.Expr, zeroed: _Names) -> frozenset[e.Expr] | None:
    """The estimates and sums that still move the expression with these at 0; None if it is 0."""
    if expr == e.ZERO or (isinstance(expr, e.Ref) and expr.name in zeroed):
        return None
    if isinstance(expr, e.Ref) or expr.is_data:
        return frozenset(expr.refs)
    parts = [_acting(child, zeroed) for child in expr.children]
    is_zero = [part is None for part in parts]
    match expr:
        case e.Call("*"):
            vanishes = any(is_zero)
        case e.Call("+" | "neg"):
            vanishes = all(is_zero)
        case e.Call("/" | "^" | "sqrt" | "abs"):
            vanishes = is_zero[0]
        case e.If():
            vanishes = all(is_zero[1:])
        case e.Sum():
            vanishes = is_zero[-1]
        case _:
            vanishes = False
    own = [expr] if isinstance(expr, e.Sum) else []
    return None if vanishes else frozenset(own).union(*(part or () for part in parts))

"""Find the kernels of an integral, and draw trial values for their arguments.

A kernel is a function of distance that the quadrature must integrate. The body of an integral is
multiplied out into a sum of kernels, each times a factor that is the same at all distances:
`b * exp(-distance / s) + c` has the kernels `exp(-distance / s)` and `1`.

A kernel's arguments are all else that it depends on: estimates (`s` above), columns, and the
direction. A trial gives a value to each of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.rows import Rows
from spatialfit.errors import ModelError
from spatialfit.geometry.pairs import varies_with_pair
from spatialfit.geometry.quadrature.arguments import (
    DIRECTION,
    ArgumentBoxes,
    ArgumentRange,
    TrialValues,
)
from spatialfit.geometry.query import Query
from spatialfit.language import expressions as e
from spatialfit.language.operations import FUNCTIONS, OPERATORS, OVERRIDABLE

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
LOGICAL = ("and", "or", "not")
WITH_CORNERS = ("min", "max", "abs")
_MOST_KERNELS = 64  # a product of sums with more terms is not multiplied out
_MOST_CORNERS = 64  # all those of six arguments; of more, this many are drawn at random


class Kernels:
    """The kernels of all the sums over one neighbourhood.

    Each is made 0 where one of `conditions` fails, and beyond a radius that is estimated.
    `object_values` gives the values that a data expression takes on the objects.

    Attributes:
        query: The neighbourhood's query.
        functions: The distinct kernels.
        switches: Expressions that change sign where a kernel jumps or has a corner.
        arguments: The range of each argument.
        are_known: Whether they can be enclosed, which a plugin's function cannot.
    """

    def __init__(
        self, query: Query, conditions: Sequence[e.Expr], object_values: Callable[[e.Expr], Floats]
    ) -> None:
        self.query, self._object_values = query, object_values
        conditions = list(conditions)
        if (radius := query.over.radius) is not None and radius.refs:
            conditions.append(e.call("<=", e.Distance(), radius))
        kernels = [kernel for total in query.sums for kernel in _kernels_of(total.body)]
        if conditions:
            condition = e.chain("and", conditions, e.ONE)
            kernels = [e.If(condition, kernel, e.ZERO) for kernel in kernels]
        self.functions = list(dict.fromkeys(kernels))
        self.switches = self._switches()
        self._moving_a_kink = set(arguments_of(*self.switches))
        self.arguments = {key: self._range_of(key) for key in arguments_of(*self.functions)}
        calls = {x.function for f in self.functions for x in f.walk() if isinstance(x, e.Call)}
        self.are_known = calls <= {*OPERATORS, *FUNCTIONS, *OVERRIDABLE} - {"atan2"}

    def subexpressions(self) -> list[e.Expr]:
        """The distinct parts of the kernels that vary with the pair, inner ones first."""
        nodes = (node for kernel in self.functions for node in kernel.walk())
        distinct = dict.fromkeys(filter(varies_with_pair, nodes))
        return sorted(distinct, key=lambda node: node.depth)

    def _switches(self) -> list[e.Expr]:
        differences: list[e.Expr] = []
        for node in self.subexpressions():
            if isinstance(node, e.Call) and node.function in COMPARISONS + WITH_CORNERS:
                sides = [*node.args, e.ZERO] if len(node.args) == 1 else node.args  # abs turns at 0
                for a, b in itertools.combinations(sides, 2):
                    differences.append(e.call("+", a, e.call("neg", b)))
            # Any number can stand as a condition, which then changes where the number is 0.
            is_logical = isinstance(node, e.Call) and node.function in LOGICAL
            tests = node.children[:1] if isinstance(node, e.If) else node.children * is_logical
            differences += [
                test
                for test in tests
                if not (isinstance(test, e.Call) and test.function in COMPARISONS + LOGICAL)
            ]
        return list(filter(varies_with_pair, dict.fromkeys(differences)))

    def stepwise_estimates(self) -> set[str]:
        """The estimates for which only the values on their grids are tried."""
        return {
            argument.name
            for argument, allowed in self.arguments.items()
            if isinstance(argument, e.Ref) and not allowed.continuous
        }

    def _range_of(self, argument: e.Expr) -> ArgumentRange:
        query = self.query
        if argument == DIRECTION:
            return ArgumentRange(np.array([0, 2 * np.pi]), continuous=True)
        if isinstance(argument, e.Ref):
            name, estimate = argument.name, query.estimates[argument.name]
            if not estimate.bounded:
                raise ModelError(
                    f"'{name}' shapes an integral's curve, so it needs both bounds",
                    estimate.span,
                    f"Add the range to search: estimate {name} ... in [LO, HI];",
                )
            # Profile likelihood looks between an estimate's steps, so the whole range is covered
            # unless it cannot be: each place of a kink needs a panel's edge of its own.
            if (estimate.choices or argument in self._moving_a_kink) and (grid := estimate.grid()):
                return ArgumentRange(np.unique(grid))
            listed = [*estimate.ends(), *query.context.exact_at.get(name, ())]
            return ArgumentRange(np.unique(listed), continuous=True)
        if len(argument.inputs) > 1:  # a comparison of a point's label with an object's
            return ArgumentRange(np.array([0.0, 1.0]))
        if query.points.name in argument.inputs:
            values = Rows.of(query.points).value(argument)
        else:
            values = self._object_values(argument)
        values = np.unique(values[np.isfinite(values)])
        return ArgumentRange(values if len(values) else np.ones(1))

    def trials(self, count: int, seed: int) -> TrialValues:
        """The corners of the arguments' ranges, followed by a Latin hypercube sample and its faces.

        The sample has `count` trials for each argument, up to three. If the arguments have no more
        than `count` combinations in all, those are the trials instead.
        """
        arguments, rng = self.arguments, np.random.default_rng(seed)
        exhaustive = self.combinations(list(arguments), count)
        if exhaustive is not None and not self.any_continuous(arguments):
            return exhaustive
        at_upper_end = rng.integers(2, size=(_MOST_CORNERS, len(arguments)))
        if 2 ** len(arguments) <= _MOST_CORNERS:
            at_upper_end = np.array(list(itertools.product((0, 1), repeat=len(arguments))))
        strata = count * min(len(arguments), 3) // 2  # each is sampled once on each of two scales
        values = {}
        for (argument, allowed), upper in zip(arguments.items(), at_upper_end.T):
            stratum = np.column_stack([rng.permutation(strata) for _ in range(2)]).ravel()
            quantiles = (stratum + rng.random(len(stratum))) / strata
            corners = np.where(upper, allowed.values[-1], allowed.values[0])
            values[argument] = np.r_[corners, allowed.sample(quantiles)]
        trials = TrialValues(values, len(at_upper_end) + 2 * strata)
        if len(arguments) < 2:
            return trials
        # A kernel is often hardest with one argument at a bound, as the shape of exp(-x^shape).
        order = np.arange(len(at_upper_end), trials.count)
        on_faces = trials.take(order)
        face = rng.permutation(len(order)) % (2 * len(arguments))
        for i, (argument, allowed) in enumerate(arguments.items()):
            on_faces.values[argument][face == 2 * i] = allowed.values[0]
            on_faces.values[argument][face == 2 * i + 1] = allowed.values[-1]
        return trials.joined(on_faces)

    def signature(self) -> Hashable:
        """A value that is equal for kernels that differ only in the names of their arguments."""
        position = {argument: i for i, argument in enumerate(self.arguments)}

        def form(expr: e.Expr) -> object:
            if expr in position or not expr.children:
                return position.get(expr, expr)
            name = expr.function if isinstance(expr, e.Call) else type(expr)
            return name, *map(form, expr.children)

        ranges = ((x.values.tobytes(), x.continuous) for x in self.arguments.values())
        return tuple(map(form, self.functions)), tuple(ranges)

    def whole_range(self) -> ArgumentBoxes:
        """One box that holds all values of the arguments."""
        low = {key: allowed.values[:1] for key, allowed in self.arguments.items()}
        high = {key: allowed.values[-1:] for key, allowed in self.arguments.items()}
        return ArgumentBoxes(low, high, 1)

    def any_continuous(self, arguments: Iterable[e.Expr]) -> bool:
        return any(self.arguments[argument].continuous for argument in arguments)

    def combinations(self, arguments: Sequence[e.Expr], most: int) -> TrialValues | None:
        """Every combination of these arguments' listed values; None if there are over `most`."""
        lists = [self.arguments[argument].values for argument in arguments]
        count = math.prod(map(len, lists))
        if count > most:
            return None
        mesh = np.meshgrid(*lists) if lists else ()
        return TrialValues({key: axis.ravel() for key, axis in zip(arguments, mesh)}, count)


def arguments_of(*exprs: e.Expr) -> list[e.Expr]:
    """The distinct things that these expressions depend on, besides distance.

    A data expression of one table, such as `log(land.height)`, counts as one argument.
    """

    def visit(expr: e.Expr) -> Iterator[e.Expr]:
        of_one_table = expr.is_data and len(expr.inputs) == 1 and not varies_with_pair(expr)
        if isinstance(expr, e.PairVariable):
            yield DIRECTION
        elif of_one_table or isinstance(expr, e.Ref | e.SameLabel):
            yield expr
        else:
            for child in expr.children:
                yield from visit(child)

    return list(dict.fromkeys(argument for expr in exprs for argument in visit(expr)))


def _kernels_of(expr: e.Expr) -> list[e.Expr]:
    """Multiply out into terms, and drop the factors that do not vary with the pair."""
    if not varies_with_pair(expr) or isinstance(expr, e.Measure):
        return [e.ONE]
    kernels = [expr]
    match expr:
        case e.Call("+" | "neg", args):
            kernels = [kernel for arg in args for kernel in _kernels_of(arg)]
        case e.Call("*", args):
            by_factor = [_kernels_of(arg) for arg in args]
            if math.prod(map(len, by_factor)) > _MOST_KERNELS:
                by_factor = [
                    terms if len(terms) == 1 else [arg] for arg, terms in zip(args, by_factor)
                ]
            kernels = [
                e.chain("*", [factor for factor in factors if factor != e.ONE], e.ONE)
                for factors in itertools.product(*by_factor)
            ]
        case e.Call("/", (numerator, denominator)):
            kernels = _kernels_of(numerator)
            if varying := list(filter(varies_with_pair, e.operands("*", denominator))):
                divisor = e.chain("*", varying, e.ONE)
                kernels = [e.call("/", kernel, divisor) for kernel in kernels]
        case e.If(test, then, otherwise):
            if_true = [] if then == e.ZERO else _kernels_of(then)
            if_false = [] if otherwise == e.ZERO else _kernels_of(otherwise)
            if varies_with_pair(test):
                if_true = [e.If(test, kernel, e.ZERO) for kernel in if_true]
                if_false = [e.If(test, e.ZERO, kernel) for kernel in if_false]
            kernels = if_true + if_false
    return list(dict.fromkeys(kernels)) or [e.ONE]

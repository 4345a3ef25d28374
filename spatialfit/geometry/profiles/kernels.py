"""The functions of distance in a sum's body, and trial values for all else that they depend on."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.rows import Rows
from spatialfit.errors import ModelError
from spatialfit.geometry.query import Query
from spatialfit.geometry.trials import AtValues
from spatialfit.language import expressions as e
from spatialfit.language.pair_variables import PAIR_VARIABLES

DIRECTION = e.PairVariable("")  # the unknown behind every pair variable
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
CORNERED = ("min", "max", "abs")
_MOST_KERNELS = 64  # a product of sums with more terms is checked whole
_MOST_CORNERS = 64  # all those of six unknowns; more are drawn at random
_NEAR_ZERO = 1e-5  # of the upper bound: the least trial above a lower bound of 0


@dataclass(frozen=True, eq=False)
class Unknown:
    """An estimate or a column: one of `values` or, if `continuous`, anything between them."""

    values: Floats
    continuous: bool = False

    def at(self, share: Floats) -> Floats:
        """Values for shares from 0 to 1: every other one evenly, the rest on a log scale."""
        low, high = self.values[0], self.values[-1]
        found: Floats = low + share * (high - low)
        if low >= 0 and high > 0:
            least = low or _NEAR_ZERO * high
            found[::2] = (least * (high / least) ** share)[::2]
        if self.continuous:
            return found.clip(low, high)
        rank = np.searchsorted(self.values, found).clip(max=len(self.values) - 1)
        rank[1::2] = share[1::2] * len(self.values)
        return np.asarray(self.values[rank])


@dataclass(frozen=True, eq=False)
class TrialValues:
    values: dict[e.Expr, Floats]
    count: int

    def take(self, which: slice | np.ndarray) -> TrialValues:
        count = len(np.arange(self.count)[which])
        return TrialValues({leaf: values[which] for leaf, values in self.values.items()}, count)

    def joined(self, other: TrialValues) -> TrialValues:
        values = {leaf: np.r_[own, other.values[leaf]] for leaf, own in self.values.items()}
        return TrialValues(values, self.count + other.count)

    def value(self, expr: e.Expr, distance: Floats, direction: Floats | None = None) -> Floats:
        """TrialValues on the first axis. `distance` has that axis too, perhaps of length 1."""
        extra = [1] * (distance.ndim - 1)
        given = {leaf: values.reshape(-1, *extra) for leaf, values in self.values.items()}
        given[e.Distance()] = distance
        if DIRECTION in given:
            direction = given[DIRECTION] if direction is None else direction
            given |= {e.PairVariable(n): f(distance, direction) for n, f in PAIR_VARIABLES.items()}
        shape = np.broadcast_shapes(
            (self.count, *extra), distance.shape, np.shape(0 if direction is None else direction)
        )
        return np.broadcast_to(AtValues(given).value(expr), shape)


class Kernels:
    """Every summand is a sum of `parts`, each times a factor that is the same at all distances.

    `of_objects` gives the values that a data expression takes on the objects.
    """

    def __init__(
        self, query: Query, tests: Sequence[e.Expr], of_objects: Callable[[e.Expr], Floats]
    ) -> None:
        self.query, self._of_objects = query, of_objects
        gates = list(tests)
        if (radius := query.over.radius) is not None and radius.refs:
            gates.append(e.call("<=", e.Distance(), radius))
        parts = [part for total in query.sums for part in _parts(total.body)]
        if gates:
            parts = [e.If(e.chain("and", gates, e.ONE), part, e.ZERO) for part in parts]
        self.parts = list(dict.fromkeys(parts))
        self.switches = self._switches()
        self._placing = {leaf for switch in self.switches for leaf in leaves(switch)}
        found = dict.fromkeys(leaf for part in self.parts for leaf in leaves(part))
        self.unknowns = {leaf: self._unknown(leaf) for leaf in found}

    def nodes(self) -> list[e.Expr]:
        """The distinct parts of the kernels that vary with the pair, inner ones first."""
        found = dict.fromkeys(n for part in self.parts for n in part.walk() if "" in n.inputs)
        return sorted(found, key=lambda node: node.depth)

    def _switches(self) -> list[e.Expr]:
        """Expressions that change sign where a kernel jumps or turns a corner."""
        found: list[e.Expr] = []
        for node in self.nodes():
            if isinstance(node, e.Call) and node.function in COMPARISONS + CORNERED:
                sides = itertools.combinations([*node.args, e.ZERO][: max(2, len(node.args))], 2)
                found += [e.call("+", a, e.call("neg", b)) for a, b in sides]
        return [switch for switch in dict.fromkeys(found) if "" in switch.inputs]

    def stepwise(self) -> set[str]:
        """The estimates for which only the values on their grids are tried."""
        return {
            n.name
            for n, own in self.unknowns.items()
            if isinstance(n, e.Ref) and not own.continuous
        }

    def _unknown(self, leaf: e.Expr) -> Unknown:
        query = self.query
        if leaf == DIRECTION:
            return Unknown(np.array([0, 2 * np.pi]), continuous=True)
        if isinstance(leaf, e.Ref):
            estimate = query.estimates[leaf.name]
            if not estimate.bounded:
                raise ModelError(
                    f"'{leaf.name}' shapes an integral's curve, so it needs both bounds",
                    estimate.span,
                    f"Add the range to search: estimate {leaf.name} ... in [LO, HI];",
                )
            # A profile interval looks between the steps, so those count only where they must.
            grid = estimate.grid() if estimate.choices or leaf in self._placing else []
            listed = grid or [*estimate.ends(), *query.survey.focus.get(leaf.name, ())]
            return Unknown(np.unique(listed), continuous=not grid)
        if len(leaf.inputs) > 1:  # a comparison of a point's label with an object's
            return Unknown(np.array([0.0, 1.0]))
        of_points = query.points.name in leaf.inputs
        values = Rows.of(query.points).value(leaf) if of_points else self._of_objects(leaf)
        values = np.unique(values[np.isfinite(values)])
        return Unknown(values if len(values) else np.ones(1))

    def trials(self, count: int, seed: int) -> TrialValues:
        """The corners, and about `count` more; or every combination, if there are no more."""
        unknowns, rng = self.unknowns, np.random.default_rng(seed)
        if (every := self.combinations(list(unknowns), count)) and not self.continuous(unknowns):
            return every
        corners = rng.integers(2, size=(_MOST_CORNERS, len(unknowns)))
        if 2 ** len(unknowns) <= _MOST_CORNERS:
            corners = np.array(list(itertools.product((0, 1), repeat=len(unknowns))))
        count *= min(len(unknowns), 3)
        values = {}
        for (leaf, unknown), corner in zip(unknowns.items(), corners.T):
            strata = np.column_stack([rng.permutation(count // 2) for _ in range(2)]).ravel()
            shares = (strata + rng.random(len(strata))) / (count // 2)
            values[leaf] = np.r_[unknown.values[-corner], unknown.at(shares)]
        return TrialValues(values, len(corners) + count // 2 * 2)

    def continuous(self, leaves: Sequence[e.Expr] | dict[e.Expr, Unknown]) -> bool:
        return any(self.unknowns[leaf].continuous for leaf in leaves)

    def combinations(self, leaves: Sequence[e.Expr], most: int) -> TrialValues | None:
        """Every combination of these unknowns' listed values, unless there are too many."""
        lists = [self.unknowns[leaf].values for leaf in leaves]
        if (count := np.prod([float(len(values)) for values in lists])) > most:
            return None
        mesh = np.meshgrid(*lists) if lists else ()
        return TrialValues({leaf: axis.ravel() for leaf, axis in zip(leaves, mesh)}, int(count))


def leaves(expr: e.Expr) -> Iterator[e.Expr]:
    """What an expression depends on besides distance. Data of one table are taken whole."""
    one_table = expr.is_data and len(expr.inputs) == 1 and "" not in expr.inputs
    if isinstance(expr, e.PairVariable):
        yield DIRECTION
    elif one_table or isinstance(expr, e.Ref | e.Same):
        yield expr
    else:
        for child in expr.children:
            yield from leaves(child)


def _parts(expr: e.Expr) -> list[e.Expr]:
    """Multiply out, and drop the factors that do not vary with the pair."""
    if "" not in expr.inputs or isinstance(expr, e.Measure):
        return [e.ONE]
    found = [expr]
    match expr:
        case e.Call("+" | "neg", args):
            found = [part for arg in args for part in _parts(arg)]
        case e.Call("*", args):
            choices = [_parts(arg) for arg in args]
            if np.prod([float(len(own)) for own in choices]) > _MOST_KERNELS:
                choices = [own if len(own) == 1 else [arg] for arg, own in zip(args, choices)]
            products = itertools.product(*choices)
            found = [e.chain("*", [f for f in own if f != e.ONE], e.ONE) for own in products]
        case e.Call("/", (top, bottom)):
            varying = [f for f in e.operands("*", bottom) if "" in f.inputs]
            divisor = e.chain("*", varying, e.ONE)
            found = [e.call("/", part, divisor) if varying else part for part in _parts(top)]
        case e.If(test, then, otherwise):
            yes, no = ([] if branch == e.ZERO else _parts(branch) for branch in (then, otherwise))
            if "" in test.inputs:
                yes = [e.If(test, part, e.ZERO) for part in yes]
                no = [e.If(test, e.ZERO, part) for part in no]
            found = yes + no
    return list(dict.fromkeys(found)) or [e.ONE]

"""Best-first branch and bound, over boxes of nonlinear values and signs of amplitudes."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.descent.linear_part import solve_at, violates_fixed_constraints
from spatialfit.errors import DataError
from spatialfit.monitor import Monitor, checkpoint
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import FeasibleSet, minimise
from spatialfit.proof import second_order
from spatialfit.proof.boxes import Box
from spatialfit.proof.perspective import lifted, nodes_worth
from spatialfit.proof.propagation import Propagator
from spatialfit.proof.reduction import Reduced
from spatialfit.proof.saturation import hides_a_gain
from spatialfit.search.column_generation import Relaxation, RelaxedSolution
from spatialfit.search.record import Record
from spatialfit.search.rounding import Rounding

_SURE = 4e-9  # an objective known this well, relatively, needs no exact columns
_SAME = 1e-12  # a gain this small, relatively, is the same fit solved again
_HOPEFUL = (
    1e-4  # a combination this near the cutoff, relatively, may pass it once it is solved in full
)
_QUICK_NODES = 40  # most searches end sooner, and so never pay for bounds that close nothing
_TURNS = 5  # nodes for each that is chosen by its bound; more where the queue is slow to scan
_MOST_BLIND = 500  # boxes without a bound: enough to list one fine axis, or two coarse ones
_STALE = 2  # times the room that its parent's combination left: a bound that is worth renewing


@dataclass(order=True)
class _Node:
    """`priority` is its parent's objective, and `start` its parent's combination."""

    priority: float
    order: int
    bound: float = field(compare=False)
    box: Box = field(compare=False)
    start: RelaxedSolution = field(compare=False)


class Search:
    """`improve` is given each new best set of values, and may offer the record a better one."""

    def __init__(
        self,
        separable: Separable,
        reduced: Reduced,
        record: Record,
        improve: Callable[[Floats], None] = lambda values: None,
    ) -> None:
        self.separable, self.reduced, self.record, self.improve = (
            separable,
            reduced,
            record,
            improve,
        )
        self.propagator = Propagator(reduced, separable.problem.constraints)
        self._relaxed = reduced
        self._lift_at = max(_QUICK_NODES, nodes_worth(reduced))
        self._second_order = second_order.suits(reduced)
        self._tried: set[bytes] = set()
        self._order = itertools.count(0, -1)
        self._nodes = self._unbounded_boxes = 0
        parameters, ones = (
            separable.problem.parameters,
            np.ones(reduced.amplitudes - len(reduced.parameters)),
        )
        ends = np.array([(axis.first, axis.last) for axis in reduced.axes]).reshape(-1, 2).T
        sizes = (
            np.concatenate([x[reduced.parameters], ones])
            for x in (parameters.lower, parameters.upper)
        )
        self.whole = Box(*ends, *sizes)
        self._queue = [_Node(0.0, 0, 0.0, self.whole, RelaxedSolution(0.0, 0.0, [], np.empty(0)))]

    def begin_at(self, values: Floats) -> None:
        """Try these values, and let the first box start from their columns."""
        point = np.array([axis.coordinate(values[axis.position]) for axis in self.reduced.axes])
        self.evaluate(point)
        signs = np.ones(self.reduced.amplitudes)
        signs[: len(self.reduced.parameters)] = np.sign(values[self.reduced.parameters])
        self._queue[0].start.members[:] = [
            (index, tuple(point[column_set.axes].tolist()), int(signs[column_set.amplitude]))
            for index, column_set in enumerate(self.reduced.column_sets)
        ]

    def run(self, monitor: Monitor, task: str, most_nodes: float = math.inf) -> bool:
        """Search until the record is proven (True) or has `most_nodes` (False), for now."""
        record, queue, node = self.record, self._queue, None
        try:
            while queue and record.nodes < most_nodes:
                if self._nodes:
                    monitor.report(task, record.nodes, note=record.progress())
                    monitor.check()
                if self._nodes == self._lift_at and self._relaxed is self.reduced:
                    self._relaxed = lifted(self.reduced) or self.reduced
                node = self._next()
                for child in self._visit(node):
                    heapq.heappush(queue, child)
                node = None
        finally:
            if node is not None:
                heapq.heappush(queue, node)
            record.open_bound = min((each.bound for each in queue), default=math.inf)
        return not queue

    def _next(self) -> _Node:
        """The most promising node; but now and then the one whose bound holds the gap open."""
        queue = self._queue
        if self._nodes > _QUICK_NODES and self._nodes % max(_TURNS, len(queue) // 200) == 0:
            weakest = min(queue, key=lambda node: node.bound)
            self.record.open_bound = weakest.bound
            queue[:] = [node for node in queue if node is not weakest]
            heapq.heapify(queue)
            return weakest
        return heapq.heappop(queue)

    def _visit(self, node: _Node) -> list[_Node]:
        """Close a box, or return its two halves. The node's bound rises as it is found to."""
        record = self.record
        narrowed = None if self._closes(node) else self.propagator.propagate(node.box)
        if narrowed is None:
            return []
        box, constraints = narrowed
        record.nodes, self._nodes = record.nodes + 1, self._nodes + 1
        checkpoint(400_000 + 150_000 * len(self.reduced.column_sets))
        if (box.low == box.high).all():
            record.close(self.evaluate(box.low, again=True))
            return []
        relaxation = Relaxation(self._relaxed, box, constraints)
        if not self._second_order:
            return self._relax(node, relaxation)
        axes, result = (
            self.reduced.axes,
            second_order.bound_box(self.reduced, box, constraints, record.cutoff),
        )
        node.bound = max(node.bound, result.bound or 0.0)
        if result.value < record.value:
            self.evaluate(np.array([x.middle(*ends) for x, *ends in zip(axes, box.low, box.high)]))
        if self._closes(node):
            return []
        if result.axis is None:
            return self._relax(node, relaxation)
        if result.bound is None and ((box.lower >= 0) | (box.upper <= 0)).all():
            # Far from the best fit, and with no signs to settle, the cone closes wide boxes.
            node.start = self._relaxed_solution(relaxation, node.start, thorough=False)
            node.bound = max(node.bound, node.start.bound)
        if self._closes(node):
            return []
        return self._children(node, box.halves(axes, result.axis, None), node.bound, node.start)

    def _relax(self, node: _Node, relaxation: Relaxation) -> list[_Node]:
        record = self.record
        # A full solve keeps the bound at a time limit close to the truth.
        stale = record.cutoff - node.bound > _STALE * (record.cutoff - node.priority)
        relaxed = self._relaxed_solution(
            relaxation, node.start, stale and self._nodes > _QUICK_NODES
        )
        node.bound = max(node.bound, relaxed.bound)
        if self._closes(node):
            return []
        rounding, before = Rounding(self.reduced, relaxation, relaxed), record.cutoff
        self.evaluate(rounding.point)
        if node.bound < record.cutoff <= relaxed.value * (1 + _HOPEFUL) and (
            record.cutoff < before or not self.reduced.enclosed
        ):
            relaxed = self._relaxed_solution(
                relaxation, relaxed, thorough=not self.reduced.enclosed
            )
            node.bound, rounding = (
                max(node.bound, relaxed.bound),
                Rounding(self.reduced, relaxation, relaxed),
            )
        if self._closes(node):
            return []
        halves = rounding.cut(
            self.propagator.violated_axes(rounding.point, relaxed.members, relaxed.amounts)
        )
        if halves is None:  # too small to cut, and yet not bounded: the proof falls short here
            record.close(node.bound)
            return []
        return self._children(node, halves, relaxed.value, relaxed)

    def _relaxed_solution(
        self, relaxation: Relaxation, start: RelaxedSolution, thorough: bool
    ) -> RelaxedSolution:
        """Solve the relaxation. Discard its bound if a column's useful entries are below rounding
        relative to its largest; after many such boxes, give the proof up.
        """
        relaxed = relaxation.solve(start, self.record.cutoff, thorough)
        if self._unbounded_boxes > _MOST_BLIND or relaxed.predictor is None or not relaxed.bound:
            return relaxed
        if not hides_a_gain(
            self.separable, self.reduced, relaxation.box, relaxed.predictor, relaxed.members
        ):
            return relaxed
        self._unbounded_boxes += 1
        if self._unbounded_boxes > _MOST_BLIND:
            self.record.close(0.0)
        return replace(relaxed, bound=0.0, predictor=None)

    def _closes(self, node: _Node) -> bool:
        if closed := node.bound >= self.record.cutoff:
            self.record.close(node.bound)
        return closed

    def _children(
        self, node: _Node, halves: tuple[Box, Box], priority: float, start: RelaxedSolution
    ) -> list[_Node]:
        return [_Node(priority, next(self._order), node.bound, half, start) for half in halves]

    def evaluate(self, point: Floats, again: bool = False) -> float:
        """Offer one point to the record, and return the least that its objective can be."""
        if point.tobytes() in self._tried and not again:
            return 0.0
        self._tried.add(point.tobytes())
        separable, record = self.separable, self.record
        values = separable.problem.parameters.neutral()
        values[[axis.position for axis in self.reduced.axes]] = self.propagator.values(point)
        value, doubt = self._solved(point, values)
        if value - doubt < record.value and (doubt > _SURE * value or self.reduced.enclosed):
            try:
                values, value = solve_at(separable, values) or (values, math.inf)
            except DataError:
                if not self.reduced.enclosed:
                    raise
                value = math.inf  # the model is not finite here, so this is no fit
            doubt = 0.0
        if value + doubt < record.value:
            is_new = value + doubt < record.value * (1 - _SAME)
            record.offer(values, value + doubt)
            if is_new:
                self.improve(values)
        if not self.reduced.enclosed:
            record.note(point[None].astype(np.intp), np.array([value + doubt]))
        return max(value - doubt, 0.0)

    def _solved(self, point: Floats, values: Floats) -> tuple[float, float]:
        """The objective from the reduced columns, and how far their errors could move it."""
        reduced, given = self.reduced, self.separable.problem.constraints
        if violates_fixed_constraints(given, values, reduced.parameters):
            return math.inf, 0.0
        count, free = reduced.amplitudes, reduced.free.shape[1]
        rows, errors = np.zeros((count + free, len(reduced.offset))), np.zeros(count + free)
        rows[count:] = reduced.free.T
        for column_set in reduced.column_sets:
            column = column_set.column(tuple(point[column_set.axes].tolist()))
            rows[column_set.amplitude] += column.scale * column.unit
            errors[column_set.amplitude] += column.error
        given, matrix = given.given(values, reduced.parameters), rows.T
        padded = np.zeros((len(given), len(rows)))
        padded[:, : len(reduced.parameters)] = given.matrix
        endless = np.full(free, np.inf)
        bounds = (
            np.concatenate([self.whole.lower, -endless]),
            np.concatenate([self.whole.upper, endless]),
        )
        misfit = reduced.misfit
        checkpoint((1 if misfit.criterion.quadratic else 10) * (250_000 + 15 * rows.size))
        x = minimise(
            misfit,
            reduced.offset,
            matrix,
            FeasibleSet(*bounds, Constraints(padded, given.lower, given.upper)),
        )
        if x is None:
            return math.inf, 0.0
        predictor = reduced.offset + matrix @ x
        moved = float(np.abs(x) @ errors) + reduced.target_error
        value, (slope, curvature) = float(misfit.total(predictor)), misfit.derivatives(predictor)
        if math.isinf(value):  # rounding alone can carry a tiny mean over its edge
            return (0.0, math.inf) if misfit.has_edges else (value, 0.0)
        here = replace(self.whole, low=point, high=point)
        if hides_a_gain(self.separable, reduced, here, predictor, ()):
            return value, math.inf
        with np.errstate(over="ignore"):
            steepness = np.linalg.norm(misfit.weights if misfit.criterion.prices else slope)
            return value, float(moved * (steepness + moved * curvature.max()))

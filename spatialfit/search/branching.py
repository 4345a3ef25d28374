"""Best-first branch and bound, over boxes of nonlinear values and signs of amplitudes."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.descent.linear_part import violates_fixed_constraints
from spatialfit.monitor import Monitor, checkpoint
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import FeasibleSet, minimise
from spatialfit.proof.boxes import Box, values_at
from spatialfit.proof.ledger import Proof
from spatialfit.search.certifying import certificate_of
from spatialfit.search.column_generation import Relaxation, RelaxedSolution
from spatialfit.search.perspective import lifted, nodes_worth
from spatialfit.search.record import Record
from spatialfit.search.reduction import Reduced, reduce_problem
from spatialfit.search.rounding import Rounding
from spatialfit.search.single_points import offer_point, settle_point

_SURE = 4e-9  # an objective known this well, relatively, needs no exact columns
_SAME = 1e-12  # a gain this small, relatively, is the same fit solved again
_HOPEFUL = 1e-4  # a relaxation this near the cutoff, relatively, may pass it once solved in full
_QUICK_NODES = 40  # most searches end sooner, and so never pay for bounds that close nothing
# Nodes for each that is chosen by its bound, by whether there is a time limit; more where the queue
# is slow to scan.
_TURNS = {False: 25, True: 10}
_MOST_DEFERRED = 32  # boxes to check at once, which takes about as long as checking three
_DEFERRED_NUMBERS = 1_000_000  # in their gradients
_MOST_UNVERIFIED = 20  # points; a proof is then given up


@dataclass(order=True)
class _Node:
    """An open box. `priority` is its parent's relaxed objective, and `start` that solution.

    If `start` has a proposal, it is the box's own.
    """

    priority: float
    order: int
    bound: float = field(compare=False)
    box: Box = field(compare=False)
    start: RelaxedSolution = field(compare=False)


class Search:
    """The search of one proof's boxes.

    Unless `checked`, it sets boxes aside by its own estimates. That finds the best fit sooner, and
    leaves the proof's bound at 0. It goes on in that way too if the checker keeps refusing.
    `improve` is given each new best set of values, and may offer the record a better one. The
    search ends early once the checker has refused `most_refusals` boxes that should have closed.
    """

    def __init__(
        self,
        proof: Proof,
        record: Record,
        checked: bool,
        improve: Callable[[Floats], None] = lambda values: None,
        most_refusals: float = math.inf,
    ) -> None:
        self.proof, self.record, self.checked, self.improve = proof, record, checked, improve
        self.reduced = reduce_problem(proof)
        self._relaxed: Reduced = self.reduced
        self._lift_at = max(_QUICK_NODES, nodes_worth(self.reduced))
        self._tried: set[bytes] = set()
        self._order = itertools.count(0, -1)
        self._nodes, self._open_bound = 0, 0.0
        self._deferred: list[_Node] = []
        self._batch = min(_DEFERRED_NUMBERS / len(proof.separable.problem.points), _MOST_DEFERRED)
        self.refusals, self._most_refusals = 0, most_refusals
        self._queue = [_Node(0.0, 0, 0.0, proof.whole, RelaxedSolution(0.0, 0.0, [], np.empty(0)))]

    def begin_at(self, values: Floats) -> None:
        """Try these values, and let the first box start from their columns."""
        point = np.array([axis.coordinate(values[axis.position]) for axis in self.proof.axes])
        self.evaluate(point)
        signs = np.append(np.sign(values[self.proof.separable.solved]), 1.0)
        self._queue[0].start.members[:] = [
            (index, tuple(point[column_set.axes].tolist()), int(signs[column_set.amplitude]))
            for index, column_set in enumerate(self.reduced.column_sets)
        ]

    def run(
        self,
        monitor: Monitor,
        report: Callable[[], None] | None = None,
        most_nodes: float = math.inf,
    ) -> bool:
        """Search until no box is open (True), or for now until the record has `most_nodes`.

        `report` may draw the progress line in place of the usual count of nodes.
        """
        try:
            return self._run(monitor, report, most_nodes)
        finally:
            with Monitor().stoppable():  # even after a stop, as the bound would be lost otherwise
                self._check_deferred()

    def _run(self, monitor: Monitor, report: Callable[[], None] | None, most_nodes: float) -> bool:
        record, queue = self.record, self._queue
        while queue and record.nodes < most_nodes:
            if report:
                report()
            else:
                monitor.report("nodes", record.nodes, note=record.progress(self._open_bound))
            if self.refusals >= self._most_refusals:
                return False
            if len(record.unverified) >= _MOST_UNVERIFIED:
                if self.reduced.enclosed:
                    return False
                self.checked = False
            if self._nodes == self._lift_at and self._relaxed is self.reduced:
                self._relaxed = lifted(self.proof, self.reduced, self.checked) or self.reduced
            for child in self._visit(*self._next(monitor)):
                heapq.heappush(queue, child)
            if not queue or len(self._deferred) >= self._batch:
                self._check_deferred()
        return not queue

    def _check_deferred(self) -> None:
        """Have the proposals checked all at once. A box that they fail to close is queued again."""
        nodes, self._deferred = self._deferred, []
        if proposals := [node.start.proposal for node in nodes if node.start.proposal]:
            cancel = np.zeros(len(self.proof.whole.lower), dtype=bool)
            certificate = certificate_of(self.proof, self.reduced, proposals, cancel)
            self.proof.check_all([node.box for node in nodes], certificate)
        for node in nodes:
            if (bound := self.proof.bounds[node.box]) < self.record.cutoff:
                heapq.heappush(self._queue, replace(node, bound=bound))

    def _next(self, monitor: Monitor) -> tuple[_Node, bool]:
        """The most promising node; but now and then the one whose bound holds the gap open.

        The flag says that it is the latter, and is to be given the best bound that it can have.
        """
        queue, is_hurried = self._queue, monitor.remaining < math.inf
        is_due = self._nodes % max(_TURNS[is_hurried], len(queue) // 200) == 0
        if self.checked and is_due and (self._nodes > _QUICK_NODES or is_hurried):
            weakest = min(queue, key=lambda node: node.bound)
            self._open_bound = weakest.bound
            queue[:] = [node for node in queue if node is not weakest]
            heapq.heapify(queue)
            return weakest, True
        return heapq.heappop(queue), False

    def _visit(self, node: _Node, thorough: bool) -> list[_Node]:
        """Close a box, or return its two halves."""
        record = self.record
        box = None if node.bound >= record.cutoff else self.proof.narrow(node.box)
        if box is None:
            return []
        record.nodes, self._nodes = record.nodes + 1, self._nodes + 1
        checkpoint(1_600_000 + 150_000 * len(self.reduced.column_sets))
        if (box.low == box.high).all():
            self._settle(box)
            return []
        defers = node.start.proposal is None
        relaxation = Relaxation(self.proof, self._relaxed, box, self.checked, defers)
        relaxed = relaxation.solve(node.start, record.cutoff, thorough)
        if relaxed.rejected and self._relaxed is not self.reduced:
            relaxation = Relaxation(self.proof, self.reduced, box, self.checked)
            relaxed = relaxation.solve(relaxed, record.cutoff, thorough)
        if relaxed.bound >= record.cutoff:
            return self._closed(box, relaxed)

        rounding, cutoff_before = Rounding(self.reduced, relaxation, relaxed), record.cutoff
        self.evaluate(rounding.point)
        is_near = relaxed.bound < record.cutoff <= relaxed.value * (1 + _HOPEFUL)
        is_grid = not self.reduced.enclosed
        if is_near and relaxation.can_close and (record.cutoff < cutoff_before or is_grid):
            relaxed = relaxation.solve(relaxed, record.cutoff, thorough, patient=is_grid)
            rounding = Rounding(self.reduced, relaxation, relaxed)
        bound = max(node.bound, relaxed.bound)
        if bound >= record.cutoff:
            return self._closed(box, relaxed)
        if relaxed.rejected:  # can even one point of it be verified?
            self.refusals += 1
            settle_point(self.proof, record, box, self.proof.block_at(rounding.point, box), 0)
        halves = rounding.branch(could_close=relaxed.value >= record.cutoff)
        if halves is None:
            record.unverified.append(self._values(rounding.point))
        return [_Node(relaxed.value, next(self._order), bound, x, relaxed) for x in halves or ()]

    def _closed(self, box: Box, relaxed: RelaxedSolution) -> list[_Node]:
        """No children; but a proposal is kept for the checker."""
        if relaxed.proposal:
            self._deferred.append(_Node(relaxed.value, next(self._order), 0.0, box, relaxed))
        return []

    def _settle(self, box: Box) -> None:
        """Solve a box of one point."""
        if not self.checked:
            self.evaluate(box.low)
            return
        proof, record, before = self.proof, self.record, self.record.value
        checkpoint(1e6 + 30 * sum(term.entries for term in proof.separable.terms))
        value = proof.check_point(box, lambda block: settle_point(proof, record, box, block, 0))
        self._note(box.low, value, before)

    def evaluate(self, point: Floats) -> None:
        """Offer the record the best fit at one point of the axes."""
        if point.tobytes() in self._tried:
            return
        self._tried.add(point.tobytes())
        record, values, before = self.record, self._values(point), self.record.value
        value, doubt = self._reduced_fit(point, values)
        if value - doubt < record.value:
            is_rescaled = self.proof.separable.terms is not self.proof.original.terms
            if doubt > _SURE * value or self.reduced.enclosed or is_rescaled:
                value = offer_point(self.proof, record, values)
            else:
                record.offer(values, value + doubt)
        self._note(point, value, before)

    def _note(self, point: Floats, value: float, best_before: float) -> None:
        record = self.record
        if record.value < best_before * (1 - _SAME) and record.best is not None:
            self.improve(record.best)
        if not self.reduced.enclosed:
            record.note(point[None].astype(np.intp), np.array([value]))

    def _values(self, point: Floats) -> Floats:
        values = self.proof.separable.problem.parameters.neutral()
        values[[axis.position for axis in self.proof.axes]] = values_at(self.proof.axes, point)
        return values

    def _reduced_fit(self, point: Floats, values: Floats) -> tuple[float, float]:
        """The objective from the reduced columns, and how far their errors could move it."""
        reduced, proof = self.reduced, self.proof
        if violates_fixed_constraints(
            proof.separable.problem.constraints, values, proof.separable.solved
        ):
            return math.inf, 0.0
        slots = sorted({column_set.amplitude for column_set in reduced.column_sets})
        row_of, free = {slot: row for row, slot in enumerate(slots)}, reduced.free.shape[1]
        rows, errors = (
            np.zeros((len(slots) + free, len(reduced.offset))),
            np.zeros(len(slots) + free),
        )
        rows[len(slots) :] = reduced.free.T
        for column_set in reduced.column_sets:
            column = column_set.column(tuple(point[column_set.axes].tolist()))
            rows[row_of[column_set.amplitude]] += column.scale * column.unit
            errors[row_of[column_set.amplitude]] += column.error
        on_axes, endless = values_at(proof.axes, point), np.full(free, np.inf)
        matrix = np.hstack(
            [proof.constraints.matrix[:, slots], np.zeros((len(proof.constraints.matrix), free))]
        )
        feasible = FeasibleSet(
            np.concatenate([proof.whole.lower[slots], -endless]),
            np.concatenate([proof.whole.upper[slots], endless]),
            Constraints(matrix, *proof.constraints.limits(on_axes, on_axes)),
        )
        misfit = reduced.misfit
        checkpoint((1 if misfit.criterion.quadratic else 10) * (250_000 + 15 * rows.size))
        x = minimise(misfit, reduced.offset, rows.T, feasible)
        if x is None:
            return math.inf, 0.0
        predictor = reduced.offset + x @ rows
        value = float(misfit.total(predictor))
        if math.isinf(value):  # rounding alone can carry a tiny mean over its edge
            return (0.0, math.inf) if misfit.has_edges else (value, 0.0)
        moved = float(np.abs(x) @ errors) + reduced.target_error
        slope, curvature = misfit.derivatives(predictor)
        with np.errstate(over="ignore"):
            steepness = np.linalg.norm(misfit.weights if misfit.criterion.prices else slope)
            return value, float(moved * (steepness + moved * curvature.max()))

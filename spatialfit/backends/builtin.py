"""The built-in exact backend, for every convex criterion. docs/method.md has the mathematics."""

from __future__ import annotations

import math
from dataclasses import replace

from spatialfit.backends.base import (
    CONSTRAINTS_ONLY,
    DEFAULT_GAP,
    Backend,
    Settings,
    Solution,
    Status,
)
from spatialfit.backends.details import Details
from spatialfit.backends.refinement import refine
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.descent.feasibility import feasible_point, infeasible
from spatialfit.descent.linear_part import solve_at
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError
from spatialfit.monitor import Monitor, Stopped
from spatialfit.search.enumeration import enumerate_grid
from spatialfit.search.grid import best_method, branch_on_grid, head_start
from spatialfit.search.ranges import RANGE_GAP, obstacle_to_proof, prove_range
from spatialfit.search.record import Record

# An automatic grid is only a start, so its proof is not worth more than some seconds. A node
# costs five times as much under a criterion other than squares.
_AUTOMATIC_NODES = {True: 4000, False: 800}
_AMPLE_SECONDS = 30  # a few times what the usual budget of a range proof takes
_SATURATED = Diagnostic(
    "unverified",
    "the grid is not proven: some terms are vastly larger at a few points than at all others",
    "Look for objects that almost coincide with a point, or narrow the bounds of the kernels",
)


class BuiltinBackend(Backend):
    solves = CONSTRAINTS_ONLY
    description = "branch and bound over a grid or a whole range; needs no licence"
    substitutes = True

    def takes(self, criterion: Criterion) -> bool:
        return bool(criterion.convex_in)

    def refusal(self, separable: Separable) -> str | None:
        misfit = separable.problem.misfit
        if misfit.convex:
            return None
        wanted = misfit.criterion.link.wrapper
        return f"the right side of 'fit' is not {wanted}(...), so its deviance is not convex"

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        settings.check_options("builtin", ("method", "nodes", "effort"))
        _effort(settings)
        method = settings.options.get("method") or best_method(separable)
        if method not in ("enumerate", "branch"):
            raise UsageError(f"--option method={method}", remedy="Give enumerate or branch.")
        gap = DEFAULT_GAP if settings.gap is None else max(settings.gap, DEFAULT_GAP)
        fallback, record = separable.values_at(feasible_point(separable)), Record(separable, gap)
        status: Status = "optimal"
        try:
            head_start(separable, record, method, settings.monitor)
            if method == "enumerate":
                enumerate_grid(separable, record, settings.monitor)
            else:
                usual = _AUTOMATIC_NODES[separable.problem.model.criterion.quadratic]
                most = settings.count("nodes", usual if separable.automatic else 10**18)
                start = fallback if settings.start is None else settings.start
                if not branch_on_grid(separable, record, settings.monitor, start, most):
                    status = "local"
        except Stopped as stop:
            status = stop.status
        best = solve_at(separable, fallback if record.best is None else record.best)
        if best is None:
            raise infeasible(separable)
        limit, warnings = "node limit" if status == "local" else None, tuple[Diagnostic, ...]()
        if status == "optimal" and record.cutoff and not record.bound:
            status, warnings = "local", (_SATURATED,)
        details = Details(method=method, nodes=record.nodes, stopped_by=limit)
        bound = min(record.bound, best[1])
        return Solution(status, best[0], bound, gap, record.alternatives(), details, warnings)

    def refined(
        self, separable: Separable, solution: Solution, settings: Settings
    ) -> Solution | None:
        """Descend, and prove the whole range; only if that falls short try other starts."""
        effort, monitor = _effort(settings), settings.monitor
        if not (effort and settings.thorough) or separable.problem.whiten or monitor.stop:
            return None
        if reason := obstacle_to_proof(separable):
            fit = refine(separable, solution, settings, widely=True)
            warning = Diagnostic("no-range-proof", f"the range is not proven: {reason}")
            return replace(fit, warnings=(*fit.warnings, warning))
        # A time limit may end the proof, and must not cost the fit what the other starts find.
        limited = monitor.remaining < _AMPLE_SECONDS * effort
        fit, gap = refine(separable, solution, settings, limited), max(settings.gap or 0, RANGE_GAP)
        record = prove_range(separable, fit.values, effort, gap, monitor)
        assert record.best is not None
        if record.bound < record.cutoff and not (limited or monitor.stop):
            values = refine(separable, solution, settings, widely=True).values
            record.offer(values, separable.problem.objective_at(values))
        details = replace(Details.of(fit.details), range_nodes=record.nodes)
        fit = replace(fit, values=record.best, bound=record.bound, gap=gap, details=details)
        if record.bound >= record.cutoff:
            details = replace(details, stopped_by=None)
            return replace(fit, status="refined", proven="range", details=details)
        if monitor.interrupted:
            return replace(fit, status="interrupted")
        return replace(fit, warnings=(*fit.warnings, _unfinished(record, effort, monitor)))


def _unfinished(record: Record, effort: float, monitor: Monitor) -> Diagnostic:
    gap = 1 - record.bound / record.value
    left = (
        f"an objective up to {100 * gap:.2g}% lower is not ruled out"
        if gap < 0.99
        else "it has ruled nothing out yet"
    )
    step = "a longer --time-limit" if monitor.stop else f"--option effort={10 * effort:g}"
    remedy = f"To go on, give {step}"
    if math.isinf(record.open_bound):  # it ended, at boxes that were too small to cut
        remedy = "Narrow the bounds to where the model is finite and its terms are distinct"
    message = f"the proof over the whole range is unfinished: {left}"
    return Diagnostic("proof-unfinished", message, remedy)


def _effort(settings: Settings) -> float:
    """The range proof's budget, as a multiple of the usual one."""
    text = settings.options.get("effort", "1")
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise UsageError(
        f"--option effort={text}", remedy="Give a number such as 10, or 0 for no proof."
    )

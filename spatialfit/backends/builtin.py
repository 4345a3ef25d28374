"""The built-in exact backend, for every convex criterion. docs/method.md has the mathematics."""

from __future__ import annotations

import math
from dataclasses import replace

from spatialfit.backends.base import DEFAULT_GAP, Backend, Settings, Solution, Status
from spatialfit.backends.details import Details
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.descent.feasibility import feasible_point, infeasible
from spatialfit.descent.linear_part import solve_at
from spatialfit.errors import UsageError
from spatialfit.monitor import Stopped
from spatialfit.search.enumeration import enumerate_grid
from spatialfit.search.grid import best_method, branch_on_grid
from spatialfit.search.ranges import RANGE_GAP, hindrance, prove_range
from spatialfit.search.record import Record

# An automatic grid is only a start, so its proof is not worth more than some seconds. A node
# costs five times as much under a criterion other than squares.
_AUTOMATIC_NODES = {True: 4000, False: 800}


class BuiltinBackend(Backend):
    solves = frozenset(
        {
            "squares",
            "absolute",
            "quantile",
            "poisson",
            "binomial",
            "gamma",
            "tweedie",
            "constraints",
        }
    )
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
        limit = "node limit" if status == "local" else None
        details = Details(method=method, nodes=record.nodes, stopped_by=limit)
        bound = min(record.bound, best[1])
        return Solution(status, best[0], bound, gap, record.alternatives(), details)

    def prove(
        self, separable: Separable, fit: Solution, objective: float, settings: Settings
    ) -> Solution:
        effort = _effort(settings)
        if not (effort and settings.thorough) or separable.problem.whiten:
            return fit
        if reason := hindrance(separable):
            return replace(fit, warnings=(*fit.warnings, f"the range is not proven: {reason}"))
        gap, monitor = max(settings.gap or 0, RANGE_GAP), settings.monitor
        record = prove_range(separable, fit.values, objective, effort, gap, monitor)
        assert record.best is not None
        details = replace(Details.of(fit.details), range_nodes=record.nodes)
        found = None if record.best is fit.values else solve_at(separable, record.best)
        fit = replace(
            fit,
            values=found[0] if found else fit.values,
            bound=record.bound,
            gap=gap,
            details=details,
        )
        if record.bound >= record.cutoff:
            details = replace(details, stopped_by=None)
            return replace(fit, status="refined", proven="range", details=details)
        if monitor.interrupted:
            return replace(fit, status="interrupted")
        step = "a longer --time-limit" if monitor.stop else f"--option effort={10 * effort:g}"
        warning = (
            f"the proof over the whole range is unfinished: a fit up to "
            f"{100 * (1 - record.bound / record.value):.2g}% better is not ruled out"
        )
        ended = math.isinf(record.open_bound)  # at boxes too small to cut
        remedy = (
            "Narrow the bounds to where the model is finite" if ended else f"To go on, give {step}"
        )
        return replace(fit, warnings=(*fit.warnings, f"{warning}. {remedy}"))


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

"""The built-in exact backend, for every convex criterion. docs/method.md has the mathematics.

`search` finds the fit and proposes certificates. Every bound that leaves here is a `Proof`'s.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from spatialfit.backends.base import CONSTRAINTS_ONLY, Backend, Settings, Solution, Status
from spatialfit.backends.details import Details
from spatialfit.backends.refinement import refine
from spatialfit.backends.unverified import why_unverified
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.descent.feasibility import feasible_point, infeasible
from spatialfit.descent.linear_part import solve_at
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, UsageError
from spatialfit.monitor import Stopped
from spatialfit.proof.audit import audit
from spatialfit.proof.ledger import Proof
from spatialfit.proof.ranges import obstacle_to_proof
from spatialfit.proof.tolerances import GRID_GAP, RANGE_GAP
from spatialfit.search.enumeration import enumerate_grid
from spatialfit.search.forecast import ProofForecast, percent
from spatialfit.search.grid import best_method, branch_on_grid, head_start
from spatialfit.search.ranges import search_range
from spatialfit.search.record import Record

# An automatic grid is only a start, so its search is not worth more than some seconds. A node
# costs five times as much under a criterion other than squares.
_AUTOMATIC_NODES = {True: 4000, False: 800}
_START_VALUES = {1: 25, 2: 7}  # of each axis at the start of a range proof, by their number
_FORESEEABLE = 100  # times the effort that was spent; an extrapolation beyond it says nothing
_AMPLE_SECONDS = 30  # a few times what the usual budget of a range proof takes


class BuiltinBackend(Backend):
    solves = CONSTRAINTS_ONLY
    description = "branch and bound over a grid or a whole range; needs no licence"
    substitutes = True
    takes_strata = True

    def takes(self, criterion: Criterion) -> bool:
        return bool(criterion.convex_in)

    def refusal(self, separable: Separable) -> str | None:
        misfit = separable.problem.misfit
        if misfit.convex:
            return None
        wanted = misfit.criterion.link.wrapper
        return f"the right side of 'fit' is not {wanted}(...), so its deviance is not convex"

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        """Search the grid. One of many refits, or the start of a range proof, is not checked."""
        settings.check_options("builtin", ("method", "nodes", "effort"))
        effort = _effort(settings)
        is_start = effort and separable.automatic and not obstacle_to_proof(separable, effort)
        checked = settings.thorough and not (is_start or separable.problem.whiten)
        if is_start and _starts_roughly(separable, settings):
            thinned = separable.thinned(_START_VALUES.get(len(separable.automatic), 5))
            with suppress(DataError):  # the model may be finite only between those values
                solution = self._on_grid(thinned, settings, checked)
                if math.isfinite(separable.problem.objective_at(solution.values)):
                    return solution
        return self._on_grid(separable, settings, checked)

    def _on_grid(self, separable: Separable, settings: Settings, checked: bool) -> Solution:
        method = settings.options.get("method") or best_method(separable)
        if method not in ("enumerate", "branch"):
            raise UsageError(f"--option method={method}", remedy="Give enumerate or branch.")
        gap, monitor = max(settings.gap or 0, GRID_GAP), settings.monitor
        fallback = separable.values_at(feasible_point(separable))
        proof, record = Proof(separable), Record(separable, gap)
        status: Status = "optimal" if checked else "refined"
        try:
            head_start(separable, record, method, monitor)
            if method == "enumerate":
                enumerate_grid(proof, record, monitor, checked)
            else:
                usual = _AUTOMATIC_NODES[separable.problem.model.criterion.quadratic]
                most = settings.count("nodes", usual if separable.automatic else 10**18)
                start = fallback if settings.start is None else settings.start
                if not branch_on_grid(proof, record, monitor, start, most, checked):
                    status = "local"
        except Stopped as stop:
            status = stop.status
        best = solve_at(separable, fallback if record.best is None else record.best)
        if best is None:
            raise infeasible(separable)
        limit = "node limit" if status == "local" else None
        details = Details(method=method, nodes=record.nodes, stopped_by=limit)
        bound = None if status == "refined" else proof.lower_bound
        solution = Solution(status, best[0], bound, gap, record.alternatives(), details)
        if status == "optimal" and not _is_proven(proof, gap, best[1]):
            warning = why_unverified(separable, [*record.unverified, best[0]])
            solution = replace(solution, status="local", warnings=(warning,))
        return _audited(proof, solution, best[1])

    def refined(
        self, separable: Separable, solution: Solution, settings: Settings
    ) -> Solution | None:
        """Descend, and prove the whole range; only if that falls short try other starts."""
        effort, monitor = _effort(settings), settings.monitor
        if not (effort and settings.thorough) or separable.problem.whiten or monitor.stop:
            return None
        if reason := obstacle_to_proof(separable, effort):
            fit = refine(separable, solution, settings, widely=True)
            warning = Diagnostic("no-range-proof", f"the range is not proven: {reason}")
            return replace(fit, warnings=(*fit.warnings, warning))
        # A time limit may end the proof, and must not cost the fit what the other starts find.
        limited = _is_hurried(settings)
        fit, gap = refine(separable, solution, settings, limited), max(settings.gap or 0, RANGE_GAP)
        proof = Proof(separable, over_range=True)
        record, forecast = search_range(proof, fit.values, effort, gap, monitor)
        if proof.lower_bound < record.cutoff and not (limited or monitor.stop):
            if _starts_roughly(separable, settings):
                solution = self._on_grid(separable, settings, checked=False)
            values = refine(separable, solution, settings, widely=True).values
            record.offer(values, separable.problem.objective_at(values))
        assert record.best is not None
        details = replace(Details.of(fit.details), range_nodes=record.nodes)
        fit = replace(fit, values=record.best, bound=proof.lower_bound, gap=gap, details=details)
        if proof.lower_bound >= record.cutoff:
            details = replace(details, stopped_by=None)
            fit = replace(fit, status="refined", proven="range", details=details)
        elif monitor.interrupted:
            fit = replace(fit, status="interrupted")
        elif record.unverified:
            fit = replace(
                fit, warnings=(*fit.warnings, why_unverified(separable, record.unverified))
            )
        else:
            fit = replace(fit, warnings=(*fit.warnings, _unfinished(proof, record, forecast)))
        return _audited(proof, fit, record.value)


def _is_hurried(settings: Settings) -> bool:
    """Whether the time limit may end a proof over the range."""
    return settings.monitor.remaining < _AMPLE_SECONDS * _effort(settings)


def _starts_roughly(separable: Separable, settings: Settings) -> bool:
    """Whether a proof over the range starts from a thinned grid. It finds any better fit itself."""
    problem = separable.problem
    is_plain = not (problem.whiten or problem.constraints or _is_hurried(settings))
    is_costly = len(separable.automatic) in _START_VALUES or separable.work.shared
    return settings.thorough and is_plain and is_costly


def _is_proven(proof: Proof, gap: float, objective: float) -> bool:
    """Whether the bound meets an objective that was solved afresh, and so may differ by
    rounding."""
    problem = proof.original.problem
    noise = problem.model.criterion.noise(problem.negligible(), objective)
    return proof.lower_bound >= objective * (1 - gap) - noise


def _audited(proof: Proof, solution: Solution, objective: float) -> Solution:
    """The solution, or the best that is known with no claim if the audit refutes its bound."""
    refutation = audit(proof, objective) if solution.bound else None
    if refutation is None:
        return solution
    values, found = refutation
    warning = Diagnostic(
        "audit-failed",
        f"a fit with the objective {found:.10g} lies below what had been proven, so this fit is "
        "not proven to be the best",
        "This is a fault in spatialfit; please report it.",
    )
    better = values if values is not None and found < objective else solution.values
    warnings = (*solution.warnings, warning)
    return replace(
        solution, status="local", values=better, bound=None, proven=None, warnings=warnings
    )


def _unfinished(proof: Proof, record: Record, forecast: ProofForecast) -> Diagnostic:
    gap, needed = 1 - proof.lower_bound / record.value, forecast.effort_needed()
    message = (
        f"the proof over the whole range is unfinished: {percent(forecast.ruled_out())} of the "
        "range is ruled out"
    )
    if gap < 0.99:
        message += f", and in the rest an objective up to {100 * gap:.2g}% lower is not"
    effort = float(f"{max(needed, 3 * forecast.effort):.1g}")
    remedy = f"To go on, give --option effort={effort:g}, which is roughly what it needs."
    if forecast.monitor.stop:
        remedy = "To go on, give a longer --time-limit."
    elif needed > _FORESEEABLE * forecast.effort:
        remedy = (
            f"It may need more than --option effort={_FORESEEABLE * forecast.effort:g}. Narrower "
            "bounds shorten it, and effort=0 skips it."
        )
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

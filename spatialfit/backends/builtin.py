"""The built-in exact backend for least squares. docs/method.md has the mathematics."""

from __future__ import annotations

from spatialfit.backends.base import DEFAULT_GAP, Backend, Settings, Solution, Status
from spatialfit.compiler.grids import ENUMERATION_WORK
from spatialfit.compiler.interpolation import exponent_of
from spatialfit.compiler.separable import Separable
from spatialfit.descent.feasibility import feasible_point
from spatialfit.errors import UsageError
from spatialfit.monitor import Stopped
from spatialfit.search.branching import branch_and_bound
from spatialfit.search.enumeration import enumerate_grid
from spatialfit.search.record import Record

_QUICK = ENUMERATION_WORK / 100
_AUTOMATIC_NODES = 4000  # an automatic grid is only a start, so its proof is not worth more


class BuiltinBackend(Backend):
    solves = frozenset({"squares", "constraints"})
    description = "branch and bound with no big-M; needs no licence"

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        settings.check_options("builtin", ("method", "nodes"))
        method = settings.options.get("method") or _method(separable)
        if method not in ("enumerate", "branch"):
            raise UsageError(f"--option method={method}", remedy="Give enumerate or branch.")
        gap = DEFAULT_GAP if settings.gap is None else max(settings.gap, DEFAULT_GAP)
        start = feasible_point(separable)
        record = Record(separable, gap)
        status: Status = "optimal"
        try:
            if method == "enumerate":
                enumerate_grid(separable, record, settings.monitor)
            else:
                most = settings.count("nodes", _AUTOMATIC_NODES if separable.automatic else 10**18)
                if not branch_and_bound(separable, record, settings.monitor, start, most):
                    status = "local"
        except Stopped as stop:
            status = stop.status
        values, objective = record.winner(start)
        details = {"method": method, "nodes": record.nodes}
        bound = min(record.bound, objective)
        return Solution(status, values, bound, gap, record.alternatives(), details)


def _method(separable: Separable) -> str:
    work, gridded = (
        separable.work,
        [term for term in separable.terms if separable.work.size(term) > 1],
    )
    if work.enumeration <= (ENUMERATION_WORK if separable.automatic else _QUICK):
        return "enumerate"
    low_rank = len(gridded) == 1 and exponent_of(gridded[0]) is not None
    return "enumerate" if work.shared and not (low_rank and work.points <= 10**6) else "branch"

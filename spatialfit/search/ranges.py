"""Search the whole range of the continuous estimates, within a budget of work."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from spatialfit.arrays import Floats
from spatialfit.descent.criterion_search import FINE, CriterionSearch
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.errors import DataError
from spatialfit.monitor import BudgetSpent, Monitor, Stopped, checkpoint
from spatialfit.proof.ledger import Proof
from spatialfit.search.branching import Search
from spatialfit.search.corners import CornerSearch, suits_corners
from spatialfit.search.forecast import ProofForecast
from spatialfit.search.record import Record

_BUDGET = 1.4e10  # see `checkpoint`: some seconds, which is as long as a default fit should wait
_BUDGET_AN_ENTRY = 3000  # large data may always afford a few patches of each term


def search_range(
    proof: Proof, values: Floats, effort: float, gap: float, monitor: Monitor
) -> tuple[Record, ProofForecast]:
    """Search on from a fit. It is proven if the proof's bound reaches the record's cutoff."""
    separable = proof.original
    record = Record(separable, gap)
    record.offer(values, separable.problem.objective_at(values))
    entries = sum(term.entries for term in separable.terms)
    usual = max(_BUDGET, _BUDGET_AN_ENTRY * entries)
    forecast = ProofForecast(proof, record, monitor, usual, effort)
    if not record.cutoff:
        return record, forecast
    objective = CriterionObjective(separable, monitor)
    local_search = CriterionSearch(objective)

    def improve(found: Floats) -> None:
        checkpoint(3e6 + 1000 * entries)
        better = local_search.descend(objective.solved(found), FINE)
        record.offer(better.values, better.objective)

    monitor.report("enclosing", 0)
    try:
        with suppress(BudgetSpent, Stopped), monitor.stoppable(budget=effort * usual):
            _search(proof, record, values, improve, forecast)
    except DataError:  # a term is not finite at some listed values, most likely the least radius
        lowest, axes = values.copy(), list(separable.automatic)
        lowest[axes] = separable.problem.parameters.lower[axes]
        record.unverified.append(lowest)
    return record, forecast


def _search(
    proof: Proof,
    record: Record,
    values: Floats,
    improve: Callable[[Floats], None],
    forecast: ProofForecast,
) -> None:
    """By corners where terms share axes; and by column generation otherwise, or if that fails."""
    if suits_corners(proof):
        corners = CornerSearch(proof, record, improve)
        corners.begin_at(values)
        corners.run(forecast.report)
        if proof.lower_bound >= record.cutoff:
            return
        proof.reunite()
        record.unverified.clear()
    search = Search(proof, record, True, improve)
    search.begin_at(values)
    search.run(forecast.monitor, forecast.report)

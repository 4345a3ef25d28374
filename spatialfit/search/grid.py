"""Prove the best point of a grid: by enumeration if that is cheap, otherwise by branching."""

from __future__ import annotations

import math
from typing import Literal

from spatialfit.arrays import Floats
from spatialfit.compiler.exponents import exponential_factor
from spatialfit.compiler.grids import ENUMERATION_WORK
from spatialfit.compiler.separable import Separable
from spatialfit.descent.incumbent import good_start
from spatialfit.descent.linear_part import solve_at
from spatialfit.monitor import Monitor
from spatialfit.numerics.wide import WIDE
from spatialfit.proof.ledger import Proof
from spatialfit.search.branching import Search
from spatialfit.search.enumeration import enumerate_grid
from spatialfit.search.record import Record

Method = Literal["enumerate", "branch"]
_QUICK = ENUMERATION_WORK / 100  # about what the reduction and a few nodes would take
_FEW_POINTS = 500  # of a grid, up to which batched solves are quicker than branching
_LONGEST_TABLE = 10**6  # columns of one low-rank term that a node can look through in time
# Nodes before a short local search: as long as it takes, or fewer if a time limit is near.
_PATIENCE, _HURRIED, _NEAR_SECONDS = 800, 150, 30
_REFUSALS = 10  # take about as long as a quick enumeration
_LONG_WAIT = 5e9  # arithmetic before a search has seen all of its grid once: some seconds


def best_method(separable: Separable) -> Method:
    work, misfit = separable.work, separable.problem.misfit
    # Under other criteria, the batched screening rules out little where an amplitude is at a bound.
    patient = separable.automatic and (misfit.criterion.quadratic or work.shared)
    patient = patient or (separable.automatic and fits_in_one_batch(separable))
    if work.points == 1 or work.enumeration <= (ENUMERATION_WORK if patient else _QUICK):
        return "enumerate"
    gridded = [term for term in separable.terms if work.size(term) > 1]
    if (
        len(gridded) == 1
        and exponential_factor(gridded[0]) is not None
        and work.points <= _LONGEST_TABLE
    ):
        return "branch"
    # Branching takes out the columns that never change once, not at every grid point.
    if not work.shared or (len(separable.solved) > WIDE and len(gridded) <= 3 and work.storable):
        return "branch"
    # Without a batched screening each point is a solve of its own, which few signs repay.
    slow = misfit.criterion.prices or misfit.has_edges
    return "branch" if slow and 2 ** len(gridded) < work.points and work.storable else "enumerate"


def fits_in_one_batch(separable: Separable) -> bool:
    """Whether the grid is small, and its points can all be solved together."""
    problem = separable.problem
    one_by_one = problem.misfit.criterion.prices or problem.misfit.has_edges or problem.constraints
    return not one_by_one and separable.work.points <= _FEW_POINTS


def head_start(separable: Separable, record: Record, method: str, monitor: Monitor) -> None:
    """Offer a short local search's fit first, where the search's own would be long in coming."""
    work = separable.work
    dense = sum(work.kernel_values(x) for x in separable.terms if exponential_factor(x) is None)
    if 10 * dense + work.enumeration * (method == "enumerate") > _LONG_WAIT and work.points > 1:
        found = good_start(separable, monitor)
        if found and (fit := solve_at(separable, separable.values_at(separable.nearest(found[0])))):
            record.offer(*fit)


def branch_on_grid(
    proof: Proof, record: Record, monitor: Monitor, start: Floats, most_nodes: float, checked: bool
) -> bool:
    """Search until no box is open (True) or `most_nodes` are spent (False).

    Where columns of two terms coincide, the checker refuses every box that holds both. A grid that
    is small enough is then enumerated instead.
    """
    monitor.report("building columns", 0)
    work = proof.separable.work.enumeration
    most_refusals = _REFUSALS * (1 + work / _QUICK) if work < 10 * ENUMERATION_WORK else math.inf
    with monitor.stoppable():
        search = Search(proof, record, checked, most_refusals=most_refusals)
    search.begin_at(start)
    patience = _HURRIED if monitor.remaining < _NEAR_SECONDS else _PATIENCE
    with monitor.stoppable():
        is_done = search.run(monitor, most_nodes=min(most_nodes, patience))
    if not is_done and search.refusals < most_refusals:
        if found := good_start(proof.original, monitor):
            search.evaluate(proof.original.nearest(found[0]).astype(float))
        with monitor.stoppable():
            is_done = search.run(monitor, most_nodes=most_nodes)
    if search.refusals >= most_refusals or (record.unverified and most_refusals < math.inf):
        record.unverified.clear()
        enumerate_grid(proof, record, monitor, checked)
        return True
    return is_done

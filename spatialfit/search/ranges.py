"""Prove a fit over the whole range of its continuous estimates, within a budget of work."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.compiler.thresholds import jumps
from spatialfit.descent.criterion_search import FINE, CriterionSearch
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.errors import DataError
from spatialfit.language import expressions as e
from spatialfit.language.operations import plugin_functions
from spatialfit.monitor import BudgetSpent, Monitor, Stopped, checkpoint
from spatialfit.proof.boxes import Axis
from spatialfit.proof.patches import Patcher
from spatialfit.proof.reduction import reduce_problem
from spatialfit.search.branching import Search
from spatialfit.search.record import Record

RANGE_GAP = 1e-6  # a thousandth of a likelihood's unit for 1,000 points, and far above rounding
_BUDGET = 1e10  # see `checkpoint`: some seconds, which is as long as a default fit should wait
_BUDGET_AN_ENTRY = 3000  # large data may always afford a few patches of each term
# Along each smooth axis of a term, by their number: a few hundred nodes in all, at most. Twenty
# hold a kernel to rounding while its exponent changes by some units.
_NODES = (1, 20, 16, 8, 5)
_RADII = 1000  # looked at together, which bounds the memory
_LISTED_NUMBERS = 1e7  # of a table of radii: beyond it patches are made only where needed


def obstacle_to_proof(separable: Separable) -> str | None:
    """Why this model can have no proof over its range."""
    if separable.problem.dataset.in_rings:
        return "a radius over polygons or lines needs a step for that"
    nodes = separable.problem.predictor.walk()
    calls = {node.function for node in nodes if isinstance(node, e.Call) and node.refs}
    if plugins := sorted(calls.intersection(plugin_functions())):
        return f"the plugin function '{plugins[0]}' cannot be bounded between its values"
    free = set(separable.automatic)
    if max(len(free.intersection(term.axes)) for term in separable.terms) >= len(_NODES):
        return f"more than {len(_NODES) - 1} estimates without a step share one term"
    return None


def prove_range(
    separable: Separable,
    values: Floats,
    effort: float,
    gap: float,
    monitor: Monitor,
) -> Record:
    """Search on from a fit. It is proven if the record's bound has reached its cutoff."""
    problem, record = separable.problem, Record(separable, gap)
    record.offer(values, problem.objective_at(values))
    if not record.cutoff:
        return record
    entries = sum(term.entries for term in separable.terms)
    budget = effort * max(_BUDGET, _BUDGET_AN_ENTRY * entries)
    axes, stepwise = _axes(separable)
    grids = {x.position: separable.grids[x.position] if x.grid is None else x.grid for x in axes}
    listed = replace(separable, grids=grids, store=None)
    local_search = CriterionSearch(CriterionObjective(separable, monitor))

    def improve(found: Floats) -> None:
        checkpoint(3e6 + 1000 * entries)
        better = local_search.descend(local_search.descent.solved(found), FINE)
        record.offer(better.values, better.objective)

    def patcher(term: Term) -> Patcher:
        smooth = [len(grids[p]) > 1 and p not in stepwise for p in term.axes]
        count = _NODES[min(sum(smooth), len(_NODES) - 1)]
        return Patcher(problem, term, tuple(count if x else 1 for x in smooth))

    continuous = {axis.position for axis in axes if axis.grid is None}
    enclosed = [
        term
        for term in separable.terms
        if continuous.intersection(term.axes)
        or (
            stepwise.intersection(term.axes)
            and listed.work.size(term) * len(problem.points) > _LISTED_NUMBERS
        )
    ]
    # A term that is not finite for some pairs of listed values leaves the range unproven.
    monitor.report("enclosing", 0)
    with suppress(BudgetSpent, Stopped, DataError), monitor.stoppable(budget=budget):
        patchers = {term: patcher(term) for term in enclosed}
        try:
            reduced = reduce_problem(listed, axes, patchers)
        except DataError:
            listed = _where_finite(listed, stepwise)
            axes = tuple(
                x if x.grid is None else Axis.of_grid(x.position, listed.grids[x.position])
                for x in axes
            )
            reduced = reduce_problem(listed, axes, patchers)
        search = Search(listed, reduced, record, improve)
        search.begin_at(values)
        search.run(monitor, "proving the range")
    if record.best is not None and record.best is not values:
        candidates = local_search.descent.solved(record.best), local_search.descent.at(record.best)
        record.best = min(candidates, key=lambda each: each.objective).values
    return record


def _where_finite(listed: Separable, stepwise: set[int]) -> Separable:
    """Leave out the radii that are no fits, as when a sum under a logarithm is still empty."""
    grids = dict(listed.grids)
    for term in listed.terms:
        if len(term.axes) == 1 and (position := term.axes[0]) in stepwise:
            parts = np.array_split(grids[position], -(-len(grids[position]) // _RADII))
            columns = (listed.touched_rows(term, {position: x}, True) for x in parts)
            finite = np.concatenate([np.isfinite(x).all(axis=0) for x in columns])
            grids[position] = grids[position][finite]
    return replace(listed, grids=grids)


def _axes(separable: Separable) -> tuple[tuple[Axis, ...], set[int]]:
    """Also the parameters that only open and shut gates, so that their range is a grid."""
    problem, axes, stepwise = separable.problem, [], set()
    for position, grid in separable.grids.items():
        found = jumps(problem, position) if len(grid) > 1 else None
        if found and found.only:
            stepwise.add(position)
        ends = float(problem.parameters.lower[position]), float(problem.parameters.upper[position])
        if position not in separable.automatic:
            axes.append(Axis.of_grid(position, grid))
        elif found and found.only and not problem.constraints.involved[position]:
            axes.append(Axis.of_grid(position, found.values(*ends)))
        else:
            axes.append(Axis(position, None, *ends, found if found and found.one_sided else None))
    return tuple(axes), stepwise

"""Refine a grid search: let the estimates that have no `step` leave their automatic grid.

Such an estimate is continuous, and was only put on a grid so that the search could be exact. A
local search from the best grid points finds the optimum between the grid's values.
"""

from __future__ import annotations

from dataclasses import replace

from spatialfit.backends.base import Settings, Solution
from spatialfit.backends.details import Details
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import Candidate, best_of
from spatialfit.descent.criterion_search import FINE, ROUGH, CriterionSearch
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.starts import promising_starts
from spatialfit.search.radii import scan_radii

_CHEAP_ENTRIES = 20_000  # points and pairs, up to which a few starts off the grid cost little
_EXTRA_STARTS = 6  # where three or more axes leave the automatic grid coarse
_UNPROVEN_STARTS = 30  # where not even the grid was proven: most of a full local search
_GRID_STARTS = 12  # distinct grid points that are started from
_FEW_GRID_STARTS = 3  # the same for large data, or for one of many refits


def refine(separable: Separable, solution: Solution, settings: Settings, widely: bool) -> Solution:
    """The solution improved continuously. Its bound held only on the grid, so it is dropped.

    With `widely`, other good points are started from too. Without it only the solution is, which
    is enough if a proof over the whole range is to follow.
    """
    monitor = settings.monitor
    local_search = CriterionSearch(CriterionObjective(separable, monitor))
    on_grid = local_search.descent.at(solution.values)
    optima = [on_grid]
    starts = [on_grid, *_other_starts(local_search.descent, solution, settings)] if widely else []
    for start in starts:
        monitor.report("refining", len(optima) - 1, len(starts))
        if not monitor.stop:
            optima.append(local_search.finish(start, ROUGH))
    best = scan_radii(local_search, local_search.finish(best_of(optima), FINE))
    status = monitor.stop or ("refined" if solution.status == "optimal" else solution.status)
    return replace(
        solution,
        status=status,
        proven=None,
        values=best_of([on_grid, best]).values,
        bound=0.0 if status in ("time_limit", "interrupted") else None,
        details=replace(Details.of(solution.details), grid_objective=on_grid.objective),
    )


def _other_starts(
    descent: CriterionObjective, solution: Solution, settings: Settings
) -> list[Candidate]:
    """The next best grid points and, if the grid may have missed a valley, some points off it."""
    problem = descent.problem
    entries = len(problem.points) + sum(map(len, problem.dataset.pairs.values()))
    generous = settings.thorough and entries <= 10 * _CHEAP_ENTRIES
    grid_starts = _GRID_STARTS if generous else _FEW_GRID_STARTS
    starts = [descent.solved(values) for values in solution.alternatives[1:grid_starts]]
    coarse = generous and entries <= _CHEAP_ENTRIES and len(descent.separable.automatic) > 2
    if solution.status == "local" or coarse:
        count = _UNPROVEN_STARTS if solution.status == "local" else _EXTRA_STARTS
        starts += promising_starts(descent, count, settings.seed)
    return starts

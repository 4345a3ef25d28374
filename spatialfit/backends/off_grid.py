"""Free the parameters of an automatic grid, and improve on the grid's best points."""

from __future__ import annotations

from dataclasses import replace

from spatialfit.backends.base import Settings, Solution
from spatialfit.compiler.separable import Separable
from spatialfit.descent.landscape import Landscape
from spatialfit.descent.polish import FINE, ROUGH, Polisher, best_of
from spatialfit.descent.starts import promising_starts

_CHEAP_ENTRIES = 20_000  # points and pairs, up to which a few starts off the grid cost little
_EXTRA_STARTS = 6


def refine(separable: Separable, solution: Solution, settings: Settings) -> Solution:
    """The solution improved continuously. Its bound held only on the grid, so it is dropped."""
    monitor, problem = settings.monitor, separable.problem
    landscape = Landscape(separable, monitor)
    polisher = Polisher(landscape)
    first = landscape.at(solution.values)
    entries = len(problem.points) + sum(map(len, problem.dataset.pairs.values()))
    generous = settings.thorough and entries <= 10 * _CHEAP_ENTRIES
    others = solution.alternatives[: 12 if generous else 3]
    starts = [first, *map(landscape.solved, others[1:])]
    coarse = generous and entries <= _CHEAP_ENTRIES and len(separable.automatic) > 2
    if solution.status == "local" or coarse:
        count = 30 if solution.status == "local" else _EXTRA_STARTS
        starts += promising_starts(landscape, count, settings.seed)
    ends = [first]
    for start in starts:
        monitor.report("refining", len(ends) - 1, len(starts))
        if not monitor.stop:
            ends.append(polisher.finish(start, ROUGH))
    best = polisher.finish(best_of(ends), FINE)
    status = monitor.stop or ("refined" if solution.status == "optimal" else solution.status)
    return replace(
        solution,
        status=status,
        proven=None,
        values=best_of([first, best]).values,
        bound=0.0 if status in ("time_limit", "interrupted") else None,
        details={**solution.details, "grid_objective": first.objective},
    )

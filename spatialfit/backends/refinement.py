"""Free the parameters of an automatic grid, and improve on the grid's best points."""

from __future__ import annotations

from dataclasses import replace

from spatialfit.backends.base import Settings, Solution
from spatialfit.backends.details import Details
from spatialfit.compiler.separable import Separable
from spatialfit.descent.levenberg_marquardt import Candidate, Descent
from spatialfit.descent.polish import FINE, ROUGH, Polisher, best_of
from spatialfit.descent.starts import promising_starts
from spatialfit.search.radii import scan_radii

_CHEAP_ENTRIES = 20_000  # points and pairs, up to which a few starts off the grid cost little
_EXTRA_STARTS = 6  # where three or more axes leave the automatic grid coarse
_UNPROVEN_STARTS = 30  # where not even the grid was proven: most of a full local search
_GRID_STARTS = {True: 12, False: 3}  # distinct grid points, for one fit and for one of many


def refine(separable: Separable, solution: Solution, settings: Settings, widely: bool) -> Solution:
    """The solution improved continuously. Its bound held only on the grid, so it is dropped.

    Unless `widely`, only the solution itself is started from, as will do before a proof.
    """
    monitor = settings.monitor
    polisher = Polisher(Descent(separable, monitor))
    first = polisher.descent.at(solution.values)
    ends = [first]
    starts = [first, *_other_starts(polisher.descent, solution, settings)] if widely else []
    for start in starts:
        monitor.report("refining", len(ends) - 1, len(starts))
        if not monitor.stop:
            ends.append(polisher.finish(start, ROUGH))
    best = scan_radii(polisher, polisher.finish(best_of(ends), FINE))
    status = monitor.stop or ("refined" if solution.status == "optimal" else solution.status)
    return replace(
        solution,
        status=status,
        proven=None,
        values=best_of([first, best]).values,
        bound=0.0 if status in ("time_limit", "interrupted") else None,
        details=replace(Details.of(solution.details), grid_objective=first.objective),
    )


def _other_starts(descent: Descent, solution: Solution, settings: Settings) -> list[Candidate]:
    problem = descent.problem
    entries = len(problem.points) + sum(map(len, problem.dataset.pairs.values()))
    generous = settings.thorough and entries <= 10 * _CHEAP_ENTRIES
    starts = list(map(descent.solved, solution.alternatives[1 : _GRID_STARTS[generous]]))
    coarse = generous and entries <= _CHEAP_ENTRIES and len(descent.separable.automatic) > 2
    if solution.status == "local" or coarse:
        count = _UNPROVEN_STARTS if solution.status == "local" else _EXTRA_STARTS
        starts += promising_starts(descent, count, settings.seed)
    return starts

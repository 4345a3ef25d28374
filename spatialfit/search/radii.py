"""Move each radius or threshold to the best of the values at which the model really changes.

A local search tries evenly spaced radii, and may step over a narrow optimum. But the model only
jumps where the radius passes the distance of some pair, so one value between each two jumps covers
every case. Those values are scanned for one parameter at a time, with the other nonlinear
parameters held and the linear ones solved anew. There may be millions, so they are scored in
batches by the grid enumeration, and from coarse to fine if they are too many even for that.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.grids import ENUMERATION_WORK
from spatialfit.compiler.thresholds import jumps
from spatialfit.descent.candidate import Candidate, best_of
from spatialfit.descent.criterion_search import FINE, CriterionSearch
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.scan import coarse_to_fine
from spatialfit.errors import DataError
from spatialfit.monitor import Stopped
from spatialfit.proof.ledger import Proof
from spatialfit.search.enumeration import enumerate_grid
from spatialfit.search.record import Record

_MAX_SWEEPS = 6  # radii hardly depend on each other, and are settled by the second
_GAP = 1e-9  # a relative gain below it is no reason for another sweep
_FEWEST_PER_PASS = 64  # values in one pass of a scan, however large the data


def scan_radii(local_search: CriterionSearch, current: Candidate) -> Candidate:
    """`current`, or a better fit, after scanning each radius or threshold that has no `step`."""
    descent = local_search.descent
    distinct_values = {
        position: values
        for position in sorted(set(local_search.abrupt) - set(local_search.grids))
        if (values := _distinct_values(descent, position)) is not None
    }
    if not distinct_values:
        return current
    for _ in range(_MAX_SWEEPS):
        before = current.objective
        for position, values in distinct_values.items():
            with suppress(Stopped, DataError):  # the model may not be finite at the least radius
                current = _scan(descent, current, position, values)
        if not current.objective < before * (1 - _GAP):
            break
        current = local_search.descend(current, FINE)
    return current


def _distinct_values(descent: CriterionObjective, position: int) -> Floats | None:
    """A rising value for each stretch between jumps; None if the jumps cannot be listed."""
    model_jumps = jumps(descent.problem, position)
    if model_jumps is None:
        return None
    bounds = descent.lower[position], descent.upper[position]
    values = model_jumps.values(*bounds)
    if model_jumps.only:
        return values
    # The model changes within a stretch too, so its best value may be at either end.
    ends = np.concatenate([model_jumps.before, model_jumps.after]).clip(*bounds)
    return np.union1d(values, ends)


def _scan(
    descent: CriterionObjective, current: Candidate, position: int, values: Floats
) -> Candidate:
    held = {p: current.values[[p]] for p in descent.separable.grids}
    one_point = replace(descent.separable, grids=held, store=None)

    def best_among(best: Candidate, position: int, tried: Floats) -> Candidate:
        line = replace(one_point, grids=held | {position: tried})
        record = Record(line, _GAP)
        record.offer(best.values, best.objective)
        enumerate_grid(Proof(line), record, descent.monitor, checked=False)
        assert record.best is not None
        return best if record.best is best.values else best_of([best, descent.solved(record.best)])

    per_pass = max(int(2 * ENUMERATION_WORK / one_point.work.enumeration), _FEWEST_PER_PASS)
    return coarse_to_fine(current, position, values, per_pass, best_among)

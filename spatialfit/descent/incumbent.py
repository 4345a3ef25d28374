"""A short local search, which gives an exact method its first incumbent: a good fit to beat."""

from __future__ import annotations

import math

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import best_of
from spatialfit.descent.criterion_search import ROUGH, CriterionSearch
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.starts import promising_starts
from spatialfit.errors import DataError
from spatialfit.monitor import Monitor

_STARTS = 4  # a tenth of those of the `local` backend; most models need only one


def good_start(separable: Separable, monitor: Monitor) -> tuple[Floats, float] | None:
    """Values that keep to the declared grids, and their objective; None if none was found.

    Estimates with an automatic grid may lie off it; `Separable.nearest` rounds them to it.
    """
    descent = CriterionObjective(separable, monitor)
    if not len(descent.nonlinear) or monitor.stop:
        return None
    local_search = CriterionSearch(descent)
    try:
        starts = promising_starts(descent, _STARTS, seed=0)
    except DataError:  # between the grid's values, where the model need not be finite
        return None
    # Walking along declared grids costs far more than descending between their values.
    optima = [local_search.descend(start, ROUGH, descent.nonlinear) for start in starts]
    rounded = descent.solved(local_search.on_grids(best_of(optima).values))
    best = local_search.finish(rounded, ROUGH)
    return (best.values, best.objective) if math.isfinite(best.objective) else None

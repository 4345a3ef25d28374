"""A short local search, which gives an exact method a good fit to start from and to beat."""

from __future__ import annotations

import math

from spatialfit.arrays import Floats
from spatialfit.compiler.separable import Separable
from spatialfit.descent.levenberg_marquardt import Descent
from spatialfit.descent.polish import ROUGH, Polisher, best_of
from spatialfit.descent.starts import promising_starts
from spatialfit.errors import DataError
from spatialfit.monitor import Monitor

_STARTS = 4  # a tenth of a full local search, which most models need no more than one of


def good_start(separable: Separable, monitor: Monitor) -> tuple[Floats, float] | None:
    """Values that keep to the declared grids, and their objective; None if none was found.

    Estimates with an automatic grid may lie off it: see `Separable.nearest`.
    """
    descent = Descent(separable, monitor)
    if not len(descent.nonlinear) or monitor.stop:
        return None
    polisher = Polisher(descent)
    try:
        starts = promising_starts(descent, _STARTS, seed=0)
    except DataError:  # between the grid's values, where the model need not be finite
        return None
    # Walking along declared grids costs far more than descending between their values.
    ends = [polisher.descend(start, ROUGH, descent.nonlinear) for start in starts]
    best = polisher.finish(descent.solved(polisher.on_grids(best_of(ends).values)), ROUGH)
    return (best.values, best.objective) if math.isfinite(best.objective) else None

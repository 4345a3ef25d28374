"""The case bootstrap. A resample is a set of whole-number weights, so its columns are the fit's."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitting import Refitter


def bootstrap(refitter: Refitter, count: int, seed: int, workers: Workers) -> Floats:
    """One row of values for each resample; NaN where a resample does not inform a parameter."""
    return np.array(
        workers.map("bootstrap", _resample, refitter, [(seed, i) for i in range(count)])
    )


def _resample(refitter: Refitter, key: tuple[int, int]) -> Floats:
    weights = refitter.separable.problem.weights
    drawn = np.random.default_rng(key).choice(np.flatnonzero(weights), np.count_nonzero(weights))
    found = refitter.reweighted(weights * np.bincount(drawn, minlength=len(weights)))
    return found.values if np.isfinite(found.objective) else np.full(len(found.values), np.nan)

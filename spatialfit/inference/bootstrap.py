"""The bootstrap of points, groups or blocks. A resample counts each point a whole number of times.

So its columns are the fit's. A group that is drawn twice counts as two groups, each with a random
effect of its own. Under correlated errors, what is counted is a point's independent part.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.inference.blocks import levels_at_points, random_groups, spatial_blocks
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitting import Refitter


@dataclass(frozen=True, eq=False)
class Resamples:
    """One row of values for each resample; NaN where a resample does not inform a parameter."""

    values: Floats
    unit: str  # "points", "groups" or "blocks"
    units: int

    def errors(self) -> Floats:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a level that no resample informs stays NaN
            spread = np.nanstd(self.values, axis=0, ddof=1)
        return np.asarray(spread * math.sqrt(self.units / (self.units - 1)))

    def widened(self, level: float) -> float:
        """The level of percentiles that covers as this one should: few units make them narrow."""
        from scipy.special import ndtr, stdtrit

        t = stdtrit(self.units - 1, (1 + level) / 2) * math.sqrt(self.units / (self.units - 1))
        return float(2 * ndtr(t) - 1)

    def limits(self, level: float) -> Floats:
        """The lower and the upper ends of each parameter's interval."""
        tail = (1 - self.widened(level)) / 2
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.asarray(np.nanquantile(self.values, [tail, 1 - tail], 0, method="weibull"))


@dataclass(frozen=True, eq=False)
class _Plan:
    """The unit of each point, and of each random level that lies within one; or else -1."""

    refitter: Refitter
    points: Ints
    levels: Ints


def bootstrap(
    refitter: Refitter, count: int, seed: int, blocks: int | None, workers: Workers
) -> Resamples:
    """`blocks` is their number, or 0 to choose it. Without it, random groups stay whole."""
    problem, used = refitter.problem, refitter.problem.weights > 0
    codes = random_groups(problem) if blocks is None else spatial_blocks(problem, blocks)
    unit = "blocks" if blocks is not None else "points" if codes is None else "groups"
    units, levels = np.full(len(used), -1), np.full(len(refitter.values), -1)
    own = np.flatnonzero(used) if codes is None else codes[used]
    units[used] = np.unique(own, return_inverse=True)[1]
    for positions in levels_at_points(problem):
        levels[positions[used]] = units[used]
        levels[positions[used & (levels[positions] != units)]] = -1
    keys, size = [(seed, i) for i in range(count)], refitter.batch
    tasks = [keys[first : first + size] for first in range(0, count, size)]
    drawn = workers.map("bootstrap", _resample, _Plan(refitter, units, levels), tasks)
    return Resamples(np.concatenate(drawn), unit, int(units.max()) + 1)


def _resample(plan: _Plan, keys: list[tuple[int, int]]) -> Floats:
    size, problem = plan.points.max() + 1, plan.refitter.problem
    chosen = (np.random.default_rng(key).choice(size, size) for key in keys)
    drawn = np.array([np.bincount(each, minlength=size + 1) for each in chosen], dtype=float)
    counts, copies, rows = drawn[:, plan.points], np.maximum(drawn[:, plan.levels], 1), []
    for own, found in zip(counts, plan.refitter.resampled(counts, copies)):
        known = np.full(len(found.values), math.isfinite(found.objective))
        known[: len(problem.parameters)] &= problem.reweighted(own).parameters.informed
        rows.append(np.where(known, found.values, np.nan))
    return np.array(rows)

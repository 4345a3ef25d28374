"""The nonparametric bootstrap, of single points, of groups or of spatial blocks.

Those units are drawn with replacement. A resample is the same points, each weighted by how often
its unit was drawn, so it has the fit's columns. A group that is drawn twice counts as two groups,
each with a random effect of its own. No unit splits a group of the criterion, such as the visits
to a site. Under correlated errors, the weight goes to a point's decorrelated residual.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.inference.blocks import levels_at_points, random_groups, spatial_blocks
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitter import Refitter
from spatialfit.inference.units import IndependentUnits

_NO_UNIT = -1  # as an index, it picks the spare last count of `_resample`, which is 0


@dataclass(frozen=True, eq=False)
class Resamples:
    """The parameters' values in each resample of a bootstrap.

    Attributes:
        values: (resamples, parameters), NaN where a resample does not inform a parameter.
        unit: What was drawn: "points", "groups" or "blocks".
        units: How many of those there are.
    """

    values: Floats
    unit: str
    units: int

    def errors(self) -> Floats:
        """Each parameter's standard error, corrected for the number of units."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a level that no resample informs stays NaN
            deviations = np.nanstd(self.values, axis=0, ddof=1)
        return np.asarray(deviations * math.sqrt(self.units / (self.units - 1)))

    def expanded_level(self, level: float) -> float:
        """The share of the resamples that an interval must hold to cover at `level`.

        Percentiles from few units are too narrow. This widens them as Student's t would: the
        expanded percentile interval.
        """
        from scipy.special import ndtr, stdtrit

        t = stdtrit(self.units - 1, (1 + level) / 2) * math.sqrt(self.units / (self.units - 1))
        return float(2 * ndtr(t) - 1)

    def limits(self, level: float) -> Floats:
        """(2, parameters): the lower and the upper ends of the intervals that cover at `level`."""
        tail = (1 - self.expanded_level(level)) / 2
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return np.asarray(np.nanquantile(self.values, [tail, 1 - tail], 0, method="weibull"))


@dataclass(frozen=True, eq=False)
class _ResamplingPlan:
    """All that a worker needs to draw a resample and fit it.

    Attributes:
        point_units: (points,) each point's unit, or `_NO_UNIT` if its weight is 0.
        level_units: (parameters,) the unit of a random level that lies within one, or `_NO_UNIT`.
    """

    refitter: Refitter
    point_units: Ints
    level_units: Ints


def bootstrap(
    refitter: Refitter, count: int, seed: int, blocks: int | None, workers: Workers
) -> Resamples:
    """Draw and fit `count` resamples. Each depends only on `seed` and its own number.

    `blocks` is the number of spatial blocks, or 0 to choose it. If it is None, the units are the
    groups of a random estimate, or without one the points or the criterion's groups.
    """
    problem = refitter.problem
    if blocks is not None:
        unit, labels = "blocks", spatial_blocks(problem, blocks)
    elif (groups := random_groups(problem)) is not None:
        unit, labels = "groups", groups
    else:
        independent = IndependentUnits.of(problem)
        unit, labels = f"{independent.noun}s", independent.codes

    used = problem.weights > 0
    point_units = np.full(len(used), _NO_UNIT)
    point_units[used] = np.unique(labels[used], return_inverse=True)[1]
    level_units = np.full(len(refitter.values), _NO_UNIT)
    for levels in levels_at_points(problem):
        level_units[levels[used]] = point_units[used]
        in_several_units = used & (level_units[levels] != point_units)
        level_units[levels[in_several_units]] = _NO_UNIT

    seeds, size = [(seed, i) for i in range(count)], refitter.batch_size
    batches = [seeds[first : first + size] for first in range(0, count, size)]
    plan = _ResamplingPlan(refitter, point_units, level_units)
    values = workers.map("bootstrap", _resample, plan, batches)
    return Resamples(np.concatenate(values), unit, int(point_units.max()) + 1)


def _resample(plan: _ResamplingPlan, seeds: list[tuple[int, int]]) -> Floats:
    """(len(seeds), parameters): the values fitted to the resample of each seed."""
    problem, units = plan.refitter.problem, plan.point_units.max() + 1
    draws = (np.random.default_rng(seed).choice(units, units) for seed in seeds)
    unit_counts = np.array([np.bincount(draw, minlength=units + 1) for draw in draws], dtype=float)
    counts = unit_counts[:, plan.point_units]
    copies = np.maximum(unit_counts[:, plan.level_units], 1)
    rows = []
    for point_counts, refit in zip(counts, plan.refitter.resampled(counts, copies)):
        known = np.full(len(refit.values), math.isfinite(refit.objective))
        known[: len(problem.parameters)] &= problem.reweighted(point_counts).parameters.informed
        rows.append(np.where(known, refit.values, np.nan))
    return np.array(rows)

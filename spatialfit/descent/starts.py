"""Choose the starts of a multistart search: sample the bounds, and keep the most promising points.

The sample is a seeded Latin hypercube. A parameter inside a sum is costly to change, since that
takes a pass over all the pairs, and one outside the sums is cheap. So the sample comes in groups
that share their costly values, and each group gives one start: its best point, after a short
descent in the cheap parameters.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.nonfinite import diagnose
from spatialfit.descent.candidate import Candidate, best_of
from spatialfit.descent.feasibility import project_onto_constraints
from spatialfit.descent.levenberg_marquardt import CriterionObjective

_DECADES_BELOW = 6  # how far under its other bound a parameter that may be 0 is tried
_GROUP_SIZE = 48  # points that share the values, and so the evaluation, of the sums
_COSTLY_GROUP_SIZE = 4  # where no parameter is cheap, so that the points can share nothing
_QUICK_STEPS, _QUICK_TOLERANCE = 25, 1e-4  # of the short descent: enough to rank the starts


def promising_starts(descent: CriterionObjective, count: int, seed: int) -> list[Candidate]:
    """`count` starts, best first; fewer if they would take over a third of the time that is left.

    Raises:
        DataError: If the data, and not the values that were tried, make the model infinite.
    """
    problem, nonlinear, monitor = descent.problem, descent.nonlinear, descent.monitor
    in_sums = frozenset().union(*(total.estimates for total in problem.model.sums))
    costly = np.array([problem.parameters[p].estimate.name in in_sums for p in nonlinear], bool)
    groups = _sample(descent, costly, count, seed)
    starts: list[Candidate] = []
    reserved_seconds = monitor.remaining * 2 / 3
    for group in groups:
        if starts and (monitor.stop or monitor.remaining < reserved_seconds):
            break
        monitor.report("choosing starts", len(starts), count)
        tried = []
        for values in group:
            tried.append(descent.solved(nearest_feasible(descent, values), quickly=True))
            if monitor.stop and math.isfinite(tried[-1].objective):
                break
        _check_data(descent, tried)
        start = descent.solved(best_of(tried).values)
        starts.append(descent.descend(start, nonlinear[~costly], _QUICK_STEPS, _QUICK_TOLERANCE))
    return sorted(starts, key=lambda start: start.objective)


def nearest_feasible(descent: CriterionObjective, values: Floats) -> Floats:
    """The nearest values that meet the constraints, where a linear one moves almost freely.

    A nonlinear parameter's move is measured against the width of its bounds.
    """
    problem, nonlinear = descent.problem, descent.nonlinear
    if not problem.constraints:
        return values
    weights = np.full(len(values), 1e-6)
    weights[nonlinear] = 1 / (descent.upper[nonlinear] - descent.lower[nonlinear])
    everything = np.arange(len(values))
    return project_onto_constraints(
        values, everything, weights, problem.parameters, problem.constraints
    )


def _sample(descent: CriterionObjective, costly: Mask, count: int, seed: int) -> Floats:
    """Values of shape (count, group size, parameters). `costly` marks `descent.nonlinear`."""
    shared = not costly.all()
    group_size = _GROUP_SIZE if shared else _COSTLY_GROUP_SIZE
    unit = _latin_hypercube(count * group_size, len(costly), seed)
    rng = np.random.default_rng(seed)
    logarithmic = rng.random(unit.shape) < 0.5
    if shared:
        width = int(costly.sum())
        unit[:, costly] = np.repeat(_latin_hypercube(count, width, seed + 1), group_size, 0)
        logarithmic[:, costly] = np.repeat(rng.random((count, width)) < 0.25, group_size, 0)
    grids = descent.separable.grids
    samples = np.tile(descent.problem.parameters.neutral(), (len(unit), 1))
    samples[:, list(grids)] = [grid[0] for grid in grids.values()]
    for column, p in enumerate(descent.nonlinear):
        samples[:, p] = _within_bounds(
            unit[:, column], logarithmic[:, column], descent.lower[p], descent.upper[p]
        )
    return samples.reshape(count, group_size, -1)


def _latin_hypercube(count: int, width: int, seed: int) -> Floats:
    """Points of shape (count, width) in the unit cube."""
    # As scipy.stats.qmc does it, whose import would take longer than many a whole fit.
    rng = np.random.default_rng([seed, count])
    cells = rng.permuted(np.tile(np.arange(count), (width, 1)), axis=1).T
    return np.asarray((cells + rng.random((count, width))) / count)


def _within_bounds(unit: Floats, logarithmic: Mask, lower: float, upper: float) -> Floats:
    """Spread numbers from [0, 1] over the bounds: evenly, or evenly in the log of their size."""
    even = lower + unit * (upper - lower)
    if lower > 0 or upper < 0:
        return np.where(logarithmic, lower * (upper / lower) ** unit, even).clip(lower, upper)
    # The later digits of `unit` serve as a second uniform number, unrelated to the first.
    shrink = 10.0 ** (-_DECADES_BELOW * (unit * 997 % 1))
    return np.where(logarithmic, even * shrink, even)


def _check_data(descent: CriterionObjective, tried: list[Candidate]) -> None:
    """Raise the error of faulty data, such as a pair at distance 0, that spoilt some of `tried`.

    An overflow only loses a start. A fault in the data would silently rule out part of the bounds.
    """
    problem = descent.problem
    failed = [candidate for candidate in tried if math.isinf(candidate.objective)]
    for candidate in failed[:2]:
        if not np.isfinite(descent.differentiator.predict(candidate.values)).all():
            evaluator = problem.evaluator(candidate.values)
            diagnosis = diagnose(problem.model, problem.model.prediction, evaluator)
            if diagnosis.in_data:
                raise diagnosis.error

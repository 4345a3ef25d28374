"""Seeded, space-filling starts over the bounds, narrowed down to those worth a full descent."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.nonfinite import diagnose
from spatialfit.descent.levenberg_marquardt import Candidate, Descent
from spatialfit.descent.polish import best_of
from spatialfit.numerics.least_squares import bounded_least_squares

_DECADES_BELOW = 6  # how far under its other bound a parameter that may be 0 is tried
_SHARING = 48  # starts that share the values, and so the evaluation, of the sums
_QUICK_STEPS = 25  # in the parameters outside the sums: enough to rank the starts


def promising_starts(descent: Descent, count: int, seed: int) -> list[Candidate]:
    """`count` starts, each the best of many that share one setting of the sums' parameters."""
    problem, nonlinear = descent.problem, descent.nonlinear
    in_sums = frozenset().union(*(total.estimates for total in problem.model.sums))
    costly = np.array([problem.parameters[p].estimate.name in in_sums for p in nonlinear], bool)
    cheap = nonlinear[~costly]
    sharing = _SHARING if len(cheap) else 4
    unit = _latin_hypercube(count * sharing, len(nonlinear), seed)
    if len(cheap):
        unit[:, costly] = np.repeat(
            _latin_hypercube(count, int(costly.sum()), seed + 1), sharing, 0
        )
    rng = np.random.default_rng(seed)
    small = rng.random(unit.shape) < 0.5
    if len(cheap):
        small[:, costly] = np.repeat(rng.random((count, int(costly.sum()))) < 0.25, sharing, 0)
    samples = np.tile(problem.parameters.neutral(), (len(unit), 1))
    samples[:, list(descent.separable.grids)] = [g[0] for g in descent.separable.grids.values()]
    for column, p in enumerate(nonlinear):
        samples[:, p] = _scaled(
            unit[:, column], small[:, column], descent.lower[p], descent.upper[p]
        )

    starts: list[Candidate] = []
    reserve = descent.monitor.remaining * 2 / 3  # of a time limit, for the descents
    for group in samples.reshape(count, sharing, -1):
        if starts and (descent.monitor.stop or descent.monitor.remaining < reserve):
            break
        descent.monitor.report("choosing starts", len(starts), count)
        tried = []
        for values in group:
            tried.append(descent.solved(nearest_feasible(descent, values), quickly=True))
            if descent.monitor.stop and math.isfinite(tried[-1].objective):
                break
        _refuse_faulty_data(descent, tried)
        start = descent.solved(best_of(tried).values)
        starts.append(descent.descend(start, cheap, _QUICK_STEPS, 1e-4))
    return sorted(starts, key=lambda start: start.objective)


def _latin_hypercube(count: int, width: int, seed: int) -> Floats:
    # As scipy.stats.qmc does it, whose import would take longer than many a whole fit.
    rng = np.random.default_rng([seed, count])
    cells = rng.permuted(np.tile(np.arange(count), (width, 1)), axis=1).T
    return np.asarray((cells + rng.random((count, width))) / count)


def _scaled(unit: Floats, small: Mask, lower: float, upper: float) -> Floats:
    """Even over the bounds, or where `small`, even in the logarithm of the size."""
    even = lower + unit * (upper - lower)
    if lower > 0 or upper < 0:
        return np.where(small, lower * (upper / lower) ** unit, even).clip(lower, upper)
    shrink = 10.0 ** (-_DECADES_BELOW * (unit * 997 % 1))
    return np.where(small, even * shrink, even)


def nearest_feasible(descent: Descent, values: Floats) -> Floats:
    """The nearest values that meet the constraints, where the linear ones may be anything."""
    constraints = descent.problem.constraints
    if not constraints.violated(values).any():
        return values
    weights = np.full(len(values), 1e-6)
    weights[descent.nonlinear] = 1 / (descent.upper - descent.lower)[descent.nonlinear]
    bounds = descent.lower, descent.upper
    nearest = bounded_least_squares(np.diag(weights), weights * values, *bounds, constraints)
    return values if nearest is None else nearest


def _refuse_faulty_data(descent: Descent, tried: list[Candidate]) -> None:
    """An overflow only spoils a start, but a pair at distance 0 must not narrow the search."""
    problem = descent.problem
    for candidate in [each for each in tried if math.isinf(each.objective)][:2]:
        if not np.isfinite(descent.model.predict(candidate.values)).all():
            evaluator = problem.evaluator(candidate.values)
            found = diagnose(problem.model, problem.model.prediction, evaluator)
            if found.in_data:
                raise found.error

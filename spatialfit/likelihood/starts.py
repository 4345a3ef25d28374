"""First values for the errors' own parameters, given a fit of the mean."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.grids import spread
from spatialfit.likelihood.climbing import Climber, replaced
from spatialfit.likelihood.correlated import Correlated
from spatialfit.likelihood.marginal import Likelihood

_TRIES = 9  # values of one argument's estimate: about one a decade across wide bounds
_SAMPLES = 200  # random combinations, where no single change gives a finite likelihood
_DECADES = 10.0 ** np.arange(-4, 5)  # for an estimate without bounds
_RANGES = 8  # between the points' spacing and the plot's width
_BUMPY_RANGES = 40  # for a correlation that ends at its range, whose likelihood has many peaks
_NUGGETS = (0.1, 0.5)  # a smooth field and a noisy one
_PEAKS = 3  # each costs a whole descent, and a fourth is seldom near the best


def starts(climber: Climber, mean: Floats, seed: int) -> list[Floats]:
    """Whole vectors of values, from the model's own parameters as a plain fit gives them."""
    likelihood, unknowns = climber.likelihood, climber.unknowns
    values = np.append(mean, np.ones(len(unknowns.parameters) - len(mean)))
    values[unknowns.is_random | unknowns.squared] = 0
    with np.errstate(all="ignore"):
        values = _with_arguments(climber, values, seed)
        if isinstance(likelihood.errors, Correlated):
            return [_with_spreads(likelihood, each) for each in correlations(climber, values)]
        if unknowns.residual is not None:
            problem = likelihood.problem
            points = np.count_nonzero(problem.weights)
            values[unknowns.residual] = math.sqrt(problem.objective_at(mean) / points)
        return [_with_spreads(likelihood, values)]


def _candidates(lower: float, upper: float) -> Floats:
    """Values within the bounds; the first is a likely one."""
    if math.isfinite(upper - lower):
        inside = np.setdiff1d(spread(lower, upper, _TRIES + 2), [lower, upper])
        return np.roll(inside, len(inside) // 2) if len(inside) else np.array([lower])
    edge = lower if math.isfinite(lower) else upper if math.isfinite(upper) else 0.0
    found = edge + np.concatenate([[0.5], _DECADES, [-0.5], -_DECADES, [0.0]])
    return np.asarray(found[(lower <= found) & (found <= upper)])


def _with_arguments(climber: Climber, values: Floats, seed: int) -> Floats:
    """Each estimate that only the criterion uses, at the best of a few values for all levels."""
    likelihood, parameters = climber.likelihood, climber.unknowns.parameters
    model = likelihood.problem.model
    names = frozenset().union(*(each.estimates for each in model.arguments))
    options: list[tuple[Ints, Floats]] = []
    for name, each in model.estimates.items():
        if name in names - model.prediction.estimates and not each.random:
            own = np.flatnonzero([item.estimate.name == name for item in parameters.items])
            options.append((own, _candidates(each.lower, each.upper)))
            values[own] = options[-1][1][0]

    def score(values: Floats) -> float:
        return likelihood.at(values).objective

    def allowed(values: Floats) -> Floats:
        return climber.feasible(climber.on_grids(values))

    values, rng = allowed(values), np.random.default_rng(seed)
    for _ in range(min(len(options), 2)):
        for own, tries in options:
            values = min([values, *(allowed(replaced(values, own, x)) for x in tries)], key=score)
    trial = values
    for _ in range(_SAMPLES if options else 0):
        if math.isfinite(score(trial)):
            return trial
        for own, tries in options:
            trial = allowed(replaced(trial, own, rng.choice(tries)))
    return values


def _with_spreads(likelihood: Likelihood, values: Floats) -> Floats:
    """Each effect's variance by moments: how much more its levels pull than chance explains."""
    unknowns, values = likelihood.unknowns, values.copy()
    if not unknowns.effects:
        return values
    found = likelihood.errors.expand(values, np.empty(0, dtype=np.intp))
    known = np.abs(found.stiffness.diagonal()) / 2
    for effect in unknowns.effects:
        own = (unknowns.spread_of == effect.spread) & (known > 0)
        excess = (found.pull[own] ** 2 / (4 * known[own])).sum() - own.sum()
        # From well above 0, since that is often a local optimum.
        variance = max(excess, own.sum()) / known[own].sum() if own.any() else 1.0
        values[effect.spread] = math.sqrt(variance)
    return values


def correlations(climber: Climber, values: Floats) -> list[Floats]:
    """The values with the range, nugget and spread of the best peaks for their residuals."""
    unknowns, field, problem = (
        climber.unknowns,
        climber.likelihood.field,
        climber.likelihood.problem,
    )
    assert field is not None
    residual = problem.response - problem.predict(values[: len(problem.parameters)])
    count, where = (
        np.count_nonzero(problem.weights),
        [unknowns.residual, unknowns.range, unknowns.nugget],
    )

    def scored(reach: float, nugget: float) -> tuple[float, float, float, float]:
        if (factor := field.factor(reach, nugget)) is None:
            return math.inf, 1.0, reach, nugget
        size = np.sqrt(np.square(factor.whiten(residual)).sum() / count)
        return count * np.log(size) + factor.log_spreads.sum(), size, reach, nugget

    ranges = np.geomspace(field.spacing, 2 * field.width, _BUMPY_RANGES if field.bumpy else _RANGES)
    rows = [
        min(scored(reach, nugget) for nugget in _NUGGETS)
        for i, reach in enumerate(ranges)
        if not (i and climber.monitor.stop)
    ]
    peaks = [row for i, row in enumerate(rows) if row == min(rows[max(i - 1, 0) : i + 2])]
    return [replaced(values, where, row[1:]) for row in sorted(peaks)[:_PEAKS]]

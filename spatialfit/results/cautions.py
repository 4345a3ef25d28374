"""The warnings that a reader of the estimates needs, each with what to do about it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Mask
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.errors import counted, some
from spatialfit.results.autocorrelation import Moran
from spatialfit.results.information import estimated, observations
from spatialfit.results.outliers import extreme_residuals
from spatialfit.results.precision import Precision

_SIGNIFICANT = 0.01  # one sound model in a hundred gets a needless warning
_OVERDISPERSED = 2.0  # standard errors are then too small by a factor of 1.4
_CERTAIN = 1e-9  # a mean this near the end of its range has a predictor beyond 20


def cautions(outcome: Outcome, precision: Precision, moran: Moran | None) -> Iterator[str]:
    problem = outcome.separable.problem
    yield from problem.warnings
    yield from outcome.solution.warnings
    yield from _about_estimates(outcome, precision)
    n, k = observations(problem), estimated(problem)
    if n <= k:
        yield f"{counted(n, 'point')} cannot settle {counted(k, 'estimate')}"
    else:
        yield from extreme_residuals(outcome, precision)
        yield from _overdispersion(outcome, precision.estimated)
    if not problem.model.criterion.scaled:
        link, fitted = problem.misfit.link, outcome.fitted
        extreme = (fitted < link.lowest + _CERTAIN) | (fitted > link.highest - _CERTAIN)
        if extreme.any():
            yield (
                f"the fit is all but certain at {counted(int(extreme.sum()), 'point')}; if the "
                "model separates them completely, an estimate has no finite best value"
            )
    if moran and moran.p < _SIGNIFICANT:
        yield (
            f"the residuals are spatially autocorrelated (Moran's I = {moran.i:.3f}, "
            f"p = {moran.p:.1g}), so standard errors and intervals are too narrow"
        )


def _names(problem: Problem, which: Mask) -> str:
    return some([problem.parameters[p].name for p in np.flatnonzero(which)], 20)


def _about_estimates(outcome: Outcome, precision: Precision) -> Iterator[str]:
    problem = outcome.separable.problem
    parameters, mentioned = problem.parameters, problem.model.prediction.estimates
    used = np.array([item.estimate.name in mentioned for item in parameters.items], dtype=bool)
    if (unknown := used & ~parameters.informed).any():
        yield (
            f"the data cannot inform {_names(problem, unknown)}: no point has such a neighbour "
            "within reach or depends on it otherwise, so it is null. Pool rare levels, or ignore it"
        )
    yield from _at_bounds(outcome, precision)
    if precision.skipped:
        yield (
            "stopped before the standard errors and the check that the estimates can be told "
            "apart, so AIC counts them all. Allow more time to get them"
        )
    if precision.idle.any():
        yield (
            f"{_names(problem, precision.idle)}: no effect on this fit (an amplitude is 0, or "
            "nothing is within the fitted radius), so the value is arbitrary. Do not report it"
        )
    if precision.confounded.any():
        yield (
            f"{_names(problem, precision.confounded)}: not identifiable; other values fit exactly "
            "as well. Make one of them a constant, or fix one level with 'subject to'"
        )
    if precision.trade_offs:
        pairs = [
            f"{parameters[i].name} with {parameters[j].name} ({r:+.4f})"
            for i, j, r in precision.trade_offs
        ]
        yield (
            "these estimates trade off almost perfectly, so read the curve and not the numbers "
            f"(correlation in brackets): {some(pairs, 4)}"
        )


def _at_bounds(outcome: Outcome, precision: Precision) -> Iterator[str]:
    problem, values = outcome.separable.problem, outcome.solution.values
    parameters = problem.parameters
    free = parameters.informed & (parameters.lower < parameters.upper)
    free &= ~precision.idle & ~precision.confounded
    owners = np.array([item.estimate.name for item in parameters.items])
    for side, limits in (("lower", parameters.lower), ("upper", parameters.upper)):
        for name in problem.model.estimates:
            if (held := (owners == name) & free & (values == limits)).any():
                verb, limit = "is at its" if held.sum() == 1 else "are at their", limits[held][0]
                # A bound of 0 states a sign, which is the user's knowledge and not a search range.
                advice = "a wider range may fit better"
                if limit == 0:
                    sign = "positive" if side == "lower" else "negative"
                    advice = f"the data show no {sign} value, so report it as 0 or drop it"
                yield f"{_names(problem, held)} {verb} {side} bound, {limit + 0.0:g}; {advice}"


def _overdispersion(outcome: Outcome, count: int) -> Iterator[str]:
    from scipy.special import chdtrc

    problem = outcome.separable.problem
    criterion, weights, n = problem.model.criterion, problem.weights, observations(problem)
    if criterion.kind == "count" and outcome.objective > _OVERDISPERSED * (n - count):
        yield (
            f"the deviance is {outcome.objective / (n - count):.1f} times its degrees of freedom: "
            "the counts are overdispersed, and standard errors and intervals are too narrow"
        )
    # A single trial cannot vary more than its mean implies, so only groups of trials are judged.
    if criterion.kind == "proportion" and (groups := weights > 1).any():
        freedom = groups.sum() * (1 - count / n)
        residuals = criterion.residuals(problem.response, outcome.fitted, weights)[groups]
        with np.errstate(over="ignore"):
            # Pearson's statistic alone is blown up by one surprise where the fit is near 0 or 1.
            ratio = float(residuals @ residuals) / freedom
        least = min(ratio * freedom, outcome.objective)
        if least > _OVERDISPERSED * freedom and chdtrc(freedom, least) < _SIGNIFICANT:
            yield (
                f"the proportions vary {ratio:.3g} times as much as independent trials would: "
                "they are overdispersed, and standard errors and intervals are too narrow. Add a "
                f"random estimate for each point, or multiply the errors by {ratio**0.5:.2g}"
            )

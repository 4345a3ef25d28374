"""Starting values for the parameters of the errors, given a first fit of the mean.

- The estimates in the criterion's arguments get several starts from `argument_starts`.
- A range and a nugget take the local maxima of the residuals' likelihood on a coarse grid.
- A random effect's variance is estimated by the method of moments.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.descent.candidate import replaced
from spatialfit.likelihood.argument_starts import ArgumentStarts
from spatialfit.likelihood.local_search import LikelihoodSearch
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.unknowns import NO_PARAMETERS

_RANGES = 8  # between the points' spacing and the plot's width
_MULTIMODAL_RANGES = 40  # for a correlation that ends at its range
_NUGGETS = (0.1, 0.5)  # smooth errors and noisy ones
_MAXIMA = 3  # each costs a whole descent, and a fourth is seldom near the best


def starts(search: LikelihoodSearch, mean_fit: Floats, seed: int, tilted: int) -> list[Floats]:
    """Values for all the unknowns, from the model's own as a fit with plain errors gives them.

    Up to `tilted` of the starts have random values for the criterion's arguments.
    """
    likelihood = search.likelihood
    problem, unknowns = likelihood.problem, likelihood.unknowns
    values = np.append(mean_fit, np.ones(len(unknowns.parameters) - len(mean_fit)))
    values[unknowns.is_random | unknowns.squared] = 0
    with np.errstate(all="ignore"):
        found = ArgumentStarts(search, values, seed).starts(tilted)
        if likelihood.correlation:
            return [_with_random_sds(likelihood, x) for x in correlation_starts(search, found[0])]
        if unknowns.residual is not None:
            points = np.count_nonzero(problem.weights)
            sd = math.sqrt(problem.objective_at(mean_fit) / points)
            found = [replaced(x, unknowns.residual, sd) for x in found]
        return [_with_random_sds(likelihood, x) for x in found]


def _with_random_sds(likelihood: Likelihood, values: Floats) -> Floats:
    """Set each random effect's sd from how far its levels' scores exceed what chance explains.

    With the effects at 0, a level whose information is I has a squared score of about
    I * (1 + variance * I).
    """
    unknowns, values = likelihood.unknowns, values.copy()
    if not unknowns.effects:
        return values
    expansion = likelihood.errors.expand(values, NO_PARAMETERS)
    scores = expansion.random_gradient / 2
    information = np.abs(expansion.random_hessian.diagonal()) / 2
    for effect in unknowns.effects:
        levels = (unknowns.spread_of == effect.spread) & (information > 0)
        count = np.count_nonzero(levels)
        excess = (scores[levels] ** 2 / information[levels]).sum() - count
        # Start well above 0, since that is often a local optimum.
        variance = max(excess, count) / information[levels].sum() if count else 1.0
        values[effect.spread] = math.sqrt(variance)
    return values


class _CorrelationTrial(NamedTuple):
    """A range and a nugget, with their best sd and, up to a constant, -log L. Least is best."""

    objective: float
    sd: float
    range: float
    nugget: float


def correlation_starts(search: LikelihoodSearch, values: Floats) -> list[Floats]:
    """Copies of the values, best first, whose sd, range and nugget suit the residuals."""
    likelihood = search.likelihood
    problem, unknowns, correlation = likelihood.problem, likelihood.unknowns, likelihood.correlation
    assert correlation is not None
    residual = problem.response - problem.predict(values[: len(problem.parameters)])
    points = np.count_nonzero(problem.weights)

    def trial(range_: float, nugget: float) -> _CorrelationTrial:
        if (factor := correlation.factor(range_, nugget)) is None:
            return _CorrelationTrial(math.inf, 1.0, range_, nugget)
        sd = np.sqrt(np.square(factor.whiten(residual)).sum() / points)
        return _CorrelationTrial(points * np.log(sd) + factor.log_sds.sum(), sd, range_, nugget)

    count = _MULTIMODAL_RANGES if correlation.multimodal else _RANGES
    profile: list[_CorrelationTrial] = []
    for range_ in np.geomspace(correlation.spacing, 2 * correlation.width, count):
        if profile and search.monitor.stop:
            break
        profile.append(min(trial(range_, nugget) for nugget in _NUGGETS))
    optima = [row for i, row in enumerate(profile) if row == min(profile[max(i - 1, 0) : i + 2])]
    positions = [unknowns.residual, unknowns.range, unknowns.nugget]
    return [
        replaced(values, positions, (row.sd, row.range, row.nugget))
        for row in sorted(optima)[:_MAXIMA]
    ]

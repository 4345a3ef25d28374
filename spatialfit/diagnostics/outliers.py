"""Check for a few points whose residuals are so extreme that they may decide the fit.

Leaving out a point with loss l and leverage h lowers the objective by about l / (1 - h). Divided
by the dispersion of the other points, that is the square of an externally studentised deviance
residual. It is tested against an F distribution, with Bonferroni's correction.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.diagnostic import Diagnostic
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.standard_errors import Covariance
from spatialfit.inference.statistics import count_observations

_MAX_OUTLIERS = 3  # a few can mask each other; more are a heavy tail, for the criterion to handle
_SIGNIFICANCE = 1e-4  # for a whole data set with normal errors; real tails are heavier
_MIN_SHARE = 0.1  # of the objective: among thousands of points, a smaller one decides little
_PEERS = 10  # points of like fitted value: enough for a spread, and few enough to be alike
_PEER_RATIO = 4.0**2  # four of their standard deviations, which the outlier itself inflates
_MAX_LEVERAGE = 0.999  # a point of higher leverage is fitted exactly, whatever was measured


def check_outliers(fitted_model: FittedModel, covariance: Covariance) -> Iterator[Diagnostic]:
    """One warning for the largest set of worst points that are all extreme, if there is one."""
    from scipy.special import fdtrc

    problem, outcome = fitted_model.problem, fitted_model.outcome
    criterion, n = problem.model.criterion, count_observations(problem)
    piecewise_linear = bool(criterion.prices)  # such a loss is not swayed by how far off a point is
    if piecewise_linear or not problem.model.has_plain_errors:
        return
    with np.errstate(all="ignore"):
        loss = criterion.loss(problem.response, criterion.link.predictor(outcome.fitted))
    judged = np.isfinite(loss) & (covariance.leverage < _MAX_LEVERAGE)
    # How far the objective would fall without each point.
    falls = np.zeros(len(loss))
    falls[judged] = loss[judged] * problem.weights[judged] / (1 - covariance.leverage[judged])
    worst = np.argsort(-falls, kind="stable")[:_MAX_OUTLIERS]
    for count in range(len(worst), 0, -1):
        suspects, mildest = worst[:count], worst[count - 1]
        remainder = outcome.objective - falls[suspects].sum()
        freedom = n - covariance.estimated - count
        if freedom < 1 or falls[mildest] < _MIN_SHARE * outcome.objective:
            continue
        if count > 1 and remainder <= 0:  # the falls overlap, so their sum means nothing
            continue
        dispersion = max(remainder / freedom, problem.negligible(), 0 if criterion.scaled else 1)
        significant = n * fdtrc(1, freedom, falls[mildest] / dispersion) < _SIGNIFICANCE
        # Where the spread grows with the mean, the largest values are rightly the farthest off.
        others = np.setdiff1d(np.flatnonzero(judged & (problem.weights > 0)), suspects)
        gaps = np.abs(outcome.fitted[others] - outcome.fitted[mildest])
        peers = others[np.argsort(gaps, kind="stable")[:_PEERS]]
        if significant and falls[mildest] > _PEER_RATIO * falls[peers].sum() / _PEERS:
            share = min(falls[suspects].sum() / outcome.objective, 1)
            yield _warning(fitted_model, suspects, share)
            return


def _warning(fitted_model: FittedModel, outliers: Ints, share: float) -> Diagnostic:
    """`outliers` has the worst first, and they make this `share` of the objective."""
    problem, worst = fitted_model.problem, outliers[0]
    points = problem.dataset.points
    alternative = ", or use 'minimize absolute;'" if problem.model.criterion.quadratic else "."
    return Diagnostic(
        "extreme-residual",
        f"{points.origin}, {points.rows_text(np.sort(outliers))}: an extreme residual (measured "
        f"{problem.response[worst]:.4g}, fitted {fitted_model.outcome.fitted[worst]:.4g}) "
        f"makes {share:.0%} of the objective and may decide the estimates",
        "Check the record; if it is right, see whether a fit without it ('where') agrees"
        + alternative,
    )

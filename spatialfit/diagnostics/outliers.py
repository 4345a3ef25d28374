"""The few points whose residuals are so extreme that they may decide the fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.backends.running import Outcome
from spatialfit.inference.standard_errors import Precision
from spatialfit.inference.statistics import observations

_MOST = 3  # a few can hide each other; more are a heavy tail, which is the criterion's business
_FALSE_ALARMS = 1e-4  # for a whole data set with normal errors; real tails are heavier
_LEAST_SHARE = 0.1  # of the objective: among thousands of points, a smaller one decides little
_PEERS = 10  # points of like fitted value: enough for a spread, and few enough to be alike
_BEYOND_PEERS = 4.0**2  # four of their standard deviations, which the point's own pull inflates
_OWN_ESTIMATE = 0.999  # a point of higher leverage is fitted exactly, whatever was measured


def extreme_residuals(outcome: Outcome, precision: Precision) -> Iterator[str]:
    """Judge each point's loss by the spread of the others: a studentised deviance residual."""
    from scipy.special import fdtrc

    problem = outcome.separable.problem
    criterion, n = problem.model.criterion, observations(problem)
    if criterion.prices or not problem.model.plain or outcome.objective <= problem.negligible():
        return  # a loss of straight lines is not swayed by how far off a point is
    with np.errstate(all="ignore"):
        loss = criterion.loss(problem.response, criterion.link.predictor(outcome.fitted))
    judged = np.isfinite(loss) & (precision.leverage < _OWN_ESTIMATE)
    # What the objective would fall by without the point.
    gain = np.where(judged, loss, 0) * problem.weights / np.where(judged, 1 - precision.leverage, 1)
    worst = np.argsort(-gain, kind="stable")[:_MOST]
    for count in range(len(worst), 0, -1):
        found, freedom = worst[:count], n - precision.estimated - count
        rest, least = outcome.objective - gain[found].sum(), gain[found[-1]]
        if freedom < 1 or least < _LEAST_SHARE * outcome.objective or (count > 1 and rest <= 0):
            continue
        spread = max(rest / freedom, problem.negligible(), 0.0 if criterion.scaled else 1.0)
        # Where the spread grows with the mean, the largest values are rightly the farthest off.
        others = np.setdiff1d(np.flatnonzero(judged & (problem.weights > 0)), found)
        unlike = np.abs(outcome.fitted[others] - outcome.fitted[found[-1]])
        peers = gain[others[np.argsort(unlike, kind="stable")[:_PEERS]]]
        apart = least > _BEYOND_PEERS * peers.sum() / _PEERS
        if apart and n * fdtrc(1, freedom, least / spread) < _FALSE_ALARMS:
            points, first = problem.dataset.points, found[0]
            share = min(gain[found].sum() / outcome.objective, 1)
            yield (
                f"{points.origin}, {points.rows_text(np.sort(found))}: an extreme residual "
                f"(measured {problem.response[first]:.4g}, fitted {outcome.fitted[first]:.4g}) "
                f"makes {share:.0%} of the objective and may decide the estimates. Check the "
                "record; if it is right, see whether a fit without it ('where') agrees"
                + (", or use 'minimize absolute;'" if criterion.quadratic else "")
            )
            return

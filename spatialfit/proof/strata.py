"""Step 2 where each stratum has a free intercept, as in a conditional logit.

An intercept's slope is the gradient's sum over its stratum. A first correction cancels those sums,
shared among the rows in proportion to their slack w. The correction for the other columns E is then
made of w times E less its w-weighted mean in each stratum. That leaves the sums at 0, and has the
same products with E as with those centred columns. So it is that of `cancellation`, for them.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.sample import Groups
from spatialfit.proof import tolerances
from spatialfit.proof.design import Design


def intercept_radius(strata: Groups, gradient: Floats, slack: Floats) -> Floats:
    """A bound (batch, rows) on the first correction, for gradients (batch, corners, rows)."""
    points = len(strata.codes)
    own, room = gradient[..., :points], slack[:, :points]
    sums = np.abs(strata.totals_by_row(own)) + _rounding(strata) * strata.totals_by_row(np.abs(own))
    sums, total = sums.max(axis=1), strata.totals_by_row(room)
    radius = np.zeros(slack.shape)
    radius[:, :points] = np.where(total > 0, sums * room / total, np.where(sums == 0, 0, np.inf))
    return radius


def centred(strata: Groups, design: Design, slack: Floats) -> Design:
    """The columns less their means in each stratum, weighted by `slack` (batch, rows)."""
    points = len(strata.codes)
    room = slack[:, None, :points]
    total = strata.totals_by_row(room)
    shares = np.where(total > 0, room / total, 0.0)
    values, errors = (x + np.zeros_like(slack[:, None]) for x in (design.values, design.errors))
    doubts = errors[..., :points] + _rounding(strata) * np.abs(values[..., :points])
    errors[..., :points] = doubts + strata.totals_by_row(shares * doubts)
    values[..., :points] -= strata.totals_by_row(shares * values[..., :points])
    return Design(values, errors)


def _rounding(strata: Groups) -> float:
    return tolerances.COLUMN + 2 * float(strata.sizes.max()) * tolerances.ARITHMETIC

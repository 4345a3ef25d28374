"""What each criterion charges for the gap between a measured and a fitted value."""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.language.model import Criterion


def losses(criterion: Criterion, measured: Floats, fitted: Floats) -> Floats:
    """Each point's unweighted loss; infinite for a mean or probability that is impossible."""
    with np.errstate(all="ignore"):
        if criterion == "squares":
            loss = (measured - fitted) ** 2
        elif criterion == "absolute":
            loss = np.abs(measured - fitted)
        else:
            from scipy.special import kl_div

            loss = 2 * kl_div(measured, fitted)
            if criterion == "binomial":
                loss = loss + 2 * kl_div(1 - measured, 1 - fitted)
    return np.where(np.isnan(loss), np.inf, np.maximum(loss, 0))


def variance(criterion: Criterion, fitted: Floats) -> Floats:
    """The variance of a response of weight 1, up to a constant factor."""
    if criterion == "poisson":
        return fitted
    return fitted * (1 - fitted) if criterion == "binomial" else np.ones_like(fitted)

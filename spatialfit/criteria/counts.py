"""What the Poisson and binomial deviances share: a response that is a count over its weight."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.criteria.base import Criterion, Fitted, Rule

_WHOLE_TOLERANCE = 1e-3  # a rate that was saved with a few decimals still gives back its count


class CountDeviance(Criterion):
    """A loss that is twice the log-likelihood lost against a perfect fit, with no dispersion."""

    scaled = False

    @abstractmethod
    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats: ...

    def log_likelihood(self, fit: Fitted) -> float:
        saturated = self.log_densities(fit.measured, fit.measured, fit.weights, 1.0)
        return float(saturated.sum()) - fit.objective / 2

    def whole_counts_rule(self, measured: Floats, weights: Floats) -> Rule:
        """A warning for responses that are not whole, even when multiplied by their weights."""
        text = f"cannot be whole {self.name} counts; the likelihood is only approximate"
        return Rule(_fractional(measured * weights) & _fractional(measured), text, strict=False)


def _fractional(values: Floats) -> Mask:
    return np.asarray(np.abs(values - np.round(values)) > _WHOLE_TOLERANCE)

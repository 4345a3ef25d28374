"""Quantile regression: a share q of the points lies below the fit.

A response above the fit costs q for each unit, and one below it 1 - q: the check loss.

That loss has no curvature, so the estimates' spread depends on how densely the errors lie at
that quantile. The inverse of that density, the sparsity, is a difference of residual quantiles
with Hall and Sheather's bandwidth. Weights are precisions, as in asymmetric Laplace errors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Fitted, Rule
from spatialfit.criteria.links import IDENTITY


class Quantile(Criterion):
    name = "quantile"
    wording = "quantile loss"
    convex_in = (IDENTITY,)
    takes: ClassVar[tuple[str, ...]] = ("q",)

    @property
    def prices(self) -> tuple[float, float]:
        return self.arguments[0], 1 - self.arguments[0]

    @property
    def _quantile(self) -> float:
        """q, taken from the slopes so that it also holds for a multiple of this loss."""
        return self.prices[0] / sum(self.prices)

    def argument_rules(self) -> Iterator[Rule]:
        for q in self.arguments:
            yield Rule(np.array(not 0 < q < 1), "q must lie between 0 and 1, as 0.9 does")

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        above, below = self.prices
        residual = measured - predictor
        return np.maximum(above * residual, -below * residual)

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        above, below = self.prices
        return np.where(measured > predictor, -above, below), np.zeros_like(predictor)

    def information(self, mean: Floats, weights: Floats) -> Floats:
        return weights**2

    def dispersion(self, fit: Fitted) -> float | None:
        q = self._quantile
        sparsity = self._sparsity(fit)
        return None if sparsity is None else q * (1 - q) * sparsity**2

    def allowance(self, fit: Fitted, level: float) -> float:
        """The critical value of Koenker and Machado's likelihood-ratio test."""
        from scipy.special import fdtri

        above, below = self.prices
        sparsity = self._sparsity(fit)
        if sparsity is None:
            return math.inf
        return above * below / (above + below) * sparsity * float(fdtri(1, fit.freedom, level)) / 2

    def _sparsity(self, fit: Fitted) -> float | None:
        """1 over the errors' density at the quantile; None if too few residuals are free."""
        from scipy.special import ndtri

        if fit.freedom < 2:
            return None
        residuals = self.residuals(fit.measured, fit.mean, fit.weights)
        # The fit passes through one point for each estimate, which says nothing of the errors.
        residuals = residuals[np.argsort(np.abs(residuals))[-fit.freedom :]]
        q = self._quantile
        z = float(ndtri(q))
        normal_factor = 1.5 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1)
        bandwidth = (ndtri(0.975) ** 2 * normal_factor / len(residuals)) ** (1 / 3)
        low, high = max(q - bandwidth, 0.0), min(q + bandwidth, 1.0)
        return float(np.ptp(np.quantile(residuals, [low, high])) / (high - low))

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        normalizer = sum(1 / slope for slope in self.prices) * scale
        exponent = weights * self.loss(measured, mean) / scale
        return np.asarray(np.log(weights / normalizer) - exponent)

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        above, below = self.prices
        # An asymmetric Laplace error is the difference of two exponential ones.
        up, down = rng.exponential(math.sqrt(dispersion * above * below), (2, len(mean)))
        return np.asarray(mean + (up / above - down / below) / weights)

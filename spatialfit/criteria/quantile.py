"""Quantile regression: a share q of the points lies below the fit.

The loss has no curvature, so the estimates' spread depends on how densely the errors lie at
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

    def argument_rules(self) -> Iterator[Rule]:
        for q in self.arguments:
            yield Rule(np.array(not 0 < q < 1), "q must lie between 0 and 1, as 0.9 does")

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        residual, (above, below) = measured - predictor, self.prices
        return np.maximum(above * residual, -below * residual)

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        above, below = self.prices
        return np.where(measured > predictor, -above, below), np.zeros_like(predictor)

    def information(self, mean: Floats, weights: Floats) -> Floats:
        return weights**2

    def dispersion(self, fit: Fitted) -> float | None:
        share, sparsity = self.prices[0] / sum(self.prices), self._sparsity(fit)
        return None if sparsity is None else share * (1 - share) * sparsity**2

    def allowance(self, fit: Fitted, level: float) -> float:
        """Koenker and Machado's likelihood-ratio test."""
        from scipy.special import fdtri

        (above, below), sparsity = self.prices, self._sparsity(fit)
        if sparsity is None:
            return math.inf
        return above * below / (above + below) * sparsity * float(fdtri(1, fit.freedom, level)) / 2

    def _sparsity(self, fit: Fitted) -> float | None:
        from scipy.special import ndtri

        if fit.freedom < 2:
            return None
        residuals = self.residuals(fit.measured, fit.mean, fit.weights)
        # The fit passes through one point for each estimate, which says nothing of the errors.
        residuals = residuals[np.argsort(np.abs(residuals))[-fit.freedom :]]
        share = self.prices[0] / sum(self.prices)
        z = float(ndtri(share))
        shape = 1.5 * math.exp(-z * z) / (2 * math.pi) / (2 * z * z + 1)
        width = (ndtri(0.975) ** 2 * shape / len(residuals)) ** (1 / 3)
        low, high = max(share - width, 0.0), min(share + width, 1.0)
        return float(np.ptp(np.quantile(residuals, [low, high])) / (high - low))

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        width = sum(1 / price for price in self.prices) * scale
        return np.asarray(np.log(weights / width) - weights * self.loss(measured, mean) / scale)

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        above, below = self.prices
        up, down = rng.exponential(math.sqrt(dispersion * above * below), (2, len(mean)))
        return np.asarray(mean + (up / above - down / below) / weights)

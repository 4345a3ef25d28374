"""The Tweedie deviance: amounts whose variance is mean^p, for p from 1 to 2.

Between those ends a response is a Poisson number of gamma amounts, so it may be 0. Weights are
precisions. The likelihood takes the dispersion as deviance over points, as R does for gamma.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Rule
from spatialfit.criteria.links import LOG, Link
from spatialfit.criteria.poisson import Poisson

# The terms of the density's series form a bell, whose standard deviation is below the square root
# of its peak's index. Ten of those on each side hold the sum to rounding, and 200 evenly spaced
# terms resolve the bell fully.
_STANDARD_DEVIATIONS = 10
_TERMS = 200


def _box_cox(power: float, log_x: Floats) -> Floats:
    """The Box-Cox transform (x^power - 1) / power, which is log(x) at a power of 0."""
    return np.expm1(power * log_x) / power if power else log_x


class Tweedie(Criterion):
    name = "tweedie"
    wording = "Tweedie deviance"
    link = LOG
    convex_in = (LOG,)
    takes: ClassVar[tuple[str, ...]] = ("p",)

    @property
    def power(self) -> float:
        """p, the power of the mean in the variance."""
        return float(self.arguments[0])

    def argument_rules(self) -> Iterator[Rule]:
        yield Rule(np.array(not 1 <= self.power <= 2), "p must be from 1 to 2, as 1.5 is")

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(measured < 0, "an amount cannot be negative", ">= 0")
        remedy = "Write minimize tweedie(1.5), which takes zeros."
        yield Rule((measured == 0) & (self.power == 2), f"{self} needs it above 0", "> 0", remedy)

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        p = self.power
        log_ratio = predictor - np.log(measured)
        if_positive = measured ** (2 - p) * (
            _box_cox(2 - p, log_ratio) - _box_cox(1 - p, log_ratio)
        )
        return 2 * np.where(measured > 0, if_positive, np.exp((2 - p) * predictor) / (2 - p))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        p = self.power
        rising = np.exp((2 - p) * predictor)
        falling = np.where(measured > 0, measured * np.exp((1 - p) * predictor), 0)
        return 2 * (rising - falling), 2 * ((2 - p) * rising + (p - 1) * falling)

    def formula(self, link: Link) -> str:
        if self.power == 1:
            return Poisson().formula(link)
        if self.power == 2:
            return "2 * ({y} * exp(-{x}) + {x} - log({y}) - 1)"
        growth, decay = 2 - self.power, self.power - 1
        rising = f"exp({growth} * {{x}}) / {growth}"
        falling = f"{{y}} * exp(-{decay} * {{x}}) / {decay}"
        return f"2 * ({rising} + {falling} - {{y}}^{growth} / ({growth} * {decay}))"

    def negligible(self, measured: Floats, weights: Floats) -> float:
        return super().negligible(measured ** (2 - self.power), weights)

    def variance(self, mean: Floats) -> Floats:
        return np.asarray(mean**self.power)

    def _compound_poisson(self, mean: Floats, dispersion: Floats) -> tuple[Floats, float, Floats]:
        """For 1 < p < 2: the expected number of gamma amounts, and each one's shape and scale."""
        p = self.power
        rate = mean ** (2 - p) / (dispersion * (2 - p))
        return rate, (2 - p) / (p - 1), dispersion * (p - 1) * mean ** (p - 1)

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats | None:
        from scipy.special import gammaln

        if self.power == 1:  # the response then lies on a lattice, and has no density
            return None
        dispersion = scale / weights
        if self.power == 2:
            shape = 1 / dispersion
            ratio = measured / mean
            kernel = shape * (np.log(shape * ratio) - ratio)
            return np.asarray(kernel - gammaln(shape) - np.log(measured))
        return self._log_series(measured, mean, dispersion)

    def _log_series(self, measured: Floats, mean: Floats, dispersion: Floats) -> Floats:
        """The log density for 1 < p < 2, as a series over the number of gamma amounts."""
        from scipy.special import gammaln, logsumexp

        rate, shape, scale = self._compound_poisson(mean, dispersion)
        log_density = -rate  # that of a response of 0, and a factor of every other
        positive = measured > 0
        # From here on, each row is a positive response and each column a term of its series.
        peak = self._compound_poisson(measured, dispersion)[0][positive, None]
        y, rate, scale = (values[positive, None] for values in (measured, rate, scale))
        half_width = _STANDARD_DEVIATIONS * (np.sqrt(peak) + 1)
        stride = np.ceil(2 * half_width / _TERMS)
        count = np.maximum(np.floor(peak - half_width), 1) + stride * np.arange(_TERMS)
        terms = count * (np.log(rate) + shape * np.log(y / scale))
        terms += np.log(stride / y) - y / scale - gammaln(count + 1) - gammaln(count * shape)
        log_density[positive] += logsumexp(terms, axis=1)
        return log_density

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        point_dispersion = dispersion / weights
        if self.power == 1:
            return rng.poisson(mean / point_dispersion) * point_dispersion
        if self.power == 2:
            return rng.gamma(1 / point_dispersion, mean * point_dispersion)
        rate, shape, scale = self._compound_poisson(mean, point_dispersion)
        return rng.gamma(rng.poisson(rate) * shape, scale)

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

# The density's series has a bell of terms whose spread is below the root of its peak's index.
# Ten spreads each side hold it to rounding, and sampling it 200 times resolves it fully.
_SPREADS = 10
_TERMS = 200


def _rise(power: float, excess: Floats) -> Floats:
    """(exp(power * excess) - 1) / power, which is `excess` itself at a power of 0."""
    return np.expm1(power * excess) / power if power else excess


class Tweedie(Criterion):
    name = "tweedie"
    wording = "Tweedie deviance"
    link = LOG
    convex_in = (LOG,)
    takes: ClassVar[tuple[str, ...]] = ("p",)

    @property
    def power(self) -> float:
        return float(self.arguments[0])

    def argument_rules(self) -> Iterator[Rule]:
        yield Rule(np.array(not 1 <= self.power <= 2), "p must be from 1 to 2, as 1.5 is")

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(measured < 0, "an amount cannot be negative", ">= 0")
        remedy = "Write minimize tweedie(1.5), which takes zeros."
        yield Rule((measured == 0) & (self.power == 2), f"{self} needs it above 0", "> 0", remedy)

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        p, excess = self.power, predictor - np.log(measured)
        positive = measured ** (2 - p) * (_rise(2 - p, excess) - _rise(1 - p, excess))
        return 2 * np.where(measured > 0, positive, np.exp((2 - p) * predictor) / (2 - p))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        p = self.power
        up = np.exp((2 - p) * predictor)
        down = np.where(measured > 0, measured * np.exp((1 - p) * predictor), 0)
        return 2 * (up - down), 2 * ((2 - p) * up + (p - 1) * down)

    def formula(self, link: Link) -> str:
        if self.power == 1:
            return Poisson().formula(link)
        if self.power == 2:
            return "2 * ({y} * exp(-{x}) + {x} - log({y}) - 1)"
        up, down = 2 - self.power, self.power - 1
        rising, falling = f"exp({up} * {{x}}) / {up}", f"{{y}} * exp(-{down} * {{x}}) / {down}"
        return f"2 * ({rising} + {falling} - {{y}}^{up} / ({up} * {down}))"

    def negligible(self, measured: Floats, weights: Floats) -> float:
        return super().negligible(measured ** (2 - self.power), weights)

    def variance(self, mean: Floats) -> Floats:
        return np.asarray(mean**self.power)

    def _parts(self, mean: Floats, dispersion: Floats) -> tuple[Floats, float, Floats]:
        """The expected number of amounts, and each one's gamma shape and scale."""
        p = self.power
        rate = mean ** (2 - p) / (dispersion * (2 - p))
        return rate, (2 - p) / (p - 1), dispersion * (p - 1) * mean ** (p - 1)

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats | None:
        from scipy.special import gammaln, logsumexp

        y, dispersion = measured, scale / weights
        if self.power == 1:  # the response then lies on a lattice, and has no density
            return None
        if self.power == 2:
            shape, ratio = 1 / dispersion, y / mean
            return np.asarray(shape * (np.log(shape * ratio) - ratio) - gammaln(shape) - np.log(y))
        rate, each, size = self._parts(mean, dispersion)
        total, some = -rate, y > 0
        peak = self._parts(y, dispersion)[0][some, None]
        reach = _SPREADS * (np.sqrt(peak) + 1)
        stride = np.ceil(2 * reach / _TERMS)
        count = np.maximum(np.floor(peak - reach), 1) + stride * np.arange(_TERMS)
        y, rate, size = (x[some, None] for x in (y, rate, size))
        terms = count * (np.log(rate) + each * np.log(y / size))
        terms += np.log(stride / y) - y / size - gammaln(count + 1) - gammaln(count * each)
        total[some] += logsumexp(terms, axis=1)
        return total

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        own = dispersion / weights
        if self.power == 1:
            return rng.poisson(mean / own) * own
        if self.power == 2:
            return rng.gamma(1 / own, mean * own)
        rate, each, scale = self._parts(mean, own)
        return rng.gamma(rng.poisson(rate) * each, scale)

"""`normal(sd) censored` and `lognormal(sd) censored`: measurements with limits of detection.

A response at one of its row's limits stands for any value beyond it, so its likelihood is that
tail's probability Phi(z). Here z = side * (predictor - limit) / sd, and the side is -1 below a
lower limit and 1 above an upper one. With the inverse Mills ratio r = phi(z) / Phi(z), the loss
-2 log Phi(z) has the derivatives -2 r and 2 r (z + r) by z. This is the Tobit model.

The `expected` response is that of the value as it is recorded, in which anything beyond a limit is
that limit. So measured and expected values can be compared in every row.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Rule
from spatialfit.criteria.family import ConvexEquivalent, Family
from spatialfit.criteria.lognormal import Lognormal
from spatialfit.criteria.normal import Normal
from spatialfit.criteria.sample import DetectionLimits, Sample

_NO_LIMITS = DetectionLimits(np.array(-np.inf), np.array(np.inf))
_FAR = 35.0  # standard deviations: the tail beyond is negligible, but does not round to 0
_LEAST_VARIANCE = 1e-12  # of the residual of a row that is all but sure to be censored


class _Censored(Family):
    """What censoring changes in any family. It comes before that family among a class's bases."""

    censored = True

    def __str__(self) -> str:
        return f"censored {self.name}"

    @property
    def limits(self) -> DetectionLimits:
        """Those of the sample."""
        return (self.sample and self.sample.limits) or _NO_LIMITS

    @property
    def spread_is_even(self) -> bool:
        return False  # the limits cut the residuals short

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield from super().response_rules(measured, weights)
        sides = self.limits.sides(measured)[weights > 0]
        yield Rule(
            (weights > 0) & (sides.all() and not np.ptp(sides)),
            "that is a limit, as every response is, so nothing can be estimated",
            remedy="Some values must have been measured.",
        )

    def _expected_at_limits(self, a: Floats, b: Floats) -> Floats:
        """Each limit times the chance of recording it, if they are at the normal scores a and b."""
        from scipy.special import ndtr

        ends = self.limits.lower, self.limits.upper
        lower, upper = (np.where(np.isfinite(end), end, 0) for end in ends)
        return np.asarray(lower * ndtr(a) + upper * ndtr(-b))

    def held(self, measured: Floats) -> ConvexEquivalent | None:
        return None if self.limits.sides(measured).any() else super().held(measured)

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        drawn = super().draw(mean, weights, dispersion, rng)
        assert drawn is not None
        return np.clip(drawn, self.limits.lower, self.limits.upper)


class CensoredNormal(_Censored, Normal):
    def _tails(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats, Floats]:
        """The side, z and r of each row. The side is 0 for a value that was measured."""
        from scipy.special import erfcx

        side = self.limits.sides(measured)
        z = side * (predictor - measured) / self.arguments[0]
        return side, z, math.sqrt(2 / math.pi) / erfcx(-z / math.sqrt(2))

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        from scipy.special import log_ndtr

        side, z, _ = self._tails(measured, predictor)
        return np.where(side, -2 * log_ndtr(z), super().loss(measured, predictor))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        sd, (side, z, r) = self.arguments[0], self._tails(measured, predictor)
        first, second = super().derivatives(measured, predictor)
        return (
            np.where(side, -2 * r * side / sd, first),
            np.where(side, 2 * r * (z + r) / sd**2, second),
        )

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        side, z, r = self._tails(measured, predictor)
        (if_measured,) = super().argument_slopes(measured, predictor)
        return [np.where(side, 2 * r * z / self.arguments[0], if_measured)]

    def independent_residuals(self, measured: Floats, mean: Floats) -> Floats:
        """Each standardised error, or if censored its expected value, over the sd of that."""
        from scipy.special import ndtr

        errors = -self.derivatives(measured, mean)[0] * self.arguments[0] / 2
        a, b = self.standard_limits(mean)
        variance = ndtr(b) - ndtr(a)
        for z in (a, -b):
            variance += _density(z) * (z + _density(z) / ndtr(z))
        return np.asarray(errors / np.sqrt(variance.clip(_LEAST_VARIANCE)))

    def standard_limits(self, mean: Floats) -> tuple[Floats, Floats]:
        """The lower and the upper limits, in standard deviations from the mean. Both are finite."""
        lower, upper = (
            np.clip((end - mean) / self.arguments[0], -_FAR, _FAR)
            for end in (self.limits.lower, self.limits.upper)
        )
        return lower, upper

    def expected(self, mean: Floats) -> Floats:
        from scipy.special import ndtr

        a, b = self.standard_limits(mean)
        inside = mean * (ndtr(b) - ndtr(a)) + self.arguments[0] * (_density(a) - _density(b))
        return np.asarray(inside + self._expected_at_limits(a, b))


class CensoredLognormal(_Censored, Lognormal):
    @property
    def _on_log_scale(self) -> CensoredNormal:
        normal = CensoredNormal(*self.arguments)
        if not (self.sample and self.sample.limits):
            return normal
        with np.errstate(divide="ignore"):
            ends = (np.log(end.clip(0)) for end in (self.limits.lower, self.limits.upper))
            sample = Sample(np.log(self.sample.response), limits=DetectionLimits(*ends))
        return normal.for_sample(sample)

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        # A probability, unlike a density, is the same on the log scale.
        jacobian = np.where(self.limits.sides(measured), 0, 2 * np.log(measured))
        return self._on_log_scale.loss(np.log(measured), predictor) + jacobian

    def independent_residuals(self, measured: Floats, mean: Floats) -> Floats:
        return self._on_log_scale.independent_residuals(np.log(measured), np.log(mean))

    def expected(self, mean: Floats) -> Floats:
        from scipy.special import ndtr

        sd, (a, b) = self.arguments[0], self._on_log_scale.standard_limits(np.log(mean))
        inside = super().expected(mean) * (ndtr(b - sd) - ndtr(a - sd))
        return np.asarray(inside + self._expected_at_limits(a, b))


def _density(z: Floats) -> Floats:
    """The standard normal density, phi."""
    return np.asarray(np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))


CENSORED_FORMS: dict[type[Criterion], type[Criterion]] = {
    Normal: CensoredNormal,
    Lognormal: CensoredLognormal,
}

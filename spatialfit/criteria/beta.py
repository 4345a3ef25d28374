"""Beta regression: shares strictly between 0 and 1, with the variance m (1 - m) / (1 + precision).

The right side of `fit` is the mean m. The two shapes are m * precision and (1 - m) * precision.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.family import Family, above_zero
from spatialfit.criteria.links import LOGIT

_TINY = 1e-300  # a draw that rounds to 0 or 1 is moved just inside
_LAST_DIGIT = 2.0**-53


class Beta(Family):
    name = "beta"
    link = LOGIT
    takes: ClassVar[tuple[str, ...]] = ("precision",)

    def argument_rules(self) -> Iterator[Rule]:
        yield above_zero("the precision", self.arguments[0])

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        text = "beta takes shares strictly between 0 and 1"
        yield Rule(measured > 1, text, remedy="For a percentage, write: fit COLUMN / 100 = ...;")
        remedy = (
            "Or move all n shares inwards: fit (SHARE * (n - 1) + 0.5) / n = ...; For a count out "
            "of a known number, minimize binomial."
        )
        yield Rule(measured <= 0, text, "> 0", remedy)
        yield Rule(measured == 1, text, "< 1", remedy)

    def typical_arguments(self, measured: Floats, mean: Floats) -> list[tuple[float, ...]]:
        by_moments = np.mean(mean * (1 - mean)) / np.mean((measured - mean) ** 2) - 1
        return [(max(by_moments, 0.1),), (2.0,)]

    def _shapes(self, predictor: Floats) -> tuple[Floats, Floats]:
        precision = self.arguments[0]
        return precision * LOGIT.mean(predictor), precision * LOGIT.mean(-predictor)

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        from scipy.special import betaln

        a, b = self._shapes(predictor)
        kernel = (a - 1) * np.log(measured) + (b - 1) * np.log1p(-measured)
        return np.asarray(2 * (betaln(a, b) - kernel))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        from scipy.special import digamma, zeta

        precision, (a, b) = self.arguments[0], self._shapes(predictor)
        rate = a * b / precision  # the derivative of a, and of -b, by the predictor
        slope = 2 * rate * (digamma(a) - digamma(b) - LOGIT.predictor(measured))
        trigammas = zeta(2, a) + zeta(2, b)
        return slope, 2 * rate**2 * trigammas + slope * (b - a) / precision

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        from scipy.special import digamma

        precision, (a, b) = self.arguments[0], self._shapes(predictor)
        shapes = a * (digamma(a) - np.log(measured)) + b * (digamma(b) - np.log1p(-measured))
        return [2 * (shapes / precision - digamma(precision))]

    def variance(self, mean: Floats) -> Floats:
        return np.asarray(mean * (1 - mean) / (1 + self.arguments[0]))

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        precision = self.arguments[0]
        drawn = rng.beta(mean * precision, (1 - mean) * precision)
        return np.asarray(drawn.clip(_TINY, 1 - _LAST_DIGIT))

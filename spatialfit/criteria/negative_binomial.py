"""The negative binomial: clumped counts, whose variance is mean + mean^2 / size."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Rule
from spatialfit.criteria.family import ConvexEquivalent, Family, above_zero, count_rules
from spatialfit.criteria.links import LOG

_NEARLY_POISSON = 30.0  # a larger size is on the flat tail of the likelihood, and no place to start


class _NegativeBinomialDeviance(Criterion):
    """Twice the log-likelihood that is lost against a perfect fit, at a known size."""

    name = "negative_binomial"
    wording = "negative binomial deviance"
    link = LOG
    convex_in = (LOG,)
    kind = "count"
    scaled = False

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        size = self.arguments[0]
        count_term = np.where(measured > 0, measured * (np.log(measured) - predictor), 0)
        # This is log((size + mean) / (size + measured)).
        log_ratio = np.logaddexp(0, predictor - np.log(size)) - np.log1p(measured / size)
        return np.asarray(2 * (count_term + (measured + size) * log_ratio))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        size = self.arguments[0]
        log_odds = predictor - np.log(size)
        mean_share = 1 / (1 + np.exp(-log_odds))  # mean / (mean + size)
        size_share = 1 / (1 + np.exp(log_odds))  # size / (mean + size)
        slope = 2 * (size * mean_share - measured * size_share)
        return slope, 2 * (measured + size) * mean_share * size_share

    def variance(self, mean: Floats) -> Floats:
        return np.asarray(mean + mean**2 / self.arguments[0])


class NegativeBinomial(Family):
    """The full likelihood. While the size is held, the deviance above takes its place."""

    name = "negative_binomial"
    link = LOG
    takes: ClassVar[tuple[str, ...]] = ("size",)
    kind = "count"

    def argument_rules(self) -> Iterator[Rule]:
        yield above_zero("the size", self.arguments[0])

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        return count_rules(self.name, measured)

    def typical_arguments(self, measured: Floats, mean: Floats) -> list[tuple[float, ...]]:
        excess = np.sum((measured - mean) ** 2 - mean) / np.sum(mean**2)  # 1 / size, by moments
        size = 1 / float(np.clip(excess, 1 / _NEARLY_POISSON, _NEARLY_POISSON))
        return [(size,), (size / 4,)]

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        from scipy.special import betaln

        size = self.arguments[0]
        log_odds = predictor - np.log(size)
        # The beta function keeps its digits at a large size, where a difference of lgammas fails.
        if_positive = betaln(measured, size) + np.log(measured) - measured * log_odds
        count_term = np.where(measured > 0, if_positive, 0)
        return np.asarray(2 * (count_term + (measured + size) * np.logaddexp(0, log_odds)))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        return _NegativeBinomialDeviance(*self.arguments).derivatives(measured, predictor)

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        from scipy.special import digamma

        size = self.arguments[0]
        mean = np.exp(predictor)
        digammas = digamma(size) - digamma(measured + size)
        return [2 * (digammas + np.log1p(mean / size) + (measured - mean) / (size + mean))]

    def held(self, measured: Floats) -> ConvexEquivalent | None:
        return ConvexEquivalent(_NegativeBinomialDeviance(*self.arguments), measured)

    def variance(self, mean: Floats) -> Floats:
        return _NegativeBinomialDeviance(*self.arguments).variance(mean)

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        size = self.arguments[0]
        return np.asarray(rng.poisson(rng.gamma(size, mean / size)), dtype=float)

"""Counts with extra zeros: a share p of the points is 0 whatever the mean of the count part."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.family import Family, count_rules
from spatialfit.criteria.links import LOG
from spatialfit.criteria.negative_binomial import NegativeBinomial
from spatialfit.criteria.poisson import Poisson


class _PoissonPart(Family):
    """Poisson counts with the full -2 log-likelihood, which a mixture needs, as their loss."""

    name = "poisson"
    link = LOG

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        from scipy.special import gammaln

        count_term = np.where(measured > 0, gammaln(measured + 1) - measured * predictor, 0)
        return np.asarray(2 * (count_term + np.exp(predictor)))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        return Poisson().derivatives(measured, predictor)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return np.asarray(rng.poisson(mean), dtype=float)


class _ZeroInflated(Family):
    """A mixture of zeros and counts. The right side of `fit` is the mean of the counts alone."""

    link = LOG
    kind = "count"

    @property
    @abstractmethod
    def counts(self) -> _PoissonPart | NegativeBinomial:
        """The distribution of the count part."""

    def argument_rules(self) -> Iterator[Rule]:
        p = np.asarray(self.arguments[0])
        yield Rule(~((p >= 0) & (p <= 1)), "the share of extra zeros must be from 0 to 1")
        yield from self.counts.argument_rules()

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        return count_rules(self.name, measured)

    def typical_arguments(self, measured: Floats, mean: Floats) -> list[tuple[float, ...]]:
        """Clumping and extra zeros are rival causes of the zeros, so each gets its turn."""
        zeros = float(np.clip(np.mean(measured == 0), 0.05, 0.95))
        starts = [(0.5 * zeros, 1.5), (0.9 * zeros, 10.0), (0.1 * zeros, 0.5)]
        return [start[: len(self.takes)] for start in starts]

    def _log_probabilities(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """Each response's log probability under the count part alone, and under the mixture."""
        p = self.arguments[0]
        log_count = -self.counts.loss(measured, predictor) / 2
        # The second form also holds just below p = 0, where a finite difference may evaluate it.
        log_zero = np.where(
            p >= 0,
            np.logaddexp(np.log(p), np.log1p(-p) + log_count),
            np.log(p + (1 - p) * np.exp(log_count)),
        )
        return log_count, np.where(measured > 0, np.log1p(-p) + log_count, log_zero)

    def _posterior(self, measured: Floats, predictor: Floats) -> Floats:
        """The probability that each response came from the count part."""
        p = self.arguments[0]
        log_count, log_mixture = self._log_probabilities(measured, predictor)
        return np.where(measured > 0, 1.0, (1 - p) * np.exp(log_count - log_mixture))

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        _, log_mixture = self._log_probabilities(measured, predictor)
        return -2 * log_mixture

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        posterior = self._posterior(measured, predictor)
        slope, curvature = self.counts.derivatives(measured, predictor)
        return posterior * slope, posterior * (curvature - (1 - posterior) * slope**2 / 2)

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        p = self.arguments[0]
        log_count, log_mixture = self._log_probabilities(measured, predictor)
        by_p = np.where(measured > 0, 1 / (1 - p), np.expm1(log_count) / np.exp(log_mixture))
        posterior = self._posterior(measured, predictor)
        count_slopes = self.counts.argument_slopes(measured, predictor)
        return [2 * by_p, *(posterior * slope for slope in count_slopes)]

    def expected(self, mean: Floats) -> Floats:
        return np.asarray((1 - self.arguments[0]) * mean)

    def variance(self, mean: Floats) -> Floats:
        p = self.arguments[0]
        return np.asarray((1 - p) * (self.counts.variance(mean) + p * mean**2))

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        counts = self.counts.draw(mean, weights, dispersion, rng)
        return np.where(rng.random(len(mean)) < self.arguments[0], 0.0, counts)


class ZeroInflatedPoisson(_ZeroInflated):
    name = "zero_inflated_poisson"
    takes: ClassVar[tuple[str, ...]] = ("p",)

    @property
    def counts(self) -> _PoissonPart:
        return _PoissonPart()


class ZeroInflatedNegativeBinomial(_ZeroInflated):
    name = "zero_inflated_negative_binomial"
    takes: ClassVar[tuple[str, ...]] = ("p", "size")

    @property
    def counts(self) -> NegativeBinomial:
        return NegativeBinomial(self.arguments[1])

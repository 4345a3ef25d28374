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
    name = "poisson"
    link = LOG

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        from scipy.special import gammaln

        own = np.where(measured > 0, gammaln(measured + 1) - measured * predictor, 0)
        return np.asarray(2 * (own + np.exp(predictor)))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        return Poisson().derivatives(measured, predictor)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return np.asarray(rng.poisson(mean), dtype=float)


class _ZeroInflated(Family):
    link = LOG
    kind = "count"

    @property
    @abstractmethod
    def counts(self) -> _PoissonPart | NegativeBinomial: ...

    def argument_rules(self) -> Iterator[Rule]:
        p = np.asarray(self.arguments[0])
        yield Rule(~((p >= 0) & (p <= 1)), "the share of extra zeros must be from 0 to 1")
        yield from self.counts.argument_rules()

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        return count_rules(self.name, measured)

    def _parts(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """The log of the count part's probability, and of the whole's."""
        p, part = self.arguments[0], -self.counts.loss(measured, predictor) / 2
        # The second form also holds just below p = 0, where a difference for a curvature looks.
        zero = np.where(
            p >= 0, np.logaddexp(np.log(p), np.log1p(-p) + part), np.log(p + (1 - p) * np.exp(part))
        )
        return part, np.where(measured > 0, np.log1p(-p) + part, zero)

    def _counted(self, measured: Floats, predictor: Floats) -> Floats:
        """The probability that each response came from the count part."""
        part, whole = self._parts(measured, predictor)
        return np.where(measured > 0, 1.0, (1 - self.arguments[0]) * np.exp(part - whole))

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        return -2 * self._parts(measured, predictor)[1]

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        share = self._counted(measured, predictor)
        slope, curvature = self.counts.derivatives(measured, predictor)
        return share * slope, share * (curvature - (1 - share) * slope**2 / 2)

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        part, whole = self._parts(measured, predictor)
        by_p = np.where(measured > 0, 1 / (1 - self.arguments[0]), np.expm1(part) / np.exp(whole))
        share = self._counted(measured, predictor)
        return [2 * by_p, *(share * x for x in self.counts.argument_slopes(measured, predictor))]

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

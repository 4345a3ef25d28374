"""The Poisson deviance, 2 * (y * log(y / mean) - y + mean) for a response y.

With weights, the response is a rate and the weight is its exposure.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.counts import CountDeviance
from spatialfit.criteria.links import IDENTITY, LOG, Link


class Poisson(CountDeviance):
    name = "poisson"
    wording = "Poisson deviance"
    link = LOG
    convex_in = (LOG, IDENTITY)
    kind = "count"
    reported_as_glm = True

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        # In terms of log(mean / y), the loss keeps its digits near a perfect fit.
        log_ratio = predictor - np.log(measured)
        if_positive = measured * (np.expm1(log_ratio) - log_ratio)
        return 2 * np.where(measured > 0, if_positive, np.exp(predictor))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(predictor)
        return 2 * (mean - measured), 2 * mean

    def formula(self, link: Link) -> str:
        if link == IDENTITY:
            return "2 * ({x} - {y} + (if {y} > 0 then {y} * (log({y}) - log({x}))))"
        return "2 * (exp({x}) - {y} * {x} - {y} + (if {y} > 0 then {y} * log({y})))"

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(measured < 0, "a Poisson count cannot be negative", ">= 0")
        yield self.whole_counts_rule(measured, weights)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        from scipy.special import gammaln, xlogy

        count, expected = measured * weights, mean * weights
        return np.asarray(xlogy(count, expected) - expected - gammaln(count + 1))

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return rng.poisson(mean * weights) / weights

"""The Poisson deviance. With weights, the response is a rate and the weight its exposure."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Fitted, Rule
from spatialfit.criteria.links import IDENTITY, LOG, Link

_WHOLE = 1e-3  # a rate that was saved with a few decimals still gives back its count


def whole_counts(name: str, measured: Floats, weights: Floats) -> Rule:
    broken = [np.abs(x - np.round(x)) > _WHOLE for x in (measured * weights, measured)]
    text = f"cannot be whole {name} counts; the likelihood is only approximate"
    return Rule(broken[0] & broken[1], text, strict=False)


class Poisson(Criterion):
    name = "poisson"
    wording = "Poisson deviance"
    link = LOG
    convex_in = (LOG, IDENTITY)
    kind = "count"
    scaled = False

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        excess = predictor - np.log(measured)
        return 2 * np.where(measured > 0, measured * (np.expm1(excess) - excess), np.exp(predictor))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(predictor)
        return 2 * (mean - measured), 2 * mean

    def formula(self, link: Link) -> str:
        if link == IDENTITY:
            return "2 * ({x} - {y} + (if {y} > 0 then {y} * (log({y}) - log({x}))))"
        return "2 * (exp({x}) - {y} * {x} - {y} + (if {y} > 0 then {y} * log({y})))"

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(measured < 0, "a Poisson count cannot be negative", ">= 0")
        yield whole_counts(self.name, measured, weights)

    def variance(self, mean: Floats) -> Floats:
        return mean

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        from scipy.special import gammaln, xlogy

        count, expected = measured * weights, mean * weights
        return np.asarray(xlogy(count, expected) - expected - gammaln(count + 1))

    def log_likelihood(self, fit: Fitted) -> float:
        perfect = self.log_densities(fit.measured, fit.measured, fit.weights, 1.0)
        return float(perfect.sum()) - fit.objective / 2

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return rng.poisson(mean * weights) / weights

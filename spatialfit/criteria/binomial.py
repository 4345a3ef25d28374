"""The binomial deviance. The response is a proportion, and the weight its number of trials."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Fitted, Rule
from spatialfit.criteria.links import IDENTITY, LOGIT, Link
from spatialfit.criteria.poisson import whole_counts


class Binomial(Criterion):
    name = "binomial"
    wording = "binomial deviance"
    link = LOGIT
    convex_in = (LOGIT, IDENTITY)
    kind = "proportion"
    scaled = False

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        shared = np.log1p(np.exp(-np.abs(predictor)))
        sides = (measured, -predictor), (1 - measured, predictor)
        yes, no = (np.where(y > 0, y * (np.log(y) + np.maximum(x, 0)), 0) for y, x in sides)
        return np.asarray(2 * (yes + no + shared))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        yes, no = LOGIT.mean(predictor), LOGIT.mean(-predictor)
        return 2 * (yes * (1 - measured) - no * measured), 2 * yes * no

    def formula(self, link: Link) -> str:
        if link == IDENTITY:
            return (
                "2 * ((if {y} > 0 then {y} * (log({y}) - log({x})))"
                " + (if {y} < 1 then (1 - {y}) * (log(1 - {y}) - log(1 - {x}))))"
            )
        return (
            "2 * (log(1 + exp({x})) - {y} * {x}"
            " + (if {y} > 0 and {y} < 1 then {y} * log({y}) + (1 - {y}) * log(1 - {y})))"
        )

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(
            (measured < 0) | (measured > 1),
            "a binomial response is a proportion between 0 and 1",
            remedy="Write: fit SUCCESSES / TRIALS = ...; minimize binomial weighted by TRIALS;",
        )
        yield whole_counts(self.name, measured, weights)

    def first_guess(self, measured: Floats, weights: Floats) -> Floats:
        return (weights * measured + 0.5) / (weights + 1)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        from scipy.special import gammaln, xlogy

        yes, no = weights * measured, weights * (1 - measured)
        ways = gammaln(weights + 1) - gammaln(yes + 1) - gammaln(no + 1)
        return np.asarray(ways + xlogy(yes, mean) + xlogy(no, 1 - mean))

    def log_likelihood(self, fit: Fitted) -> float:
        perfect = self.log_densities(fit.measured, fit.measured, fit.weights, 1.0)
        return float(perfect.sum()) - fit.objective / 2

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        trials = np.maximum(weights.round(), 1)
        return np.asarray(rng.binomial(trials.astype(int), mean) / trials)

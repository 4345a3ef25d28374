"""The binomial deviance, 2 * (y * log(y / p) + (1 - y) * log((1 - y) / (1 - p))).

The response y is a proportion, its weight is the number of trials, and the mean p is the
probability of a success.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.counts import CountDeviance
from spatialfit.criteria.links import IDENTITY, LOGIT, Link


class Binomial(CountDeviance):
    name = "binomial"
    wording = "binomial deviance"
    link = LOGIT
    convex_in = (LOGIT, IDENTITY)
    kind = "proportion"
    reported_as_glm = True

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        # -log(p) is max(-predictor, 0) + remainder, and -log(1 - p) is max(predictor, 0) +
        # remainder. Neither form can overflow.
        remainder = np.log1p(np.exp(-np.abs(predictor)))
        successes = _outcome_loss(measured, np.maximum(-predictor, 0))
        failures = _outcome_loss(1 - measured, np.maximum(predictor, 0))
        return np.asarray(2 * (successes + failures + remainder))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        success, failure = LOGIT.mean(predictor), LOGIT.mean(-predictor)  # p and 1 - p
        return 2 * (success * (1 - measured) - failure * measured), 2 * success * failure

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
        yield self.whole_counts_rule(measured, weights)

    def first_guess(self, measured: Floats, weights: Floats) -> Floats:
        return (weights * measured + 0.5) / (weights + 1)

    def variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        from scipy.special import gammaln, xlogy

        successes, failures = weights * measured, weights * (1 - measured)
        log_coefficient = gammaln(weights + 1) - gammaln(successes + 1) - gammaln(failures + 1)
        return np.asarray(log_coefficient + xlogy(successes, mean) + xlogy(failures, 1 - mean))

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        trials = np.maximum(weights.round(), 1)
        return np.asarray(rng.binomial(trials.astype(int), mean) / trials)


def _outcome_loss(share: Floats, minus_log_probability: Floats) -> Floats:
    """share * log(share / probability), which is 0 for a share of 0."""
    return np.where(share > 0, share * (np.log(share) + minus_log_probability), 0)

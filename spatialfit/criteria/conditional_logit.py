"""`conditional_logit by steps.step`: the choice of a place among those that were available.

In a stratum, a row with the relative weight w (the right side of `fit`) is chosen with the
probability q = w / sum(w). The likelihood is the product of q over the used rows. Where a stratum
has k > 1 of those, each is a separate choice among all its rows, as in Breslow's method for ties.

Give each stratum a free intercept in a Poisson model. At its best value the means are k q, so

    -2 log L = the Poisson deviance + 2 * (the sum over the strata of k log k).

That deviance is convex in log w, which is how a fit is proven.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.family import ConvexEquivalent
from spatialfit.criteria.grouped import GroupDerivatives, GroupFamily
from spatialfit.criteria.links import LOG
from spatialfit.criteria.poisson import Poisson

_EVEN = 1e-20  # a variance of log chances that is only rounding


class ConditionalLogit(GroupFamily):
    name = "conditional_logit"
    link = LOG
    kind = "choice"
    group_word = "stratum"
    state = "relative weight"
    relative = True

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(
            (measured != 0) & (measured != 1), "a place is 1 if it was used, and 0 if available"
        )
        used, size = self.groups.total(measured)[self.groups.codes], self.groups.sizes
        yield Rule(
            (used == 0) & (weights > 0),
            "each stratum needs a row that was used, and this one has none",
            remedy="Check the column after 'by'. If the used row is filtered out or lacks a value, "
            "leave its whole stratum out.",
        )
        yield Rule(
            np.full(len(measured), size.max() == 1),
            "no stratum has a second row to compare with",
            remedy="After 'by', name the column that a used place shares with its available ones.",
        )
        yield Rule(
            (used > 1) & (measured > 0),
            "share a stratum with another used place; each counts as a separate choice among all "
            "the stratum's rows (Breslow's method)",
            remedy="If each step has one used place, check that no two steps share a label.",
            strict=False,
        )

    def _log_chances(self, predictor: Floats) -> Floats:
        """log q for each row."""
        groups = self.groups
        relative = predictor - groups.largest(predictor)[groups.codes]
        return np.asarray(relative - np.log(groups.total(np.exp(relative)))[groups.codes])

    def group_losses(self, measured: Floats, predictor: Floats) -> Floats:
        chosen = np.where(measured > 0, measured * self._log_chances(predictor), 0)
        return -2 * self.groups.total(chosen)

    def group_derivatives(self, measured: Floats, predictor: Floats) -> GroupDerivatives:
        used = self.groups.total(measured)[self.groups.codes]
        chance = np.exp(self._log_chances(predictor))
        return GroupDerivatives(
            losses=self.group_losses(measured, predictor),
            gradient=[2 * (used * chance - measured)],
            blocks={(0, 0): 2 * used * chance},
            coupling=[np.sqrt(2 * used) * chance],
        )

    def held(self, measured: Floats) -> ConvexEquivalent:
        used = self.groups.total(measured)[self.groups.codes]
        constants = 2 * measured * np.log(np.maximum(used, 1))
        return ConvexEquivalent(Poisson(), measured, strata=self.groups.codes, constants=constants)

    @property
    def _choices(self) -> Floats:
        """k for each stratum, (g,): as recorded, or 1 where no response has been recorded yet."""
        assert self.sample
        return np.maximum(self.groups.total(self.sample.response), 1)

    def _chances(self, mean: Floats) -> Floats:
        return mean / self.groups.total(mean)[self.groups.codes]

    def expected(self, mean: Floats) -> Floats:
        return self._choices[self.groups.codes] * self._chances(mean)

    def variance(self, mean: Floats) -> Floats:
        return self.expected(mean) * (1 - self._chances(mean))

    def summaries(self, measured: Floats, mean: Floats) -> Floats:
        """The chance of the place that was chosen, since a stratum's total is fixed."""
        return self.groups.total(measured * self._chances(mean))

    def independent_residuals(self, measured: Floats, mean: Floats) -> Floats:
        """The log chance of the place that was chosen, less its mean, over its sd."""
        groups, chances = self.groups, self._chances(mean)
        logs = np.log(np.where(chances > 0, chances, 1))
        logs -= groups.total(chances * logs)[groups.codes]
        variance = self._choices * groups.total(chances * logs**2)
        variance[variance < _EVEN] = np.nan
        return np.asarray(groups.total(measured * logs) / np.sqrt(variance))

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        groups, chances = self.groups, self._chances(mean)
        if not (chances >= 0).all():
            raise ValueError("a relative weight is negative, or all those of a stratum are 0")
        # Laid end to end, the chances of stratum s fill the interval from s to s + 1.
        ends = np.cumsum(chances[groups.order])
        stratum = np.repeat(np.arange(len(groups.sizes)), self._choices.astype(int))
        place = np.searchsorted(ends, stratum + rng.random(len(stratum)), side="right")
        last = np.cumsum(groups.sizes)[stratum] - 1
        place = place.clip(last - groups.sizes[stratum] + 1, last)  # against rounding
        return np.bincount(groups.order[place], minlength=len(mean)).astype(float)

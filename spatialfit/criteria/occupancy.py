"""`occupancy(p) by visits.site`: the single-season occupancy model of MacKenzie and others.

A site is occupied with the probability psi, which is the right side of `fit`. A visit to an
occupied site detects the species with the probability p. So a site's likelihood is

    psi * (the product over its visits of p^y (1 - p)^(1 - y)) + (1 - psi if every y is 0).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.binomial import Binomial
from spatialfit.criteria.links import LOGIT
from spatialfit.criteria.visits import RepeatedVisits, SitePosterior


class Occupancy(RepeatedVisits):
    name = "occupancy"
    link = LOGIT
    kind = "proportion"
    state = "occupancy"
    hidden = Binomial()

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(
            (measured != 0) & (measured != 1),
            "a visit is 1 if the species was detected, and 0 if not",
            remedy="For counts, write: fit (TABLE.COLUMN > 0) = ...; or minimize n_mixture.",
        )
        yield from super().response_rules(measured, weights)

    def posterior(self, measured: Floats, site_predictor: Floats, p: Floats) -> SitePosterior:
        history = self.groups.total(np.where(measured > 0, np.log(p), np.log1p(-p)))
        occupied = history - np.logaddexp(0, -site_predictor)
        detected = self.groups.total(measured) > 0
        empty = np.where(detected, -np.inf, -np.logaddexp(0, site_predictor))
        log_likelihood = np.logaddexp(occupied, empty)
        chance = np.where(detected, 1.0, np.exp(occupied - log_likelihood))
        return SitePosterior(log_likelihood, chance, chance * (1 - chance))

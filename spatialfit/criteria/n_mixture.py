"""`n_mixture(p) by visits.site`: Royle's model of repeated counts.

A site holds N ~ Poisson(m) animals, where m is the right side of `fit`, and a visit counts each
with the probability p. A site's likelihood is the series, over N from its largest count up, of

    t(N) = Poisson(N; m) * (the product over its visits of Binomial(y; N, p)).

No limit is asked of the user. With theta = m * product(1 - p), the ratio of successive terms is

    t(N + 1) / t(N) = theta / (N + 1) * product((N + 1) / (N + 1 - y)),

which falls as N rises. So the terms have one peak, and beyond any N past it they are below a
geometric series. The sum is taken over a window around each site's peak, which is doubled until
that bound puts both tails below rounding. A wide peak is sampled at every few N. For a smooth
bell this is the trapezoidal rule, whose error is then far below rounding.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.family import count_rules
from spatialfit.criteria.links import LOG
from spatialfit.criteria.poisson import Poisson
from spatialfit.criteria.visits import RepeatedVisits, SitePosterior

_TAIL = 1e-14  # the most of a site's likelihood that may lie outside its window
_FIRST_TERMS = 24  # enough for most counts of birds
_TERMS_AN_SD = 3  # the fewest, where the series is sampled
_LARGEST = 1e8  # theta; beyond it rounding leaves under 6 decimals, and the likelihood counts as 0
_TINY = 1e-300  # stands for a theta of 0, which has no logarithm


class NMixture(RepeatedVisits):
    name = "n_mixture"
    link = LOG
    kind = "count"
    state = "abundance"
    hidden = Poisson()

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield from count_rules(self.name, measured)
        yield from super().response_rules(measured, weights)

    def posterior(self, measured: Floats, site_predictor: Floats, p: Floats) -> SitePosterior:
        from scipy.special import gammaln, xlog1py, xlogy

        groups, counts = self.groups, measured.round()
        largest = groups.largest(counts)
        log_theta = site_predictor + groups.total(np.log1p(-p))
        usable = log_theta < np.log(_LARGEST)  # false for NaN too
        log_theta = np.where(usable, log_theta, 0.0).clip(np.log(_TINY))
        log_sum, mean, variance = self._series(counts, largest, log_theta)
        # The factors of t(N) that the series leaves out, as they are the same for all N.
        visits = xlogy(counts, p) + xlog1py(largest[groups.codes] - counts, -p)
        rest = np.where(largest > 0, largest * site_predictor, 0) - np.exp(site_predictor)
        rest += groups.total(visits - gammaln(counts + 1))
        return SitePosterior(np.where(usable, log_sum + rest, -np.inf), mean, variance)

    def _log_ratio(self, counts: Floats, log_theta: Floats, number: Floats) -> Floats:
        """log(t(N + 1) / t(N)) for each site, (g,), at its own N, which is `number`."""
        visits = np.log1p(-counts / (number + 1)[self.groups.codes])
        return np.asarray(log_theta - np.log(number + 1) - self.groups.total(visits))

    def _peak(self, counts: Floats, largest: Floats, log_theta: Floats) -> Floats:
        """Each site's most likely N, (g,), by bisection."""
        theta = np.exp(log_theta)
        low = np.maximum(largest, np.floor(theta) - 1)
        high = np.ceil(theta) + self.groups.total(counts)
        while (low < high).any():
            middle = (low + high) // 2
            rising = self._log_ratio(counts, log_theta, middle) > 0
            low, high = np.where(rising, middle + 1, low), np.where(rising, high, middle)
        return np.asarray(low)

    def _series(
        self, counts: Floats, largest: Floats, log_theta: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The log of the sum of theta^(N - largest) / N! * product(N! / (N - y)!) for each site.

        With it come the mean and the variance of N under those terms. All are (g,).
        """
        from scipy.special import gammaln

        def log_ratio(number: Floats) -> Floats:
            return self._log_ratio(counts, log_theta, number)

        groups, peak = self.groups, self._peak(counts, largest, log_theta)
        sd = (log_ratio(peak) - log_ratio(peak + 1)) ** -0.5
        stride = np.maximum(sd // _TERMS_AN_SD, 1)
        count = _FIRST_TERMS
        while True:
            # From here on, a table has a row for each site and a column for each term.
            first = np.maximum(peak - stride * (count // 2), largest)
            number = first[:, None] + stride[:, None] * np.arange(count)
            logs = (number - largest[:, None]) * log_theta[:, None]
            logs += (groups.sizes - 1)[:, None] * gammaln(number + 1)
            logs -= groups.total(gammaln(number[groups.codes] - counts[:, None] + 1))
            top = logs.max(axis=1)
            terms = np.exp(logs - top[:, None])
            above = terms[:, -1] / np.expm1(-log_ratio(number[:, -1]))
            below = np.where(first > largest, terms[:, 0] / np.expm1(log_ratio(first)), 0)
            if not (above + below > _TAIL * stride).any():
                break
            count *= 2
        total = terms.sum(axis=1)
        mean = (terms * number).sum(axis=1) / total
        variance = (terms * (number - mean[:, None]) ** 2).sum(axis=1) / total
        return top + np.log(stride * total), mean, variance

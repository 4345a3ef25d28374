"""Repeated visits to sites, at which animals that are present may be missed.

A site holds a hidden number N, and a visit records y ~ Binomial(N, p). N follows an exponential
family whose natural parameter is the site's predictor, with the mean m and the variance v. Given
N, twice the negative log-likelihood has the derivatives

    by the predictor:  2 (m - N),                        and then 2 v;
    by p:              2 ((N - y) / (1 - p) - y / p),    and then 2 ((N - y) / (1 - p)^2 + y / p^2).

All are linear in N. By Louis's identity, the site's own derivatives are these at the posterior
mean of N, and its Hessian loses half the posterior variance of the first derivatives. That loss is
the coupling of `criteria.grouped`. Each of a site's rows carries an equal share of its predictor.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Rule
from spatialfit.criteria.grouped import GroupDerivatives, GroupFamily
from spatialfit.diagnostic import Diagnostic

_EDGE = 1e-10  # derivatives are taken no nearer than this to a detection probability of 1
_TINY = 1e-100  # nor than this to one of 0
# Twice the gain in log-likelihood that is significant at 5% for one parameter on its boundary.
_LEAST_GAIN = 2.71


@dataclass(frozen=True, eq=False)
class SitePosterior:
    """For each site, (g,): the log-likelihood, and the mean and variance of N given its visits."""

    log_likelihood: Floats
    mean: Floats
    variance: Floats


class RepeatedVisits(GroupFamily):
    """A subclass gives the distribution of N.

    Attributes:
        hidden: The plain criterion whose distribution N has. A single visit has it too, with the
            mean m p.
    """

    takes: ClassVar[tuple[str, ...]] = ("detection",)
    group_word = "site"
    hidden: ClassVar[Criterion]

    @abstractmethod
    def posterior(self, measured: Floats, site_predictor: Floats, p: Floats) -> SitePosterior:
        """Sum over N. `measured` and `p` are (n,), and `site_predictor` is (g,)."""

    def argument_rules(self) -> Iterator[Rule]:
        p = np.asarray(self.arguments[0])
        yield Rule(~((p >= 0) & (p <= 1)), "the probability of detection must be from 0 to 1")

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield Rule(
            (weights > 0) & (not measured[weights > 0].any()),
            "the species was never detected, so nothing can be estimated",
            remedy="Check the column and the filters.",
        )

    def typical_arguments(self, measured: Floats, mean: Floats) -> list[tuple[float, ...]]:
        return [(0.5,), (0.85,), (0.2,)]

    def group_losses(self, measured: Floats, predictor: Floats) -> Floats:
        p = np.broadcast_to(self.arguments[0], len(measured))
        return -2 * self.posterior(measured, self.groups.mean(predictor), p).log_likelihood

    def group_derivatives(self, measured: Floats, predictor: Floats) -> GroupDerivatives:
        groups, codes = self.groups, self.groups.codes
        p = np.broadcast_to(self.arguments[0], len(measured)).clip(_TINY, 1 - _EDGE)
        posterior = self.posterior(measured, groups.mean(predictor), p)
        mean, share = self.link.mean(predictor), 1 / groups.sizes[codes]
        missed = posterior.mean[codes] - measured
        spread = np.sqrt(2 * posterior.variance)[codes]
        return GroupDerivatives(
            losses=-2 * posterior.log_likelihood,
            gradient=[
                2 * share * (mean - posterior.mean[codes]),
                2 * (missed / (1 - p) - measured / p),
            ],
            blocks={
                (0, 0): 2 * share * self.hidden.variance(mean),
                (1, 1): 2 * (missed / (1 - p) ** 2 + measured / p**2),
            },
            coupling=[-spread * share, spread / (1 - p)],
        )

    def expected(self, mean: Floats) -> Floats:
        return np.asarray(mean * self.arguments[0])

    def variance(self, mean: Floats) -> Floats:
        return self.hidden.variance(self.expected(mean))

    def independent_residuals(self, measured: Floats, mean: Floats) -> Floats:
        """Pearson's residual of each site's total, whose variance includes that of N."""
        groups, p = self.groups, self.arguments[0]
        given_number = groups.total(mean * p * (1 - p))
        of_number = groups.mean(self.hidden.variance(mean)) * groups.total(p) ** 2
        return np.asarray(groups.total(measured - mean * p) / np.sqrt(given_number + of_number))

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        groups = self.groups
        present = self.hidden.draw(mean[groups.first], np.ones(len(groups.sizes)), 1.0, rng)
        assert present is not None
        return np.asarray(rng.binomial(present.astype(int)[groups.codes], self.arguments[0]), float)

    def check_fit(self, measured: Floats, mean: Floats, weights: Floats) -> Iterator[Diagnostic]:
        """Warn if independent visits with the same expected values fit about as well.

        Only the likeness of a site's visits tells m from p. Independent visits are the model's
        limit as the occupancy rises to 1, or the abundance without end, while m p stays the same.
        """
        used = weights > 0
        alone = self.hidden.log_densities(measured, self.expected(mean), np.ones(len(mean)), 1.0)
        assert alone is not None
        with np.errstate(all="ignore"):
            together = self.log_densities(measured, mean, np.ones(len(mean)), 1.0)
        if 2 * weights[used] @ (together[used] - alone[used]) >= _LEAST_GAIN:
            return
        cause = "visits to one site are no more alike than visits to different sites"
        if self.groups.sizes.max() == 1:
            cause = "no site has more than one visit"
        yield Diagnostic(
            "detection-not-separable",
            f"the data cannot separate detection from {self.state}: {cause}, so only their "
            "product is well estimated",
            "Check the column after 'by'. Add visits, fix the detection at a known value, or "
            f"minimize {self.hidden} and read the fit as an index of {self.state}.",
        )

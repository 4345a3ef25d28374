"""Refit a model that has random estimates, correlated errors or estimates in its criterion."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.base import Settings
from spatialfit.descent.candidate import best_of, replaced
from spatialfit.errors import DataError, InfeasibleError, ModelError
from spatialfit.inference.refitter import SHORT_SCAN_SIZE, Forecast, Refit, Refitter
from spatialfit.inference.restricting import (
    problem_holding,
)
from spatialfit.inference.working_model import WorkingModel
from spatialfit.likelihood.distribution import distribution
from spatialfit.likelihood.fitting import LikelihoodOutcome, solve
from spatialfit.likelihood.local_search import LikelihoodSearch
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.monitor import Monitor

_NEAR = (
    30.0  # in -2 log L: from a start that is worse by more, a descent may end at another optimum
)
_EFFECT_QUANTILES = 64  # of a random effect, over which a forecast for a new level averages


@dataclass(frozen=True, eq=False)
class LikelihoodRefitter(Refitter):
    """For any other model. The objective is -2 log-likelihood, and no refit is proven."""

    def pinned(self, position: int, value: float, start: Floats, extrapolated: Floats) -> Refit:
        return self._solve(self._likelihood.pinned(position, value), start, extrapolated)

    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        likelihood = self._likelihood
        for point_counts, level_copies in zip(counts, copies[:, likelihood.unknowns.random]):
            yield self._solve(likelihood.resampled(point_counts, level_copies), self.values)

    def forecast(self, weights: Floats) -> Forecast:
        training = self.problem.reweighted(weights)
        try:
            outcome = solve(training, "auto", Settings(Monitor(self.time_limit), thorough=False))
        except (ModelError, DataError):  # such as a random estimate with one level left
            return Forecast([], unknown=np.ones(len(self.values), dtype=bool))
        assert isinstance(outcome, LikelihoodOutcome)
        unknowns = self._likelihood.unknowns
        informed = outcome.likelihood.unknowns.parameters.informed
        # The effect of a random level that the fit did not see could be any from its distribution.
        new = ~informed[unknowns.random]
        spreads = outcome.values[unknowns.spread_of[new]]
        mixture = [
            distribution(self._likelihood, replaced(outcome.values, unknowns.random[new], effects))
            for effects in _normal_latin_hypercube(len(spreads)) * spreads
        ]
        return Forecast(mixture, unknown=~informed & ~unknowns.is_random)

    def holding(self, held: Mapping[int, float]) -> Refit:
        likelihood = self._likelihood
        for position, value in held.items():
            likelihood = likelihood.pinned(position, value)
        start = replaced(self.values, list(held), list(held.values()))
        if likelihood.at(start).objective < self.objective + _NEAR:
            return self._solve(likelihood, start)
        settings = Settings(Monitor(self.time_limit), thorough=False)
        try:
            outcome = solve(problem_holding(self.problem, held), "auto", settings)
        except (ModelError, DataError, InfeasibleError):
            return Refit(np.inf, self.values)
        assert isinstance(outcome, LikelihoodOutcome)
        return Refit(outcome.objective, outcome.values)

    def likelihood_ratio(self, null: Refit) -> float:
        return max(null.objective - self.objective, 0.0)

    def working_model(self, refit: Refit) -> WorkingModel:
        return WorkingModel.of_likelihood(self._likelihood, refit.values)

    def scan_size(self, position: int) -> int:
        return SHORT_SCAN_SIZE if self.parameters[position].estimate.grid_size else 0

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.problem)

    def _solve(self, likelihood: Likelihood, *starts: Floats) -> Refit:
        """A local optimum of a changed likelihood, from the best of the `starts`."""
        search = LikelihoodSearch(likelihood, Monitor(self.time_limit))
        lower, upper = likelihood.unknowns.parameters.lower, likelihood.unknowns.parameters.upper
        feasible = (search.feasible(search.on_grids(start.clip(lower, upper))) for start in starts)
        best_start = best_of(map(likelihood.at, feasible))
        best = search.improve(search.fit_continuous(best_start.values))
        return Refit(best.objective, best.values)


def _normal_latin_hypercube(dimensions: int) -> Floats:
    """(draws, dimensions): in each column the same standard normal quantiles, shuffled."""
    from scipy.special import ndtri

    if not dimensions:
        return np.zeros((1, 0))
    quantiles = ndtri((np.arange(_EFFECT_QUANTILES) + 0.5) / _EFFECT_QUANTILES)
    ordered = np.tile(quantiles / quantiles.std(), (dimensions, 1))
    return np.random.default_rng(0).permuted(ordered, axis=1).T

"""Fit variants of a finished fit, on the same pairs and columns."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.backends import selection
from spatialfit.backends.base import Settings
from spatialfit.backends.running import Outcome, solve_separable
from spatialfit.compiler.parameters import Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.descent.levenberg_marquardt import Descent
from spatialfit.descent.polish import ROUGH, Polisher
from spatialfit.descent.starts import nearest_feasible
from spatialfit.errors import DataError, InfeasibleError, ModelError
from spatialfit.inference.moments import Moments
from spatialfit.inference.statistics import observations
from spatialfit.likelihood.climbing import Climber, best_of, replaced
from spatialfit.likelihood.distribution import Distribution, distribution
from spatialfit.likelihood.fitting import LikelihoodOutcome, solve
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.monitor import Monitor

_AUTOMATIC_VALUES = 21  # enough to land in the right valley, which refinement then descends
_PROBES = 13  # across a nonlinear estimate's range: a piece narrower than a twelfth is rare
_FEW_PROBES = 4  # where separate pieces are unlikely, or a local refit would seldom find them
_NEW_LEVELS = 64  # quantiles of a random effect that a forecast for a new level averages over


@dataclass(frozen=True, eq=False)
class Refit:
    objective: float  # infinite if no values are feasible
    values: Floats
    proven: bool


@dataclass(frozen=True, eq=False)
class Forecast:
    """An even mixture of distributions, which holds unless a point needs an `unknown` parameter."""

    mixture: list[Distribution]
    unknown: Mask


@dataclass(frozen=True, eq=False)
class Refitter(ABC):
    problem: Problem
    parameters: Parameters  # the model's, and then the errors'
    values: Floats
    objective: float
    seconds: float | None  # the limit for one refit

    def __getstate__(self) -> dict[str, Any]:
        # Another process builds the columns and factors faster than they could be sent to it.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def batch(self) -> int:
        """How many resamples are best fitted together."""
        return 1

    @staticmethod
    def of(outcome: Outcome, seconds: float | None) -> Refitter:
        separable, problem = outcome.separable, outcome.separable.problem
        if isinstance(outcome, LikelihoodOutcome):
            parameters = outcome.likelihood.unknowns.parameters
            return _Climbing(problem, parameters, outcome.values, outcome.objective, seconds)
        name = "local"
        if outcome.solution.status != "local" and (not separable.obstacle or separable.substituted):
            name = selection.automatic(separable)[0]
        values, grids = outcome.solution.values, dict(separable.grids)
        for p in separable.automatic:  # refinement follows, so a coarser grid will do
            grids[p] = np.union1d(grids[p][:: -(-len(grids[p]) // _AUTOMATIC_VALUES)], values[p])
        separable = replace(separable, grids=grids).keeping()
        common = problem, problem.parameters, values, outcome.objective, seconds
        return _Searching(*common, separable, name)

    @abstractmethod
    def probes(self, position: int) -> int:
        """At how many values across its range a profile should look for separate pieces."""

    @abstractmethod
    def pinned(self, position: int, value: float, start: Floats, onward: Floats) -> Refit:
        """The best fit with one parameter held. `start` is a fit nearby, and `onward` a guess."""

    @abstractmethod
    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        """For each row: with each point `counts` times, and each random level `copies` times."""

    @abstractmethod
    def forecast(self, weights: Floats) -> Forecast:
        """From a fit under these weights, which owes nothing to the points of weight 0."""


@dataclass(frozen=True, eq=False)
class _Searching(Refitter):
    """Refits exactly where an exact backend applies, and otherwise descends from the fit."""

    separable: Separable
    backend: str

    @cached_property
    def _moments(self) -> Moments | None:
        if self.backend == "local":
            return None
        return Moments.of(self.separable, self.values, self.objective)

    @property
    def batch(self) -> int:
        return self._moments.batch if self._moments else 1

    def probes(self, position: int) -> int:
        # A linear estimate has separate pieces only by way of the gridded ones.
        grids = self.separable.grids
        return _PROBES if position in grids else _FEW_PROBES if grids else 0

    def pinned(self, position: int, value: float, start: Floats, onward: Floats) -> Refit:
        own, moments = self.parameters, self._moments
        if moments:
            bounds = (replaced(x, position, value) for x in (own.lower, own.upper))
            if found := moments.narrowed(*bounds):
                return Refit(*found, True)
        return self._fit(self.separable.pinned(position, value), replaced(start, position, value))

    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        own, moments, weights = self.parameters, self._moments, self.problem.weights * counts
        for row, products in itertools.zip_longest(
            weights, moments.products(weights) if moments else ()
        ):
            if moments and (found := moments.best(products, own.lower, own.upper)):
                yield Refit(*found, True)
            else:
                yield self._fit(self.separable.reweighted(row), self.values)

    def forecast(self, weights: Floats) -> Forecast:
        separable, problem = self.separable.reweighted(weights), self.problem
        found, criterion = self._fit(separable, None), problem.model.criterion
        scale = found.objective / observations(separable.problem) if criterion.scaled else 1.0
        mean = problem.misfit.onto_edges(problem.predict(found.values))
        own = Distribution(criterion, mean, problem.weights, scale or math.nan)
        return Forecast([own], ~separable.problem.parameters.informed)

    def _fit(self, separable: Separable, start: Floats | None) -> Refit:
        monitor = Monitor(self.seconds)
        try:
            if self.backend != "local" or start is None:
                settings = Settings(monitor, thorough=False, start=start)
                outcome = solve_separable(separable, self.backend, settings)
                proven = outcome.solution.status in ("optimal", "refined")
                return Refit(outcome.objective, outcome.solution.values, proven)
        except (InfeasibleError, DataError):  # held at a value that the model cannot take
            return Refit(np.inf, self.values, True)
        descent = Descent(separable, monitor)
        best = Polisher(descent).finish(descent.solved(nearest_feasible(descent, start)), ROUGH)
        return Refit(best.objective, best.values, False)


@dataclass(frozen=True, eq=False)
class _Climbing(Refitter):
    """Refits a likelihood, from the fit and along its declared grids."""

    @cached_property
    def _likelihood(self) -> Likelihood:
        return Likelihood(self.problem)

    def probes(self, position: int) -> int:
        return _FEW_PROBES if self.parameters[position].estimate.grid_size else 0

    def _climbed(self, likelihood: Likelihood, *starts: Floats) -> Refit:
        climber, own = Climber(likelihood, Monitor(self.seconds)), likelihood.unknowns.parameters
        allowed = (climber.feasible(climber.on_grids(x.clip(own.lower, own.upper))) for x in starts)
        best = climber.climb(climber.settle(best_of(map(likelihood.at, allowed)).values))
        return Refit(best.objective, best.values, False)

    def pinned(self, position: int, value: float, start: Floats, onward: Floats) -> Refit:
        return self._climbed(self._likelihood.pinned(position, value), start, onward)

    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        likelihood = self._likelihood
        for row, own in zip(counts, copies[:, likelihood.unknowns.random]):
            yield self._climbed(likelihood.resampled(row, own), self.values)

    def forecast(self, weights: Floats) -> Forecast:
        from scipy.special import ndtri

        whole, training = self._likelihood, self.problem.reweighted(weights)
        try:
            found = solve(training, "auto", Settings(Monitor(self.seconds), thorough=False))
        except (ModelError, DataError):  # such as one level of a random estimate left
            return Forecast([], np.ones(len(self.values), dtype=bool))
        assert isinstance(found, LikelihoodOutcome)
        unknowns, seen = whole.unknowns, found.likelihood.unknowns.parameters.informed
        new = ~seen[unknowns.random]
        effects = np.zeros((0, 1))
        if new.any():
            quantiles = ndtri((np.arange(_NEW_LEVELS) + 0.5) / _NEW_LEVELS)
            effects = np.tile(quantiles / quantiles.std(), (int(new.sum()), 1))
            effects = np.random.default_rng(0).permuted(effects, axis=1)
        mixture = [
            distribution(whole, replaced(found.values, unknowns.random[new], each))
            for each in effects.T * found.values[unknowns.spread_of[new]]
        ]
        return Forecast(mixture, ~seen & ~unknowns.is_random)

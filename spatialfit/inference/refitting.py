"""Fit a model again with one thing changed, reusing the pairs and columns of a finished fit.

`refitter_for` gives a `Refitter`. It is all that its users know of solving:

- a profile calls `pinned`, which holds one parameter at a value, and then `searched`, which
  confirms that the values beyond each of its ends fit worse;
- a test calls `holding`, which fits a null model, and `working_model`, which draws from it;
- the bootstrap calls `resampled`, which counts each point some number of times;
- cross-validation calls `forecast`, which leaves some points out.

No optimiser is written here: a refit goes back to the kind of method that made the fit. These
are the reasons not to use one for all (times are CPU time; the models are in benchmarks/models):

- A fit by an exact backend is refitted by the exact search. A descent from the fit would miss the
  best radii in 36 of 100 resamples of examples/small with a radius for each type. Where it can,
  `cross_products` does the search's work 20 times faster.
- A fit by the local backend is refitted by one descent from the fit. That takes 8 ms on
  rainier_growth.sfit (species PSME), where the backend's many starts take 1.5 s.
- A likelihood, with random estimates or parameters of the errors, is refitted by its own local
  search, as no other method can evaluate it. That search could also refit rainier_growth.sfit,
  but takes 28 ms to the descent's 8.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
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
from spatialfit.descent.candidate import best_of, replaced
from spatialfit.descent.criterion_search import ROUGH, CriterionSearch
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.starts import nearest_feasible
from spatialfit.errors import DataError, InfeasibleError, ModelError, SolverError
from spatialfit.inference.cross_products import CrossProducts
from spatialfit.inference.restricting import problem_holding, with_held, with_limits
from spatialfit.inference.statistics import count_observations
from spatialfit.inference.working_model import WorkingModel
from spatialfit.likelihood.distribution import Distribution, distribution
from spatialfit.likelihood.fitting import LikelihoodOutcome, solve
from spatialfit.likelihood.local_search import LikelihoodSearch
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.monitor import Monitor

_AUTOMATIC_GRID_SIZE = 21  # enough to land in the right valley, which refinement then descends
_SCAN_SIZE = 13  # across a nonlinear estimate's range: a piece narrower than a twelfth is rare
_SHORT_SCAN_SIZE = 4  # where separate pieces are unlikely, or a local refit would seldom find them
_CONFIRMING_EFFORT = 0.25  # of the usual budget of a proof, since a fit has many ends to confirm
_NEAR = (
    30.0  # in -2 log L: from a start that is worse by more, a descent may end at another optimum
)
_EFFECT_QUANTILES = 64  # of a random effect, over which a forecast for a new level averages


@dataclass(frozen=True, eq=False)
class Refit:
    """The result of one refit.

    Attributes:
        objective: Infinite if no values are feasible.
        values: One for each of `Refitter.parameters`.
        proven: Whether a full search proved it the best. Only `Refitter.searched` makes one.
    """

    objective: float
    values: Floats
    proven: bool = False


@dataclass(frozen=True, eq=False)
class Forecast:
    """The predictive distribution at every point, from a fit to some of the points.

    Attributes:
        mixture: Its components, which are equally likely. Empty if the fit failed.
        unknown: The parameters that the fit could not estimate. A point that depends on one of
            them has no forecast, whatever `mixture` says.
    """

    mixture: list[Distribution]
    unknown: Mask


@dataclass(frozen=True, eq=False)
class Refitter(ABC):
    """A finished fit that can be fitted again, in this process or after pickling in another.

    Attributes:
        parameters: The model's, and then any of the errors'.
        values: Their fitted values.
        time_limit: In seconds, for each refit.
    """

    problem: Problem
    parameters: Parameters
    values: Floats
    objective: float
    time_limit: float | None

    def __getstate__(self) -> dict[str, Any]:
        # Another process builds the cached columns faster than they could be sent to it.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @abstractmethod
    def pinned(self, position: int, value: float, start: Floats, extrapolated: Floats) -> Refit:
        """The best fit with the parameter at `position` held at `value`.

        `start` is the refit at a value nearby, and `extrapolated` is a guess at this one.
        """

    def searched(
        self, position: int, limits: tuple[float, float], start: Floats, slack: float, prove: bool
    ) -> Refit | None:
        """The best fit with one parameter kept within `limits`, by a search of the whole grids.

        `start` is the best such fit that is known. With `prove`, a short attempt is made to prove
        that no objective is lower by more than `slack`. None if no exact method applies.
        """
        return None

    def including(self, values: Floats) -> Refitter:
        """A refitter whose quick refits also try the nonlinear parameters at these values."""
        return self

    @abstractmethod
    def holding(self, held: Mapping[int, float]) -> Refit:
        """The best fit with these parameters held, by position. They may be far from the fit."""

    @abstractmethod
    def likelihood_ratio(self, null: Refit) -> float:
        """Twice the log-likelihood that the fit gains over a refit; NaN with no likelihood."""

    @abstractmethod
    def working_model(self, refit: Refit) -> WorkingModel:
        """The errors at a refit."""

    @abstractmethod
    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        """The best fit to each of a batch of resamples.

        `counts`, (batch, points), says how often each point was drawn. `copies`,
        (batch, parameters), says for how many separate groups each random level stands.
        """

    @abstractmethod
    def forecast(self, weights: Floats) -> Forecast:
        """Fit under these weights, and predict every point.

        It does not start from the fitted values, which have seen the points of weight 0.
        """

    @abstractmethod
    def scan_size(self, position: int) -> int:
        """At how many values of a parameter a profile should look for separate pieces."""

    @property
    def batch_size(self) -> int:
        """How many resamples to give `resampled` at once."""
        return 1

    @property
    def is_proven(self) -> bool:
        """Whether the fit is proven best, and `searched` may prove its own results."""
        return False


def refitter_for(outcome: Outcome, time_limit: float | None) -> Refitter:
    """The `Refitter` that suits a fit. `time_limit` is in seconds, for each refit."""
    separable = outcome.separable
    problem = separable.problem
    if isinstance(outcome, LikelihoodOutcome):
        parameters = outcome.likelihood.unknowns.parameters
        return _LikelihoodRefitter(
            problem, parameters, outcome.values, outcome.objective, time_limit
        )
    backend = "local"
    if outcome.solution.status != "local" and (not separable.obstacle or separable.substituted):
        backend = selection.automatic(separable)[0]
    values, grids = outcome.solution.values, dict(separable.grids)
    for position in separable.automatic:  # refinement follows, so a coarser grid will do
        stride = math.ceil(len(grids[position]) / _AUTOMATIC_GRID_SIZE)
        grids[position] = np.union1d(grids[position][::stride], values[position])
    full = separable.keeping()
    fit = problem, problem.parameters, values, outcome.objective, time_limit
    proven = outcome.solution.proven is not None
    return _PlainRefitter(*fit, replace(full, grids=grids), full, backend, proven)


@dataclass(frozen=True, eq=False)
class _PlainRefitter(Refitter):
    """For a model with independent errors, no random estimates and none in its criterion."""

    separable: Separable  # with its automatic grids thinned
    full: Separable  # with the fit's own grids
    backend: str  # an exact one, or "local"
    proven: bool  # whether the fit is

    def pinned(self, position: int, value: float, start: Floats, extrapolated: Floats) -> Refit:
        shortcut = self._shortcut
        if shortcut and (solution := shortcut.solve_pinned(position, value)):
            return Refit(*solution)
        return self._solve(self.separable.pinned(position, value), replaced(start, position, value))

    def searched(
        self, position: int, limits: tuple[float, float], start: Floats, slack: float, prove: bool
    ) -> Refit | None:
        if self.backend == "local":
            return None
        start = replaced(start, position, np.clip(start[position], *limits))
        settings = Settings(
            Monitor(self.time_limit),
            gap=min(slack / (self.objective + slack), 1e-2),
            options={"effort": str(_CONFIRMING_EFFORT)},
            thorough=prove,
            start=start,
        )
        return self._search(with_limits(self.full, position, limits), settings)

    def holding(self, held: Mapping[int, float]) -> Refit:
        shortcut = self._shortcut if len(held) == 1 else None
        if shortcut and (solution := shortcut.solve_pinned(*next(iter(held.items())))):
            return Refit(*solution)
        start = replaced(self.values, list(held), list(held.values()))
        try:
            return self._solve(with_held(self.full, held), start)
        except ModelError:  # its objective is infinite
            return Refit(np.inf, self.values)

    def likelihood_ratio(self, null: Refit) -> float:
        problem, criterion = self.problem, self.problem.model.criterion
        if null.objective <= max(self.objective, problem.negligible()):
            return 0.0
        if math.isinf(null.objective) or (
            criterion.scaled and self.objective <= problem.negligible()
        ):
            return math.inf
        fit, without = (
            criterion.log_likelihood(problem.fitted(self._means(x.values), x.objective, 0))
            for x in (Refit(self.objective, self.values), null)
        )
        return math.nan if fit is None or without is None else max(2 * (fit - without), 0.0)

    def working_model(self, refit: Refit) -> WorkingModel:
        return WorkingModel(self.problem, refit.values, self._distribution(refit, self.problem))

    def including(self, values: Floats) -> Refitter:
        grids = dict(self.separable.grids)
        for position in self.separable.automatic:
            grids[position] = np.union1d(grids[position], values[position])
        return replace(self, separable=replace(self.separable, grids=grids))

    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        shortcut, batch = self._shortcut, self.problem.weights * counts
        products = shortcut.weighted(batch) if shortcut else iter(())
        for weights in batch:
            if shortcut and (solution := shortcut.solve_weighted(next(products))):
                yield Refit(*solution)
            else:
                yield self._solve(self.separable.reweighted(weights), self.values)

    def forecast(self, weights: Floats) -> Forecast:
        training = self.separable.reweighted(weights)
        predictive = self._distribution(self._solve(training, start=None), training.problem)
        return Forecast([predictive], unknown=~training.problem.parameters.informed)

    def scan_size(self, position: int) -> int:
        if position in self.separable.grids:
            return _SCAN_SIZE
        # A linear estimate has separate pieces only by way of the gridded ones.
        return _SHORT_SCAN_SIZE if self.separable.grids else 0

    @property
    def batch_size(self) -> int:
        return self._shortcut.batch_size if self._shortcut else 1

    @property
    def is_proven(self) -> bool:
        return self.proven and self.backend != "local"

    @cached_property
    def _shortcut(self) -> CrossProducts | None:
        if self.backend == "local":
            return None
        return CrossProducts.if_suitable(self.separable, self.values, self.objective)

    def _means(self, values: Floats) -> Floats:
        return self.problem.misfit.onto_edges(self.problem.predict(values))

    def _distribution(self, refit: Refit, fitted_to: Problem) -> Distribution:
        """That of every point's response, under a refit to some of the points."""
        criterion, dispersion = self.problem.model.criterion, 1.0
        if criterion.scaled:  # an exact fit leaves it unknown
            dispersion = refit.objective / count_observations(fitted_to) or math.nan
        return Distribution(criterion, self._means(refit.values), self.problem.weights, dispersion)

    def _solve(self, separable: Separable, start: Floats | None) -> Refit:
        """Solve a changed problem by the backend, or by one descent where that would be local."""
        monitor = Monitor(self.time_limit)
        if self.backend == "local" and start is not None:
            descent = CriterionObjective(separable, monitor)
            best = CriterionSearch(descent).finish(
                descent.solved(nearest_feasible(descent, start)), ROUGH
            )
            return Refit(best.objective, best.values)
        return self._search(separable, Settings(monitor, thorough=False, start=start))

    def _search(self, separable: Separable, settings: Settings) -> Refit:
        try:
            outcome = solve_separable(separable, self.backend, settings)
        except InfeasibleError:  # which an automatic grid shows only of its own points
            on_grid = separable.problem.constraints.involved[list(separable.automatic)].any()
            return Refit(np.inf, self.values, proven=settings.thorough and not on_grid)
        except DataError:  # held where the model is not finite
            return Refit(np.inf, self.values)
        except SolverError:
            # A value that misses a constraint by less than a solver's tolerance passes the search,
            # and then fails the check of its result.
            held, free = separable.problem.parameters, self.parameters
            narrowed = (held.lower != free.lower) | (held.upper != free.upper)
            if settings.monitor.stop or not (narrowed & self.problem.constraints.involved).any():
                raise
            return Refit(np.inf, self.values)
        proven = settings.thorough and outcome.solution.proven is not None
        return Refit(outcome.objective, outcome.solution.values, proven)


@dataclass(frozen=True, eq=False)
class _LikelihoodRefitter(Refitter):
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
        return _SHORT_SCAN_SIZE if self.parameters[position].estimate.grid_size else 0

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

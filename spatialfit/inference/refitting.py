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
  `cross_products` does the search's work 20 times faster. Continuous scales need less: a profile
  descends, and then confirms its ends; a resample descends from the best point of a thinned grid.
- A fit by the local backend is refitted by one descent from the fit. That takes 8 ms on
  rainier_growth.sfit (species PSME), where the backend's many starts take 1.5 s.
- A likelihood, with random estimates or parameters of the errors, is refitted by its own local
  search, as no other method can evaluate it. That search could also refit rainier_growth.sfit,
  but takes 28 ms to the descent's 8.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends import selection
from spatialfit.backends.base import Settings
from spatialfit.backends.running import Outcome, solve_separable
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import Candidate, best_of, replaced
from spatialfit.descent.criterion_search import ROUGH, CriterionSearch
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.starts import nearest_feasible
from spatialfit.errors import DataError, InfeasibleError, ModelError, SolverError
from spatialfit.inference.cross_products import CrossProducts
from spatialfit.inference.likelihood_refitting import LikelihoodRefitter
from spatialfit.inference.refitter import SHORT_SCAN_SIZE, Forecast, Refit, Refitter
from spatialfit.inference.restricting import (
    with_every_radius,
    with_held,
    with_limits,
    with_listed_grids,
    with_plausible_grids,
)
from spatialfit.inference.statistics import count_observations, is_change_point
from spatialfit.inference.working_model import WorkingModel
from spatialfit.likelihood.distribution import Distribution
from spatialfit.likelihood.fitting import LikelihoodOutcome
from spatialfit.monitor import Monitor, Stopped
from spatialfit.search.enumeration import screened_grid
from spatialfit.search.grid import fits_in_one_batch

_AUTOMATIC_GRID_SIZE = 21  # enough to land in the right valley, which refinement then descends
_RESAMPLED_GRID_SIZE = 13  # the same for each of several smooth scales, in a resample
_SCAN_SIZE = 13  # across a nonlinear estimate's range: a piece narrower than a twelfth is rare
_CONFIRMING_EFFORT = 0.25  # of the usual budget of a proof, since a fit has many ends to confirm
# A grid point that is worse by D, in twice the log-likelihood, is better in a share of about
# Phi(-sqrt(D) / 2) of the resamples. This makes that 1 in 1,300.
_HOPELESS = 40.0
_GRID_GAP = 1e-3  # for a grid point that only starts a descent
_TOLERANCE = 1e-3  # of that descent, in twice the log-likelihood: a thirtieth of a standard error
_RIVAL = 4.0  # in the same unit: a valley that is worse on the grid by less may yet be the best


def refitter_for(outcome: Outcome, time_limit: float | None) -> Refitter:
    """The `Refitter` that suits a fit. `time_limit` is in seconds, for each refit."""
    separable = outcome.separable
    problem = separable.problem
    if isinstance(outcome, LikelihoodOutcome):
        parameters = outcome.likelihood.unknowns.parameters
        return LikelihoodRefitter(
            problem, parameters, outcome.values, outcome.objective, time_limit
        )
    backend = "local"
    if outcome.solution.status != "local" and (not separable.obstacle or separable.substituted):
        backend = selection.automatic(separable)[0]
    values, full = outcome.solution.values, separable.keeping()
    fit = problem, problem.parameters, values, outcome.objective, time_limit
    proven = outcome.solution.proven is not None
    quick = _through(full.thinned(_AUTOMATIC_GRID_SIZE), values)
    if backend != "local" and (listed := with_every_radius(full)):
        quick, full = listed, full if proven else listed
    return _PlainRefitter(*fit, quick, full, backend, proven)


def _through(separable: Separable, values: Floats) -> Separable:
    """The fit with these values added to its automatic grids."""
    added = {p: np.union1d(separable.grids[p], values[p]) for p in separable.automatic}
    return replace(separable, grids={**separable.grids, **added})


@dataclass(frozen=True, eq=False)
class _PlainRefitter(Refitter):
    """For a model with independent errors, no random estimates and none in its criterion."""

    separable: Separable  # with its automatic grids thinned
    full: Separable  # with the fit's own grids
    backend: str  # an exact one, or "local"
    proven: bool  # whether the fit is
    several_valleys: bool = False  # whether a search has found one that a profile missed

    def pinned(self, position: int, value: float, start: Floats, extrapolated: Floats) -> Refit:
        shortcut = self._shortcut
        if shortcut and (solution := shortcut.solve_pinned(position, value)):
            return Refit(*solution)
        pinned, start = self.separable.pinned(position, value), replaced(start, position, value)
        if self._is_smooth and not self.several_valleys:  # `searched` will look for any others
            return self._descend(pinned, start)
        return self._solve(pinned, start)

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
        return replace(self, separable=_through(self.separable, values), several_valleys=True)

    def resampled(self, counts: Floats, copies: Floats) -> Iterator[Refit]:
        shortcut, batch = self._shortcut, self.problem.weights * counts
        products = shortcut.weighted(batch) if shortcut else iter(())
        for weights in batch:
            if shortcut and (solution := shortcut.solve_weighted(next(products))):
                yield Refit(*solution)
            else:
                yield self._solve(self._for_resamples.reweighted(weights), self.values)

    def forecast(self, weights: Floats) -> Forecast:
        training = self.separable.reweighted(weights)
        predictive = self._distribution(self._solve(training, start=None), training.problem)
        return Forecast([predictive], unknown=~training.problem.parameters.informed)

    def scan_size(self, position: int) -> int:
        if self._is_smooth:
            return 0
        if position in self.separable.grids:
            return _SCAN_SIZE
        # A linear estimate has separate pieces only by way of the gridded ones.
        return SHORT_SCAN_SIZE if self.separable.grids else 0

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

    @cached_property
    def _is_smooth(self) -> bool:
        """Whether an exact backend searches it, and every searched parameter is continuous."""
        separable = self.separable
        searched = [p for p, grid in separable.grids.items() if len(grid) > 1]
        abrupt = any(is_change_point(self.problem, self.parameters[p].estimate) for p in searched)
        all_automatic = bool(searched) and len(searched) == len(separable.automatic)
        return self.backend != "local" and all_automatic and not abrupt

    @cached_property
    def _for_resamples(self) -> Separable:
        """The thinned grid, without the values of smooth scales that no resample would choose."""
        if not self._is_smooth or self.separable.substituted:
            return self.separable
        thinned = self.separable
        if len(thinned.automatic) > 1:
            thinned = _through(self.full.thinned(_RESAMPLED_GRID_SIZE), self.values)
        return with_plausible_grids(thinned, self.values, self.objective + _HOPELESS * self._unit)

    @cached_property
    def _unit(self) -> float:
        """The objective's unit of twice the log-likelihood, allowing for overdispersed counts."""
        unit = self.objective / count_observations(self.problem)
        return unit if self.problem.model.criterion.scaled else max(unit, 1.0)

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
        if self.backend == "local" and start is not None:
            return self._descend(separable, start)
        settings = Settings(Monitor(self.time_limit), thorough=False, start=start)
        if not self._is_smooth or start is None or self.problem.constraints:
            return self._search(separable, settings)
        descent = CriterionObjective(separable, settings.monitor)
        tolerance = max(_TOLERANCE / count_observations(self.problem), ROUGH)
        starts = self._valleys(descent, start, settings)
        best = best_of(CriterionSearch(descent).finish(each, tolerance) for each in starts)
        return Refit(best.objective, best.values)

    def _valleys(
        self, descent: CriterionObjective, start: Floats, settings: Settings
    ) -> list[Candidate]:
        """The best point of the thinned grid, and one other if that may lie in a rival valley.

        A small grid is fitted in one batch, which shows its valleys. On a larger one the rival
        is `start`, if the best point is not beside it.
        """
        separable = descent.separable
        if fits_in_one_batch(separable) and not self.separable.substituted:
            with suppress(DataError, Stopped):
                record = screened_grid(separable, _GRID_GAP, settings.monitor)
                if record.best is not None:
                    rivals = record.alternatives(below=record.value + _RIVAL * self._unit)[1:2]
                    return [descent.at(record.best), *map(descent.solved, rivals)]
        found = self._search(with_listed_grids(separable), replace(settings, gap=_GRID_GAP))
        steps = np.abs(separable.nearest(found.values) - separable.nearest(start))
        rival = [descent.solved(start)] if steps.max() > 1 else []
        return [Candidate(found.objective, found.values), *rival]

    def _descend(self, separable: Separable, start: Floats) -> Refit:
        descent = CriterionObjective(separable, Monitor(self.time_limit))
        first = descent.solved(nearest_feasible(descent, start))
        best = CriterionSearch(descent).finish(first, ROUGH)
        return Refit(best.objective, best.values)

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

"""The multistart search of a likelihood: descend from several starts, and fit the best valleys.

A *valley* is a local minimum over the continuous parameters, with the starts that descend to it.
Each of the best few is then fitted in full, by two steps that alternate. An exact search of a
surrogate proposes the best mean for the current errors, anywhere on the grids. A local search of
the likelihood then moves all the parameters. Each step is sound, but together they prove nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.base import Settings
from spatialfit.backends.details import Details
from spatialfit.backends.running import Outcome, solve_separable
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import Candidate, best_of, replaced
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.linear_part import solve_at
from spatialfit.descent.starts import promising_starts
from spatialfit.errors import DataError, SpatialfitError
from spatialfit.language.expressions import Ref, operands
from spatialfit.likelihood.local_search import LikelihoodSearch
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.newton import ROUGH
from spatialfit.likelihood.starts import correlation_starts, starts
from spatialfit.likelihood.surrogates import Surrogates
from spatialfit.likelihood.validation import no_likelihood_error

_TILTED_STARTS = 7  # for the arguments, besides those that the family suggests
_STARTS_AN_ESTIMATE = 4  # for each nonlinear parameter of the mean that has no declared grid
_MEAN_STARTS = 20  # the most of those
_VALLEYS = 3  # that are fitted in full
_SAME_VALLEY = 0.02  # in -2 log L: a difference of 0.01 in log-likelihood changes no inference
_MAX_ROUNDS = 6  # of the alternation; it usually ends in one or two
_ALTERNATIVES = 4  # other local optima of the surrogate that are tried
_RESTARTS = 4  # values across each declared grid, for an optimum that the surrogate misses
_MANY_RESTARTS = 12  # the same, where the surrogate is only an approximation
_WHOLE_GRID = 100  # grid points, up to which all are then tried, in about a second
_CHEAP_POINTS = 5000  # up to which those restarts cost less than the fit itself
_SAME_RANGE = 1.5  # a start within this ratio of the fitted range would only come back to it


@dataclass(frozen=True, eq=False)
class _Valley:
    """The best point that some `starts` have led to, after so many `rounds` of alternation."""

    best: Candidate
    starts: int
    rounds: int = 0


def search_valleys(
    likelihood: Likelihood, surrogates: Surrogates, first: Outcome, backend: str, settings: Settings
) -> tuple[Candidate, Details]:
    """The best point, and how it was found. `first` is the outcome of the first surrogate.

    A search that is not `thorough`, as for a refit, leaves out the random starts.
    """
    search, monitor = LikelihoodSearch(likelihood, settings.monitor), settings.monitor
    tilted = _TILTED_STARTS if settings.thorough else 0
    initial = starts(search, first.solution.values, settings.seed, tilted)
    optima = _descents(search, initial)
    if math.isinf(best_of(optima).objective):
        raise no_likelihood_error(likelihood, initial[0])
    if settings.thorough:
        optima += _descents(
            search, _mean_starts(search, surrogates, best_of(optima), settings.seed)
        )
    valleys, quick = _valleys(optima), replace(settings, thorough=False)
    # With no grid to search or walk, a valley's descent was already its full fit.
    has_grid = not surrogates.first.obstacle or search.grids or search.abrupt
    for rank, valley in enumerate(valleys[: _VALLEYS if has_grid else 1]):
        if rank == 0 or not monitor.stop:
            # Each valley has a search of its own, which has yet to try any point of the grids.
            own = LikelihoodSearch(likelihood, monitor)
            best, rounds = _alternate(own, surrogates, first, valley.best, backend, quick)
            valleys[rank] = _Valley(best, valley.starts, rounds)
    winner = min(valleys, key=lambda valley: valley.best.objective)
    if len(optima) == 1:
        return winner.best, Details(rounds=winner.rounds)
    level = winner.best.objective + _SAME_VALLEY
    agreeing = sum(valley.starts for valley in valleys if valley.best.objective <= level)
    return winner.best, Details(rounds=winner.rounds, starts=len(optima), starts_at_best=agreeing)


def _descents(search: LikelihoodSearch, initial: Iterable[Floats]) -> list[Candidate]:
    """The local optimum from each start, for as long as there is time."""
    optima: list[Candidate] = []
    for values in initial:
        if optima and search.monitor.stop:
            break
        search.monitor.report("starts", len(optima))
        optima.append(search.fit_continuous(values))
    return optima


def _mean_starts(
    search: LikelihoodSearch, surrogates: Surrogates, best: Candidate, seed: int
) -> Iterator[Floats]:
    """A family's `best` arguments, with means from across the bounds of the nonlinear estimates.

    The best valley of an approximate surrogate need not be the likelihood's. An exact one, if its
    grid can be searched, needs no such help.
    """
    likelihood, separable, monitor = search.likelihood, surrogates.first, search.monitor
    count = min(_STARTS_AN_ESTIMATE * len(separable.automatic), _MEAN_STARTS)
    if not (count and likelihood.problem.model.arguments) or monitor.stop:
        return
    held = surrogates.held(likelihood, best.values)
    if _surrogate_is_exact(likelihood, held) and not separable.obstacle:
        return
    informed = np.flatnonzero(separable.problem.parameters.informed)
    for start in promising_starts(CriterionObjective(separable, monitor), count, seed):
        if math.isfinite(start.objective):
            yield search.on_grids(replaced(best.values, informed, start.values[informed]))


def _valleys(optima: list[Candidate]) -> list[_Valley]:
    """The distinct finite optima, best first, each with the number of starts that reached it."""
    valleys: list[_Valley] = []
    for optimum in sorted(optima, key=lambda optimum: optimum.objective):
        if valleys and optimum.objective <= valleys[-1].best.objective + _SAME_VALLEY:
            valleys[-1] = _Valley(valleys[-1].best, valleys[-1].starts + 1)
        elif math.isfinite(optimum.objective):
            valleys.append(_Valley(optimum, 1))
    return valleys


def _alternate(
    search: LikelihoodSearch,
    surrogates: Surrogates,
    first: Outcome,
    best: Candidate,
    backend: str,
    settings: Settings,
) -> tuple[Candidate, int]:
    """The best point and the number of rounds, from a local optimum `best`."""
    likelihood, monitor = search.likelihood, settings.monitor
    proposals = list(_proposals(first, best.values))[1:]  # its best point was the start
    rounds = 0
    while rounds < _MAX_ROUNDS and not monitor.stop:
        rounds += 1
        before = best
        monitor.report("alternating", rounds, note=f"best {best.objective:.7g}")
        held = surrogates.held(likelihood, best.values)
        surrogate = held or surrogates.working(likelihood, best.values)
        proposals += _search_surrogate(surrogate, backend, settings, best.values)
        best = search.improve(best, proposals)
        if rounds == 1 and len(likelihood.problem.points) <= _CHEAP_POINTS:
            restarts = _grid_restarts(search, best.values, _surrogate_is_exact(likelihood, held))
            best = search.best_with(best, (_with_linear_fit(surrogate, x) for x in restarts))
            best = _try_other_ranges(search, search.improve(best))
        proposals = []
        if not best.objective < before.objective - 100 * ROUGH:
            break
    return best, rounds


def _search_surrogate(
    surrogate: Separable | None, backend: str, settings: Settings, values: Floats
) -> list[Floats]:
    """The `_proposals` of a surrogate; none if it has no grid to search, or fails."""
    if surrogate is None or surrogate.work.points == 1:
        return []
    if backend != "local":  # the options were for whichever backend took the first surrogate
        backend = "auto"
        settings = replace(settings, options={})
    try:
        return list(_proposals(solve_separable(surrogate, backend, settings), values))
    except SpatialfitError:  # the surrogate is only a guide, and the fit has a start
        return []


def _proposals(outcome: Outcome, values: Floats) -> Iterator[Floats]:
    """These values with the mean of a surrogate's best point, then of its other local optima."""
    separable, solution = outcome.separable, outcome.solution
    informed = np.flatnonzero(separable.problem.parameters.informed)
    yield replaced(values, informed, solution.values[informed])
    for alternative in solution.alternatives[1 : 1 + _ALTERNATIVES]:
        if fit := solve_at(separable, alternative):
            yield replaced(values, informed, fit[0][informed])


def _surrogate_is_exact(likelihood: Likelihood, held: Separable | None) -> bool:
    """Whether, for given errors, the surrogate is the likelihood itself on the whole grid."""
    model = likelihood.problem.model
    if held:
        in_mean = model.prediction.estimates
        return not any(argument.estimates & in_mean for argument in model.arguments)
    random = {effect.estimate.name for effect in likelihood.unknowns.effects}
    random_terms = [term for term in operands("+", model.prediction) if term.estimates & random]
    return model.criterion.quadratic and all(isinstance(term, Ref) for term in random_terms)


def _grid_restarts(
    search: LikelihoodSearch, values: Floats, surrogate_is_exact: bool
) -> Iterator[Floats]:
    """These values at other points across the declared grids."""
    grids = search.grids
    if not surrogate_is_exact and math.prod(map(len, grids.values())) <= _WHOLE_GRID:
        for point in itertools.product(*grids.values()):
            yield replaced(values, list(grids), point)
        return
    count = _RESTARTS if surrogate_is_exact else _MANY_RESTARTS
    for position, grid in grids.items():
        for index in np.linspace(0, len(grid) - 1, count).round().astype(int):
            yield replaced(values, position, grid[index])


def _with_linear_fit(surrogate: Separable | None, values: Floats) -> Floats:
    """The values with the linear estimates that are best for the surrogate, if it has any."""
    with suppress(DataError):
        if surrogate and (fit := solve_at(surrogate, values[: len(surrogate.problem.parameters)])):
            return replaced(values, surrogate.solved, fit[0][surrogate.solved])
    return values


def _try_other_ranges(search: LikelihoodSearch, best: Candidate) -> Candidate:
    """Restart from the other ranges of correlation that suit the residuals of `best`."""
    correlation, position = search.likelihood.correlation, search.likelihood.unknowns.range
    if correlation is None:
        return best
    for values in correlation_starts(search, best.values):
        ratio = values[position] / best.values[position]
        if correlation.multimodal or not 1 / _SAME_RANGE < ratio < _SAME_RANGE:
            best = search.improve(best, [values])
    return best

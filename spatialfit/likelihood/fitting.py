"""Fit any model: the way in for all fits, and the whole method for a likelihood.

There are three cases:

1. A model with plain errors goes straight to the backends.
2. A family whose arguments are known, such as `normal(2)`, may have the same optimum as a plain
   fit. That is solved instead, and its proof carries over.
3. Otherwise two steps alternate. An exact search of a surrogate proposes the best mean for the
   current errors, anywhere on the grids. A local search of the likelihood then moves all the
   parameters. Each step is sound, but the two together prove nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends import running, selection
from spatialfit.backends.base import Settings, Solution, Status
from spatialfit.backends.details import Details
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.running import Outcome, solve_separable
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import Candidate, best_of, replaced
from spatialfit.descent.linear_part import solve_at
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import BackendError, DataError, SpatialfitError
from spatialfit.geometry.dataset import made_exact_at
from spatialfit.language.expressions import Ref, operands
from spatialfit.likelihood.correlation import NEIGHBOURS
from spatialfit.likelihood.local_search import LikelihoodSearch
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.nelder_mead import nelder_mead
from spatialfit.likelihood.newton import FINE, ROUGH
from spatialfit.likelihood.starts import correlation_starts, starts
from spatialfit.likelihood.surrogates import Surrogates
from spatialfit.likelihood.validation import check_spread, checked_likelihood, no_likelihood_error
from spatialfit.threads import one_blas_thread

_MAX_ROUNDS = 6  # of the alternation; it usually ends in one or two
_ALTERNATIVES = 4  # other local optima of the surrogate that are tried
_RESTARTS = 4  # values across each declared grid, for an optimum that the surrogate misses
_MANY_RESTARTS = 12  # the same, where the surrogate is only an approximation
_WHOLE_GRID = 100  # grid points, up to which all are then tried, in about a second
_CHEAP_POINTS = 5000  # up to which those restarts cost less than the fit itself
_SAME_RANGE = 1.5  # a start within this ratio of the fitted range would only come back to it
_PROOF_GAP = 1e-6  # the relative gap that a proof must close


@dataclass(frozen=True, eq=False)
class LikelihoodOutcome(Outcome):
    """A fit whose objective is -2 log L.

    `values` has all of `likelihood.unknowns`: those of the solution, and then those of the errors.
    """

    likelihood: Likelihood
    values: Floats


def solve(problem: Problem, backend: str, settings: Settings) -> Outcome:
    """The best fit that can be found. It is a `LikelihoodOutcome` unless the errors are plain."""
    if problem.model.has_plain_errors:
        return running.solve(problem, backend, settings)
    likelihood, surrogates = checked_likelihood(problem), Surrogates(problem)
    with one_blas_thread():
        if exact := _solve_exactly(likelihood, surrogates, backend, settings):
            return exact
        return _solve_locally(likelihood, surrogates, backend, settings)


def exact_form(likelihood: Likelihood, surrogates: Surrogates) -> Separable | None:
    """The plain fit that has the same optimum; None if the errors have anything to estimate."""
    if any(argument.refs for argument in likelihood.problem.model.arguments):
        return None
    return surrogates.held(likelihood, likelihood.unknowns.parameters.neutral())


def _solve_exactly(
    likelihood: Likelihood, surrogates: Surrogates, backend: str, settings: Settings
) -> LikelihoodOutcome | None:
    """Solve the exact form, if there is one, and restate its objective and bound as -2 log L."""
    if (plain := exact_form(likelihood, surrogates)) is None:
        return None
    outcome = running.solve(plain.problem, backend, settings)
    if (dataset := outcome.separable.problem.dataset) is not likelihood.problem.dataset:
        # The backend has integrated over the shapes again, exactly at the fitted radii.
        likelihood = Likelihood(replace(likelihood.problem, dataset=dataset))
    solution = outcome.solution
    best = likelihood.at(solution.values)
    if math.isinf(best.objective):
        raise no_likelihood_error(likelihood, best.values)
    shift = best.objective - outcome.objective
    details = Details.of(solution.details)
    if details.grid_objective is not None:
        details = replace(details, grid_objective=details.grid_objective + shift)
    bound = None if solution.bound is None else solution.bound + shift
    solution = replace(solution, bound=bound, details=details)
    # The gap was relative to the plain objective, which may be far the larger of the two.
    allowed = max(_PROOF_GAP, settings.gap or 0) * abs(best.objective)
    if solution.proven and bound is not None and best.objective - bound > allowed:
        status: Status = "refined" if solution.status == "refined" else "local"
        solution = replace(solution, status=status, proven=None)
    return _outcome(likelihood, surrogates, outcome.backend, solution, best)


def _solve_locally(
    likelihood: Likelihood, surrogates: Surrogates, backend: str, settings: Settings
) -> LikelihoodOutcome:
    if backend != "auto" and isinstance(selection.get_backend(backend), SolverBackend):
        raise BackendError(
            f"the backend '{backend}' cannot solve this model: it fits no random estimates, "
            "correlated errors or estimates in the criterion",
            remedy="Leave --backend out.",
        )
    monitor = settings.monitor
    search = LikelihoodSearch(likelihood, monitor)
    quick = replace(settings, thorough=False)
    first = solve_separable(surrogates.first, backend, quick)
    best, rounds = _alternate(search, surrogates, first, backend, quick)
    if likelihood.problem.dataset.in_rings:
        likelihood = _exact_at_radii(likelihood.problem, best.values)
        search = LikelihoodSearch(likelihood, monitor)
    best = search.fit_continuous(best.values, tolerance=FINE)
    if likelihood.errors.has_kink:
        best = nelder_mead(likelihood, best, search.continuous, monitor)
    check_spread(likelihood, best.values)
    solution = Solution(
        monitor.stop or "local",
        best.values,
        None,
        details=Details(rounds=rounds),
        warnings=tuple(_warnings(likelihood)),
    )
    return _outcome(likelihood, surrogates, first.backend, solution, best)


def _alternate(
    search: LikelihoodSearch,
    surrogates: Surrogates,
    first: Outcome,
    backend: str,
    settings: Settings,
) -> tuple[Candidate, int]:
    """The best point and the number of rounds, from the outcome of the `first` surrogate."""
    likelihood, monitor = search.likelihood, settings.monitor
    initial = starts(search, first.solution.values, settings.seed)
    best = best_of(map(search.fit_continuous, initial))
    if math.isinf(best.objective):
        raise no_likelihood_error(likelihood, initial[0])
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


def _outcome(
    likelihood: Likelihood,
    surrogates: Surrogates,
    backend: str,
    solution: Solution,
    best: Candidate,
) -> LikelihoodOutcome:
    problem = likelihood.problem
    model_values = best.values[: len(problem.parameters)]
    separable = replace(surrogates.first, problem=problem)
    fitted = problem.checked_prediction(model_values)
    solution = replace(solution, values=model_values, alternatives=())
    return LikelihoodOutcome(
        separable, backend, solution, fitted, best.objective, likelihood, best.values
    )


def _warnings(likelihood: Likelihood) -> Iterator[Diagnostic]:
    correlation = likelihood.correlation
    if correlation and correlation.approximate:
        yield Diagnostic(
            "approximate-correlation",
            f"a plot has {correlation.largest:,} points, so its correlation is fitted by Vecchia's "
            f"approximation, from each point's {NEIGHBOURS} nearest",
        )


def _exact_at_radii(problem: Problem, values: Floats) -> Likelihood:
    """The likelihood with its integrals over shapes exact at these radii.

    During the search for a radius the shapes are cut into rings, which only approximate them.
    """
    names = np.array([item.estimate.name for item in problem.parameters.items])
    focus = {name: values[: len(names)][names == name].tolist() for name in problem.model.estimates}
    return Likelihood(
        replace(problem, dataset=made_exact_at(problem.model, problem.dataset, focus))
    )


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

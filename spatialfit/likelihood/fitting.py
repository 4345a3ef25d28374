"""Fit any model: the way in for all fits, and the whole method for a likelihood.

There are three cases:

1. A model with plain errors goes straight to the backends.
2. A family whose arguments are known, such as `normal(2)`, may have the same optimum as a plain
   fit. That is solved instead, and its proof carries over.
3. Otherwise `valleys` searches the likelihood from several starts, which proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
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
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.descent.candidate import Candidate
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import BackendError
from spatialfit.geometry.dataset import made_exact_at
from spatialfit.likelihood.correlation import NEIGHBOURS
from spatialfit.likelihood.distribution import distribution
from spatialfit.likelihood.local_search import LikelihoodSearch
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.nelder_mead import nelder_mead
from spatialfit.likelihood.newton import FINE
from spatialfit.likelihood.surrogates import Surrogates
from spatialfit.likelihood.validation import check_spread, checked_likelihood, no_likelihood_error
from spatialfit.likelihood.valleys import search_valleys
from spatialfit.threads import one_blas_thread

_FEW_STARTS = 3  # so few are spread apart on purpose, and need not agree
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
    if not _is_known_constant(likelihood.problem, shift, best.objective):
        return None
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


def _is_known_constant(problem: Problem, shift: float, objective: float) -> bool:
    """Whether -2 log L exceeds the exact form's objective by what the family says, if it does."""
    if not isinstance(problem.criterion, GroupFamily):
        return True
    equivalent = problem.criterion.held(problem.response)
    if equivalent is None or equivalent.constants is None:
        return True
    return abs(shift - float(problem.weights @ equivalent.constants)) <= _PROOF_GAP * (
        1 + objective
    )


def _solve_locally(
    likelihood: Likelihood, surrogates: Surrogates, backend: str, settings: Settings
) -> LikelihoodOutcome:
    if backend != "auto" and isinstance(selection.get_backend(backend), SolverBackend):
        raise BackendError(
            f"the backend '{backend}' cannot solve this model: it fits no random estimates, "
            "correlated errors, groups, limits or estimates in the criterion",
            remedy="Leave --backend out.",
        )
    monitor = settings.monitor
    first = solve_separable(surrogates.first, backend, replace(settings, thorough=False))
    best, details = search_valleys(likelihood, surrogates, first, backend, settings)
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
        details=details,
        warnings=tuple(_warnings(likelihood, best.values, details)),
    )
    return _outcome(likelihood, surrogates, first.backend, solution, best)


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


def _warnings(likelihood: Likelihood, values: Floats, details: Details) -> Iterator[Diagnostic]:
    problem = likelihood.problem
    if details.starts_at_best == 1 and (details.starts or 0) > _FEW_STARTS:
        yield Diagnostic(
            "best-reached-once",
            f"only 1 of {details.starts} starts reached the best value, so a better one may exist",
            "Try another --seed, or narrower bounds.",
        )
    if problem.model.group and any(argument.refs for argument in problem.model.arguments):
        fitted = distribution(likelihood, values)
        assert isinstance(fitted.criterion, GroupFamily)
        yield from fitted.criterion.check_fit(problem.response, fitted.mean, problem.weights)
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

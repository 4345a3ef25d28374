"""Fit any model. One that is not plain alternates the exact search with Newton's method.

The search finds the best mean for given errors, and Newton's method the best errors nearby.
Each step is sound, but the two together prove nothing, unless the errors have nothing to estimate.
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
from spatialfit.descent.linear_part import solve_at
from spatialfit.errors import BackendError, DataError, SpatialfitError
from spatialfit.geometry.dataset import focused
from spatialfit.language.expressions import Ref, operands
from spatialfit.likelihood.climbing import Climber, best_of, replaced
from spatialfit.likelihood.correlation import NEIGHBOURS
from spatialfit.likelihood.inner import Inner
from spatialfit.likelihood.marginal import Likelihood, Point
from spatialfit.likelihood.newton import FINE, ROUGH, around_corners
from spatialfit.likelihood.refusals import check_spread, impossible, prepared
from spatialfit.likelihood.starts import correlations, starts
from spatialfit.threads import one_blas_thread

_ROUNDS = 6  # of the alternation; it usually ends in one or two
_ALTERNATIVES = 4  # other peaks of the inner problem that are tried
_FAR = 4  # values across each declared grid that are tried besides, for a peak that it misses
_MANY_FAR = 12  # the same, where the inner problem is only a likeness
_WHOLE_GRID = 100  # points, up to which all are then tried, in about a second
_CHEAP_POINTS = 5000  # up to which those further starts cost less than the fit itself
_SAME_RANGE = 1.5  # a start within this ratio of the fitted range would only come back to it
_PROMISED = 1e-6  # the relative gap of a proof


@dataclass(frozen=True, eq=False)
class LikelihoodOutcome(Outcome):
    """The objective is -2 log L. `values` go on past the solution's, as `Unknowns` says."""

    likelihood: Likelihood
    values: Floats


def solve(problem: Problem, backend: str, settings: Settings) -> Outcome:
    if problem.model.plain:
        return running.solve(problem, backend, settings)
    likelihood, inner = prepared(problem), Inner(problem)
    with one_blas_thread():
        if exact := _exact(likelihood, inner, backend, settings):
            return exact
        return search(likelihood, inner, backend, settings)


def _outcome(
    likelihood: Likelihood, inner: Inner, backend: str, solution: Solution, best: Point
) -> LikelihoodOutcome:
    problem = likelihood.problem
    own = best.values[: len(problem.parameters)]
    separable, fitted = replace(inner.first, problem=problem), problem.checked_prediction(own)
    solution = replace(solution, values=own, alternatives=())
    return LikelihoodOutcome(
        separable, backend, solution, fitted, best.objective, likelihood, best.values
    )


def exact_form(likelihood: Likelihood, inner: Inner) -> Separable | None:
    """The plain fit that has the same optimum, if the errors have nothing to estimate."""
    if any(each.refs for each in likelihood.problem.model.arguments):
        return None
    return inner.held(likelihood, likelihood.unknowns.parameters.neutral())


def _exact(
    likelihood: Likelihood, inner: Inner, backend: str, settings: Settings
) -> LikelihoodOutcome | None:
    """Solve the exact form, whose proof carries over."""
    if (plain := exact_form(likelihood, inner)) is None:
        return None
    found = running.solve(plain.problem, backend, settings)
    if (dataset := found.separable.problem.dataset) is not likelihood.problem.dataset:
        likelihood = Likelihood(replace(likelihood.problem, dataset=dataset))  # made exact here
    solution, best = found.solution, likelihood.at(found.solution.values)
    if math.isinf(best.objective):
        raise impossible(likelihood, best.values)
    shift = best.objective - found.objective
    details = Details.of(solution.details)
    if details.grid_objective is not None:
        details = replace(details, grid_objective=details.grid_objective + shift)
    bound = None if solution.bound is None else solution.bound + shift
    solution = replace(solution, bound=bound, details=details)
    # The gap was relative to the plain objective, which may be far the larger of the two.
    allowed = max(_PROMISED, settings.gap or 0) * abs(best.objective)
    if solution.proven and bound is not None and best.objective - bound > allowed:
        status: Status = "refined" if solution.status == "refined" else "local"
        solution = replace(solution, status=status, proven=None)
    return _outcome(likelihood, inner, found.backend, solution, best)


def search(
    likelihood: Likelihood, inner: Inner, backend: str, settings: Settings
) -> LikelihoodOutcome:
    if backend != "auto" and isinstance(selection.get_backend(backend), SolverBackend):
        raise BackendError(
            f"the backend '{backend}' cannot solve this model: it fits no random estimates, "
            "correlated errors or estimates in the criterion",
            remedy="Leave --backend out.",
        )
    monitor, climber = settings.monitor, Climber(likelihood, settings.monitor)
    quick = replace(settings, thorough=False)
    first = solve_separable(inner.first, backend, quick)
    tries = starts(climber, first.solution.values, settings.seed)
    best = best_of(map(climber.settle, tries))
    if math.isinf(best.objective):
        raise impossible(likelihood, tries[0])
    cheap, rounds = len(likelihood.problem.points) <= _CHEAP_POINTS, 0
    proposals = list(_proposals(first, best.values))[1:]
    while rounds < _ROUNDS and not monitor.stop:
        rounds, before = rounds + 1, best
        monitor.report("alternating", rounds, note=f"best {best.objective:.7g}")
        held = inner.held(likelihood, best.values)
        posed = held or inner.working(likelihood, best.values)
        proposals += _searched(posed, backend, quick, best.values)
        best = climber.climb(best, proposals)
        if rounds == 1 and cheap:
            far = _far(climber, best.values, _is_faithful(likelihood, held))
            best = climber.climb(climber.better(best, (_amplitudes(posed, x) for x in far)))
            best = _other_ranges(climber, best)
        proposals = []
        if not best.objective < before.objective - 100 * ROUGH:
            break
    if likelihood.problem.dataset.in_rings:
        likelihood = _focused(likelihood.problem, best.values)
        climber = Climber(likelihood, monitor)
    best = climber.settle(best.values, tolerance=FINE)
    if likelihood.errors.kinked:
        best = around_corners(likelihood, best, climber.continuous, monitor)
    check_spread(likelihood, best.values)
    field, warnings = likelihood.field, []
    if field and field.approximate:
        warnings.append(
            f"a plot has {field.largest:,} points, so its correlation is fitted by Vecchia's "
            f"approximation, from each point's {NEIGHBOURS} nearest"
        )
    details = Details(rounds=rounds)
    solution = Solution(monitor.stop or "local", best.values, None, details=details)
    solution = replace(solution, warnings=tuple(warnings))
    return _outcome(likelihood, inner, first.backend, solution, best)


def _focused(problem: Problem, values: Floats) -> Likelihood:
    """Exact at these radii, where integrals over shapes followed those only in rings."""
    names = np.array([item.estimate.name for item in problem.parameters.items])
    focus = {name: values[: len(names)][names == name].tolist() for name in problem.model.estimates}
    return Likelihood(replace(problem, dataset=focused(problem.model, problem.dataset, focus)))


def _searched(
    posed: Separable | None, backend: str, settings: Settings, values: Floats
) -> list[Floats]:
    if posed is None or posed.work.points == 1:
        return []
    if backend != "local":  # the options were for whichever backend took the first problem
        backend, settings = "auto", replace(settings, options={})
    try:
        return list(_proposals(solve_separable(posed, backend, settings), values))
    except SpatialfitError:  # the stand-in is only a guide, and the fit has a start
        return []


def _proposals(found: Outcome, values: Floats) -> Iterator[Floats]:
    """These values with the mean of the inner problem's best point, and of its other peaks."""
    separable, solution = found.separable, found.solution
    own = np.flatnonzero(separable.problem.parameters.informed)
    yield replaced(values, own, solution.values[own])
    for other in solution.alternatives[1 : 1 + _ALTERNATIVES]:
        if solved := solve_at(separable, other):
            yield replaced(values, own, solved[0][own])


def _is_faithful(likelihood: Likelihood, held: Separable | None) -> bool:
    """Whether the inner problem is the likelihood itself on the whole grid, for given errors."""
    model = likelihood.problem.model
    if held:
        return not any(each.estimates & model.prediction.estimates for each in model.arguments)
    random = {each.estimate.name for each in likelihood.unknowns.effects}
    terms = [x for x in operands("+", model.prediction) if x.estimates & random]
    return model.criterion.quadratic and all(isinstance(term, Ref) for term in terms)


def _far(climber: Climber, values: Floats, faithful: bool) -> Iterator[Floats]:
    """Places on the declared grids, for a peak that the inner problem hides."""
    grids = climber.grids
    if not faithful and math.prod(map(len, grids.values())) <= _WHOLE_GRID:
        yield from (replaced(values, list(grids), x) for x in itertools.product(*grids.values()))
        return
    for position, grid in grids.items():
        indexes = np.linspace(0, len(grid) - 1, _FAR if faithful else _MANY_FAR)
        yield from (replaced(values, position, grid[i]) for i in indexes.round().astype(int))


def _amplitudes(posed: Separable | None, values: Floats) -> Floats:
    """The values with the linear estimates that suit the inner problem."""
    with suppress(DataError):
        if posed and (found := solve_at(posed, values[: len(posed.problem.parameters)])):
            return replaced(values, posed.solved, found[0][posed.solved])
    return values


def _other_ranges(climber: Climber, best: Point) -> Point:
    field, position = climber.likelihood.field, climber.unknowns.range
    for values in correlations(climber, best.values) if field else ():
        ratio = values[position] / best.values[position]
        if field and (field.bumpy or not 1 / _SAME_RANGE < ratio < _SAME_RANGE):
            best = climber.climb(best, [values])
    return best

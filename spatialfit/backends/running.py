"""Run a backend, refine an automatic grid, and let `optimal` stand only if the data confirm it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends import selection
from spatialfit.backends.base import Backend, Proven, Settings, Solution
from spatialfit.backends.exact_radii import refit_at_exact_radii
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.refinement import refine
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import ModelError, SolverError, UsageError
from spatialfit.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class Outcome:
    """A checked solution. `fitted` and `objective` come straight from the model's expression."""

    separable: Separable
    backend: str
    solution: Solution
    fitted: Floats
    objective: float


def solve(problem: Problem, backend: str, settings: Settings) -> Outcome:
    """Compile and solve with the named backend, or with "auto"."""
    budget = None if backend == "auto" else selection.get_backend(backend).grid_budget
    separable = settings.monitor.require("compiling the model", lambda: separate(problem, budget))
    return solve_separable(separable, backend, settings)


def solve_separable(separable: Separable, name: str, settings: Settings) -> Outcome:
    reason = None
    if name == "auto":
        name, reason = selection.automatic(separable)
    backend = selection.require(name, separable)
    if settings.split > 1 and not isinstance(backend, SolverBackend):
        remedy = "Leave it out, or choose a solver with --backend."
        raise UsageError(f"--split is for solvers with a size limit, not '{name}'", remedy=remedy)
    # Work runs to its end here, except in the blocks that are ready to catch a stop.
    with one_blas_thread(), settings.monitor.stoppable(grace=math.inf):
        if backend.substitutes and separable.substituted:
            substitution, inner = separable.substituted
            start = None if settings.start is None else substitution.forward(settings.start)
            found = _run(backend, name, inner, replace(settings, start=start)).solution
            outcome = _checked(
                separable, name, replace(found, values=substitution.back(found.values))
            )
        else:
            outcome = _run(backend, name, separable, settings)
        outcome = exact_at_its_radii(outcome, settings)
    if settings.monitor.abandoned:
        status = settings.monitor.stop or "time_limit"
        solution = replace(outcome.solution, status=status, bound=0.0, proven=None)
        outcome = replace(outcome, solution=solution)
    if reason is None:
        return outcome
    message = f"no exact method applies, so the local backend was used: {reason}"
    note = Diagnostic("no-exact-method", message)
    solution = replace(outcome.solution, warnings=(note, *outcome.solution.warnings))
    return replace(outcome, solution=solution)


def _run(backend: Backend, name: str, separable: Separable, settings: Settings) -> Outcome:
    solution = replace(backend.solve(separable, settings), proven=None)
    return conclude(separable, name, solution, settings, backend.exact, backend)


def conclude(
    separable: Separable,
    name: str,
    solution: Solution,
    settings: Settings,
    from_grid: bool,
    backend: Backend | None = None,
) -> Outcome:
    """Check a solution; if it is a point of an automatic grid, refine it and check again."""
    outcome = _checked(separable, name, solution)
    if from_grid and separable.automatic:
        own = backend and backend.refined(separable, outcome.solution, settings)
        found = own or refine(separable, outcome.solution, settings, widely=True)
        outcome = _checked(separable, name, found)
    return outcome


def exact_at_its_radii(outcome: Outcome, settings: Settings) -> Outcome:
    """Pair again where shapes followed a radius only in rings; a refit need not."""
    if not (settings.thorough and outcome.separable.problem.dataset.in_rings):
        return outcome
    separable, solution = refit_at_exact_radii(outcome.separable, outcome.solution, settings)
    return _checked(separable, outcome.backend, solution)


def _checked(separable: Separable, name: str, solution: Solution) -> Outcome:
    """Recompute the objective, and withdraw any claim that it does not bear out."""
    problem = separable.problem
    _check_values(separable, name, solution.values)
    fitted = problem.checked_prediction(solution.values)
    linked = problem.predictor is not problem.model.prediction
    objective = problem.objective_at(solution.values) if linked else problem.objective(fitted)
    if math.isinf(objective):
        remedy = "Narrow the bounds, or rescale the data."
        raise ModelError("the best fit found has an infinite objective", remedy=remedy)
    bound, noise = solution.bound, problem.model.criterion.noise(problem.negligible(), objective)
    contradicted = bound is not None and bound > objective * (1 + max(solution.gap, 1e-6)) + noise
    met = bound is not None and objective * (1 - solution.gap) - noise <= bound
    if contradicted or ((solution.status == "optimal" or solution.proven) and not met):
        warning = Diagnostic(
            "bound-not-met",
            f"the objective recomputed from the data, {objective:.10g}, does not meet the bound "
            f"of '{name}' ({bound}), so this fit is not proven to be the best",
            "Try another backend.",
        )
        solution = replace(solution, status="local", warnings=(*solution.warnings, warning))
    bound = None if bound is None or solution.status == "local" else min(bound, objective)
    solution = replace(solution, bound=bound, proven=_covered(separable, solution))
    return Outcome(separable, name, solution, fitted, objective)


def _covered(separable: Separable, solution: Solution) -> Proven | None:
    if solution.status == "optimal":
        return solution.proven or ("grid" if separable.work.points > 1 else "range")
    return solution.proven if solution.status == "refined" else None


def _check_values(separable: Separable, name: str, values: Floats) -> None:
    problem, parameters = separable.problem, separable.problem.parameters
    declared = (p for p in separable.grids if parameters[p].estimate.grid_size is not None)
    if (
        np.shape(values) != (len(parameters),)
        or not ((parameters.lower <= values) & (values <= parameters.upper)).all()
        or problem.constraints.violated(values, 1e-6).any()
        or any(values[p] not in separable.grids[p] for p in declared if problem.relevant[p])
    ):
        message = f"the backend '{name}' returned values outside the bounds, grids or constraints"
        raise SolverError(message, remedy="Try another backend, and report this one.")

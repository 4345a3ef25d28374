"""Prove the best point of a grid with a mixed-integer solver: solve, refit, and repeat.

The solver is trusted for its lower bound alone. Of its solution only the grid point is used, and
the linear parameters are fitted anew there. The best such fit is the *incumbent*. If its true
objective does not meet the solver's bound, there are two possible causes, each with its cure:

- The loss was given as tangent cuts, which lie below it. Tangents at the refit are added, as in
  the method of outer approximation. They make the program exact at that grid point, so no point
  is chosen twice for this reason.
- A binary variable was not 0 but 1e-7, within the solver's tolerance, and a big M let a second
  column in. The search then branches: it divides the grid around the point into *parts*, and
  solves each of them again.

It ends when no part's bound is below the incumbent's objective, less the gap.
"""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.backends.base import DEFAULT_GAP, Settings, Solution, Status
from spatialfit.backends.details import Details
from spatialfit.backends.solver_calls import Answer, Limit, Limits, SizeLimit, stop_message
from spatialfit.backends.solver_parts import size_limit_error, split_around, split_longest_grid
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.absolute import Absolute
from spatialfit.criteria.base import Criterion
from spatialfit.descent.incumbent import good_start
from spatialfit.descent.linear_part import best_neighbour, solve_at
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import BackendError
from spatialfit.mip.big_m import NoBigM, derive_bounds
from spatialfit.mip.known_fit import known_fit
from spatialfit.mip.layout import DerivedBounds
from spatialfit.mip.linearization import chosen_indexes, formulate
from spatialfit.mip.losses import predictor_at
from spatialfit.mip.program import Program
from spatialfit.mip.scaling import lay_out
from spatialfit.monitor import Stopped

SOLVER_GAP = 1e-6  # solvers meet their rows to about 1e-7, so they can prove no less
_MOST_SOLVES = 150  # sound programs take a handful; more means that the tolerances are too coarse
_TRUSTED_BIG_M = 1e9  # beyond it, a solver's tolerances can make its bound false
_GAP_FOR_SOLVER = 0.1  # the share of our gap that it gets; the rest is room for its tolerances
_RESCALE_FACTOR = 100  # an objective that falls so many times no longer suits the program's scale
_LEAST_SECONDS = 0.01  # some solvers read a time limit of 0 as none
_NEARLY_ALL_TIME = 0.9  # a solver that stops after this share of its time has run out of it
_TOLERANCES_TOO_COARSE = Diagnostic(
    "solver-tolerance",
    "the solver's tolerances leave this fit unproven",
    "Narrow the bounds of the linear estimates, which are its big M.",
)


class MipSolver(Protocol):
    """What the search needs of a solver. `SolverBackend` has these members, and explains them."""

    formulation: str

    def run(self, program: Program, limits: Limits) -> Answer: ...

    def takes(self, criterion: Criterion) -> bool: ...

    def quadratic(self, options: Mapping[str, str]) -> bool: ...

    def harmless(self, key: str, options: Mapping[str, str]) -> bool: ...


@dataclass(frozen=True)
class _PartResult:
    """What one solve has shown of a part.

    Attributes:
        bound: A lower bound on the fit's objective in that part.
        branch_at: The axis and the index at which to divide it; None to solve it again whole.
        limit: What stopped the solver; None if it finished.
    """

    bound: float
    branch_at: tuple[int, int] | None = None
    limit: Limit | None = None


class SolverSearch:
    """The state of one such proof. Call `run` once.

    Attributes:
        values: The incumbent's parameter values.
        objective: The incumbent's true objective.
        local_fit: The values and objective of a first local search, which may lie off the grid.
        open_parts: A stack of the parts that may hold a better fit, each after its lower bound.
        closed_bound: The least lower bound of the other parts.
        uses_tangents: Whether the solver gets the loss as tangent cuts.
        tangent_points: The predictor of each refit that has tangents, by its grid point.
        big_m: The largest big M of any program so far.
    """

    def __init__(self, solver: MipSolver, separable: Separable, settings: Settings) -> None:
        self.solver = solver
        self.separable = separable
        self.settings = settings
        self.monitor = settings.monitor
        self.options = dict(settings.options)
        self.formulation = settings.formulation or solver.formulation
        self.gap = SOLVER_GAP if settings.gap is None else max(settings.gap, DEFAULT_GAP)

        criterion = separable.problem.model.criterion
        exact_loss = criterion.prices or (criterion.quadratic and solver.quadratic(self.options))
        self.uses_tangents = not exact_loss
        self.tangent_points: dict[bytes, Floats] = {}
        self.local_fit = good_start(separable, self.monitor) if settings.thorough else None
        self.values, self.objective = known_fit(separable, self.local_fit)
        self.derived = DerivedBounds()
        self.open_parts = [(0.0, part) for part in split_longest_grid(separable, settings.split)]
        self.closed_bound = math.inf
        self.solves = 0
        self.big_m = 0.0
        self.warnings: list[Diagnostic] = []

    @property
    def bound(self) -> float:
        """The least lower bound of all parts, but for one that is being solved."""
        return min([self.closed_bound, *(bound for bound, _ in self.open_parts)])

    def run(self) -> Solution:
        """Search until the incumbent is proven, or something stops the work."""
        while self._try_neighbours():
            pass
        try:
            self.derived = derive_bounds(self.separable, self.values, self.objective, self.monitor)
        except NoBigM as error:
            remedy = f"{error.remedy}\nThe builtin backend needs none."
            raise BackendError(error.message, error.span, remedy) from error
        except Stopped as stop:
            return self._solution(stop.status)

        while True:
            limit = self._solve_next_part()
            self._prune()
            if not self.open_parts:
                self._try_neighbours()  # a better one would show that the solver's bound is wrong
                return self._solution("optimal")
            if self.monitor.stop or limit == "time":
                return self._solution(self.monitor.stop or "time_limit")
            if limit is not None:
                self.warnings.append(self._stopped_warning(limit))
                return self._solution("local", limit)
            if self.solves >= self.settings.split + _MOST_SOLVES:
                self.warnings.append(_TOLERANCES_TOO_COARSE)
                return self._solution("local")

    def _solve_next_part(self) -> Limit | None:
        """Solve the top part, put it back whole or divided, and return what stopped the solver."""
        bound, part = self.open_parts.pop()
        objective_before = self.objective
        result = self._solve_part(part, bound)
        badly_scaled = self.objective < objective_before / _RESCALE_FACTOR
        if result.branch_at is None or badly_scaled:
            pieces = [part]
        else:
            pieces = split_around(part, *result.branch_at)
        self.open_parts += [(max(bound, result.bound), piece) for piece in pieces]
        return result.limit

    def _prune(self) -> None:
        """Close the parts that cannot hold a better fit."""
        cutoff = self.objective * (1 - self.gap) - self.separable.problem.negligible()
        pruned = [bound for bound, _ in self.open_parts if bound >= cutoff]
        self.closed_bound = min([self.closed_bound, *pruned])
        self.open_parts = [(bound, part) for bound, part in self.open_parts if bound < cutoff]

    def _solve_part(self, part: Separable, bound: float) -> _PartResult:
        """Solve one part once, and refit the solver's point. `bound` is known for it already."""
        if part.work.points == 1 and self.solves:  # one grid point needs no solver
            fit = solve_at(part, part.values_at([0] * len(part.grids)))
            self._update_incumbent(fit)
            return _PartResult(fit[1] if fit else math.inf)
        try:
            program = self.monitor.attempt(lambda: self._program(part))
        except KeyboardInterrupt:
            program = None
            self.monitor.interrupted = True
        if program is None:
            return _PartResult(0.0, limit="time")

        unsafe = [key for key in self.options if not self.solver.harmless(key, self.options)]
        try:
            answer = self._call_solver(program, bound, trusted=not unsafe)
        except SizeLimit as size:
            # A licence may allow far fewer variables with squares than in a linear program.
            due_to_squares = size.variables < size.rows and program.quadratic.any()
            if not (due_to_squares and self.solver.takes(Absolute())):
                raise size_limit_error(program, size, self.settings.split, self._program) from size
            self.uses_tangents = True
            return _PartResult(0.0)

        limit = answer.limit if answer.state == "stopped" else None
        branch_at = None if answer.x is None else self._refit(part, program, answer.x)
        if unsafe:
            if limit in (None, "objective", ""):  # it may have finished wrongly, or found nothing
                self._drop_options(unsafe)
                return _PartResult(0.0)
            return _PartResult(0.0, limit=limit)
        if answer.state == "infeasible":
            problem = part.problem
            credible = (
                problem.constraints
                or program.layout.loss.bounds_residuals
                or self.derived.term_norms
            )
            return _PartResult(math.inf) if credible else _PartResult(0.0, limit="")
        bound = answer.bound * program.scale if math.isfinite(answer.bound) else 0.0
        if answer.x is None:
            return _PartResult(bound, limit=limit or "")
        if limit is None and any("gap" in key.lower() for key in self.options):
            # A solver calls it solved when it reaches the user's own gap, which may be wider.
            reached = program.objective(answer.x)
            if 0 < answer.bound < reached - self.gap * max(reached, 1):
                limit = "gap"
        return _PartResult(bound, branch_at, limit)

    def _program(self, part: Separable) -> Program:
        layout = lay_out(part, self.formulation, self.objective, derived=self.derived)
        if not self.uses_tangents:
            return formulate(layout)
        self._add_tangents(self.values)
        best = predictor_at(part.problem, self.values)
        return formulate(layout, layout.loss.tangents(best, list(self.tangent_points.values())))

    def _call_solver(self, program: Program, part_bound: float, trusted: bool) -> Answer:
        """Run the solver, and show the gap as it closes. Only `trusted` bounds count for that."""
        self.solves += 1
        self.big_m = max(self.big_m, program.layout.big_m)
        bound_elsewhere = min(self.bound, self.objective)

        def show(solver_bound: float) -> None:
            nonlocal part_bound
            if trusted and math.isfinite(solver_bound):
                part_bound = max(part_bound, solver_bound * program.scale)
            gap = 1.0
            if 0 < self.objective < math.inf:
                gap = 1 - min(part_bound, bound_elsewhere) / self.objective
            note = f"best {self.objective:.6g}, gap {100 * gap:.2g}%"
            self.monitor.report("solves", self.solves, note=note)

        seconds = max(self.monitor.remaining, _LEAST_SECONDS)
        started = time.monotonic()
        show(0.0)
        limits = Limits(seconds, self.gap * _GAP_FOR_SOLVER, dict(self.options), self.monitor, show)
        answer = self.solver.run(program, limits)
        out_of_time = time.monotonic() - started >= _NEARLY_ALL_TIME * seconds
        return replace(answer, limit="time") if out_of_time and not answer.limit else answer

    def _refit(self, part: Separable, program: Program, x: Floats) -> tuple[int, int] | None:
        """Refit the solver's grid point. Return where to branch, or None if it gave new cuts."""
        w_values = [x[w] for w in program.selectors]
        indexes = chosen_indexes(program.layout, w_values)
        fit = solve_at(part, part.values_at(indexes))
        self._update_incumbent(fit)
        if fit is not None and self._add_tangents(fit[0]):
            return None
        return _branching_point(part, program, w_values, indexes)

    def _update_incumbent(self, fit: tuple[Floats, float] | None) -> bool:
        """Keep a fit's values and objective if it is better, and return whether it was."""
        if fit is None or fit[1] >= self.objective:
            return False
        self.values, self.objective = fit
        return True

    def _try_neighbours(self) -> bool:
        """Move the incumbent one step on the grid if that is better; return whether it moved."""
        return self._update_incumbent(best_neighbour(self.separable, self.values, self.monitor))

    def _add_tangents(self, values: Floats) -> bool:
        """Give later programs tangents at a refit. False if its point has them or none are used."""
        point = values[list(self.separable.grids)].tobytes()
        if not self.uses_tangents or point in self.tangent_points:
            return False
        self.tangent_points[point] = predictor_at(self.separable.problem, values)
        return True

    def _drop_options(self, keys: list[str]) -> None:
        listed = " ".join(f"--option {key}={self.options[key]}" for key in keys)
        for key in keys:
            del self.options[key]
        message = (
            f"{listed} might weaken the solver's proof, so it served the first solve only, "
            "whose bound was not used"
        )
        remedy = "Leave it out to save that solve."
        self.warnings.append(Diagnostic("solver-option-not-trusted", message, remedy))

    def _stopped_warning(self, limit: Limit) -> Diagnostic:
        message = stop_message(limit)
        gap = 1 - self.bound / self.objective
        if gap < 1 and self.big_m <= _TRUSTED_BIG_M:
            message += f"; a better one could be up to {100 * gap:.2g}% lower"
        remedy = "Relax that limit, or try another backend." if limit else "Try another backend."
        return Diagnostic("solver-stopped", message, remedy)

    def _solution(self, status: Status, limit: Limit = "") -> Solution:
        """The incumbent, with as much of the claim `status` as the solves can be trusted for."""
        bound = max(self.bound, 0.0)
        if self.objective <= self.separable.problem.negligible():
            bound = 0.0  # a perfect fit needs no solver's word
        elif self.big_m > _TRUSTED_BIG_M:
            bound = 0.0
            status = "local" if status == "optimal" else status
            self.warnings.append(_TOLERANCES_TOO_COARSE)

        values = self.values
        alternatives: tuple[Floats, ...] = ()
        if self.local_fit:
            local_values, local_objective = self.local_fit
            alternatives = (self.values, local_values)
            may_leave_grid = self.separable.automatic and status != "optimal"
            if may_leave_grid and local_objective < self.objective:
                values = local_values
                bound = 0.0  # it held on the grid alone
        details = Details(
            formulation=self.formulation,
            gap=self.gap,
            solves=self.solves,
            stopped_by=f"{limit} limit" if limit else None,
        )
        warnings = tuple(dict.fromkeys(self.warnings))
        return Solution(status, values, bound, self.gap, alternatives, details, warnings)


def _branching_point(
    part: Separable, program: Program, w_values: list[Floats], indexes: Ints
) -> tuple[int, int] | None:
    """The axis whose unchosen binary variables are furthest from 0, and its chosen index.

    Of equal axes the longest is taken. None if no grid has two values.
    """
    priorities = {
        axis: (np.abs(w).sum() - w.max(), len(part.grids[axis]))
        for choice, w in zip(program.layout.choices, w_values)
        for axis in choice.axes
        if len(part.grids[axis]) > 1
    }
    if not priorities:
        return None
    axis = max(priorities, key=lambda axis: priorities[axis])
    return axis, int(indexes[list(part.grids).index(axis)])

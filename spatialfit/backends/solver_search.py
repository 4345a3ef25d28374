"""Prove a grid's optimum with a solver that is trusted for its bound alone: solve, refit, repeat.

Only a solver's choice of grid point is used, and that point is refitted. If the best true
objective does not meet the solver's bound, there are two causes:

- The loss was given as tangent cuts, which lie below it. Tangents at the refit make the program
  exact at that grid point, so no point is chosen twice for this reason.
- A binary variable was 1e-7, and the big M let a second column in. The grid is then cut around
  the point, and each part is solved again.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.base import DEFAULT_GAP, Settings, Solution, Status
from spatialfit.backends.details import Details
from spatialfit.backends.solver_calls import Answer, Limit, Limits, SizeLimit, stopped_at
from spatialfit.backends.solver_parts import around, split, too_large
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.absolute import Absolute
from spatialfit.descent.incumbent import good_start
from spatialfit.descent.linear_part import best_neighbour, solve_at
from spatialfit.errors import BackendError
from spatialfit.mip.big_m import NoBigM, derive_bounds
from spatialfit.mip.known_fit import known_fit
from spatialfit.mip.layout import Derived, lay_out
from spatialfit.mip.linearization import chosen_indexes, formulate
from spatialfit.mip.losses import predictor_at
from spatialfit.mip.program import Program
from spatialfit.monitor import Stopped

if TYPE_CHECKING:
    from spatialfit.backends.mixed_integer import SolverBackend

SOLVER_GAP = 1e-6  # solvers meet their rows to about 1e-7, so they can prove no less
_MOST_SOLVES = 150  # sound programs take a handful; past this the tolerances have won
_TRUSTED_BIG_M = 1e9  # beyond it a solver's bound is at the mercy of its tolerances
_ASKED = 0.1  # of our gap; the rest is room for the solver's tolerances
_RESCALE = 100  # an objective that falls this many times has left the units it was scaled for
_LEAST_SECONDS = 0.01  # some solvers read a time limit of 0 as none
_CLOCKS_AGREE = 0.9  # a solver that stops after this share of its time has run out of it
_UNPROVEN = (
    "the solver's tolerances leave this fit unproven; narrow the bounds of the linear "
    "estimates, which are its big M"
)


@dataclass(frozen=True)
class _Visit:
    """A part's bound. `cut` is the axis and index to divide it at; None is to solve it again."""

    bound: float
    cut: tuple[int, int] | None = None
    limit: Limit | None = None


class SolverSearch:
    def __init__(self, backend: SolverBackend, separable: Separable, settings: Settings) -> None:
        self.backend, self.separable, self.settings = backend, separable, settings
        self.monitor, self.options = settings.monitor, dict(settings.options)
        self.formulation = settings.formulation or backend.formulation
        self.gap = SOLVER_GAP if settings.gap is None else max(settings.gap, DEFAULT_GAP)
        criterion = separable.problem.model.criterion
        whole = criterion.prices or (criterion.quadratic and backend.quadratic(self.options))
        self.by_cuts = not whole
        self.refits: dict[bytes, Floats] = {}  # the predictor at each grid point that has cuts
        self.start = good_start(separable, self.monitor) if settings.thorough else None
        self.values, self.value = known_fit(separable, self.start)
        self.derived = Derived()
        self.solves, self.big_m = 0, 0.0
        self.warnings: list[str] = []
        self.waiting = [(0.0, part) for part in split(separable, settings.split)]
        self.closed = math.inf  # the least bound of the parts that are done

    @property
    def bound(self) -> float:
        return min([self.closed, *(bound for bound, _ in self.waiting)])

    def run(self) -> Solution:
        while self.improve():
            pass
        try:
            self.derived = derive_bounds(self.separable, self.values, self.value, self.monitor)
        except NoBigM as error:
            remedy = f"{error.remedy}\nThe builtin backend needs none."
            raise BackendError(error.message, error.span, remedy) from error
        except Stopped as stop:
            return self.solution(stop.status)
        while self.waiting:
            limit = self.step()
            self.set_aside()
            if self.waiting and (self.monitor.stop or limit == "time"):
                return self.solution(self.monitor.stop or "time_limit")
            if self.waiting and limit is not None:
                self.warnings.append(stopped_at(limit) + self.shortfall())
                return self.solution("local", limit)
            if self.waiting and self.solves >= self.settings.split + _MOST_SOLVES:
                self.warnings.append(_UNPROVEN)
                return self.solution("local")
        self.improve()  # a better neighbour would show that the solver's bound is wrong
        return self.solution("optimal")

    def step(self) -> Limit | None:
        """Solve the last part, put back what is left of it, and say what stopped the solver."""
        bound, part = self.waiting.pop()
        reference = self.value
        visit = self.visit(part, bound)
        again = visit.cut is None or self.value < reference / _RESCALE
        pieces = [part] if again or visit.cut is None else around(part, *visit.cut)
        self.waiting += [(max(bound, visit.bound), piece) for piece in pieces]
        return visit.limit

    def set_aside(self) -> None:
        """Close the parts that cannot hold a better fit."""
        enough = self.value * (1 - self.gap) - self.separable.problem.negligible()
        self.closed = min([self.closed, *(b for b, _ in self.waiting if b >= enough)])
        self.waiting = [(bound, part) for bound, part in self.waiting if bound < enough]

    def shortfall(self) -> str:
        share = 1 - self.bound / self.value
        known = share < 1 and self.big_m <= _TRUSTED_BIG_M
        return f"; a better one could be up to {100 * share:.2g}% lower" if known else ""

    def solution(self, status: Status, limit: Limit = "") -> Solution:
        bound = max(self.bound, 0.0)
        if self.value <= self.separable.problem.negligible():
            bound = 0.0
        elif self.big_m > _TRUSTED_BIG_M:
            status, bound = "local" if status == "optimal" else status, 0.0
            self.warnings.append(_UNPROVEN)
        details = Details(
            formulation=self.formulation,
            gap=self.gap,
            solves=self.solves,
            stopped_by=f"{limit} limit" if limit else None,
        )
        values, others = self.values, (self.values, self.start[0]) if self.start else ()
        between = self.separable.automatic and status != "optimal"
        if between and self.start and self.start[1] < self.value:
            values, bound = self.start[0], 0.0  # the bound held on the grid alone
        warnings = tuple(dict.fromkeys(self.warnings))
        return Solution(status, values, bound, self.gap, others, details, warnings)

    def offer(self, found: tuple[Floats, float] | None) -> bool:
        if found is None or found[1] >= self.value:
            return False
        self.values, self.value = found
        return True

    def improve(self) -> bool:
        return self.offer(best_neighbour(self.separable, self.values, self.monitor))

    def touch(self, values: Floats) -> bool:
        """Ask for tangents at a refit. False if its grid point has them, or none are used."""
        point = values[list(self.separable.grids)].tobytes()
        if not self.by_cuts or point in self.refits:
            return False
        self.refits[point] = predictor_at(self.separable.problem, values)
        return True

    def program(self, part: Separable) -> Program:
        layout = lay_out(part, self.formulation, self.value, derived=self.derived)
        if not self.by_cuts:
            return formulate(layout)
        self.touch(self.values)
        best = predictor_at(part.problem, self.values)
        return formulate(layout, layout.loss.tangents(best, list(self.refits.values())))

    def visit(self, part: Separable, known: float) -> _Visit:
        if part.work.points == 1 and self.solves:
            found = solve_at(part, part.values_at([0] * len(part.grids)))
            self.offer(found)
            return _Visit(found[1] if found else math.inf)
        try:
            program = self.monitor.attempt(lambda: self.program(part))
        except KeyboardInterrupt:
            program, self.monitor.interrupted = None, True
        if program is None:
            return _Visit(0.0, limit="time")
        doubted = [key for key in self.options if not self.backend.harmless(key, self.options)]
        try:
            answer = self.ask(program, known, trusted=not doubted)
        except SizeLimit as size:
            # A licence may allow far fewer variables with squares than without.
            few = size.variables < size.rows and program.quadratic.any()
            if not (few and self.backend.takes(Absolute())):
                raise too_large(program, size, self.settings.split, self.program) from size
            self.by_cuts = True
            return _Visit(0.0)
        limit = answer.limit if answer.state == "stopped" else None
        cut = None if answer.x is None else self.refit(part, program, answer.x)
        if doubted:
            if limit in (None, "objective", ""):  # it may have finished wrongly, or found nothing
                self.leave_out(doubted)
                return _Visit(0.0)
            return _Visit(0.0, limit=limit)
        if answer.state == "infeasible":
            problem = part.problem
            possible = problem.constraints or problem.misfit.has_edges or self.derived.reach
            return _Visit(math.inf) if possible else _Visit(0.0, limit="")
        bound = answer.bound * program.scale if math.isfinite(answer.bound) else 0.0
        if answer.x is None:
            return _Visit(bound, limit=limit or "")
        if limit is None and any("gap" in key.lower() for key in self.options):
            reached = program.objective(answer.x)
            limit = "gap" if 0 < answer.bound < reached - self.gap * max(reached, 1) else None
        return _Visit(bound, cut, limit)

    def leave_out(self, keys: list[str]) -> None:
        listed = " ".join(f"--option {key}={self.options.pop(key)}" for key in keys)
        self.warnings.append(
            f"{listed} might weaken the solver's proof, so it served the first solve only, "
            "whose bound was not used"
        )

    def ask(self, program: Program, known: float, trusted: bool) -> Answer:
        self.solves, self.big_m = self.solves + 1, max(self.big_m, program.layout.big_m)
        elsewhere = min(self.bound, self.value)

        def show(bound: float) -> None:
            nonlocal known
            if trusted and math.isfinite(bound):
                known = max(known, bound * program.scale)
            share = 1 - min(known, elsewhere) / self.value if 0 < self.value < math.inf else 1
            note = f"best {self.value:.6g}, gap {100 * share:.2g}%"
            self.monitor.report("solves", self.solves, note=note)

        seconds, started = max(self.monitor.remaining, _LEAST_SECONDS), time.monotonic()
        show(0.0)
        limits = Limits(seconds, self.gap * _ASKED, dict(self.options), self.monitor, show)
        answer = self.backend.run(program, limits)
        late = time.monotonic() - started >= _CLOCKS_AGREE * seconds
        return replace(answer, limit="time") if late and not answer.limit else answer

    def refit(self, part: Separable, program: Program, x: Floats) -> tuple[int, int] | None:
        """Refit the solver's grid point. Unless that gives new tangents: where to cut the grid."""
        chosen = [x[w] for w in program.selectors]
        indexes = chosen_indexes(program.layout, chosen)
        found = solve_at(part, part.values_at(indexes))
        self.offer(found)
        if found is not None and self.touch(found[0]):
            return None
        leaks = {
            axis: (np.abs(w).sum() - w.max(), len(part.grids[axis]))
            for choice, w in zip(program.layout.choices, chosen)
            for axis in choice.axes
            if len(part.grids[axis]) > 1
        }
        axis = max(leaks, key=leaks.__getitem__, default=None)
        return None if axis is None else (axis, int(indexes[list(part.grids).index(axis)]))

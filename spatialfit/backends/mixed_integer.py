"""What every mixed-integer solver's backend shares: formulate, solve, refit and verify.

A solver may set a binary variable to 1e-7, and the big M then lets a second column in. So only
its choice of grid point is used. That point is refitted; if its true objective does not meet
the solver's bound, the grid is cut around it and each part is solved again.
"""

from __future__ import annotations

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, TypeVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.base import DEFAULT_GAP, Backend, Settings, Solution, Status
from spatialfit.compiler.separable import Separable
from spatialfit.descent.feasibility import feasible_point
from spatialfit.descent.linear_part import best_neighbour, solve_at, solve_feasible
from spatialfit.errors import BackendError
from spatialfit.formulations.layout import lay_out, obstacle
from spatialfit.formulations.linearization import chosen_indexes, formulate
from spatialfit.formulations.program import Program
from spatialfit.monitor import Monitor

SOLVER_GAP = 1e-6
_MOST_REPEATS = 150
_TRUSTED_BIG_M = 1e9  # beyond it a solver's bound is at the mercy of its tolerances
_Result = TypeVar("_Result")


@cache
def _solver_thread(process: int) -> ThreadPoolExecutor:
    """One for each process, kept: SCIP crashes once it has been called from some 64 threads."""
    return ThreadPoolExecutor(1)


@dataclass(frozen=True)
class Limits:
    """For one solve: seconds (infinite for no limit), the relative gap, the user's options."""

    seconds: float
    gap: float
    options: Mapping[str, str]
    monitor: Monitor

    def watch(self, work: Callable[[], _Result], abort: Callable[[], object]) -> _Result:
        """Run a solver on another thread, so that progress shows and Ctrl-C reaches `abort`."""
        future = _solver_thread(os.getpid()).submit(work)
        try:
            while wait([future], timeout=0.05).not_done:
                self.monitor.report("solving", 0)
                if self.monitor.interrupted:
                    abort()
        except KeyboardInterrupt:
            abort()
            wait([future])  # the caller is about to free the solver's memory
            raise
        return future.result()


@dataclass(frozen=True, eq=False)
class Answer:
    """`x` has the program's variables, if a solution was found; `bound` is in its units."""

    state: Literal["solved", "stopped", "infeasible"]
    x: Floats | None = None
    bound: float = 0.0


class SizeLimit(Exception):
    """Raised by `run` when a licence allows only so many variables and rows."""

    def __init__(self, variables: int, rows: int) -> None:
        super().__init__(variables, rows)
        self.variables, self.rows = variables, rows


class SolverBackend(Backend):
    """Subclasses implement `run`, with the solver's tightest integrality tolerance."""

    formulation = "compact"

    @abstractmethod
    def run(self, program: Program, limits: Limits) -> Answer: ...

    def refusal(self, separable: Separable) -> str | None:
        found = obstacle(separable)
        return None if found is None else f"{found.message}. {found.remedy}"

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        return _Search(self, separable.keeping(), settings).run()


class _Search:
    def __init__(self, backend: SolverBackend, separable: Separable, settings: Settings) -> None:
        self.backend, self.separable, self.settings = backend, separable, settings
        self.formulation = settings.formulation or backend.formulation
        self.gap = SOLVER_GAP if settings.gap is None else max(settings.gap, DEFAULT_GAP)
        self.values, self.value = solve_feasible(separable, feasible_point(separable))
        self.solves, self.big_m = 0, 0.0

    def run(self) -> Solution:
        monitor, settings = self.settings.monitor, self.settings
        self.improve()
        waiting = [(0.0, part) for part in _split(self.separable, settings.split)]
        closed = math.inf
        status: Status | None = None
        while waiting and not status:
            bound, part = waiting.pop()
            if self.solves and self.settled(bound):
                closed = min(closed, bound)
                continue
            reference = self.value
            found, point, stopped = self.visit(part)
            bound = max(bound, found)
            if self.settled(bound):
                closed = min(closed, bound)
            elif point is None or self.value < reference / 100:  # again, in fitting units
                waiting.append((bound, part))
            else:
                waiting += [(bound, piece) for piece in _around(part, *point)]
            if waiting and (monitor.stop or stopped):
                status = monitor.stop or "time_limit"
            elif waiting and self.solves >= settings.split + _MOST_REPEATS:
                status = "local"
        if not status:
            self.improve()  # a better neighbour would show that the solver's bound is wrong
        return self.solution(status or "optimal", min([closed, *(bound for bound, _ in waiting)]))

    def solution(self, status: Status, bound: float) -> Solution:
        warnings = []
        exact = self.value <= self.separable.problem.negligible()
        if status == "local" or (self.big_m > _TRUSTED_BIG_M and not exact):
            status, bound = "local" if status == "optimal" else status, 0.0
            warnings.append(
                "the solver's tolerances leave this fit unproven; narrow the bounds of the "
                "linear estimates, which are its big M"
            )
        details = {"formulation": self.formulation, "gap": self.gap, "solves": self.solves}
        bound = 0.0 if exact else max(bound, 0.0)
        return Solution(status, self.values, bound, self.gap, (), details, tuple(warnings))

    def settled(self, bound: float) -> bool:
        return self.value * (1 - self.gap) <= bound + self.separable.problem.negligible()

    def offer(self, found: tuple[Floats, float] | None) -> None:
        if found is not None and found[1] < self.value:
            self.values, self.value = found

    def improve(self) -> None:
        self.offer(best_neighbour(self.separable, self.values, self.settings.monitor))

    def visit(self, part: Separable) -> tuple[float, tuple[int, int] | None, bool]:
        """Solve a part: its bound, the axis and index to cut it at, and whether time ran out."""
        if part.work.points == 1 and self.solves:
            found = solve_at(part, part.values_at([0] * len(part.grids)))
            self.offer(found)
            return found[1] if found else math.inf, None, False
        program = formulate(lay_out(part, self.formulation, self.value))
        monitor = self.settings.monitor
        self.solves, self.big_m = self.solves + 1, max(self.big_m, program.layout.big_m)
        limits = Limits(max(monitor.remaining, 0.01), self.gap / 10, self.settings.options, monitor)
        try:
            answer = self.backend.run(program, limits)
        except SizeLimit as limit:
            raise self.too_large(part, program, limit) from limit
        if answer.state == "infeasible":
            return math.inf, None, False
        bound = answer.bound * program.scale if math.isfinite(answer.bound) else 0.0
        if answer.x is None:
            return bound, None, True
        chosen = [answer.x[w] for w in program.selectors]
        indexes = chosen_indexes(program.layout, chosen)
        self.offer(solve_at(part, part.values_at(indexes)))
        leaks = {
            axis: (np.abs(w).sum() - w.max(), len(part.grids[axis]))
            for choice, w in zip(program.layout.choices, chosen)
            for axis in choice.axes
            if len(part.grids[axis]) > 1
        }
        axis = max(leaks, key=leaks.__getitem__, default=None)
        cut = None if axis is None else (axis, int(indexes[list(part.grids).index(axis)]))
        return bound, cut, answer.state == "stopped"

    def too_large(self, part: Separable, program: Program, limit: SizeLimit) -> BackendError:
        rows, variables = program.matrix.shape
        steps = ["--formulation compact"] if self.formulation != "compact" else []
        longest = max(map(len, part.grids.values()), default=1)
        if longest > 2:
            least = formulate(lay_out(_split(part, longest // 2)[-1], self.formulation, self.value))
            sizes = zip(least.matrix.shape, (rows, variables), (limit.rows, limit.variables))
            share = min(((most - low) / max(high - low, 1) for low, high, most in sizes))
            if share > 2 / longest:
                steps.append(f"--split {math.ceil(1.1 * self.settings.split / share)}")
        steps += [
            "a larger step",
            "a backend with no limit (builtin, scip, highs)",
            "a full licence",
        ]
        return BackendError(
            f"the solver's licence has a size limit of {limit.variables:,} variables and "
            f"{limit.rows:,} rows, and this program has {variables:,} and {rows:,}",
            remedy=f"Use {', or '.join(steps)}.",
        )


def _with_values(separable: Separable, axis: int, parts: list[Floats]) -> list[Separable]:
    return [replace(separable, grids={**separable.grids, axis: x}) for x in parts if len(x)]


def _split(separable: Separable, count: int) -> list[Separable]:
    """The paper's remark: the longest grid as sub-intervals, to be solved one after another."""
    if count == 1 or not separable.grids:
        return [separable]
    axis = max(separable.grids, key=lambda axis: len(separable.grids[axis]))
    grid = separable.grids[axis]
    return _with_values(separable, axis, np.array_split(grid, min(count, len(grid))))


def _around(separable: Separable, axis: int, index: int) -> list[Separable]:
    below, at, above = np.split(separable.grids[axis], [index, index + 1])
    return _with_values(separable, axis, [below, above, at])

"""One call of a mixed-integer solver: the `Limits` that go in, and the `Answer` that comes out."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Literal, TypeVar

from spatialfit.arrays import Floats
from spatialfit.monitor import Monitor
from spatialfit.threads import supervise

# What can end a solver's work before its proof. "" is a cause that it did not give.
Limit = Literal[
    "time", "node", "gap", "solution", "iteration", "work", "memory", "objective",
    "node or solution", "node or iteration", "",
]  # fmt: skip
_Result = TypeVar("_Result")


def stop_message(limit: Limit) -> str:
    """The words that tell a user of a solver that stopped before its proof."""
    cause = f"at its {limit} limit" if limit else "early, without saying why"
    return f"the solver stopped {cause}, so this fit is not proven to be the best"


@cache
def _solver_thread(process_id: int) -> ThreadPoolExecutor:
    """The one thread on which a process runs solvers.

    It is kept, because SCIP crashes once it has been called from some 64 threads. The cache is by
    process, because a forked one does not inherit the thread.
    """
    return ThreadPoolExecutor(1)


@dataclass(frozen=True)
class Limits:
    """What a solver must keep to in one call of `SolverBackend.run`.

    Attributes:
        seconds: The time limit, above 0; infinite if there is none.
        gap: The relative gap at which the solver may stop. Its absolute gap should be 0.
        options: The user's `--option KEY=VALUE` for the solver, as text.
        monitor: The monitor of the whole fit. `watch` consults it.
        show: Call it with the solver's bound during the work, to update the progress line.
    """

    seconds: float
    gap: float
    options: Mapping[str, str]
    monitor: Monitor
    show: Callable[[float], None] = lambda bound: None

    def watch(self, work: Callable[[], _Result], abort: Callable[[], object]) -> _Result:
        """Run a solver on another thread, so that progress shows and Ctrl-C can stop it.

        Args:
            work: Runs the solver. Whatever it raises is raised here.
            abort: Asks the solver to stop. It is called after Ctrl-C, perhaps more than once,
                from another thread than `work`.

        Returns:
            What `work` returns.
        """

        def begin() -> Future[_Result]:
            return _solver_thread(os.getpid()).submit(work)

        def should_abort() -> bool:
            self.show(0.0)  # redraws the line; the best bound so far is kept
            return self.monitor.interrupted

        return supervise(begin, should_abort, abort).result()


@dataclass(frozen=True, eq=False)
class Answer:
    """How one call of `SolverBackend.run` ended.

    Attributes:
        state: "solved" if the solver reached its gap, "infeasible" if it found that the program
            has no solution, and "stopped" otherwise.
        x: The value of each of the program's variables, or None if no solution was found. Only
            the binary ones are relied on.
        bound: A lower bound on the program's objective. It must be the solver's own, and never
            one inferred from a gap. 0 claims nothing.
        limit: What stopped it: "time", "node", "gap", "solution", "iteration", "work", "memory"
            or "objective". Empty if nothing did, or the solver does not say.
    """

    state: Literal["solved", "stopped", "infeasible"]
    x: Floats | None = None
    bound: float = 0.0
    limit: Limit = ""


class SizeLimit(Exception):
    """Raised by `SolverBackend.run` when the solver's licence does not allow a program's size.

    The user is then told how to make the program smaller.

    Attributes:
        variables: The most variables that the licence allows for such a program.
        rows: The most rows.
    """

    def __init__(self, variables: int, rows: int) -> None:
        super().__init__(variables, rows)
        self.variables = variables
        self.rows = rows

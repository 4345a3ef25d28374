"""What passes between the shared search and one call of a solver."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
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


def stopped_at(limit: Limit) -> str:
    cause = f"at its {limit} limit" if limit else "early, without saying why"
    return f"the solver stopped {cause}, so this fit is not proven to be the best"


@cache
def _solver_thread(process: int) -> ThreadPoolExecutor:
    """One for each process, kept: SCIP crashes once it has been called from some 64 threads."""
    return ThreadPoolExecutor(1)


@dataclass(frozen=True)
class Limits:
    """For one solve: seconds (infinite for no limit), the relative gap, the user's options.

    A solver may pass its bound to `show` as it works, for the progress line.
    """

    seconds: float
    gap: float
    options: Mapping[str, str]
    monitor: Monitor
    show: Callable[[float], None] = lambda bound: None

    def watch(self, work: Callable[[], _Result], abort: Callable[[], object]) -> _Result:
        """Run a solver on another thread, so that progress shows and Ctrl-C reaches `abort`."""

        def due() -> bool:
            self.show(0.0)
            return self.monitor.interrupted

        return supervise(lambda: _solver_thread(os.getpid()).submit(work), due, abort).result()


@dataclass(frozen=True, eq=False)
class Answer:
    """`x` has the program's variables, if a solution was found; `bound` is in its units.

    The bound is the solver's own, never one inferred from a gap. `limit` is what stopped it.
    """

    state: Literal["solved", "stopped", "infeasible"]
    x: Floats | None = None
    bound: float = 0.0
    limit: Limit = ""


class SizeLimit(Exception):
    """Raised by `run` when a licence allows only so many variables and rows."""

    def __init__(self, variables: int, rows: int) -> None:
        super().__init__(variables, rows)
        self.variables, self.rows = variables, rows

"""Stop long work at a time limit, on Ctrl-C or at a budget, and show its progress.

A `Monitor` knows whether work should stop. Our own code finds out by asking:

- a loop that has a result so far reads `Monitor.stop`, and returns that result;
- deeper code calls `checkpoint`, which raises `Stopped` inside a `Monitor.stoppable` block.

Other people's code never asks: a solver, a file reader or a plotting library. It runs on a second
thread, which `threads.supervise` aborts when the monitor says so. No signal is ever sent.
"""

from __future__ import annotations

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from spatialfit.errors import SolverError
from spatialfit.threads import CancellableThread, supervise

_Result = TypeVar("_Result")
Reason = Literal["interrupted", "time_limit"]
_QUIET_SECONDS = 0.5  # work that ends sooner needs no progress line
_REDRAW_SECONDS = 0.1  # as often as the eye can follow
_UNWIND_SECONDS = 1.0  # for cancelled work to clean up; a read that is blocked is left behind
# What a step may take even when the time is up. It covers the imports and the reading of usual
# tables, so that a limit of 0 still gives a first fit, with its statistics and figures.
GRACE_SECONDS = 5.0


class Stopped(Exception):
    """The time limit or Ctrl-C, raised through work that has nothing to return yet."""

    def __init__(self, status: Reason) -> None:
        super().__init__(status)
        self.status = status


class BudgetSpent(Exception):
    """A `Monitor.stoppable` block has used up its budget of work."""


class Monitor:
    """The clock, the Ctrl-C flag and the progress line of one piece of long work.

    `time_limit` is in seconds from now. With `progress`, a line is drawn on stderr.
    `abandoned` is set by a solve that was stopped half way and returned a rough answer.
    """

    def __init__(self, time_limit: float | None = None, progress: bool = False) -> None:
        self.started = time.monotonic()
        self.interrupted = self.abandoned = False
        self._deadline = math.inf if time_limit is None else self.started + time_limit
        self._noticed_stop: float | None = None
        self._line = _ProgressLine(self.started + _QUIET_SECONDS if progress else math.inf)

    @property
    def remaining(self) -> float:
        """Seconds left; infinite without a limit."""
        return max(0.0, self._deadline - time.monotonic())

    @property
    def stop(self) -> Reason | None:
        """The status to end with now, or None to go on."""
        if self.interrupted:
            return "interrupted"
        return None if self.remaining else "time_limit"

    def check(self, grace: float = 0.0) -> None:
        """Raise `Stopped` once `grace` seconds have passed since a check first saw a stop."""
        if status := self.stop:
            self._noticed_stop = self._noticed_stop or time.monotonic()
            if time.monotonic() - self._noticed_stop >= grace:
                raise Stopped(status)

    def report(self, task: str, done: int, total: int | None = None, note: str = "") -> None:
        """Show that `done` of `total` steps of a `task` are over, with a `note` after them."""
        self._line.state = task, done, total, note
        self._line.draw()

    def close(self) -> None:
        """Clear the progress line."""
        self._line.close()

    @contextmanager
    def stoppable(self, grace: float = 0.0, budget: float = math.inf) -> Iterator[Scope]:
        """Within the block, `checkpoint` answers to this monitor. The innermost block decides.

        It raises `Stopped` from `grace` seconds after a stop, and `BudgetSpent` once the costs
        passed to it exceed `budget`. The caller catches these.
        """
        scope = Scope(self, grace, budget)
        token = _SCOPE.set(scope)
        try:
            yield scope
        finally:
            _SCOPE.reset(token)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Within the block, the first Ctrl-C asks the work to stop and the second one aborts."""

        def interrupt(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        ours = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGINT, interrupt) if ours else None
        try:
            yield
        finally:
            if previous is not None:
                signal.signal(signal.SIGINT, previous)
            self.close()

    def attempt(self, work: Callable[[], _Result], grace: float = GRACE_SECONDS) -> _Result | None:
        """The result of work that may never ask whether to stop, or None at the time limit.

        The work gets at least `grace` seconds, and must leave nothing half done if it is cut off.
        Ctrl-C raises KeyboardInterrupt.
        """
        seconds = max(self.remaining, grace)
        if not seconds:
            return None
        if math.isinf(seconds):
            try:
                with self.stoppable():
                    return work()
            except Stopped:
                raise KeyboardInterrupt from None
        thread, end = CancellableThread(work), time.monotonic() + seconds

        def due() -> bool:
            return self.interrupted or time.monotonic() >= end

        supervise(thread.begin, due, thread.cancel, _UNWIND_SECONDS)
        if not thread.cancelled:
            return thread.future.result()
        if self.interrupted:
            raise KeyboardInterrupt
        return None

    def require(self, task: str, work: Callable[[], _Result]) -> _Result:
        """As `attempt`, for work without which there is no fit. `task` is like "reading"."""
        found = self.attempt(lambda: [work()])
        if found is None:
            raise out_of_time(task)
        return found[0]


@dataclass
class Scope:
    """One `Monitor.stoppable` block, and the work that has been `spent` in it."""

    monitor: Monitor
    grace: float
    budget: float
    spent: float = 0.0


_SCOPE: ContextVar[Scope | None] = ContextVar("scope", default=None)


def checkpoint(cost: float = 0.0) -> None:
    """A place where work can be stopped. Outside a `Monitor.stoppable` block it does nothing.

    `cost` is that of the step about to begin, in about nanoseconds of one core. It is estimated
    from the sizes of arrays, so a budget ends the work at the same point on every machine.
    """
    if (scope := _SCOPE.get()) is not None:
        scope.spent += cost
        if scope.spent > scope.budget:
            raise BudgetSpent
        scope.monitor._line.draw()
        scope.monitor.check(scope.grace)


def work_spent() -> float:
    """The costs that have been passed to `checkpoint` in the innermost `Monitor.stoppable`."""
    scope = _SCOPE.get()
    return 0.0 if scope is None else scope.spent


def current_monitor() -> Monitor:
    """The monitor of the innermost `Monitor.stoppable` block, or one that never stops."""
    scope = _SCOPE.get()
    return Monitor() if scope is None else scope.monitor


def out_of_time(task: str) -> SolverError:
    """The error for a time limit that ends a `task` before there is any fit."""
    return SolverError(
        f"the time limit ran out while {task}, before any fit was found",
        remedy="Allow more time with --time-limit, or try a part of the data first.",
    )


class _ProgressLine:
    """A tqdm bar that appears at the time `first_draw`, and shows the latest `state`."""

    def __init__(self, first_draw: float) -> None:
        self.state: tuple[str, int, int | None, str] | None = None
        self._next_draw = first_draw
        self._bar: Any = None
        self._drawing = threading.Lock()

    def draw(self) -> None:
        if self.state and time.monotonic() >= self._next_draw and self._drawing.acquire(False):
            try:
                self._draw(*self.state)
            finally:
                self._drawing.release()

    def _draw(self, task: str, done: int, total: int | None, note: str) -> None:
        from tqdm import tqdm

        self._next_draw = time.monotonic() + _REDRAW_SECONDS
        if self._bar is None or self._bar.desc != task:
            if self._bar is not None:
                self._bar.close()
            # Work that has nothing to count shows only how long it has taken.
            shape = None if done or total else "{desc} [{elapsed}]"
            self._bar = tqdm(
                desc=task,
                total=total,
                initial=done,
                unit="",
                bar_format=shape,
                leave=False,
                file=sys.stderr,
            )
        self._bar.n = done
        self._bar.set_postfix_str(note)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = self.state = None

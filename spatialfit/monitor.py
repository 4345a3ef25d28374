"""The clock, Ctrl-C and the progress line of one piece of long work."""

from __future__ import annotations

import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

from spatialfit.alarm import cut_off
from spatialfit.errors import SolverError

_Result = TypeVar("_Result")
_QUIET_SECONDS = 0.5  # work that ends sooner needs no progress line
_REDRAW_SECONDS = 0.1  # as often as the eye can follow
# What a step may take even when the time is up. It covers the imports and the reading of usual
# tables, so that a limit of 0 still gives a first fit, with its statistics and figures.
GRACE_SECONDS = 5.0


class Stopped(Exception):
    """The time limit or Ctrl-C, raised through work that has nothing to return yet."""

    def __init__(self, status: Literal["interrupted", "time_limit"]) -> None:
        super().__init__(status)
        self.status = status


class Monitor:
    """Long work asks `stop` whether to end early, and tells `report` how far it is."""

    def __init__(self, time_limit: float | None = None, progress: bool = False) -> None:
        self.started = time.monotonic()
        self.interrupted = False
        self._deadline = math.inf if time_limit is None else self.started + time_limit
        self._next_draw = self.started + _QUIET_SECONDS if progress else math.inf
        self._bar: Any = None
        self._drawing = threading.Lock()

    @property
    def remaining(self) -> float:
        """Seconds left; infinite without a limit."""
        return max(0.0, self._deadline - time.monotonic())

    @property
    def stop(self) -> Literal["interrupted", "time_limit"] | None:
        """The status to end with now, or None to go on."""
        if self.interrupted:
            return "interrupted"
        return None if self.remaining else "time_limit"

    def check(self) -> None:
        if status := self.stop:
            raise Stopped(status)

    def report(self, task: str, done: int, total: int | None = None, note: str = "") -> None:
        """Show progress on stderr, once the work has lasted long enough to need it."""
        if time.monotonic() >= self._next_draw and self._drawing.acquire(blocking=False):
            try:
                self._draw(task, done, total, note)
            finally:
                self._drawing.release()

    def _draw(self, task: str, done: int, total: int | None, note: str) -> None:
        from tqdm import tqdm

        self._next_draw = time.monotonic() + _REDRAW_SECONDS
        if self._bar is None or self._bar.desc != task:
            self.close()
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
        """Clear the progress line."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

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
        """The result of work that never asks `stop`, or None if the time limit cuts it off.

        The work gets at least `grace` seconds, and must leave nothing half done if it is cut off.
        Ctrl-C raises KeyboardInterrupt at once. Only the main thread can be cut off.
        """
        seconds = max(self.remaining, grace)
        return cut_off(work, seconds) if seconds else None

    def require(self, task: str, work: Callable[[], _Result]) -> _Result:
        """As `attempt`, for work without which there is no fit. `task` is like "reading"."""
        found = self.attempt(lambda: [work()])
        if found is None:
            raise out_of_time(task)
        return found[0]


def out_of_time(task: str) -> SolverError:
    return SolverError(
        f"the time limit ran out while {task}, before any fit was found",
        remedy="Allow more time with --time-limit, or try a part of the data first.",
    )

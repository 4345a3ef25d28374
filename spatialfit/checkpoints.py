"""Let a very large solve be abandoned, though it lies too deep to be given the monitor."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from spatialfit.monitor import Monitor

_GRACE_SECONDS = 1.0  # past the stop; every solve of a usual size ends exactly within it


@dataclass
class Watch:
    """`abandoned` says that some solve was left unfinished, so that no bound can be trusted."""

    monitor: Monitor
    abandoned: bool = False
    stopped_at: float | None = None


_CURRENT: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watched(monitor: Monitor) -> Iterator[Watch]:
    watch = Watch(monitor)
    token = _CURRENT.set(watch)
    try:
        yield watch
    finally:
        _CURRENT.reset(token)


def checkpoint() -> None:
    """Raise `Stopped` if the work that is being watched should have ended a while ago."""
    watch = _CURRENT.get()
    if watch and watch.monitor.stop:
        watch.stopped_at = watch.stopped_at or time.monotonic()
        if time.monotonic() - watch.stopped_at > _GRACE_SECONDS:
            watch.abandoned = True
            watch.monitor.check()

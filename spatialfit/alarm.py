"""Cut off work that never looks at the clock, by raising an exception wherever it is.

A timer thread sends SIGINT, which every system has and which leaves SIGALRM to the caller.
"""

from __future__ import annotations

import _thread
import signal
import threading
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")
_REPEAT_SECONDS = 0.5  # an alarm is repeated, since Python drops one that lands in a finaliser


class _Overdue(BaseException):
    """No library's `except Exception` can swallow it."""


class _Alarm(threading.Thread):
    def __init__(self, seconds: float) -> None:
        super().__init__(daemon=True)
        self.seconds, self.rung, self.over = seconds, False, threading.Event()

    def run(self) -> None:
        while not self.over.wait(_REPEAT_SECONDS if self.rung else self.seconds):
            self.rung = True
            if hasattr(signal, "pthread_kill"):  # this also ends a read that is blocked
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
            else:
                _thread.interrupt_main()


_ALARMS: list[_Alarm] = []  # of the main thread's nested calls, outermost first


def _interrupt(*_: object) -> None:
    rung = [alarm for alarm in _ALARMS if alarm.rung]
    if not rung:
        raise KeyboardInterrupt
    if not rung[0].over.is_set():
        raise _Overdue


def cut_off(work: Callable[[], _Result], seconds: float) -> _Result | None:
    """The result of `work`, or None after `seconds`. Only the main thread can be cut off."""
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is None:
        return work()
    alarm, previous = _Alarm(seconds), signal.signal(signal.SIGINT, _interrupt)
    try:
        try:
            _ALARMS.append(alarm)
            if seconds < threading.TIMEOUT_MAX:
                alarm.start()
            return work()
        finally:
            alarm.over.set()
    except (_Overdue, Exception):  # an extension module may wrap the alarm in an error of its own
        if not alarm.rung:
            raise
        return None
    finally:
        alarm.over.set()
        if alarm.is_alive():
            alarm.join()
        signal.signal(signal.SIGINT, previous)
        _ALARMS.remove(alarm)

"""Threads: to spread array work over the cores, and to stop code from outside."""

from __future__ import annotations

import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from multiprocessing import parent_process
from typing import Any, Generic, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 4  # each thread holds a block of work in memory
_POLL_SECONDS = 0.05  # Ctrl-C feels immediate, and the waiting costs nothing


def in_order(
    work: Callable[[_Item], _Result], items: Iterable[_Item], size: int
) -> Iterator[_Result]:
    """`map` over `size` items, a few ahead on threads, as NumPy releases the interpreter lock.

    A worker process, or a thread that is not ours, already has company and so starts none.
    """
    count, thread = min(os.cpu_count() or 1, _MOST_THREADS, size), threading.current_thread()
    alone = thread is threading.main_thread() or isinstance(thread, CancellableThread)
    if count < 2 or parent_process() or not alone:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(count) as pool:
        waiting: deque[Future[_Result]] = deque()
        for item in items:
            waiting.append(pool.submit(copy_context().run, work, item))
            if len(waiting) > count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def supervise(
    begin: Callable[[], Future[_Result]],
    due: Callable[[], bool],
    abort: Callable[[], object],
    patience: float = math.inf,
) -> Future[_Result]:
    """Wait for the work that `begin` starts on another thread, and `abort` it while it is `due`.

    The work then has `patience` seconds to end, after which its future is returned unfinished.
    An exception in the waiting thread, such as KeyboardInterrupt, aborts the work in the same way.
    """
    future, give_up = None, math.inf
    try:
        future = begin()
        while wait([future], timeout=_POLL_SECONDS).not_done and time.monotonic() < give_up:
            if due():
                abort()
                give_up = min(give_up, time.monotonic() + patience)
    except BaseException:
        abort()
        wait([future] if future else [], timeout=None if math.isinf(patience) else patience)
        raise
    return future


def end_highs_threads() -> None:
    """End the workers that HiGHS has started for this thread, if there are any.

    On Windows, a thread that ends while it still has them can deadlock.
    """
    if highs := getattr(sys.modules.get("highspy"), "Highs", None):
        highs.resetGlobalScheduler(False)


class _Cancelled(BaseException):
    """No library's `except Exception` can swallow it."""


class CancellableThread(threading.Thread, Generic[_Result]):
    """Runs Python code that has no way of its own to be aborted. Its result goes to `future`."""

    def __init__(self, work: Callable[[], _Result]) -> None:
        super().__init__(daemon=True)
        self.future: Future[_Result] = Future()
        self.cancelled = False
        self._work, self._context = work, copy_context()
        self._working, self._guard = False, threading.Lock()

    def begin(self) -> Future[_Result]:
        """Start the thread."""
        self.start()
        return self.future

    def run(self) -> None:
        try:
            try:
                with self._guard:
                    self._working = not self.cancelled
                if not self._working:
                    raise _Cancelled
                result = self._context.run(self._work)
            finally:
                with self._guard:
                    self._working = False
            self.future.set_result(result)
        except BaseException as error:
            if not self.future.done():
                self.future.set_exception(error)
        finally:
            end_highs_threads()

    def cancel(self) -> None:
        """Raise an exception in the thread, once, as soon as it next runs Python code."""
        import ctypes

        with self._guard:
            if self.cancelled or self.future.done():
                return
            self.cancelled = True
            if self._working:
                ident, kind = ctypes.c_ulong(self.ident or 0), ctypes.py_object(_Cancelled)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ident, kind)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: more threads only slow them, and change their last digits."""
    with _blas().limit(limits=1, user_api="blas"):
        yield

"""Run independent refits on all cores or on a Dask cluster, with the same results either way."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from spatialfit.errors import UsageError
from spatialfit.monitor import Monitor
from spatialfit.threads import one_blas_thread

_Shared = TypeVar("_Shared")
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_MIN_PARALLEL_SECONDS = 3.0  # of work; starting the worker processes takes about one
_FILLING_SHARE = 0.2  # of the work, which may go on filling caches for the sake of more batches
_BATCHES_PER_CORE = 6  # enough to even out slow refits, and few enough to send the data seldom


@dataclass(frozen=True)
class Workers:
    """Where to run independent tasks.

    Attributes:
        jobs: The number of processes. None means all cores, if the work repays starting them.
        scheduler: The address of a Dask scheduler, to use in place of processes.
        monitor: Shows the progress.
    """

    jobs: int | None = None
    scheduler: str | None = None
    monitor: Monitor = field(default_factory=Monitor)

    def map(
        self,
        label: str,
        work: Callable[[_Shared, _Task], _Result],
        shared: _Shared,
        tasks: Sequence[_Task],
    ) -> list[_Result]:
        """The results of `work(shared, task)` for each task, in order.

        No result may depend on another, and all the arguments must pickle. `label` names the work
        in the progress line.
        """
        results: list[_Result] = []
        try:
            for batch in self._batches(work, shared, tasks):
                results += batch
                self.monitor.report(label, len(results), len(tasks))
        finally:
            self.monitor.close()
        return results

    def _batches(
        self, work: Callable[[Any, Any], Any], shared: object, tasks: Sequence[Any]
    ) -> Iterator[list[Any]]:
        """Yield the results in order, a few at a time."""
        if self.scheduler is not None:
            yield from _on_cluster(self.scheduler, work, shared, tasks)
            return
        # The first task fills the caches that the rest reuse, so it is the second that is timed.
        seconds, rest = [], tasks[2:]
        for first in (tasks[:1], tasks[1:2]):
            started = time.monotonic()
            yield _run(work, shared, first)
            seconds.append(time.monotonic() - started)
        # Each batch of a worker has to fill those caches again.
        total, filling = seconds[1] * len(rest), max(seconds[0] - seconds[1], 1e-3)
        brief = total < _MIN_PARALLEL_SECONDS + 2 * filling
        if self.jobs == 1 or len(rest) < 2 or (self.jobs is None and brief):
            yield from (_run(work, shared, [task]) for task in rest)
            return
        import joblib

        jobs = self.jobs or joblib.cpu_count()
        each = min(max(int(_FILLING_SHARE * total / jobs / filling), 1), _BATCHES_PER_CORE)
        calls = (joblib.delayed(_run)(work, shared, x) for x in _split(rest, each * jobs))
        yield from joblib.Parallel(jobs, return_as="generator", mmap_mode="c")(calls)


def _run(work: Callable[[Any, Any], Any], shared: object, tasks: Sequence[Any]) -> list[Any]:
    with one_blas_thread():  # so that rounding is the same wherever a task runs
        return [work(shared, task) for task in tasks]


def _split(tasks: Sequence[Any], batches: int) -> list[Sequence[Any]]:
    size = max(1, -(-len(tasks) // batches))
    return [tasks[start : start + size] for start in range(0, len(tasks), size)]


def _on_cluster(
    address: str, work: Callable[[Any, Any], Any], shared: object, tasks: Sequence[Any]
) -> Iterator[list[Any]]:
    try:
        from distributed import Client
    except ImportError as error:
        remedy = "Install it: pip install 'dask[distributed]' (spatialfit's dask extra)."
        raise UsageError("--scheduler needs Dask", remedy=remedy) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        remedy = "Check the address, which looks like tcp://HOST:8786, and that it is running."
        raise UsageError(f"no Dask scheduler answers at {address}", remedy=remedy) from error
    with client:
        try:
            (scattered,) = client.scatter([shared], broadcast=True, hash=False)
        except TimeoutError as error:
            remedy = "Start workers that have spatialfit installed."
            raise UsageError(f"the cluster at {address} has no workers", remedy=remedy) from error
        batches = _split(tasks, _BATCHES_PER_CORE * sum(client.nthreads().values()))
        futures = [client.submit(_run, work, scattered, batch, pure=False) for batch in batches]
        yield from (future.result() for future in futures)

"""Timing, and the table that sets each result beside its target."""

import statistics
import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent


def surface():
    """The paper's Surface 1, loaded: 5,000 objects and 500 points."""
    return {
        name: pd.read_csv(HERE / "data" / f"surface1_{name}.csv") for name in ("trees", "plots")
    }


def once(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median_seconds(work, repeats):
    """The median time after one run to warm up, and the last result."""
    work()
    runs = [once(work) for _ in range(repeats)]
    return statistics.median(seconds for seconds, _ in runs), runs[-1][1]


def race(ours, theirs, rounds, peer, peer_runs=1):
    """Our median time over the peer's, and a line of detail. Each is called with the round.

    The two take turns, so that a machine whose speed drifts treats them alike.
    """
    ours(0)
    runs = [[], []]
    for turn in range(rounds):
        runs[1] += [once(partial(theirs, turn * peer_runs + i)) for i in range(peer_runs)]
        runs[0] += [once(partial(ours, turn)) for _ in range(3)]
    seconds = [statistics.median(each for each, _ in side) for side in runs]
    reached = [[objective for _, objective in side] for side in runs]
    spans = [" to ".join(dict.fromkeys(f"{f(side):.4f}" for f in (min, max))) for side in reached]
    lines = (f"{time:.3g} s, objective {span}" for time, span in zip(seconds, spans))
    return seconds[0] / seconds[1], f"; {peer} ".join(lines)


@dataclass
class Result:
    """`value` should be `at_least` or `at_most` a number; with neither it is only shown."""

    work: str
    value: float
    unit: str
    detail: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def missed(self):
        too_low = self.at_least is not None and not self.value >= self.at_least
        return too_low or (self.at_most is not None and not self.value <= self.at_most)

    def __str__(self):
        limits = (("at least", self.at_least), ("at most", self.at_most))
        target = " and ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)
        verdict = "" if not target else "MISSED" if self.missed else "met"
        measured = f"{self.value:.3g} {self.unit}" + (f" (target: {target})" if target else "")
        return f"{verdict:7}{self.work}: {measured}\n{'':9}{self.detail}"

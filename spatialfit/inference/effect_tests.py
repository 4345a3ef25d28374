"""Test each amplitude against 0, and all of them at once, allowing for the search of their shapes.

With an amplitude at 0 its scale means nothing, so a fit picks the luckiest scale, and the
likelihood ratio is larger than a chi-square (Davies' problem). Its p-value comes from a parametric
bootstrap:

1. Refit the model without the amplitude: the null model. That gives the likelihood ratio.
2. Draw N responses from the null model.
3. Repeat the search on each, and on the measured response, by `score_search`.
4. If m of the drawn responses do at least as well as the measured one, p = (m + 1) / (N + 1).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.compiler.derivatives import Differentiator
from spatialfit.descent.candidate import replaced
from spatialfit.inference.amplitudes import ModelAmplitudes
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitter import Refit, Refitter
from spatialfit.inference.score_search import ScoreSearch
from spatialfit.inference.working_model import NoDraws
from spatialfit.storage.nesting import json_safe

_BATCH = 250  # responses in one task, which holds as many arrays over the points
_TIE = 1e-9  # relative; counts can give the same statistic twice
_NO_GAIN = 1e-7  # a likelihood ratio that is 0 but for the tolerance of a fit
_Tested = tuple[int, ...]  # the positions of amplitudes


@dataclass(frozen=True)
class EffectTest:
    """One test.

    Attributes:
        statistic: Twice the log-likelihood gained over the null model. It is infinite if that model
            cannot give the data or the fit is exact, and NaN if the criterion has no likelihood.
        p: The chance of a gain as large, by search, if the null model is right.
        simulations: The number of responses that `p` comes from.
    """

    statistic: float
    p: float
    simulations: int

    def to_dict(self) -> dict[str, object]:
        """An entry of the JSON's `tests`."""
        return {
            "statistic": json_safe(self.statistic),
            "p": self.p,
            "simulations": self.simulations,
        }


@dataclass(frozen=True, eq=False)
class EffectTests:
    """The tests of one fit.

    Attributes:
        each: By the position of the amplitude.
        of_all: For all the amplitudes at once; None if there is none, or it cannot be made.
        untested: The positions of the amplitudes that could not be tested.
    """

    each: dict[int, EffectTest]
    of_all: EffectTest | None
    untested: list[int]


def run_effect_tests(refitter: Refitter, count: int, seed: int, workers: Workers) -> EffectTests:
    """Make every test, from `count` responses each. They depend on `seed`, and not on `workers`."""
    tester = _Tester(refitter, seed)
    everything = tuple(tester.amplitudes.positions.tolist())
    hypotheses = [(position,) for position in everything]
    hypotheses += [everything] if len(everything) > 1 else []
    nulls = dict(zip(hypotheses, workers.map("null models", _fit_null, tester, hypotheses)))
    tests, tasks = {}, []
    for tested, null in nulls.items():
        if null is None:
            continue
        statistic = refitter.likelihood_ratio(null)
        tests[tested] = statistic, count if statistic < _NO_GAIN else 0
        if math.isfinite(null.objective) and not statistic < _NO_GAIN:
            firsts = range(0, count, _BATCH)
            tasks += [(tested, null, first, min(_BATCH, count - first)) for first in firsts]
    for (tested, *_), larger in zip(tasks, workers.map("tests", _simulate, tester, tasks)):
        if larger is None:
            tests.pop(tested, None)
        elif tested in tests:
            tests[tested] = tests[tested][0], tests[tested][1] + larger
    made = {key: EffectTest(x, (m + 1) / (count + 1), count) for key, (x, m) in tests.items()}
    each = {position: made[position,] for position in everything if (position,) in made}
    untested = [p for p in everything if p not in each] + tester.amplitudes.in_arguments.tolist()
    return EffectTests(each, made.get(everything), untested)


@dataclass(frozen=True, eq=False)
class _Tester:
    """All that a worker needs. It keeps the latest search, since a test's tasks are adjacent."""

    refitter: Refitter
    seed: int
    latest: dict[_Tested, tuple[ScoreSearch, float]] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Tester, (self.refitter, self.seed)

    @cached_property
    def amplitudes(self) -> ModelAmplitudes:
        return ModelAmplitudes(self.refitter.problem)

    @cached_property
    def _differentiator(self) -> Differentiator:
        return Differentiator(self.refitter.problem)

    def search(self, tested: _Tested, null: Refit) -> tuple[ScoreSearch, float]:
        """The search around a null model, and its statistic for the measured response."""
        if (found := self.latest.get(tested)) is None:
            working = self.refitter.working_model(null)
            search = ScoreSearch(working, self.amplitudes, tested, self._differentiator)
            self.latest.clear()
            found = self.latest[tested] = search, search.observed()
        return found


def _fit_null(tester: _Tester, tested: _Tested) -> Refit | None:
    """The best fit without these amplitudes; None if the model is then undefined or infeasible.

    Its objective is infinite if it cannot give the data, as a mean of 0 cannot give a count of 1.
    """
    refitter, problem = tester.refitter, tester.refitter.problem
    null = refitter.holding(tester.amplitudes.null_values(tested, refitter.values))
    if math.isfinite(null.objective):
        return null
    means = problem.predict(replaced(refitter.values[: len(problem.parameters)], list(tested), 0))
    is_defined = np.isfinite(means).all() and not problem.constraints.involved[list(tested)].any()
    return null if is_defined else None


def _simulate(tester: _Tester, task: tuple[_Tested, Refit, int, int]) -> int | None:
    """How many of a batch of drawn responses match the measured one; None if none can be drawn."""
    tested, null, first, count = task
    try:
        search, observed = tester.search(tested, null)
        statistics = search.simulated(count, np.random.default_rng([tester.seed, first, *tested]))
    except NoDraws:
        return None
    return int(np.count_nonzero(~(statistics < observed * (1 - _TIE))))

"""A fit's profiles and bootstrap resamples together, and the warnings that they raise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from spatialfit.arrays import Floats
from spatialfit.backends.running import Outcome
from spatialfit.errors import some
from spatialfit.inference.bootstrap import bootstrap
from spatialfit.inference.parallel import Workers
from spatialfit.inference.profiles import Profile, profile_all
from spatialfit.inference.refitting import Refitter
from spatialfit.results.precision import Precision


@dataclass(frozen=True, eq=False)
class Uncertainty:
    profiles: Sequence[Profile | None] | None = None
    resamples: Floats | None = None
    level: float = 0.95
    seed: int = 0
    warnings: tuple[str, ...] = ()

    def settings(self) -> dict[str, Any]:
        """The JSON keys that say how the intervals and bands were made."""
        drawn = None
        if self.resamples is not None:
            drawn = {"resamples": len(self.resamples), "seed": self.seed, "level": self.level}
        return {"interval_level": None if self.profiles is None else self.level, "bootstrap": drawn}


def assess(
    outcome: Outcome,
    precision: Precision | None,
    resamples: int,
    level: float,
    seed: int,
    seconds: float | None,
    workers: Workers,
) -> Uncertainty:
    """Profiles are traced if the fit's `precision` is given."""
    refitter = Refitter.of(outcome, seconds)
    profiles = None if precision is None else profile_all(refitter, precision, level, workers)
    drawn = bootstrap(refitter, resamples, seed, workers) if resamples else None
    return Uncertainty(profiles, drawn, level, seed, tuple(_warnings(outcome, profiles or ())))


def _warnings(outcome: Outcome, profiles: Sequence[Profile | None]) -> Iterator[str]:
    problem = outcome.separable.problem
    traced = [(item.name, each) for item, each in zip(problem.parameters.items, profiles) if each]
    if held := [name for name, each in traced if each.at_lower_bound or each.at_upper_bound]:
        yield f"the data do not close these intervals before the estimate's bound: {some(held)}"
    if split := [name for name, each in traced if len(each.pieces) > 1]:
        yield f"these intervals have several separate pieces: {some(split)}"
    best = min((each.objectives.min() for _, each in traced), default=outcome.objective)
    if (
        outcome.solution.status != "optimal"
        and best < outcome.objective * (1 - 1e-5) - problem.negligible()
    ):
        yield f"a profile found a better objective, {best:.8g}, so this fit is not the best"

"""A fit's intervals and bootstrap resamples together, and the warnings that they raise."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import counted, some
from spatialfit.inference.bootstrap import Resamples, bootstrap
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.parallel import Workers
from spatialfit.inference.profiles import Interval, Profile, profile_all
from spatialfit.inference.refitting import Refitter
from spatialfit.inference.standard_errors import Precision
from spatialfit.inference.statistics import settled

_FEW_RESAMPLES = 100  # with fewer, a 95% interval from 20 blocks reaches past the last one
_FEW_BLOCKS = 5  # below it, most resamples repeat each other


@dataclass(frozen=True)
class UncertaintyRequest:
    """`blocks` is their number, 0 to choose it, or None for no block bootstrap."""

    level: float = 0.95
    seed: int = 0
    resamples: int = 0
    blocks: int | None = None


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`intervals` has one place for each of the reading's parameters, the errors' included."""

    request: UncertaintyRequest = UncertaintyRequest()
    intervals: Sequence[Interval | None] | None = None
    drawn: Resamples | None = None
    own: int = 0  # how many of the parameters are the model's
    warnings: tuple[str, ...] = ()

    @property
    def level(self) -> float:
        return self.request.level

    @property
    def seed(self) -> int:
        return self.request.seed

    @property
    def blocked(self) -> bool:
        """Whether standard errors and intervals are the block bootstrap's."""
        return self.drawn is not None and self.request.blocks is not None

    @property
    def profiles(self) -> list[Profile | None] | None:
        """Those of the model's own parameters."""
        if self.intervals is None:
            return None
        return [x if isinstance(x, Profile) else None for x in self.intervals[: self.own]]

    @property
    def resamples(self) -> Floats | None:
        return None if self.drawn is None else self.drawn.values[:, : self.own]

    @property
    def band_level(self) -> float:
        """The share of the resamples that a band must hold to cover at `level`."""
        few = self.drawn is not None and self.drawn.unit != "points"
        return self.drawn.widened(self.level) if self.drawn and few else self.level

    def settings(self) -> dict[str, Any]:
        """The JSON keys that say how the intervals and bands were made."""
        drawn = None
        if self.drawn is not None:
            drawn = {"resamples": len(self.drawn.values), "seed": self.seed, "level": self.level}
            drawn |= {self.drawn.unit: self.drawn.units} if self.drawn.unit != "points" else {}
        level = None if self.intervals is None else self.level
        method = level and ("blocks" if self.blocked else "profile")
        return {"interval_level": level, "interval_method": method, "bootstrap": drawn}


def assess(
    reading: FittedModel,
    precision: Precision | None,
    request: UncertaintyRequest,
    seconds: float | None,
    workers: Workers,
) -> Uncertainty:
    """Intervals are found if the fit's `precision` is given."""
    refitter, drawn = Refitter.of(reading.outcome, seconds), None
    if request.resamples:
        drawn = bootstrap(refitter, request.resamples, request.seed, request.blocks, workers)
    intervals: list[Interval | None] | None = None
    if precision is not None:
        if drawn and request.blocks is not None:
            found: Sequence[Interval | None] = _percentiles(reading, drawn, request.level)
        else:
            limit = refitter.objective + reading.allowance(precision.estimated, request.level)
            found = profile_all(refitter, precision.errors, limit, workers)
        effects = effect_intervals(reading, precision.errors, request.level)
        intervals = [ours or theirs for ours, theirs in zip(found, effects)]
    notes = tuple(_warnings(reading, intervals or (), drawn))
    if request.blocks is not None and request.resamples < _FEW_RESAMPLES:
        few = counted(request.resamples, "resample")
        notes += (f"intervals from {few} are too narrow. Leave --bootstrap out, or give more",)
    return Uncertainty(request, intervals, drawn, len(reading.problem.parameters), notes)


def effect_intervals(reading: FittedModel, errors: Floats, level: float) -> list[Interval | None]:
    """For each level of a random estimate: its mode, give or take so many standard errors."""
    from scipy.special import ndtri

    reach = ndtri((1 + level) / 2) * errors
    return [
        Interval(((x - each, x + each),)) if item.estimate.random and math.isfinite(each) else None
        for item, x, each in zip(reading.parameters.items, reading.values.tolist(), reach.tolist())
    ]


def _percentiles(reading: FittedModel, drawn: Resamples, level: float) -> list[Interval | None]:
    own, (lower, upper) = reading.parameters, drawn.limits(level)
    return [
        Interval(
            ((float(low), float(high)),), bool(low <= own.lower[p]), bool(high >= own.upper[p])
        )
        if wanted
        else None
        for p, (low, high, wanted) in enumerate(
            zip(lower, upper, settled(own) & np.isfinite(lower))
        )
    ]


def _warnings(
    reading: FittedModel, intervals: Sequence[Interval | None], drawn: Resamples | None
) -> Iterator[str]:
    outcome, items = reading.outcome, reading.problem.parameters.items
    found = [(item.name, each) for item, each in zip(items, intervals) if each]
    if held := [name for name, each in found if each.at_lower_bound or each.at_upper_bound]:
        yield (
            f"the data do not close these intervals before the estimate's bound: {some(held)}. "
            "Widen the bound, or report the interval as open"
        )
    if split := [name for name, each in found if len(each.pieces) > 1]:
        yield f"these intervals have several separate pieces: {some(split)}. Report each piece"
    # Between the values of a declared grid, a better objective is no fault of the fit.
    best = min(
        (
            each.objectives.min()
            for item, each in zip(reading.parameters.items, intervals)
            if isinstance(each, Profile) and item.estimate.step is None
        ),
        default=outcome.objective,
    )
    if outcome.solution.status != "optimal" and best < outcome.objective - reading.resolution:
        yield (
            f"a profile found a better objective, {best:.8g}, so this fit is not the best. Fit "
            "again with narrower bounds around the profile's lowest point"
        )
    if drawn and drawn.unit != "points" and drawn.units < _FEW_BLOCKS:
        yield (
            f"the bootstrap has only {drawn.units} {drawn.unit} to draw from, so what it says is "
            f"rough. Try --blocks {2 * _FEW_BLOCKS}"
        )

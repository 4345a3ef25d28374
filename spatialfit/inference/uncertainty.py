"""What `Fit.with_uncertainty` adds to a fit: intervals, resamples, tests and warnings."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted, some
from spatialfit.inference.bootstrap import Resamples, bootstrap
from spatialfit.inference.effect_tests import EffectTests, run_effect_tests
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.intervals import Interval, Profile
from spatialfit.inference.parallel import Workers
from spatialfit.inference.profiles import profile_all
from spatialfit.inference.refitting import refitter_for
from spatialfit.inference.standard_errors import Covariance
from spatialfit.inference.statistics import is_estimated

_MIN_RESAMPLES = 100  # with fewer, a 95% interval from 20 blocks reaches past the last one
_MIN_UNITS = 5  # with fewer blocks or groups, most resamples repeat each other


@dataclass(frozen=True)
class UncertaintyRequest:
    """What the user asked for.

    Attributes:
        level: The confidence level of intervals and bands.
        seed: The random seed of the bootstrap and the tests.
        resamples: The size of the bootstrap; 0 for none.
        blocks: The number of blocks to resample, 0 to choose it, or None for no block bootstrap.
        simulations: The number of responses for each test of an effect; 0 for no tests.
    """

    level: float = 0.95
    seed: int = 0
    resamples: int = 0
    blocks: int | None = None
    simulations: int = 0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The answer to an `UncertaintyRequest`. The default is that of a fit with no request.

    Attributes:
        intervals: One for each of `FittedModel.parameters`, or None where it has none.
        drawn: The bootstrap's resamples, if there was one.
        model_parameters: How many of the parameters are the model's. The errors' come after them.
        tests: The tests of the effects, if they were made.
    """

    request: UncertaintyRequest = UncertaintyRequest()
    intervals: Sequence[Interval | None] | None = None
    drawn: Resamples | None = None
    model_parameters: int = 0
    warnings: tuple[Diagnostic, ...] = ()
    tests: EffectTests | None = None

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
    def resamples(self) -> Floats | None:
        """(resamples, model_parameters): the bootstrap's values, without those of the errors."""
        return None if self.drawn is None else self.drawn.values[:, : self.model_parameters]

    @property
    def band_level(self) -> float:
        """The share of the resamples that a curve's band must hold to cover at `level`."""
        if self.drawn is None or self.drawn.unit == "points":
            return self.level
        return self.drawn.expanded_level(self.level)

    def settings(self) -> dict[str, Any]:
        """The JSON keys that say how the intervals and bands were made."""
        keys: dict[str, Any] = {"interval_level": None, "interval_method": None, "bootstrap": None}
        if self.intervals is not None:
            keys["interval_level"] = self.level
            keys["interval_method"] = "blocks" if self.blocked else "profile"
        if self.drawn is not None:
            count = len(self.drawn.values)
            keys["bootstrap"] = {"resamples": count, "seed": self.seed, "level": self.level}
            if self.drawn.unit != "points":
                keys["bootstrap"][self.drawn.unit] = self.drawn.units
        return keys


def assess_uncertainty(
    fitted_model: FittedModel,
    covariance: Covariance | None,
    request: UncertaintyRequest,
    time_limit: float | None,
    workers: Workers,
) -> Uncertainty:
    """Run any bootstrap and tests, and find intervals if `covariance` is given.

    The intervals are the block bootstrap's if there is one, and otherwise profiles. `time_limit`
    is in seconds, for each refit.
    """
    refitter = refitter_for(fitted_model.outcome, time_limit)
    resamples = tests = None
    if request.simulations:
        tests = run_effect_tests(refitter, request.simulations, request.seed, workers)
    if request.resamples:
        resamples = bootstrap(refitter, request.resamples, request.seed, request.blocks, workers)
    intervals = None
    if covariance is not None:
        of_estimates: Sequence[Interval | None]
        if resamples and request.blocks is not None:
            of_estimates = _percentile_intervals(fitted_model, resamples, request.level)
        else:
            rises = fitted_model.critical_rises(covariance.estimated, request.level)
            thresholds = refitter.objective + rises
            of_estimates = profile_all(refitter, covariance.errors, thresholds, workers)
        of_effects = random_effect_intervals(fitted_model, covariance.errors, request.level)
        intervals = [estimate or effect for estimate, effect in zip(of_estimates, of_effects)]
    warnings = (
        *_check_intervals(fitted_model, intervals or ()),
        *_check_bootstrap(request, resamples),
    )
    model_parameters = len(fitted_model.problem.parameters)
    return Uncertainty(request, intervals, resamples, model_parameters, warnings, tests)


def random_effect_intervals(
    fitted_model: FittedModel, std_errors: Floats, level: float
) -> list[Interval | None]:
    """A normal interval around each level of a random estimate, and None for other parameters."""
    from scipy.special import ndtri

    margins = (ndtri((1 + level) / 2) * std_errors).tolist()
    intervals: list[Interval | None] = []
    for item, value, margin in zip(
        fitted_model.parameters.items, fitted_model.values.tolist(), margins
    ):
        has_interval = item.estimate.random and math.isfinite(margin)
        intervals.append(Interval(((value - margin, value + margin),)) if has_interval else None)
    return intervals


def _percentile_intervals(
    fitted_model: FittedModel, resamples: Resamples, level: float
) -> list[Interval | None]:
    parameters = fitted_model.parameters
    lower, upper = resamples.limits(level)
    intervals: list[Interval | None] = [None] * len(parameters)
    for p in np.flatnonzero(is_estimated(parameters) & np.isfinite(lower)):
        intervals[p] = Interval(
            pieces=((float(lower[p]), float(upper[p])),),
            at_lower_bound=bool(lower[p] <= parameters.lower[p]),
            at_upper_bound=bool(upper[p] >= parameters.upper[p]),
        )
    return intervals


def _check_intervals(
    fitted_model: FittedModel, intervals: Sequence[Interval | None]
) -> Iterator[Diagnostic]:
    items = fitted_model.problem.parameters.items
    named = [(item.name, interval) for item, interval in zip(items, intervals) if interval]
    if unclosed := [name for name, x in named if x.at_lower_bound or x.at_upper_bound]:
        yield Diagnostic(
            "interval-at-bound",
            f"the data do not close these intervals before the estimate's bound: {some(unclosed)}",
            "Widen the bound, or report the interval as open.",
        )
    if split := [name for name, interval in named if len(interval.pieces) > 1]:
        yield Diagnostic(
            "interval-in-pieces",
            f"these intervals have several separate pieces: {some(split)}",
            "Report each piece.",
        )
    # Between the values of a declared grid, a better objective is no fault of the fit.
    minima = [
        interval.objectives.min()
        for item, interval in zip(fitted_model.parameters.items, intervals)
        if isinstance(interval, Profile) and item.estimate.step is None
    ]
    outcome = fitted_model.outcome
    best = min(minima, default=outcome.objective)
    if outcome.solution.status != "optimal" and best < outcome.objective - fitted_model.tolerance:
        yield Diagnostic(
            "better-fit-found",
            f"a profile found a better objective, {best:.8g}, so this fit is not the best",
            "Fit again with narrower bounds around the profile's lowest point.",
        )


def _check_bootstrap(
    request: UncertaintyRequest, resamples: Resamples | None
) -> Iterator[Diagnostic]:
    if resamples and resamples.unit != "points" and resamples.units < _MIN_UNITS:
        yield Diagnostic(
            "few-blocks",
            f"the bootstrap has only {resamples.units} {resamples.unit} to draw from, so what it "
            "says is rough",
            f"Try --blocks {2 * _MIN_UNITS}.",
        )
    if request.blocks is not None and request.resamples < _MIN_RESAMPLES:
        yield Diagnostic(
            "few-resamples",
            f"intervals from {counted(request.resamples, 'resample')} are too narrow",
            "Leave --bootstrap out, or give more.",
        )

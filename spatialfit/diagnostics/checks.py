"""The warnings that a reader of the estimates needs, each with what to do about it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Mask
from spatialfit.compiler.parameters import Parameters
from spatialfit.diagnostics.autocorrelation import Moran
from spatialfit.diagnostics.error_model import advice
from spatialfit.diagnostics.outliers import extreme_residuals
from spatialfit.errors import counted, some
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.standard_errors import Precision
from spatialfit.inference.statistics import observations, settled

_CERTAIN = 1e-9  # a mean this near the end of its range has a predictor beyond 20
_INTEGRATED = 10_000  # points, up to which checking a user's density takes about a second
_FEW_LEVELS = 5  # with fewer, a spread is often estimated as 0 and its interval is very wide


def cautions(
    reading: FittedModel, precision: Precision, moran: Moran | None, blocked: bool
) -> Iterator[str]:
    """If `blocked`, standard errors and intervals come from a block bootstrap."""
    problem, outcome = reading.problem, reading.outcome
    yield from problem.warnings
    yield from outcome.solution.warnings
    yield from _about_estimates(reading, precision)
    yield from _about_errors(reading)
    n, k = observations(problem), reading.estimated
    if n <= k:
        yield (
            f"{counted(n, 'point')} cannot settle {counted(k, 'estimate')}. Make some of them "
            "constants, or pool their levels"
        )
    else:
        yield from extreme_residuals(outcome, precision)
    if problem.model.criterion.kind != "measurement":
        link, fitted = problem.misfit.link, outcome.fitted
        extreme = (fitted < link.lowest + _CERTAIN) | (fitted > link.highest - _CERTAIN)
        if extreme.any():
            yield (
                f"the fit is all but certain at {counted(int(extreme.sum()), 'point')}; if the "
                "model separates them completely, an estimate has no finite best value. Give "
                "it bounds, and report its interval and not its value"
            )
    yield from advice(reading, precision.estimated if n > k else n, moran, blocked)


def _names(parameters: Parameters, which: Mask) -> str:
    return some([parameters[p].name for p in np.flatnonzero(which)], 20)


def _about_errors(reading: FittedModel) -> Iterator[str]:
    unknowns, values = reading.unknowns, reading.values
    if unknowns is None:
        return
    if len(reading.problem.points) <= _INTEGRATED and reading.distribution.kind is None:
        yield (
            "the density does not add up to 1 over the response, so the log-likelihood and AIC "
            "compare with no other model's, and the estimates are wrong if what it leaves out "
            "depends on them. Write it with all its constants"
        )
    for effect in unknowns.effects:
        name = effect.estimate.name
        if values[effect.spread] == 0:
            yield (
                f"the spread of '{name}' is estimated as 0: its levels differ no more than chance "
                "explains. The fit is the same without it"
            )
        elif len(effect.levels) < _FEW_LEVELS:
            yield (
                f"the random estimate '{name}' has only {len(effect.levels)} levels, so its spread "
                "is poorly known and probably too small. Consider removing the word 'random'"
            )
    if unknowns.range is not None:
        reach, own = values[unknowns.range], reading.parameters
        if values[unknowns.nugget] == 1 or reach <= own.lower[unknowns.range]:
            yield "the errors show no correlation, so its range means nothing. Remove 'correlated'"
        elif reach >= own.upper[unknowns.range]:
            yield (
                "the correlation does not fade within a plot, so its range is only a limit. Try a "
                "random estimate for each plot, or a trend in the coordinates"
            )


def _about_estimates(reading: FittedModel, precision: Precision) -> Iterator[str]:
    parameters, mentioned = reading.parameters, reading.problem.model.prediction.estimates
    fixed = [item.estimate for item in parameters.items]
    used = np.array([x.name in mentioned and not x.random for x in fixed], dtype=bool)
    own = np.arange(len(parameters)) < len(reading.problem.parameters)
    if (unknown := used & ~parameters.informed).any():
        yield (
            f"the data cannot inform {_names(parameters, unknown)}: no point has such a "
            "neighbour within reach or depends on it otherwise, so it is null. Pool rare "
            "levels, or ignore it"
        )
    yield from _at_bounds(reading, precision)
    if precision.skipped:
        yield (
            "stopped before the standard errors and the check that the estimates can be told "
            "apart, so AIC counts them all. Allow more time to get them"
        )
    if (idle := precision.idle & own).any():
        yield (
            f"{_names(parameters, idle)}: no effect on this fit (an amplitude is 0, "
            "or nothing is within the fitted radius), so the value is arbitrary. Do not report it"
        )
    if precision.confounded.any():
        yield (
            f"{_names(parameters, precision.confounded)}: not identifiable; other values fit "
            "exactly as well. Make one of them a constant, or fix one level with 'subject to'"
        )
    if precision.trade_offs:
        pairs = [
            f"{parameters[i].name} with {parameters[j].name} ({r:+.4f})"
            for i, j, r in precision.trade_offs
        ]
        yield (
            "these estimates trade off almost perfectly, so read the curve and not the numbers "
            f"(correlation in brackets): {some(pairs, 4)}"
        )


def _at_bounds(reading: FittedModel, precision: Precision) -> Iterator[str]:
    parameters, values = reading.parameters, reading.values
    free = settled(parameters) & ~precision.idle & ~precision.confounded
    owners = np.array([item.estimate.name for item in parameters.items])
    for side, limits in (("lower", parameters.lower), ("upper", parameters.upper)):
        for name in reading.problem.model.estimates:
            if (held := (owners == name) & free & (values == limits)).any():
                verb, limit = "is at its" if held.sum() == 1 else "are at their", limits[held][0]
                # A bound of 0 states a sign, which is the user's knowledge and not a search range.
                todo = "a wider range may fit better"
                if limit == 0:
                    sign = "positive" if side == "lower" else "negative"
                    todo = f"the data show no {sign} value, so report it as 0 or drop it"
                yield f"{_names(parameters, held)} {verb} {side} bound, {limit + 0.0:g}; {todo}"

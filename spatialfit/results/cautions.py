"""The warnings that a reader of the estimates needs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Mask
from spatialfit.backends.running import Outcome
from spatialfit.errors import counted, some
from spatialfit.results.autocorrelation import Moran
from spatialfit.results.information import estimated, observations
from spatialfit.results.precision import Precision

_SIGNIFICANT = 0.01
_OVERDISPERSED = 2.0


def cautions(outcome: Outcome, precision: Precision, moran: Moran | None) -> Iterator[str]:
    problem, values = outcome.separable.problem, outcome.solution.values
    parameters = problem.parameters
    yield from problem.warnings
    yield from outcome.solution.warnings

    def names(which: Mask) -> str:
        return some([parameters[p].name for p in np.flatnonzero(which)], 20)

    mentioned = problem.model.prediction.estimates
    used = np.array([item.estimate.name in mentioned for item in parameters.items], dtype=bool)
    if (unknown := used & ~parameters.informed).any():
        yield (
            f"the data cannot inform {names(unknown)}: no point has such a neighbour within "
            "reach or depends on it otherwise, so it is null"
        )
    free = parameters.informed & (parameters.lower < parameters.upper) & ~precision.idle
    for side, limits in (("lower", parameters.lower), ("upper", parameters.upper)):
        for name in problem.model.estimates:
            own = np.array([item.estimate.name == name for item in parameters.items], dtype=bool)
            if (held := own & free & (values == limits)).any():
                verb = "is at its" if held.sum() == 1 else "are at their"
                limit = limits[held][0]
                yield f"{names(held)} {verb} {side} bound, {limit:g}; a wider range may fit better"
    if precision.idle.any():
        yield (
            f"{names(precision.idle)}: no effect on this fit (an amplitude is 0, or nothing is "
            "within the fitted radius), so the value is arbitrary"
        )
    if precision.confounded.any():
        yield f"{names(precision.confounded)}: not identifiable; other values fit exactly as well"
    if precision.trade_offs:
        pairs = [
            f"{parameters[i].name} with {parameters[j].name} ({r:+.4f})"
            for i, j, r in precision.trade_offs
        ]
        yield (
            "these estimates trade off almost perfectly, so read the curve and not the numbers "
            f"(correlation in brackets): {some(pairs, 4)}"
        )
    n, k, criterion = observations(problem), estimated(problem), problem.model.criterion
    if n <= k:
        yield f"{counted(n, 'point')} cannot settle {counted(k, 'estimate')}"
    elif criterion.kind == "count" and outcome.objective > _OVERDISPERSED * (n - k):
        yield (
            f"the deviance is {outcome.objective / (n - k):.1f} times its degrees of freedom: "
            "the counts are overdispersed, and standard errors and intervals are too narrow"
        )
    if not criterion.scaled:
        link = problem.misfit.link
        extreme = (outcome.fitted < link.lowest + 1e-9) | (outcome.fitted > link.highest - 1e-9)
        if extreme.any():
            yield (
                f"the fit is all but certain at {counted(int(extreme.sum()), 'point')}; if the "
                "model separates them completely, an estimate has no finite best value"
            )
    if moran and moran.p < _SIGNIFICANT:
        yield (
            f"the residuals are spatially autocorrelated (Moran's I = {moran.i:.3f}, "
            f"p = {moran.p:.1g}), so standard errors and intervals are too narrow"
        )

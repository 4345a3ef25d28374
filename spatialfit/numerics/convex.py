"""The one convex solver: the best linear estimates under any criterion, within their limits.

Squares are one least-squares solve and two straight lines one linear program. Any other loss
takes Newton steps, each a least-squares solve, with a search along each step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.errors import SolverError
from spatialfit.monitor import Stopped, checkpoint, current_monitor
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import bounded_least_squares, lengths
from spatialfit.numerics.misfit import Misfit
from spatialfit.numerics.piecewise import least_piecewise
from spatialfit.numerics.wide import WIDE

SETTLED = 1e-11  # what a further step may promise, relatively: 10,000 times below any gap
_SPENT = 1e-9  # of the objective: a point that can give no more is within a few last steps
# An exponential's tail is crossed one unit a step: floats end at 709, and digits at 37.
_MOST_STEPS = {True: 1000, False: 50}
_GRACE_SECONDS = 1.0  # past a stop; every solve of a usual size ends exactly within it
_ROUGH_STEPS = 40  # of a gradient method, after the time is up: a moment even for huge tables
_LENGTHS = 0.5 ** np.arange(60)  # of a step, down to one that changes no digit
# Each stage leaves the next a start that is ten doublings from its answer. The last is as near
# to the edge as a mean can be while its curvature stays finite.
_SOFTNESS = (*10.0 ** -np.arange(2, 20, 3), 1e-30, 1e-50, 1e-90)
_Step = Callable[[Floats, Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The values that are allowed."""

    lower: Floats
    upper: Floats
    constraints: Constraints

    def least_squares(self, matrix: Floats, target: Floats) -> Floats | None:
        return bounded_least_squares(matrix, target, self.lower, self.upper, self.constraints)

    def around(self, x: Floats) -> FeasibleSet:
        """The steps that are allowed from a feasible x."""
        return FeasibleSet(self.lower - x, self.upper - x, self.constraints.around(x))


def minimise(misfit: Misfit, offset: Floats, matrix: Floats, region: FeasibleSet) -> Floats | None:
    """The best x for the predictor `offset + matrix @ x`, or None if the region is empty.

    If the misfit is not convex, x is a local minimum. A solve that is
    abandoned at a checkpoint gives a rough answer, if there are no constraints to meet.
    """
    if matrix.shape[1] <= WIDE:
        return _exactly(misfit, offset, matrix, region)
    monitor = current_monitor()
    try:
        with monitor.stoppable(_GRACE_SECONDS):
            return _exactly(misfit, offset, matrix, region)
    except Stopped:
        monitor.abandoned = True
        if region.constraints or misfit.whiten:
            raise
        return _roughly(misfit.softened(_SOFTNESS[0]), offset, matrix, region)


def _roughly(misfit: Misfit, offset: Floats, matrix: Floats, region: FeasibleSet) -> Floats:
    from scipy.optimize import minimize
    from scipy.sparse import csc_array

    scale = lengths(matrix)
    columns = csc_array(matrix) / scale

    def objective(x: Floats) -> tuple[float, Floats]:
        predictor = offset + columns @ x
        return float(misfit.total(predictor)), columns.T @ misfit.derivatives(predictor)[0]

    bounds = np.column_stack([region.lower, region.upper]) * scale[:, None]
    start, options = np.zeros(len(scale)).clip(*bounds.T), {"maxfun": _ROUGH_STEPS}
    found = minimize(objective, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
    return np.asarray(found.x / scale).clip(region.lower, region.upper)


def _exactly(misfit: Misfit, offset: Floats, matrix: Floats, region: FeasibleSet) -> Floats | None:
    target = misfit.measured - offset
    if misfit.criterion.quadratic:
        return region.least_squares(misfit.whitened(matrix), misfit.whitened(target))
    if (prices := misfit.criterion.prices) and matrix.shape[1]:
        bounds = region.lower, region.upper
        return least_piecewise(matrix, target, misfit.weights, prices, *bounds, region.constraints)

    def step(x: Floats, root: Floats, residual: Floats) -> Floats:
        found = region.around(x).least_squares(matrix * root[:, None], residual)
        assert found is not None, "standing still is feasible"
        return found

    x = first_fit(misfit, offset, matrix, region)
    if x is None or not len(x):
        return x
    x, soft = newton(misfit, offset, matrix, x, step)
    for _ in range(len(matrix) if misfit.convex and not misfit.has_edges else 0):
        if (further := _past_spent_points(soft, offset, matrix, x, step)) is None:
            break
        x = newton(misfit, offset, matrix, further, step)[0]
    return np.clip(x, region.lower, region.upper)


def spent_points(misfit: Misfit, predictor: Floats) -> Mask:
    """The points that are so far down a tail that they have neither slope nor curvature."""
    root, residual = misfit.working(predictor)
    little = _little(misfit, float(misfit.total(predictor)))
    return (misfit.weights > 0) & (np.hypot(root, residual) < math.sqrt(little))


def _little(misfit: Misfit, objective: float) -> float:
    return _SPENT * max(abs(objective), misfit.negligible)


def _past_spent_points(
    misfit: Misfit, offset: Floats, matrix: Floats, x: Floats, step: _Step
) -> Floats | None:
    """A better x, if points with nothing left to give were hiding what others still have.

    A zero count whose mean is all but 0 can yet dominate its column's curvature. Newton's step
    then promises nothing, although a far longer one would reach the column's next points.
    """
    predictor = offset + matrix @ x
    if not (spent := spent_points(misfit, predictor)).any():
        return None
    value, (root, residual) = float(misfit.total(predictor)), misfit.working(predictor)
    little = _little(misfit, value)
    change = step(x, root * ~spent, residual * ~spent)
    moved = matrix @ change
    if (root * moved)[~spent] @ (2 * residual - root * moved)[~spent] <= little:
        return None
    for length in _LENGTHS:
        if misfit.total(predictor + length * moved) < value - little:
            return x + float(length) * change
    return None


def first_fit(misfit: Misfit, offset: Floats, matrix: Floats, region: FeasibleSet) -> Floats | None:
    """The fit to a guess near the data; or to a low one, if that overflows at some point."""
    guess, soft = misfit.first_guess(), misfit.softened(_SOFTNESS[0])
    root = np.sqrt(misfit.weights) * soft.working(guess)[0].clip(1e-100)
    starts = [
        region.least_squares(matrix * each[:, None], (guess - offset) * each)
        for each in (root, 1.0 * (misfit.weights > 0))
    ]
    feasible = [x for x in starts if x is not None]
    return min(feasible, key=lambda x: float(soft.total(offset + matrix @ x)), default=None)


def newton(
    misfit: Misfit,
    offset: Floats,
    matrix: Floats,
    x: Floats,
    step: _Step,
    penalty: Callable[[Floats], float] = lambda x: 0.0,
    patient: bool = True,
) -> tuple[Floats, Misfit]:
    """Minimise the misfit plus a convex `penalty` from x. Also the misfit, as it was softened.

    `step(x, root, residual)` is the best step under `Misfit.working`'s parabola and the penalty.
    Unless `patient`, a few dozen steps will do, whether or not they reach the minimum.
    """
    for softness in _SOFTNESS:
        soft = misfit.softened(softness if misfit.convex or softness == _SOFTNESS[0] else 0.0)
        x, settled = _steps(soft, offset, matrix, x, step, penalty, _MOST_STEPS[patient])
        if patient and misfit.convex and not settled:
            remedy = "Give them bounds, or use --backend local."
            raise SolverError("the linear estimates did not settle", remedy=remedy)
        if not soft.is_softened_at(offset + matrix @ x):
            break
    return x, soft


def _steps(
    misfit: Misfit,
    offset: Floats,
    matrix: Floats,
    x: Floats,
    step: _Step,
    penalty: Callable[[Floats], float],
    most: int,
) -> tuple[Floats, bool]:
    def objective(x: Floats) -> float:
        return float(misfit.total(offset + matrix @ x)) + penalty(x)

    value = objective(x)
    for _ in range(most if math.isfinite(value) else 0):
        if len(x) > WIDE:
            checkpoint()
        root, residual = misfit.working(offset + matrix @ x)
        change = step(x, root, residual)
        moved = root * (matrix @ change)
        promise = float(moved @ (2 * residual - moved)) + penalty(x) - penalty(x + change)
        enough = max(SETTLED * abs(value), misfit.negligible / 10)
        # The last step gains less than rounding can show, yet it doubles the slopes' digits.
        worst = value + (enough if promise <= enough else 0)
        for length in _LENGTHS:
            if (found := objective(x + length * change)) <= worst:
                break
        else:
            return x, True
        stalled, x, value = found == value, x + float(length) * change, found
        if stalled or promise <= enough:
            return x, True
    return x, math.isinf(value)

"""The one solver for the linear estimates, under any criterion.

    minimise f(offset + A x)   over a `FeasibleSet` of x

f is a `Misfit`, `offset` is (points,) and A is (points, estimates). Squares take one least-squares
solve, and a piecewise linear loss one linear program. Any other loss takes Newton's method with a
backtracking line search; each step is a weighted least-squares solve within the same limits, as
in iteratively reweighted least squares.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import SolverError
from spatialfit.monitor import Stopped, checkpoint, current_monitor
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import bounded_least_squares, lengths
from spatialfit.numerics.misfit import Misfit
from spatialfit.numerics.piecewise import least_piecewise
from spatialfit.numerics.wide import WIDE

_SETTLED = 1e-11  # what a further step may promise, relatively: 10,000 times below any gap
# An exponential's tail is crossed one unit a step: floats end at 709, and digits at 37.
_MOST_STEPS = {True: 1000, False: 50}
_IN_TAIL = 1e-7  # a working weight, relative to the objective, that no longer shows in it
_DEEPEST = 1e-70  # such a weight: past it, a column's entries may differ by 35 powers of ten
_STILL = 0.25  # of a log or a logit: down a tail, each of Newton's steps moves it by 1
_TAIL_STEP_LENGTHS = (24.0, 8.0, 3.0, 1.0)
_MOST_TAIL_STEPS = 30
_GRACE_SECONDS = 1.0  # past a stop; every solve of a usual size ends exactly within it
_ROUGH_STEPS = 40  # of a gradient method, after the time is up: a moment even for huge tables
_STEP_LENGTHS = 0.5 ** np.arange(60)  # of a step, down to one that changes no digit
# Each stage leaves the next a start that is ten doublings from its answer. The last is as near
# to the edge as a mean can be while its curvature stays finite.
_SOFTNESS = (*10.0 ** -np.arange(2, 20, 3), 1e-30, 1e-50, 1e-90)
_Step = Callable[[Floats, Floats, Floats], Floats]


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The x that are allowed: `lower <= x <= upper`, and the `constraints`."""

    lower: Floats
    upper: Floats
    constraints: Constraints

    def least_squares(self, matrix: Floats, target: Floats) -> Floats | None:
        """The allowed x that minimises |matrix @ x - target|; None if no x is allowed."""
        return bounded_least_squares(matrix, target, self.lower, self.upper, self.constraints)

    def contains(self, x: Floats) -> bool:
        """Whether x is allowed."""
        within = (self.lower <= x).all() and (x <= self.upper).all()
        return bool(within and not self.constraints.violated(x).any())

    def around(self, x: Floats) -> FeasibleSet:
        """The steps that are allowed from a feasible x."""
        return FeasibleSet(self.lower - x, self.upper - x, self.constraints.around(x))


def minimise(
    misfit: Misfit, offset: Floats, matrix: Floats, feasible: FeasibleSet, deep: bool = False
) -> Floats | None:
    """The best x for the predictor `offset + matrix @ x`, or None if no x is feasible.

    Where an estimate has no finite best value, x stops once the objective no longer changes; with
    `deep` it goes on until those points' slopes are 0 for all purposes.

    If the misfit is not convex, x is a local minimum. A solve with very many columns can be cut
    short by the current monitor, which is then marked as `abandoned`. It returns a rough answer,
    or raises `Stopped` if there are constraints or correlated errors.
    """
    if matrix.shape[1] <= WIDE:
        return _solve(misfit, offset, matrix, feasible, deep)
    monitor = current_monitor()
    try:
        with monitor.stoppable(_GRACE_SECONDS):
            return _solve(misfit, offset, matrix, feasible, deep)
    except Stopped:
        monitor.abandoned = True
        if feasible.constraints or misfit.whiten:
            raise
        return _rough_solution(misfit.softened(_SOFTNESS[0]), offset, matrix, feasible)


def _rough_solution(
    misfit: Misfit, offset: Floats, matrix: Floats, feasible: FeasibleSet
) -> Floats:
    """A few steps of L-BFGS-B, which need no dense factorisation."""
    from scipy.optimize import minimize
    from scipy.sparse import csc_array

    scale = lengths(matrix)
    columns = csc_array(matrix) / scale

    def objective(x: Floats) -> tuple[float, Floats]:
        predictor = offset + columns @ x
        return float(misfit.total(predictor)), columns.T @ misfit.derivatives(predictor)[0]

    bounds = np.column_stack([feasible.lower, feasible.upper]) * scale[:, None]
    start, options = np.zeros(len(scale)).clip(*bounds.T), {"maxfun": _ROUGH_STEPS}
    found = minimize(objective, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
    return np.asarray(found.x / scale).clip(feasible.lower, feasible.upper)


def _solve(
    misfit: Misfit, offset: Floats, matrix: Floats, feasible: FeasibleSet, deep: bool
) -> Floats | None:
    target = misfit.measured - offset
    if misfit.criterion.quadratic:
        return feasible.least_squares(misfit.whitened(matrix), misfit.whitened(target))
    if (prices := misfit.criterion.prices) and matrix.shape[1]:
        bounds = feasible.lower, feasible.upper
        return least_piecewise(
            matrix, target, misfit.weights, prices, *bounds, feasible.constraints
        )

    def step(x: Floats, sqrt_weights: Floats, residual: Floats) -> Floats:
        found = feasible.around(x).least_squares(
            misfit.weighted(matrix.T, sqrt_weights).T, residual
        )
        assert found is not None, "standing still is feasible"
        return found

    x = first_fit(misfit, offset, matrix, feasible)
    if x is None or not len(x):
        return x
    x = newton(misfit, offset, matrix, x, step)[0]
    if misfit.convex and misfit.link.wrapper:
        further = down_the_tails(misfit, offset, matrix, x, step, feasible.contains, _DEEPEST)
        value, gained = (float(misfit.total(offset + matrix @ each)) for each in (x, further))
        if deep or gained < value - 10 * _enough(misfit, value):
            x = further
    return np.clip(x, feasible.lower, feasible.upper)


def down_the_tails(
    misfit: Misfit,
    offset: Floats,
    matrix: Floats,
    x: Floats,
    step: _Step,
    allowed: Callable[[Floats], bool],
    depth: float,
    penalty: Callable[[Floats], float] = lambda x: 0.0,
) -> Floats:
    """Go on from where `newton` ended, for as long as its step would still move some predictor.

    Under a log or a logit, a point that is fitted with near certainty gains nothing more, but may
    still dominate a column's curvature. Newton's step then predicts no gain, although a far longer
    one would reach the column's other points. So the steps are lengthened, until such points have
    working weights below `depth`.
    """

    def objective(x: Floats) -> float:
        return float(misfit.total(offset + matrix @ x)) + penalty(x)

    for _ in range(_MOST_TAIL_STEPS):
        predictor = offset + matrix @ x
        sqrt_weights, residual = misfit.working(predictor)
        value, squares = objective(x), sqrt_weights**2
        in_tail = (squares > depth) & (squares < _IN_TAIL * max(value, 1.0))
        if not (in_tail.any() and math.isfinite(value)):
            break
        change = step(x, sqrt_weights, residual)
        if np.abs(matrix[in_tail] @ change).max() < _STILL:
            break
        worst = value + _enough(misfit, value)
        for length in _TAIL_STEP_LENGTHS:
            moved = x + length * change
            if length > 1 and not allowed(moved):
                continue
            if objective(moved) <= worst:
                x = moved
                break
        else:
            break
        for _ in range(2):  # the last small step of one run may itself leave the tail behind
            x = _newton_steps(misfit, offset, matrix, x, step, penalty, _MOST_STEPS[False])[0]
    return x


def _enough(misfit: Misfit, value: float) -> float:
    """A gain that is too small to be worth another step."""
    return max(_SETTLED * abs(value), misfit.negligible / 10)


def first_fit(
    misfit: Misfit, offset: Floats, matrix: Floats, feasible: FeasibleSet
) -> Floats | None:
    """A start for Newton's method: the better of a weighted and a plain fit to the first guess."""
    guess, soft = misfit.first_guess(), misfit.softened(_SOFTNESS[0])
    sqrt_weights = np.sqrt(misfit.weights) * soft.working(guess)[0].clip(1e-100)
    starts = [
        feasible.least_squares(misfit.weighted(matrix.T, each).T, (guess - offset) * each)
        for each in (sqrt_weights, np.sign(misfit.weights))
    ]
    solved = [x for x in starts if x is not None]
    return min(solved, key=lambda x: float(soft.total(offset + matrix @ x)), default=None)


def newton(
    misfit: Misfit,
    offset: Floats,
    matrix: Floats,
    x: Floats,
    step: _Step,
    penalty: Callable[[Floats], float] = lambda x: 0.0,
    to_convergence: bool = True,
) -> tuple[Floats, Misfit]:
    """Minimise the misfit plus a convex `penalty`, from x. Returns x, and the misfit as softened.

    `step(x, sqrt_weights, residual)` gives the best step under the penalty and the quadratic model
    of `Misfit.working`. Unless `to_convergence`, it ends after a few dozen steps in any case.
    """
    for softness in _SOFTNESS:
        soft = misfit.softened(softness if misfit.convex or softness == _SOFTNESS[0] else 0.0)
        x, settled = _newton_steps(
            soft, offset, matrix, x, step, penalty, _MOST_STEPS[to_convergence]
        )
        if to_convergence and misfit.convex and not settled:
            remedy = "Give them bounds, or use --backend local."
            raise SolverError("the linear estimates did not settle", remedy=remedy)
        if not soft.is_softened_at(offset + matrix @ x):
            break
    return x, soft


def _newton_steps(
    misfit: Misfit,
    offset: Floats,
    matrix: Floats,
    x: Floats,
    step: _Step,
    penalty: Callable[[Floats], float],
    most: int,
) -> tuple[Floats, bool]:
    """At most `most` steps at one softness. Returns x, and whether it converged."""

    def objective(x: Floats) -> float:
        return float(misfit.total(offset + matrix @ x)) + penalty(x)

    value = objective(x)
    for _ in range(most if math.isfinite(value) else 0):
        if len(x) > WIDE:
            checkpoint()
        sqrt_weights, residual = misfit.working(offset + matrix @ x)
        change = step(x, sqrt_weights, residual)
        moved = misfit.weighted(matrix @ change, sqrt_weights)
        predicted_gain = float(moved @ (2 * residual - moved)) + penalty(x) - penalty(x + change)
        enough = _enough(misfit, value)
        # The last step gains less than rounding can show, yet it doubles the slopes' digits.
        worst = value + (enough if predicted_gain <= enough else 0)
        for length in _STEP_LENGTHS:
            if (found := objective(x + length * change)) <= worst:
                break
        else:
            return x, True
        stalled, x, value = found == value, x + float(length) * change, found
        if stalled or predicted_gain <= enough:
            return x, True
    return x, math.isinf(value)

"""Minimise -2 log L from one start, by damped Newton steps within bounds and constraints.

With g (k,) the gradient and H (k, k) the approximate Hessian by the k free parameters, a step d in
their working coordinates solves

    minimise g'd + d' (|H + A| + damping * D^2) d / 2,   within the bounds and the constraints.

The diagonal D scales the parameters. |.| makes the scaled matrix's eigenvalues positive, so that
the step goes downhill. H leaves out some second derivatives, and the correction A learns them from
the changes of g by symmetric rank-one (SR1) updates: a structured quasi-Newton method.

`descent.damping` accepts or rejects the steps.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.descent.candidate import Candidate
from spatialfit.descent.damping import DampedStep, LocalModel, damped_descent
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.monitor import Monitor
from spatialfit.numerics.least_squares import bounded_least_squares

# Tolerances: the predicted decrease of -2 log L at which a descent stops. Its square root is the
# error that is left, in standard errors.
FINE = 1e-10
ROUGH = 1e-5
NOISE = 1e-6  # a smaller predicted decrease that fails is rounding, or the error of a difference
_MAX_STEPS = 300  # most descents take under ten; one towards no bound at all takes dozens
_MOST_GAIN = 10  # times the predicted decrease: a heavy tail, seven sds out, can fall that far
_LONGEST_LOG_STEP = 2.0
_UPDATE_BELOW = 4.0  # a step that predicts less stays where what H leaves out is about constant
_LEAST_DAMPING = 1e-10  # which keeps a direction of no curvature from taking an endless step
_RAISED_DAMPING = 1e-3  # the least after a poor step; less would hardly shorten the next


def descend(
    likelihood: Likelihood,
    start: Candidate,
    free: Ints,
    monitor: Monitor,
    tolerance: float = ROUGH,
    to_beat: float = math.inf,
) -> Candidate:
    """A local minimum over the `free` parameters. It gives up once it cannot reach `to_beat`."""
    if math.isinf(start.objective) or not len(free):
        return start
    model = _NewtonModel(likelihood, start, free, tolerance, to_beat)
    return damped_descent(model, _MAX_STEPS, monitor)


class _NewtonModel(LocalModel):
    """-2 log L to second order at the current point."""

    first_damping = _LEAST_DAMPING  # most starts are near the optimum, where full steps are best

    def __init__(
        self, likelihood: Likelihood, start: Candidate, free: Ints, tolerance: float, to_beat: float
    ) -> None:
        self._likelihood = likelihood
        self._free = free
        self._tolerance = tolerance
        self._to_beat = to_beat
        self.current = start
        self._quadratic = likelihood.quadratic(start, free)
        self._correction = np.zeros((len(free), len(free)))
        self._full_step: DampedStep | None = None  # cached until the model changes
        self._stalled = False

    @property
    def least_decrease(self) -> float:
        return min(self._tolerance, NOISE)

    def is_finished(self) -> bool:
        """Whether the full Newton step is undefined, negligible, or far short of `to_beat`."""
        if self._stalled or not np.isfinite(self._quadratic.hessian).all():
            return True
        predicted = self.step(_LEAST_DAMPING).predicted_decrease
        out_of_reach = _MOST_GAIN * predicted < self.current.objective - self._to_beat
        return out_of_reach or not predicted > self._tolerance

    def step(self, damping: float) -> DampedStep:
        if damping > _LEAST_DAMPING:
            return self._solve(damping)
        self._full_step = self._full_step or self._solve(_LEAST_DAMPING)
        return self._full_step

    def evaluate(self, step: DampedStep) -> Candidate:
        unknowns = self._likelihood.unknowns
        values = unknowns.moved(self.current.values, self._free, step.change)
        values[unknowns.random] += (
            self._quadratic.mode_derivatives @ step.change
        )  # a start for the modes
        return self._likelihood.at(values)

    def accept(self, step: DampedStep, trial: Candidate) -> None:
        before, after = self._quadratic, self._likelihood.quadratic(trial, self._free)
        self.current = trial
        self._quadratic = after
        self._full_step = None
        if step.predicted_decrease > _UPDATE_BELOW:
            self._correction[:] = 0
            return
        # The SR1 update, skipped as usual where its denominator is small.
        hessian = after.hessian + self._correction
        secant_error = after.gradient - before.gradient - hessian @ step.change
        scale = np.sqrt(np.where(after.scales > 0, after.scales, 1.0))
        norms = np.linalg.norm(secant_error / scale) * np.linalg.norm(step.change * scale)
        denominator = secant_error @ step.change
        if abs(denominator) > norms / 100:
            self._correction += np.outer(secant_error, secant_error) / denominator

    def next_damping(self, damping: float, gain_ratio: float, rejections: int) -> float:
        """Marquardt's rule, of fixed factors.

        Nielsen's, which least squares uses, grows too fast for the plateaus of a likelihood. It
        left a zero-inflated fit 3.3 higher in -2 log L.
        """
        if gain_ratio > 0.25:
            return max(damping / 8, _LEAST_DAMPING)
        return max(damping * (8 if rejections else 2), _RAISED_DAMPING)

    def reject(self, step: DampedStep) -> bool:
        """Drop the correction, if there is one, before the damping is raised."""
        if self._correction.any():
            self._correction[:] = 0
            self._full_step = None
            return True
        self._stalled = step.predicted_decrease < NOISE
        return False

    def _solve(self, damping: float) -> DampedStep:
        unknowns, quadratic = self._likelihood.unknowns, self._quadratic
        values, free = self.current.values, self._free
        lower, upper = unknowns.step_bounds(values, free)
        longest = np.where(unknowns.logged[free], _LONGEST_LOG_STEP, np.inf)
        lower, upper = np.maximum(lower, -longest), np.minimum(upper, longest)
        # A parameter that the gradient presses against its bound stays there.
        at_bound = np.where(quadratic.gradient > 0, lower == 0, upper == 0)
        moving = np.flatnonzero(~at_bound | unknowns.constraints.involved[free])
        change = np.zeros(len(free))
        if not len(moving):
            return DampedStep(change, 0.0)
        lower, upper = lower[moving], upper[moving]
        # A parameter that the fit barely depends on is held back by the width of its bounds.
        scale = np.sqrt(quadratic.scales[moving] + (upper - lower) ** -2.0)
        scale[scale == 0] = 1
        hessian = (quadratic.hessian + self._correction)[np.ix_(moving, moving)]
        eigenvalues, eigenvectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        # Up to a constant, the quadratic is |matrix @ d - target|^2 / 2.
        roots = np.sqrt(np.abs(eigenvalues) + damping)
        matrix = (eigenvectors * roots).T * scale
        target = -(quadratic.gradient[moving] / scale) @ eigenvectors / roots
        solution = unbounded = eigenvectors @ (target / roots) / scale
        if unknowns.constraints or not ((lower < unbounded) & (unbounded < upper)).all():
            rows = unknowns.constraints.given(values, free[moving]).around(values[free[moving]])
            solution = bounded_least_squares(matrix, target, lower, upper, rows)
        assert solution is not None, "standing still is feasible"
        change[moving] = solution
        image = matrix @ solution
        return DampedStep(change, float(image @ (target - image / 2)))

"""Minimise a criterion from one start, by the Levenberg-Marquardt method with variable projection.

With r (n,) the weighted residuals at n points and J (n, k) their Jacobian for the k free
parameters, a step d solves

    minimise |r - J d|^2 + damping * |D d|^2,   within the bounds and the linear constraints,

where the diagonal D holds the lengths of J's columns (Marquardt's scaling). The criterion decides
the rest:

- Least squares: after each step the linear parameters are solved for exactly, so that only the
  nonlinear ones are damped. This is Golub and Pereyra's variable projection.
- Another smooth loss: r and J are those of iteratively reweighted least squares. The linear
  parameters would need an iteration of their own, so they take damped steps with the others.
- A piecewise linear loss (absolute, quantile): the step is a linear program within a box that
  shrinks as the damping grows, which is sequential linear programming with a trust region.
  Variable projection applies here too.

`descent.damping` accepts or rejects the steps.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.separable import Separable
from spatialfit.descent.candidate import Candidate, replaced
from spatialfit.descent.damping import DampedStep, LocalModel, damped_descent
from spatialfit.descent.linear_part import fit_linear
from spatialfit.monitor import Monitor
from spatialfit.numerics.least_squares import bounded_least_squares
from spatialfit.numerics.piecewise import least_piecewise

_BOX_SIZE = 0.03  # over the damping: at first, a linear program may move the fit by 3 residuals
_NEAR = 1e-2  # a relative gain below which the objective is nearly quadratic over a step
_NOISE = 1e-13  # and one below which rounding hides its curvature
_MOST_CORRECTION = 20.0  # the factor by which one step may change the model's curvature
_LARGEST = 1e100  # columns beyond it or its inverse could not be squared and multiplied


class CriterionObjective:
    """The objective of one problem as a function of its parameters, and its local minimisation.

    Attributes:
        linear: Positions of the parameters that can move and that the predictor is linear in.
        nonlinear: Positions of the other parameters that can move.
        projects: Whether one solve gives the linear parameters, so variable projection applies.
    """

    def __init__(self, separable: Separable, monitor: Monitor) -> None:
        self.separable = separable
        self.problem = problem = separable.problem
        self.monitor = monitor
        self.differentiator = Differentiator(problem)
        self.lower, self.upper = problem.parameters.lower, problem.parameters.upper
        movable = problem.relevant & (self.lower < self.upper)
        self.linear = np.array([p for p in separable.linear if movable[p]], dtype=np.intp)
        self.nonlinear = np.array([p for p in separable.grids if movable[p]], dtype=np.intp)
        criterion = problem.model.criterion
        self.projects = criterion.quadratic or criterion.prices is not None

    def at(self, values: Floats) -> Candidate:
        """These values as they are, with their objective."""
        problem = self.problem
        fitted = self.differentiator.predict(values, problem.predictor)
        valid = np.isfinite(fitted).all() and not problem.constraints.violated(values).any()
        return Candidate(float(problem.misfit.total(fitted)) if valid else math.inf, values)

    def solved(self, values: Floats, quickly: bool = False) -> Candidate:
        """The values with their linear part fitted; if `quickly`, by one least-squares solve."""
        problem, linear = self.problem, self.separable.solved
        if not len(linear):
            return self.at(values)
        offset, matrix = self.differentiator.linearise(
            replaced(values, linear, 0), linear, problem.predictor
        )
        if not (np.abs(offset).max() < _LARGEST and np.abs(matrix).max() < _LARGEST):
            return Candidate(math.inf, values)
        matrix[:, np.abs(matrix).max(axis=0) < 1 / _LARGEST] = 0
        approximately = quickly and not problem.model.criterion.quadratic
        fit = fit_linear(self.separable, values, offset, matrix, approximately)
        if fit is None:
            return Candidate(math.inf, values)
        fitted_values, objective = fit
        return Candidate(objective, fitted_values)

    def descend(self, start: Candidate, moving: Ints, steps: int, tolerance: float) -> Candidate:
        """A local minimum over the linear parameters and the nonlinear ones in `moving`.

        It stops after `steps` steps, or when none predicts a relative decrease of `tolerance`.
        """
        has_work = len(moving) or (len(self.linear) and not self.projects)
        if math.isinf(start.objective) or not has_work or self.monitor.stop:
            return start
        model = _GaussNewtonModel(self, start, moving, tolerance)
        return damped_descent(model, steps, self.monitor)


class _GaussNewtonModel(LocalModel):
    """The criterion with the predictor linearised at the current point."""

    first_damping = 1e-2  # so that the first step is near the undamped one

    def __init__(
        self, descent: CriterionObjective, start: Candidate, moving: Ints, tolerance: float
    ) -> None:
        self._descent = descent
        self._problem = descent.problem
        self._tolerance = tolerance
        self._free = np.concatenate([moving, descent.linear])
        self._first_linear = len(moving)
        self._lower, self._upper = descent.lower[self._free], descent.upper[self._free]
        self.current = start
        self._residual, self._jacobian = self._linearised()

    @property
    def least_decrease(self) -> float:
        return self._tolerance * self.current.objective

    def is_finished(self) -> bool:
        """Whether the fit is exact."""
        return self.current.objective <= self._problem.negligible() * 1e-6

    def step(self, damping: float) -> DampedStep:
        residual, jacobian, free = self._residual, self._jacobian, self._free
        criterion = self._problem.misfit.criterion
        values = self.current.values[free]
        lower, upper = self._lower - values, self._upper - values
        constraints = self._problem.constraints.given(self.current.values, free).around(values)
        if criterion.prices:
            residual_size = float(np.linalg.norm(residual))
        else:
            residual_size = math.sqrt(abs(self.current.objective))
        # A parameter that the fit barely depends on is held back by the width of its bounds.
        scale = np.hypot(np.linalg.norm(jacobian, axis=0), residual_size / (upper - lower))
        if self._descent.projects:
            scale[self._first_linear :] = 0

        if criterion.prices:
            with np.errstate(divide="ignore"):
                radius = _BOX_SIZE * residual_size / (scale * damping)
            box = np.maximum(lower, -radius), np.minimum(upper, radius)
            change = least_piecewise(
                jacobian, residual, np.ones(len(residual)), criterion.prices, *box, constraints
            )
            assert change is not None, "standing still is feasible"
            before = criterion.loss(residual, 0 * residual)
            after = criterion.loss(residual, jacobian @ change)
            return DampedStep(change, float((before - after).sum()))

        matrix = np.vstack([jacobian, np.diag(math.sqrt(damping) * scale)])
        target = np.concatenate([residual, np.zeros(len(free))])
        change = bounded_least_squares(matrix, target, lower, upper, constraints)
        assert change is not None, "standing still is feasible"
        fit_change = jacobian @ change
        return DampedStep(change, float(fit_change @ (2 * residual - fit_change)))

    def evaluate(self, step: DampedStep) -> Candidate:
        before, lower, upper = self.current.values[self._free], self._lower, self._upper
        # A step to a bound lands on it exactly.
        after = np.where(step.change <= lower - before, lower, before + step.change)
        after = np.where(step.change >= upper - before, upper, after).clip(lower, upper)
        values = replaced(self.current.values, self._free, after)
        return self._descent.solved(values) if self._descent.projects else self._descent.at(values)

    def accept(self, step: DampedStep, trial: Candidate) -> None:
        before, self.current = self.current, trial
        self._residual, self._jacobian = self._linearised()
        gain = before.objective - trial.objective
        if gain < _NEAR * trial.objective and not self._problem.misfit.criterion.prices:
            self._correct_curvature(before, trial)

    def _correct_curvature(self, before: Candidate, after: Candidate) -> None:
        """Give the model the curvature that the last step showed along its own direction.

        Where residuals are large, Gauss-Newton's is off by a constant factor, and the steps would
        converge only linearly. Rescaling r and J in opposite ways keeps the gradient J'r.
        """
        along = self._jacobian @ (after.values - before.values)[self._free]
        square = float(along @ along)
        curvature = before.objective - after.objective - 2 * float(along @ self._residual)
        if square > _NOISE * after.objective and curvature > 0:
            root = math.sqrt(np.clip(curvature / square, 1 / _MOST_CORRECTION, _MOST_CORRECTION))
            self._jacobian += np.outer(along, (root - 1) / square * along @ self._jacobian)
            self._residual += along * ((1 / root - 1) / square * along @ self._residual)

    def next_damping(self, damping: float, gain_ratio: float, rejections: int) -> float:
        """Nielsen's rule: a smooth function of the ratio, and ever faster growth on rejection."""
        if rejections:
            return damping * 2.0 ** (rejections + 1)
        return damping * max(0.1, 1 - (2 * min(gain_ratio, 1) - 1) ** 3)

    def _linearised(self) -> tuple[Floats, Floats]:
        """The weighted residuals r (n,) and their Jacobian J (n, k) at the current point."""
        misfit = self._problem.misfit
        fitted, jacobian = self._descent.differentiator.linearise(
            self.current.values, self._free, self._problem.predictor
        )
        if misfit.criterion.quadratic:
            jacobian = misfit.whitened(jacobian.clip(-_LARGEST, _LARGEST))
            return misfit.whitened(misfit.measured - fitted), jacobian
        if misfit.criterion.prices:
            row_weights = misfit.weights
            residual = (misfit.measured - fitted) * row_weights
        else:
            row_weights, residual = misfit.working(fitted)
        with np.errstate(over="ignore"):
            return residual, misfit.weighted(jacobian.T, row_weights).T.clip(-_LARGEST, _LARGEST)

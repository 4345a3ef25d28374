"""Go downhill from one start within bounds and constraints, solving the linear part out.

A smooth loss takes Levenberg-Marquardt steps; one of two straight lines takes linear-programming
steps in a box. A step that overflows is simply refused, and the trust region shrinks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.separable import Separable
from spatialfit.descent.linear_part import fit_linear
from spatialfit.monitor import Monitor
from spatialfit.numerics.least_squares import bounded_least_squares
from spatialfit.numerics.piecewise import least_piecewise

# Marquardt's damping, relative to the columns' lengths: a first step near Gauss and Newton's, and
# limits beyond which it no longer changes a digit. A refusal doubles its rate of growth.
_FIRST_DAMPING, _FIRST_GROWTH, _MOST_DAMPING = 1e-2, 4.0, 1e20
_REACH = 0.03  # of a linear program's box: at first, a step may move the fit by 3 residuals
_LARGEST = 1e100  # columns beyond it or its inverse could not be squared and multiplied


@dataclass(frozen=True, eq=False)
class Candidate:
    objective: float  # infinite where the model is not finite or a constraint is missed
    values: Floats


class Descent:
    """The objective of one problem as a function of its parameters."""

    def __init__(self, separable: Separable, monitor: Monitor) -> None:
        self.separable, self.problem, self.monitor = separable, separable.problem, monitor
        self.model = Differentiator(self.problem)
        self.lower, self.upper = self.problem.parameters.lower, self.problem.parameters.upper
        movable = self.problem.relevant & (self.lower < self.upper)
        self.linear = np.array([p for p in separable.linear if movable[p]], dtype=np.intp)
        self.nonlinear = np.array([p for p in separable.grids if movable[p]], dtype=np.intp)
        self._misfit, criterion = self.problem.misfit, self.problem.model.criterion
        # Where one solve gives the linear part, it follows every step. Otherwise it moves along.
        self._direct = criterion.quadratic or criterion.prices is not None

    def at(self, values: Floats) -> Candidate:
        fitted = self.model.predict(values, self.problem.predictor)
        valid = np.isfinite(fitted).all() and not self.problem.constraints.violated(values).any()
        return Candidate(float(self._misfit.total(fitted)) if valid else math.inf, values)

    def solved(self, values: Floats, quickly: bool = False) -> Candidate:
        """The values with their linear part fitted; if `quickly`, by one least-squares solve."""
        separable, linear = self.separable, self.separable.solved
        if not len(linear):
            return self.at(values)
        base = values.copy()
        base[linear] = 0
        offset, matrix = self.model.linearise(base, linear, self.problem.predictor)
        if not (np.abs(offset).max() < _LARGEST > np.abs(matrix).max()):
            return Candidate(math.inf, values)
        matrix[:, np.abs(matrix).max(axis=0) < 1 / _LARGEST] = 0
        found = fit_linear(
            separable, values, offset, matrix, quickly and not self._misfit.criterion.quadratic
        )
        return Candidate(math.inf, values) if found is None else Candidate(found[1], found[0])

    def descend(self, start: Candidate, moving: Ints, steps: int, tolerance: float) -> Candidate:
        """Improve the linear and the `moving` parameters until a step promises too little."""
        free = np.concatenate([moving, self.linear])
        if math.isinf(start.objective) or not len(moving if self._direct else free):
            return start
        here, damping, refused, growth = start, _FIRST_DAMPING, False, _FIRST_GROWTH
        residual, jacobian = self._linearised(here.values, free)
        for _ in range(steps):
            if self.monitor.stop or here.objective <= self.problem.negligible() * 1e-6:
                break
            step, promise = self._step(here, free, len(moving), residual, jacobian, damping)
            if not promise > tolerance * here.objective:
                if refused or damping < 1 / _MOST_DAMPING:
                    break
                loose = self._step(here, free, len(moving), residual, jacobian, 1 / _MOST_DAMPING)
                if not loose[1] > tolerance * here.objective:
                    break
                damping /= 1000  # it is the damping that holds the step back
                continue
            values = here.values.copy()
            values[free] = self._moved(values[free], step, self.lower[free], self.upper[free])
            trial = self.solved(values) if self._direct else self.at(values)
            gain = (here.objective - trial.objective) / promise
            refused = not gain > 0
            if refused:
                damping, growth = damping * growth, growth * 2
                if damping > _MOST_DAMPING:
                    break
                continue
            damping, growth = damping * max(0.1, 1 - (2 * min(gain, 1) - 1) ** 3), _FIRST_GROWTH
            here = trial
            residual, jacobian = self._linearised(here.values, free)
        return here

    @staticmethod
    def _moved(values: Floats, step: Floats, lower: Floats, upper: Floats) -> Floats:
        """A step to a bound lands on it exactly."""
        moved = np.where(step <= lower - values, lower, values + step)
        return np.clip(np.where(step >= upper - values, upper, moved), lower, upper)

    def _linearised(self, values: Floats, free: Ints) -> tuple[Floats, Floats]:
        """Residuals whose squares, or two straight lines, model the objective; and their slopes."""
        misfit = self._misfit
        fitted, jacobian = self.model.linearise(values, free, self.problem.predictor)
        if misfit.criterion.quadratic:
            jacobian = misfit.whitened(jacobian.clip(-_LARGEST, _LARGEST))
            return misfit.whitened(misfit.measured - fitted), jacobian
        if misfit.criterion.prices:
            slope, residual = misfit.weights, (misfit.measured - fitted) * misfit.weights
        else:
            slope, residual = misfit.working(fitted)
        with np.errstate(over="ignore"):
            return residual, np.clip(jacobian * slope[:, None], -_LARGEST, _LARGEST)

    def _step(
        self,
        here: Candidate,
        free: Ints,
        moving: int,
        residual: Floats,
        jacobian: Floats,
        damping: float,
    ) -> tuple[Floats, float]:
        values = here.values[free]
        lower, upper = self.lower[free] - values, self.upper[free] - values
        constraints = self.problem.constraints.given(here.values, free).around(values)
        # A parameter that the fit barely feels is held back by the width of its bounds instead.
        prices = self._misfit.criterion.prices
        length = float(np.linalg.norm(residual)) if prices else math.sqrt(abs(here.objective))
        stiffness = np.hypot(np.linalg.norm(jacobian, axis=0), length / (upper - lower))
        if self._direct:
            stiffness[moving:] = 0
        if prices:
            with np.errstate(divide="ignore"):
                reach = _REACH * length / (stiffness * damping)
            box = np.maximum(lower, -reach), np.minimum(upper, reach)
            step = least_piecewise(
                jacobian, residual, np.ones(len(residual)), prices, *box, constraints
            )
            assert step is not None, "standing still is feasible"
            loss = self._misfit.criterion.loss
            return step, float(
                (loss(residual, 0 * residual) - loss(residual, jacobian @ step)).sum()
            )
        matrix = np.vstack([jacobian, np.diag(math.sqrt(damping) * stiffness)])
        target = np.concatenate([residual, np.zeros(len(free))])
        step = bounded_least_squares(matrix, target, lower, upper, constraints)
        assert step is not None, "standing still is feasible"
        moved = jacobian @ step
        return step, float(moved @ (2 * residual - moved))

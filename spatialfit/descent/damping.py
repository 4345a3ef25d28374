"""Find a local minimum by damped steps: the loop of the Levenberg-Marquardt method.

A `LocalModel` approximates the objective f around the current point x. It proposes the step d that
minimises the approximation plus the penalty `damping` * |D d|^2, where D scales the parameters.
The step is judged by the gain ratio

    (f(x) - f(x + d)) / (the decrease that the approximation predicted).

It is accepted if the ratio is positive. The damping then falls if the ratio is near 1, and rises if
it is small or negative. A step to where f overflows is simply rejected.

There are two models, as a marginal likelihood is no sum over residuals and so has no Jacobian:
Gauss-Newton in `descent.levenberg_marquardt`, and Newton in `likelihood.newton`.

SciPy's optimisers do not serve. `least_squares` reached the same optimum of an eight-parameter
growth model in the same time, but it takes no linear constraints and no absolute or quantile loss.
L-BFGS-B takes no linear constraints either, and on eleven likelihood fits it was 3 times slower.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from spatialfit.arrays import Floats
from spatialfit.descent.candidate import Candidate
from spatialfit.monitor import Monitor

_LEAST_DAMPING, _MOST_DAMPING = 1e-20, 1e20  # beyond these it no longer changes a digit


@dataclass(frozen=True, eq=False)
class DampedStep:
    """A `change` for each free parameter, and the decrease in the objective that it predicts."""

    change: Floats
    predicted_decrease: float


class LocalModel(ABC):
    """An approximation of the objective around the `current` point, which moves with it."""

    first_damping: ClassVar[float]
    current: Candidate

    @property
    @abstractmethod
    def least_decrease(self) -> float:
        """A step is worth trying only if it predicts a larger decrease than this."""

    @abstractmethod
    def is_finished(self) -> bool:
        """Whether the model has a reason of its own to stop at the current point."""

    @abstractmethod
    def step(self, damping: float) -> DampedStep:
        """The best step under this damping that keeps to the bounds and the constraints."""

    @abstractmethod
    def evaluate(self, step: DampedStep) -> Candidate:
        """The point that the step leads to, with its true objective."""

    @abstractmethod
    def accept(self, step: DampedStep, trial: Candidate) -> None:
        """Make `trial`, to which the step led, the current point."""

    @abstractmethod
    def next_damping(self, damping: float, gain_ratio: float, rejections: int) -> float:
        """The damping after a step with this ratio, and so many rejected steps in a row."""

    def reject(self, step: DampedStep) -> bool:
        """Note a failed step. True if the model has changed, so that the damping need not."""
        return False


def damped_descent(model: LocalModel, max_steps: int, monitor: Monitor) -> Candidate:
    """The model's current point once no step predicts enough, or the steps or the time run out."""
    damping = model.first_damping
    rejections = 0
    for _ in range(max_steps):
        if monitor.stop or model.is_finished():
            break
        step = model.step(damping)
        if not step.predicted_decrease > model.least_decrease:
            if rejections or damping < _LEAST_DAMPING:
                break
            if not model.step(_LEAST_DAMPING).predicted_decrease > model.least_decrease:
                break
            damping /= 1000  # it is only the damping that holds the step back
            continue
        trial = model.evaluate(step)
        gain_ratio = (model.current.objective - trial.objective) / step.predicted_decrease
        if gain_ratio > 0:
            model.accept(step, trial)
            rejections = 0
        elif model.reject(step):
            continue
        else:
            rejections += 1
        damping = model.next_damping(damping, gain_ratio, rejections)
        if damping > _MOST_DAMPING:
            break
    return model.current

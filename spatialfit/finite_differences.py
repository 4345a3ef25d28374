"""Finite differences, for the derivatives that have no formula, and the step that each one takes.

A difference with the relative step h has a truncation error of order h (forward) or h^2 (central).
Its rounding error is of order e / h, or e / h^2 for a second difference, where e is the relative
error of the function itself. Each step below balances the two.

Central differences are computed here. A forward difference is left to its caller, who already has
the function's value and must keep the step within a parameter's bounds. SciPy's `derivative` is
not used: it adapts its step by evaluating the function a dozen times or more, and these
derivatives are taken in the innermost loop of a fit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from spatialfit.arrays import Floats

# Central, relative to the argument: a first derivative of a plugin's function or loss.
# It is the cube root of the machine epsilon, at which a central difference is best.
FIRST_DERIVATIVE_STEP = 6e-6
# Central, relative to the argument: a second derivative, from first derivatives.
# It keeps about ten digits where those are exact, and allows for their being differences too.
SECOND_DERIVATIVE_STEP = 2e-5
# Central, in the log of the residual sd: two derivatives of a density's normalising constant.
# A second difference needs a long step, and the constant is all but a straight line there.
NORMALISER_STEP = 1e-3
# Forward, relative to a random effect's sd: the second derivative of a sum by that effect.
# The first derivatives are exact, and each costs a pass over the pairs, so one side must do.
RANDOM_EFFECT_STEP = 1e-5
# Forward, in the log of the range or relative to the nugget: derivatives of correlated errors.
# It is far above the rounding of a Cholesky factor, and far below a standard error.
CORRELATION_STEP = 1e-5
# Forward, in standard errors: the gradient of the log determinant in Laplace's approximation.
# It is longer than the others because the determinant is taken at modes found by iteration.
LOG_DETERMINANT_STEP = 1e-4


def partial_derivative(
    function: Callable[..., Floats], args: Sequence[Floats], index: int, least_size: float = 0.0
) -> Floats:
    """The derivative of an elementwise `function(*args)` with respect to `args[index]`.

    The step is relative to the argument's size, or to `least_size` where that is larger.
    """
    above, below, step = _either_side(args, index, FIRST_DERIVATIVE_STEP, least_size)
    return (function(*above) - function(*below)) / (2 * step)


def hessian_column(
    gradient: Callable[[list[Floats]], Sequence[Any]],
    args: Sequence[Floats],
    index: int,
    least_size: float = 0.0,
) -> list[Floats]:
    """The derivative of each entry of an elementwise `gradient(args)` by `args[index]`.

    The step is relative to the argument's size, or to `least_size` where that is larger.
    """
    above, below, step = _either_side(args, index, SECOND_DERIVATIVE_STEP, least_size)
    return [(high - low) / (2 * step) for high, low in zip(gradient(above), gradient(below))]


def derivatives_at_zero(function: Callable[[float], float], step: float) -> tuple[float, float]:
    """The first and the second derivative of a scalar function at 0, from three of its values."""
    below, middle, above = function(-step), function(0.0), function(step)
    return (above - below) / (2 * step), (above - 2 * middle + below) / step**2


def _either_side(
    args: Sequence[Floats], index: int, relative_step: float, least_size: float
) -> tuple[list[Floats], list[Floats], Floats]:
    """The arguments with one of them a step higher, the same a step lower, and that step."""
    size = np.maximum(np.abs(args[index]), least_size)
    step = relative_step * np.where(size > 0, size, 1.0)
    above, below = list(args), list(args)
    above[index] = args[index] + step
    below[index] = args[index] - step
    return above, below, step

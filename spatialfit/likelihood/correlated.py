"""The likelihood of normal errors that are correlated in space, given the random effects.

The n residuals r have the covariance s^2 L L', where s is the residual sd and the triangular L
depends on the range and the nugget. With the whitened errors z = L^-1 r / s, -2 times the
log-likelihood is

    D = the sum over the points of z_i^2 + 2 log L_ii + log(2 pi s^2).

Its Hessian is approximated as in Fisher's scoring, from the first derivatives of z and of
log(s L_ii). Derivatives by the range and the nugget are forward differences.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.finite_differences import CORRELATION_STEP
from spatialfit.likelihood.correlation import CorrelationFactor, SpatialCorrelation
from spatialfit.likelihood.expansion import Expansion, expand_total
from spatialfit.likelihood.forward_mode import ForwardMode
from spatialfit.likelihood.unknowns import Unknowns

_LEAST_NUGGET = 1e-3  # a smaller nugget still takes this one's difference step
_CACHED_FACTORS = 3  # the one at hand, and the two beside it that give its derivatives


@dataclass(frozen=True, eq=False)
class _WhitenedErrors:
    """L (`factor`), z (`errors`) and D (`value`)."""

    factor: CorrelationFactor
    errors: Floats
    value: float


class CorrelatedErrors:
    """D and its derivatives.

    `counts`, (n,), says how often each point's term of D is in the sample. A resample can repeat
    only those terms, since it is they that are independent.
    """

    has_kink = False

    def __init__(
        self,
        forward_mode: ForwardMode,
        unknowns: Unknowns,
        counts: Floats,
        correlation: SpatialCorrelation,
    ) -> None:
        self._forward_mode = forward_mode
        self._unknowns = unknowns
        self._correlation = correlation
        self._problem = forward_mode.problem
        self._counts = np.where(self._problem.weights > 0, counts, 0.0)
        self._factors: dict[tuple[float, float], CorrelationFactor | None] = {}

    def factor(self, values: Floats) -> CorrelationFactor | None:
        """L at the range and the nugget in `values`; None if rounding leaves no factor."""
        key = float(values[self._unknowns.range]), float(values[self._unknowns.nugget])
        if key not in self._factors and len(self._factors) >= _CACHED_FACTORS:
            del self._factors[next(iter(self._factors))]  # the least recently used
        self._factors[key] = self._factors.pop(key, None) or self._correlation.factor(*key)
        return self._factors[key]

    def difference_step(self, values: Floats, position: int) -> float | None:
        """The forward step for the range or the nugget, at which L is cached; None for others."""
        if position == self._unknowns.nugget:
            return CORRELATION_STEP * max(float(values[position]), _LEAST_NUGGET)
        return CORRELATION_STEP if position == self._unknowns.range else None

    def expand(self, values: Floats, wanted: Ints) -> Expansion:
        """D to second order, in the working coordinates of `wanted` and in the random effects."""
        unknowns, counts = self._unknowns, self._counts
        levels, sd = len(unknowns.random), values[unknowns.residual]
        mean = self._forward_mode.at(values, wanted).value(self._problem.model.prediction)
        residual = self._problem.response - mean.value
        whitened = self._whitened(values, residual)
        gradient_by_mean = np.zeros(len(counts))
        if whitened:
            gradient_by_mean = -2 * whitened.factor.transposed(counts * whitened.errors) / sd
        result = expand_total(mean, gradient_by_mean, values, wanted, levels)
        if whitened is None or not math.isfinite(whitened.value):
            result.value = math.inf
            return result
        result.value = whitened.value

        # The Jacobians of -z, by the wanted parameters and by the random effects.
        fixed, random = np.zeros((len(counts), len(wanted))), np.zeros((len(counts), levels))
        for part, derivative in mean.gradient.items():
            derivative = np.nan_to_num(np.reshape(derivative, (-1, 1)), posinf=0, neginf=0)
            fixed += derivative * part.fixed_jacobian(values, wanted)
            if part.has_random:
                random = random + part.random_jacobian(values) * derivative
        fixed = whitened.factor.whiten(fixed) / sd
        random = whitened.factor.whiten(random) / sd
        log_sd_jacobian = np.zeros(fixed.shape)  # of log(s L_ii)
        for i, position in enumerate(wanted):
            if position == unknowns.residual:
                fixed[:, i] = whitened.errors
                log_sd_jacobian[:, i] = 1.0
                result.gradient[i] = 2 * counts @ (1 - whitened.errors**2)
            elif size := self.difference_step(values, position):
                moved, step = unknowns.small_step(values, position, size)
                after = self._whitened(moved, residual) or whitened
                fixed[:, i] = (whitened.errors - after.errors) / step
                log_sd_jacobian[:, i] = (after.factor.log_sds - whitened.factor.log_sds) / step
                result.gradient[i] = (after.value - whitened.value) / step
        weights = 2 * counts[:, None]
        from_sds = log_sd_jacobian.T @ (weights * log_sd_jacobian)
        result.outer_product = fixed.T @ (weights * fixed) + from_sds
        result.hessian += result.outer_product
        result.cross_hessian += random.T @ (weights * fixed)
        result.random_hessian = result.random_hessian + random.T @ (weights * random)
        return result

    def _whitened(self, values: Floats, residual: Floats) -> _WhitenedErrors | None:
        factor, sd = self.factor(values), values[self._unknowns.residual]
        if factor is None:
            return None
        errors = factor.whiten(residual) / sd
        terms = errors**2 + 2 * factor.log_sds + np.log(2 * math.pi * sd**2)
        return _WhitenedErrors(factor, errors, float(self._counts @ terms))

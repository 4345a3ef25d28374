"""The marginal likelihood: -2 log L with the random effects integrated out.

The q random effects are u = S v, where the diagonal S holds their sds and v is standard normal.
With D(u) the -2 log-likelihood given the effects and D'' its Hessian, Laplace's approximation is

    -2 log L = D(u) + |v|^2 + log det K,    K = I + S (D'' / 2) S,

at the mode: the v that minimises the first two terms. It is exact where D is quadratic in u.
With no random effects, -2 log L is just D.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.descent.candidate import Candidate, replaced
from spatialfit.finite_differences import LOG_DETERMINANT_STEP
from spatialfit.likelihood.correlated import CorrelatedErrors
from spatialfit.likelihood.correlation import SpatialCorrelation
from spatialfit.likelihood.expansion import Expansion
from spatialfit.likelihood.factorization import PrecisionFactor, factor_precision
from spatialfit.likelihood.forward_mode import ForwardMode
from spatialfit.likelihood.independent import IndependentErrors
from spatialfit.likelihood.unknowns import NO_PARAMETERS, unknowns_of

# The search for the mode. The three thresholds apply to the decrease that a step predicts.
_MAX_STEPS = 60  # an exponential's tail is crossed one unit a step
_CONVERGED = 1e-18  # the error of the log determinant is the square root of this
_ROUNDING = 1e-7  # a smaller decrease cannot be seen in the objective, so the step is trusted
_LARGEST_UNCHECKED = 1e3  # even if D is quadratic, the rounding of a larger prediction would show
_DAMPINGS = 10.0 ** np.arange(16)  # tried in turn, where K is not positive definite
_STEP_LENGTHS = 0.25 ** np.arange(12)  # tried in turn, until the objective falls


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The derivatives of -2 log L by k free parameters, in their working coordinates.

    Attributes:
        gradient: (k,).
        hessian: (k, k). An approximate Hessian, which may be indefinite.
        scales: (k,). A second derivative for each parameter that is never negative, to scale steps.
        mode_derivatives: (q, k). The derivatives of the random effects' modes.
    """

    gradient: Floats
    hessian: Floats
    scales: Floats
    mode_derivatives: Floats


@dataclass(frozen=True, eq=False)
class _ModeIterate:
    """One v in the search for the mode: all the values, D's expansion, and D + |v|^2."""

    v: Floats
    values: Floats
    expansion: Expansion
    penalised: float


class Likelihood:
    """-2 log L of one problem, as a function of the vector that `unknowns` describes.

    Attributes:
        correlation: The spatial correlation of the errors, or None.
        errors: D, for correlated or for independent errors.
        independent: D without any correlation, which also gives the criterion at each point.
        elimination_order: The order in which the random effects are eliminated to factor K.
    """

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        self.problem = problem
        self.correlation = SpatialCorrelation(problem) if model.correlation else None
        self.unknowns = unknowns_of(
            problem, self.correlation.range_bounds if self.correlation else None
        )
        self.forward_mode = ForwardMode(problem, self.unknowns)
        # Under squares, if the model is one affine part, D is quadratic in its linear parameters.
        self._quadratic_in = np.zeros(len(self.unknowns.parameters), dtype=bool)
        if (
            self.unknowns.effects
            and model.criterion.quadratic
            and self.forward_mode.is_leaf(model.prediction)
        ):
            self._quadratic_in = self.forward_mode.part(model.prediction).is_linear
        self._laplace_is_exact = bool(self._quadratic_in[self.unknowns.random].all())
        self._set_sample(np.ones(len(problem.points)), np.ones(len(self.unknowns.random)))

    def _set_sample(self, counts: Floats, copies: Floats) -> None:
        arguments = self.forward_mode, self.unknowns, counts
        self.independent = IndependentErrors(*arguments)
        self.errors = (
            CorrelatedErrors(*arguments, self.correlation) if self.correlation else self.independent
        )
        self._copies = copies
        # A level with copies is eliminated before the levels that the copies share, so that its
        # pivot holds for each copy. Then come the effects with most levels, which fill in least.
        spread_of = self.unknowns.spread_of
        self.elimination_order = np.lexsort([-np.bincount(spread_of)[spread_of], copies == 1])

    def resampled(self, counts: Floats, copies: Floats) -> Likelihood:
        """The likelihood of a bootstrap sample.

        Each point is in it `counts` (n,) times. Each random effect stands for `copies` (q,)
        independent ones, among which its points are shared equally.
        """
        other = copy.copy(self)
        other._set_sample(counts, copies)
        return other

    def pinned(self, position: int, value: float) -> Likelihood:
        """The same likelihood with one parameter held at a value."""
        other = copy.copy(self)
        other.unknowns = self.unknowns.pinned(position, value)
        return other

    def at(self, values: Floats) -> Candidate:
        """-2 log L, and the values with the random effects moved to their modes.

        The objective is infinite where the likelihood is 0 or undefined, or a constraint violated.
        """
        unknowns = self.unknowns
        if unknowns.constraints and unknowns.constraints.violated(values).any():
            return Candidate(math.inf, values)
        with np.errstate(all="ignore"):
            if not len(unknowns.random):
                return Candidate(self.errors.expand(values, NO_PARAMETERS).value, values)
            sds = values[unknowns.spread_of]
            start = np.where(sds > 0, values[unknowns.random] / sds, 0.0)
            result = self._at_mode(values, sds, start)
            if math.isinf(result.objective) and start.any():
                return self._at_mode(values, sds, 0 * start)
        return result

    def quadratic(self, point: Candidate, free: Ints) -> Quadratic:
        """The derivatives by the `free` parameters, at a finite result of `at`."""
        with np.errstate(all="ignore"):
            expansion = self.errors.expand(point.values, free)
            hessian = expansion.hessian
            scales = np.maximum(
                np.abs(hessian.diagonal()), expansion.outer_product.diagonal() / 100
            )
            if not len(self.unknowns.random):
                return Quadratic(expansion.gradient, hessian, scales, expansion.cross_hessian)
            return self._marginal_quadratic(point.values, free, expansion, scales)

    def posterior(self, values: Floats) -> PrecisionFactor:
        """K at a fit: the inverse covariance of v, given the data and the other parameters."""
        with np.errstate(all="ignore"):
            factor = self._factor(self.errors.expand(values, NO_PARAMETERS), values)
        assert factor is not None, "the objective is finite here"
        return factor

    def posterior_draw(self, values: Floats, rng: np.random.Generator) -> Floats:
        """A fit's values, with the random effects drawn from their approximate posterior."""
        drawn, levels = values.copy(), self.unknowns.random
        if len(levels):
            factor = self.posterior(values)
            noise = factor.solve(factor.colour(rng.normal(size=len(levels))))
            drawn[levels] += values[self.unknowns.spread_of] * noise
        return drawn

    def _factor(
        self, expansion: Expansion, values: Floats, damping: float = 0.0
    ) -> PrecisionFactor | None:
        """K, with 1 + `damping` times I in place of I; None unless that is positive definite."""
        sds, prior = values[self.unknowns.spread_of], self._copies * (1 + damping)
        return factor_precision(expansion.random_hessian, sds, prior, self.elimination_order)

    def _least_damped_factor(self, iterate: _ModeIterate) -> PrecisionFactor | None:
        factors = (self._factor(iterate.expansion, iterate.values, d) for d in _DAMPINGS)
        return next(filter(None, factors), None)

    def _log_determinant(self, factor: PrecisionFactor | None) -> float:
        return float(self._copies @ np.log(factor.pivots / self._copies)) if factor else math.inf

    def _at_mode(self, values: Floats, sds: Floats, start: Floats) -> Candidate:
        """-2 log L, with the mode found by Newton's method and a backtracking line search.

        `damped_descent` does not serve here. It accepts only a step that lowers the objective, but
        log det K needs the mode more exactly than rounding lets the objective show. Stopping at a
        decrease of 1e-12 moved -2 log L by 8e-9, which is 80 times the tolerance of a fit.
        """
        levels = self.unknowns.random

        def iterate_at(v: Floats) -> _ModeIterate:
            moved = replaced(values, levels, sds * v)
            expansion = self.errors.expand(moved, NO_PARAMETERS)
            return _ModeIterate(v, moved, expansion, expansion.value + float(self._copies @ v**2))

        current = iterate_at(start)
        if not math.isfinite(current.penalised):
            return Candidate(math.inf, values)
        last_predicted = math.inf
        for _ in range(_MAX_STEPS):
            undamped = self._factor(current.expansion, current.values)
            factor = undamped or self._least_damped_factor(current)
            if factor is None:
                break
            half_gradient = sds * current.expansion.random_gradient / 2 + self._copies * current.v
            step = -factor.solve(half_gradient)
            predicted = float(-half_gradient @ step)
            if self._laplace_is_exact and predicted < _LARGEST_UNCHECKED:
                current.values[levels] += sds * step
                objective = current.penalised - predicted + self._log_determinant(undamped)
                return Candidate(objective, current.values)
            stalled = last_predicted / 2 < predicted < _ROUNDING
            if predicted < _CONVERGED or stalled:
                objective = current.penalised + self._log_determinant(undamped)
                return Candidate(objective, current.values)
            to_beat = current.penalised + (_ROUNDING if predicted < _ROUNDING else 0)
            for length in _STEP_LENGTHS:
                trial = iterate_at(current.v + length * step)
                if trial.penalised < to_beat:
                    break
            else:
                break
            current = trial
            last_predicted = predicted
        return Candidate(math.inf, values)

    def _marginal_quadratic(
        self, values: Floats, free: Ints, expansion: Expansion, scales: Floats
    ) -> Quadratic:
        """`quadratic` with random effects, which stay at their modes as the parameters move.

        The Hessian of D + |v|^2 is then a Schur complement. At the mode u = -variance * D' / 2, so
        a variance acts as a parameter that moves its own levels at the rate -D' / 2: `direct`.
        """
        unknowns, factor = self.unknowns, self._factor(expansion, values)
        assert factor is not None, "the objective is finite here"
        sds, is_variance = values[unknowns.spread_of][:, None], unknowns.squared[free]
        membership = unknowns.spread_of[:, None] == free  # (q, k): which variance each level has
        rate = -expansion.random_gradient / (2 * self._copies)
        direct = np.where(membership, rate[:, None], 0.0)
        along_direct = expansion.random_hessian @ direct
        crossed = direct.T @ expansion.cross_hessian
        cross_hessian = expansion.cross_hessian + along_direct
        indirect = -sds * factor.solve(sds * cross_hessian / 2)
        hessian = expansion.hessian + crossed + crossed.T + direct.T @ along_direct
        hessian += cross_hessian.T @ indirect
        mode_derivatives = direct + indirect
        # The determinant takes back half of the variances' Hessian: the "average information".
        hessian[np.ix_(is_variance, is_variance)] /= 2

        # Rough standard errors, which set the steps of the determinant's differences.
        level_counts = np.maximum(self._copies @ membership, 1)
        information = np.abs(expansion.random_hessian.diagonal()) @ membership / (2 * level_counts)
        of_variances = (values[free] ** 2 + 1 / information) / level_counts**0.5
        errors = np.where(is_variance, of_variances, scales**-0.5)
        sizes = np.maximum(np.abs(unknowns.working(values, free)), 1)
        steps = LOG_DETERMINANT_STEP * np.fmin(errors, sizes)
        log_determinant = self._log_determinant(factor)
        determinant_gradient = np.zeros(len(free))
        for i, position in enumerate(free.tolist()):
            if self._laplace_is_exact and self._quadratic_in[position]:
                continue  # K does not depend on it
            size = self.errors.difference_step(values, position) or steps[i]
            moved, step = unknowns.small_step(values, position, size)
            moved[unknowns.random] += step * mode_derivatives[:, i]
            same_hessian = self._laplace_is_exact and is_variance[i]
            moved_expansion = (
                expansion if same_hessian else self.errors.expand(moved, NO_PARAMETERS)
            )
            after = self._log_determinant(self._factor(moved_expansion, moved))
            if math.isfinite(after):
                determinant_gradient[i] = (after - log_determinant) / step

        # Far above its best value, a variance has more expected information than observed.
        variances = np.flatnonzero(is_variance)
        expected = (determinant_gradient**2 / level_counts)[variances]
        scales[variances] = np.maximum(hessian[variances, variances], expected)
        hessian[variances, variances] = scales[variances]
        scales = np.where(hessian.diagonal() > 0, np.minimum(scales, hessian.diagonal()), scales)
        gradient = expansion.gradient + determinant_gradient - self._copies @ direct**2
        return Quadratic(gradient, hessian, scales, mode_derivatives)

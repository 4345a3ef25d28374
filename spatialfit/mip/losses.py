"""The criterion as a function of a program's residuals, and its outer approximation.

A linear solver cannot hold a curved loss. But a convex loss lies above each of its tangents, so
the program can have a variable `loss[j]` for each residual r[j], held only by `loss[j] >= 0` and by
some *tangent cuts*:

    loss[j] >= intercept + slope * r[j]

The least sum of those variables is a lower bound on the true objective. It is exact for a fit at
whose residuals the tangents touch.

Shapes: m points, of which n have a positive weight; c cuts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.problem import Problem
from spatialfit.numerics.misfit import Misfit

# A solver drops a coefficient near 1e-9, which would make a cut false, and one that is too
# steep spoils its scaling. Leaving a cut out is always safe.
_LEAST_SLOPE = 1e-7
_GREATEST_SLOPE = 1e7
# Where further tangents touch on each side of the best fit, in steps over which the curvature
# raises a row's loss by 1. Near ones tell close rivals apart, and far ones rule out the rest.
_TANGENT_OFFSETS = (0.25, 1.0)
_LONGEST_STEP = 2.0  # where a loss is nearly straight; a log or a logit changes much over this
_SLOPE_DECIMALS = 9  # two tangents of a row whose slopes agree to so many decimals are one


def predictor_at(problem: Problem, values: Floats) -> Floats:
    """The (m,) predictor at these parameter values: the prediction, or its log or logit."""
    predictor = problem.evaluator(values).value(problem.predictor)
    return np.broadcast_to(predictor, len(problem.points))


@dataclass(frozen=True, eq=False)
class Tangents:
    """Tangent cuts, as three (c,) arrays.

    Cut i says that the loss of residual `rows[i]` is at least `intercepts[i] + slopes[i] * it`.
    """

    rows: Ints
    slopes: Floats
    intercepts: Floats


@dataclass(frozen=True, eq=False)
class ScaledLoss:
    """The loss of each residual of a program, where `residual = row_scale * (origin - predictor)`.

    Attributes:
        misfit: The criterion, bound to the data of the used points.
        used: (m,), the points of positive weight.
        origin: (n,), the response; or 0 for a curved loss, which is no function of a difference.
        row_scale: (n,), what brings each residual to about 1. For squares it holds the weights.
        unit: What a loss of 1 in the program is in the fit's objective.
        basis: (n, k), orthonormal. If given, the program has the k residuals `residual @ basis`.
    """

    misfit: Misfit
    used: Mask
    origin: Floats
    row_scale: Floats
    unit: float
    basis: Floats | None = None

    @property
    def curved(self) -> bool:
        """Whether it is neither quadratic nor piecewise linear, as a deviance is."""
        return not (self.misfit.criterion.quadratic or self.misfit.criterion.prices)

    @property
    def bounds_residuals(self) -> bool:
        """Whether the mean has a range, such as 0 to 1, and no link keeps it there."""
        return self.misfit.has_edges

    @property
    def residual_bounds(self) -> tuple[Floats | float, Floats | float]:
        """The least and the greatest residuals that keep each mean within its range."""
        if not self.bounds_residuals:
            return -math.inf, math.inf
        link = self.misfit.criterion.link
        return (
            self.row_scale * (self.origin - link.highest),
            self.row_scale * (self.origin - link.lowest),
        )

    def residuals(self, predictor: Floats) -> Floats:
        """The program's residuals at an (m,) predictor."""
        by_point = self.row_scale * (self.origin - predictor[self.used])
        return by_point if self.basis is None else by_point @ self.basis

    def tangents(
        self,
        best: Floats,
        others: Sequence[Floats] = (),
        offsets: Sequence[float] = _TANGENT_OFFSETS,
    ) -> Tangents:
        """Cuts at the (m,) predictors `best` and `others`, and at `offsets` each side of `best`."""
        centre = self.residuals(best)
        if self.misfit.criterion.prices:  # one tangent on each side of the kink is exact
            centre = np.zeros_like(centre)
        _, _, curvature = self._evaluate(centre)
        step = np.sqrt(2 / np.maximum(curvature, 2 / _LONGEST_STEP**2))
        beside = [centre + sign * offset * step for offset in offsets for sign in (-1, 1)]
        touching = np.array([centre, *map(self.residuals, others), *beside])
        losses, slopes, _ = self._evaluate(touching)

        steepness = np.abs(slopes)
        usable = np.isfinite(losses) & (steepness > _LEAST_SLOPE) & (steepness < _GREATEST_SLOPE)
        rows = np.nonzero(usable)[1]
        slopes = slopes[usable]
        intercepts = losses[usable] - slopes * touching[usable]
        _, distinct = np.unique([rows, slopes.round(_SLOPE_DECIMALS)], axis=1, return_index=True)
        return Tangents(rows[distinct], slopes[distinct], intercepts[distinct])

    def _evaluate(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Each residual's loss, with its first and second derivative. Shapes are kept."""
        if self.misfit.criterion.quadratic:
            return residuals**2, 2 * residuals, np.full_like(residuals, 2.0)
        predictor = self.origin - residuals / self.row_scale
        slope, curvature = self.misfit.derivatives(predictor)
        loss = self.misfit.weights * self.misfit.losses(predictor)
        with np.errstate(over="ignore"):
            slope = -slope / self.row_scale
            curvature = curvature / self.row_scale**2
            return loss / self.unit, slope / self.unit, curvature / self.unit

"""The criterion as a function of a program's residuals, and the tangents that lie below it.

A convex loss is above each of its tangents and above 0. So a variable that is held above some
of them stands for the loss in a linear program, whose optimum is a true lower bound.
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
_FLATTEST, _STEEPEST = 1e-7, 1e7
# Tangents each side of the best fit, in steps that raise a row's loss by 1. Near ones tell its
# close rivals apart and far ones rule out the rest.
_LADDER = (0.25, 1.0)
_LONGEST_STEP = 2.0  # where a loss is nearly straight; a log or a logit changes much over this
_SAME_SLOPE = 9  # decimals to which two tangents of a row are one


def predictor_at(problem: Problem, values: Floats) -> Floats:
    predictor = problem.evaluator(values).value(problem.predictor)
    return np.broadcast_to(predictor, len(problem.points))


@dataclass(frozen=True, eq=False)
class Tangents:
    """Cut c says that the loss of `rows[c]` is at least `levels[c] + slopes[c] * residual`."""

    rows: Ints
    slopes: Floats
    levels: Floats


@dataclass(frozen=True, eq=False)
class Loss:
    """A residual is `stretch * (centre - predictor)` at a `used` point, or a `basis` mix of such.

    `misfit` has the used points alone. A loss of 1 in the program is `worth` that in the fit.
    """

    misfit: Misfit
    used: Mask
    centre: Floats
    stretch: Floats
    worth: float
    basis: Floats | None = None

    @property
    def curved(self) -> bool:
        """Whether it is neither a square nor two straight lines."""
        return not (self.misfit.criterion.quadratic or self.misfit.criterion.prices)

    @property
    def limits(self) -> tuple[Floats | float, Floats | float]:
        """The least and greatest residuals, where the mean has a range and no link keeps it."""
        if not self.misfit.has_edges:
            return -math.inf, math.inf
        own = self.misfit.criterion.link
        return self.stretch * (self.centre - own.highest), self.stretch * (self.centre - own.lowest)

    def residuals(self, predictor: Floats) -> Floats:
        each = self.stretch * (self.centre - predictor[self.used])
        return each if self.basis is None else each @ self.basis

    def _at(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's loss, and its slope and curvature by the residual."""
        if self.misfit.criterion.quadratic:
            return residuals**2, 2 * residuals, np.full_like(residuals, 2.0)
        predictor = self.centre - residuals / self.stretch
        slope, curvature = self.misfit.derivatives(predictor)
        loss = self.misfit.weights * self.misfit.losses(predictor)
        with np.errstate(over="ignore"):
            slope, curvature = -slope / self.stretch, curvature / self.stretch**2
            return loss / self.worth, slope / self.worth, curvature / self.worth

    def tangents(
        self, best: Floats, others: Sequence[Floats] = (), rungs: Sequence[float] = _LADDER
    ) -> Tangents:
        """Cuts at the predictors of some fits, and each side of the `best` one's."""
        centre = self.residuals(best)
        if self.misfit.criterion.prices:  # one tangent each side of the corner is exact
            centre = np.zeros_like(centre)
        step = np.sqrt(2 / np.maximum(self._at(centre)[2], 2 / _LONGEST_STEP**2))
        ladder = [centre + sign * rung * step for rung in rungs for sign in (-1, 1)]
        places = np.array([centre, *map(self.residuals, others), *ladder])
        losses, slopes, _ = self._at(places)
        sound = np.isfinite(losses) & (np.abs(slopes) > _FLATTEST) & (np.abs(slopes) < _STEEPEST)
        rows, slopes = np.nonzero(sound)[1], slopes[sound]
        levels = losses[sound] - slopes * places[sound]
        first = np.unique([rows, slopes.round(_SAME_SLOPE)], axis=1, return_index=True)[1]
        return Tangents(rows[first], slopes[first], levels[first])

"""Step 1 of the argument: a convex objective lies above its tangents.

Point i has the convex loss f_i >= 0. Take a predictor p_i with the slope g_i. If the slope changes
by at least w_i within the distance h_i on either side, then for every change |d_i| <= w_i,

    f_i(x) >= f_i(p_i) + (g_i - d_i) (x - p_i) - |d_i| h_i        for all x.

w is the *slack* and h the *step*. The slack lets `cancellation` correct a gradient that is only
right to rounding. A point can always be left out, with f_i >= 0 for its tangent.

A constraint c.b <= u is one more row, with the multiplier l >= 0 for its slope: 0 >= l (c.b - u).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics.misfit import Misfit
from spatialfit.proof import tolerances
from spatialfit.proof.sums import summation_error

_LARGEST_SLOPE = 1e150  # `Misfit` cuts steeper ones off, and they are then no tangents
_NEAREST_TO_EDGE = 1e-100  # of a mean's range; `Misfit` gives true slopes down to here


@dataclass(frozen=True, eq=False)
class Tangent:
    """A batch of the inequalities above, added over the rows. Arrays are (batch, rows).

    `value` (batch,) is at most the sum of f_i(p_i), and `anchor` is p.
    """

    value: Floats
    anchor: Floats
    gradient: Floats
    slack: Floats
    step: Floats

    def with_constraints(
        self, multipliers: Floats, lower: Floats, upper: Floats, equality_slack: Floats
    ) -> Tangent:
        """With a row for each constraint `lower <= c.b <= upper`. Arrays are (batch, m).

        An inequality's multiplier can fall to 0. An equality's can change by any amount, so any
        `equality_slack` is valid.
        """
        limit = np.where(multipliers > 0, upper, lower)
        usable = np.isfinite(limit) & np.isfinite(multipliers)
        gradient = np.where(usable, multipliers, 0.0)
        slack = np.where(usable & (lower == upper), equality_slack, np.abs(gradient))
        rows = np.where(usable, limit, 0.0), gradient, slack, np.zeros_like(slack)
        own = self.anchor, self.gradient, self.slack, self.step
        return Tangent(self.value, *(np.concatenate(pair, axis=1) for pair in zip(own, rows)))


def tangent_at(misfit: Misfit, predictor: Floats, proposed: Floats, reach: Any = 1.0) -> Tangent:
    """Tangents at `predictor` (batch, points), with slopes near the `proposed` ones if it can.

    A point whose proposed slope is 0 is left out. A `reach` (batch, rows) multiplies the usual
    steps, and so the slack. Only a quadratic's steps can be lengthened.
    """
    reach = reach[:, : predictor.shape[1]] if np.ndim(reach) else reach
    is_covered = misfit.convex and not (misfit.whiten or misfit.softness)
    if misfit.strata:  # the intercepts are amplitudes like any other, which `strata` cancels
        predictor, misfit = misfit.with_intercepts(predictor), replace(misfit, strata=None)
    with np.errstate(all="ignore"):
        if misfit.criterion.prices:
            rows = _piecewise_linear(misfit, proposed)
        elif misfit.criterion.quadratic:
            rows = _quadratic(misfit, predictor, proposed, reach)
        else:
            rows = _smooth(misfit, predictor, proposed, np.minimum(reach, 1.0))
        kept = (proposed != 0) & (misfit.weights > 0) & (np.abs(rows[2]) < _LARGEST_SLOPE)
        kept &= is_covered
        if not (kept.all() and all(np.isfinite(array.sum()) for array in rows)):
            kept = np.logical_and.reduce([kept, *map(np.isfinite, rows)])
            rows = tuple(np.where(kept, array, 0.0) for array in rows)  # type: ignore[assignment]
    losses, anchor, gradient, slack, step = rows
    size = np.abs(losses).sum(axis=1)
    noise = np.array([misfit.criterion.noise(misfit.negligible, total) for total in size.tolist()])
    # A large loss may come from exp(log(mean)), which errs by up to 700 of its own last digits.
    noise += tolerances.LARGE_LOSS * size
    rounding = tolerances.LOSS * noise + summation_error(losses.shape[1]) * size
    return Tangent(losses.sum(axis=1) - rounding, anchor, gradient, np.maximum(slack, 0.0), step)


def fitted_to(tangent: Tangent, radius: Floats, anew: Callable[[Floats], Tangent]) -> Tangent:
    """The same tangent with the steps that a correction of this `radius` needs.

    `anew` makes it for a given reach. That is only done where the steps' cost would show.
    """
    cost = np.einsum("bn,bn->b", radius, tangent.step)
    if not (np.isfinite(cost) & (cost > tolerances.GRID_GAP / 100 * np.abs(tangent.value))).any():
        return tangent
    needed = np.where((radius > 0) & np.isfinite(cost)[:, None], radius / tangent.slack, 0.0)
    other = anew(np.nan_to_num(2 * needed, posinf=1) + tolerances.SHORTEST_STEP)
    is_same = np.array_equal(other.gradient, tangent.gradient)
    fits = (radius <= other.slack) | ~(radius <= tangent.slack)
    return other if is_same and fits.all() else tangent


# Each of these returns the weighted losses, the anchors, the slopes, the slacks and the steps.
_Rows = tuple[Floats, Floats, Floats, Floats, Floats]


def _piecewise_linear(misfit: Misfit, proposed: Floats) -> _Rows:
    """At its kink, where the loss is 0, any slope between those of its two lines will do."""
    assert misfit.criterion.prices is not None
    above, below = misfit.criterion.prices
    weights, shrink, zeros = misfit.weights, tolerances.SUBGRADIENT_SHRINK, np.zeros_like(proposed)
    gradient = (1 - shrink) * proposed.clip(-above * weights, below * weights)
    slack = shrink / 2 * min(above, below) * weights
    return zeros, misfit.measured + zeros, gradient, slack + zeros, zeros


def _quadratic(misfit: Misfit, predictor: Floats, proposed: Floats, reach: Any) -> _Rows:
    """Any slope will do, at the price of the square of its distance from the true one.

    That price is charged twice over, which pays for the correction's cross term.
    """
    weights, residual = misfit.weights, predictor - misfit.measured
    weighted = weights * residual
    losses = weighted * residual - np.square(proposed - 2 * weighted) / (2 * weights)
    step = np.broadcast_to(reach * _typical_residual(misfit, residual), residual.shape)
    return losses, predictor, proposed, 2 * weights * step, step


def _smooth(misfit: Misfit, predictor: Floats, proposed: Floats, reach: Any) -> _Rows:
    """The loss's own slope; or at the edge of the mean's range, any that is steeper outwards."""
    link, measured = misfit.criterion.link, misfit.measured
    at_lowest = at_highest = np.zeros(predictor.shape, dtype=bool)
    if misfit.has_edges:
        at_lowest = (measured == link.lowest) & (predictor <= link.lowest)
        at_highest = (measured == link.highest) & (predictor >= link.highest)
        predictor = predictor.clip(link.lowest + _NEAREST_TO_EDGE, np.nextafter(link.highest, 0))
        step = reach * np.minimum(predictor - link.lowest, link.highest - predictor) / 2
    elif link.wrapper:
        step = reach + np.zeros_like(predictor)  # a log or a logit has no unit
    else:
        step = reach * _typical_residual(misfit, predictor - measured) + np.zeros_like(predictor)
    below, gradient, above = (misfit.derivatives(predictor + side * step)[0] for side in (-1, 0, 1))
    slack = np.minimum(gradient - below, above - gradient) / 2  # the other half is for rounding
    losses = misfit.weights * misfit.losses(predictor)
    on_edge = (at_lowest & (proposed < gradient)) | (at_highest & (proposed > gradient))
    return (
        np.where(on_edge, 0.0, losses),
        np.where(on_edge, measured, predictor),
        np.where(on_edge, proposed, gradient),
        np.where(on_edge, np.abs(proposed - gradient) / 2, slack),
        np.where(on_edge, 0.0, step),
    )


def _typical_residual(misfit: Misfit, residual: Floats) -> Floats:
    """The weighted root mean square (batch, 1)."""
    if not misfit.weights.all():
        residual = np.where(misfit.weights > 0, residual, 0.0)
    return np.asarray(np.sqrt(np.square(residual) @ misfit.weights / misfit.weights.sum()))[:, None]

"""Solve for the amplitudes at one value of the axes, and make a certificate of the solution.

The certificate is the solution's optimality (KKT) conditions: the loss's gradient, and multipliers
for the constraints that are active. Where no amplitudes are feasible it is a Farkas certificate.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.descent.linear_part import solve_at
from spatialfit.errors import DataError
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import FeasibleSet, minimise
from spatialfit.numerics.least_squares import bounded_least_squares, lengths
from spatialfit.numerics.misfit import Misfit
from spatialfit.numerics.wide import WIDE
from spatialfit.proof.boxes import Box
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.ledger import Proof
from spatialfit.proof.points import PointBlock
from spatialfit.search.projector import Projector
from spatialfit.search.record import Record

_ACTIVE = 1e-9  # relative: a constraint, or a kink of the loss, that the solution lies on
_ON_BOUND = 1e-13  # a change of the fit, relative to its length, that is only rounding
_POLISH = 1e-6  # of the predictor: a larger step is no matter of rounding
_FLAT = 1e-9  # a slope, relative to the sizes of its terms, that is 0 but for rounding
_SATURATED = 1e-17  # a point's gradient, relative to the largest
_NEGLIGIBLE = 1e-13  # a share of a column's slope that can be left out


def settle_point(proof: Proof, record: Record, box: Box, block: PointBlock, index: int) -> float:
    """Offer the best fit at one point of a block to the record, and a certificate to the block.

    Returns that fit's objective. If the bound falls short, the record notes the point.
    """
    if math.isinf(block.bounds[index]):
        return math.inf
    misfit, columns = proof.separable.problem.misfit, block.design.values[index]
    limits = proof.constraints.limits(block.values[index], block.values[index])
    constraints = Constraints(proof.constraints.matrix[:, :-1], *limits)
    feasible = FeasibleSet(box.lower[:-1], box.upper[:-1], constraints)
    offset, matrix, which = columns[-1], columns[:-1].T, np.array([index])
    values = proof.separable.problem.parameters.neutral()
    values[[axis.position for axis in proof.axes]] = block.values[index]

    if not block.is_finite[index]:
        record.unverified.append(values)
        return math.inf

    x, objective = minimise(misfit, offset, matrix, feasible, deep=True), math.inf
    if x is None:
        block.check(which, _infeasibility(feasible, len(offset), record.value))
    else:
        x = _onto_bounds(x, feasible, _ON_BOUND * np.linalg.norm(matrix @ x) / lengths(matrix))
        predictor = offset + matrix @ x
        objective = float(misfit.total(predictor))
        if objective < record.value:
            offer_point(proof, record, values)
        is_inside = (feasible.lower < x) & (x < feasible.upper)
        if not (misfit.criterion.prices or misfit.has_edges or len(constraints)):
            predictor = _polished(misfit, predictor, matrix[:, is_inside])
        gradient, multipliers = optimality(misfit, predictor, matrix, x, feasible)
        slopes = gradient @ matrix + multipliers @ constraints.matrix
        sizes = np.abs(gradient) @ np.abs(matrix) + np.abs(multipliers) @ np.abs(constraints.matrix)
        is_flat = (np.abs(slopes) <= _FLAT * sizes) | is_inside
        is_unbounded = np.isinf(feasible.upper - feasible.lower)
        for cancel in (is_flat, is_flat & is_unbounded):
            if block.bounds[index] < min(record.cutoff, objective * (1 - _FLAT)):
                block.check(which, _certificate(predictor, gradient, multipliers, cancel, x))
    if block.bounds[index] < record.cutoff:
        record.unverified.append(values)
    return objective


def offer_point(proof: Proof, record: Record, values: Floats) -> float:
    """Offer the best fit at these values of the axes, by the model's own columns; its objective."""
    try:
        fit = solve_at(proof.original, values)
    except DataError:
        if not proof.original.automatic:
            raise
        return math.inf  # the model is not finite between the values of its grid: this is no fit
    if fit is None:
        return math.inf
    record.offer(*fit)
    return fit[1]


def _polished(misfit: Misfit, predictor: Floats, columns: Floats) -> Floats:
    """After one more Newton step along these columns, taken without going by their amplitudes.

    Large amplitudes that nearly cancel, as with raw coordinates, leave a predictor few digits.
    """
    if columns.shape[1] > WIDE:
        return predictor
    sqrt_weights, residual = misfit.working(predictor)
    weighted = misfit.weighted(columns.T, sqrt_weights).T
    if not np.isfinite(weighted.sum() + residual.sum()):
        return predictor
    step = residual - Projector.of(sqrt_weights, weighted).project(residual.copy())
    change = step / np.where(sqrt_weights > 0, sqrt_weights, np.inf)
    is_small = np.abs(change).max() <= _POLISH * np.abs(predictor).max()
    return predictor + change if is_small else predictor


def _onto_bounds(x: Floats, feasible: FeasibleSet, near: Floats) -> Floats:
    """The amplitudes, with those that rounding has left `near` a bound put on it."""
    x = np.where(x - feasible.lower <= near, feasible.lower, x)
    return np.where(feasible.upper - x <= near, feasible.upper, x)


def _certificate(
    predictor: Floats, gradient: Floats, multipliers: Floats, cancel: Mask, x: Floats
) -> Certificate:
    """A batch of one, with the offset's amplitude added."""
    mask, amplitudes = np.append(cancel, False), np.append(x, 1.0)
    return Certificate(
        predictor[None], gradient[None], multipliers[None], mask[None], amplitudes[None]
    )


def optimality(
    misfit: Misfit, predictor: Floats, matrix: Floats, x: Floats, feasible: FeasibleSet
) -> tuple[Floats, Floats]:
    """The gradient (points,) and the multipliers (constraints,) under which x is stationary.

    The multipliers are unknown, and so is the gradient of a point at a kink of its loss. They are
    found by least squares, within the limits that each must keep.
    """
    gradient, low, high = _gradient_limits(misfit, predictor)
    gradient = _without_saturated(gradient, matrix) if misfit.link.wrapper else gradient
    at_kink, rows = low < high, feasible.constraints
    multipliers = np.zeros(len(rows))
    level, near = rows.matrix @ x, _ACTIVE * (np.abs(rows.matrix) @ np.abs(x))
    at_upper, at_lower = level >= rows.upper - near, level <= rows.lower + near
    active = at_upper | at_lower
    if not (at_kink.any() or active.any()) or not np.isfinite(gradient).all() or not len(x):
        return gradient, multipliers
    on_top, on_bottom = x >= feasible.upper, x <= feasible.lower
    held = on_top | on_bottom
    gradient[at_kink] = 0
    unknowns = np.hstack([matrix[at_kink].T, rows.matrix[active].T, np.eye(len(x))[:, held]])
    may_rise, may_fall = (
        np.r_[at_upper[active], on_top[held]],
        np.r_[at_lower[active], on_bottom[held]],
    )
    lower = np.r_[low[at_kink], np.where(may_fall, -np.inf, 0.0)]
    upper = np.r_[high[at_kink], np.where(may_rise, np.inf, 0.0)]
    scale = lengths(matrix)
    found = bounded_least_squares(
        unknowns / scale[:, None], -gradient @ matrix / scale, lower, upper
    )
    assert found is not None, "there are only bounds"
    kinks = int(at_kink.sum())
    gradient[at_kink], multipliers[active] = found[:kinks], found[kinks : kinks + int(active.sum())]
    gradient[at_kink & (gradient == 0)] = 1e-300  # exactly 0 would leave the point out
    effects = np.abs(multipliers[:, None] * rows.matrix / scale).max(axis=1)
    multipliers[effects <= _NEGLIGIBLE * np.linalg.norm(gradient)] = 0
    return gradient, multipliers


def _gradient_limits(misfit: Misfit, predictor: Floats) -> tuple[Floats, Floats, Floats]:
    """The gradient, and the least and most that it can be. Those differ only at a kink."""
    measured, weights, link = misfit.measured, misfit.weights, misfit.criterion.link
    near = _ACTIVE * (np.abs(measured).mean() or 1.0)
    if misfit.has_edges:
        gradient = misfit.derivatives(misfit.nearest_exact_mean(predictor))[0]
        at_lowest = (measured == link.lowest) & (predictor <= link.lowest + near) & (weights > 0)
        at_highest = (measured == link.highest) & (predictor >= link.highest - near) & (weights > 0)
        predictor[at_lowest | at_highest] = measured[at_lowest | at_highest]
        return (
            gradient,
            np.where(at_lowest, -np.inf, gradient),
            np.where(at_highest, np.inf, gradient),
        )
    gradient = misfit.derivatives(predictor)[0]
    if not (prices := misfit.criterion.prices):
        return gradient, gradient, gradient
    residuals = np.abs(predictor - measured)
    at_kink = residuals <= _ACTIVE * residuals.mean() + 1e-4 * near
    return (
        gradient,
        np.where(at_kink, -prices[0] * weights, gradient),
        np.where(at_kink, prices[1] * weights, gradient),
    )


def _without_saturated(gradient: Floats, matrix: Floats) -> Floats:
    """Leave out the points that are fitted with certainty, unless they balance a column's slope."""
    size = np.abs(gradient)
    saturated = size <= _SATURATED * size.max(initial=0)
    others = size[~saturated] @ np.abs(matrix[~saturated])
    shares = size[saturated, None] * np.abs(matrix[saturated])
    saturated[saturated] = ~((shares > _NEGLIGIBLE * others) & (others > 0)).any(axis=1)
    return np.where(saturated, 0.0, gradient)


def _infeasibility(feasible: FeasibleSet, points: int, objective: float) -> Certificate:
    """Multipliers along the least violation of the constraints, so large that they beat any fit."""
    rows, count = feasible.constraints, len(feasible.lower)
    norms = lengths(rows.matrix.T)
    matrix = np.hstack([rows.matrix, -np.eye(len(rows))]) / norms[:, None]
    lower, upper = np.r_[feasible.lower, rows.lower], np.r_[feasible.upper, rows.upper]
    found = bounded_least_squares(matrix, np.zeros(len(rows)), lower, upper)
    assert found is not None, "there are only bounds"
    violation, x = matrix @ found, found[:count]
    violation[np.abs(violation) <= _NEGLIGIBLE * np.abs(violation).max()] = 0
    size = 1e6 * (objective if math.isfinite(objective) else 1e100) / (violation @ violation or 1.0)
    inside = (feasible.lower < x) & (x < feasible.upper)
    return _certificate(np.zeros(points), np.zeros(points), size * violation / norms, inside, x)

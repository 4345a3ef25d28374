"""Step 4 of the argument: add a tangent and the columns' slopes up to a lower bound.

The predictor is x = offset + sum of b_k a_k. Let g' be the tangent's gradient g after the
correction d, which makes a_k.g' = 0 for the cancelled amplitudes. Let x0 be the offset plus those
amplitudes' columns at any reference values. Then the tangent, with anchor p and step h, gives

    f(x) >= f(p) + g.(x0 - p) - |d|.h - |d.(x0 - p)| + sum over the other k of  b_k (a_k.g').

Each b_k is given its worst value within its bounds, and each slope a_k.g' its worst within its
enclosure. If that is infinite, so is the bound: nothing stands in for it.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.proof import tolerances
from spatialfit.proof.cancellation import Correction
from spatialfit.proof.design import Design
from spatialfit.proof.sums import inner_products, summation_error
from spatialfit.proof.tangents import Tangent


def constant_part(
    tangent: Tangent, design: Design, reference: Floats, correction: Correction
) -> Floats:
    """All but the last sum (batch,), for `reference` amplitudes (batch, k) with the offset's 1.

    One correction may serve several tangents in a row: those of a box's corners.
    """
    used = np.flatnonzero(reference.any(axis=0))
    fit, error = design.take(columns=used).predictor(reference[:, used])
    distance, size = fit - tangent.anchor, np.abs(tangent.gradient)
    if strata := correction.strata:  # x0 may have any intercepts, so take those that are near p
        error = error + tolerances.ARITHMETIC * np.abs(distance)
        distance[:, : len(strata.codes)] -= distance[:, strata.first[strata.codes]]
    count, rows = correction.radius.shape
    linear = inner_products(distance[:, None], tangent.gradient)[:, 0]
    doubt = np.vecdot(size, error) + summation_error(rows) * np.vecdot(size, np.abs(distance))
    moved = correction.largest_product(distance.reshape(count, -1, rows))
    moved += np.vecdot((error + tangent.step).reshape(count, -1, rows), correction.radius[:, None])
    return np.asarray(tangent.value + linear - doubt - moved.ravel())


def charges(low: Floats, high: Floats, lower: Floats, upper: Floats, cancel: Mask) -> Floats:
    """The least product (batch, k) of a slope from `low` to `high` and an amplitude in its bounds.

    0 times an infinite limit is 0. A slope that is NaN may be anything.
    """
    low, high = np.fmax(low, -np.inf), np.fmin(high, np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        products = np.array([slope * end for slope in (low, high) for end in (lower, upper)])
    return np.where(cancel, 0.0, np.where(np.isnan(products), 0.0, products).min(axis=0))


def total(constant: Floats, charged: Floats) -> Floats:
    """The bound (batch,). It is at least 0, as every objective is."""
    with np.errstate(invalid="ignore", over="ignore"):
        size = np.abs(constant) + np.abs(charged).sum(axis=1)
        sum_ = constant + inner_products(charged[:, None], np.ones(charged.shape[1]))[:, 0]
        return np.asarray(np.fmax(sum_ - summation_error(charged.shape[1]) * size, 0.0))

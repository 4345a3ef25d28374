"""Step 2 for columns that vary over a box: correct the gradient along given directions.

The certificate gives a direction W_j for each column a_k(t) to cancel. Let M(t) hold the products
a_k(t).W_j, and let s bound the slopes |a_k(t).g(t)|. Suppose that for some u > 0 and every t,

    M_kk(t) u_k - sum over j != k of |M_kj(t)| u_j  >  s_k        for each k.

Then M(t) is diagonally dominant once scaled, so M(t) z = slopes has a solution with |z| <= u. The
correction d = W'z makes all those slopes exactly 0. This also shows that the columns are
independent all over the box; where they are not, there is no such u. The slope of any other column
changes by at most the sum of u_j |a(t).W_j|.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.proof import tolerances
from spatialfit.proof.boxes import Box
from spatialfit.proof.cancellation import Correction
from spatialfit.proof.design import Design
from spatialfit.proof.piecewise import PiecewiseEnclosure
from spatialfit.proof.sums import summation_error

_HEADROOM = 1e-6  # of u, by which the inequality is to hold, so that rounding cannot spoil it


def directed_correction(
    boxes: Sequence[Box],
    corner_axes: tuple[int, ...],
    gradient: Floats,
    directions: Floats,
    cancel: Mask,
    fixed: Design,
    enclosures: Mapping[PiecewiseEnclosure, int],
) -> Correction:
    """The correction for each box, whose radius is infinite if none is known to exist.

    `gradient` is (boxes, corners, rows), `directions` (boxes, k, rows) and `cancel` (boxes, k). A
    column is its part in `fixed` plus the `enclosures` that are mapped to its amplitude.
    """
    used = np.flatnonzero(cancel.any(axis=0))
    cancel, fixed = cancel[:, used], fixed.take(columns=used)
    directions = np.where(cancel[..., None], directions[:, used], 0.0)
    (slopes, slope_spread), (middle, spread) = (
        np.reshape(fixed.slopes(x.reshape(-1, x.shape[2]), np.zeros((1, 1))), (2, *x.shape[:2], -1))
        for x in (gradient, directions)
    )
    slopes = (np.abs(slopes) + slope_spread).max(axis=1)
    low, high = middle - spread, middle + spread  # (boxes, direction, column)
    products = {each.term: each.product_limits(boxes, directions, ()) for each in enclosures}
    for enclosure, slot in enclosures.items():
        for k in np.flatnonzero(used == slot):
            ends = enclosure.product_limits(boxes, gradient, corner_axes)
            slopes[:, k] += np.abs(ends).max(axis=(0, 2))
            ends = products[enclosure.term]
            low[..., k], high[..., k] = low[..., k] + ends[0], high[..., k] + ends[1]
    sizes = dominant_solution(low, high, slopes, cancel)
    radius = np.einsum("bj,bjn->bn", sizes, np.abs(directions))
    scales = sizes * (1 + summation_error(len(used)))
    shifts = {x: np.vecdot(np.abs(ends).max(axis=0), scales) for x, ends in products.items()}
    return Correction(np.fmin(radius, np.inf), directions, sizes, shifts)


def dominant_solution(low: Floats, high: Floats, slopes: Floats, cancel: Mask) -> Floats:
    """u (boxes, k) for limits (boxes, j, k) on M_kj; infinite where the inequality fails."""
    identity = np.eye(cancel.shape[1])
    comparison = np.where(identity == 1, low, -np.maximum(np.abs(low), np.abs(high))).swapaxes(1, 2)
    comparison = np.where(cancel[:, :, None] & cancel[:, None, :], comparison, identity)
    slopes = np.where(cancel, slopes, 0.0) + tolerances.UNDERFLOW
    inverse = np.full(comparison.shape, np.nan)
    for i in np.flatnonzero(np.isfinite(comparison).all(axis=(1, 2))):
        with suppress(np.linalg.LinAlgError):
            inverse[i] = np.linalg.inv(comparison[i])

    def solved(right: Floats) -> Floats:
        """With a step of iterative refinement, as the entries of u differ by many digits."""
        first = np.vecdot(inverse, right[:, None])
        residual = right - np.vecdot(comparison, first[:, None])
        return np.asarray(first + np.vecdot(inverse, residual[:, None]))

    sizes = solved(slopes + _HEADROOM * np.abs(solved(slopes)))
    terms = comparison * sizes[:, None, :]
    reached = terms.sum(axis=2) - summation_error(len(identity)) * np.abs(terms).sum(axis=2)
    holds = ((sizes > 0) & (reached > slopes)).all(axis=1)
    return np.where(holds[:, None], sizes, np.inf)

"""From a measure on [-1, 1] to its Chebyshev moments, and from those to a few weighted nodes."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from spatialfit.arrays import Floats, Ints

_MOMENT_ERROR = 1e-14  # times (k + 1)^2, the slope of T_k by which rounding of a node is magnified
_BREAKDOWN = 1e-15  # of a polynomial's squared norm: below it the measure has no more points


def moments(x: Floats, weights: Floats, starts: Ints, needed: Ints) -> Floats:
    """The sums of weight times T_k(x) over each run of entries, for k below its `needed`.

    The runs begin at `starts`, and those that need most come first.
    """
    found = np.zeros((needed.max(initial=0), len(starts)))
    ends = np.r_[starts, len(x)]
    before, current, twice, spare = weights * x, weights.copy(), 2 * x, np.empty(len(x))
    for k, runs in enumerate(np.searchsorted(-needed, -np.arange(len(found)))):
        part = slice(ends[runs])
        if k:  # T_k = 2 x T_(k-1) - T_(k-2), where T_(-1) is T_1
            np.multiply(twice[part], current[part], out=spare[part])
            np.subtract(spare[part], before[part], out=before[part])
            before, current = current, before
        found[k, :runs] = np.add.reduceat(current[part], starts[:runs])
    return found.T


def rule(moments: Floats) -> tuple[Ints, Floats, Floats]:
    """For each row of 2n moments, nodes and weights that have them: the row, x and the weight.

    They are Gauss's n, whose weights have the measure's sign. Where rounding or a measure of
    both signs leaves none, they are 2n Chebyshev points with weights of either sign.
    """
    count = moments.shape[1]
    with np.errstate(all="ignore"):
        scaled = moments / moments[:, :1]
        x, weights = _gauss(scaled)
        again = np.einsum("rn,rnk->rk", weights, chebyshev.chebvander(x, count - 1))
        good = (np.abs(again - scaled) <= _MOMENT_ERROR * np.arange(1, count + 1) ** 2).all(axis=1)
    row, node = np.nonzero(good[:, None] & (weights > 0))
    (bad,) = np.nonzero(~good)
    points, inverse = _interpolation(count)
    return (
        np.r_[row, np.repeat(bad, count)],
        np.r_[x[row, node], np.tile(points, len(bad))],
        np.r_[weights[row, node] * moments[row, 0], (moments[bad] @ inverse).ravel()],
    )


@cache
def _interpolation(count: int) -> tuple[Floats, Floats]:
    points = chebyshev.chebpts1(count)
    return points, np.linalg.inv(chebyshev.chebvander(points, count - 1)).astype(float)


def _gauss(moments: Floats) -> tuple[Floats, Floats]:
    """The modified Chebyshev algorithm gives the Jacobi matrix, whose eigenvalues are the nodes."""
    rows, count = moments.shape
    n = count // 2
    monic = np.r_[0, 0.5, np.full(count - 2, 0.25)][:, None]  # p_(l+1) = x p_l - monic[l] p_(l-1)
    before = np.zeros((count, rows))
    current = moments.T / 2.0 ** np.maximum(np.arange(count) - 1, 0)[:, None]
    alpha, beta, alive = current[1], np.ones(rows), np.isfinite(moments).all(axis=1)
    jacobi = np.zeros((rows, n, n))
    jacobi[:, 0, 0] = np.where(alive, alpha, 0)
    for k in range(1, n):
        new = np.zeros((count, rows))
        new[1:-1] = current[2:] - alpha * current[1:-1] - beta * before[1:-1]
        new[1:-1] += monic[1:-1] * current[:-2]
        alpha, beta = new[k + 1] / new[k] - current[k] / current[k - 1], new[k] / current[k - 1]
        alive &= (new[k] * 4.0**k > _BREAKDOWN) & (np.abs(alpha) <= 1) & (beta <= 1)
        jacobi[:, k, k] = np.where(alive, alpha, 0)
        jacobi[:, k, k - 1] = np.sqrt(np.where(alive, beta, 0))
        before, current = current, new
    x, vectors = np.linalg.eigh(jacobi)
    return x.clip(-1, 1), vectors[:, 0] ** 2

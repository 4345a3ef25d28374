"""Moran's I of the residuals: whether neighbouring points err alike."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem

_NEIGHBOURS = 8  # the ring around a point of a square lattice
_FEWEST_POINTS = 20  # with fewer, the normal approximation of the p-value fails


@dataclass(frozen=True)
class Moran:
    """`p` is one-sided, for positive autocorrelation, by the normal approximation."""

    i: float
    expected: float
    p: float


def morans_i(problem: Problem, fitted: Floats) -> Moran | None:
    """Each point's 8 nearest points in its plot have weight 1. None if it cannot be told."""
    from scipy.sparse import csr_array
    from scipy.spatial import cKDTree

    places, used = problem.dataset.places, problem.weights > 0
    n = int(used.sum())
    if places is None or n < _FEWEST_POINTS or problem.objective(fitted) <= problem.negligible():
        return None
    z = problem.model.criterion.residuals(problem.response, fitted, problem.weights)[used]
    z -= z.mean()
    xy = places.cartesian()[used]
    apart = 4 * float(np.linalg.norm(np.ptp(xy, axis=0))) + 1
    layered = np.column_stack([xy, problem.dataset.plots.codes[used] * apart])
    distance, index = cKDTree(layered).query(layered, _NEIGHBOURS + 1)
    others = (distance < apart / 2) & (index != np.arange(n)[:, None])
    others &= np.cumsum(others, axis=1) <= _NEIGHBOURS
    if not others.any() or not z.any():
        return None
    z /= np.abs(z).max()
    w = csr_array((np.ones(others.sum()), (np.nonzero(others)[0], index[others])), shape=(n, n))
    s0, s1 = w.sum(), (w + w.T).power(2).sum() / 2
    s2 = ((w.sum(axis=0) + w.sum(axis=1)) ** 2).sum()
    i, expected = float(n / s0 * (z @ (w @ z)) / (z @ z)), -1 / (n - 1)
    # The variance under random permutation, which does not assume normal residuals.
    kurtosis = n * (z**4).sum() / (z @ z) ** 2
    moment = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    moment -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    spread = moment / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    if not spread > 0:
        return None
    return Moran(i, expected, math.erfc((i - expected) / math.sqrt(2 * spread)) / 2)

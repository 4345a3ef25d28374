"""Whether neighbouring points err alike: Moran's I of the residuals, and their variogram."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.likelihood.correlation import SHAPES

_NEIGHBOURS = 8  # the ring around a point of a square lattice
_FEWEST_POINTS = 20  # with fewer, the normal approximation of the p-value fails
_HUGE = 1e100  # residuals are cut off here, so that their squares stay finite
_CLASSES = 15  # of distance, as is usual
_REACH = 1 / 3  # of a plot's width; longer pairs are few, and all at its edges
_ENDS = 4_000_000  # pairs that are looked at, which settles each class to a few percent


@dataclass(frozen=True)
class Moran:
    """`p` is one-sided, for positive autocorrelation, by the normal approximation."""

    i: float
    expected: float
    p: float


def morans_i(reading: FittedModel) -> Moran | None:
    """Each point's 8 nearest points in its plot have weight 1. None if it cannot be told."""
    from scipy.sparse import csr_array
    from scipy.spatial import cKDTree

    problem = reading.problem
    places, used = problem.dataset.places, problem.weights > 0
    n = int(used.sum())
    if places is None or n < _FEWEST_POINTS or reading.is_exact:
        return None
    z = np.nan_to_num(reading.distribution.independent(problem.response)[used]).clip(-_HUGE, _HUGE)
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


@dataclass(frozen=True, eq=False)
class Variogram:
    """Half the mean squared difference of standardised residuals, by class of distance.

    Independent errors give about 1 throughout. `fitted` is what a correlated model expects.
    """

    distance: Floats
    semivariance: Floats
    pairs: Ints
    fitted: Floats | None


def variogram(reading: FittedModel) -> Variogram | None:
    """Of pairs within one plot. None if the points have no places, or too few."""
    from scipy.spatial.distance import cdist

    problem, places = reading.problem, reading.problem.dataset.places
    residuals = reading.distribution.standardised(problem.response)
    used = np.flatnonzero((problem.weights > 0) & (np.abs(residuals) < _HUGE))
    if places is None or len(used) < _FEWEST_POINTS or reading.is_exact:
        return None
    xy, codes = places.cartesian(), problem.dataset.plots.codes[used]
    order = np.argsort(codes, kind="stable")
    plots = np.split(used[order], np.flatnonzero(np.diff(codes[order])) + 1)
    reach = _REACH * max(float(np.linalg.norm(np.ptp(xy[own], axis=0))) for own in plots)
    share = min(1.0, _ENDS / sum(len(own) ** 2 for own in plots))
    sums, rng = np.zeros((3, _CLASSES)), np.random.default_rng(0)
    for own in plots if reach else ():
        own = rng.permutation(own)
        first = own[: math.ceil(share * len(own))]
        apart = cdist(xy[first], xy[own])
        i, j = np.nonzero(np.triu(apart < reach, 1))
        halves, distance = (residuals[first[i]] - residuals[own[j]]) ** 2 / 2, apart[i, j]
        classes = (distance / reach * _CLASSES).astype(np.intp)
        sums += [np.bincount(classes, each, _CLASSES) for each in (None, distance, halves)]
    pairs, distance, halves = sums[:, sums[0] > 0]
    if not len(pairs):
        return None
    fitted, unknowns = None, reading.unknowns
    if unknowns and problem.model.correlation:
        ratio = distance / pairs / reading.values[unknowns.range]
        fitted = 1 - (1 - reading.values[unknowns.nugget]) * SHAPES[problem.model.correlation](
            ratio
        )
    return Variogram(distance / pairs, halves / pairs, pairs.astype(np.intp), fitted)

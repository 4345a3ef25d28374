"""Measure whether neighbouring points have similar residuals: Moran's I, and the variogram.

For n centred residuals z, and weights w_ij that are 1 where point j is a neighbour of point i,

    I = (n / S0) * z' W z / z' z,    where S0 is the sum of all the weights.

Its variance is that under random permutation of the residuals, which does not assume that they are
normal. The formula, with its sums S1 and S2, is Cliff and Ord's.

Under a criterion with groups of rows, each group is one point here, at the centre of its rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.likelihood.correlation import SHAPES

_NEIGHBOURS = 8  # the ring around a point of a square lattice
_MIN_POINTS = 20  # with fewer, the normal approximation of the p-value fails
_HUGE = 1e100  # residuals are cut off here, so that their squares stay finite
_BINS = 15  # of distance in a variogram, as is usual
_MAX_LAG = 1 / 3  # of a plot's width; longer pairs are few, and all at its edges
_MAX_PAIRS = 4_000_000  # that a variogram looks at, which gives each bin to a few percent


@dataclass(frozen=True)
class Moran:
    """Moran's test of the residuals: the JSON's `moran`.

    Attributes:
        i: Moran's I.
        expected: Its mean if the errors are independent.
        p: The one-sided p-value, for positive autocorrelation, by the normal approximation.
    """

    i: float
    expected: float
    p: float


def morans_i(fitted_model: FittedModel) -> Moran | None:
    """Test the residuals, less any correlation that the model explains.

    The result is None if the points have no coordinates, are too few, or leave no residuals.
    """
    problem = fitted_model.problem
    places, units = problem.dataset.places, fitted_model.units
    used, n = units.used, units.count
    if places is None or n < _MIN_POINTS or fitted_model.is_exact:
        return None
    residuals = fitted_model.distribution.independent(problem.response)[used]
    z = np.nan_to_num(residuals).clip(-_HUGE, _HUGE)
    z -= z.mean()
    plots = problem.dataset.plots.codes[units.first]
    w = _neighbour_weights(units.centres(places.cartesian())[used], plots[used])
    if not w.nnz or not z.any():
        return None
    z /= np.abs(z).max()  # so that fourth powers stay finite
    s0 = w.sum()
    s1 = (w + w.T).power(2).sum() / 2
    s2 = ((w.sum(axis=0) + w.sum(axis=1)) ** 2).sum()
    i = float(n / s0 * (z @ (w @ z)) / (z @ z))
    expected = -1 / (n - 1)
    kurtosis = n * (z**4).sum() / (z @ z) ** 2
    moment = n * ((n * n - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    moment -= kurtosis * ((n * n - n) * s1 - 2 * n * s2 + 6 * s0**2)
    variance = moment / ((n - 1) * (n - 2) * (n - 3) * s0**2) - expected**2
    if not variance > 0:
        return None
    return Moran(i, expected, math.erfc((i - expected) / math.sqrt(2 * variance)) / 2)


def _neighbour_weights(xy: Floats, plots: Ints) -> Any:
    """A sparse (n, n) matrix, with a 1 for each of a point's nearest points in its own plot."""
    from scipy.sparse import csr_array
    from scipy.spatial import cKDTree

    # One more coordinate sets the plots far apart, so that one tree serves them all.
    n, separation = len(xy), 4 * float(np.linalg.norm(np.ptp(xy, axis=0))) + 1
    layered = np.column_stack([xy, plots * separation])
    distance, index = cKDTree(layered).query(layered, _NEIGHBOURS + 1)
    chosen = (distance < separation / 2) & (index != np.arange(n)[:, None])
    chosen &= np.cumsum(chosen, axis=1) <= _NEIGHBOURS  # among ties, a point may not find itself
    return csr_array((np.ones(chosen.sum()), (np.nonzero(chosen)[0], index[chosen])), shape=(n, n))


@dataclass(frozen=True, eq=False)
class Variogram:
    """The empirical variogram of the standardised residuals. Each array has one entry a bin.

    Attributes:
        distance: The mean distance of the bin's pairs.
        semivariance: Half their mean squared difference: about 1 if the errors are independent.
        pairs: Their number.
        fitted: The semivariance that the model expects, if it has correlated errors.
    """

    distance: Floats
    semivariance: Floats
    pairs: Ints
    fitted: Floats | None


def variogram(fitted_model: FittedModel) -> Variogram | None:
    """The variogram of pairs within plots. None in the same cases as for `morans_i`."""
    from scipy.spatial.distance import cdist

    problem, places = fitted_model.problem, fitted_model.problem.dataset.places
    residuals = fitted_model.distribution.standardised(problem.response)
    units = fitted_model.units
    used = np.flatnonzero(units.used & (np.abs(residuals) < _HUGE))
    if places is None or len(used) < _MIN_POINTS or fitted_model.is_exact:
        return None
    xy, codes = units.centres(places.cartesian()), problem.dataset.plots.codes[units.first[used]]
    order = np.argsort(codes, kind="stable")
    plots = np.split(used[order], np.flatnonzero(np.diff(codes[order])) + 1)
    max_lag = _MAX_LAG * max(float(np.linalg.norm(np.ptp(xy[plot], axis=0))) for plot in plots)
    if not max_lag:
        return None

    # Where pairs are too many, only a random share of each plot's points is paired with the rest.
    share = min(1.0, _MAX_PAIRS / sum(len(plot) ** 2 for plot in plots))
    totals, rng = np.zeros((3, _BINS)), np.random.default_rng(0)
    for plot in plots:
        points = rng.permutation(plot)
        distances = cdist(xy[points[: math.ceil(share * len(points))]], xy[points])
        i, j = np.nonzero(np.triu(distances < max_lag, 1))
        lags = distances[i, j]
        half_squares = (residuals[points[i]] - residuals[points[j]]) ** 2 / 2
        bins = (lags / max_lag * _BINS).astype(np.intp)
        totals += [np.bincount(bins, weights, _BINS) for weights in (None, lags, half_squares)]
    pairs, total_lag, total_half_square = totals[:, totals[0] > 0]
    if not len(pairs):
        return None

    distance, fitted = total_lag / pairs, None
    unknowns, values = fitted_model.unknowns, fitted_model.values
    if unknowns and problem.model.correlation:
        correlation = SHAPES[problem.model.correlation](distance / values[unknowns.range])
        fitted = 1 - (1 - values[unknowns.nugget]) * correlation
    return Variogram(distance, total_half_square / pairs, pairs.astype(np.intp), fitted)

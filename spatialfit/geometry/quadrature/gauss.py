"""Compute the Gauss quadrature rule of a measure on [-1, 1] from its Chebyshev moments.

The moments of a measure m are the integrals of T_k(x) dm(x), with T_k the Chebyshev polynomials.
The first 2n of them determine n nodes and weights that integrate every polynomial of degree below
2n exactly. The modified Chebyshev algorithm (Sack and Donovan; Wheeler) turns the moments into the
recurrence of the measure's own orthogonal polynomials,

    q_(k+1)(x) = (x - alpha_k) q_k(x) - beta_k q_(k-1)(x).

The Golub-Welsch algorithm then finds the rule from the Jacobi matrix, which is tridiagonal with
alpha_k and sqrt(beta_k). Every function here works on many measures at once.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.numerics import chebyshev

_MOMENT_ERROR = 1e-14  # times (k + 1)^2, the slope of T_k by which rounding of a node is magnified
_BREAKDOWN = 1e-15  # of a polynomial's squared norm: below it the measure has no more points


def moments(x: Floats, weights: Floats, starts: Ints, counts: Ints) -> Floats:
    """The Chebyshev moments of discrete measures, as (measures, largest count).

    Measure i has the `weights` at `x` from `starts[i]` up to the next start. Its first `counts[i]`
    moments are computed, and the rest are left 0. `counts` must be descending.

    This is the inner loop over a raster's cells, so the recurrence runs in place. For 24 moments of
    60,000 cells it takes 2 ms, against 7 ms with `chebvander` and 22 ms with `chebyshev.basis`.
    """
    result = np.zeros((counts.max(initial=0), len(starts)))
    bounds = np.r_[starts, len(x)]
    previous, current = weights * x, weights.copy()  # weights times T_(-1) = T_1, and times T_0
    twice_x, scratch = 2 * x, np.empty(len(x))
    for k, active in enumerate(np.searchsorted(-counts, -np.arange(len(result)))):
        part = slice(bounds[active])  # the entries of the `active` measures, which need moment k
        if k:  # T_k = 2 x T_(k-1) - T_(k-2)
            np.multiply(twice_x[part], current[part], out=scratch[part])
            np.subtract(scratch[part], previous[part], out=previous[part])
            previous, current = current, previous
        result[k, :active] = np.add.reduceat(current[part], starts[:active])
    return result.T


def rule(moments: Floats) -> tuple[Ints, Floats, Floats]:
    """Nodes that reproduce `moments`, which is (measures, 2n): each one's measure, x and weight.

    A measure gets its Gauss rule, of at most n nodes whose weights have its own sign. If rounding
    or a measure of mixed sign makes that fail, it gets the interpolatory rule on 2n Chebyshev
    points, whose weights may have either sign.
    """
    count = moments.shape[1]
    x, weights, succeeded = gauss_rule(moments)
    measure, node = np.nonzero(succeeded[:, None] & (weights > 0))
    failed = np.flatnonzero(~succeeded)
    fallback_x, to_weights = chebyshev.nodes(count), chebyshev.from_values(count)
    return (
        np.r_[measure, np.repeat(failed, count)],
        np.r_[x[measure, node], np.tile(fallback_x, len(failed))],
        np.r_[weights[measure, node] * moments[measure, 0], (moments[failed] @ to_weights).ravel()],
    )


def gauss_rule(moments: Floats) -> tuple[Floats, Floats, Mask]:
    """Nodes and shares of the mass, each (measures, n), and where they reproduce the `moments`."""
    with np.errstate(all="ignore"):
        normalised = moments / moments[:, :1]
        jacobi = _jacobi_matrices(normalised)
        x, weights = _by_christoffel_numbers(jacobi)
        succeeded = _reproduces(x, weights, normalised)
        if (again := ~succeeded).any():
            x[again], weights[again] = _golub_welsch(jacobi[again])
            succeeded[again] = _reproduces(x[again], weights[again], normalised[again])
    return x, weights, succeeded


def _reproduces(x: Floats, weights: Floats, moments: Floats) -> Mask:
    count = moments.shape[1]
    reproduced = np.einsum("rn,rnk->rk", weights, chebvander(x, count - 1))
    allowed = _MOMENT_ERROR * np.arange(1, count + 1) ** 2
    return np.asarray((np.abs(reproduced - moments) <= allowed).all(axis=1))


def _jacobi_matrices(moments: Floats) -> Floats:
    """The modified Chebyshev algorithm: from (measures, 2n) to lower triangles (measures, n, n).

    Each measure must have mass 1. Where the recurrence breaks down, as it does for a measure on
    fewer than n points, the rest of the matrix is 0, which gives nodes of weight 0.
    """
    measures, count = moments.shape
    n = count // 2
    # The monic Chebyshev polynomials are p_l = T_l / 2^(l-1), and p_(l+1) = x p_l - b_l p_(l-1).
    b = np.r_[0, 0.5, np.full(count - 2, 0.25)][:, None]
    # Row l of `current` is the integral of q_k p_l, and that of `previous` is of q_(k-1) p_l.
    previous = np.zeros((count, measures))
    current = moments.T / 2.0 ** np.maximum(np.arange(count) - 1, 0)[:, None]
    alpha, beta = current[1], np.ones(measures)
    unbroken = np.isfinite(moments).all(axis=1)
    jacobi = np.zeros((measures, n, n))
    jacobi[:, 0, 0] = np.where(unbroken, alpha, 0)
    for k in range(1, n):
        new = np.zeros((count, measures))
        new[1:-1] = current[2:] - alpha * current[1:-1] - beta * previous[1:-1]
        new[1:-1] += b[1:-1] * current[:-2]
        alpha = new[k + 1] / new[k] - current[k] / current[k - 1]
        beta = new[k] / current[k - 1]
        unbroken &= (new[k] * 4.0**k > _BREAKDOWN) & (np.abs(alpha) <= 1) & (beta <= 1)
        jacobi[:, k, k] = np.where(unbroken, alpha, 0)
        jacobi[:, k, k - 1] = np.sqrt(np.where(unbroken, beta, 0))
        previous, current = current, new
    return jacobi


def _by_christoffel_numbers(jacobi: Floats) -> tuple[Floats, Floats]:
    """As `_golub_welsch`, in half the time, but unstable for a measure on few points.

    A node's weight is 1 over the sum of the squares of the orthonormal polynomials there.
    """
    x = np.linalg.eigvalsh(jacobi)
    alpha, root_beta = (np.diagonal(jacobi, k, 1, 2).T[..., None] for k in (0, -1))
    previous, current, squares = np.zeros_like(x), np.ones_like(x), np.ones_like(x)
    for diagonal, below in zip(alpha, root_beta):
        previous, current = current * below, ((x - diagonal) * current - previous) / below
        squares += current**2
    return x.clip(-1, 1), 1 / squares


def _golub_welsch(jacobi: Floats) -> tuple[Floats, Floats]:
    """The nodes and the weights, each (measures, n), from the eigenvalues and eigenvectors."""
    x, vectors = np.linalg.eigh(jacobi)
    return x.clip(-1, 1), vectors[:, 0] ** 2

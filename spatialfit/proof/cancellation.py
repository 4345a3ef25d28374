"""Step 2 of the argument: correct a gradient so that some columns' slopes are exactly 0.

An amplitude without bounds would multiply any slope, however small, into an infinite loss of bound.
Let E hold such columns, let s bound their slopes |E'g|, and take weights w >= 0 for the rows. Scale
the columns of B = diag(sqrt w) E to unit length, and s with them. If B's smallest singular value is
at least sigma > 0, then B'u = E'g has a solution with |u| <= |s| / sigma. So d = sqrt(w) u makes
E'(g - d) = 0. As u lies in B's range, row i of it is at most |u| times the root of its leverage.

d itself is never computed. The rest of the argument holds for every d within that *radius*, if it
is within the tangent's slack. So the slack makes the best weights.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.terms import Term
from spatialfit.criteria.sample import Groups
from spatialfit.numerics.wide import WIDE, without_levels
from spatialfit.proof import tolerances
from spatialfit.proof.dependence import redundant_columns
from spatialfit.proof.design import Design
from spatialfit.proof.strata import centred, intercept_radius
from spatialfit.proof.sums import matrix_product, summation_error

# These only choose what to try.
_ALIKE = 10  # the ratio within which slacks may share their weights
_WELL_CONDITIONED = 0.3  # a singular value above which the leverages would gain too little


@dataclass(frozen=True, eq=False)
class Correction:
    """What is known of a batch of corrections d: that |d| <= `radius` (batch, rows).

    If there are `directions` (batch, j, rows), d is also a combination of those, with
    coefficients no larger than `sizes` (batch, j). It then changes the slopes of some terms by at
    most their `shifts` (batch,). The corrected gradient adds up to 0 over each of any `strata`.
    """

    radius: Floats
    directions: Floats | None = None
    sizes: Floats | None = None
    shifts: Mapping[Term, Floats] = field(default_factory=dict)
    strata: Groups | None = None

    def largest_product(self, vectors: Floats) -> Floats:
        """A bound on |d.v| (batch, m) for `vectors` (batch, m, rows)."""
        plain = (np.abs(vectors) @ self.radius[..., None])[..., 0]
        if self.directions is None or self.sizes is None:
            return plain
        along = np.abs(matrix_product(vectors, self.directions.swapaxes(1, 2)))
        return (along @ self.sizes[..., None])[..., 0] + summation_error(vectors.shape[2]) * plain


def corrected(
    design: Design, gradient: Floats, slack: Floats, cancel: Mask, strata: Groups | None
) -> Correction:
    """One correction for each set of gradients (batch, corners, rows), within their least `slack`.

    It cancels the `design`'s columns that are in `cancel` (batch, k), and the strata's intercepts.
    """
    used = np.flatnonzero(cancel.any(axis=0))
    design, slack = design.take(columns=used), slack.min(axis=1)
    first = intercept_radius(strata, gradient, slack) if strata else np.zeros((len(slack), 1))
    by_corner = np.repeat(first, gradient.shape[1], axis=0)
    middle, spread = design.slopes(gradient.reshape(len(by_corner), -1), by_corner)
    slopes = (np.abs(middle) + spread).reshape(*gradient.shape[:2], len(used)).max(axis=1)
    live = gradient.any(axis=1) | (slack > 0)
    if strata:
        exact = np.array([~redundant_columns(x, strata) for x in design.values])
        cancel, design = cancel[:, used] & exact, centred(strata, design, slack)
        radius = first + _radius(design, slopes, cancel, slack)
        fits = (radius <= slack).all(axis=1, keepdims=True)
        return Correction(np.where(fits, radius, np.inf), strata=strata)
    return Correction(correction_radius(design, slopes, cancel[:, used], slack, live))


def correction_radius(
    design: Design, slopes: Floats, cancel: Mask, slack: Floats, live: Mask
) -> Floats:
    """A bound (batch, rows) on the correction, which is infinite if none is known to exist.

    `slopes` (batch, k) bound the sizes of the slopes of the `design`'s columns, of which those in
    `cancel` (batch, k) are E. `live` (batch, rows) marks the rows with a gradient or a slack. A
    column that on those rows is exactly a combination of others is cancelled along with them.
    """
    radius = _radius(design, slopes, cancel, slack)
    for i in np.flatnonzero(np.isinf(radius).any(axis=1)):
        one = design.take(slice(i, i + 1))
        candidates = np.flatnonzero(cancel[i] & one.values[0][:, live[i]].any(axis=1))
        redundant = redundant_columns(one.values[0][candidates][:, live[i]])
        if redundant.any():
            fewer = cancel[[i]]
            fewer[0, candidates[redundant]] = False
            radius[i] = _radius(one, slopes[[i]], fewer, slack[[i]])[0]
    return radius


def _radius(design: Design, slopes: Floats, cancel: Mask, slack: Floats) -> Floats:
    """A batch with the same columns and like slacks shares its weights, and so one B."""
    if not cancel.any():
        return np.zeros_like(slack)
    weights = slack.min(axis=0, keepdims=True)
    is_alike = (slack.max(axis=0) <= _ALIKE * weights).all()
    if is_alike and all((x == x[0]).all() for x in (cancel, design.values, design.errors)):
        design, cancel = design.take(slice(1)), cancel[:1]
    else:
        weights = slack
    with np.errstate(all="ignore"):
        root = np.sqrt(weights)
        weighted = design.values * (cancel[..., None] * root[:, None])
        largest = np.abs(weighted).max(axis=2)
        is_empty = largest == 0
        weighted /= np.where(is_empty, 1.0, largest)[..., None]  # so that squares cannot underflow
        lengths = np.sqrt(np.einsum("bkn,bkn->bk", weighted, weighted))
        weighted /= np.where(is_empty, 1.0, lengths)[..., None]
        inverse_scale = np.where(is_empty, 0.0, 1 / (largest * lengths))

        row_errors = np.zeros((1, 1))
        if design.has_errors:
            errors = design.errors * (inverse_scale[..., None] * root[:, None])
            row_errors = np.sqrt(np.einsum("bkn,bkn->bn", errors, errors))
        if not np.isfinite(lengths).all():
            weighted = np.nan_to_num(weighted)
        sigma = _smallest_singular_value(weighted, is_empty)
        sigma -= np.linalg.norm(row_errors, axis=1) + tolerances.COLUMN * cancel.sum(axis=1) ** 0.5

        norm = np.linalg.norm(np.where(is_empty, 0.0, slopes) * inverse_scale, axis=1) / sigma
        shares = _leverage_roots(weighted, is_empty, sigma) + row_errors / sigma[:, None]
        radius = norm[:, None] * (root * np.minimum(1.0, shares))
        exists = (sigma > 0) & (radius <= slack).all(axis=1)
        exists &= ~(cancel & is_empty & (slopes != 0)).any(axis=1)
    radius[~exists] = np.inf
    return np.asarray(radius)


def _leverage_roots(unit: Floats, is_empty: Mask, sigma: Floats) -> Floats:
    """A bound (batch, rows) on |B_i z| / |B z| for all z. `unit` (batch, k, rows) is B, rounded.

    If `sigma` is nearly all of the computed singular value, B'B is as near the computed Gram matrix
    in every direction, and the leverages are those of that matrix. Otherwise it is |B_i| / sigma.
    """
    plain = np.sqrt(np.einsum("bkn,bkn->bn", unit, unit)) / sigma[:, None]
    if not 1 < unit.shape[1] <= WIDE or not (sigma < _WELL_CONDITIONED).any():
        return np.asarray(plain)
    squares, vectors = np.linalg.eigh(_gram(unit, is_empty))
    whitened = (vectors / np.sqrt(squares[:, None])).swapaxes(1, 2) @ unit
    lengths = np.sqrt(np.einsum("bkn,bkn->bn", whitened, whitened))
    is_near = sigma**2 > np.maximum(0.9 * squares[:, 0], 10 * _gram_rounding(unit))
    return np.asarray(np.where(is_near[:, None], np.fmin(1.1 * lengths, plain), plain))


def _gram(unit: Floats, is_empty: Mask) -> Floats:
    return np.asarray(unit @ unit.swapaxes(1, 2) + is_empty[:, None] * np.eye(unit.shape[1]))


def _gram_rounding(unit: Floats) -> float:
    """The error of the Gram matrix's eigenvalues."""
    count, rows = unit.shape[1:]
    return float(count * (rows * tolerances.ARITHMETIC + tolerances.SINGULAR_VALUE))


def _smallest_singular_value(unit: Floats, is_empty: Mask) -> Floats:
    """A lower bound (batch,) for the columns (batch, k, rows), of length 1 at most, that count."""
    if unit.shape[1] > WIDE:
        return np.array([_among_levels(each[~skip]) for each, skip in zip(unit, is_empty)])
    squares, rounding = np.linalg.eigvalsh(_gram(unit, is_empty))[:, 0], _gram_rounding(unit)
    sigma = np.sqrt(np.maximum(squares - rounding, 0.0))
    for i in np.flatnonzero(squares < 2 * rounding):  # the Gram matrix has lost too many digits
        sigma[i] = _by_svd(unit[i][~is_empty[i]])
    return np.asarray(sigma)


def _among_levels(unit: Floats) -> float:
    """The same for many columns, most of which share no row: the levels L of a factor.

    The others are R + L M, with R orthogonal to L. That change of basis shrinks a vector by a
    factor of at most 1 + |M|.
    """
    _, _, centred, means = without_levels(unit.T)
    return min(1.0, _by_svd(centred.T)) / (1 + float(np.linalg.norm(means)))


def _by_svd(columns: Floats) -> float:
    count, rows = columns.shape
    if not count or count > rows:
        return float(not count)
    return float(np.linalg.svd(columns, compute_uv=False)[-1] - count * tolerances.SINGULAR_VALUE)

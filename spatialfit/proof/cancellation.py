"""Step 2 of the argument: correct a gradient so that some columns' slopes are exactly 0.

An amplitude without bounds would multiply any slope, however small, into an infinite loss of bound.
Let E hold such columns, let s bound their slopes |E'g|, and let w be the tangent's slack. Scale the
columns of B = diag(sqrt w) E to unit length, and s with them. If B's smallest singular value is at
least sigma > 0, then B'u = E'g has a solution with |u| <= |s| / sigma. So d = sqrt(w) u makes
E'(g - d) = 0. As u lies in B's range, row i of it is also at most |u| |B_i| / sigma.

d itself is never computed. The rest of the argument holds for every d within that *radius*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.criteria.sample import Groups
from spatialfit.numerics.wide import WIDE, without_levels
from spatialfit.proof import tolerances
from spatialfit.proof.dependence import redundant_columns
from spatialfit.proof.design import Design
from spatialfit.proof.strata import centred, intercept_radius
from spatialfit.proof.sums import matrix_product, summation_error


@dataclass(frozen=True, eq=False)
class Correction:
    """What is known of a batch of corrections d: that |d| <= `radius` (batch, rows).

    If there are `directions` (batch, j, rows), d is also a combination of those, with
    coefficients no larger than `sizes` (batch, j). The corrected gradient adds up to 0 over each of
    any `strata`.
    """

    radius: Floats
    directions: Floats | None = None
    sizes: Floats | None = None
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
    each = (design.slopes(corner, first) for corner in gradient.swapaxes(0, 1))
    slopes = np.max([np.abs(middle) + spread for middle, spread in each], axis=0)
    live = (gradient != 0).any(axis=1) | (slack > 0)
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
    if not cancel.any():
        return np.zeros_like(slack)
    with np.errstate(all="ignore"):
        root = np.sqrt(slack)
        weighted = design.values * (cancel[..., None] * root[:, None])
        largest = np.abs(weighted).max(axis=2)
        is_empty = largest == 0
        weighted /= np.where(is_empty, 1.0, largest)[..., None]  # so that squares cannot underflow
        lengths = np.sqrt(np.einsum("bkn,bkn->bk", weighted, weighted))
        weighted /= np.where(is_empty, 1.0, lengths)[..., None]
        inverse_scale = np.where(is_empty, 0.0, 1 / (largest * lengths))

        errors = design.errors * (inverse_scale[..., None] * root[:, None])
        row_errors = np.sqrt(np.einsum("bkn,bkn->bn", errors, errors))
        sigma = _smallest_singular_value(np.nan_to_num(weighted, copy=False), is_empty)
        sigma -= np.linalg.norm(row_errors, axis=1) + tolerances.COLUMN * cancel.sum(axis=1) ** 0.5

        norm = np.linalg.norm(np.where(is_empty, 0.0, slopes) * inverse_scale, axis=1) / sigma
        row_lengths = np.sqrt(np.einsum("bkn,bkn->bn", weighted, weighted)) + row_errors
        radius = root * norm[:, None] * np.minimum(1.0, row_lengths / sigma[:, None])
        exists = (sigma > 0) & (radius <= slack).all(axis=1)
        exists &= ~(cancel & is_empty & (slopes != 0)).any(axis=1)
    return np.where(exists[:, None], radius, np.inf)


def _smallest_singular_value(unit: Floats, is_empty: Mask) -> Floats:
    """A lower bound (batch,) for the columns (batch, k, rows), of length 1 at most, that count."""
    count, rows = unit.shape[1:]
    if count > WIDE:
        return np.array([_among_levels(each[~skip]) for each, skip in zip(unit, is_empty)])
    gram = unit @ unit.swapaxes(1, 2) + is_empty[:, None] * np.eye(count)
    rounding = count * (rows * tolerances.ARITHMETIC + tolerances.SINGULAR_VALUE)
    squares = np.linalg.eigvalsh(gram)[:, 0]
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

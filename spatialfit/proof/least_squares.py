"""A bound for squares that needs no certificate: their minimum with no limits on the amplitudes.

Weight the rows, and put the response less the offset last among k columns of length 1. With their
Gram matrix G, the objective is z'G z, where z holds the amplitudes and then the last column's
length l. Let c be at least the norm of G's error, that of eliminating it included. If Gaussian
elimination of G - c I has positive pivots, the last being p, then z'G z >= p l^2 for all such z.

This takes far fewer passes over the points than a tangent does, but fails for dependent columns.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics.misfit import Misfit
from spatialfit.proof import tolerances
from spatialfit.proof.design import Design

_SHORTEST = 1e-100  # of a column; the products of a shorter one may have underflowed


def gram_matrices(misfit: Misfit, design: Design) -> Floats:
    """G (batch, k, k), before the columns are scaled."""
    columns, target = design.values[:, :-1], misfit.measured - design.values[:, -1]
    weighted = columns if (misfit.weights == 1).all() else columns * misfit.weights
    cross, squares = weighted @ target[..., None], np.square(target) @ misfit.weights
    return np.block([[weighted @ columns.mT, cross], [cross.mT, squares[:, None, None]]])


def unlimited_minimum(misfit: Misfit, design: Design, gram: Floats) -> Floats:
    """The bound (batch,), from the design's `gram_matrices`. It is 0 where there is none."""
    count, rows = design.values.shape[1:]
    root, lengths = np.sqrt(misfit.weights), np.sqrt(np.einsum("bkk->bk", gram))
    errors = design.errors @ root + np.zeros_like(lengths)
    errors[:, -1] += tolerances.COLUMN * np.abs(design.values[:, -1]) @ root
    relative = tolerances.COLUMN + (errors / lengths).max(axis=1)
    shift = count * (3 * relative + (rows + 2 * count + 8) * tolerances.ARITHMETIC)

    rest = gram / lengths[:, :, None] / lengths[:, None] - shift[:, None, None] * np.eye(count)
    is_definite = (lengths > _SHORTEST).all(axis=1)
    for _ in range(count - 1):
        is_definite &= rest[:, 0, 0] > 0
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, 1:, :1].mT / rest[:, :1, :1]
    return np.where(is_definite, np.fmax(rest[:, 0, 0] * gram[:, -1, -1], 0.0), 0.0)

"""Which moves of the estimates change the fit, from the Jacobian's columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.numerics.least_squares import r_factor

# Columns of length 1 that cancel to this repeat each other: rounding leaves about 1e-15, and the
# worst conditioned of NIST's problems about 1e-8.
_SINGULAR = 1e-10
# Up to this many columns an SVD takes a fraction of a second. With 3,000 it takes a minute, and
# a Cholesky factor of their sparse cross-products takes a second.
MANY_COLUMNS = 400
_SINGULAR_SQUARED = 1e-11  # cross-products square the singular values, but not their rounding
_INVOLVED = 1e-6  # a smaller share of a move of length 1 is rounding


@dataclass(frozen=True, eq=False)
class Moves:
    """`root @ root.T` inverts the information. The columns of `flat` leave the fit as it is."""

    root: Floats
    flat: Floats

    @property
    def confounded(self) -> Mask:
        return np.asarray(np.linalg.norm(self.flat, axis=1) > _INVOLVED)


def moves(columns: Any, held: Floats) -> Moves:
    """For columns of length 1, dense or sparse, and only the moves with `held @ move == 0`."""
    from scipy.linalg import null_space

    held = held[held.any(axis=1)]
    allowed = null_space(held / np.linalg.norm(held, axis=1)[:, None]) if len(held) else None
    if isinstance(columns, np.ndarray):
        square = r_factor(columns)
        found = _by_svd(square if allowed is None else square @ allowed)
    else:
        products = (columns.T @ columns).toarray()
        found = _by_cholesky(products if allowed is None else allowed.T @ products @ allowed)
    return found if allowed is None else Moves(allowed @ found.root, allowed @ found.flat)


def _by_svd(matrix: Floats) -> Moves:
    _, singular, right = np.linalg.svd(matrix)
    rank = int((singular > _SINGULAR * singular.max(initial=0)).sum())
    return Moves(right[:rank].T / singular[:rank], right[rank:].T)


def _by_cholesky(products: Floats) -> Moves:
    from scipy.linalg.lapack import dpstrf, dtrtri

    count = len(products)
    factor, order, rank, _ = dpstrf(products, tol=_SINGULAR_SQUARED)
    first, rest = order[:rank] - 1, order[rank:] - 1
    root, flat = np.zeros((count, rank)), np.zeros((count, count - rank))
    root[first] = np.triu(dtrtri(factor[:rank, :rank])[0])
    flat[first], flat[rest] = -root[first] @ factor[:rank, rank:], np.eye(count - rank)
    return Moves(root, flat / np.linalg.norm(flat, axis=0))


def can_leave(flat: Floats, inward: Floats) -> Mask:
    """Which estimates at a bound some flat move takes off it, while none passes its own.

    `inward` is 1 at a lower bound, -1 at an upper one, and otherwise 0.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array, hstack

    leaving = np.zeros(len(inward), dtype=bool)
    steps = np.where(np.abs(flat) > _INVOLVED, flat, 0) * inward[:, None]
    involved = np.flatnonzero(steps.any(axis=1))
    if len(involved):
        # Flat moves add up, so one of them takes all that can leave a whole step inwards.
        ways, count = flat.shape[1], len(involved)
        best = linprog(
            np.r_[np.zeros(ways), -np.ones(count)],
            hstack([csr_array(-steps[involved]), eye_array(count)]),
            np.zeros(count),
            bounds=[(None, None)] * ways + [(0, 1)] * count,
        )
        leaving[involved] = best.x[ways:] > 0.5 if best.success else True
    return leaving

"""Invert an information matrix that may be singular, and find the directions in which it is.

The information is J'J, for an (n, k) Jacobian J whose columns have length 1. Only steps d with
E d = 0 are allowed, for the rows E of some equality constraints. A rank-revealing factorisation
splits those steps in two: the null space of J, which leaves the fit as it is, and the rest, on
which J'J has an inverse. A parameter is identifiable if no step in the null space changes it.

A dense J is factored by the singular value decomposition. For a sparse one, J'J is factored by
Cholesky's method with pivoting, which is faster and resolves half as many digits.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.numerics.least_squares import r_factor

# Up to this many columns an SVD takes a fraction of a second. With 3,000 it takes a minute, and
# a Cholesky factor of their sparse cross-products takes a second.
MAX_DENSE_COLUMNS = 400
# A smaller singular value, relative to the largest, counts as 0. Rounding leaves about 1e-15, and
# the worst conditioned of NIST's problems has about 1e-8.
_ZERO_SINGULAR_VALUE = 1e-10
# The same for J'J. It squares the singular values, but not their rounding errors.
ZERO_EIGENVALUE = 1e-11
_ZERO_COMPONENT = 1e-6  # a smaller entry of a unit vector is rounding


@dataclass(frozen=True, eq=False)
class Pseudoinverse:
    """A generalised inverse of an information matrix, and the null space that it leaves out.

    Attributes:
        root: (k, rank). `root @ root.T` is the inverse.
        null_space: (k, nullity). Its columns are steps of length 1 that do not change the fit.
    """

    root: Floats
    null_space: Floats

    @classmethod
    def empty(cls) -> Pseudoinverse:
        """That of no parameters."""
        return cls(np.zeros((0, 0)), np.zeros((0, 0)))

    @property
    def nullity(self) -> int:
        """How many of the parameters are redundant."""
        return int(self.null_space.shape[1])

    @property
    def confounded(self) -> Mask:
        """(k,) the parameters that are not identifiable."""
        return np.asarray(np.linalg.norm(self.null_space, axis=1) > _ZERO_COMPONENT)


def invert_information(jacobian: Any, equalities: Floats) -> Pseudoinverse:
    """Invert J'J for a dense or sparse `jacobian`, on the steps with `equalities @ step == 0`."""
    from scipy.linalg import null_space

    equalities = equalities[equalities.any(axis=1)]
    basis = None  # of the steps that are allowed, unless all are
    if len(equalities):
        basis = null_space(equalities / np.linalg.norm(equalities, axis=1)[:, None])
    if isinstance(jacobian, np.ndarray):
        triangle = r_factor(jacobian)
        inverse = _by_svd(triangle if basis is None else triangle @ basis)
    else:
        gram = (jacobian.T @ jacobian).toarray()
        inverse = _by_cholesky(gram if basis is None else basis.T @ gram @ basis)
    if basis is None:
        return inverse
    return Pseudoinverse(basis @ inverse.root, basis @ inverse.null_space)


def _by_svd(matrix: Floats) -> Pseudoinverse:
    _, singular, right = np.linalg.svd(matrix)
    rank = int((singular > _ZERO_SINGULAR_VALUE * singular.max(initial=0)).sum())
    return Pseudoinverse(right[:rank].T / singular[:rank], right[rank:].T)


def _by_cholesky(gram: Floats) -> Pseudoinverse:
    from scipy.linalg.lapack import dpstrf, dtrtri

    count = len(gram)
    factor, pivots, rank, _ = dpstrf(gram, tol=ZERO_EIGENVALUE)
    independent, dependent = pivots[:rank] - 1, pivots[rank:] - 1  # LAPACK counts from 1
    root = np.zeros((count, rank))
    root[independent] = np.triu(dtrtri(factor[:rank, :rank])[0])
    null_space = np.zeros((count, count - rank))
    null_space[independent] = -root[independent] @ factor[:rank, rank:]
    null_space[dependent] = np.eye(count - rank)
    return Pseudoinverse(root, null_space / np.linalg.norm(null_space, axis=0))


def can_leave_bound(null_space: Floats, inward: Floats) -> Mask:
    """Which parameters at a bound some step in the null space takes off it, within all bounds.

    `inward`, (k,), is 1 at a lower bound, -1 at an upper one, and otherwise 0.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array, hstack

    leaving = np.zeros(len(inward), dtype=bool)
    steps = np.where(np.abs(null_space) > _ZERO_COMPONENT, null_space, 0) * inward[:, None]
    involved = np.flatnonzero(steps.any(axis=1))
    if len(involved):
        # Maximise sum(s) with 0 <= s <= 1 and s <= steps @ z. Feasible steps can be added and
        # scaled, so at the optimum s is 1 for every parameter that can leave, and 0 for the rest.
        nullity, count = null_space.shape[1], len(involved)
        result = linprog(
            c=np.r_[np.zeros(nullity), -np.ones(count)],
            A_ub=hstack([csr_array(-steps[involved]), eye_array(count)]),
            b_ub=np.zeros(count),
            bounds=[(None, None)] * nullity + [(0, 1)] * count,
        )
        leaving[involved] = result.x[nullity:] > 0.5 if result.success else True
    return leaving

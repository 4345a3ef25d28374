"""Factor the precision matrix of q standardised random effects, whether it is dense or sparse.

The matrix is K = diag(prior) + S (H / 2) S. H is the Hessian of -2 log-likelihood by the effects,
and the diagonal S holds their sds. K is factored as L L' by Cholesky's method. SciPy has no sparse
Cholesky factorization, so its LU factorization without pivoting stands in for one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.likelihood.affine_parts import Matrix


@dataclass(frozen=True, eq=False)
class PrecisionFactor:
    """K, factored. Every result is in the effects' own order, not in that of elimination.

    Attributes:
        solve: Takes b, (q,) or (q, k), and returns K^-1 b.
        colour: Takes independent standard normals, (q,), and returns normals of covariance K.
        pivots: (q,). The squares of L's diagonal, whose product is the determinant of K.
    """

    solve: Callable[[Floats], Floats]
    colour: Callable[[Floats], Floats]
    pivots: Floats


def factor_precision(
    hessian: Matrix, sds: Floats, prior: Floats, order: Ints
) -> PrecisionFactor | None:
    """K with the effects eliminated in this `order`; None unless it is positive definite."""
    from_data = hessian * (sds[:, None] / 2) * sds
    if isinstance(hessian, np.ndarray):
        return _dense(from_data + np.diag(prior), order)
    from scipy.sparse import diags_array

    return _sparse((from_data + diags_array(prior)).tocsr(), order)


def _dense(matrix: Floats, order: Ints) -> PrecisionFactor | None:
    from scipy.linalg.lapack import dpotrf, dpotrs

    lower, failed = dpotrf(matrix[order][:, order], lower=1)
    if failed or not np.isfinite(lower.diagonal()).all():
        return None
    inverse_order = np.argsort(order)
    return PrecisionFactor(
        solve=lambda b: dpotrs(lower, b[order], lower=1)[0][inverse_order],
        colour=lambda z: (lower @ z)[inverse_order],
        pivots=lower.diagonal()[inverse_order] ** 2,
    )


def _sparse(matrix: Matrix, order: Ints) -> PrecisionFactor | None:
    from scipy.sparse.linalg import splu

    try:
        lu = splu(matrix[order][:, order].tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return None
    pivots = lu.U.diagonal()
    if not (pivots > 0).all():
        return None
    inverse_order = np.argsort(order)
    pivot_of_effect = lu.perm_c[inverse_order]
    return PrecisionFactor(
        solve=lambda b: lu.solve(b[order])[inverse_order],
        colour=lambda z: (lu.L @ (np.sqrt(pivots) * z))[pivot_of_effect],
        pivots=pivots[pivot_of_effect],
    )

"""Linear algebra for hundreds or thousands of columns, as an estimate for each plot gives."""

from __future__ import annotations

from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.monitor import checkpoint

WIDE = 150  # columns from which one dense solve takes a tenth of a second or more
_STEP_WORK = 4e9  # arithmetic between two checkpoints: a fraction of a second
_BLOCK = 32  # LAPACK's usual panel


def disjoint(matrix: Floats, candidates: Ints) -> tuple[Ints, Any]:
    """Some of the `candidates` columns of which no two share a row: their indexes, and their
    values as a sparse matrix. Such columns are orthogonal.
    """
    from scipy.sparse import csc_array

    sparse, taken, chosen = csc_array(matrix), np.zeros(len(matrix), dtype=bool), []
    counts = np.diff(sparse.indptr)
    for column in candidates[np.argsort(counts[candidates], kind="stable")].tolist():
        rows = sparse.indices[sparse.indptr[column] : sparse.indptr[column + 1]]
        if len(rows) and not taken[rows].any():
            taken[rows] = True
            chosen.append(column)
    return np.array(chosen, dtype=np.intp), sparse[:, chosen]


def without_levels(unit: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Split columns of length 1 (rows, k) into the levels L of a factor and the others.

    Returns the indexes of both, and R and M such that the others are R + L M with R orthogonal to
    L. Among few columns none are taken as levels.
    """
    every = np.arange(unit.shape[1])
    if len(every) <= WIDE:
        return every[:0], every, unit, np.zeros((0, len(every)))
    levels, sparse = disjoint(unit, every)
    others = np.delete(every, levels)
    means = sparse.T @ unit[:, others]
    return levels, others, unit[:, others] - sparse @ means, means


def triangle(matrix: Floats) -> Floats:
    """The square R of a QR decomposition, a few rows at a time so that it can be stopped."""
    from scipy.linalg.lapack import dtpqrt

    width = matrix.shape[1]
    r, stride = np.zeros((width, width), order="F"), max(int(_STEP_WORK / width**2), _BLOCK)
    for start in range(0, len(matrix), stride):
        checkpoint()
        r = dtpqrt(0, min(_BLOCK, width), r, matrix[start : start + stride], overwrite_a=True)[0]
    return r

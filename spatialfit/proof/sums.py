"""Inner products with a known bound on their rounding error."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.proof import tolerances

_LEAST_BLOCK = 128  # shorter blocks would cost more time than they save digits


def _block(length: int) -> int:
    return max(_LEAST_BLOCK, math.isqrt(length))


def summation_error(length: int) -> float:
    """The error of `inner_products` over so many entries, relative to the sum of their sizes."""
    block = _block(length)
    return (min(length, block) + length // block + 2) * tolerances.ARITHMETIC


def inner_products(rows: Floats, vectors: Floats) -> Floats:
    """`rows` (..., k, n) times `vectors` (..., n), as (..., k). Leading axes broadcast.

    It adds in blocks, so that its error bound grows with the square root of n and not with n.
    """
    length = rows.shape[-1]
    block = _block(length)
    total = rows[..., :block] @ vectors[..., :block, None]
    for start in range(block, length, block):
        total += rows[..., start : start + block] @ vectors[..., start : start + block, None]
    return np.asarray(total[..., 0])

"""Inner products with a known bound on their rounding error."""

from __future__ import annotations

import math

from spatialfit.arrays import Floats
from spatialfit.proof import tolerances

_LEAST_BLOCK = 128  # shorter blocks would cost more time than they save digits


def _block(length: int) -> int:
    return max(_LEAST_BLOCK, math.isqrt(length))


def summation_error(length: int) -> float:
    """The error of `matrix_product` over so many entries, relative to the sum of their sizes."""
    block = _block(length)
    return (min(length, block) + length // block + 2) * tolerances.ARITHMETIC


def matrix_product(left: Floats, right: Floats) -> Floats:
    """`left @ right`, added in blocks so that the error bound grows only with the square root of
    the sums' length."""
    length = left.shape[-1]
    block = _block(length)
    total = left[..., :block] @ right[..., :block, :]
    for start in range(block, length, block):
        total += left[..., start : start + block] @ right[..., start : start + block, :]
    return total


def inner_products(rows: Floats, vectors: Floats) -> Floats:
    """`rows` (..., k, n) times `vectors` (..., n), as (..., k). Leading axes broadcast."""
    if vectors.ndim == 2 and rows.shape[:-2] in ((), (1,)):  # one product serves all the vectors
        return matrix_product(vectors, rows.reshape(rows.shape[-2:]).T)
    return matrix_product(rows, vectors[..., None])[..., 0]

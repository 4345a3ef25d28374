"""Polynomials on a box, as Chebyshev coefficients. Arrays hold a batch first, then the degrees.

No Chebyshev polynomial leaves [-1, 1] on the box, so the constant plus the sizes of the other
coefficients is a ceiling. Its excess falls with the square of the box's width.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from spatialfit.arrays import Floats


@cache
def nodes(count: int) -> Floats:
    """The roots of the polynomial of this degree, rising. The box's own ends are not among them."""
    return np.sin(np.pi * (np.arange(count) - (count - 1) / 2) / count)


def basis(x: Floats, count: int) -> Floats:
    """The first `count` polynomials at x, on a new last axis."""
    return np.asarray(np.cos(np.arccos(np.clip(x, -1, 1))[..., None] * np.arange(count)))


@cache
def from_values(count: int) -> Floats:
    """The matrix that turns values at the nodes into coefficients."""
    matrix = basis(nodes(count), count).T * 2 / count
    matrix[0] /= 2
    return matrix


def narrowing(first: Floats, last: Floats, count: int) -> Floats:
    """For each part of [-1, 1], the matrix that gives the coefficients on that part."""
    x = (first + last)[..., None] / 2 + (last - first)[..., None] / 2 * nodes(count)
    return np.triu(from_values(count) @ basis(x, count))


@cache
def dividing(parts: int, count: int) -> Floats:
    """`narrowing` for equal parts, with the parts' matrices one above another."""
    edges = np.linspace(-1, 1, parts + 1)
    return narrowing(edges[:-1], edges[1:], count).reshape(-1, count)


def transformed(array: Floats, matrices: Sequence[Floats]) -> Floats:
    """Apply a matrix, or one for each of the batch, along each axis of degrees."""
    for axis, matrix in enumerate(matrices, 1):
        moved = array.swapaxes(axis, -1)
        if matrix.ndim == 2:
            result = moved.reshape(-1, moved.shape[-1]) @ matrix.T
        else:
            result = moved.reshape(len(moved), -1, moved.shape[-1]) @ matrix.swapaxes(1, 2)
        array = result.reshape(*moved.shape[:-1], -1).swapaxes(axis, -1)
    return array


def ceilings(coefficients: Floats) -> Floats:
    flat = coefficients.reshape(len(coefficients), -1)
    return np.asarray(flat[:, 0] + np.abs(flat[:, 1:]).sum(axis=1))


def ellipse_error(count: int, rho: Floats) -> Floats:
    """What interpolation can miss of a function that is at most 1 within Bernstein's ellipse."""
    return np.asarray(4 * rho ** -float(count) / (1 - 1 / rho))


def lebesgue(count: int) -> float:
    """The most by which interpolation multiplies an error in the values."""
    return 1 + 2 / np.pi * float(np.log(count))

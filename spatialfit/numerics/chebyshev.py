"""Polynomials on the box [-1, 1]^d, held as coefficients of the Chebyshev polynomials T_k.

This is the one Chebyshev scheme of the package: it interpolates at the roots of T_N. An array of
coefficients has the shape (batch, N_1, ..., N_d). Since |T_k| <= 1 on the box, the constant
coefficient plus the absolute values of all others is an upper bound on a polynomial. Its excess
over the true maximum falls with the square of the box's width.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from spatialfit.arrays import Floats


@cache
def nodes(count: int) -> Floats:
    """The roots (count,) of T_count, rising. The ends -1 and 1 are not among them."""
    return np.sin(np.pi * (np.arange(count) - (count - 1) / 2) / count)


def basis(x: Floats, count: int) -> Floats:
    """T_0 to T_(count - 1) at x, on a new last axis."""
    return np.asarray(np.cos(np.arccos(np.clip(x, -1, 1))[..., None] * np.arange(count)))


@cache
def from_values(count: int) -> Floats:
    """The matrix (count, count) that turns values at the `nodes` into coefficients."""
    # T_k at node j is the cosine of a whole multiple of pi / (2 count). Reducing that multiple
    # exactly keeps every entry right to its last digit.
    multiples = np.outer(np.arange(count), 2 * np.arange(count)[::-1] + 1) % (4 * count)
    multiples = count - np.minimum(multiples, 4 * count - multiples)
    matrix: Floats = np.sin(np.pi * multiples / (2 * count)) * 2 / count
    matrix[0] /= 2
    return matrix


def narrowing(first: Floats, last: Floats, count: int) -> Floats:
    """Matrices (..., count, count) that re-expand a polynomial from `first` to `last`.

    Each takes the coefficients on [-1, 1] to those of the same polynomial with that interval
    stretched to [-1, 1].
    """
    x = (first + last)[..., None] / 2 + (last - first)[..., None] / 2 * nodes(count)
    return np.triu(from_values(count) @ basis(x, count))


def narrowings(first: Floats, last: Floats, count: int) -> Floats:
    """`narrowing` for (batch,) intervals. Those of branching recur, and so are kept."""
    each = [_narrowing(*ends, count) for ends in zip(first.tolist(), last.tolist())]
    return np.reshape(each, (len(first), count, count))


@lru_cache(4096)
def _narrowing(first: float, last: float, count: int) -> Floats:
    return narrowing(np.array(first), np.array(last), count)


@cache
def dividing(parts: int, count: int) -> Floats:
    """`narrowing` to equal `parts` of [-1, 1], stacked as (parts * count, count)."""
    edges = np.linspace(-1, 1, parts + 1)
    return narrowing(edges[:-1], edges[1:], count).reshape(-1, count)


def transformed(array: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply `array` (batch, N_1, ..., N_d, any) by one matrix along each of those d axes.

    Matrix i has the shape (M_i, N_i), or (batch, M_i, N_i) for one that differs within the batch.
    """
    for axis, matrix in enumerate(matrices, 1):
        moved = array.swapaxes(axis, -1)
        if matrix.ndim == 2:
            result = moved.reshape(-1, moved.shape[-1]) @ matrix.T
        else:
            result = moved.reshape(len(moved), -1, moved.shape[-1]) @ matrix.swapaxes(1, 2)
        array = result.reshape(*moved.shape[:-1], -1).swapaxes(axis, -1)
    return array


@cache
def _times_x(count: int) -> Floats:
    """The matrix (count + 1, count) that multiplies a polynomial by x."""
    matrix = (np.eye(count + 1, count, 1) + np.eye(count + 1, count, -1)) / 2
    matrix[1, 0] = 1
    return matrix


def blend(a: Floats, b: Floats, first: Floats, last: Floats, axis: int) -> Floats:
    """The polynomials (1 - w) a + w b, which have one more degree along `axis`.

    w runs linearly along that axis from `first` to `last`, which are (batch,).
    """
    shape = (-1, *[1] * (a.ndim - 1))
    middle, half = ((first + last) / 2).reshape(shape), ((last - first) / 2).reshape(shape)
    change = b - a
    result = (half * change).swapaxes(axis, -1) @ _times_x(a.shape[axis]).T
    result[..., :-1] += (a + middle * change).swapaxes(axis, -1)
    return np.asarray(result.swapaxes(axis, -1))


def ceilings(coefficients: Floats) -> Floats:
    """An upper bound (batch,) on each polynomial over the whole box."""
    flat = coefficients.reshape(len(coefficients), -1)
    return np.asarray(flat[:, 0] + np.abs(flat[:, 1:]).sum(axis=1))


def ellipse_error(count: int, rho: Floats) -> Floats:
    """The largest error of interpolation at `count` nodes, for a real function that is analytic
    within the Bernstein ellipse of parameter `rho` > 1, where its imaginary part is at most 1.
    """
    return np.asarray(16 / np.pi * rho ** -float(count) / ((1 - 1 / rho) * (1 - rho**-2)))


def lebesgue(count: int) -> float:
    """Lebesgue's constant: the most by which interpolation multiplies an error in the values."""
    return 1 + 2 / np.pi * float(np.log(count))

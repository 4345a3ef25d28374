"""Recover the decimals that cells stand for, so that they compare as they are displayed.

In single precision 0.7 is stored as 0.699999988, and a stored 3 with a scale of 0.1 comes to
0.30000000000000004. Neither equals the number that a model writes. Each function here moves a value
by less than its own rounding error, and keeps the order of values.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Floats

_EXACT_POWER = 22  # 10^22 is the largest power of ten that a double holds exactly
_POWERS = np.array([float(10**power) for power in range(_EXACT_POWER + 1)])
_RELIABLE_DIGITS = 14  # of a product and a sum of doubles


def as_decimals(stored: NDArray[Any]) -> Floats:
    """The numbers as doubles. One of lower precision becomes the shortest decimal that it can be.

    This is a vectorised `float(str(x))`, for decimals of up to 8 digits.
    """
    values = stored.astype(float)
    if stored.dtype.kind != "f" or stored.dtype.itemsize >= values.dtype.itemsize:
        return values
    flat, original = values.reshape(-1), stored.reshape(-1)
    pending = np.flatnonzero(np.isfinite(flat))
    safe = np.finfo(stored.dtype).precision  # any decimal of so many digits survives storing
    for digits in range(safe, safe + 3):
        rounded = _round(flat[pending], flat[pending], digits)
        with np.errstate(over="ignore"):
            found = rounded.astype(stored.dtype) == original[pending]
        flat[pending[found]] = rounded[found]
        pending = pending[~found]
    return flat.reshape(stored.shape)


def scaled_decimals(stored: NDArray[Any], scale: float, offset: float) -> Floats:
    """`stored * scale + offset`, as if it were computed in decimal arithmetic."""
    if (scale, offset) == (1, 0):
        return as_decimals(stored)
    scale, offset = _as_written(scale), _as_written(offset)
    product = as_decimals(stored) * scale
    return _round(product + offset, np.abs(product) + abs(offset), _RELIABLE_DIGITS)


def _as_written(number: float) -> float:
    """A scale or offset without the error of single precision, in which NetCDF often keeps it."""
    with np.errstate(over="ignore"):
        single = np.float32(number)
    short = float(f"{number:.6g}")
    is_single = abs(float(single) - number) <= 1e-14 * abs(number)
    # A power of two, such as 1/1024, is exact as it stands.
    is_exact = float(f"{number:.12g}") == number
    return short if is_single and not is_exact and np.float32(short) == single else number


def _round(values: Floats, sizes: Floats, digits: int) -> Floats:
    """Round each value at the place of the last of that many significant `digits` of its size."""
    with np.errstate(all="ignore"):
        places = digits - 1 - np.floor(np.log10(np.abs(sizes)))
        usable = np.abs(places) <= _EXACT_POWER
        power = _POWERS[np.where(usable, np.abs(places), 0).astype(np.intp)]
        rounded = np.where(
            places >= 0, np.rint(values * power) / power, np.rint(values / power) * power
        )
    return np.where(usable, rounded, values)

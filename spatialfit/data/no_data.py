"""Numbers that stand for a missing value: match the declared ones, and notice the others."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Mask

_HUGE = 1e19  # beyond any integer type, and any measurement: 1e20, 9.97e36, -3.4e38
_HUGE_TOLERANCE = 1e-3  # so that -3.4e38 and -3.40282e+38 both match the lowest float32
_LONG_LIMITS = (-(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -(2**63), 2**63 - 1)
_USUAL_CODES = frozenset(
    {
        *(-99, -999, -9999, -99999, -999999, 9999, 99999, 999999),
        *(-99.9, -99.99, -999.9, -9999.9, 999.9, 9999.9),
        *(-128, 255, -32768, -32767, 32767, 65535, *_LONG_LIMITS),
    }
)
_MOST_CODES = 3  # at either end of one window's values
_LEAST_GAP = 0.1  # of the range of the other values


def matches_codes(stored: NDArray[Any], codes: Iterable[float]) -> Mask:
    """Where the numbers, in the type in which they were stored, equal one of the `codes`.

    Programs display long codes rounded, and those match as they are displayed.
    """
    found = np.zeros(stored.shape, dtype=bool)
    for code in codes:
        with np.errstate(over="ignore", invalid="ignore"):
            found |= stored == code  # NumPy rounds the code to a float32 array's precision
            if _HUGE <= abs(code) < np.inf:
                found |= np.abs(stored.astype(float) / code - 1) <= _HUGE_TOLERANCE
            for limit in _LONG_LIMITS:
                if code == float(f"{limit:.6g}"):
                    found |= stored == float(limit)
    return found


def as_code(value: float) -> str | None:
    """The value as one would write it after `missing =`, if it is a usual code; else None."""
    if abs(value) >= _HUGE:
        return f"{value:.6g}"
    if value % 1:
        value = float(f"{value:.7g}")
    return str(value).removesuffix(".0") if value in _USUAL_CODES else None


@dataclass
class Extremes:
    """The usual codes met at either end of a band's values, and the range of the other values."""

    codes: set[float] = field(default_factory=set)
    low: float = np.inf
    high: float = -np.inf

    def add(self, values: NDArray[Any]) -> None:
        """Take in more values, none of which is NaN."""
        for _ in range(_MOST_CODES):
            if not values.size:
                return
            ends = values.min(), values.max()
            if not (codes := [end for end in ends if as_code(float(end))]):
                break
            self.codes.update(map(float, codes))
            values = values[(values != codes[0]) & (values != codes[-1])]
        self.low, self.high = min(self.low, float(ends[0])), max(self.high, float(ends[1]))

    def outlying(self) -> list[float]:
        """The codes that lie well beyond the other values."""
        gap = max(_LEAST_GAP * (self.high - self.low), 1)
        return sorted(code for code in self.codes if not self.low - gap <= code <= self.high + gap)

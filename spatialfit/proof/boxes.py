"""The space that is searched: an `Axis` for each nonlinear parameter, and a `Box` on all of them.

An axis is a finite grid or a real interval. Branching divides a box into two that cover it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.thresholds import Jumps

Place = tuple[float, ...]  # coordinates on some axes
_WIDE = 4.0  # ends in this ratio are halved in the logarithm, as a scale acts by its ratio
_FINEST = 1e-13  # of a range's own size: a few hundred floats, with nothing left to tell apart
_NEAR_ZERO = 1e-6  # of the whole range: the size that a box at 0 is taken to have


@dataclass(frozen=True, eq=False)
class Axis:
    """The parameter at `position`, with coordinates from `first` to `last`.

    On a `grid`, a coordinate is an index of it. With no grid it is the parameter's own value, and
    `jumps` has the values at which the model is discontinuous, if there are any. If it
    `is_stepwise`, the model changes nowhere else.
    """

    position: int
    grid: Floats | None
    first: float
    last: float
    jumps: Jumps | None = None
    is_stepwise: bool = False

    @classmethod
    def of_grid(cls, position: int, grid: Floats) -> Axis:
        return cls(position, grid, 0.0, len(grid) - 1.0)

    def value(self, coordinate: float) -> float:
        return coordinate if self.grid is None else float(self.grid[int(coordinate)])

    def coordinate(self, value: float) -> float:
        return value if self.grid is None else float(np.abs(self.grid - value).argmin())

    def share(self, low: float, high: float) -> float:
        """The share of the axis between two coordinates; 0 if they are too close to cut."""
        whole = self.last - self.first
        size = max(abs(low), abs(high), _NEAR_ZERO * whole)
        return (high - low) / whole if high - low > _FINEST * size else 0.0

    def middle(self, low: float, high: float) -> float:
        """Where to halve an interval. One that spans decades is halved in the logarithm."""
        if self.grid is not None:
            return (low + high) // 2
        if low * high > 0 and max(high / low, low / high) > _WIDE:
            return math.copysign(math.sqrt(low * high), low)
        return (low + high) / 2

    def cut(self, low: float, high: float, near: float) -> tuple[float, float]:
        """Cut an interval `near` a coordinate: where its first part ends and its second starts.

        No grid value lies between the two, and a jump is put between them if there is one to put.
        """
        if self.grid is not None:
            last = min(max(math.floor(near), low), high - 1)
            return last, last + 1
        if self.jumps is not None:
            before, after = self.jumps.before, self.jumps.after
            first, end = np.searchsorted(after, low, "right"), np.searchsorted(before, high)
            if first < end:
                i = min(max(np.searchsorted(after, near), first), end - 1)
                return max(float(before[i]), low), min(float(after[i]), high)
        near = min(max(near, low), high)
        return near, near

    def within(self, low: float, high: float, least: float, most: float) -> tuple[float, float]:
        """The coordinates from `low` to `high` whose values are from `least` to `most`."""
        if self.grid is not None:
            least = float(np.searchsorted(self.grid, least))
            most = np.searchsorted(self.grid, most, "right") - 1.0
        return max(low, least), min(high, most)


def values_at(axes: tuple[Axis, ...], coordinates: Floats) -> Floats:
    """The parameters' values at coordinates (..., axes)."""
    if coordinates.ndim == 1:
        return np.array([axis.value(x) for axis, x in zip(axes, coordinates.tolist())])
    values = coordinates.copy()
    for i, axis in enumerate(axes):
        if axis.grid is not None:
            values[..., i] = axis.grid[coordinates[..., i].astype(np.intp)]
    return values


@dataclass(frozen=True, eq=False)
class Box:
    """Coordinates from `low` to `high` (axes,), and amplitudes from `lower` to `upper` (k,).

    The amplitudes are those of `Separable.solved`, and then that of the offset, which is 1.
    """

    low: Floats
    high: Floats
    lower: Floats
    upper: Floats

    def __post_init__(self) -> None:
        for array in (self.low, self.high, self.lower, self.upper):
            array.flags.writeable = False

    def halves(self, axes: tuple[Axis, ...], which: int, near: float | None) -> tuple[Box, Box]:
        """Cut one axis near a coordinate, or in its middle."""
        axis, ends = axes[which], (float(self.low[which]), float(self.high[which]))
        high, low = self.high.copy(), self.low.copy()
        near = near if near is not None and math.isfinite(near) else axis.middle(*ends)
        high[which], low[which] = axis.cut(*ends, near)
        return replace(self, high=high), replace(self, low=low)

    def signs(self, amplitude: int) -> tuple[Box, Box]:
        """The two boxes in which an amplitude is at most 0, and at least 0."""
        zeroed = np.arange(len(self.lower)) == amplitude
        cut = np.clip(0.0, self.lower, self.upper)
        positive = replace(self, lower=np.where(zeroed, cut, self.lower))
        return replace(self, upper=np.where(zeroed, cut, self.upper)), positive

    def shares(self, axes: tuple[Axis, ...]) -> Floats:
        """`Axis.share` for each axis."""
        ends = zip(axes, self.low.tolist(), self.high.tolist())
        return np.array([axis.share(low, high) for axis, low, high in ends])

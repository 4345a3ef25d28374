"""Step 3 of the argument: what an enclosure of a term's columns must tell the checker."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.proof.boxes import Box


@dataclass(frozen=True, eq=False)
class SlopeQuery:
    """Asks for the least of a(t).g(t) over a `box`, where a(t) is a term's column.

    g(t) is within `radius` (points,) of the multilinear interpolation of `gradient`
    (corners, points) along the `corner_axes`. `target` and `baseline` are as in `Certificate`.
    With `unbounded`, any negative answer makes the bound infinite.
    """

    box: Box
    gradient: Floats
    radius: Floats
    corner_axes: tuple[int, ...]
    target: float
    baseline: Floats
    unbounded: bool


@dataclass(frozen=True, eq=False)
class SlopeBound:
    """All over the box, the slope is at least the multilinear interpolation of `least` (corners,).

    The other fields only help a search to do better. For each piece of an enclosure that missed
    the target they give its index, the values (pieces, axes) at which it seems least, how far its
    polynomial is below the target there, and the polynomial's error.
    """

    least: Floats
    pieces: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    places: Floats = field(default_factory=lambda: np.empty((0, 0)))
    shortfalls: Floats = field(default_factory=lambda: np.empty(0))
    errors: Floats = field(default_factory=lambda: np.empty(0))


class TermEnclosure(Protocol):
    """All the columns that one term can have."""

    def least_slope(self, query: SlopeQuery) -> SlopeBound: ...

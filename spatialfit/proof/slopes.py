"""Step 3 of the argument: what an enclosure of a term's columns must tell the checker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.proof.boxes import Box


@dataclass(frozen=True, eq=False)
class SlopeQuery:
    """Asks for the least of a(t).g(t) over each of some `boxes`, where a(t) is a term's column.

    g(t) is within `radius` (boxes, points) of the multilinear interpolation of `gradient`
    (boxes, corners, points) along the `corner_axes`. `target` (boxes,) and `baseline`
    (boxes, corners) are as in `Certificate`.
    """

    boxes: Sequence[Box]
    gradient: Floats
    radius: Floats
    corner_axes: tuple[int, ...]
    target: Floats
    baseline: Floats


@dataclass(frozen=True, eq=False)
class SlopeBound:
    """All over a box, the slope is at least the interpolation of its `least` (boxes, corners).

    The other fields only help a search to do better. For each part of a `Cover` that missed the
    target they give its index, the values (parts, axes) at which it seems least, how far its
    polynomial is below the target there, and the polynomial's error.
    """

    least: Floats
    parts: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    places: Floats = field(default_factory=lambda: np.empty((0, 0)))
    shortfalls: Floats = field(default_factory=lambda: np.empty(0))
    errors: Floats = field(default_factory=lambda: np.empty(0))

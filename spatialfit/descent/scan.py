"""Minimise over one parameter by a coarse-to-fine search of a sorted list of its values.

The objective jumps as a radius or a threshold lets another row in, so derivatives and bracketing
methods such as Brent's are of no use. Each pass tries evenly spaced entries of the list, and the
next pass keeps only the entries around the best value so far.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.descent.candidate import Candidate


def coarse_to_fine(
    current: Candidate,
    position: int,
    values: Floats,
    per_pass: int,
    best_among: Callable[[Candidate, int, Floats], Candidate],
) -> Candidate:
    """The best of `current` and of the candidates that the passes try.

    Args:
        current: The best candidate so far.
        position: Which parameter is scanned.
        values: The values that it may take, rising.
        per_pass: About how many of them one pass tries; at least 4.
        best_among: Given a candidate, the position and some values, returns the best of the
            candidate and of its variants with those values.
    """
    while True:
        stride = math.ceil(len(values) / per_pass)
        current = best_among(current, position, np.union1d(values[::stride], values[-1]))
        if stride == 1:
            return current
        middle = int(np.searchsorted(values, current.values[position]))
        half_width = max(stride, per_pass // 2)
        values = values[max(middle - half_width, 0) : middle + half_width]

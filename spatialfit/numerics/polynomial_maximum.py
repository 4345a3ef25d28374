"""Bound the maximum of each of a batch of polynomials on [-1, 1]^d, by branch and bound.

A box's upper bound comes from its Chebyshev coefficients, and its centre gives a value that is
reached. Boxes are subdivided, all at once, only as far as is needed to compare with a given level.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics import chebyshev

_PARTS = (1, 16, 4, 2)  # of each side, by dimension: a few dozen boxes fill one array operation
_MOST_LEVELS = 24  # halvings that take an upper bound's excess below rounding
_MOST_NUMBERS = 2_000_000  # in the open boxes; a ridge that needs more keeps a higher bound
_CLOSE = 0.05  # a maximum above the level need only be found well enough to say where it is


@dataclass(frozen=True, eq=False)
class Maxima:
    """Polynomial i is at most `upper_bound[i]`, and equals `best_value[i]` at `place[i]` (d,).

    `work` counts the coefficients that were handled.
    """

    upper_bound: Floats
    best_value: Floats
    place: Floats
    work: int


def maximise(coefficients: Floats, level: Floats) -> Maxima:
    """Subdivide until each upper bound is down to its `level` (batch,), or a higher value is found.

    `coefficients` is (batch, N_1, ..., N_d).
    """
    count, shape = len(coefficients), coefficients.shape[1:]
    sides = [_PARTS[min(sum(n > 1 for n in shape), 3)] if n > 1 else 1 for n in shape]
    offsets = np.array(list(itertools.product(*((2 * np.arange(m) + 1) / m - 1 for m in sides))))
    upper_bound, best_value = np.full(count, -np.inf), np.full(count, -np.inf)
    place = np.zeros((count, len(shape)))
    owner, middle, half = np.arange(count), place.copy(), np.ones(len(shape))
    dropped, work = np.zeros(count), 0  # high degrees that narrow boxes no longer need
    for depth in range(_MOST_LEVELS):
        shape, work = coefficients.shape[1:], work + coefficients.size
        centre = [chebyshev.basis(np.zeros(1), n) for n in shape]
        values = chebyshev.transformed(coefficients, centre).ravel()
        np.maximum.at(best_value, owner, values)
        best = values == best_value[owner]
        place[owner[best]] = middle[best]
        bounds = chebyshev.ceilings(coefficients) + dropped
        open_ = bounds > (level + (1 + _CLOSE) * np.maximum(best_value - level, 0))[owner]
        too_many = open_.sum() * len(offsets) * coefficients[0].size > _MOST_NUMBERS
        if too_many or depth == _MOST_LEVELS - 1:
            open_[:] = False
        np.maximum.at(upper_bound, owner[~open_], bounds[~open_])
        if not open_.any():
            break
        coefficients, lost = _truncated(coefficients[open_])
        coefficients = _subdivided(coefficients, sides)
        owner, dropped = (np.repeat(x, len(offsets)) for x in (owner[open_], dropped[open_] + lost))
        middle = (middle[open_, None] + offsets * half).reshape(len(owner), -1)
        half = half / sides
    return Maxima(upper_bound, best_value, place, work)


def _truncated(coefficients: Floats) -> tuple[Floats, Floats]:
    """Drop the high degrees that are only rounding. Also returns the total size of those."""
    sizes = np.abs(coefficients)
    total = sizes.reshape(len(sizes), -1).sum(axis=1)
    if coefficients.ndim == 2:  # a single axis is too short to repay it
        return coefficients, 0 * total
    needed = np.argwhere((sizes > 1e-15 * total.reshape(-1, *[1] * (sizes.ndim - 1))).any(axis=0))
    part = (slice(None), *(slice(n + 1) for n in needed.max(axis=0, initial=0)))
    sizes[part] = 0
    return coefficients[part], sizes.reshape(len(sizes), -1).sum(axis=1)


def _subdivided(coefficients: Floats, sides: list[int]) -> Floats:
    """The polynomials on each part of the box, with `sides[i]` equal parts along axis i."""
    shape, rank = coefficients.shape[1:], len(sides)
    parts = chebyshev.transformed(coefficients, list(map(chebyshev.dividing, sides, shape)))
    parts = parts.reshape(len(parts), *itertools.chain(*zip(sides, shape)))
    order = (0, *range(1, 2 * rank, 2), *range(2, 2 * rank + 1, 2))
    return parts.transpose(order).reshape(-1, *shape)

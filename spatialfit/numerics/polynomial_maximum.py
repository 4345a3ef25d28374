"""Bound the highest value of each of a batch of polynomials, by dividing their boxes."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics import chebyshev

_PARTS = (1, 16, 4, 2)  # of each side, by dimension: a few dozen boxes fill one array operation
_MOST_LEVELS = 24  # halvings that take a ceiling's excess below rounding
_MOST_NUMBERS = 2_000_000  # in the open boxes; a ridge that needs more keeps a higher ceiling
_CLOSE = 0.05  # a summit above the level is only needed well enough to say where it is


@dataclass(frozen=True, eq=False)
class Maxima:
    """No polynomial passes its `ceiling`. It reaches `height` at `place`, within [-1, 1]."""

    ceiling: Floats
    height: Floats
    place: Floats
    work: int


def maximise(coefficients: Floats, level: Floats) -> Maxima:
    """Divide each box until its ceiling is down to its `level`, or a point above that is found."""
    count, shape = len(coefficients), coefficients.shape[1:]
    sides = [_PARTS[min(sum(n > 1 for n in shape), 3)] if n > 1 else 1 for n in shape]
    offsets = np.array(list(itertools.product(*((2 * np.arange(m) + 1) / m - 1 for m in sides))))
    ceiling, height = np.full(count, -np.inf), np.full(count, -np.inf)
    place = np.zeros((count, len(shape)))
    owner, middle, half = np.arange(count), place.copy(), np.ones(len(shape))
    dropped, work = np.zeros(count), 0  # high degrees that narrow boxes no longer need
    for turn in range(_MOST_LEVELS):
        shape, work = coefficients.shape[1:], work + coefficients.size
        centre = [chebyshev.basis(np.zeros(1), n) for n in shape]
        values = chebyshev.transformed(coefficients, centre).ravel()
        np.maximum.at(height, owner, values)
        best = values == height[owner]
        place[owner[best]] = middle[best]
        tops = chebyshev.ceilings(coefficients) + dropped
        open_ = tops > (level + (1 + _CLOSE) * np.maximum(height - level, 0))[owner]
        crowded = open_.sum() * len(offsets) * coefficients[0].size > _MOST_NUMBERS
        if crowded or turn == _MOST_LEVELS - 1:
            open_[:] = False
        np.maximum.at(ceiling, owner[~open_], tops[~open_])
        if not open_.any():
            break
        coefficients, lost = _shortened(coefficients[open_])
        coefficients = _divided(coefficients, sides)
        owner, dropped = (np.repeat(x, len(offsets)) for x in (owner[open_], dropped[open_] + lost))
        middle = (middle[open_, None] + offsets * half).reshape(len(owner), -1)
        half = half / sides
    return Maxima(ceiling, height, place, work)


def _shortened(coefficients: Floats) -> tuple[Floats, Floats]:
    """Without the high degrees that are only rounding, and the sizes that those add up to."""
    sizes = np.abs(coefficients)
    total = sizes.reshape(len(sizes), -1).sum(axis=1)
    if coefficients.ndim == 2:  # a single axis is too short to repay it
        return coefficients, 0 * total
    needed = np.argwhere((sizes > 1e-15 * total.reshape(-1, *[1] * (sizes.ndim - 1))).any(axis=0))
    part = (slice(None), *(slice(n + 1) for n in needed.max(axis=0, initial=0)))
    sizes[part] = 0
    return coefficients[part], sizes.reshape(len(sizes), -1).sum(axis=1)


def _divided(coefficients: Floats, sides: list[int]) -> Floats:
    shape, rank = coefficients.shape[1:], len(sides)
    parts = chebyshev.transformed(coefficients, list(map(chebyshev.dividing, sides, shape)))
    parts = parts.reshape(len(parts), *itertools.chain(*zip(sides, shape)))
    order = (0, *range(1, 2 * rank, 2), *range(2, 2 * rank + 1, 2))
    return parts.transpose(order).reshape(-1, *shape)

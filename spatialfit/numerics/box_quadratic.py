"""Solve a batch of small convex quadratic programs that have only bounds.

    minimise  g.d + d'H d / 2    subject to    lower <= d <= upper,    where lower <= 0 <= upper.

It is a primal active-set method (Nocedal and Wright, Numerical Optimization, section 16.5), in
which all the problems take their steps together. Every step lowers the objective, so unlike block
pivoting it does not cycle where H is singular.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats

_RIDGE = 1e-12  # relative; it lets dependent variables be solved for, and moves no others
_FLAT = 1e-13  # a slope, relative to the largest, that is no reason to leave a bound


def box_quadratic(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The minimisers (batch, k). `hessian` is (batch, k, k), and the others are (batch, k).

    A variable with no curvature stays at 0.
    """
    count, size = gradient.shape
    diagonal = np.einsum("bii->bi", hessian)
    is_curved = diagonal > 0
    scale = np.sqrt(np.where(is_curved, diagonal, 1.0))
    hessian = hessian / scale[:, :, None] / scale[:, None, :] + _RIDGE * np.eye(size)
    gradient = gradient / scale
    least, most = (np.where(is_curved, side * scale, 0.0) for side in (lower, upper))
    flat = _FLAT * np.abs(gradient).max(axis=1, keepdims=True, initial=0)
    steps, open_ = np.zeros((count, size)), np.arange(count)
    held = ((least == 0) & (gradient >= 0)) | ((most == 0) & (gradient <= 0))
    for _ in range(4 * size + 10):
        matrix, step, low, high = hessian[open_], steps[open_], least[open_], most[open_]
        slope, free = gradient[open_] + np.einsum("bij,bj->bi", matrix, step), ~held[open_]
        reduced = np.where(free[:, :, None] & free[:, None, :], matrix, np.eye(size))
        change = -np.linalg.solve(reduced, (slope * free)[..., None])[..., 0]
        with np.errstate(all="ignore"):
            room = np.where(change > 0, high - step, low - step) / change
        room = np.where(change == 0, np.inf, room)
        length = room.min(axis=1, keepdims=True, initial=1.0)
        blocked = room <= length
        step = np.where(blocked, np.where(change > 0, high, low), step + length * change)
        steps[open_] = step = step.clip(low, high)

        slope = gradient[open_] + np.einsum("bij,bj->bi", matrix, step)
        inward = np.where(slope > 0, step > low, step < high) & (np.abs(slope) > flat[open_])
        released = ~free & inward & (length == 1)
        held[open_] = (~free | blocked) & ~released
        open_ = open_[(length[:, 0] < 1) | released.any(axis=1)]
        if not len(open_):
            break
    at_bound = np.where(steps <= least, lower, upper)
    is_inside = ((least < steps) & (steps < most)) | ~is_curved
    return np.asarray(np.where(is_inside, steps / scale, at_bound))

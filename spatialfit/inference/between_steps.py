"""The interval of a radius that has a `step`, though the true radius may lie between steps.

The accepted steps alone may be "8 to 8". So the profile is also sampled at fractions of a step,
around the estimate and beyond each end. Those samples may fit better than any step does, and the
threshold is then measured from the best of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

_PARTS = 8  # of a step; each costs a refit
Pieces = tuple[tuple[float, float], ...]


def between_steps(
    pieces: Pieces,
    steps: Sequence[float],
    estimate: float,
    profile: Callable[[float], float] | None,
    threshold: float,
) -> Pieces:
    """The `pieces`, which end at accepted `steps`, with ends that may lie between the steps.

    `profile` gives the least objective at a value. If it is None, the model is defined at the steps
    only, and each piece extends to the first steps that are rejected.
    """
    grid = np.array(steps)
    indexes = np.searchsorted(grid, pieces)

    def value_at(index: float) -> float:
        return float(np.interp(index, np.arange(len(grid)), grid))

    if profile is None:
        return _joined([(value_at(low - 1), value_at(high + 1)) for low, high in indexes])
    centre = int(np.searchsorted(grid, estimate))
    gaps = {centre - 1, centre, *(indexes[:, 0] - 1).tolist(), *indexes[:, 1].tolist()}
    samples = {gap + part / _PARTS for gap in gaps for part in range(1, _PARTS)}
    objectives = {x: profile(value_at(x)) for x in sorted(samples | {centre, *indexes.flat})}
    threshold -= objectives[centre] - min(objectives.values())
    accepted = [x for x, objective in objectives.items() if objective <= threshold] + [centre]
    found, margin = [], 0.5 / _PARTS  # a sample stands for the values nearest to it
    for low, high in indexes:
        if own := [x for x in accepted if low - 1 < x < high + 1]:
            # Where the lower threshold rejects an end, the piece has not been sampled within it.
            first = min(own) if min(own) - low <= 1 else low
            last = max(own) if high - max(own) <= 1 else high
            found.append((value_at(first - margin), value_at(last + margin)))
    return _joined(found)


def _joined(pieces: list[tuple[float, float]]) -> Pieces:
    """Rising pieces, with those that touch made one."""
    joined = pieces[:1]
    for low, high in pieces[1:]:
        joined[-1:] = [(joined[-1][0], high)] if low <= joined[-1][1] else [joined[-1], (low, high)]
    return tuple(joined)

"""Notice columns whose length lies at points that are already fitted with certainty.

A stem a hair from a dead tree gives a power kernel one entry 1e16 times the others. A tiny
amplitude settles that point, and what the others could gain is then below rounding in a unit
column. No bound from such columns is sound, so the search goes on to exact ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.patches import VANISHED
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.links import IDENTITY
from spatialfit.errors import DataError
from spatialfit.numerics.convex import SETTLED, spent_points
from spatialfit.search.amplitudes import Member
from spatialfit.search.frame import Frame
from spatialfit.search.reduction import Reduced
from spatialfit.search.space import Box, Place

_FAINT = 1e-7  # of a unit column; Newton's method still sees what is ten times fainter
_GAINFUL = 1e-6  # a cosine with the pull whose square is far below any gap


def hides_a_gain(
    separable: Separable, reduced: Reduced, box: Box, predictor: Floats, members: Iterable[Member]
) -> bool:
    """Whether some member's column, or one at a corner of the box, would fit better unseen."""
    misfit = reduced.misfit
    if misfit.link == IDENTITY or not (spent := spent_points(misfit, predictor)).any():
        return False
    live = ~spent & (misfit.weights > 0)
    frame = Frame.of(misfit.weights[live], reduced.free[live])
    pull, little = -misfit.derivatives(predictor)[0][live], SETTLED * misfit.total(predictor)
    for index, place in {*(member[:2] for member in members), *_corners(reduced, box)}:
        family = reduced.families[index]
        if np.linalg.norm(frame.project(family.column(place).unit[live])) >= _FAINT:
            continue
        column = _exact(separable, reduced, index, place) * (misfit.weights > 0)
        peak = np.abs(column).argmax()
        if not spent[peak] or abs(column[peak]) < VANISHED:
            continue
        sign = np.sign(column[peak] * predictor[peak])  # the other one would unsettle the peak
        most = box.upper[family.amplitude] if sign > 0 else -box.lower[family.amplitude]
        height = np.abs(column[live]).max(initial=0)
        rest = sign * column[live] / (height or 1)
        gainful = rest @ pull > _GAINFUL * np.linalg.norm(rest) * np.linalg.norm(pull)
        if gainful and most * height * (rest @ pull) > little:
            return True
    return False


def _corners(reduced: Reduced, box: Box) -> Iterator[tuple[int, Place]]:
    for index, family in enumerate(reduced.families):
        ends = zip(box.low[family.axes].tolist(), box.high[family.axes].tolist())
        yield from ((index, place) for place in itertools.product(*map(set, ends)))


def _exact(separable: Separable, reduced: Reduced, index: int, place: Place) -> Floats:
    """Zero if it is not finite, as it is then no fit."""
    axes = [reduced.axes[i] for i in reduced.families[index].axes]
    grids = {axis.position: np.array([axis.value(x)]) for axis, x in zip(axes, place)}
    try:
        return separable.columns(reduced.terms[index], grids).ravel()
    except DataError:
        return np.zeros(len(reduced.offset))

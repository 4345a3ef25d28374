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
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.links import IDENTITY
from spatialfit.errors import DataError
from spatialfit.numerics.convex import SETTLED, saturated_points
from spatialfit.proof.amplitudes import ColumnKey
from spatialfit.proof.boxes import Box, Place
from spatialfit.proof.patches import VANISHED
from spatialfit.proof.projector import Projector
from spatialfit.proof.reduction import Reduced

_FAINT = 1e-7  # of a unit column; Newton's method still sees what is ten times fainter
_GAINFUL = 1e-6  # a cosine with the dual vector whose square is far below any gap


def hides_a_gain(
    separable: Separable,
    reduced: Reduced,
    box: Box,
    predictor: Floats,
    members: Iterable[ColumnKey],
) -> bool:
    """Whether some member's column, or one at a corner of the box, would fit better unseen."""
    misfit = reduced.misfit
    if misfit.link == IDENTITY or not (spent := saturated_points(misfit, predictor)).any():
        return False
    live = ~spent & (misfit.weights > 0)
    projector = Projector.of(misfit.weights[live], reduced.free[live])
    dual, little = -misfit.derivatives(predictor)[0][live], SETTLED * misfit.total(predictor)
    for index, place in {*(member[:2] for member in members), *_corners(reduced, box)}:
        column_set = reduced.column_sets[index]
        if np.linalg.norm(projector.project(column_set.column(place).unit[live])) >= _FAINT:
            continue
        column = _exact(separable, reduced, index, place) * (misfit.weights > 0)
        peak = np.abs(column).argmax()
        if not spent[peak] or abs(column[peak]) < VANISHED:
            continue
        sign = np.sign(column[peak] * predictor[peak])  # the other one would unsettle the peak
        most = box.upper[column_set.amplitude] if sign > 0 else -box.lower[column_set.amplitude]
        height = np.abs(column[live]).max(initial=0)
        rest = sign * column[live] / (height or 1)
        gainful = rest @ dual > _GAINFUL * np.linalg.norm(rest) * np.linalg.norm(dual)
        if gainful and most * height * (rest @ dual) > little:
            return True
    return False


def _corners(reduced: Reduced, box: Box) -> Iterator[tuple[int, Place]]:
    for index, column_set in enumerate(reduced.column_sets):
        ends = zip(box.low[column_set.axes].tolist(), box.high[column_set.axes].tolist())
        yield from ((index, place) for place in itertools.product(*map(set, ends)))


def _exact(separable: Separable, reduced: Reduced, index: int, place: Place) -> Floats:
    """Zero if it is not finite, as it is then no fit."""
    axes = [reduced.axes[i] for i in reduced.column_sets[index].axes]
    grids = {axis.position: np.array([axis.value(x)]) for axis, x in zip(axes, place)}
    try:
        return separable.columns(reduced.terms[index], grids).ravel()
    except DataError:
        return np.zeros(len(reduced.offset))

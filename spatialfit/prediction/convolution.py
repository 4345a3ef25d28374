"""A sum over a raster at the centres of all its own cells, by fast Fourier transform.

Seen from any cell's centre, the other cells lie at the same distances. So for each class of cell
the sum is a convolution of where that class is with one stencil, and its cost hardly depends on
the radius. A transform's rounding is relative to the largest value near by, and is returned.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.geometry.kinds.cells import Cells
from spatialfit.geometry.pairs import Pairs, direction_of
from spatialfit.geometry.raster_scan import has_data
from spatialfit.geometry.reference import Places, measured
from spatialfit.geometry.trials import AtValues
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.model import Model
from spatialfit.language.printing import indexed
from spatialfit.prediction.map_grid import Raster
from spatialfit.prediction.points import unseen

_BLOCK = 1024  # cells a side, done at once: with the surroundings, some tens of megabytes
_WIDEST = 1500  # cells from a stencil's centre to its side; a wider one takes gigabytes
_MOST_CLASSES = 256  # each needs its own transforms; more are a measurement, not classes
_ALIGNED = 1e-6  # of a cell
_ROUNDING = 1e-14  # of the largest possible sum; a transform's error is about 1e-16 of it


@dataclass(frozen=True, eq=False)
class Convolved:
    """By row and column of the map. `values` are NaN where a term is not finite."""

    values: Floats
    rounding: Floats  # 0 where nothing is within reach, and the value is exactly 0
    partial: Mask  # where the reach runs off the raster


def convolve(
    model: Model,
    total: e.Sum,
    layer: Cells,
    target: Raster,
    point: Table,
    estimates: Mapping[str, Any],
) -> Convolved | None:
    """None if the sum is no convolution on this map. `point` has any cell's other columns."""
    source, own, over = layer.raster, layer.system(), total.over
    own = own if not own.is_bare else Places.in_system(own.xy, target.crs)
    offset = np.linalg.solve(
        source.transform[:, :2], target.transform - source.transform * [0, 0, 1]
    )
    place = {e.Column(point.name, name) for name in model.points.place.columns}
    if (
        over.nearest
        or place & set(total.walk())
        or (over.radius and over.table in over.radius.inputs)
        or np.abs(offset - np.column_stack([np.eye(2), offset[:, 2].round()])).max() > _ALIGNED
        or own.differs_from(Places.in_system(own.xy, target.crs))
        or measured(replace(own, xy=target.transform[None, :, 2]), "", []).geodesic
    ):
        return None
    return _Convolution(model, total, layer, point, estimates, own.unit).over(
        target, offset[::-1, 2].round().astype(np.intp)
    )


class _Convolution:
    def __init__(
        self,
        model: Model,
        total: e.Sum,
        layer: Cells,
        point: Table,
        estimates: Mapping[str, Any],
        unit: float,
    ) -> None:
        self.model, self.total, self.layer = model, total, layer
        self.point, self.estimates, over = point, estimates, total.over
        self.steps = layer.raster.transform[:, :2] * unit
        tests = [t for w in (layer.spec.where, over.where) if w for t in e.operands("and", w)]
        factors = e.operands("*", total.body)
        settled = {x for x in [*tests, *factors] if x.is_data and x.inputs == {over.table}}
        self.wanted = e.chain("and", [x for x in tests if x in settled], e.ONE)
        self.density = e.chain(
            "*", [over.density or e.ONE, *(x for x in factors if x in settled)], e.ONE
        )
        within = [e.Within(over.radius)] if over.radius else []
        self.near = e.chain("and", [*within, *(x for x in tests if x not in settled)], e.ONE)
        kernel = e.chain("*", [x for x in factors if x not in settled], e.ONE)
        self.kernel = e.If(self.near, kernel, e.ZERO)
        columns = (x for x in self.kernel.walk() if isinstance(x, e.Column))
        self.keys = [column for column in columns if column.table == over.table]

    def over(self, target: Raster, start: Ints) -> Convolved | None:
        """`start` is the raster's row and column at the map's corner."""
        source, shape = self.layer.raster, np.array([target.rows, target.columns])
        size = np.array([source.rows, source.columns])
        radius = np.inf
        if (written := self.total.over.radius) is not None:
            rows = Rows.of(self.point)
            radius = float(np.max(AtValues(self._given(written, rows), rows).value(written)))
        reach = max(radius, 0) * np.linalg.norm(np.linalg.inv(self.steps), axis=1)[::-1] + _ALIGNED
        half = np.fmin(reach, np.maximum(start + shape, size - start)).astype(int)
        if half.max() > _WIDEST:
            return None
        values, rounding = np.zeros((2, *shape))
        with source.opened() as dataset:
            for corner in itertools.product(*(range(0, side, _BLOCK) for side in shape)):
                end = np.minimum(np.add(corner, _BLOCK), shape)
                block = np.s_[corner[0] : end[0], corner[1] : end[1]]
                low, high = start + corner - half, start + end + half
                (top, left), (bottom, right) = low.clip(0, size), high.clip(0, size)
                if top == bottom or left == right:
                    continue
                bands = source.read(dataset, (top, bottom, left, right))
                numbers = np.arange(top, bottom)[:, None] * source.columns + np.arange(left, right)
                sheet = source.sheet(numbers.ravel() + 1, {k: x.ravel() for k, x in bands.items()})
                if (classes := self._classes(Table.whole(self.layer.spec.name, sheet))) is None:
                    return None
                margins = [(top - low[0], high[0] - bottom), (left - low[1], high[1] - right)]
                for cell, field in classes:
                    padded = np.pad(field.reshape(numbers.shape), margins)
                    self._add(values[block], rounding[block], padded, cell, half)
        rows_out, columns_out = (
            (np.arange(n) + first < h) | (np.arange(n) + first >= whole - h)
            for n, first, h, whole in zip(shape, start, half, size)
        )
        return Convolved(values, rounding, (rows_out[:, None] | columns_out) & np.isfinite(radius))

    def _classes(self, cells: Table) -> Iterator[tuple[Table, Floats]] | None:
        """A cell of each class, and how much of that class every cell holds."""
        rows = Rows.of(cells)
        wanted = np.where(has_data(self.layer.spec, cells, self.total), rows.value(self.wanted), 0)
        amount = np.where(wanted != 0, rows.value(self.density), 0)
        (used,) = np.nonzero(amount)
        kinds = np.zeros(len(used), dtype=np.intp)
        for key in self.keys:
            distinct, codes = np.unique(rows.value(key)[used], return_inverse=True)
            kinds = np.unique(kinds * len(distinct) + codes, return_inverse=True)[1]
        if not np.isfinite(amount + wanted).all() or kinds.max(initial=0) >= _MOST_CLASSES:
            return None

        def field(kind: int) -> tuple[Table, Floats]:
            members, held = used[kinds == kind], np.zeros(len(cells))
            held[members] = amount[members]
            return cells.take(members[:1]), held

        return map(field, range(kinds.max(initial=-1) + 1))

    def _add(
        self, values: Floats, rounding: Floats, field: Floats, cell: Table, half: Ints
    ) -> None:
        from scipy.signal import fftconvolve

        def reached(part: Mask) -> Mask:
            return np.asarray(fftconvolve((field != 0) * 1.0, part * 1.0, "valid") > 0.5)

        # Entry (i, j) is for a point that lies so many rows and columns on from the object.
        down, across = np.mgrid[-half[0] : half[0] + 1, -half[1] : half[1] + 1]
        steps = -np.column_stack([across.ravel(), down.ravel()]) @ self.steps.T
        first, area = np.zeros(len(steps), dtype=np.intp), abs(np.linalg.det(self.steps))
        slack = _ALIGNED**2 * np.sqrt(area)
        pairs = Pairs.between(
            self.point, first, cell, first, np.hypot(*steps.T), slack,
            np.broadcast_to(area, len(steps)), direction_of(steps),
        )  # fmt: skip
        stencil = AtValues(self._given(self.kernel, pairs.first), pairs).value(self.kernel)
        stencil = np.broadcast_to(stencil, len(steps)).reshape(down.shape)
        if not (finite := np.isfinite(stencil)).all():
            values[reached(~finite)], stencil = np.nan, np.where(finite, stencil, 0)
        some = reached(stencil != 0)
        values[some] += fftconvolve(field, stencil, "valid")[some]
        rounding[some] += _ROUNDING * np.abs(field).max() * np.abs(stencil).sum()

    def _given(self, expr: e.Expr, row: Rows) -> dict[e.Expr, Floats]:
        """The value of each estimate in the expression, for the levels of this one row."""
        given: dict[e.Expr, Floats] = {}
        for ref in expr.refs:
            value = self.estimates.get(ref.name)
            levels = ref.levels or tuple(_label(row, column) for column in ref.per)
            for level in levels:
                value = value.get(level) if isinstance(value, Mapping) else value
            if value is None and not self.model.estimates[ref.name].random:
                raise unseen([indexed(ref.name, levels)], f" ({self.layer.table.origin})")
            given[ref] = np.array(value or 0.0)
        return given


def _label(row: Rows, column: e.Column) -> str:
    return label(row.tables[column.table].cells(column.name)[row.index[column.table][0]])

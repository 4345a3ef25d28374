"""Compute a sum over a raster at the centres of all its own cells, by FFT convolution.

Seen from any cell's centre, the other cells lie at the same offsets. Write the sum's body as
density(cell) * kernel(offset, class of the cell). For each class, the sum is then the convolution
of a field (the density of that class's cells, and 0 elsewhere) with a stencil (the kernel at each
offset). Its cost hardly depends on the radius.

An FFT's rounding error is relative to the largest values nearby, not to each result. So a bound on
it is returned too, and the caller can redo the cells where it matters.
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
from spatialfit.geometry.indexing import combine_codes
from spatialfit.geometry.pairs import Pairs, direction_of
from spatialfit.geometry.places import Places
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.geometry.reconciling import in_ground_metres
from spatialfit.geometry.trial_evaluation import TrialEvaluator
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.model import Model
from spatialfit.language.printing import indexed
from spatialfit.prediction.map_grid import MapGrid
from spatialfit.prediction.points import unseen_level_error

_BLOCK = 1024  # cells a side, done at once: with the surroundings, some tens of megabytes
_WIDEST = 1500  # cells from a stencil's centre to its side; a wider one takes gigabytes
_MOST_CLASSES = 256  # each needs its own transforms; more are a measurement, not classes
_ALIGNED = 1e-6  # of a cell: grids that differ by less are the same
_ROUNDING = 1e-14  # of the largest possible sum; a transform's error is about 1e-16 of it


@dataclass(frozen=True, eq=False)
class ConvolvedSum:
    """A sum at every cell of a map. Each array is (rows, columns).

    Attributes:
        values: The sum; NaN where one of its terms is not finite.
        rounding: A bound on its rounding error. Where nothing is within reach, both are exactly 0.
        off_the_raster: Where the radius reaches beyond the raster's edge.
    """

    values: Floats
    rounding: Floats
    off_the_raster: Mask


def convolve(
    model: Model,
    total: e.Sum,
    grid: CellGrid,
    target: MapGrid,
    point: Table,
    estimates: Mapping[str, Any],
) -> ConvolvedSum | None:
    """The sum `total`, over the cells of `grid`, at each cell of the map `target`.

    `point` is a table of any one cell of the map, and gives the columns that all cells share.
    Returns None if the sum is no convolution on this map, or is too large for one.
    """
    over, transform = total.over, grid.raster.transform
    if grid.spec.by_columns or grid.spec.cells_are_areas:
        return None
    coordinates = {e.Column(point.name, name) for name in model.points.place.columns}
    radius_varies = over.radius is not None and over.table in over.radius.inputs
    if over.nearest or radius_varies or coordinates & set(total.walk()):
        return None  # the stencil would differ from cell to cell

    # In the raster's own columns and rows, the map's transform must be a shift by whole cells.
    relative = np.linalg.solve(transform[:, :2], target.transform - transform * [0, 0, 1])
    shift = relative[:, 2].round()
    if np.abs(relative - np.column_stack([np.eye(2), shift])).max() > _ALIGNED:
        return None

    map_system = Places.empty(target.crs)
    system = map_system if grid.system.is_bare else grid.system
    map_corner = replace(system, xy=target.transform[None, :, 2])
    if system.differs_from(map_system) or in_ground_metres(map_corner, "", []).geodesic:
        return None  # distances are not those of the raster's plane
    grid = replace(grid, system=system)
    convolution = _Convolution(model, total, grid, point, estimates, system.unit)
    return convolution.on_map(target, shift[::-1].astype(np.intp))


class _Convolution:
    """One sum, split into the parts that depend on the cell alone and the kernel that is left."""

    def __init__(
        self,
        model: Model,
        total: e.Sum,
        grid: CellGrid,
        point: Table,
        estimates: Mapping[str, Any],
        unit: float,
    ) -> None:
        self._model, self._total, self._grid = model, total, grid
        self._point, self._estimates = point, estimates
        self._cell_axes = grid.raster.transform[:, :2] * unit  # a step of one column, and one row
        over = total.over
        wheres = [where for where in (grid.spec.where, over.where) if where]
        tests = [test for where in wheres for test in e.operands("and", where)]
        factors = e.operands("*", total.body)
        of_cell = {x for x in [*tests, *factors] if x.is_data and x.inputs == {over.table}}

        self._is_object = e.chain("and", [x for x in tests if x in of_cell], e.ONE)
        cell_factors = [x for x in factors if x in of_cell]
        self._density = e.chain("*", [over.density or e.ONE, *cell_factors], e.ONE)
        within = [e.Within(over.radius)] if over.radius else []
        is_paired = e.chain("and", [*within, *(x for x in tests if x not in of_cell)], e.ONE)
        pair_factors = e.chain("*", [x for x in factors if x not in of_cell], e.ONE)
        self._kernel = e.If(is_paired, pair_factors, e.ZERO)
        self._class_columns = [
            node
            for node in self._kernel.walk()
            if isinstance(node, e.Column) and node.table == over.table
        ]

    def on_map(self, target: MapGrid, start: Ints) -> ConvolvedSum | None:
        """Convolve block by block. `start` is the raster's row and column at the map's corner.

        Returns None if the stencil is too wide, or `_fields` declines.
        """
        raster = self._grid.raster
        map_shape = np.array([target.rows, target.columns])
        raster_shape = np.array([raster.rows, raster.columns])
        radius = self._radius()
        cells_per_distance = np.linalg.norm(np.linalg.inv(self._cell_axes), axis=1)[::-1]
        to_far_edge = np.maximum(start + map_shape, raster_shape - start)
        # The rows and the columns from the stencil's centre to its sides.
        half = np.fmin(max(radius, 0) * cells_per_distance + _ALIGNED, to_far_edge).astype(int)
        if half.max() > _WIDEST:
            return None
        values, rounding = np.zeros((2, *map_shape))
        with raster.opened() as dataset:
            for corner in itertools.product(*(range(0, side, _BLOCK) for side in map_shape)):
                end = np.minimum(np.add(corner, _BLOCK), map_shape)
                block = np.s_[corner[0] : end[0], corner[1] : end[1]]
                low, high = start + corner - half, start + end + half
                top, left = low.clip(0, raster_shape)
                bottom, right = high.clip(0, raster_shape)
                if top == bottom or left == right:
                    continue
                fields = self._fields(self._grid.read(dataset, (top, bottom, left, right)))
                if fields is None:
                    return None
                padding = [(top - low[0], high[0] - bottom), (left - low[1], high[1] - right)]
                for cell, field in fields:
                    padded = np.pad(field.reshape(bottom - top, right - left), padding)
                    _accumulate(values[block], rounding[block], padded, self._stencil(cell, half))
        rows, columns = np.ogrid[: target.rows, : target.columns]
        rows, columns = rows + start[0], columns + start[1]
        rows_off = (rows < half[0]) | (rows >= raster.rows - half[0])
        columns_off = (columns < half[1]) | (columns >= raster.columns - half[1])
        return ConvolvedSum(values, rounding, (rows_off | columns_off) & np.isfinite(radius))

    def _radius(self) -> float:
        """The sum's radius at the estimates; infinite if it has none."""
        radius, row = self._total.over.radius, Rows.of(self._point)
        if radius is None:
            return np.inf
        return float(np.max(TrialEvaluator(self._estimates_in(radius, row), row).value(radius)))

    def _fields(self, cells: Table) -> Iterator[tuple[Table, Floats]] | None:
        """For each class: one of its cells, and its field, which is (cells,).

        Returns None if there are too many classes, or a density is not finite.
        """
        rows = Rows.of(cells)
        has_data = self._grid.has_data(cells, self._total)
        is_object = np.where(has_data, rows.value(self._is_object), 0)
        density = np.where(is_object != 0, rows.value(self._density), 0)
        used = np.flatnonzero(density)
        codes = [
            np.unique(rows.value(column)[used], return_inverse=True)[1]
            for column in self._class_columns
        ]
        classes = combine_codes(codes) if codes else np.zeros(len(used), dtype=np.intp)
        class_count = classes.max(initial=-1) + 1
        if not np.isfinite(density + is_object).all() or class_count > _MOST_CLASSES:
            return None

        def of_class(code: int) -> tuple[Table, Floats]:
            members = used[classes == code]
            field = np.zeros(len(cells))
            field[members] = density[members]
            return cells.take(members[:1]), field

        return map(of_class, range(class_count))

    def _stencil(self, cell: Table, half: Ints) -> Floats:
        """The kernel for the class of one `cell`, in an array of the shape 2 `half` + 1.

        An entry i rows and j columns from the middle is for a point that far on from the cell.
        """
        down, across = np.mgrid[-half[0] : half[0] + 1, -half[1] : half[1] + 1]
        offsets = -np.column_stack([across.ravel(), down.ravel()]) @ self._cell_axes.T
        first_row = np.zeros(len(offsets), dtype=np.intp)
        area = abs(np.linalg.det(self._cell_axes))
        pairs = Pairs.between(
            self._point,
            first_row,
            cell,
            first_row,
            distance=np.hypot(*offsets.T),
            slack=_ALIGNED**2 * np.sqrt(area),
            measure=np.broadcast_to(area, len(offsets)),
            direction=direction_of(offsets),
        )
        evaluator = TrialEvaluator(self._estimates_in(self._kernel, pairs.first), pairs)
        return np.broadcast_to(evaluator.value(self._kernel), len(offsets)).reshape(down.shape)

    def _estimates_in(self, expr: e.Expr, row: Rows) -> dict[e.Expr, Floats]:
        """The value of each estimate in the expression, at the levels of this one row.

        A level that the fit never saw is an error, unless it is of a random estimate and so is 0.
        """
        values: dict[e.Expr, Floats] = {}
        for ref in expr.refs:
            value = self._estimates.get(ref.name)
            levels = ref.levels or tuple(_label(row, column) for column in ref.per)
            for level in levels:
                value = value.get(level) if isinstance(value, Mapping) else value
            if value is None and not self._model.estimates[ref.name].random:
                raise unseen_level_error(
                    [indexed(ref.name, levels)], f" ({self._grid.table.origin})"
                )
            values[ref] = np.array(value or 0.0)
        return values


def _accumulate(values: Floats, rounding: Floats, field: Floats, stencil: Floats) -> None:
    """Add the convolution of a padded field with a stencil to `values`, and its error bound."""
    from scipy.signal import fftconvolve

    def touched_by(entries: Mask) -> Mask:
        """The cells at which some of these entries of the stencil meet the field."""
        overlaps = fftconvolve((field != 0).astype(float), entries.astype(float), "valid")
        return np.asarray(overlaps > 0.5)

    if not (finite := np.isfinite(stencil)).all():
        values[touched_by(~finite)] = np.nan
        stencil = np.where(finite, stencil, 0)
    nonzero = touched_by(stencil != 0)  # the others stay exactly 0, free of the FFT's noise
    values[nonzero] += fftconvolve(field, stencil, "valid")[nonzero]
    rounding[nonzero] += _ROUNDING * np.abs(field).max() * np.abs(stencil).sum()


def _label(row: Rows, column: e.Column) -> str:
    return label(row.tables[column.table].cells(column.name)[row.index[column.table][0]])

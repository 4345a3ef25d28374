"""`CellGrid`: a raster that a model uses as a table of objects, read one window at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.readers.raster import RasterFile, RasterSheet, Window
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.geometry.places import Places
from spatialfit.geometry.raster.placement import RasterPlacement, enclosing_window, has_cells
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec

_THUMBNAIL = 600  # cells a side, about what a figure shows


@dataclass(frozen=True, eq=False)
class CellGrid:
    """Objects that form a regular grid of cells.

    Attributes:
        spec: The model's declaration of the table.
        table: A table that has the bands as its columns. It need have no rows.
        raster: The file, with the grid's size and affine transform.
        system: The grid's reference system.
    """

    spec: TableSpec
    table: Table
    raster: RasterFile
    system: Places

    def placement(self, points: Places) -> RasterPlacement:
        """The grid as seen from these points."""
        return RasterPlacement(self.raster, self.system, points)

    def read(self, dataset: Any, window: Window, placement: RasterPlacement | None = None) -> Table:
        """Every cell of a window, row by row. `dataset` is what `raster.opened()` gives.

        Edges are measured as in the `placement`, or else in the grid's own system.
        """
        if not self.raster.roles.edges:
            return self._cells(window, self.raster.read(dataset, window))
        # An edge depends on the neighbours too. Those beyond the map's rim are NoData.
        wider = np.add(window, [-1, 1, -1, 1])
        top, bottom, left, right = wider.clip(
            0, np.repeat([self.raster.rows, self.raster.columns], 2)
        )
        beyond = np.abs(wider - [top, bottom, left, right]).reshape(2, 2)
        read = self.raster.read(dataset, (top, bottom, left, right))
        bands = {band: np.pad(x, beyond, constant_values=np.nan) for band, x in read.items()}
        cells = self._cells(window, {band: values[1:-1, 1:-1] for band, values in bands.items()})
        around = self._cells(tuple(wider), bands)
        is_on_map = np.pad(np.ones((bottom - top, right - left), dtype=bool), beyond)
        placement = placement or self.placement(self.system)
        sides, areas = placement.sides(window), placement.areas(window)
        edges = {}
        for edge in self.raster.roles.edges:
            values = Rows.of(around).value(edge.of).reshape(is_on_map.shape)
            is_known = is_on_map & _has_data(around, [edge.of]).reshape(is_on_map.shape)
            edges[edge] = _edge_lengths(np.where(is_known, values, np.nan), *sides) / 2 / areas
        assert isinstance(cells.sheet, RasterSheet)
        cells.sheet.edges = edges
        return cells

    def _cells(self, window: Window, bands: Mapping[int, Floats]) -> Table:
        top, bottom, left, right = window
        numbers = np.arange(top, bottom)[:, None] * self.raster.columns + np.arange(left, right)
        flat = {band: values.ravel() for band, values in bands.items()}
        return Table.whole(self.spec.name, self.raster.sheet(numbers.ravel() + 1, flat))

    def has_data(self, cells: Table, total: e.Sum) -> Mask:
        """Which cells are objects of a sum: those that are not NoData in any band that it reads."""
        return _has_data(cells, [total, self.spec.where or e.ONE], total.over.columns)

    def thumbnail(self, places: Places, radius: float, column: str) -> tuple[Floats, Floats] | None:
        """A coarse image of one band, as far as `radius` around the places; None if it is empty.

        Returns the corners of its pixels in the places' system, (rows + 1, columns + 1, 2), and
        their values, (rows, columns), with NaN for NoData.
        """
        placement = self.placement(places)
        windows = placement.windows(np.full(len(places.xy), min(radius, placement.farthest())))
        windows = windows[has_cells(windows)]
        if not len(windows):
            return None
        top, bottom, left, right = window = enclosing_window(windows)
        height, width = min(bottom - top, _THUMBNAIL), min(right - left, _THUMBNAIL)
        with self.raster.opened() as dataset:
            bands = self.raster.read(dataset, window, (height, width))
        rows = np.linspace(top, bottom, height + 1)
        columns = np.linspace(left, right, width + 1)
        corners = placement.places(rows[:, None], columns[None]).xy
        _, band = self.raster.headings[self.table.position(column)]
        return corners.reshape(height + 1, width + 1, 2), bands[band]


def _has_data(cells: Table, exprs: Sequence[e.Expr], columns: Sequence[str] = ()) -> Mask:
    """Which cells have data in the `columns`, and in all that the expressions read.

    A band that is tested with `missing(...)` is exempt. If none is named, the first is taken.
    """
    of_cells = [node for expr in exprs for node in expr.walk() if node.inputs == {cells.name}]
    named = {*columns, *(node.name for node in of_cells if isinstance(node, e.Column))}
    tested = {node.column.name for node in of_cells if isinstance(node, e.Missing)}
    valid = np.ones(len(cells), dtype=bool)
    for column in (named or {"value"}) - tested:
        valid &= ~np.isnan(cells.sheet.columns[cells.position(column) if named else 0])
    return valid


def _edge_lengths(values: Floats, between_columns: Floats, between_rows: Floats) -> Floats:
    """For each cell, row by row, the length of its sides across which the value changes.

    `values` has one more cell on each side, and NaN makes no edge. The other two are from
    `RasterPlacement.sides`.
    """
    with np.errstate(invalid="ignore"):
        across = (np.abs(np.diff(values[1:-1], axis=1)) > 0) * between_columns
        down = (np.abs(np.diff(values[:, 1:-1], axis=0)) > 0) * between_rows
    return np.asarray(across[:, 1:] + across[:, :-1] + down[1:] + down[:-1]).ravel()

"""`CellGrid`: a raster that a model uses as a table of objects, read one window at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.readers.raster import RasterFile, Window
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

    def read(self, dataset: Any, window: Window) -> Table:
        """Every cell of a window, row by row. `dataset` is what `raster.opened()` gives."""
        top, bottom, left, right = window
        numbers = np.arange(top, bottom)[:, None] * self.raster.columns + np.arange(left, right)
        bands = {band: values.ravel() for band, values in self.raster.read(dataset, window).items()}
        return Table.whole(self.spec.name, self.raster.sheet(numbers.ravel() + 1, bands))

    def has_data(self, cells: Table, total: e.Sum) -> Mask:
        """Which cells are objects of a sum: those that are not NoData in any band that it reads.

        A band that the sum tests with `missing(...)` is exempt. A sum that names no band is taken
        to read the first.
        """
        nodes = [*total.walk(), *(self.spec.where or e.ONE).walk()]
        of_cells = [node for node in nodes if node.inputs == {cells.name}]
        named = {*total.over.columns, *(x.name for x in of_cells if isinstance(x, e.Column))}
        tested = {node.column.name for node in of_cells if isinstance(node, e.Missing)}
        valid = np.ones(len(cells), dtype=bool)
        for column in (named or {"value"}) - tested:
            position = cells.position(column) if named else 0
            valid &= ~np.isnan(cells.sheet.columns[position])
        return valid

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

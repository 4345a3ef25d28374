"""A raster `with cells = "area"`: each cell is a polygon, which counts by the part within reach."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import ModelError
from spatialfit.geometry.kinds.cells import RasterLayer
from spatialfit.geometry.kinds.polygons import PolygonLayer
from spatialfit.geometry.neighbours import check_pair_count
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.places import Places
from spatialfit.geometry.query import CandidateObjects, PairingResult, Query
from spatialfit.geometry.raster.copies import copy_cells
from spatialfit.geometry.raster.scan import RasterScan
from spatialfit.geometry.repair import Shapes
from spatialfit.language.model import TableSpec

_PAIRS_A_SQUARE = 5  # a polygon takes as much memory as this many pairs
_FINE_CELLS = " Cells that are small beside the radius do not need 'with cells = \"area\"'."


class CellSquareLayer(RasterLayer):
    """The cells near the points are read, and then paired as a layer of polygons would be."""

    has_edges = True

    @classmethod
    def accepts(cls, spec: TableSpec, table: Table) -> bool:
        return super().accepts(spec, table) and spec.cells_are_areas

    def pair(self, query: Query) -> PairingResult:
        if query.over.nearest is not None and query.over.radius is None:
            message = "with cells = \"area\", 'nearest' needs a radius to search in"
            raise ModelError(message, query.span, "Add 'within R', or leave out 'cells'.")
        return self._paired(query)

    def integrate_all(self, queries: Sequence[Query]) -> Iterator[PairingResult]:
        return map(self._paired, queries)

    def _paired(self, query: Query) -> PairingResult:
        if not (scans := self.scans(query)):
            return self.no_pairs(query)
        squares = _Squares.near(self.spec, query, scans)
        found = squares.integrate(query) if self.integrates(query.over) else squares.pair(query)
        squares.table.sheet.geometry = None  # later stages take these rows for plain cells
        result = self.result(query, scans, found.pairs, found.tolerance)
        return replace(result, in_rings=found.in_rings)


@dataclass(frozen=True, eq=False)
class _Squares(PolygonLayer):
    """Cells with their outlines, which are in the points' reference system `places`.

    `groups` says, for each point and each cell, which raster of a series it goes with.
    """

    places: Places
    groups: tuple[np.ndarray, np.ndarray]

    @classmethod
    def near(cls, spec: TableSpec, query: Query, scans: Sequence[RasterScan]) -> _Squares:
        tables, outlines, counts = [], [], []
        point_groups = np.full(len(query.points), -1)
        for group, scan in enumerate(scans):
            check_pair_count(scan.window_cells() * _PAIRS_A_SQUARE, query.span, _FINE_CELLS)
            by_tile = []
            for tile in scan.tiles():
                scan.count_centres(tile)
                used: Mask = np.zeros(len(tile.cells), dtype=bool)
                used[scan.in_windows(tile).objects.kept] = used[tile.objects.kept[:1]] = True
                by_tile.append(copy_cells([tile.cells.take(used)])[0])
            tables.append(copy_cells(by_tile)[0])
            outlines.append(scan.placement.outlines(*scan.positions(tables[-1])))
            counts.append(len(tables[-1]))
            point_groups[scan.wanted] = group
        table, new_rows = copy_cells(tables)
        old_rows = np.argsort(new_rows)
        table.sheet.geometry = np.concatenate(outlines)[old_rows]
        cell_groups = np.repeat(np.arange(len(scans)), counts)[old_rows]
        return cls(spec, table, query.places.take(slice(0)), (point_groups, cell_groups))

    def system(self) -> Places:
        return self.places

    def candidates(self, query: Query) -> CandidateObjects:
        found = query.candidates(self.table)
        return replace(found, groups=(self.groups[0], self.groups[1][found.rows]))

    def checked_shapes(self, query: Query, objects: Table) -> Shapes:
        assert objects.sheet.geometry is not None
        return objects.sheet.geometry[objects.kept]

    def check_integral(
        self,
        query: Query,
        candidates: CandidateObjects,
        shapes: Shapes,
        pairs: Pairs,
        radii: Floats,
    ) -> Iterator[Diagnostic]:
        """None: cells do not overlap, and the scan knows where the map ends."""
        return iter(())

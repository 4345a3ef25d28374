"""Objects that are the cells of a raster.

A raster may be far larger than memory, so the layer's own table has no rows. The raster is read
tile by tile, and only the cells that some pair refers to are copied out and kept.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import starmap

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.readers.raster import RasterFile, RasterSheet
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.neighbours import check_pair_count
from spatialfit.geometry.pairs import Pairs, concatenate_pairs
from spatialfit.geometry.places import Places
from spatialfit.geometry.quadrature.integration import QuadratureBuilder
from spatialfit.geometry.quadrature.merging import PairMerger, object_classes
from spatialfit.geometry.quadrature.panels import IntegrationDomain, Panels
from spatialfit.geometry.query import PairingResult, Query
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.geometry.raster.merging import FEWER_PAIRS, merge_tiles
from spatialfit.geometry.raster.scan import RasterScan, Tile
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec


class RasterLayer(Layer):
    """The cells of a raster. Each counts as its whole area, placed at its centre."""

    noun = "raster cells"
    dimension = 2

    @classmethod
    def accepts(cls, spec: TableSpec, table: Table) -> bool:
        return isinstance(table.sheet, RasterSheet)

    @property
    def _raster(self) -> RasterFile:
        assert isinstance(self.table.sheet, RasterSheet)
        return self.table.sheet.raster

    def pair(self, query: Query) -> PairingResult:
        scan = RasterScan(self.cell_grid(), query)
        by_tile, count = [], 0
        for tile in scan.tiles():
            batches = []
            for pairs in scan.pairs(tile, np.ones(len(tile.cells), dtype=bool)):
                batches.append(pairs)
                count += len(pairs)
                check_pair_count(count, query.span, FEWER_PAIRS)
            by_tile.append(_detach_from_tile(concatenate_pairs(batches), tile))
        return scan.result(_join_tiles(by_tile), tolerance=0.0)

    def integrate(self, query: Query) -> PairingResult:
        return next(self.integrate_all([query]))

    def integrate_all(self, queries: Sequence[Query]) -> Iterator[PairingResult]:
        """Those that have the same radius and panels are merged in one reading of the raster."""
        known_panels: dict[Hashable, Panels | None] = {}
        scans = [RasterScan(self.cell_grid(), query) for query in queries]
        waiting = {scan: _builder(scan, known_panels) for scan in scans}
        ready: dict[RasterScan, Pairs] = {}

        def merge(scan: RasterScan, panels: Panels) -> Pairs:
            if scan not in ready:
                alike = [
                    other
                    for other, builder in waiting.items()
                    if builder.first_panels is panels
                    and other.query.over.radius == scan.query.over.radius
                    and other not in ready
                ]
                ready.update(zip([scan, *alike], _merge_cells([scan, *alike], panels)))
            return ready.pop(scan)

        for scan in scans:
            nodes, error, _ = waiting.pop(scan).build(partial(merge, scan))
            yield scan.result(nodes, error)

    def unify_tables(
        self, pairs: Mapping[e.Neighbourhood, Pairs]
    ) -> tuple[Table, Mapping[e.Neighbourhood, Pairs]]:
        table, renumbered = _on_one_table(list(pairs.values()))
        return table, dict(zip(pairs, renumbered))

    def system(self) -> Places:
        return Places.empty(self._raster.crs)

    def object_count(self) -> int:
        return self._raster.rows * self._raster.columns

    def description(self) -> str:
        return self.noun

    def checksum(self, columns: Sequence[str]) -> str:
        return self._raster.checksum()

    def saved_facts(self) -> dict[str, object]:
        raster = self._raster
        return {
            "rows": raster.rows,
            "columns": raster.columns,
            "bands": list(raster.wanted),
            "transform": raster.transform.ravel().tolist(),
        }

    def cell_grid(self) -> CellGrid:
        return CellGrid(self.spec, self.table, self._raster, self.system())


def _builder(scan: RasterScan, known_panels: dict[Hashable, Panels | None]) -> QuadratureBuilder:
    def object_values(expr: e.Expr) -> Floats:
        cells = (Rows.of(tile.candidates.objects) for tile in scan.tiles())
        return np.concatenate([np.unique(rows.value(expr)) for rows in cells])

    domain = IntegrationDomain(
        end=float(scan.radii.max()) * (1 + 1e-11) + 4 * scan.slack + 1e-100,
        dimension=RasterLayer.dimension,
        cell_area=scan.typical_cell_area(),
        slack=scan.slack,
    )
    return QuadratureBuilder(scan.query, domain, object_values, known_panels)


def _merge_cells(scans: Sequence[RasterScan], panels: Panels) -> Iterator[Pairs]:
    """Read the raster once, and merge each scan's cells into quadrature nodes on these panels."""
    tiles = [list(starmap(_detach_from_tile, found)) for found in merge_tiles(scans, panels)]
    for scan, by_tile in zip(scans, zip(*tiles)):
        if len(by_tile) == 1:
            yield by_tile[0]
            continue
        # A point that reaches into several tiles has nodes from each, and those are merged again.
        nodes, summands = _join_tiles(by_tile), [total.summand for total in scan.query.sums]
        merger = PairMerger(panels, object_classes(nodes.objects, summands))
        merger.add(nodes.take(np.argsort(nodes.point, kind="stable")), interpolated=True)
        yield merger.nodes()


def _detach_from_tile(pairs: Pairs, tile: Tile) -> Pairs:
    """The pairs with a copy of just the cells that they refer to, so that the tile can be freed.

    Each band's lowest cell is copied too. It may be an undeclared code for NoData, such as -9999,
    which the checks of a table's cells warn of.
    """
    assert isinstance(tile.cells.sheet, RasterSheet)
    used = np.zeros(len(tile.cells), dtype=bool)
    used[pairs.item] = True
    if len(kept := tile.objects.kept):
        for values in tile.cells.sheet.bands.values():
            used[kept[np.nan_to_num(values[kept], nan=np.inf).argmin()]] = True
    table, _ = _copy_cells([tile.cells.take(used)])
    return pairs.with_objects(table, (np.cumsum(used) - 1)[pairs.item])


def _copy_cells(tables: Sequence[Table]) -> tuple[Table, Ints]:
    """A new table of the distinct cells in `tables`, and the new row of each old one in turn."""
    sheets = [table.sheet for table in tables if isinstance(table.sheet, RasterSheet)]
    listed = np.concatenate([table.sheet.row_names[table.kept] for table in tables])
    numbers, first, new_rows = np.unique(listed, return_index=True, return_inverse=True)
    bands = {}
    for band in sheets[0].bands:
        values = [sheet.bands[band][table.kept] for sheet, table in zip(sheets, tables)]
        bands[band] = np.concatenate(values)[first]
    return Table.whole(tables[0].name, sheets[0].raster.sheet(numbers, bands)), new_rows


def _on_one_table(parts: Sequence[Pairs]) -> tuple[Table, list[Pairs]]:
    """One table of the cells of all these lists of pairs, and each list as rows of it."""
    table, new_rows = _copy_cells([part.objects for part in parts])
    starts = np.cumsum([0, *(len(part.objects) for part in parts)])
    return table, [
        part.with_objects(table, new_rows[start + part.item]) for part, start in zip(parts, starts)
    ]


def _join_tiles(by_tile: Sequence[Pairs]) -> Pairs:
    _, renumbered = _on_one_table(by_tile)
    return concatenate_pairs(renumbered)

"""Objects that are the cells of a raster.

A raster may be far larger than memory, so the layer's own table has no rows. The raster is read
tile by tile, and only the cells that some pair refers to are copied out and kept.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import starmap

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.readers.raster import RasterFile, RasterSheet
from spatialfit.data.readers.raster_series import SeriesSheet
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.geometry.diagnostics.landscapes import check_coarse_cells
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.kinds.nearest_cells import nearest_cells
from spatialfit.geometry.neighbours import check_pair_count
from spatialfit.geometry.pairs import Pairs, concatenate_pairs
from spatialfit.geometry.places import Places
from spatialfit.geometry.plots import plots_of
from spatialfit.geometry.quadrature.integration import QuadratureBuilder
from spatialfit.geometry.quadrature.merging import PairMerger, object_classes
from spatialfit.geometry.quadrature.panels import IntegrationDomain, Panels
from spatialfit.geometry.query import CandidateObjects, PairingResult, Query
from spatialfit.geometry.raster.copies import detach_from_tile, join_pairs, on_one_table
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.geometry.raster.merging import FEWER_PAIRS, merge_tiles
from spatialfit.geometry.raster.scan import RasterScan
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

    def scans(self, query: Query) -> list[RasterScan]:
        """A scan of each raster that some point needs: one, unless `by` chooses among several."""
        sheet, points, wanted = self.table.sheet, query.points, query.wanted_points
        grids, codes = [self.cell_grid()], np.zeros(len(points), np.intp)
        if isinstance(sheet, SeriesSheet):
            plots = plots_of(points, self.spec.by_columns).codes
            used, first = np.unique(plots[wanted], return_index=True)
            labels = [points.take(wanted).labels(column) for column in self.spec.by_columns]
            keys = [tuple(x.names[x.codes[row]] for x in labels) for row in first]
            rasters = sheet.series.rasters(keys)
            grids = [CellGrid(self.spec, self.table, x, Places.empty(x.crs)) for x in rasters]
            codes = np.searchsorted(used, plots)
        masks = (wanted & (codes == code) for code in range(len(grids)))
        return [RasterScan(grid, query, mask) for grid, mask in zip(grids, masks) if mask.any()]

    def no_pairs(self, query: Query) -> PairingResult:
        """The result for a query that no point passes."""
        rows, empty = np.empty(0, np.intp), np.empty(0)
        pairs = Pairs.between(query.points, rows, self.table, rows, empty, direction=empty)
        return PairingResult(pairs, CandidateObjects(self.table, None, None, empty, rows))

    def result(
        self, query: Query, scans: Sequence[RasterScan], pairs: Pairs, tolerance: float
    ) -> PairingResult:
        """Wrap up the pairs of some scans, and warn. Raises DataError if no cell was usable."""
        if not len(cells := pairs.objects):
            raise DataError(
                f"{cells.origin} has no cell near the points that has data and is kept",
                query.span,
                "Check the coordinates and the raster's NoData value.",
            )
        for scan in scans:
            query.context.warnings.extend(scan.warnings())
        radius = max(scan.radii.max() for scan in scans) if query.over.radius else np.inf
        radii, rows = np.full(len(cells), radius), np.arange(len(cells))
        return PairingResult(pairs, CandidateObjects(cells, None, None, radii, rows), tolerance)

    def pair(self, query: Query) -> PairingResult:
        if not (scans := self.scans(query)):
            return self.no_pairs(query)
        if query.over.nearest is not None:
            found, limited = zip(*(nearest_cells(scan, query.over.nearest) for scan in scans))
            return self.result(query, limited, join_pairs(found), 0.0)
        by_tile, count = [], 0
        for scan in scans:
            scan.check_work()
            for tile in scan.tiles():
                batches = []
                for pairs in scan.pairs(tile, np.ones(len(tile.cells), dtype=bool)):
                    batches.append(pairs)
                    count += len(pairs)
                    check_pair_count(count, query.span, FEWER_PAIRS)
                by_tile.append(detach_from_tile(concatenate_pairs(batches), tile))
        return self.result(query, scans, join_pairs(by_tile), 0.0)

    def integrate(self, query: Query) -> PairingResult:
        return next(self.integrate_all([query]))

    def integrate_all(self, queries: Sequence[Query]) -> Iterator[PairingResult]:
        """Those with the same points, radius and panels are merged in one reading of the raster."""
        known_panels: dict[Hashable, Panels | None] = {}
        scans = {query: self.scans(query) for query in queries}
        waiting = {query: _builder(own, known_panels) for query, own in scans.items() if own}
        ready: dict[Query, Pairs] = {}

        def merge(query: Query, panels: Panels) -> Pairs:
            if query not in ready:
                alike = [query] + [
                    other
                    for other, builder in waiting.items()
                    if builder.first_panels is panels
                    and other.over.radius == query.over.radius
                    and other.point_conditions == query.point_conditions
                    and other not in ready
                ]
                by_raster = [_merge_cells(own, panels) for own in zip(*(scans[x] for x in alike))]
                ready.update(zip(alike, map(_by_point, zip(*by_raster))))
            return ready.pop(query)

        for query, own in scans.items():
            if not own:
                yield self.no_pairs(query)
                continue
            nodes, error, _ = waiting.pop(query).build(partial(merge, query))
            for scan in own:
                if scan.has_radius and "cells" not in self.spec.settings:
                    area, origin = scan.typical_cell_area(), self._raster.origin
                    query.context.warnings.extend(
                        check_coarse_cells(scan.radii.max(), area, origin)
                    )
            yield self.result(query, own, nodes, error)

    def unify_tables(
        self, pairs: Mapping[e.Neighbourhood, Pairs]
    ) -> tuple[Table, Mapping[e.Neighbourhood, Pairs]]:
        table, renumbered = on_one_table(list(pairs.values()))
        if isinstance(own := self.table.sheet, SeriesSheet):  # a saved fit records the whole series
            table.sheet.crs = own.crs
            table = Table.whole(table.name, SeriesSheet(**vars(table.sheet), series=own.series))
            renumbered = [part.with_objects(table, part.item) for part in renumbered]
        return table, dict(zip(pairs, renumbered))

    def system(self) -> Places:
        return Places.empty(self._raster.crs)

    def object_count(self) -> int:
        return self._raster.rows * self._raster.columns

    def description(self) -> str:
        return self.noun

    def checksum(self, columns: Sequence[str]) -> str:
        sheet = self.table.sheet
        return (sheet.series if isinstance(sheet, SeriesSheet) else self._raster).checksum()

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


def _builder(
    scans: Sequence[RasterScan], known_panels: dict[Hashable, Panels | None]
) -> QuadratureBuilder:
    """The builder for the scans of one query."""

    def object_values(expr: e.Expr) -> Floats:
        cells = (Rows.of(tile.candidates.objects) for scan in scans for tile in scan.tiles())
        return np.concatenate([np.unique(rows.value(expr)) for rows in cells])

    for scan in scans:
        scan.check_work()
    slack = max(scan.slack for scan in scans)
    domain = IntegrationDomain(
        end=max(float(scan.radii.max()) for scan in scans) * (1 + 1e-11) + 4 * slack + 1e-100,
        dimension=RasterLayer.dimension,
        cell_area=min(scan.typical_cell_area() for scan in scans),
        slack=slack,
    )
    return QuadratureBuilder(scans[0].query, domain, object_values, known_panels)


def _merge_cells(scans: Sequence[RasterScan], panels: Panels) -> Iterator[Pairs]:
    """Read one raster once, and merge each scan's cells into quadrature nodes on these panels."""
    tiles = [list(starmap(detach_from_tile, found)) for found in merge_tiles(scans, panels)]
    for scan, by_tile in zip(scans, zip(*tiles)):
        if len(by_tile) == 1:
            yield by_tile[0]
            continue
        # A point that reaches into several tiles has nodes from each, and those are merged again.
        nodes, summands = _by_point(by_tile), [total.summand for total in scan.query.sums]
        merger = PairMerger(panels, object_classes(nodes.objects, summands))
        merger.add(nodes, interpolated=True)
        yield merger.nodes()


def _by_point(parts: Sequence[Pairs]) -> Pairs:
    """Lists of nodes as one, in which those of a point stand together."""
    nodes = join_pairs(parts)
    return nodes if len(parts) == 1 else nodes.take(np.argsort(nodes.point, kind="stable"))

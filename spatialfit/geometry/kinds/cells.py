"""Objects that are the cells of a raster. Its table holds just those that some pair names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.readers.raster import RasterFile, RasterSheet
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.geometry.kinds.base import Layer, Paired
from spatialfit.geometry.neighbours import check_count
from spatialfit.geometry.pairs import Pairs, joined
from spatialfit.geometry.profiles import merging
from spatialfit.geometry.profiles.integration import integrate
from spatialfit.geometry.profiles.panels import Ground, Panels
from spatialfit.geometry.query import Query
from spatialfit.geometry.raster_frame import RasterFrame
from spatialfit.geometry.raster_scan import Scan, Tile, around, filled
from spatialfit.geometry.reference import Places
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec

_THUMBNAIL = 600  # cells a side, about what a figure shows
_ADVICE = " integral(...) and mean(...) merge a raster's cells, if their curves are smooth."


class Cells(Layer):
    noun = "raster cells"
    dimension = 2

    @classmethod
    def takes(cls, spec: TableSpec, table: Table) -> bool:
        return isinstance(table.sheet, RasterSheet)

    @property
    def raster(self) -> RasterFile:
        assert isinstance(self.table.sheet, RasterSheet)
        return self.table.sheet.raster

    def system(self) -> Places:
        return Places.in_system(np.empty((0, 2)), self.raster.crs)

    def checksum(self) -> str:
        return self.raster.checksum()

    def thumbnail(
        self, places: Places, radius: float, column: str = "value"
    ) -> tuple[Floats, Floats] | None:
        """A band's values as far as `radius` around the places, for drawing; NaN for NoData.

        First come the corners of its cells in the places' system, by row, column and axis.
        """
        frame = RasterFrame(self.raster, self.system(), places)
        windows = frame.windows(np.full(len(places.xy), min(radius, frame.farthest())))
        if not len(windows := windows[filled(windows)]):
            return None
        top, bottom, left, right = window = around(windows)
        shape = min(bottom - top, _THUMBNAIL), min(right - left, _THUMBNAIL)
        with self.raster.opened() as dataset:
            bands = self.raster.read(dataset, window, shape)
        rows, columns = (
            np.linspace(top, bottom, shape[0] + 1),
            np.linspace(left, right, shape[1] + 1),
        )
        corners = frame.places(rows[:, None], columns[None]).xy.reshape(len(rows), len(columns), 2)
        return corners, bands[self.raster.headings[self.table.position(column)][1]]

    def pair(self, query: Query) -> Paired:
        scan, parts, count = Scan(self.raster, self.system(), query), [], 0
        for tile in scan.tiles():
            found = []
            for pairs in scan.pairs(tile, np.ones(len(tile.cells), dtype=bool)):
                found.append(pairs)
                check_count(count := count + len(pairs), query.span, _ADVICE)
            parts.append(_shrunk(joined(found), tile))
        return scan.paired(_united(parts), 0.0)

    def integrate(self, query: Query) -> Paired:
        scan, summands = (
            Scan(self.raster, self.system(), query),
            [total.summand for total in query.sums],
        )

        def of_cells(expr: e.Expr) -> Floats:
            found = [np.unique(Rows.of(t.reach.objects).value(expr)) for t in scan.tiles()]
            return np.concatenate(found)

        def merge(panels: Panels) -> Pairs:
            parts: list[Pairs] = []
            for tile in scan.tiles():
                density = Rows.of(tile.cells).value(query.over.density or e.ONE)
                with np.errstate(all="ignore"):
                    measure = density * scan.frame.areas(tile.window)
                faulty = not np.isfinite(measure[tile.reach.objects.kept]).all()
                merger = merging.Merger(panels, merging.classes(tile.cells, summands))
                for pairs in scan.pairs(tile, density != 0):
                    if faulty:
                        query.density(pairs)
                    merger.add(replace(pairs, measure=measure[pairs.item]))
                    check_count(merger.count + sum(map(len, parts)), query.span, _ADVICE)
                parts.append(_shrunk(merger.nodes(), tile))
            nodes = _united(parts)
            if len(parts) == 1:
                return nodes
            # A point that reaches into several tiles has nodes from each, and those merge again.
            merger = merging.Merger(panels, merging.classes(nodes.objects, summands))
            merger.add(nodes.take(np.argsort(nodes.point, kind="stable")), interpolated=True)
            return merger.nodes()

        end = float(scan.radii.max()) * (1 + 1e-11) + 4 * scan.slack + 1e-100
        ground = Ground(end, 2, scan.usual_area(), scan.slack)
        nodes, error, _ = integrate(query, ground, of_cells, merge)
        return scan.paired(nodes, error)

    def settle(
        self, pairs: Mapping[e.Neighbourhood, Pairs]
    ) -> tuple[Table, Mapping[e.Neighbourhood, Pairs]]:
        table, moved = _on_one_table(list(pairs.values()))
        return table, dict(zip(pairs, moved))


def _copied(name: str, tables: Sequence[Table]) -> tuple[Table, Ints]:
    """One table of all these cells, and the row in it of each of theirs in turn."""
    sheets = [table.sheet for table in tables if isinstance(table.sheet, RasterSheet)]
    listed = np.concatenate([table.sheet.row_names[table.kept] for table in tables])
    numbers, first, rows = np.unique(listed, return_index=True, return_inverse=True)
    bands = {
        band: np.concatenate([s.bands[band][t.kept] for s, t in zip(sheets, tables)])[first]
        for band in sheets[0].bands
    }
    return Table.whole(name, sheets[0].raster.sheet(numbers, bands)), rows


def _shrunk(pairs: Pairs, tile: Tile) -> Pairs:
    """The pairs with only the cells that they name, so that the tile can be forgotten.

    Each band's lowest cell stays too: it shows a code for NoData that the file does not declare.
    """
    assert isinstance(tile.cells.sheet, RasterSheet)
    kept, used = tile.objects.kept, np.zeros(len(tile.cells), dtype=bool)
    used[pairs.item] = True
    for values in tile.cells.sheet.bands.values() if len(kept) else ():
        used[kept[np.nan_to_num(values[kept], nan=np.inf).argmin()]] = True
    table, _ = _copied(tile.cells.name, [tile.cells.take(used)])
    return pairs.on(table, (np.cumsum(used) - 1)[pairs.item])


def _on_one_table(parts: Sequence[Pairs]) -> tuple[Table, list[Pairs]]:
    table, rows = _copied(parts[0].objects.name, [part.objects for part in parts])
    starts = np.cumsum([0, *(len(part.objects) for part in parts)])
    return table, [part.on(table, rows[start + part.item]) for part, start in zip(parts, starts)]


def _united(parts: Sequence[Pairs]) -> Pairs:
    return joined(_on_one_table(parts)[1])

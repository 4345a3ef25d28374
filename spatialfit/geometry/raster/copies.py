"""Copy out the cells that pairs refer to, so that the tiles which held them can be freed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.data.readers.raster import RasterSheet
from spatialfit.data.table import Table
from spatialfit.geometry.pairs import Pairs, concatenate_pairs
from spatialfit.geometry.raster.scan import Tile


def detach_from_tile(pairs: Pairs, tile: Tile) -> Pairs:
    """The pairs with a copy of just the cells that they refer to.

    If there are none, one of the tile's objects is copied, to show that the raster has some.
    """
    used = np.zeros(len(tile.cells), dtype=bool)
    used[pairs.item if len(pairs) else tile.objects.kept[:1]] = True
    table, _ = copy_cells([tile.cells.take(used)])
    return pairs.with_objects(table, (np.cumsum(used) - 1)[pairs.item])


def copy_cells(tables: Sequence[Table]) -> tuple[Table, Ints]:
    """A new table of the distinct cells in `tables`, and the new row of each old one in turn."""
    tables = [table for table in tables if len(table)] or tables[:1]
    parts = [(x.sheet, x.kept) for x in tables if isinstance(x.sheet, RasterSheet)]
    listed = np.concatenate([sheet.ids(rows) for sheet, rows in parts])
    ids, first, new_rows = np.unique(listed, return_index=True, return_inverse=True)
    model = parts[0][0]
    bands = {
        band: np.concatenate([sheet.bands[band][rows] for sheet, rows in parts])[first]
        for band in model.bands
    }
    numbers = np.concatenate([sheet.row_names[rows] for sheet, rows in parts])[first]
    copy = model.raster.sheet(numbers, bands)
    copy.first_ids = ids - numbers
    copy.edges = {
        edge: np.concatenate([sheet.edges[edge][rows] for sheet, rows in parts])[first]
        for edge in model.edges
    }
    return Table.whole(tables[0].name, copy), new_rows


def on_one_table(parts: Sequence[Pairs]) -> tuple[Table, list[Pairs]]:
    """One table of the cells of all these lists of pairs, and each list as rows of it."""
    table, new_rows = copy_cells([part.objects for part in parts])
    starts = np.cumsum([0, *(len(part.objects) for part in parts)])
    return table, [
        part.with_objects(table, new_rows[start + part.item]) for part, start in zip(parts, starts)
    ]


def join_pairs(parts: Sequence[Pairs]) -> Pairs:
    """One list of pairs, from lists that each have their own table of cells."""
    return parts[0] if len(parts) == 1 else concatenate_pairs(on_one_table(parts)[1])

"""Find the nearest cells of a raster, reading no more of it than holds them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spatialfit.geometry.kinds.points import pair_places
from spatialfit.geometry.neighbours import keep_nearest, nth_distance
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.raster.copies import detach_from_tile, join_pairs
from spatialfit.geometry.raster.scan import RasterScan

_FIRST_REACH = 8  # sides of a cell, for the one nearest
_GROWTH = 4  # of the reach in each round, so that all earlier rounds cost little beside the last


def nearest_cells(scan: RasterScan, count: int) -> tuple[Pairs, RasterScan]:
    """Pair each point of a scan with its `count` nearest cells, and any that tie with the last.

    A point is searched again, farther out, until it has that many or its radius is used up. The
    second result is the scan, limited to what each point needed.
    """
    reach = _FIRST_REACH * np.sqrt(count * scan.typical_cell_area())
    pending, finished, needed = scan.wanted, [], np.zeros(len(scan.wanted))
    while pending.any():
        limited = scan.limited(pending, np.full(len(pending), reach))
        is_last = reach >= scan.radii
        if by_tile := list(_by_tile(limited, count)):
            pairs = keep_nearest(join_pairs(by_tile), count)
            farthest = nth_distance(pairs, count)
            is_last |= farthest + 2 * scan.slack < reach
            finished.append(pairs.take(is_last[pairs.point]))
            needed[pending] = farthest[pending]
        pending, reach = pending & ~is_last, reach * _GROWTH
    return join_pairs(finished), scan.limited(scan.wanted, needed)


def _by_tile(scan: RasterScan, count: int) -> Iterator[Pairs]:
    scan.check_work(cells_once=True)
    for tile in scan.tiles():
        candidates = scan.in_windows(tile)
        rows, columns = np.add(scan.positions(candidates.objects), 0.5)
        candidates = replace(candidates, places=scan.placement.places(rows, columns))
        pairs = pair_places(scan.query, tile.cells, candidates, tile.points)
        yield detach_from_tile(keep_nearest(replace(pairs, slack=scan.slack), count), tile)

"""Merge a raster's cells into quadrature nodes, for several neighbourhoods in one reading.

A regular raster goes by `stencil` where that pays. Any other, and whatever the stencil leaves over,
goes through the list of all pairs of a point and a cell.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.rows import Rows
from spatialfit.geometry.neighbours import check_pair_count
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.quadrature.merging import Bands, PairMerger, object_classes
from spatialfit.geometry.quadrature.panels import Panels
from spatialfit.geometry.raster.scan import RasterScan, Tile
from spatialfit.geometry.raster.stencil import Ring, Stencil
from spatialfit.language import expressions as e

FEWER_PAIRS = " integral(...) and mean(...) merge a raster's cells, if their curves are smooth."
# Beyond each of these limits the list of pairs is quicker, or takes less memory.
_MOST_LAYERS = 10  # of one neighbourhood: one for each class of cell and sign of measure
_LEAST_STENCIL = 600  # cells
_MOST_WASTE = 3  # cells that the stencil visits, for each that lies in the tile
_MOST_PADDED = 30e6  # numbers in all the padded layers
_BATCH = 200_000  # pairs that are listed at a time


@dataclass(frozen=True, eq=False)
class _TileView:
    """A tile as one neighbourhood sees it. `measure` is 0 at cells that it does not use."""

    scan: RasterScan
    tile: Tile
    measure: Floats
    classes: Ints

    @classmethod
    def of(cls, scan: RasterScan, tile: Tile) -> _TileView:
        density = Rows.of(tile.cells).value(scan.query.over.density or e.ONE)
        kept, measure = tile.candidates.objects.kept, np.zeros(len(tile.cells))
        with np.errstate(all="ignore"):
            measure[kept] = (density * scan.placement.areas(tile.window))[kept]
        summands = [total.summand for total in scan.query.sums]
        return cls(scan, tile, measure, object_classes(tile.cells, summands))

    def is_like(self, other: _TileView) -> bool:
        """Whether both get the same nodes, as the weights of two means often do."""
        arrays = (self.measure, other.measure), (self.classes, other.classes)
        return all(np.array_equal(*pair) for pair in arrays)

    def layers(self) -> list[Floats] | None:
        """The measure of each class and sign on its own; None if they are too many to pay."""
        codes = 2 * self.classes + (self.measure < 0)
        present = np.flatnonzero(np.bincount(codes[self.measure != 0]))
        if len(present) > _MOST_LAYERS or not np.isfinite(self.measure).all():
            return None
        return [np.where(codes == code, np.abs(self.measure), 0) for code in present]


def merge_tiles(scans: Sequence[RasterScan], panels: Panels) -> Iterator[list[tuple[Pairs, Tile]]]:
    """For each tile, the nodes of each of the scans, which must have one radius."""
    counts = np.zeros(len(scans), np.intp)
    for tiles in scans[0].tiles_for(scans):
        views = [_TileView.of(scan, tile) for scan, tile in zip(scans, tiles)]
        nodes = _by_stencil(views, panels)
        if nodes is None:
            nodes = [_by_pairs(view, panels, count) for view, count in zip(views, counts.tolist())]
        counts += [len(own) for own in nodes]
        check_pair_count(counts.max(), scans[0].query.span, FEWER_PAIRS)
        yield list(zip(nodes, tiles))


def _by_pairs(cells: _TileView, panels: Panels, earlier_nodes: int) -> Pairs:
    query, merger = cells.scan.query, PairMerger(panels, cells.classes)
    all_finite = np.isfinite(cells.measure).all()
    for pairs in cells.scan.pairs(cells.tile, cells.measure != 0):
        if not all_finite:
            query.density(pairs)  # raises an error if one of those cells is in a pair
        merger.add(replace(pairs, measure=cells.measure[pairs.item]))
        check_pair_count(merger.node_count + earlier_nodes, query.span, FEWER_PAIRS)
    return merger.nodes()


def _by_stencil(views: Sequence[_TileView], panels: Panels) -> list[Pairs] | None:
    """The nodes of each view; None if a stencil cannot give them, or would be slower."""
    scan, tile = views[0].scan, views[0].tile
    if not (panels.orders.any() and all(view.scan.depends_on_distance_alone for view in views)):
        return None
    stencil = Stencil(scan.placement, tile.window, tile.points, scan.reach)
    in_tile = (tile.point_windows[:, 1::2] - tile.point_windows[:, ::2]).prod(axis=1).mean()
    if not _LEAST_STENCIL <= stencil.size <= _MOST_WASTE * in_tile:
        return None
    like = [next(x for x in views if x is view or x.is_like(view)) for view in views]
    owners: list[_TileView] = []
    layers: list[Floats] = []
    for view in dict.fromkeys(like):
        if (own := view.layers()) is None:
            return None
        owners, layers = owners + [view] * len(own), layers + own
    if not 0 < len(layers) * stencil.shape.prod() <= _MOST_PADDED:
        return None
    rings = stencil.rings(panels.edges)
    if sum(len(ring.steps) for ring in rings) > _MOST_WASTE * stencil.size:
        return None

    merging = _StencilMerging(stencil, rings, panels, stencil.padded(np.array(layers)))
    nodes = {
        view: merging.nodes(view, [i for i, owner in enumerate(owners) if owner is view])
        for view in dict.fromkeys(like)
    }
    for view in views:
        view.scan.count_cells(view.tile, stencil)
    return [nodes[view] for view in like]


class _StencilMerging:
    """The moments of all the `layers` on all the merged panels, and the nodes that they give."""

    def __init__(self, stencil: Stencil, rings: list[Ring], panels: Panels, layers: Floats) -> None:
        self._stencil, self._panels, self._layers = stencil, panels, layers
        self._rings = {j: x for j, x in enumerate(rings) if len(x.steps) and x.high > x.low}
        self._moments = {
            panel: stencil.moments(ring, layers, 2 * panels.orders[panel])
            for panel, ring in self._rings.items()
            if panels.orders[panel]
        }

    def nodes(self, cells: _TileView, layers: list[int]) -> Pairs:
        """The nodes of some of the layers, which together are the `cells`."""
        merger, everyone = (
            PairMerger(self._panels, cells.classes),
            np.arange(len(cells.tile.points)),
        )
        merger.add(self._pairs(cells, everyone[:0], everyone[:0], np.zeros(0)))
        for panel, ring in self._rings.items():
            layer, point = np.repeat(layers, len(everyone)), np.tile(everyone, len(layers))
            if panel in self._moments and layers:
                moments, place = (found[layer, point] for found in self._moments[panel])
                filled = moments[:, 0] > 0
                layer, point, count = layer[filled], point[filled], filled.sum()
                first = self._pairs(cells, point, place[filled], np.zeros(count))
                ends = np.full(count, max(ring.low, 0.0)), np.full(count, ring.high)
                signed = moments[filled] * np.sign(first.amounts)[:, None]
                # Cells that fill a small part of a panel need the moments on their own range.
                failed = merger.add_gauss_rules(Bands(first, np.full(count, panel), *ends, signed))
                layer, point = layer[failed], point[failed]
            for pairs in self._listed(cells, ring, layer, point):
                merger.add(pairs)
                check_pair_count(merger.node_count, cells.scan.query.span, FEWER_PAIRS)
        return merger.nodes()

    def _listed(self, cells: _TileView, ring: Ring, layer: Ints, point: Ints) -> Iterator[Pairs]:
        """The pairs of each `point[i]` with the cells of `layer[i]` in a ring."""
        length = max(1, _BATCH // len(ring.steps))
        for start in range(0, len(point), length):
            batch = slice(start, start + length)
            places, distance, inside = self._stencil.cells(ring, point[batch])
            inside &= self._layers[layer[batch, None], places] > 0
            own = np.repeat(point[batch], inside.sum(axis=1))
            yield self._pairs(cells, own, places[inside], distance[inside])

    def _pairs(self, cells: _TileView, point: Ints, place: Ints, distance: Floats) -> Pairs:
        scan, tile, item = cells.scan, cells.tile, self._stencil.cell_of(place)
        pairs = Pairs.between(scan.query.points, tile.points[point], tile.cells, item, distance)
        return replace(pairs, slack=scan.slack, measure=cells.measure[item])

"""Replace many pairs by a few Gauss nodes that have the same Chebyshev moments in distance.

Pairs are merged within a band: one point, one class of object, one panel (an interval of distance)
and one sign of measure. A class is a set of objects that the integrand cannot tell apart, so any of
them can stand for all. If the integrand depends on direction, each pair is first spread over a few
fixed directions by trigonometric interpolation, and each direction has bands of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.geometry.indexing import combine_codes, run_starts
from spatialfit.geometry.pairs import Pairs, concatenate_pairs
from spatialfit.geometry.quadrature import gauss
from spatialfit.geometry.quadrature.panels import MOST_NODES, Panels
from spatialfit.language import expressions as e

_KEPT_FOR_A_NODE = 2  # a band keeps its pairs unless it has more than this many for each node
_MOST_PENDING = 20_000  # bands, whose Jacobi matrices then take about 40 MB


@dataclass(frozen=True, eq=False)
class Bands:
    """Bands whose moments are known, and whose nodes are still to be computed.

    Attributes:
        representatives: A pair for each band, which gives its nodes a point, object and direction.
        panel: (bands,). The panel that each lies in.
        low: (bands,). Its least distance.
        high: (bands,). Its greatest distance.
        moments: (bands, degrees). Its Chebyshev moments, with `low` to `high` mapped onto [-1, 1].
    """

    representatives: Pairs
    panel: Ints
    low: Floats
    high: Floats
    moments: Floats


def object_classes(objects: Table, exprs: Sequence[e.Expr], levels_only: bool = False) -> Ints:
    """A code for each object, equal for those that the expressions cannot tell apart.

    With `levels_only`, objects differ only if they select different levels of an estimate.
    """
    rows = Rows.of(objects)
    features = (feature for expr in exprs for feature in _features(expr, objects.name, levels_only))
    codes = []
    for feature, is_label in dict.fromkeys(features):
        if is_label and isinstance(feature, e.Column):
            codes.append(rows.codes(feature) + 1)  # a missing label, -1, is a class too
        else:
            codes.append(np.unique(rows.value(feature), return_inverse=True)[1])
    return combine_codes(codes) if codes else np.zeros(len(objects), np.intp)


def _features(expr: e.Expr, table: str, levels_only: bool) -> Iterator[tuple[e.Expr, bool]]:
    """The parts of `expr` that read only this table, and whether each is read as a label."""
    if expr.is_data and expr.inputs == {table}:
        if not levels_only:
            yield expr, False
    elif isinstance(expr, e.Ref) or (isinstance(expr, e.SameLabel) and not levels_only):
        yield from ((column, True) for column in expr.children if column.inputs == {table})
    elif table in expr.inputs:
        for child in expr.children:
            yield from _features(child, table, levels_only)


def direction_weights(
    direction: Floats | None, count: int
) -> Iterator[tuple[float | None, Floats]]:
    """Each of `count` evenly spaced directions, and its weight in interpolating at `direction`.

    `count` is odd, and the weights are the Dirichlet kernel. Without directions there is one item,
    of None and the weight 1.
    """
    if direction is None:
        yield None, np.ones(1)
        return
    for node in (np.arange(count) + 0.5) * 2 * np.pi / count:
        turns = ((direction - node) / (2 * np.pi) + 0.5) % 1 - 0.5
        yield float(node), np.sinc(count * turns) / np.sinc(turns)


class PairMerger:
    """Takes batches of pairs, or of bands, and returns their Gauss nodes.

    All batches must refer to one table of objects, whose `classes` are from `object_classes`.

    Attributes:
        panels: The intervals of distance, and the number of nodes for each.
        node_count: How many nodes have been made so far.
    """

    def __init__(self, panels: Panels, classes: Ints) -> None:
        self.panels = panels
        self.node_count = 0
        self._classes = classes
        self._class_count = int(classes.max(initial=0)) + 1
        self._nodes: list[Pairs] = []
        self._pending: list[Bands] = []
        self._pending_count = 0

    def add(self, pairs: Pairs, interpolated: bool = False) -> None:
        """Add pairs, in which those of one point stand together.

        `interpolated` means that they already lie in the panels' fixed directions.
        """
        panels = self.panels
        panel = panels.containing(pairs.lengths)
        if not panels.directions:
            pairs = replace(pairs, direction=None)
        if not panels.orders.all() and (unmerged := panels.orders[panel] == 0).any():
            self._emit(self._combine_equal_distances(pairs.take(np.flatnonzero(unmerged))))
            pairs, panel = pairs.take(~unmerged), panel[~unmerged]
        if not len(pairs):
            self._emit(pairs)
        elif pairs.direction is None:
            self._add_one_direction(pairs, panel)
        elif interpolated:
            for direction in np.unique(pairs.direction):
                members = pairs.direction == direction
                self._add_one_direction(pairs.take(members), panel[members])
        else:
            for direction, share in direction_weights(pairs.direction, panels.directions):
                directions = np.full(len(pairs), direction)
                spread = replace(pairs, measure=pairs.amounts * share, direction=directions)
                self._add_one_direction(spread, panel)

    def add_bands(self, bands: Bands) -> None:
        """Add bands whose moments are already known."""
        self._pending.append(bands)
        self._pending_count += len(bands.panel)
        if self._pending_count > _MOST_PENDING:
            self._convert_pending()

    def add_gauss_rules(self, bands: Bands) -> Mask:
        """Add those of the bands, all of one order, that have a Gauss rule. Returns the others."""
        x, shares, succeeded = gauss.gauss_rule(bands.moments)
        band, node = np.nonzero(succeeded[:, None] & (shares > 0))
        self._emit_nodes(bands, band, x[band, node], shares[band, node] * bands.moments[band, 0])
        return ~succeeded

    def nodes(self) -> Pairs:
        """All the nodes, sorted by point. At least one batch must have been added."""
        if self._pending:
            self._convert_pending()
        nodes = concatenate_pairs(self._nodes)
        return nodes.take(np.argsort(nodes.point, kind="stable"))

    def _emit(self, nodes: Pairs) -> None:
        self._nodes.append(nodes)
        self.node_count += len(nodes)

    def _combine_equal_distances(self, pairs: Pairs) -> Pairs:
        """Add up the pairs of one point and class at the very same distance, which is exact."""
        if pairs.direction is not None:
            return pairs
        keys = (pairs.lengths, self._classes[pairs.item], pairs.point)
        order = np.lexsort(keys)
        starts = run_starts(*(key[order] for key in keys))
        return replace(
            pairs.take(order[starts]), measure=np.add.reduceat(pairs.amounts[order], starts)
        )

    def _sort_into_bands(self, pairs: Pairs, panel: Ints) -> tuple[Ints, Ints]:
        """An order of the pairs, and where each band starts in it. Most nodes come first."""
        point_starts = run_starts(pairs.point)
        point_counts = np.diff(point_starts, append=len(pairs))
        band = (self.panels.rank * len(point_starts))[panel]
        band += np.repeat(np.arange(len(point_starts)), point_counts)
        if self._class_count > 1:
            band = band * self._class_count + self._classes[pairs.item]
        if pairs.amounts.min() < 0:
            band = 2 * band + (pairs.amounts < 0)
        if band.max() < 2**16:  # for 16-bit keys, NumPy's stable sort is a fast radix sort
            band = band.astype(np.uint16)
            order = np.argsort(band, kind="stable")
        else:
            order = np.argsort(band)
        return order, run_starts(band[order])

    def _add_one_direction(self, pairs: Pairs, panel_of_pair: Ints) -> None:
        """Reduce pairs to the moments of their bands. A band with few pairs keeps them instead."""
        order, starts = self._sort_into_bands(pairs, panel_of_pair)
        counts, first = np.diff(starts, append=len(order)), order[starts]
        panel = panel_of_pair[first]
        x = pairs.lengths[order]  # a copy, which is mapped onto [-1, 1] in place
        low, high = np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)
        x -= np.repeat((low + high) / 2, counts)
        x *= np.repeat(2 / np.where(high > low, high - low, 1), counts)
        degrees = 2 * self.panels.orders[panel]
        moments = gauss.moments(x, pairs.amounts[order], starts, degrees)
        merged = (counts > _KEPT_FOR_A_NODE * degrees // 2) | self.panels.is_ring[panel]
        if not merged.all():
            self._emit(pairs.take(order[np.repeat(~merged, counts)]))
        representatives = pairs.take(first[merged])
        self.add_bands(
            Bands(representatives, panel[merged], low[merged], high[merged], moments[merged])
        )

    def _convert_pending(self) -> None:
        """Turn the pending bands into nodes, together for all that need the same number."""
        panels, bands = self.panels, _concatenate_bands(self._pending)
        self._pending, self._pending_count = [], 0
        self._emit(bands.representatives.take(slice(0)))  # so that no bands still give a result
        orders = panels.orders[bands.panel]
        for order in np.unique(orders):
            members = np.flatnonzero(orders == order)
            member, x, weight = gauss.rule(bands.moments[members, : 2 * order])
            self._emit_nodes(bands, members[member], x, weight)

    def _emit_nodes(self, bands: Bands, band: Ints, x: Floats, weight: Floats) -> None:
        """Add a node for each `band[i]`, at `x[i]` on the scale of its moments."""
        panels, low, high, panel = self.panels, bands.low[band], bands.high[band], bands.panel[band]
        distance = (low + (x + 1) / 2 * (high - low)).clip(low, high)
        distance = np.maximum(distance, np.nextafter(panels.edges[panel], high))  # in its panel
        if panels.piecewise_constant:
            distance = np.where(panels.is_ring[panel], panels.edges[panel + 1], distance)
        self._emit(replace(bands.representatives.take(band), distance=distance, measure=weight))


def _concatenate_bands(batches: Sequence[Bands]) -> Bands:
    """Join batches of bands, padding their moments with zeros to one width."""
    moments = np.zeros((sum(len(bands.panel) for bands in batches), 2 * MOST_NODES))
    start = 0
    for bands in batches:
        count, width = bands.moments.shape
        moments[start : start + count, :width] = bands.moments
        start += count
    return Bands(
        concatenate_pairs([bands.representatives for bands in batches]),
        np.concatenate([bands.panel for bands in batches]),
        np.concatenate([bands.low for bands in batches]),
        np.concatenate([bands.high for bands in batches]),
        moments,
    )

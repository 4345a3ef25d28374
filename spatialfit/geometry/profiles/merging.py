"""Replace the pairs of one point, class and panel by a few nodes with the same moments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.geometry.pairs import Pairs, joined
from spatialfit.geometry.plots import combined
from spatialfit.geometry.profiles import gauss
from spatialfit.geometry.profiles.panels import MOST_NODES, Panels
from spatialfit.language import expressions as e

_MOST_WAITING = 20_000  # bands, whose Jacobi matrices then take about 20 MB


@dataclass(frozen=True, eq=False)
class Bands:
    """Each is what one point has of one class in a panel. `first` names its point and an object.

    Its moments are for distances from `low` to `high`, mapped onto [-1, 1].
    """

    first: Pairs
    panel: Ints
    low: Floats
    high: Floats
    moments: Floats


def classes(objects: Table, exprs: Sequence[e.Expr], numbers: bool = True) -> Ints:
    """A code for each object, equal for those that the expressions cannot tell apart.

    Without `numbers`, only the levels of estimates tell them apart.
    """
    rows, parts = Rows.of(objects), [np.zeros(len(objects), np.intp)]
    keys = dict.fromkeys(key for expr in exprs for key in _keys(expr, objects.name, numbers))
    for key, is_label in keys:
        if is_label and isinstance(key, e.Column):
            parts.append(rows.codes(key) + 1)
        else:
            parts.append(np.unique(rows.value(key), return_inverse=True)[1])
    return combined(parts[1:] or parts)


def _keys(expr: e.Expr, table: str, numbers: bool) -> Iterator[tuple[e.Expr, bool]]:
    if expr.is_data and expr.inputs == {table}:
        yield from [(expr, False)] * numbers
    elif isinstance(expr, e.Ref) or (numbers and isinstance(expr, e.Same)):
        yield from ((column, True) for column in expr.children if column.inputs == {table})
    elif table in expr.inputs:
        for child in expr.children:
            yield from _keys(child, table, numbers)


def by_direction(direction: Floats | None, count: int) -> Iterator[tuple[float | None, Floats]]:
    """Each of `count` evenly spaced directions, and its weight in interpolating at `direction`."""
    if direction is None:
        yield None, np.ones(1)
        return
    for node in (np.arange(count) + 0.5) * 2 * np.pi / count:
        turns = ((direction - node) / (2 * np.pi) + 0.5) % 1 - 0.5
        yield float(node), np.sinc(count * turns) / np.sinc(turns)


def run_starts(*keys: np.ndarray) -> Ints:
    """Where any of the keys differs from the entry before."""
    changed = np.zeros(len(keys[0]), dtype=bool)
    changed[:1] = True
    for key in keys:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


class Merger:
    """Takes batches of pairs with one table of objects, in which a point's pairs stand together."""

    def __init__(self, panels: Panels, kinds: Ints) -> None:
        self.panels, self.kinds = panels, kinds
        self._kind_count = int(kinds.max(initial=0)) + 1
        self._nodes: list[Pairs] = []
        self._bands: list[Bands] = []
        self._waiting = 0
        self.count = 0  # of the nodes so far

    def add(self, pairs: Pairs, interpolated: bool = False) -> None:
        """With `interpolated`, the directions are already those of the panels."""
        panels = self.panels
        panel = panels.of(pairs.lengths)
        pairs = pairs if panels.directions else replace(pairs, direction=None)
        if not panels.orders.all() and (kept := panels.orders[panel] == 0).any():
            self._keep(self._equal_distances(pairs.take(np.flatnonzero(kept))))
            pairs, panel = pairs.take(~kept), panel[~kept]
        if not len(pairs):
            self._keep(pairs)
        elif pairs.direction is None:
            self._add(pairs, panel)
        elif interpolated:
            for node in np.unique(pairs.direction):
                self._add(pairs.take(own := pairs.direction == node), panel[own])
        else:
            for node, share in by_direction(pairs.direction, panels.directions):
                turned = np.full(len(pairs), node)
                self._add(replace(pairs, measure=pairs.amounts * share, direction=turned), panel)

    def _keep(self, pairs: Pairs) -> None:
        self._nodes.append(pairs)
        self.count += len(pairs)

    def _equal_distances(self, pairs: Pairs) -> Pairs:
        if pairs.direction is not None:
            return pairs
        keys = (pairs.lengths, self.kinds[pairs.item], pairs.point)
        order = np.lexsort(keys)
        starts = run_starts(*(key[order] for key in keys))
        return replace(
            pairs.take(order[starts]), measure=np.add.reduceat(pairs.amounts[order], starts)
        )

    def _add(self, pairs: Pairs, panel: Ints) -> None:
        panels, points = self.panels, run_starts(pairs.point)
        key = (panels.rank * len(points))[panel]
        key += np.repeat(np.arange(len(points)), np.diff(points, append=len(pairs)))
        if self._kind_count > 1:
            key = key * self._kind_count + self.kinds[pairs.item]
        if pairs.amounts.min() < 0:
            key = 2 * key + (pairs.amounts < 0)
        if small := key.max() < 2**16:  # NumPy sorts these by radix
            key = key.astype(np.uint16)
        order = np.argsort(key, kind="stable" if small else None)
        starts = run_starts(key[order])
        counts, first = np.diff(starts, append=len(order)), order[starts]
        panel = panel[first]
        distance = pairs.lengths[order]
        low, high = np.minimum.reduceat(distance, starts), np.maximum.reduceat(distance, starts)
        distance -= np.repeat((low + high) / 2, counts)
        distance *= np.repeat(2 / np.where(high > low, high - low, 1), counts)
        needed = 2 * panels.orders[panel]
        moments = gauss.moments(distance, pairs.amounts[order], starts, needed)
        many = (counts > needed) | panels.rings[panel]
        if not many.all():
            self._keep(pairs.take(order[np.repeat(~many, counts)]))
        self.add_bands(
            Bands(pairs.take(first[many]), panel[many], low[many], high[many], moments[many])
        )

    def add_bands(self, bands: Bands) -> None:
        self._bands.append(bands)
        self._waiting += len(bands.panel)
        if self._waiting > _MOST_WAITING:
            self._convert()

    def _convert(self) -> None:
        waiting, self._bands, self._waiting, panels = self._bands, [], 0, self.panels
        first = joined([bands.first for bands in waiting])
        panel, low, high = (
            np.concatenate(column) for column in zip(*((b.panel, b.low, b.high) for b in waiting))
        )
        moments, start = np.zeros((len(panel), 2 * MOST_NODES)), 0
        for bands in waiting:
            count, width = bands.moments.shape
            moments[start : start + count, :width] = bands.moments
            start += count
        self._keep(first.take(slice(0)))
        for order in np.unique(panels.orders[panel]):
            (own,) = np.nonzero(panels.orders[panel] == order)
            row, x, weight = gauss.rule(moments[own, : 2 * order])
            band = own[row]
            distance = (low[band] + (x + 1) / 2 * (high - low)[band]).clip(low[band], high[band])
            if panels.flat:
                distance = np.where(
                    panels.rings[panel[band]], panels.edges[panel[band] + 1], distance
                )
            self._keep(replace(first.take(band), distance=distance, measure=weight))

    def nodes(self) -> Pairs:
        """All the nodes, by point. At least one batch must have been added."""
        if self._bands:
            self._convert()
        nodes = joined(self._nodes)
        return nodes.take(np.argsort(nodes.point, kind="stable"))

"""The edges of lines and polygons as seen from a point, and quadrature along them.

The foot of the perpendicular from the point, at the distance h, parts an edge into two sides.
At t = h sinh u from the foot the distance is h cosh u, a step du covers the length h cosh u du,
and it turns the direction by du / cosh u. All are smooth in u however near the edge passes.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.geometry.neighbours import ranges
from spatialfit.geometry.pairs import direction_of
from spatialfit.geometry.profiles.panels import Panels

_NEAREST = 1e-16  # of an edge's length: the h of one that points straight at the point
# Gauss-Legendre nodes that integrate exp(i z x) on [-1, 1] to 1e-13, and the z that each serves.
_NODES, _WAVES = np.array([4, 6, 10, 16, 26]), np.array([0.12, 0.7, 3.2, 10])


@dataclass(frozen=True, eq=False)
class Edges:
    """Edge i of the pair `pair[i]` runs from `start[i]` to `end[i]`, east and north of the point.

    `sign` is 1 where a polygon lies to its left and -1 where to its right. Pairs are in order.
    """

    pair: Ints
    start: Floats
    end: Floats
    sign: Floats

    def nearest(self) -> tuple[Floats, Floats]:
        """For each pair, the step to the nearest place on its edges, and their angle all round."""
        along = self.end - self.start
        share = (-_dot(self.start, along) / _dot(along, along)).clip(0, 1)
        steps = self.start + share[:, None] * along
        squares, starts = _dot(steps, steps), np.flatnonzero(np.diff(self.pair, prepend=-1))
        (least,) = np.nonzero(squares == np.minimum.reduceat(squares, starts)[self.pair])
        angle = self.sign * np.arctan2(_cross(self.start, self.end), _dot(self.start, self.end))
        return steps[least[np.diff(self.pair[least], prepend=-1) > 0]], np.add.reduceat(
            angle, starts
        )

    def cut(self, panels: Panels, limits: Floats) -> Pieces:
        """Pieces that each lie in one panel, or beyond their pair's limit."""
        along = self.end - self.start
        length = np.sqrt(_dot(along, along))
        along = along / length[:, None]
        offset, first = _cross(self.start, along), _dot(self.start, along)
        last = first + length
        (ahead,), (behind,) = np.nonzero(last > 0), np.nonzero(first < 0)
        edge, side = np.r_[ahead, behind], np.repeat([1.0, -1.0], [len(ahead), len(behind)])
        near, far = np.r_[first[ahead], -last[behind]].clip(0), np.r_[last[ahead], -first[behind]]
        h, limit = np.maximum(np.abs(offset), _NEAREST * length)[edge], limits[self.pair[edge]]

        def reaching(radius: Floats, h: Floats) -> Floats:
            return np.asarray(np.sqrt(((radius - h) * (radius + h)).clip(0)))

        stop = reaching(limit, h).clip(near, far)
        inner, outer = panels.of(np.hypot(h, near)), panels.of(np.minimum(np.hypot(h, stop), limit))
        half, panel = ranges(np.minimum(inner, outer), outer + 1)
        low, high = (reaching(panels.edges[panel + i], h[half]) for i in (0, 1))
        low = np.where(panel <= inner[half], near[half], low.clip(near[half], stop[half]))
        high = np.where(panel == outer[half], stop[half], high.clip(near[half], stop[half]))
        beyond = np.r_[np.zeros(len(half), bool), np.ones(len(h), bool)]
        half, panel = np.r_[half, np.arange(len(h))], np.r_[panel, panels.of(limit)]
        low, high = (np.arcsinh(t / h[half]) for t in (np.r_[low, stop], np.r_[high, far]))
        # The poles of 1 / cosh u are at a distance of pi / 2, so no piece is longer than 1.
        parts = np.ceil(high - low).astype(np.intp).clip(0)
        piece, part = ranges(0 * parts, parts)
        width, half = ((high - low) / parts.clip(1))[piece], half[piece]
        edge, turn = edge[half], np.where(offset < 0, -1.0, 1.0)[edge[half]]
        foot = direction_of(along[edge]) + turn * np.pi / 2 if panels.directions else None
        return Pieces(
            self.pair[edge],
            panel[piece],
            np.where(beyond[piece], limit[half], np.nan),
            h[half],
            low[piece] + part * width,
            width,
            turn * self.sign[edge],
            -turn * side[half],
            foot,
        )


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each runs from `u` to `u + width`. `limit` is its pair's if it lies beyond that, else NaN.

    `sign` is that of the area between it and the point. Its direction starts from `foot` at
    u = 0, and changes with the sign `turn`.
    """

    pair: Ints
    panel: Ints
    limit: Floats
    h: Floats
    u: Floats
    width: Floats
    sign: Floats
    turn: Floats
    foot: Floats | None

    def take(self, which: Ints | Mask) -> Pieces:
        own = {f.name: getattr(self, f.name) for f in fields(self)}
        return replace(self, **{name: x[which] for name, x in own.items() if x is not None})

    def ends(self) -> tuple[Floats, Floats]:
        """The least and the greatest distance, or the limit."""
        low, high = (self.h * np.cosh(u) for u in (self.u, self.u + self.width))
        inside = np.isnan(self.limit)
        return np.where(inside, low, self.limit), np.where(inside, high, self.limit)

    def angles(self) -> Floats:
        """The signed angle that each covers."""
        middle = np.cosh(self.u + self.width / 2)
        return 2 * self.sign * np.arctan(np.sinh(self.width / 2) / middle)

    def nodes(self, panels: Panels) -> tuple[Ints, Floats, Floats, Floats | None]:
        """For each node of the quadrature: its piece, cosh u, du and its direction."""
        edges = panels.edges[self.panel], panels.edges[self.panel + 1]
        low, high = (
            np.arccos((2 * (end - edges[0]) / (edges[1] - edges[0]) - 1).clip(-1, 1))
            for end in self.ends()
        )
        # T_2n makes n (low - high) waves, and twice as fast at the far end as on average.
        waves = 2 * panels.orders[self.panel] * (low - high) + 3 * self.width
        if self.foot is not None:
            waves += panels.directions * np.abs(self.angles()) / 4
        tier = np.searchsorted(_WAVES, waves)
        stops = np.cumsum(_NODES)[tier]
        piece, node = ranges(stops - _NODES[tier], stops)
        x, weights = _legendre()
        width = self.width[piece]
        u = self.u[piece] + width * x[node]
        direction = None
        if self.foot is not None:
            direction = (self.foot[piece] + self.turn[piece] * np.arctan(np.sinh(u))) % (2 * np.pi)
        return piece, np.cosh(u), width * weights[node], direction


@cache
def _legendre() -> tuple[Floats, Floats]:
    """All the rules on [0, 1], one after another."""
    x, weights = np.hstack([np.polynomial.legendre.leggauss(n) for n in _NODES])
    return (x + 1) / 2, weights / 2


def _dot(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1]


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

"""Gauss-Legendre quadrature along the edges of lines and polygons, as seen from a point.

An integrand that depends on the distance to a point is nearly singular where an edge passes close
to it. The sinh transformation removes that. Drop the perpendicular from the point to the edge's
line. Let h be its length, and t the position along the line from its foot. With t = h sinh(u),

    distance = h cosh(u),    d(length) = h cosh(u) du,    d(angle) = du / cosh(u),

which are all smooth in u, however small h is. The foot divides an edge into two halves, and each
is integrated outwards, from u >= 0.

A panel is an interval of distances on which the integrand is close to a polynomial. Edges are cut
into pieces that each lie in one panel.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.geometry.indexing import expand_ranges, run_starts
from spatialfit.geometry.pairs import direction_of
from spatialfit.geometry.quadrature.panels import Panels

_LEAST_H = 1e-16  # of an edge's length: the h of one that points straight at the point
_RULE_SIZES = np.array([4, 6, 8, 10, 13, 16, 20, 26, 34, 48, 72])  # of the Gauss-Legendre rules
_RULE_ERROR = 1e-16  # of a piece's length or angle, times (k + 1)^2 for T_k: less than rounding
_ELLIPSES = np.array([2.0, 4, 10, 60])[:, None]  # their parameters rho, of which the best is taken
_WIDEST_STRIP = 1.3  # of |Im u|, which must stay short of the poles at pi / 2


@dataclass(frozen=True, eq=False)
class Edges:
    """The straight edges of the objects of some pairs, each relative to its pair's point.

    Attributes:
        pair: (edges,), ascending. The pair that an edge belongs to.
        start: (edges, 2). East and north from the point to the edge's start.
        end: (edges, 2). Likewise to its end.
        sign: (edges,). 1 if a polygon's inside is to the left of the edge, and -1 if to the right.
    """

    pair: Ints
    start: Floats
    end: Floats
    sign: Floats

    def nearest(self) -> tuple[Floats, Floats]:
        """For each pair, the vector to the nearest place on its edges, and their winding angle.

        The shapes are (pairs, 2) and (pairs,). The angle is 2 pi inside a polygon and 0 outside.
        """
        along = self.end - self.start
        fraction = (-_dot(self.start, along) / _dot(along, along)).clip(0, 1)
        vectors = self.start + fraction[:, None] * along
        squares = _dot(vectors, vectors)
        starts = run_starts(self.pair)
        closest = np.flatnonzero(squares == np.minimum.reduceat(squares, starts)[self.pair])
        closest = closest[run_starts(self.pair[closest])]  # the first of any that tie
        angles = self.sign * np.arctan2(_cross(self.start, self.end), _dot(self.start, self.end))
        return vectors[closest], np.add.reduceat(angles, starts)

    def cut(self, panels: Panels, radii: Floats) -> EdgePieces:
        """Cut the edges into pieces that lie in one panel, or beyond the radius of their pair."""
        along = self.end - self.start
        length = np.sqrt(_dot(along, along))
        along = along / length[:, None]
        signed_h = _cross(self.start, along)
        t_start = _dot(self.start, along)
        t_end = t_start + length

        # The halves: ahead of the foot (side 1) and behind it (side -1). |t| runs from near to far.
        ahead, behind = np.flatnonzero(t_end > 0), np.flatnonzero(t_start < 0)
        edge = np.r_[ahead, behind]
        side = np.repeat([1.0, -1.0], [len(ahead), len(behind)])
        near = np.r_[t_start[ahead], -t_end[behind]].clip(0)
        far = np.r_[t_end[ahead], -t_start[behind]]
        h = np.maximum(np.abs(signed_h), _LEAST_H * length)[edge]
        radius = radii[self.pair[edge]]

        # One interval of t for each half and each panel that it crosses within the radius.
        stop = _position_at(radius, h).clip(near, far)
        first_panel = panels.containing(np.hypot(h, near))
        last_panel = panels.containing(np.minimum(np.hypot(h, stop), radius))
        half, panel = expand_ranges(np.minimum(first_panel, last_panel), last_panel + 1)
        t_low = _position_at(panels.edges[panel], h[half]).clip(near[half], stop[half])
        t_high = _position_at(panels.edges[panel + 1], h[half]).clip(near[half], stop[half])
        t_low = np.where(panel <= first_panel[half], near[half], t_low)
        t_high = np.where(panel == last_panel[half], stop[half], t_high)

        # One more for each half: the part beyond the radius.
        is_beyond = np.r_[np.zeros(len(half), bool), np.ones(len(h), bool)]
        half = np.r_[half, np.arange(len(h))]
        panel = np.r_[panel, panels.containing(radius)]
        u_low = np.arcsinh(np.r_[t_low, stop] / h[half])
        u_high = np.arcsinh(np.r_[t_high, far] / h[half])

        # The poles of 1 / cosh(u) are pi / 2 from the real axis, so no piece may be wider than 1.
        counts = np.ceil(u_high - u_low).astype(np.intp).clip(0)
        interval, position = expand_ranges(np.zeros_like(counts), counts)
        width = ((u_high - u_low) / counts.clip(1))[interval]
        half = half[interval]
        edge = edge[half]
        anticlockwise = np.where(signed_h < 0, -1.0, 1.0)[edge]  # how the edge passes the point
        foot_direction = None
        if panels.directions:
            foot_direction = direction_of(along[edge]) + anticlockwise * np.pi / 2
        return EdgePieces(
            pair=self.pair[edge],
            panel=panel[interval],
            exceeded_radius=np.where(is_beyond[interval], radius[half], np.nan),
            h=h[half],
            u=u_low[interval] + position * width,
            width=width,
            sign=anticlockwise * self.sign[edge],
            turn=-anticlockwise * side[half],
            foot_direction=foot_direction,
        )


@dataclass(frozen=True, eq=False)
class EdgePieces:
    """Parts of edges, each short enough for one Gauss-Legendre rule. Every array is (pieces,).

    Attributes:
        pair: The pair that a piece belongs to.
        panel: The panel that it lies in, or that holds the radius which it lies beyond.
        exceeded_radius: Its pair's radius if it lies beyond that, and otherwise NaN.
        h: The distance from the point to its line.
        u: Where it starts.
        width: Its extent in u.
        sign: The sign of the area of the triangle that it makes with the point.
        turn: 1 if the direction grows with u, and -1 if it falls.
        foot_direction: The direction at u = 0; None if the integrand needs no directions.
    """

    pair: Ints
    panel: Ints
    exceeded_radius: Floats
    h: Floats
    u: Floats
    width: Floats
    sign: Floats
    turn: Floats
    foot_direction: Floats | None

    def take(self, which: Ints | Mask) -> EdgePieces:
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: x[which] for name, x in arrays.items() if x is not None})

    def distance_range(self) -> tuple[Floats, Floats]:
        """Each piece's least and greatest distance from the point, capped at the radius."""
        inside = np.isnan(self.exceeded_radius)
        return (
            np.where(inside, self.h * np.cosh(self.u), self.exceeded_radius),
            np.where(inside, self.h * np.cosh(self.u + self.width), self.exceeded_radius),
        )

    def angles(self) -> Floats:
        """The signed angle that each piece subtends at the point."""
        middle = np.cosh(self.u + self.width / 2)
        return 2 * self.sign * np.arctan(np.sinh(self.width / 2) / middle)

    def nodes_needed(self, panels: Panels) -> Floats:
        """How many Gauss-Legendre nodes are certain to reach `_RULE_ERROR` on each piece.

        If an integrand is at most M on the Bernstein ellipse rho around [-1, 1], then m nodes miss
        its integral by at most (64 / 15) M rho^(2 - 2m) / (rho^2 - 1). Here it is T_k of the
        distance, times cosh(u) or its inverse, times a harmonic of the direction. Each of those is
        bounded on a rectangle around the ellipse.
        """
        half, rho = self.width / 2, _ELLIPSES
        middle, across, up = self.u + half, half * (rho + 1 / rho) / 2, half * (rho - 1 / rho) / 2
        low, high = panels.edges[self.panel], panels.edges[self.panel + 1]
        with np.errstate(all="ignore"):
            least = np.cosh(np.maximum(middle - across, 0)) * np.cos(up)  # of Re cosh(u)
            most = np.cosh(middle + across)
            height = np.sqrt(most**2 - 1) * np.sin(up)  # of Im cosh(u)
            # |T_k| <= growth^k, where growth is the rho of the panel's ellipse through that corner.
            x = np.maximum(low + high - 2 * self.h * least, 2 * self.h * most - low - high)
            x, y = x / (high - low), (2 * self.h * height / (high - low)) ** 2
            growth = np.arccosh((np.sqrt((x - 1) ** 2 + y) + np.sqrt((x + 1) ** 2 + y)).clip(2) / 2)
            growth[:, ~np.isnan(self.exceeded_radius)] = 0  # there the distance is held constant
            degree = 2 * panels.orders[self.panel] + 1
            size = np.maximum(degree * growth - 2 * np.log(degree + 1), 0) + np.log(most / least)
            if self.foot_direction is not None:  # the direction's derivative by u is 1 / cosh(u)
                size += panels.directions // 2 * up / least
            allowed = np.log(_RULE_ERROR * 2 * 15 / 64 * (rho**2 - 1))
            needed = 1 + (size - allowed) / (2 * np.log(rho))
        return np.asarray(np.where(up < _WIDEST_STRIP, np.fmin(needed, np.inf), np.inf).min(axis=0))

    def nodes(self, panels: Panels) -> tuple[Ints, Floats, Floats, Floats | None]:
        """For each quadrature node: its piece, cosh(u), its weight du, and its direction if any.

        A piece gets the smallest rule that integrates the Chebyshev polynomials of its panel.
        """
        rule = np.searchsorted(_RULE_SIZES[:-1], self.nodes_needed(panels))
        stops = np.cumsum(_RULE_SIZES)[rule]
        piece, node = expand_ranges(stops - _RULE_SIZES[rule], stops)
        x, weights = _legendre_rules()
        width = self.width[piece]
        u = self.u[piece] + width * x[node]
        direction = None
        if self.foot_direction is not None:
            turned = self.turn[piece] * np.arctan(np.sinh(u))
            direction = (self.foot_direction[piece] + turned) % (2 * np.pi)
        return piece, np.cosh(u), width * weights[node], direction


def _position_at(distance: Floats, h: Floats) -> Floats:
    """The t at which a line is this far from the point; 0 if it never comes so near."""
    return np.asarray(np.sqrt(((distance - h) * (distance + h)).clip(0)))


@cache
def _legendre_rules() -> tuple[Floats, Floats]:
    """The nodes and the weights of all the rules on [0, 1], one rule after another."""
    x, weights = np.hstack([np.polynomial.legendre.leggauss(n) for n in _RULE_SIZES])
    return (x + 1) / 2, weights / 2


def _dot(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 0] + a[:, 1] * b[:, 1]


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

"""Bound the error of a panel's nodes for a kernel, while its arguments range over intervals.

A panel is an interval of distance, and a kernel f is a function of distance and direction. The
nodes integrate exactly every polynomial p of degree below n in distance, with harmonics up to K in
direction. Let W be the sum of the magnitudes of their weights, which is at least the true measure.
Then they miss the integral of f by at most 2 W max|f - p|, for any such p. Two choices are tried.

1. A constant. Interval arithmetic bounds f - p. This serves at kinks and in the tails.
2. The truncated series. Let f be analytic within the panel's Bernstein ellipse of parameter rho,
   and |Im f| <= H on it. There Im f is the sine series of c_k (rho^k - rho^-k) / 2, so the
   Chebyshev coefficients obey |c_k| <= (8 / pi) H rho^-k / (1 - rho^-2). The same holds for the
   Fourier coefficients in direction, with the strip |Im direction| <= log(rho) for the ellipse.
   Rectangular complex arithmetic gives H, and shows that f is analytic.

Nothing is sampled. This is what remains assumed:

- Rounding leaves moment k of the nodes within `MOMENT_ROUNDING` (k + 1)^2 W of the true one. Each
  Gauss rule is tested against its moments, but the rounding of those sums is not tracked.
- The distances of cells and vertices are taken as they were computed. In Green's theorem the angles
  of a polygon's edges partly cancel, and their rounding counts as such a shift of its vertices.
- On shapes, a kink within 1e-12 of a panel's edge is on it, and the kernel is no larger within
  `CompositeRule.innermost` of the point than on the rest of the first panel.
- Values that underflow are 0.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.pairs import varies_with_pair
from spatialfit.geometry.quadrature.arguments import DIRECTION
from spatialfit.geometry.quadrature.kernels import COMPARISONS, LOGICAL, arguments_of
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.language import expressions as e
from spatialfit.language import intervals, rectangles
from spatialfit.language.fold import Fold
from spatialfit.language.intervals import Interval
from spatialfit.language.rectangles import Rectangle

MOMENT_ROUNDING = 3e-14  # 1e-14 is what `gauss.rule` accepts, and the rest is for the sums
NODE_ROUNDING = 2.3e-16  # of a node's distance, when it is stored
# The ellipses that are tried. The last ones serve kernels that are nearly or wholly polynomials.
_RHOS = np.array([1.6, 2.2, 3, 4, 5.5, 7.5, 11, 18, 40, 200, 1e4, 1e15])
_LEBESGUE = 3.0  # the most by which cutting a Chebyshev series by degree 32 enlarges a function
_STRIPS = 3  # rectangles that cover an ellipse, if the corners of one would come near a singularity
_BEARING = e.PairVariable("bearing")
Arguments = Mapping[e.Expr, Interval]


class KernelEncloser(Fold[Rectangle]):
    """Encloses kernels while the `distance`, the `direction` and their `arguments` vary.

    If those two are complex, their first axis lists regions of the plane, and its first entry is
    the real interval that all the others surround. Conditions are decided on that one, and a
    result is analytic only where they are. `kinks_at_edges` takes that for granted.
    """

    def __init__(
        self,
        arguments: Arguments,
        distance: Rectangle,
        direction: Rectangle = (0.0, 2 * np.pi, 0.0),
        slack: float = 0.0,
        kinks_at_edges: bool = False,
    ) -> None:
        super().__init__()
        self.known.update({key: (low, high, 0.0) for key, (low, high) in arguments.items()})
        self.known.update({e.Distance(): distance, _BEARING: direction, e.Measure(): (1, 1, 0.0)})
        self._rank = max(np.ndim(distance[2]), np.ndim(direction[2]))
        self._slack, self._kinks_at_edges = slack, kinks_at_edges

    def on_axis(self, a: Rectangle) -> Interval:
        """The values for real distances and directions."""
        low, high = (x[:1] if self._rank and np.ndim(x) == self._rank else x for x in a[:2])
        return low, high

    def leaf(self, expr: e.Expr) -> Rectangle:
        if isinstance(expr, e.Number):
            return np.float64(expr.value), np.float64(expr.value), 0.0
        if isinstance(expr, e.Within):
            low, high, height = self.known[e.Distance()]
            if self._slack:  # as in `Rows.least_distance`
                low, high = ((end - self._slack) * (1 - 1e-14) for end in (low, high))
            return self._condition("<=", [(low, high, height), self.value(expr.radius)])
        return -np.inf, np.inf, np.inf

    def call(self, expr: e.Call, args: list[Rectangle]) -> Rectangle:
        name = expr.function
        if name in COMPARISONS + LOGICAL:
            return self._condition(name, args)
        if name == "abs":
            name, args = "max", [args[0], rectangles.apply("neg", args)]
            if rectangles.is_real(args[0]):
                return rectangles.apply("abs", args[:1])
        if name in ("min", "max"):
            return reduce(lambda a, b: self._extreme(name, a, b), args)
        if name == "/":
            return rectangles.apply("*", [args[0], self._reciprocal(expr.args[1])])
        return rectangles.apply(name, args)

    def choose(
        self, expr: e.If, test: Rectangle, then: Rectangle, otherwise: Rectangle
    ) -> Rectangle:
        return self._either(self.on_axis(test), test[2], then, otherwise)

    def _reciprocal(self, expr: e.Expr) -> Rectangle:
        """1 / expr. An exponential's rectangle soon takes in 0, so its exponent is negated."""
        if isinstance(expr, e.Call) and varies_with_pair(expr):
            if expr.function == "*":
                return rectangles.apply("*", list(map(self._reciprocal, expr.args)))
            if expr.function in ("exp", "^"):
                *base, exponent = map(self.value, expr.args)
                return rectangles.apply(expr.function, [*base, rectangles.apply("neg", [exponent])])
        return rectangles.apply("/", [(1.0, 1.0, 0.0), self.value(expr)])

    def _condition(self, name: str, args: list[Rectangle]) -> Rectangle:
        test = intervals.apply(name, list(map(self.on_axis, args)))
        return self._either(test, sum(arg[2] for arg in args), (1.0, 1.0, 0.0), (0.0, 0.0, 0.0))

    def _extreme(self, name: str, a: Rectangle, b: Rectangle) -> Rectangle:
        sides = [self.on_axis(a), self.on_axis(b)]
        test = intervals.apply(">=" if name == "max" else "<=", sides)
        low, high, height = self._either(test, a[2] + b[2], a, b)
        real = intervals.apply(name, [a[:2], b[:2]])
        on_axis = a[2] + b[2] == 0
        return np.where(on_axis, real[0], low), np.where(on_axis, real[1], high), height

    def _either(self, test: Interval, moves: Any, a: Rectangle, b: Rectangle) -> Rectangle:
        """`a` where the test holds, and else `b`. `moves` is 0 where the test cannot vary."""
        low, high = intervals.choose(test, a[:2], b[:2])
        if rectangles.is_real((low, high, moves + a[2] + b[2])):
            return low, high, 0.0
        yes, no = intervals.truth(test)
        both = np.where((moves == 0) | self._kinks_at_edges, np.maximum(a[2], b[2]), np.inf)
        return low, high, np.where(yes, a[2], np.where(no, b[2], both))


@dataclass(frozen=True, eq=False)
class KernelOnPanels:
    """What is known of a kernel on some panels. All arrays broadcast to one shape (...).

    Attributes:
        values: The interval of its values.
        in_distance: (rhos, ...). Chebyshev coefficient k is at most this times rho^-k.
        in_direction: (rhos, ...). The same of Fourier coefficient k; None if it has no direction.
        steepness: The panel's far end over its half width, by which rounding of a node grows.
    """

    values: Interval
    in_distance: Floats
    in_direction: Floats | None
    steepness: Floats

    def error(self, degrees: Ints, harmonics: int) -> Floats:
        """The most by which the nodes miss the integral, for each unit of W."""
        with np.errstate(all="ignore"):
            series = self.truncation(degrees, harmonics) + self.rounding()
            error = np.fmin(self.values[1] - self.values[0], series)
            error = error + MOMENT_ROUNDING * rectangles.magnitude(self.values)
        return np.asarray(np.fmin(error, np.inf))

    def truncation(self, degrees: Ints | int, harmonics: int) -> Floats:
        """The part of the series' error that more nodes would remove."""
        return 2 * (_tail(self.in_distance, degrees) + _LEBESGUE * self.beyond_harmonic(harmonics))

    def degree_needed(self, allowed: Floats) -> Floats:
        """The least degree, not rounded, whose truncation in distance is within `allowed`."""
        rho = _along_first(_RHOS, self.in_distance.ndim)
        needed = np.log(self.in_distance * (2 / (1 - 1 / rho)) / allowed) / np.log(rho)
        return np.asarray(np.fmin.reduce(needed, axis=0, initial=np.inf))

    def beyond_harmonic(self, harmonics: int) -> Floats:
        """A bound on the sum of the higher terms of the Fourier series."""
        return (
            np.zeros(()) if self.in_direction is None else _tail(self.in_direction, harmonics + 1)
        )

    def rounding(self) -> Floats:
        """The sum over k >= 1 of coefficient k times the rounding of moment k."""
        q = 1 / _along_first(_RHOS, self.in_distance.ndim)
        weighted = (self.in_distance * (q * (4 - 3 * q + q * q) / (1 - q) ** 3)).min(axis=0)
        each = MOMENT_ROUNDING + NODE_ROUNDING * self.steepness
        return np.asarray(each * weighted)


def enclose_kernel(
    kernel: e.Expr,
    arguments: Arguments,
    ends: tuple[Floats, Floats],
    rule: CompositeRule,
    kinks_at_edges: bool = False,
) -> KernelOnPanels:
    """Enclose a kernel on the panels between the two `ends`, for all of its `arguments`.

    The ends have as many axes as the results, and the arguments broadcast against them.
    """
    low, high = ends
    inner = rule.interior(low, high)
    rank, strips = low.ndim + 1, _STRIPS if _has_singularity(kernel) else 1
    left, right, up = (_along_first(side, rank) for side in _cover_of_ellipses(strips))
    middle, half = (low + high) / 2, (high - low) / 2
    distance = middle + half * left, middle + half * right, half * up
    distance[0][0], distance[1][0] = inner
    with np.errstate(all="ignore"):
        encloser = KernelEncloser(
            arguments, distance, slack=rule.slack, kinks_at_edges=kinks_at_edges
        )
        found = encloser.value(kernel)
        values = [np.broadcast_to(x, np.broadcast(x, low[None]).shape)[0] for x in found[:2]]
        heights = np.broadcast_to(found[2], np.broadcast(found[2], left).shape)[1:]
        heights = heights.reshape(len(_RHOS), strips, *heights.shape[1:]).max(axis=1)
        in_direction = None
        if DIRECTION in arguments_of(kernel):
            strip = 0.0, 2 * np.pi, _along_first(np.log(np.r_[1, _RHOS]), rank)
            around = KernelEncloser(arguments, (*inner, 0.0), strip, rule.slack, kinks_at_edges)
            height = around.value(kernel)[2] if _turns(kernel) == 0 else np.inf
            in_direction = _coefficients((height + 0 * strip[2])[1:])
        return KernelOnPanels(
            (values[0], values[1]), _coefficients(heights), in_direction, high / half
        )


def _coefficients(heights: Floats) -> Floats:
    return np.asarray(heights * _along_first(8 / np.pi / (1 - _RHOS**-2), heights.ndim))


def _tail(coefficients: Floats, first: Ints | int) -> Floats:
    """The sum of a series from term `first` on, by the best of the ellipses."""
    rho = _along_first(_RHOS, coefficients.ndim)
    with np.errstate(all="ignore"):
        decay = np.maximum(rho ** -np.asarray(first, float), 1e-300)  # never 0, by underflow
        return np.asarray((coefficients * (decay / (1 - 1 / rho))).min(axis=0))


def _along_first(values: Floats, rank: int) -> Floats:
    return values.reshape(-1, *[1] * (rank - 1))


@lru_cache
def _cover_of_ellipses(strips: int) -> tuple[Floats, Floats, Floats]:
    """The left, right and top of [-1, 1], and then of `strips` rectangles over each ellipse."""
    cuts = -np.cos(np.linspace(0, np.pi, strips + 1))
    nearest = intervals.apply("abs", [(cuts[:-1], cuts[1:])])[0]
    major, minor = (_RHOS + 1 / _RHOS) / 2, (_RHOS - 1 / _RHOS) / 2
    return (
        np.r_[-1, np.outer(major, cuts[:-1]).ravel()],
        np.r_[1, np.outer(major, cuts[1:]).ravel()],
        np.r_[0, np.outer(minor, np.sqrt(1 - nearest**2)).ravel()],
    )


@lru_cache(maxsize=256)
def _has_singularity(kernel: e.Expr) -> bool:
    """Whether anything but sums, products, squares and exp acts on the distance."""

    def is_entire(node: e.Call) -> bool:
        if node.function == "/":
            return not varies_with_pair(node.args[1])
        if node.function == "^":
            return node.args[1] == e.Number(2.0)
        return node.function in ("+", "neg", "*", "exp", "cos", "sin", *COMPARISONS)

    calls = (x for x in kernel.walk() if isinstance(x, e.Call) and varies_with_pair(x))
    return not all(map(is_entire, calls))


def _turns(expr: e.Expr) -> float:
    """The m for which expr - m * bearing is seen to have the period 2 pi; NaN if there is none."""
    if isinstance(expr, e.PairVariable):
        return 1.0 if expr == _BEARING else math.nan
    turns = [_turns(child) for child in expr.children]
    if not any(turns):
        return 0.0
    match expr:
        case e.Call("+", _):
            return sum(turns)
        case e.Call("neg", _):
            return -turns[0]
        case e.Call("*", (e.Number(factor), _)) | e.Call("*", (_, e.Number(factor))):
            return factor * sum(turns)
        case e.Call("cos" | "sin", _) if turns[0].is_integer():
            return 0.0
    return math.nan

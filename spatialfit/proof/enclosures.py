"""Enclose an expression while its parameters range over a cell, by interval and disc arithmetic.

Nothing is sampled. The real interval holds every value that the expression takes on the cell. The
discs hold its values on complex discs around the cell, which is what `patches` needs.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.evaluation import add_up
from spatialfit.compiler.parameters import Parameters
from spatialfit.data.rows import Rows
from spatialfit.language import discs, intervals
from spatialfit.language import expressions as e
from spatialfit.language.discs import Disc
from spatialfit.language.fold import Fold
from spatialfit.language.intervals import Interval


@dataclass(frozen=True, eq=False)
class Cell:
    """Each parameter from `low` to `high` (parameters,).

    `radii` (parameters, sets) gives several sets of complex discs around the middles, all tried at
    once.
    """

    low: Floats
    high: Floats
    radii: Floats


@dataclass(frozen=True, eq=False)
class Enclosure:
    """An expression's values at each row: a `real` interval (rows, 1), and a `disc` (rows, sets).

    The disc is finite only where one analytic formula gives the row's value on the whole cell, and
    so not at a kink or a jump.
    """

    real: Interval
    disc: Disc

    @classmethod
    def exactly(cls, value: Any) -> Enclosure:
        return cls((value, value), (value, 0.0))


def _settled(real: Interval, disc: Disc) -> Enclosure:
    """What is constant on the cell is its own formula."""
    constant = real[0] == real[1]
    if np.any(constant):
        disc = np.where(constant, real[0], disc[0]), np.where(constant, 0.0, disc[1])
    return Enclosure(real, disc)


def _either(first: Any, a: Disc, second: Any, b: Disc) -> Disc:
    return np.where(first, a[0], b[0]), np.where(first, a[1], np.where(second, b[1], np.inf))


def _extreme(name: str, a: Enclosure, b: Enclosure) -> Enclosure:
    above, below = a.real[0] >= b.real[1], b.real[0] >= a.real[1]
    first, second = (above, below) if name == "max" else (below, above)
    return _settled(intervals.apply(name, [a.real, b.real]), _either(first, a.disc, second, b.disc))


def combine(name: str, *args: Enclosure) -> Enclosure:
    """An operation of the language on enclosures."""
    with np.errstate(all="ignore"):
        if name in ("min", "max"):
            return reduce(lambda a, b: _extreme(name, a, b), args)
        real = intervals.apply(name, [arg.real for arg in args])
        if name == "abs":
            (low, high), (centre, radius) = args[0].real, args[0].disc
            return _settled(real, _either(low >= 0, (centre, radius), high <= 0, (-centre, radius)))
        return _settled(real, discs.apply(name, [arg.disc for arg in args]))


def choose(test: Enclosure, then: Enclosure, otherwise: Enclosure) -> Enclosure:
    """`if test then ... else ...` on enclosures."""
    yes, no = intervals.truth(test.real)
    real = intervals.choose(test.real, then.real, otherwise.real)
    return _settled(real, _either(yes, then.disc, no, otherwise.disc))


def added(points: Ints, each: Enclosure, count: int) -> Enclosure:
    """The enclosures of the totals at `count` points, where row j belongs to `points[j]`."""
    with np.errstate(all="ignore"):
        low, high, centre, radius = (
            add_up(points, np.atleast_2d(part), count) for part in (*each.real, *each.disc)
        )
    return Enclosure((np.fmax(low, -np.inf), np.fmin(high, np.inf)), (centre, radius))


def _inverse(expr: e.Expr) -> e.Expr | None:
    """1 / expr without dividing by an exponential, whose disc would soon take in 0."""
    match expr:
        case e.Call("exp", (power,)) if power.refs:
            return e.call("exp", e.call("neg", power))
        case e.Call("^", (base, e.Number(power))) if base.refs:
            return e.call("^", base, e.Number(-power))
        case e.Call("^", (base, power)) if expr.refs:
            return e.call("^", base, e.call("neg", power))
        case e.Call("*", args) if any(map(_inverse, args)):
            return e.call("*", *(_inverse(arg) or e.call("/", e.ONE, arg) for arg in args))
    return None


class Encloser(Fold[Enclosure]):
    """Enclosures on `rows`. `uniform` promises that they all have the same levels."""

    def __init__(
        self,
        parameters: Parameters,
        pairs: Mapping[e.Neighbourhood, Rows],
        rows: Rows,
        cell: Cell,
        uniform: bool = False,
    ) -> None:
        super().__init__()
        self.parameters, self.pairs, self.rows = parameters, pairs, rows
        self.cell, self.uniform = cell, uniform

    def is_leaf(self, expr: e.Call | e.If) -> bool:
        return expr.is_data

    def leaf(self, expr: e.Expr) -> Enclosure:
        if isinstance(expr, e.Number):
            return Enclosure.exactly(np.float64(expr.value))
        if expr.is_data:
            return Enclosure.exactly(self.rows.value(expr)[:, None])
        if isinstance(expr, e.Ref):
            one = self.uniform or not expr.per
            own = self.parameters.positions(expr, self.rows.first if one else self.rows)
            low, high = self.cell.low[own, None], self.cell.high[own, None]
            with np.errstate(invalid="ignore"):
                return Enclosure((low, high), ((low + high) / 2, self.cell.radii[own]))
        if isinstance(expr, e.Within):
            distance = Enclosure.exactly(self.rows.least_distance()[:, None])
            return combine("<=", distance, self.value(expr.radius))
        assert isinstance(expr, e.Sum)
        return self._sum(expr)

    def call(self, expr: e.Call, args: list[Enclosure]) -> Enclosure:
        if expr.function == "/" and (inverse := _inverse(expr.args[1])):
            return combine("*", args[0], self.value(inverse))
        return combine(expr.function, *args)

    def choose(
        self, expr: e.If, test: Enclosure, then: Enclosure, otherwise: Enclosure
    ) -> Enclosure:
        return choose(test, then, otherwise)

    def _sum(self, total: e.Sum) -> Enclosure:
        name, here = next(iter(self.rows.index.items()))  # the points come first
        pairs, place = self.pairs[total.over], np.full(len(self.rows.tables[name]), -1)
        place[here] = np.arange(len(here))
        if len(here) < len(place):
            pairs = pairs.take(place[pairs.index[name]] >= 0)
        if not len(pairs):
            return Enclosure.exactly(np.float64(0))
        each = Encloser(self.parameters, self.pairs, pairs, self.cell).value(total.summand)
        return added(place[pairs.index[name]], each, len(here))

"""All the columns of a term from a few, with an error that is bounded beforehand.

Power, exponential and Gaussian kernels are all  w * exp(u * p):  w and u belong to the pair,
and the number p to the grid point. On an interval of p with half-width h, interpolation at N
Chebyshev nodes misses a pair's value by at most

    4 * sum over k >= N of exp(-|u| h) I_k(|u| h)

times the larger of its values at the two ends, I_k being the modified Bessel functions. N is
chosen to put that below rounding, so the work no longer grows as the step shrinks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import BLOCK, Grids, on_grid, product, varies_by_row
from spatialfit.compiler.evaluation import summing_matrix
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Term
from spatialfit.language import expressions as e
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev

_TRUNCATION = 1e-16  # half a last digit, so that more nodes could gain nothing
_ROUNDING = 2e-15  # of the interpolated sum, relative to the columns at the interval's ends
_FEWEST_COLUMNS = 24  # a usual kernel needs about so many nodes, so fewer are evaluated directly
_MOST_NODES = 48  # two intervals of half the width need fewer nodes each, and keep more digits
_LARGEST_EXPONENT = 300  # the kernel's square must not overflow
_MOST_RANGE = 1e6  # of column lengths in one interval; a wider one is split to keep the digits
_Split = tuple[e.Expr, e.Expr]  # a factor of the row, and a factor of the parameters


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A term's columns in low rank: `basis` is (points, rank), `coefficients` (columns, rank).

    Column j is `basis @ coefficients[j]`, to within a vector of length `errors[j]`.
    """

    basis: Floats
    coefficients: Floats
    errors: Floats


def exponent_of(term: Term) -> _Split | None:
    """The expressions u and p if the term's kernel is w * exp(u * p), and otherwise None."""
    if len(term.pieces) != 1 or term.pieces[0].outer:
        return None
    varying = [f for f in term.pieces[0].factors if f.axes and varies_by_row(f.expr)]
    if len(varying) != 1 or varying[0].is_gate:
        return None
    return _logarithm(varying[0].expr)


@lru_cache(64)
def _logarithm(expr: e.Expr) -> _Split | None:
    """u and p such that `expr` is exp(u * p), if there are such."""
    match expr:
        case e.Call("exp", (power,)):
            return _split(power)
        case e.Call("^", (base, power)) if base.is_data:
            return _split(e.call("*", e.call("log", base), power))
        case e.Call("/", (e.ONE, divisor)) if inner := _logarithm(divisor):
            return e.call("neg", inner[0]), inner[1]
    return None


def _split(expr: e.Expr) -> _Split | None:
    """`expr` as a factor of the row times a factor of the parameters, if it is such a product."""
    if expr.is_data or not varies_by_row(expr):
        return (expr, e.ONE) if expr.is_data else (e.ONE, expr)
    match expr:
        case e.Call("neg", (arg,)):
            return _split(e.call("*", e.Number(-1.0), arg))
        case e.Call("^", (base, e.Number() as power)) if inner := _split(base):
            return e.call("^", inner[0], power), e.call("^", inner[1], power)
        case e.Call("*" | "/" as operator, args):
            parts = [part for part in map(_split, args) if part]
            if len(parts) == len(args):
                of_row, of_parameters = zip(*parts)
                return e.call(operator, *of_row), e.call(operator, *of_parameters)
    return None


def interpolate(problem: Problem, term: Term, grids: Grids) -> Interpolant | None:
    """The term's columns on `grids` in low rank.

    None if the kernel has another shape, is not finite, or its grid is too short to gain.
    """
    shape = [len(grids[axis]) for axis in term.axes]
    split = exponent_of(term) if math.prod(shape) > _FEWEST_COLUMNS else None
    if split is None:
        return None
    (piece,) = term.pieces
    one = on_grid(problem, piece.rows.first, term.axes, grids)
    scalars = [f for f in piece.factors if f.axes and not varies_by_row(f.expr)]
    fixed = [f for f in piece.factors if not f.axes]
    with np.errstate(all="ignore"):
        p, scale = (
            np.broadcast_to(values[0], shape).ravel()
            for values in (one.value(split[1]), product(scalars, one))
        )
        u = piece.rows.value(split[0])
        w = np.broadcast_to(product(fixed, on_grid(problem, piece.rows, (), {})), len(u))
        if not all(np.isfinite(x).all() for x in (p, scale, u, w)):
            return None
        if max(a * b for a in (u.min(), u.max()) for b in (p.min(), p.max())) > _LARGEST_EXPONENT:
            return None
        point = piece.rows.index[problem.model.points.name]
        kernel = _Kernel(point, u, w, len(problem.points))
        panels = kernel.panels(p, np.arange(len(p)), len(p) // 2 + 16)
    if panels is None:
        return None
    basis = np.hstack([panel.basis for _, panel in panels])
    coefficients, errors = np.zeros((len(p), basis.shape[1])), np.zeros(len(p))
    start = 0
    for members, panel in panels:
        end = start + panel.basis.shape[1]
        coefficients[members, start:end], errors[members] = panel.coefficients, panel.errors
        start = end
    return Interpolant(basis, coefficients * scale[:, None], errors * np.abs(scale))


@dataclass(frozen=True, eq=False)
class _Kernel:
    """The pairs' `u` and `w`, and the `point` of each among `count` points."""

    point: Ints
    u: Floats
    w: Floats
    count: int

    def columns(self, p: Floats, weights: Floats) -> Floats:
        """The sums (count, len(p)) of weights * exp(u * p)."""
        total = np.zeros((self.count, len(p)))
        length = max(BLOCK // len(p), 2 * self.count)
        for start in range(0, len(self.u), length):
            checkpoint()
            part = slice(start, start + length)
            values = np.multiply.outer(self.u[part], p)
            np.exp(values, out=values)
            total += summing_matrix(self.point[part], weights[part], self.count) @ values
        return total

    def panels(self, p: Floats, members: Ints, room: int) -> list[tuple[Ints, Interpolant]] | None:
        """Interpolants that cover `p[members]` with no more than `room` columns in all."""
        own = p[members]
        middle, half = (own.max() + own.min()) / 2, (own.max() - own.min()) / 2
        reach = float(np.abs(self.u).max())
        nodes, distinct = _nodes_needed(reach * half), np.unique(own)
        if len(distinct) <= min(nodes, _MOST_NODES, room):
            exact = (own[:, None] == distinct).astype(float)
            return [(members, Interpolant(self.columns(distinct, self.w), exact, 0 * own))]
        if min(nodes, _MOST_NODES) > room:
            return None
        if nodes <= _MOST_NODES:
            probes = self.columns(middle + half * np.array([-1, 0, 1]), np.abs(self.w))
            ends = float(np.linalg.norm(probes[:, 0] + probes[:, 2]))
            if ends <= _MOST_RANGE * np.linalg.norm(probes, axis=0).min():
                values = self.columns(middle + half * chebyshev.nodes(nodes), self.w)
                basis = values @ chebyshev.from_values(nodes).T
                coefficients = chebyshev.basis((own - middle) / half, nodes)
                errors = np.full(len(own), (_TRUNCATION + _ROUNDING) * ends)
                return [(members, Interpolant(basis, coefficients, errors))]
        left = self.panels(p, members[own <= middle], room)
        if left is None:
            return None
        used = sum(panel.basis.shape[1] for _, panel in left)
        right = self.panels(p, members[own > middle], room - used)
        return None if right is None else left + right


def _nodes_needed(z: float) -> int:
    """The fewest nodes that meet `_TRUNCATION` where |u| * h is at most z."""
    from scipy.special import ive

    if z > _MOST_NODES:
        return _MOST_NODES + 1
    tails = 4 * np.cumsum(ive(np.arange(int(2 * z) + 40, -1, -1), z))[::-1]
    return max(2, int(np.argmax(tails <= _TRUNCATION)))

"""All the columns of a term on a grid from a few, with an error that is bounded beforehand.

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

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import BLOCK, on_grid, product, varies_by_row
from spatialfit.compiler.evaluation import summing_matrix
from spatialfit.compiler.exponents import exponential_factor
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.monitor import checkpoint
from spatialfit.numerics import chebyshev

_TRUNCATION = 1e-16  # half a last digit, which `tolerances.POLYNOMIAL` covers many times over
_FEWEST_COLUMNS = 24  # a usual kernel needs about so many nodes, so fewer are evaluated directly
_MOST_NODES = 48  # two intervals of half the width need fewer nodes each, and keep more digits
_LARGEST_EXPONENT = 300  # the kernel's square must not overflow
_MOST_RANGE = 1e5  # of column lengths in one interval; a wider one is split to keep the digits


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A term's columns at its touched points, in low rank.

    Column j is `coefficients[j] @ basis`, where `basis` is (rank, touched). Each entry is at most
    that of `size_coefficients[j] @ sizes`, and its error is relative to that.
    """

    basis: Floats
    coefficients: Floats
    sizes: Floats
    size_coefficients: Floats


def interpolant_of(separable: Separable, term: Term) -> Interpolant | None:
    """The term's columns on the whole grid in low rank.

    None if the kernel has another shape, is not finite, or its grid is too short to gain.
    """
    if not separable.store:
        return _interpolate(separable, term)
    return separable.store.kept(
        ("interpolant", term, *(separable.grids[axis].tobytes() for axis in term.axes)),
        lambda: _interpolate(separable, term),
        lambda found: found.basis.size + found.coefficients.size if found else 0,
    )


def _interpolate(separable: Separable, term: Term) -> Interpolant | None:
    problem, shape = separable.problem, separable.shape(term)
    split = exponential_factor(term) if math.prod(shape) > _FEWEST_COLUMNS else None
    if split is None:
        return None
    (piece,), (_, of_pair, of_parameters) = term.pieces, split
    one = on_grid(problem, piece.rows.first, term.axes, separable.grids)
    scalars = [f for f in piece.factors if f.axes and not varies_by_row(f.expr)]
    fixed = [f for f in piece.factors if not f.axes]
    with np.errstate(all="ignore"):
        p, scale = (
            np.broadcast_to(values[0], shape).ravel()
            for values in (one.value(of_parameters), product(scalars, one))
        )
        u = piece.rows.value(of_pair)
        w = np.broadcast_to(product(fixed, on_grid(problem, piece.rows, (), {})), len(u))
        if not all(np.isfinite(x).all() for x in (p, scale, u, w)):
            return None
        if max(a * b for a in (u.min(), u.max()) for b in (p.min(), p.max())) > _LARGEST_EXPONENT:
            return None
        place = np.zeros(len(problem.points), dtype=np.intp)
        place[term.touched] = np.arange(len(term.touched))
        kernel = _ExponentialKernel(place[piece.points], u, w, problem.weights[term.touched])
        panels = kernel.panels(p, np.arange(len(p)), len(p) // 2 + 16)
    if panels is None:
        return None

    def side_by_side(blocks: list[Floats]) -> Floats:
        """Each panel's coefficients in columns of their own, and in the rows of its grid points."""
        table, start = np.zeros((len(p), sum(block.shape[1] for block in blocks))), 0
        for (members, _), block in zip(panels, blocks):
            table[members, start : start + block.shape[1]] = block
            start += block.shape[1]
        return table

    return Interpolant(
        np.vstack([panel.basis for _, panel in panels]),
        side_by_side([panel.coefficients for _, panel in panels]) * scale[:, None],
        np.vstack([panel.sizes for _, panel in panels]),
        side_by_side([panel.size_coefficients for _, panel in panels]) * np.abs(scale)[:, None],
    )


@dataclass(frozen=True, eq=False)
class _ExponentialKernel:
    """The pairs' `u` and `w`, the `point` of each, and the points' `weights`."""

    point: Ints
    u: Floats
    w: Floats
    weights: Floats

    def columns(self, p: Floats, w: Floats) -> Floats:
        """The sums (len(p), points) of w * exp(u * p)."""
        count = len(self.weights)
        total = np.zeros((count, len(p)))
        length = max(BLOCK // len(p), 2 * count)
        for start in range(0, len(self.u), length):
            checkpoint()
            part = slice(start, start + length)
            values = np.multiply.outer(self.u[part], p)
            np.exp(values, out=values)
            total += summing_matrix(self.point[part], w[part], count) @ values
        return total.T

    def panels(self, p: Floats, members: Ints, room: int) -> list[tuple[Ints, Interpolant]] | None:
        """Interpolants that cover `p[members]` with a rank of no more than `room` in all."""
        own = p[members]
        middle, half = (own.max() + own.min()) / 2, (own.max() - own.min()) / 2
        nodes, distinct = _nodes_needed(float(np.abs(self.u).max()) * half), np.unique(own)
        if len(distinct) <= min(nodes, _MOST_NODES, room):
            choice, basis = (own[:, None] == distinct).astype(float), self.columns(distinct, self.w)
            sizes = basis if self.w.min() >= 0 else self.columns(distinct, np.abs(self.w))
            return [(members, Interpolant(basis, choice, sizes, choice))]
        if min(nodes, _MOST_NODES) > room:
            return None
        if nodes <= _MOST_NODES:
            probes = self.columns(middle + half * np.array([-1, 0, 1]), np.abs(self.w))
            lengths = np.sqrt(np.square(probes) @ self.weights)
            if lengths[0] + lengths[2] <= _MOST_RANGE * lengths.min():
                values = self.columns(middle + half * chebyshev.nodes(nodes), self.w)
                basis = chebyshev.from_values(nodes) @ values
                coefficients = chebyshev.basis((own - middle) / half, nodes)
                sizes, ones = probes[[0]] + probes[[2]], np.ones((len(own), 1))
                return [(members, Interpolant(basis, coefficients, sizes, ones))]
        left = self.panels(p, members[own <= middle], room)
        if left is None:
            return None
        used = sum(len(panel.basis) for _, panel in left)
        right = self.panels(p, members[own > middle], room - used)
        return None if right is None else left + right


def _nodes_needed(z: float) -> int:
    """The fewest nodes that meet `_TRUNCATION` where |u| * h is at most z."""
    from scipy.special import ive

    if z > _MOST_NODES:
        return _MOST_NODES + 1
    tails = 4 * np.cumsum(ive(np.arange(int(2 * z) + 40, -1, -1), z))[::-1]
    return max(2, int(np.argmax(tails <= _TRUNCATION)))

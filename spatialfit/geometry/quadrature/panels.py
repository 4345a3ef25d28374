"""The panels of a composite Gauss quadrature, and what they run over.

A panel is an interval of distance, and its order n is its number of Gauss nodes. Those are exact
for polynomials of degree below 2n. So if a panel holds the measure M (an area or a length), they
miss the integral of a kernel (a function of distance) by at most 2 M E. Here E is how far the
kernel is from such a polynomial, which `enclosure` bounds. That holds
however the measure is spread over the panel, so the panels can be chosen before any object is read.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.geometry.quadrature.arguments import TrialValues
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.language import expressions as e
from spatialfit.numerics import chebyshev

MOST_NODES = 16  # of a panel; more would save few nodes, and each costs a pass over the cells
SAMPLES = 4 * MOST_NODES  # so that as many coefficients are seen as the nodes integrate exactly
UNDERFLOW = 1e-290  # errors this small are lost among denormal numbers
_ROUNDING = 1e-13  # of a panel's largest value: what `gauss.rule` lets the moments be out by
# The narrowest panel by dimension, as a share of the largest distance. Over an area it leaves 1e-10
# of the integral of distance^-1.5 unresolved. Along a line it must hold the rounding of a point
# that lies on the line.
_NARROWEST = {1: 1e-12, 2: 1e-20}
_BLOCK = 500_000  # samples evaluated at once


@dataclass(frozen=True)
class IntegrationDomain:
    """What an integral runs over.

    Attributes:
        end: An upper bound on the distances.
        dimension: 1 for lines, and 2 for areas.
        cell_area: That of a raster's cell; 0 for shapes.
        slack: The most that rounding can add to the distance of a cell.
    """

    end: float
    dimension: int
    cell_area: float = 0.0
    slack: float = 0.0

    @property
    def is_raster(self) -> bool:
        return self.cell_area != 0

    @property
    def cells_in_reach(self) -> float:
        """About how many of a raster's cells lie around a point."""
        return np.pi * self.end**2 / self.cell_area

    @property
    def narrowest(self) -> float:
        """The width below which a panel is not split."""
        return _NARROWEST[self.dimension] * self.end

    def full_measure(self, distance: Floats) -> Floats:
        """The measure within a distance of a point that is on a line, or is wholly surrounded."""
        return (np.pi * distance**2 if self.dimension == 2 else 2 * distance) + self.cell_area


@dataclass(frozen=True, eq=False)
class Panels:
    """Intervals of distance, with the number of Gauss nodes for each.

    Attributes:
        edges: (panels + 1,). Panel j runs from `edges[j]` up to and including `edges[j + 1]`.
        orders: (panels,). The numbers of nodes. 0 leaves a raster's cells unmerged.
        is_ring: (panels,). Which are thin rings that a kink moves through as the estimates change.
        piecewise_constant: Whether the kernels are. A ring's node is then put at its outer edge,
            so that a radius on that edge is exact.
        directions: The number of fixed directions that are interpolated between; 0 if no kernel
            depends on the direction.
    """

    edges: Floats
    orders: Ints
    is_ring: Mask
    piecewise_constant: bool = False
    directions: int = 0

    @classmethod
    def unmerged(cls, end: float) -> Panels:
        """One panel that leaves all pairs as they are, with their directions."""
        return cls(np.array([0, end]), np.zeros(1, np.intp), np.zeros(1, bool), directions=1)

    def containing(self, distance: Floats) -> Ints:
        """The panel that each distance is in."""
        return np.searchsorted(self.edges[1:-1], distance)

    def rule(self, domain: IntegrationDomain) -> CompositeRule:
        """What nodes on these panels integrate exactly."""
        degrees = np.where(self.is_ring & self.piecewise_constant, 1, 2 * self.orders)
        innermost = 0.0 if domain.is_raster else domain.narrowest / 2000  # nearer than any node
        return CompositeRule(self.edges, degrees, self.directions // 2, innermost, domain.slack)

    def pairs_in_reach(self, domain: IntegrationDomain) -> float:
        """About how many pairs are left of the cells of one class around a point."""
        cells = np.pi * np.diff(self.edges**2) / domain.cell_area
        return float(np.where(self.orders, self.orders * max(self.directions, 1), cells).sum())

    @cached_property
    def rank(self) -> Ints:
        """Each panel's position when those with most nodes come first."""
        return np.argsort(np.argsort(-self.orders, kind="stable"))


def sample_kernel(
    kernel: e.Expr, trials: TrialValues, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Sample a kernel at the Chebyshev points of the panels from `low` to `high`.

    This estimates the error for a plugin's function, which cannot be enclosed.

    Returns its magnitudes there, (trials, panels, `SAMPLES`), and E for each order from 1,
    (trials, panels, `MOST_NODES`). E is infinite if the kernel is finite at only some samples.
    """
    distance = low[:, None] + (high - low)[:, None] * (1 + chebyshev.nodes(SAMPLES)) / 2
    values = trials.evaluate(kernel, distance[None])
    finite = np.isfinite(values)
    values = np.where(finite, values, 0.0)
    to_coefficients = chebyshev.from_values(SAMPLES).T
    coefficients = np.abs(values.reshape(-1, SAMPLES) @ to_coefficients).reshape(values.shape)
    tails = np.cumsum(coefficients[..., ::-1], axis=-1)[..., ::-1]
    magnitudes = np.abs(values)
    errors = tails[..., 2 : 2 * MOST_NODES + 1 : 2] + _ROUNDING * magnitudes.max(-1, keepdims=True)
    errors[(values == values[..., :1]).all(axis=-1)] = 0
    errors[finite.any(axis=-1) & ~finite.all(axis=-1)] = np.inf
    return magnitudes, errors


def blocks(count: int, samples_each: int) -> list[slice]:
    """Cut `count` items into slices that are small enough to evaluate at once."""
    length = max(1, _BLOCK // max(samples_each, 1))
    return [slice(start, start + length) for start in range(0, count, length)]

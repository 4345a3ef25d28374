"""Cut the distances into panels for composite Gauss quadrature, and choose each one's order.

A panel is an interval of distance, and its order n is its number of Gauss nodes. Those are exact
for polynomials of degree below 2n. So if a panel holds the measure M (an area or a length), they
miss the integral of a kernel (a function of distance) by at most 2 M E. Here E is the sum of the
magnitudes of the kernel's Chebyshev coefficients on the panel, from degree 2n on. That holds
however the measure is spread over the panel, so the panels can be chosen before any object is read.

The first panels run from one kink (a jump or a corner) to the next. Each is then split until some
order makes E small enough, for every kernel and every trial value of its arguments.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.geometry.quadrature import smoothness
from spatialfit.geometry.quadrature.kernels import Kernels, TrialValues
from spatialfit.language import expressions as e
from spatialfit.numerics import chebyshev

MOST_NODES = 12  # of a panel; more would save few nodes, and each costs a pass over the cells
SAMPLES = 4 * MOST_NODES  # so that as many coefficients are seen as the nodes integrate exactly
UNDERFLOW = 1e-290  # errors this small are lost among denormal numbers
_ROUNDING = 1e-13  # of a panel's largest value: what `gauss.rule` lets the moments be out by
_MOST_SPLITS = 600  # beyond it the kernel is too rough for merging to gain anything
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

    @cached_property
    def rank(self) -> Ints:
        """Each panel's position when those with most nodes come first."""
        return np.argsort(np.argsort(-self.orders, kind="stable"))


def sample_kernel(
    kernel: e.Expr, trials: TrialValues, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Sample a kernel at the Chebyshev points of the panels from `low` to `high`.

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


def choose_panels(
    kernels: Kernels, trials: TrialValues, domain: IntegrationDomain, target: float, coverage: float
) -> Panels | None:
    """Panels with a relative error near `target`; None if a kernel is too narrow or too rough.

    The error is for a landscape whose integrals are at least `coverage` times a full one's.
    """
    directions = smoothness.directions_needed(kernels, trials, domain.end)
    probes = smoothness.probe_distances(domain.end, 1024)
    if directions is None or smoothness.has_unresolved_peak(kernels, trials, probes):
        return None
    low, high, has_kink = _initial_panels(smoothness.find_kinks(kernels, domain.end), domain)
    piecewise_constant = smoothness.is_piecewise_constant(kernels)
    # No order is accurate across a kink. Cells there stay unmerged, and shapes get thin rings.
    if domain.is_raster:
        kink_order, fallback_order = 0, 0
    else:
        kink_order, fallback_order = (1 if piecewise_constant else 2), MOST_NODES
    finished_lows = [low[has_kink]]
    finished_orders = [np.full(has_kink.sum(), kink_order)]

    chooser = _OrderChooser(kernels, trials, domain, probes, target, coverage)
    low, high = low[~has_kink], high[~has_kink]
    split_count = 0
    while len(low):
        parts = blocks(len(low), trials.count * SAMPLES)
        orders = np.concatenate([chooser.orders(low[part], high[part]) for part in parts])
        measure = domain.full_measure(high) - domain.full_measure(low)
        few_cells = measure < 2 * MOST_NODES * domain.cell_area
        narrow = high - low <= np.maximum(_NARROWEST[domain.dimension] * domain.end, 1e-13 * high)
        split = (orders == 0) & ~few_cells & ~narrow
        split_count += int(split.sum())
        if split_count > _MOST_SPLITS:
            split[:] = False
        orders[orders == 0] = fallback_order
        finished_lows.append(low[~split])
        finished_orders.append(orders[~split])
        low, high = low[split], high[split]
        # Kernels change fastest near 0, so the panels grow outwards by a constant factor.
        middle = np.where(low > high / 8, np.sqrt(low * high), high / 2.5)
        low, high = np.r_[low, middle], np.r_[middle, high]

    lows, orders = np.concatenate(finished_lows), np.concatenate(finished_orders)
    is_ring = np.zeros(len(lows), dtype=bool)
    is_ring[: has_kink.sum()] = not domain.is_raster
    ascending = np.argsort(lows)
    edges = np.r_[lows[ascending], domain.end]
    return Panels(edges, orders[ascending], is_ring[ascending], piecewise_constant, directions)


def _initial_panels(
    kinks: smoothness.Kinks, domain: IntegrationDomain
) -> tuple[Floats, Floats, Mask]:
    """Cut at the kinks. Returns each panel's two ends, and whether it may hold a kink."""
    breakpoints, moving = kinks.breakpoints, kinks.has_moving_kink
    moving_before, moving_after = np.r_[False, moving], np.r_[moving, False]  # by ring edge
    # Rounding may put a cell on either side of a breakpoint, so a sliver around it is a panel.
    margin = 2 * domain.slack + 1e-12 * breakpoints
    sliver_lows, sliver_highs = breakpoints - margin, breakpoints + margin
    if domain.is_raster:  # a run of rings is one panel, as its cells stay unmerged anyway
        edges = np.r_[sliver_lows, sliver_highs, kinks.ring_edges[moving_before != moving_after]]
    else:
        edges = np.r_[breakpoints, kinks.ring_edges[moving_before | moving_after]]
    edges = np.unique(np.r_[0, edges.clip(0, domain.end), domain.end])
    middle = (edges[:-1] + edges[1:]) / 2
    has_kink = moving[np.searchsorted(kinks.ring_edges, middle).clip(1, len(moving)) - 1]
    if domain.is_raster:
        has_kink |= np.searchsorted(sliver_lows, middle) > np.searchsorted(sliver_highs, middle)
    return edges[:-1], edges[1:], has_kink


class _OrderChooser:
    """Finds how many nodes a panel needs for its error to be `target` times each kernel's integral.

    Those integrals are estimated by the midpoint rule between the `probes`, for a landscape of the
    given `coverage`.
    """

    def __init__(
        self,
        kernels: Kernels,
        trials: TrialValues,
        domain: IntegrationDomain,
        probes: Floats,
        target: float,
        coverage: float,
    ) -> None:
        self._kernels, self._trials = kernels.functions, trials
        self._domain, self._target = domain, target
        self._midpoints = (probes[1:] + probes[:-1]) / 2
        measures = np.diff(domain.full_measure(probes))
        self._probed: list[Floats] = []  # each kernel's magnitudes, (trials, midpoints)
        self._integrals: list[Floats] = []  # each kernel's integrals, (trials,)
        for kernel in self._kernels:
            values = np.abs(trials.evaluate(kernel, self._midpoints[None]))
            values = np.where(np.isfinite(values), values, 0.0)
            self._probed.append(values)
            self._integrals.append(values @ measures * coverage)

    def orders(self, low: Floats, high: Floats) -> Ints:
        """For each panel, the fewest nodes that serve every trial; 0 where no number does."""
        suffices = np.ones((len(low), MOST_NODES), dtype=bool)
        first, last = np.searchsorted(self._midpoints, [low, high])
        for kernel, probed, integral in zip(self._kernels, self._probed, self._integrals):
            magnitudes, errors = sample_kernel(kernel, self._trials, low, high)
            # E may be small relative to the whole integral, or to the kernel in this panel.
            mean_value = integral[:, None] / self._domain.full_measure(high)
            allowed = self._target * np.maximum(mean_value, magnitudes.min(axis=-1)) + UNDERFLOW
            suffices &= (errors <= allowed[..., None]).all(axis=0)
            # In a wide panel, the probes may show a peak that the samples have missed.
            for panel in np.flatnonzero((last - first > SAMPLES // 4) & suffices[:, -1]):
                peak = probed[:, first[panel] : last[panel]].max(axis=1)
                sampled_peak = magnitudes[:, panel].max(axis=1)
                suffices[panel] &= (peak <= 2 * sampled_peak + allowed[:, panel]).all()
        return np.where(suffices[:, -1], suffices.argmax(axis=1) + 1, 0)

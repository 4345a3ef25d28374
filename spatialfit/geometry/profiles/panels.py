"""Cut the distances into panels, each with as many nodes as the kernels need there.

n Gauss nodes are exact for polynomials of degree 2n - 1. So on a panel that holds the measure M
they miss a kernel's integral by at most 2 M E, where E is the sum of the kernel's Chebyshev
coefficients from degree 2n on. That holds however the measure is spread over the panel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.geometry.profiles import kinks
from spatialfit.geometry.profiles.kernels import Kernels, TrialValues
from spatialfit.language import expressions as e

MOST_NODES = 12  # of a panel; more would save few nodes, and each costs a pass over the cells
SAMPLES = 4 * MOST_NODES  # so that as many coefficients are seen as the nodes integrate exactly
_ROUNDING = 1e-13  # of a panel's largest value: what `gauss.rule` lets the moments be out by
_MOST_SPLITS = 600  # beyond it the kernel is too rough for merging to gain anything
# The narrowest panel, as a share of the reach. Over an area it leaves 1e-10 of the integral of
# distance^-1.5 unresolved. Along a line it must hold the rounding of a point that lies on it.
_NARROWEST = {1: 1e-12, 2: 1e-20}
_BLOCK = 500_000  # samples evaluated at once
UNDERFLOW = 1e-290  # errors this small are lost among denormal numbers

_ANGLES = (np.arange(SAMPLES) + 0.5) * np.pi / SAMPLES
_TO_COEFFICIENTS = np.cos(np.outer(_ANGLES, np.arange(SAMPLES))) * 2 / SAMPLES


@dataclass(frozen=True)
class Ground:
    """What is integrated over. `cell` is a raster's cell area, and 0 for shapes."""

    end: float  # no pair is farther apart
    dimension: int
    cell: float = 0.0
    slack: float = 0.0

    def within(self, distance: Floats) -> Floats:
        """The measure that a full landscape has within a distance."""
        return (np.pi * distance**2 if self.dimension == 2 else 2 * distance) + self.cell


@dataclass(frozen=True, eq=False)
class Panels:
    """Panel j runs from `edges[j]` up to and including `edges[j + 1]`.

    It has `orders[j]` nodes; 0 keeps a raster's cells as they are. A kink moves through the
    `rings`, and there a `flat` kernel's node is put at the outer edge, where it is exact.
    `directions` is the number that bearings are interpolated at; 0 if no kernel has one.
    """

    edges: Floats
    orders: Ints
    rings: Mask
    flat: bool = False
    directions: int = 0

    @classmethod
    def unmerged(cls, end: float) -> Panels:
        return cls(np.array([0, end]), np.zeros(1, np.intp), np.zeros(1, bool), directions=1)

    def of(self, distance: Floats) -> Ints:
        return np.searchsorted(self.edges[1:-1], distance)

    @cached_property
    def rank(self) -> Ints:
        """Each panel's place when those with most nodes come first."""
        return np.argsort(np.argsort(-self.orders, kind="stable"))


def sampled(part: e.Expr, trials: TrialValues, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """A kernel's sizes by trial, panel and sample, and its E by trial, panel and nodes - 1."""
    distance = low[:, None] + (high - low)[:, None] * (1 - np.cos(_ANGLES)) / 2
    values = trials.value(part, distance[None])
    finite = np.isfinite(values)
    values = np.where(finite, values, 0.0)
    coefficients = np.abs(values.reshape(-1, SAMPLES) @ _TO_COEFFICIENTS).reshape(values.shape)
    tails = np.cumsum(coefficients[..., ::-1], axis=-1)[..., ::-1][..., 2 : 2 * MOST_NODES + 1 : 2]
    sizes = np.abs(values)
    errors = tails + _ROUNDING * sizes.max(axis=-1, keepdims=True)
    errors[(values == values[..., :1]).all(axis=-1)] = 0
    errors[finite.any(axis=-1) & ~finite.all(axis=-1)] = np.inf
    return sizes, errors


def blocks(count: int, each: int) -> list[slice]:
    """Runs of `count` things, each of which needs `each` samples."""
    length = max(1, _BLOCK // max(each, 1))
    return [slice(start, start + length) for start in range(0, count, length)]


def lay_out(
    kernels: Kernels, trials: TrialValues, ground: Ground, target: float, sparseness: float
) -> Panels | None:
    """Panels with a relative error near `target`; None if the kernels cannot be followed.

    That is for a landscape that gives `sparseness` times the integral of a full one, or more.
    """
    directions = kinks.directions(kernels, trials, ground.end)
    distances = kinks.scan(ground.end, 1024)
    if directions is None or kinks.hides(kernels, trials, distances):
        return None
    found = kinks.find(kernels, ground.end)
    low, high, fixed = _first_panels(found, ground)
    flat = kinks.is_flat(kernels)
    ring_order = 0 if ground.cell else 1 if flat else 2
    done = [(low[fixed], np.full(fixed.sum(), ring_order), np.full(fixed.sum(), not ground.cell))]
    judge = _Judge(kernels, trials, ground, distances, target, sparseness)
    low, high, splits = low[~fixed], high[~fixed], 0
    while len(low):
        parts = blocks(len(low), trials.count * SAMPLES)
        orders = np.concatenate([judge.orders(low[part], high[part]) for part in parts])
        few_cells = ground.within(high) - ground.within(low) < 2 * MOST_NODES * ground.cell
        narrow = high - low <= np.maximum(_NARROWEST[ground.dimension] * ground.end, 1e-13 * high)
        split = (orders == 0) & ~few_cells & ~narrow
        splits += int(split.sum())
        split &= splits <= _MOST_SPLITS
        orders[orders == 0] = 0 if ground.cell else MOST_NODES
        done.append((low[~split], orders[~split], np.zeros((~split).sum(), bool)))
        low, high = low[split], high[split]
        # Kernels change fastest near 0, so the panels grow outwards by a constant factor.
        middle = np.where(low > high / 8, np.sqrt(low * high), high / 2.5)
        low, high = np.r_[low, middle], np.r_[middle, high]
    starts, orders, rings = (np.concatenate(column) for column in zip(*done))
    order = np.argsort(starts)
    edges = np.r_[starts[order], ground.end]
    return Panels(edges, orders[order], rings[order], flat, directions)


def _first_panels(found: kinks.Kinks, ground: Ground) -> tuple[Floats, Floats, Mask]:
    """Panels between the kinks, and which of them hold a kink and so cannot be refined."""
    breaks, moving = found.breaks, found.moving
    before, after = np.r_[False, moving], np.r_[moving, False]
    if ground.cell:  # a cell right at a break may count on either side, so it stays itself
        margin = 2 * ground.slack + 1e-12 * breaks
        edges = np.r_[breaks - margin, breaks + margin, found.rings[before != after]]
    else:
        edges = np.r_[breaks, found.rings[before | after]]
    edges = np.unique(np.r_[0, edges.clip(0, ground.end), ground.end])
    middle = (edges[:-1] + edges[1:]) / 2
    fixed = moving[np.searchsorted(found.rings, middle).clip(1, len(moving)) - 1]
    if ground.cell:
        fixed |= np.searchsorted(breaks - margin, middle) > np.searchsorted(breaks + margin, middle)
    return edges[:-1], edges[1:], fixed


class _Judge:
    """Says how many nodes a panel needs, from what it could add to each kernel's integral."""

    def __init__(
        self,
        kernels: Kernels,
        trials: TrialValues,
        ground: Ground,
        distances: Floats,
        target: float,
        sparseness: float,
    ) -> None:
        self._parts, self._trials, self._ground = kernels.parts, trials, ground
        self._target, self._distances = target, (distances[1:] + distances[:-1]) / 2
        scans = (np.abs(trials.value(part, self._distances[None])) for part in self._parts)
        self._scans = [np.where(np.isfinite(values), values, 0.0) for values in scans]
        measures = np.diff(ground.within(distances))
        self._totals = [values @ measures * sparseness for values in self._scans]

    def orders(self, low: Floats, high: Floats) -> Ints:
        """The fewest nodes that serve every trial; 0 where no number does."""
        enough = np.ones((len(low), MOST_NODES), dtype=bool)
        first, last = np.searchsorted(self._distances, [low, high])
        for part, scan, total in zip(self._parts, self._scans, self._totals):
            sizes, errors = sampled(part, self._trials, low, high)
            floor = total[:, None] / self._ground.within(high)
            allowed = self._target * np.maximum(floor, sizes.min(axis=-1)) + UNDERFLOW
            enough &= (errors <= allowed[..., None]).all(axis=0)
            for panel in np.flatnonzero((last - first > SAMPLES // 4) & enough[:, -1]):
                peak = scan[:, first[panel] : last[panel]].max(axis=1)  # that samples may miss
                enough[panel] &= (peak <= 2 * sizes[:, panel].max(axis=1) + allowed[:, panel]).all()
        return np.where(enough[:, -1], enough.argmax(axis=1) + 1, 0)

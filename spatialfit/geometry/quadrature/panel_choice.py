"""Cut the distances into panels for composite Gauss quadrature, and choose each one's order.

The first panels run from one kink (a jump or a corner) to the next. Each is then split until some
order makes its error bound small enough, for every kernel and every trial value of its arguments.
Last, the edges are moved to where the fewest nodes are needed. The trials only guide this choice:
`error_bound` checks the result for the values between them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.geometry.indexing import expand_ranges
from spatialfit.geometry.quadrature import smoothness
from spatialfit.geometry.quadrature.arguments import DIRECTION, ArgumentBoxes, TrialValues
from spatialfit.geometry.quadrature.enclosure import enclose_kernel
from spatialfit.geometry.quadrature.kernels import Kernels
from spatialfit.geometry.quadrature.panels import (
    MOST_NODES,
    SAMPLES,
    UNDERFLOW,
    IntegrationDomain,
    Panels,
    blocks,
    sample_kernel,
)
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.language import expressions as e
from spatialfit.language import intervals

_ROUNDING_SHARE = 4  # times the target: the bound on rounding, which few panels come near
_PARTS, _LONGEST_RUN = 3, 7  # of a panel when edges are moved, and of the parts in a new one
_MOST_REARRANGED = 24  # panels; with more, moving their edges would take longer than it saves
_MOST_SPLITS = 600  # beyond it the kernel is too rough for merging to gain anything


def choose_panels(
    kernels: Kernels,
    trials: TrialValues,
    domain: IntegrationDomain,
    target: float,
    mean_values: Floats | None,
) -> Panels | None:
    """Panels with a relative error near `target`; None if a kernel is too narrow or too rough.

    The error is for a full landscape, and for one over which the kernels have the `mean_values`
    (kernels, trials).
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

    rule = replace(Panels.unmerged(domain.end), directions=directions).rule(domain)
    chooser = _OrderChooser(kernels, trials, domain, rule, target, mean_values)
    starts, low, high = low, low[~has_kink], high[~has_kink]
    split_count = 0
    while len(low):
        orders = chooser.orders(low, high)
        measure = domain.full_measure(high) - domain.full_measure(low)
        few_cells = measure < 2 * MOST_NODES * domain.cell_area
        narrow = high - low <= np.maximum(domain.narrowest, 1e-13 * high)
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
    ascending = np.argsort(lows)
    edges, orders = np.r_[lows[ascending], domain.end], orders[ascending]
    kinked = finished_lows[0]
    if not piecewise_constant and len(orders) <= _MOST_REARRANGED:
        fixed = np.isin(edges[:-1], kinked)
        edges, orders = _with_fewest_nodes(edges, orders, fixed, starts, chooser, domain)
    is_ring = np.isin(edges[:-1], kinked) & (not domain.is_raster)
    return Panels(edges, orders, is_ring, piecewise_constant, directions)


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

    Those integrals are estimated by the midpoint rule, for a full landscape.
    """

    def __init__(
        self,
        kernels: Kernels,
        trials: TrialValues,
        domain: IntegrationDomain,
        rule: CompositeRule,
        target: float,
        mean_values: Floats | None,
    ) -> None:
        self._kernels, self._trials = kernels, trials
        self._domain, self._rule, self._target = domain, rule, target
        probes = smoothness.probe_distances(domain.end, 256)
        midpoints, measures = (probes[1:] + probes[:-1]) / 2, np.diff(domain.full_measure(probes))
        directions = np.arange(5.0 if DIRECTION in kernels.arguments else 1.0)[:, None] * 1.25
        self._integrals = []  # of each kernel, (trials,)
        for kernel in kernels.functions:
            values = np.abs(trials.evaluate(kernel, midpoints[None, None], directions[None]))
            self._integrals.append(np.nan_to_num(values, posinf=0).mean(axis=1) @ measures)
        self._means = np.full((len(self._integrals), 1), np.inf)
        if mean_values is not None:
            self._means = mean_values

    def orders(self, low: Floats, high: Floats) -> Ints:
        """For each panel, the fewest nodes that serve every trial; 0 where no number does."""
        needed = np.ones(len(low))
        for part in blocks(len(low), self._trials.count * SAMPLES):
            for kernel, integral, mean in zip(
                self._kernels.functions, self._integrals, self._means
            ):
                # The error may be small relative to the whole integral, or to the kernel here.
                typical = integral[:, None] / self._domain.full_measure(high[part])
                own = self._needed(
                    kernel, low[part], high[part], np.minimum(typical, mean[:, None])
                )
                needed[part] = np.maximum(needed[part], own.max(axis=0))
        return np.where(needed <= MOST_NODES, np.ceil(needed), 0).astype(np.intp)

    def _needed(self, kernel: e.Expr, low: Floats, high: Floats, typical: Floats) -> Floats:
        """(trials, panels). How many nodes are enough."""
        if not self._kernels.are_known:
            magnitudes, errors = sample_kernel(kernel, self._trials, low, high)
            allowed = self._target * np.maximum(typical, magnitudes.min(axis=-1)) + UNDERFLOW
            return np.asarray(1.0 + (2 * errors > allowed[..., None]).sum(axis=-1))
        arguments = ArgumentBoxes.at(self._trials).intervals
        found = enclose_kernel(kernel, arguments, (low[None], high[None]), self._rule)
        least, most = intervals.apply("abs", [found.values])
        with np.errstate(all="ignore"):
            allowed = self._target * np.maximum(typical, least) + UNDERFLOW
            # Rounding is relative to the largest value. Splitting helps while the values differ.
            is_level = (found.rounding() <= _ROUNDING_SHARE * allowed) | (most <= 3 * least)
            needed = np.where(is_level, found.degree_needed(allowed) / 2, np.inf)
            return np.where(found.values[1] - found.values[0] <= allowed, 1.0, needed)


def _with_fewest_nodes(
    edges: Floats,
    orders: Ints,
    is_fixed: Mask,
    kinks: Floats,
    chooser: _OrderChooser,
    domain: IntegrationDomain,
) -> tuple[Floats, Ints]:
    """Move the edges to need fewer nodes, except at `kinks` and around the fixed panels.

    Each other panel is cut in parts, and every short run of parts is a candidate. Dynamic
    programming finds the cheapest candidates that cover all distances.
    """
    low, high = edges[:-1, None], edges[1:, None]
    shares = np.arange(_PARTS) / _PARTS
    with np.errstate(all="ignore"):
        cuts = np.where(low > 0, low * (high / low) ** shares, high * shares)
    cuts = np.union1d(edges, cuts[~is_fixed])
    section = np.searchsorted(kinks, edges[:-1], "right")
    own = np.searchsorted(edges, cuts[:-1], "right") - 1
    each = np.arange(len(own))
    first, last = expand_ranges(each, np.minimum(each + _LONGEST_RUN, len(own)))
    allowed = (section[own[first]] == section[own[last]]) & ~is_fixed[own[first]]
    first, after = first[allowed], last[allowed] + 1
    found = chooser.orders(cuts[first], cuts[after])
    if not domain.is_raster:
        first, after, found = (x[found > 0] for x in (first, after, found))
    # The present panels are candidates too, so there always is a solution.
    present = np.searchsorted(cuts, edges)
    first, after, found = (
        np.r_[first, present[:-1]],
        np.r_[after, present[1:]],
        np.r_[found, orders],
    )
    cost = found + 0.5  # each panel also takes some work of its own
    if domain.is_raster:
        cells = np.pi * (cuts[after] ** 2 - cuts[first] ** 2) / domain.cell_area
        cost = np.where(found == 0, cells, cost)
    least, choice = [0.0] + [np.inf] * len(own), [0] * len(cuts)
    for i in np.argsort(after, kind="stable").tolist():
        if least[first[i]] + cost[i] < least[after[i]]:
            least[after[i]], choice[after[i]] = least[first[i]] + cost[i], i
    chosen = [choice[-1]]
    while first[chosen[-1]]:
        chosen.append(choice[first[chosen[-1]]])
    return np.r_[cuts[first[chosen[::-1]]], edges[-1]], found[chosen[::-1]]

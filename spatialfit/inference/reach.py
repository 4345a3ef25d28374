"""How far an effect reaches: the distances within which 50% and 90% of it arise.

For a kernel k(r), the share that arises within a distance d is

    integral from 0 to d of |k(r)| r dr  /  the same integral up to the sum's radius.

This takes objects to be spread evenly, so the distances describe the fitted curve and not the
layout of one study. The integrals are sums over thin rings, by the midpoint rule. Where evenness
would be false (the nearest few objects, or distances to edges) the real pairs are summed instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.geometry.pairs import Pairs
from spatialfit.inference.batch_evaluation import BatchEvaluator
from spatialfit.inference.curves import percentile_limits
from spatialfit.inference.effects import Effect, kernel_factors
from spatialfit.language import expressions as e

_SHARES = (0.5, 0.9)
_RINGS = 200  # of equal width, and as many of equal ratio: together they are good to about 0.1%
_DIGITS = 4  # that the rings can resolve
_INNERMOST = 1e-4  # of the limit, where the rings of equal ratio begin
_REPRESENTATIVES = 12  # objects that stand for the rest, where each has a curve of its own shape
_CANDIDATES = 200  # objects among which the strongest is sought, where all have one shape
_RIM = 0.9  # of the limit
_CUT_OFF_SHARE = 0.025  # beyond the rim: the limit then shortens the 90% distance by a tenth


@dataclass(frozen=True)
class EffectReach:
    """The reach of one effect: an entry of the JSON's `reach`.

    Attributes:
        within_50: The distance within which half of it arises; None for an effect of size 0.
        lower_50: A bootstrap limit of that distance; None without a bootstrap. Likewise the rest.
        limit: The sum's radius, or with none its farthest pair.
        cut_off: Whether the effect has not faded by a limit that was not estimated.
        basis: Whether objects were taken to be spread evenly, or as they were observed.
        may_be_chance: Whether the effect itself is in doubt, so that its distances mean nothing.
    """

    table: str
    level: str
    within_50: float | None
    within_90: float | None
    lower_50: float | None
    upper_50: float | None
    lower_90: float | None
    upper_90: float | None
    limit: float
    cut_off: bool
    basis: Literal["even", "observed"]
    may_be_chance: bool = False


def effect_reaches(
    problem: Problem, effects: Sequence[Effect], values: Floats, level: float
) -> list[EffectReach]:
    """The reach of each effect.

    `values` is (1 + resamples, parameters), with the fit's in the first row. The bootstrap limits
    hold a share `level` of the resamples.
    """
    batch = BatchEvaluator(problem, values)
    spans = {
        over: (float(pairs.lengths.min()), float(pairs.lengths.max()))
        for over, pairs in problem.dataset.pairs.items()
        if len(pairs)
    }
    return [_reach(batch, effect, spans[effect.total.over], level) for effect in effects]


def _reach(
    batch: BatchEvaluator, effect: Effect, span: tuple[float, float], level: float
) -> EffectReach:
    """`span` is the least and the greatest distance among the pairs of all the sum's levels."""
    over = effect.total.over
    layer = batch.problem.dataset.layers[over.table]
    to_edges = over.word == "sum" and layer.has_edges
    observed = bool(over.nearest or to_edges)
    with np.errstate(all="ignore"):
        radii, amounts = (
            _observed_rings(batch, effect) if observed else _even_rings(batch, effect, *span)
        )
        shares = np.cumsum(np.vstack([np.zeros(batch.count), amounts]), axis=0)
        shares /= shares[-1]
    distances = np.array([_quantile_distances(radii, column) for column in shares.T]).T
    lower, upper = percentile_limits(distances[:, 1:], level) or np.full((2, 2), np.nan)
    beyond_rim = 1 - np.interp(_RIM * radii[-1], radii, shares[:, 0])
    fixed_limit = not over.nearest and not (over.radius and over.radius.refs)
    return EffectReach(
        table=effect.table,
        level=effect.level or effect.table,
        within_50=_rounded(distances[0, 0]),
        within_90=_rounded(distances[1, 0]),
        lower_50=_rounded(lower[0]),
        upper_50=_rounded(upper[0]),
        lower_90=_rounded(lower[1]),
        upper_90=_rounded(upper[1]),
        limit=float(radii[-1]),
        cut_off=bool(fixed_limit and beyond_rim > _CUT_OFF_SHARE),
        basis="observed" if observed else "even",
    )


def _rounded(distance: float) -> float | None:
    return float(f"{distance:.{_DIGITS}g}") if np.isfinite(distance) else None


def _quantile_distances(radii: Floats, shares: Floats) -> Floats:
    """Where the cumulative `shares` pass 50% and 90%. Within a ring they grow with the area."""
    if not np.isfinite(shares).all():
        return np.full(len(_SHARES), np.nan)
    return np.sqrt(np.interp(_SHARES, shares, radii**2))


def _observed_rings(batch: BatchEvaluator, effect: Effect) -> tuple[Floats, Floats]:
    """As `_even_rings`, with each real pair as a ring of no width, and an empty ring before it."""
    pairs = effect.sample.take(np.argsort(effect.sample.lengths, kind="stable"))
    amounts = np.zeros((2 * len(pairs), batch.count))
    amounts[1::2] = np.abs(batch.on(pairs).value(effect.total.summand))
    return np.r_[0, np.repeat(pairs.lengths, 2)], amounts


def _even_rings(
    batch: BatchEvaluator, effect: Effect, nearest: float, farthest: float
) -> tuple[Floats, Floats]:
    """The radii that bound the rings, (rings + 1,), and each one's effect, (rings, batch.count)."""
    total, pairs = effect.total, _representatives(batch, effect)
    limit, breaks = max(farthest, effect.farthest), np.empty(0)
    if total.over.radius is not None:
        sum_radii = batch.on(pairs).value(total.over.radius)
        largest = np.fmax.reduce(sum_radii, axis=None)
        if largest <= 2 * limit:  # a radius far beyond every pair is only a formality
            limit, breaks = max(float(largest), 0.0), sum_radii[:, 0]
    # A curve with no value at distance 0, such as a power, starts at the nearest pair.
    finite_at_zero = np.isfinite(batch.summands(total, pairs, np.zeros(1))[..., 0]).all()
    start = 0.0 if finite_at_zero else nearest
    equal_widths = np.linspace(start, limit, _RINGS)
    equal_ratios = limit * np.geomspace(_INNERMOST, 1, _RINGS)
    radii = np.unique(np.r_[equal_widths, equal_ratios, np.nan_to_num(breaks)].clip(start, limit))
    midpoints = (radii[1:] + radii[:-1]) / 2
    sizes = np.abs(batch.summands(total, pairs, midpoints)).sum(axis=(0, 2))
    return radii, sizes * np.diff(radii**2)[:, None]


def _representatives(batch: BatchEvaluator, effect: Effect) -> Pairs:
    """A few objects whose curves stand for those of all in the level, as one pair for each."""
    total = effect.total
    pairs = effect.sample.take(np.unique(effect.sample.item, return_index=True)[1])
    level_columns = {column for ref in total.refs for column in ref.per}
    kernel = [*kernel_factors(total), *([total.over.radius] if total.over.radius else [])]
    shape_columns = [
        node
        for part in kernel
        for node in part.walk()
        if isinstance(node, e.Column) and node not in level_columns
    ]
    if shape_columns:  # such as a scale that grows with a tree's size: take its quantiles
        order = np.argsort(pairs.value(shape_columns[0]), kind="stable")
        count = min(_REPRESENTATIVES, len(order))
        return pairs.take(order[((np.arange(count) + 0.5) * len(order) / count).astype(np.intp)])
    # All have one shape, so any whose effect is not 0 will do. Take the strongest.
    pairs = pairs.take(slice(None, None, len(pairs) // _CANDIDATES + 1))
    near_and_middle = np.quantile(effect.sample.lengths, [0.01, 0.5])
    sizes = np.abs(batch.summands(total, pairs, near_and_middle)[..., 0]).sum(axis=(1, 2))
    return pairs.take(np.nan_to_num(sizes).argmax(keepdims=True))

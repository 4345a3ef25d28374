"""How far an effect reaches: the distances within which 50% and 90% of it arise.

Objects are taken to be spread evenly, so a ring counts by its area and the distances describe the
fitted curve and not the layout of one study. An effect counts by its size, whatever its sign.
Where evenness would be false (the nearest few, or distances to edges) the real pairs count.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.geometry.pairs import Pairs
from spatialfit.inference.curves import limits
from spatialfit.inference.effects import BatchEvaluator, Effect, shape_of
from spatialfit.language import expressions as e

_SHARES = (0.5, 0.9)
_RINGS = 200  # of equal width, and as many of equal ratio: together they are good to about 0.1%
_INNERMOST = 1e-4  # of the limit, where the rings of equal ratio begin
_OBJECTS = 12  # that stand for the rest, where the shape of the curve differs between objects
_RIM = 0.9  # of the limit
_UNFADED = 0.025  # this share beyond the rim: the limit then shortens the 90% distance by a tenth
_DIGITS = 4  # that the rings can settle


@dataclass(frozen=True)
class Extent:
    """One entry of the JSON's `reach`. The distances are None for an effect of no size."""

    table: str
    level: str
    within_50: float | None
    within_90: float | None
    lower_50: float | None  # bootstrap limits, if there was a bootstrap
    upper_50: float | None
    lower_90: float | None
    upper_90: float | None
    limit: float  # the radius, or with none the farthest pair
    cut_off: bool  # whether the effect has not faded by a limit that was not estimated
    basis: Literal["even", "observed"]


def extents(
    problem: Problem, effects: Sequence[Effect], values: Floats, level: float
) -> list[Extent]:
    """The first row of `values` is the fit's, and any others are resamples."""
    trials, found = BatchEvaluator(problem, values), []
    seen = {over: pairs.lengths for over, pairs in problem.dataset.pairs.items() if len(pairs)}
    spans = {over: (float(x.min()), float(x.max())) for over, x in seen.items()}
    for effect in effects:
        over = effect.total.over
        layer = problem.dataset.layers[over.table]
        to_edges = over.word == "sum" and layer.dimension and layer.table.sheet.geometry is not None
        observed = bool(over.nearest or to_edges)
        with np.errstate(all="ignore"):
            edges, amounts = (
                _observed(trials, effect) if observed else _even(trials, effect, *spans[over])
            )
            running = np.cumsum(np.vstack([np.zeros(trials.count), amounts]), axis=0)
            running /= running[-1]
        distances = np.array([_crossings(edges, column) for column in running.T]).T
        bounds = np.transpose(limits(distances[:, 1:], level) or np.full((2, 2), np.nan)).ravel()
        beyond = 1 - np.interp(_RIM * edges[-1], edges, running[:, 0])
        fixed = not over.nearest and not (over.radius and over.radius.refs)
        half, most, low_50, high_50, low_90, high_90 = map(_rounded, [*distances[:, 0], *bounds])
        found.append(
            Extent(
                table=effect.table,
                level=effect.level or effect.table,
                within_50=half,
                within_90=most,
                lower_50=low_50,
                upper_50=high_50,
                lower_90=low_90,
                upper_90=high_90,
                limit=float(edges[-1]),
                cut_off=bool(fixed and beyond > _UNFADED),
                basis="observed" if observed else "even",
            )
        )
    return found


def _rounded(distance: float) -> float | None:
    return float(f"{distance:.{_DIGITS}g}") if np.isfinite(distance) else None


def _crossings(edges: Floats, running: Floats) -> Floats:
    """Within a ring an effect grows with the area, and so with the squared distance."""
    if not np.isfinite(running).all():
        return np.full(len(_SHARES), np.nan)
    return np.sqrt(np.interp(_SHARES, running, edges**2))


def _observed(trials: BatchEvaluator, effect: Effect) -> tuple[Floats, Floats]:
    """Each real pair as a ring of no width, with an empty ring before it."""
    pairs = effect.sample.take(np.argsort(effect.sample.lengths, kind="stable"))
    amounts = np.zeros((2 * len(pairs), trials.count))
    amounts[1::2] = np.abs(trials.on(pairs).value(effect.total.summand))
    return np.r_[0, np.repeat(pairs.lengths, 2)], amounts


def _even(
    trials: BatchEvaluator, effect: Effect, nearest: float, farthest: float
) -> tuple[Floats, Floats]:
    """The edges of rings, and the size of the effect from each ring at each trial."""
    total, pairs = effect.total, _representatives(trials, effect)
    limit, breaks = max(farthest, effect.farthest), np.empty(0)
    if total.over.radius is not None:
        radii = trials.on(pairs).value(total.over.radius)
        if (largest := np.fmax.reduce(radii, axis=None)) <= 2 * limit:  # or it is a formality
            limit, breaks = max(float(largest), 0.0), radii[:, 0]
    # A curve with no value at distance 0, such as a power, starts at the nearest pair.
    start = (
        0.0 if np.isfinite(trials.summands(total, pairs, np.zeros(1))[..., 0]).all() else nearest
    )
    ratios = limit * np.geomspace(_INNERMOST, 1, _RINGS)
    edges = np.r_[np.linspace(start, limit, _RINGS), ratios, np.nan_to_num(breaks)]
    edges = np.unique(edges.clip(start, limit))
    sizes = np.abs(trials.summands(total, pairs, (edges[1:] + edges[:-1]) / 2)).sum(axis=(0, 2))
    return edges, sizes * np.diff(edges**2)[:, None]


def _representatives(trials: BatchEvaluator, effect: Effect) -> Pairs:
    """Objects across the range of their effects, or the strongest if all have one shape."""
    total, pairs = effect.total, effect.sample
    pairs = pairs.take(np.unique(pairs.item, return_index=True)[1])
    level = {c for ref in total.refs for c in ref.per}
    parts = [*shape_of(total), *([total.over.radius] if total.over.radius else [])]
    own = [n for part in parts for n in part.walk() if isinstance(n, e.Column) and n not in level]
    middle = np.quantile(effect.sample.lengths, [0.01, 0.5])
    if not own:
        pairs = pairs.take(slice(None, None, len(pairs) // _RINGS + 1))
        sizes = np.abs(trials.summands(total, pairs, middle)[..., 0]).sum(axis=(1, 2))
        return pairs.take(np.nan_to_num(sizes).argmax(keepdims=True))
    order = np.argsort(pairs.value(own[0]), kind="stable")
    count = min(_OBJECTS, len(order))
    return pairs.take(order[((np.arange(count) + 0.5) * len(order) / count).astype(np.intp)])

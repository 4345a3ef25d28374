"""The figures of a fit's curves and estimates. They belong to no pyplot window."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from spatialfit.arrays import Floats
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.inference.curves import InfluenceCurve
from spatialfit.inference.effects import Effect
from spatialfit.inference.profiles import Interval, Profile
from spatialfit.report.narrative import distance_label, effect_label
from spatialfit.report.panels import COLOURS, FAINT, LARGE, SMALL, PanelFigure, text

_MOST_PROFILES = 60  # twelve rows of panels; the table has every interval
_BAND_ROOM = 0.25  # of the curves' height: a rare level's wide band must not flatten them all
_ABOVE_THRESHOLD = 4  # a profile is drawn up to this many thresholds: twice the interval's width


def influence(problem: Problem, curves: Sequence[InfluenceCurve]) -> PanelFigure | None:
    """Up to six levels share a panel; more get one each. All levels of a sum share their axes."""
    if not curves:
        return None
    tables = dict.fromkeys(curve.effect.table for curve in curves)
    groups = [[curve for curve in curves if curve.effect.table == table] for table in tables]
    apart = max(map(len, groups)) > len(COLOURS)
    names = [effect_label(problem, group[0].effect) for group in groups]
    heading = "; ".join(dict.fromkeys(names))
    figure = PanelFigure(len(curves), SMALL, heading) if apart else PanelFigure(len(groups), LARGE)
    figure.note = f"Upright axes: {heading[0].lower()}{heading[1:]}." if apart else ""
    for group, name in zip(groups, names):
        x, y = _shared_limits(group)
        for own in [[curve] for curve in group] if apart else [group]:
            effect = own[0].effect
            title = _level_title(effect, len(groups) > 1) if apart else effect.title
            axes = figure.panel(title, distance_label(problem), "" if apart else name)
            _draw_curves(axes, own, legend=not apart and bool(effect.level))
            axes.set(xlim=x, ylim=y)
    return figure


def _level_title(effect: Effect, several: bool) -> str:
    name = ": ".join(
        filter(None, [effect.title if several or not effect.level else "", effect.level])
    )
    return f"{name} ({effect.count:,} pairs)" if effect.unit == "object" else name


def _draw_curves(axes: Axes, curves: Sequence[InfluenceCurve], legend: bool) -> None:
    axes.axhline(0, color=FAINT, linewidth=0.8)
    lines = []
    for curve, colour in zip(curves, COLOURS):
        lines += axes.plot(curve.distance, curve.influence, color=colour)
        if curve.lower is not None and curve.upper is not None:
            axes.fill_between(
                curve.distance, curve.lower, curve.upper, color=colour, alpha=0.2, lw=0
            )
    if legend:  # the space keeps a label that begins with an underscore
        labels = [" " + text(curve.effect.level, 40) for curve in curves]
        axes.legend(lines, labels, frameon=False, fontsize=9)


def _shared_limits(
    curves: Sequence[InfluenceCurve],
) -> tuple[tuple[float, float], tuple[float, float]]:
    def span(parts: Sequence[Floats | None]) -> tuple[float, float]:
        values = np.concatenate([[0.0], *(part for part in parts if part is not None)])
        return float(np.nanmin(values)), float(np.nanmax(values))

    low, high = span([curve.influence for curve in curves])
    lowest, highest = span([end for curve in curves for end in (curve.lower, curve.upper)])
    room = _BAND_ROOM * ((high - low) or (highest - lowest))
    low, high = min(low, max(lowest, low - room)), max(high, min(highest, high + room))
    pad = 0.05 * (high - low) or 1.0
    return (0, max(curve.distance[-1] for curve in curves) or 1.0), (low - pad, high + pad)


def profiles(outcome: Outcome, intervals: Sequence[Interval | None]) -> PanelFigure | None:
    present = [each for each in intervals if isinstance(each, Profile)]
    if not (shown := present[:_MOST_PROFILES]):
        return None
    figure = PanelFigure(len(shown), SMALL)
    if len(present) > len(shown):
        figure.note = f"The first {len(shown)} of {len(present):,} are shown."
    for profile in shown:
        axes = figure.panel(profile.name, y="Rise")
        rise: Floats = profile.objectives - outcome.objective
        limit = profile.threshold - outcome.objective
        limit = limit if 0 < limit < math.inf else 1.0
        near = np.flatnonzero(rise <= max(_ABOVE_THRESHOLD * limit, rise.min()))
        first, last = profile.values[[max(near[0] - 1, 0), min(near[-1] + 1, len(rise) - 1)]]
        pad = max(np.ptp(profile.values[near]) * 0.15, (last - first) * 0.002)
        span = max(first, profile.values[near[0]] - pad), min(last, profile.values[near[-1]] + pad)
        axes.plot(profile.values, np.minimum(rise, 1e6 * limit), ".-", color=COLOURS[0], ms=3, lw=1)
        axes.axhline(limit, color=COLOURS[1], linewidth=0.8, linestyle="--")
        axes.axvline(profile.estimate, color=FAINT, linewidth=0.8, zorder=0)
        axes.set_ylim(min(0, rise.min()) - 0.15 * limit, _ABOVE_THRESHOLD * limit)
        if span[0] < span[1]:
            axes.set_xlim(span[0] - pad / 3, span[1] + pad / 3)
    return figure

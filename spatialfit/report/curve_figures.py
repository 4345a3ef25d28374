"""The figures of curves: influence against distance, the response against sums, and profiles."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from spatialfit.arrays import Floats
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.inference.covariates import ResponseCurve
from spatialfit.inference.curves import InfluenceCurve
from spatialfit.inference.effects import Effect
from spatialfit.inference.intervals import Interval, Profile
from spatialfit.report.panels import (
    COLOURS,
    FAINT,
    INK,
    LARGE,
    MOST_MARKS,
    SMALL,
    PanelFigure,
    text,
)
from spatialfit.report.wording import distance_label, effect_label, prediction_name, response_name

_AxisRange = tuple[float, float]
_MOST_PROFILES = 60  # twelve rows of panels; the table has every interval
# A band may extend the axis by this share of the curves' height, and is cut off beyond it. Else the
# wide band of a rare level would flatten every curve.
_BAND_ROOM = 0.25
_PROFILE_HEIGHT = 4  # in thresholds: a parabola is then drawn over twice the interval's width


def influence(problem: Problem, curves: Sequence[InfluenceCurve]) -> PanelFigure | None:
    """The influence curves, with the same limits for all levels of a sum; None if there are none.

    Each sum has one panel. If any has more levels than there are colours, each level has its own.
    """
    if not curves:
        return None
    by_sum: dict[str, list[InfluenceCurve]] = {}
    for curve in curves:
        by_sum.setdefault(curve.effect.table, []).append(curve)
    groups = list(by_sum.values())
    if max(map(len, groups)) > len(COLOURS):
        return _panel_for_each_level(problem, groups)
    figure = PanelFigure(len(groups), LARGE)
    for group in groups:
        effect = group[0].effect
        axes = figure.add_panel(
            effect.title, distance_label(problem), effect_label(problem, effect)
        )
        _draw_curves(axes, group, legend=bool(effect.level))
        x_range, y_range = _shared_ranges(group)
        axes.set(xlim=x_range, ylim=y_range)
    return figure


def _panel_for_each_level(
    problem: Problem, groups: Sequence[Sequence[InfluenceCurve]]
) -> PanelFigure:
    """Small panels have no room to label their vertical axes, so a heading does that."""
    heading = "; ".join(dict.fromkeys(effect_label(problem, group[0].effect) for group in groups))
    figure = PanelFigure(sum(map(len, groups)), SMALL, heading)
    figure.note = f"Upright axes: {heading[0].lower()}{heading[1:]}."
    for group in groups:
        x_range, y_range = _shared_ranges(group)
        for curve in group:
            title = _level_title(curve.effect, several_sums=len(groups) > 1)
            axes = figure.add_panel(title, distance_label(problem))
            _draw_curves(axes, [curve], legend=False)
            axes.set(xlim=x_range, ylim=y_range)
    return figure


def _level_title(effect: Effect, several_sums: bool) -> str:
    title = effect.level
    if several_sums or not effect.level:
        title = ": ".join(filter(None, [effect.title, effect.level]))
    return f"{title} ({effect.count:,} pairs)" if effect.unit == "object" else title


def _draw_curves(axes: Axes, curves: Sequence[InfluenceCurve], legend: bool) -> None:
    axes.axhline(0, color=FAINT, linewidth=0.8)
    lines = []
    for curve, colour in zip(curves, COLOURS):
        lines += axes.plot(curve.distance, curve.influence, color=colour)
        if curve.lower is not None and curve.upper is not None:
            axes.fill_between(
                curve.distance, curve.lower, curve.upper, color=colour, alpha=0.2, lw=0
            )
    if legend:  # without the space, matplotlib hides a label that begins with an underscore
        labels = [" " + text(curve.effect.level, 40) for curve in curves]
        axes.legend(lines, labels, frameon=False, fontsize=9)


def _shared_ranges(curves: Sequence[InfluenceCurve]) -> tuple[_AxisRange, _AxisRange]:
    """Ranges of x and y that hold 0 and every curve, and as much of the bands as there is room."""
    low, high = _range_with_zero([curve.influence for curve in curves])
    band_low, band_high = _range_with_zero(
        [edge for curve in curves for edge in (curve.lower, curve.upper)]
    )
    room = _BAND_ROOM * ((high - low) or (band_high - band_low))
    low = min(low, max(band_low, low - room))
    high = max(high, min(band_high, high + room))
    padding = 0.05 * (high - low) or 1.0
    farthest = max(curve.distance[-1] for curve in curves) or 1.0
    return (0, farthest), (low - padding, high + padding)


def _range_with_zero(arrays: Sequence[Floats | None]) -> _AxisRange:
    values = np.concatenate([[0.0], *(array for array in arrays if array is not None)])
    return float(np.nanmin(values)), float(np.nanmax(values))


def response(outcome: Outcome, curves: Sequence[ResponseCurve]) -> PanelFigure | None:
    """One panel for each curve, over the measured responses; None if there are no curves.

    Under least squares the dots are partial residuals: the curve plus each point's residual. The
    other terms then do not scatter them.
    """
    if not curves:
        return None
    problem, figure = outcome.separable.problem, PanelFigure(len(curves), LARGE)
    is_partial = problem.model.criterion.quadratic and not problem.model.group
    if is_partial:
        figure.note = "Each dot is the line plus that point's residual."
    used = np.flatnonzero(problem.weights)
    shown = used[:: math.ceil(len(used) * len(curves) / MOST_MARKS)]
    for curve in curves:
        name, values = curve.covariate.name, curve.covariate.values
        label = prediction_name(problem) + ", other terms averaged" * is_partial
        axes = figure.add_panel(name, f"Fitted value of {name}", label)
        dots = problem.response
        if is_partial:
            dots = dots - outcome.fitted + np.interp(values, curve.value, curve.predicted)
        axes.plot(values[shown], dots[shown], ".", color=INK, ms=4, mew=0, alpha=0.45)
        limits = axes.get_ylim()  # a band may run far beyond the data
        axes.plot(curve.value, curve.predicted, color=COLOURS[0])
        if problem.model.group:
            limits = axes.get_ylim()
            figure.note = (
                f"The line is the {prediction_name(problem)}, while the dots are "
                f"{response_name(problem)} in each row, so they need not lie around it."
            )
        axes.fill_between(curve.value, curve.lower, curve.upper, color=COLOURS[0], alpha=0.2, lw=0)
        axes.set_ylim(limits)
    return figure


def profiles(outcome: Outcome, intervals: Sequence[Interval | None]) -> PanelFigure | None:
    """One panel for each interval that came from a profile; None if none did."""
    traced = [interval for interval in intervals if isinstance(interval, Profile)]
    if not traced:
        return None
    shown = traced[:_MOST_PROFILES]
    figure = PanelFigure(len(shown), SMALL)
    if len(traced) > len(shown):
        figure.note = f"The first {len(shown)} of {len(traced):,} are shown."
    for profile in shown:
        _draw_profile(figure.add_panel(profile.name, y_label="Rise"), profile, outcome.objective)
    return figure


def _draw_profile(axes: Axes, profile: Profile, best_objective: float) -> None:
    """Draw the objective's rise above the best, and the threshold that sets the interval's ends."""
    values = profile.values
    rise: Floats = profile.objectives - best_objective
    threshold = profile.threshold - best_objective
    if not 0 < threshold < math.inf:
        threshold = 1.0
    top = _PROFILE_HEIGHT * threshold
    axes.plot(values, np.minimum(rise, 1e6 * threshold), ".-", color=COLOURS[0], ms=3, lw=1)
    axes.axhline(threshold, color=COLOURS[1], linewidth=0.8, linestyle="--")
    axes.axvline(profile.estimate, color=FAINT, linewidth=0.8, zorder=0)
    axes.set_ylim(min(0, rise.min()) - 0.15 * threshold, top)

    # Show the values whose rise is in view, and part of the way to the next one on each side.
    in_view = np.flatnonzero(rise <= max(top, rise.min()))
    before = values[max(in_view[0] - 1, 0)]
    after = values[min(in_view[-1] + 1, len(values) - 1)]
    padding = max(np.ptp(values[in_view]) * 0.15, (after - before) * 0.002)
    left = max(before, values[in_view[0]] - padding)
    right = min(after, values[in_view[-1]] + padding)
    if left < right:
        axes.set_xlim(left - padding / 3, right + padding / 3)

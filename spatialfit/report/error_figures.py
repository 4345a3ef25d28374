"""The figures that check a model's errors: agreement, residuals, variogram and random effects.

`expected`, of shape (points,), is the fitted mean of the response.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.diagnostics.autocorrelation import Variogram
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.report.panels import COLOURS, FAINT, INK, LARGE, MOST_MARKS, PanelFigure, text
from spatialfit.report.summary import EstimateRow
from spatialfit.report.wording import distance_label, response_name

_MOST_NAMED = 30  # levels whose names fit beside a large panel
_BAND = (0.025, 0.975)  # the 95% that the report's caption names


def agreement(problem: Problem, expected: Floats) -> PanelFigure:
    """The measured response against the expected one, with the line where they are equal."""
    figure = PanelFigure(1, LARGE)
    axes = figure.add_panel("", "Predicted", f"Measured {response_name(problem)}")
    shown = slice(None, None, len(expected) // MOST_MARKS + 1)
    axes.scatter(expected[shown], problem.response[shown], s=10, color=COLOURS[0], alpha=0.5, lw=0)
    middle = float(expected[np.isfinite(expected)].mean())
    axes.axline((middle, middle), slope=1, color=INK, linewidth=0.8)
    if problem.detection_limits:
        figure.note = "A value beyond a limit counts as that limit, on both axes."
    return figure


def residuals(fitted_model: FittedModel, quantile_residuals: Floats | None) -> PanelFigure | None:
    """A normal Q-Q plot of the residuals, and them against the prediction; None without any."""
    from scipy.special import betaincinv, ndtri

    if quantile_residuals is None:
        return None
    finite = np.flatnonzero(np.isfinite(quantile_residuals))
    count = len(finite)
    if not count:
        return None
    figure = PanelFigure(2, LARGE)
    # Evenly spaced ranks, with the first and the last: a wrong distribution shows in its tails.
    ranks = np.linspace(1, count, min(count, MOST_MARKS)).round().astype(np.intp)
    normal = ndtri((ranks - 0.5) / count)
    axes = figure.add_panel("", "Quantile of the standard normal", "Quantile residual")
    # The r-th smallest of n uniform numbers has the distribution Beta(r, n + 1 - r).
    low, high = (ndtri(betaincinv(ranks, count + 1 - ranks, share)) for share in _BAND)
    axes.fill_between(normal, low, high, color=FAINT, alpha=0.4, lw=0)
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    ordered = np.sort(quantile_residuals[finite])
    axes.scatter(normal, ordered[ranks - 1], s=8, color=COLOURS[0], lw=0)

    axes = figure.add_panel("", "Predicted", "Quantile residual")
    axes.axhline(0, color=INK, linewidth=0.8)
    shown, units = finite[ranks - 1], fitted_model.units
    expected = fitted_model.distribution.expected_summaries[units.codes]
    if units.noun != "point":
        figure.note = f"Each dot is one {units.noun} of rows."
    axes.scatter(
        expected[shown], quantile_residuals[shown], s=10, color=COLOURS[0], alpha=0.5, lw=0
    )
    return figure


def variogram(problem: Problem, classes: Variogram | None) -> PanelFigure | None:
    """The semivariance in each of the `classes` of distance, with any fitted curve."""
    if classes is None:
        return None
    figure = PanelFigure(1, LARGE)
    axes = figure.add_panel("", f"{distance_label(problem)} between points", "Semivariance")
    axes.axhline(1, color=FAINT, linewidth=0.8)
    sizes = 8 + 50 * classes.pairs / classes.pairs.max()
    axes.scatter(classes.distance, classes.semivariance, s=sizes, color=COLOURS[0], lw=0, zorder=3)
    figure.note = "Larger dots rest on more pairs."
    if classes.fitted is not None:
        axes.plot(classes.distance, classes.fitted, color=COLOURS[1])
        figure.note += (
            " The curve is the correlation that was fitted, which the dots should follow."
        )
    axes.set(xlim=(0, None), ylim=(0, 1.15 * max(1.0, np.nanmax(classes.semivariance))))
    return figure


def random_effects(rows: Sequence[EstimateRow]) -> PanelFigure | None:
    """A caterpillar plot for each random estimate: its levels in order, with their intervals."""
    names = dict.fromkeys(row.estimate for row in rows)
    if not names:
        return None
    figure = PanelFigure(len(names), LARGE)
    for name in names:
        levels = [row for row in rows if row.estimate == name]
        levels.sort(key=lambda row: row.value or 0)
        named = len(levels) <= _MOST_NAMED
        margins = (1.0 if named else 0.4, *LARGE.margins[1:])
        axes = figure.add_panel("", name, "" if named else f"{len(levels):,} levels", margins)
        numbers = np.array([(row.value, row.lower, row.upper) for row in levels], dtype=float)
        value, lower, upper = numbers.T
        heights = np.arange(len(levels))
        axes.axvline(0, color=FAINT, linewidth=0.8)
        axes.hlines(heights, lower, upper, color=COLOURS[0], alpha=0.6, lw=1.2 if named else 0.5)
        axes.scatter(value, heights, s=14 if named else 3, color=COLOURS[0], lw=0)
        axes.set_yticks([])
        if named:
            beside = axes.get_yaxis_transform()
            for height, row in enumerate(levels):
                label = text(row.level, 14)
                axes.text(-0.02, height, label, size=7, ha="right", va="center", transform=beside)
    return figure

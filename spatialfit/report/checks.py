"""The figures that check a model's errors: quantile residuals, a variogram and random effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.diagnostics.autocorrelation import Variogram
from spatialfit.report.narrative import distance_label, response_name
from spatialfit.report.panels import COLOURS, FAINT, INK, LARGE, MOST_MARKS, PanelFigure, text
from spatialfit.report.summary import EstimateRow

_MOST_NAMED = 30  # levels whose names fit beside a large panel
_BAND = (0.025, 0.975)  # the 95% that the caption names


def agreement(problem: Problem, expected: Floats) -> PanelFigure:
    figure = PanelFigure(1, LARGE)
    axes = figure.panel("", "Predicted", f"Measured {response_name(problem)}")
    some = slice(None, None, len(expected) // MOST_MARKS + 1)
    axes.scatter(expected[some], problem.response[some], s=10, color=COLOURS[0], alpha=0.5, lw=0)
    middle = float(expected[np.isfinite(expected)].mean())
    axes.axline((middle, middle), slope=1, color=INK, linewidth=0.8)
    return figure


def residuals(quantiles: Floats | None, expected: Floats) -> PanelFigure | None:
    from scipy.special import betaincinv, ndtri

    if quantiles is None or not (known := np.isfinite(quantiles)).any():
        return None
    figure, count = PanelFigure(2, LARGE), int(known.sum())
    # Evenly spaced ranks, with the first and the last: those are where a family fails.
    ranks = np.linspace(1, count, min(count, MOST_MARKS)).round().astype(np.intp)
    normal = ndtri((ranks - 0.5) / count)
    axes = figure.panel("", "Quantile of the standard normal", "Quantile residual")
    low, high = (ndtri(betaincinv(ranks, count + 1 - ranks, share)) for share in _BAND)
    axes.fill_between(normal, low, high, color=FAINT, alpha=0.4, lw=0)
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.8)
    axes.scatter(normal, np.sort(quantiles[known])[ranks - 1], s=8, color=COLOURS[0], lw=0)
    axes = figure.panel("", "Predicted", "Quantile residual")
    axes.axhline(0, color=INK, linewidth=0.8)
    some = np.flatnonzero(known)[ranks - 1]
    axes.scatter(expected[some], quantiles[some], s=10, color=COLOURS[0], alpha=0.5, lw=0)
    return figure


def variogram(problem: Problem, found: Variogram | None) -> PanelFigure | None:
    if found is None:
        return None
    figure = PanelFigure(1, LARGE)
    axes = figure.panel("", f"{distance_label(problem)} between points", "Semivariance")
    axes.axhline(1, color=FAINT, linewidth=0.8)
    sizes = 8 + 50 * found.pairs / found.pairs.max()
    axes.scatter(found.distance, found.semivariance, s=sizes, color=COLOURS[0], lw=0, zorder=3)
    figure.note = "Larger dots rest on more pairs."
    if found.fitted is not None:
        axes.plot(found.distance, found.fitted, color=COLOURS[1])
        figure.note += (
            " The curve is the correlation that was fitted, which the dots should follow."
        )
    axes.set(xlim=(0, None), ylim=(0, 1.15 * max(1.0, np.nanmax(found.semivariance))))
    return figure


def random_effects(rows: Sequence[EstimateRow]) -> PanelFigure | None:
    if not (names := dict.fromkeys(row.estimate for row in rows)):
        return None
    figure = PanelFigure(len(names), LARGE)
    for name in names:
        own = sorted((row for row in rows if row.estimate == name), key=lambda x: x.value or 0)
        named, places = len(own) <= _MOST_NAMED, np.arange(len(own))
        margins = (1.0 if named else 0.4, *LARGE.margins[1:])
        axes = figure.panel("", name, "" if named else f"{len(own):,} levels", margins)
        value, lower, upper = np.array([(x.value, x.lower, x.upper) for x in own], dtype=float).T
        axes.axvline(0, color=FAINT, linewidth=0.8)
        axes.hlines(places, lower, upper, color=COLOURS[0], alpha=0.6, lw=1.2 if named else 0.5)
        axes.scatter(value, places, s=14 if named else 3, color=COLOURS[0], lw=0)
        axes.set_yticks([])
        for place, row in enumerate(own if named else ()):
            axes.text(
                -0.02, place, text(row.level, 14), size=7, ha="right", va="center",
                transform=axes.get_yaxis_transform(),
            )  # fmt: skip
    return figure

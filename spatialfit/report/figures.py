"""The figures of a fit. They are matplotlib Figures that belong to no pyplot window."""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spatialfit.arrays import Floats
from spatialfit.backends.running import Outcome
from spatialfit.errors import printable
from spatialfit.inference.curves import Curve
from spatialfit.inference.profiles import Profile
from spatialfit.language.printing import show
from spatialfit.report.surface import View, main_plot, predicted_surface
from spatialfit.results.folder import SOFTWARE

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # colour-blind safe
_INK, _FAINT = "#333333", "#bbbbbb"
_MOST_MARKS = 20_000
_MOST_PANELS = 60


def _text(words: str, most: int = 60) -> str:
    """Users' words as plain text: matplotlib would read dollar signs as mathematics."""
    plain = printable(words)
    return (plain if len(plain) <= most else plain[: most - 1] + "…").replace("$", r"\$")


def _panels(count: int, across: int, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    across = min(across, count)
    down = math.ceil(count / across)
    figure = Figure((size[0] * across, size[1] * down + 0.3), layout="constrained")
    panels = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8 if count > 2 else 9)
    return figure, panels


def influence(outcome: Outcome, curves: Sequence[Curve]) -> Figure | None:
    """Up to six levels share a panel; more get one each, as so many colours cannot be told."""
    if not curves:
        return None
    tables = list(dict.fromkeys(curve.table for curve in curves))
    groups = [[curve for curve in curves if curve.table == table] for table in tables]
    apart = max(map(len, groups)) > len(_COLOURS)
    groups = [[curve] for curve in curves] if apart else groups
    figure, panels = _panels(
        len(groups), 4 if apart else 2, (2.3, 1.8) if apart else (7 / len(groups[:2]) ** 0.6, 3.8)
    )
    for axes, group in zip(panels, groups):
        axes.axhline(0, color=_FAINT, linewidth=0.8)
        lines = []
        for curve, colour in zip(group, _COLOURS):
            lines += axes.plot(curve.distance, curve.influence, color=colour)
            if curve.lower is not None and curve.upper is not None:
                axes.fill_between(
                    curve.distance, curve.lower, curve.upper, color=colour, alpha=0.2, lw=0
                )
        if apart:
            owner = f"{group[0].table}: " if len(tables) > 1 else ""
            axes.set_title(
                f"{_text(owner + group[0].label, 18)} ({group[0].pairs:,} pairs)", size=9
            )
        elif len(group) > 1:
            labels = [_text(curve.label) + " " for curve in group]
            axes.legend(lines, labels, title=_text(group[0].table), frameon=False, fontsize=9)
        elif len(groups) > 1:
            axes.set_title(_text(group[0].table), size=10)
    figure.supxlabel("Distance", size=10)
    response = show(outcome.separable.problem.model.response)
    figure.supylabel(f"One object's effect on {_text(response, 32)}", size=10)
    return figure


def agreement(outcome: Outcome) -> Figure:
    problem = outcome.separable.problem
    figure, (axes,) = _panels(1, 1, (4.6, 4.2))
    some = slice(None, None, len(outcome.fitted) // _MOST_MARKS + 1)
    axes.scatter(
        outcome.fitted[some], problem.response[some], s=10, color=_COLOURS[0], alpha=0.5, lw=0
    )
    middle = float(outcome.fitted.mean())
    axes.axline((middle, middle), slope=1, color=_INK, linewidth=0.8)
    axes.set(xlabel="Predicted", ylabel=f"Measured {_text(show(problem.model.response), 40)}")
    return figure


def _map(outcome: Outcome, view: View) -> tuple[Figure, Axes]:
    dataset = outcome.separable.problem.dataset
    assert dataset.places is not None
    xy = dataset.places.xy[view.points]
    width, height = np.ptp(xy, axis=0)
    shape = float(np.clip(height / width, 0.3, 1.0)) if width else 1.0
    figure, (axes,) = _panels(1, 1, (7.5, 0.4 + 5.8 * shape))
    degrees = dataset.places.crs is not None and dataset.places.crs.is_geographic
    axes.set_aspect(1 / max(math.cos(math.radians(xy[0, 1])), 0.05) if degrees else 1)
    axes.set(xlabel="Longitude" if degrees else "x", ylabel="Latitude" if degrees else "y")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(nbins=6)
    return figure, axes


def residual_map(outcome: Outcome) -> Figure | None:
    problem = outcome.separable.problem
    if problem.dataset.places is None:
        return None
    view = main_plot(problem, outcome.fitted)
    figure, axes = _map(outcome, view)
    for reach in problem.dataset.reach.values():
        if reach.places is not None:
            xy = reach.places.xy
            if reach.groups is not None:
                xy = xy[np.isin(reach.groups[1], reach.groups[0][view.points])]
            xy = xy[:: len(xy) // _MOST_MARKS + 1]
            axes.scatter(xy[:, 0], xy[:, 1], s=3 if len(xy) > 2000 else 8, color=_FAINT, lw=0)
    shown = np.flatnonzero(view.points)[:: int(view.points.sum()) // _MOST_MARKS + 1]
    residuals = (problem.response - outcome.fitted)[shown]
    limit = float(np.quantile(np.abs(residuals), 0.99)) or 1.0
    size = float(np.clip(15_000 / len(shown), 3, 45))
    style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": _INK}
    x, y = problem.dataset.places.xy[shown].T
    marks = axes.scatter(x, y, c=residuals, s=size, lw=size / 100, **style)
    figure.colorbar(marks, label="Measured less predicted", shrink=0.85)
    axes.set_title(_text(view.name), size=10)
    return figure


def surface(outcome: Outcome, estimates: dict[str, Any]) -> Figure | None:
    problem = outcome.separable.problem
    view = main_plot(problem, outcome.fitted)
    found = predicted_surface(problem, estimates, view)
    if found is None or np.isnan(found[1]).all():
        return None
    raster, image = found
    figure, axes = _map(outcome, view)
    right, bottom = (
        raster.left + raster.columns * raster.step,
        raster.top - raster.rows * raster.step,
    )
    low, high = np.nanquantile(image, [0.005, 0.995])
    extent = (raster.left, right, bottom, raster.top)
    picture = axes.imshow(image, extent=extent, vmin=low, vmax=high, aspect=axes.get_aspect())
    figure.colorbar(
        picture, label=f"Predicted {_text(show(problem.model.response), 30)}", shrink=0.85
    )
    axes.set_title(_text(", ".join(f"{k} = {v}" for k, v in view.held.items()), 90), size=9)
    return figure


def profiles(outcome: Outcome, traced: Sequence[Profile | None]) -> Figure | None:
    parameters = outcome.separable.problem.parameters
    shown = [(p, profile) for p, profile in enumerate(traced) if profile][:_MOST_PANELS]
    if not shown:
        return None
    figure, panels = _panels(len(shown), 5, (1.95, 1.6) if len(shown) > 3 else (3, 2.4))
    for axes, (position, profile) in zip(panels, shown):
        rise: Floats = profile.objectives - outcome.objective
        limit = profile.threshold - outcome.objective
        limit = limit if 0 < limit < math.inf else 1.0
        near = np.flatnonzero(rise <= 4 * limit)
        first, last = profile.values[[max(near[0] - 1, 0), min(near[-1] + 1, len(rise) - 1)]]
        pad = max(np.ptp(profile.values[near]) * 0.15, (last - first) * 0.002)
        span = max(first, profile.values[near[0]] - pad), min(last, profile.values[near[-1]] + pad)
        axes.plot(
            profile.values, np.minimum(rise, 1e6 * limit), ".-", color=_COLOURS[0], ms=3, lw=1
        )
        axes.axhline(limit, color=_COLOURS[1], linewidth=0.8, linestyle="--")
        axes.axvline(outcome.solution.values[position], color=_FAINT, linewidth=0.8, zorder=0)
        axes.set_ylim(min(0, rise.min()) - 0.15 * limit, 4 * limit)
        if span[0] < span[1]:
            axes.set_xlim(span[0] - pad / 3, span[1] + pad / 3)
        axes.locator_params(nbins=3)
        axes.set_title(_text(parameters[position].name, 24), size=9)
    figure.supylabel("Rise of the objective", size=10)
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a label's script may be missing from the font
        figure.savefig(buffer, format="png", dpi=130, metadata={"Software": SOFTWARE})
    return buffer.getvalue()

"""Make a fit's figures by name. matplotlib is imported only when one is made."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from spatialfit.api.result import FitResult
from spatialfit.api.tables import random_effect_rows
from spatialfit.report.pictures import Pictures
from spatialfit.storage.folder import FIGURE_NAMES

if TYPE_CHECKING:
    from spatialfit.report.panels import PanelFigure


def make_figure(result: FitResult, name: str) -> PanelFigure | None:
    """The figure with one of the `FIGURE_NAMES`, or None if the fit has nothing to show in it."""
    from spatialfit.report import curve_figures, error_figures, map_figures

    problem = result.problem
    expected = result.fitted_model.distribution.expected
    intervals = result.uncertainty.intervals or ()
    makers: dict[str, Callable[[], PanelFigure | None]] = {
        "influence": lambda: curve_figures.influence(problem, result.curves),
        "response": lambda: curve_figures.response(result.outcome, result.response_curves),
        "profiles": lambda: curve_figures.profiles(result.outcome, intervals),
        "map": lambda: map_figures.residual_map(problem, expected),
        "surface": lambda: map_figures.surface(problem, result.estimates),
        "agreement": lambda: error_figures.agreement(problem, expected),
        "residuals": lambda: error_figures.residuals(
            result.fitted_model, result.quantile_residuals
        ),
        "variogram": lambda: error_figures.variogram(problem, result.variogram),
        "random": lambda: error_figures.random_effects(random_effect_rows(result)),
    }
    return makers[name]()


def draw_pictures(result: FitResult) -> Pictures:
    """Every figure that the fit has something to show in, drawn as an image."""
    from spatialfit.report.panels import rasterise

    return rasterise({name: make_figure(result, name) for name in FIGURE_NAMES})

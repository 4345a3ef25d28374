"""The report's figures as matplotlib Figures. Each is None if the fit has nothing to show."""

from __future__ import annotations

import warnings

from matplotlib.figure import Figure

from spatialfit.api.fit import Fit
from spatialfit.report.fonts import make_legible

__all__ = [
    "agreement",
    "influence",
    "profiles",
    "random_effects",
    "residual_map",
    "residuals",
    "surface",
    "variogram",
]


def _figure(fit: Fit, name: str) -> Figure | None:
    figure = fit._outputs.figure(name)
    for text in make_legible([figure] if figure else []):
        warnings.warn(text, stacklevel=3)
    return figure


def influence(fit: Fit) -> Figure | None:
    """Influence curves by level, with bands if the fit has a bootstrap."""
    return _figure(fit, "influence")


def agreement(fit: Fit) -> Figure:
    """Measured against predicted."""
    figure = _figure(fit, "agreement")
    assert figure is not None
    return figure


def residual_map(fit: Fit) -> Figure | None:
    """Each plot's objects or landscape, and its points coloured by residual."""
    return _figure(fit, "map")


def surface(fit: Fit) -> Figure | None:
    """The prediction across each plot."""
    return _figure(fit, "surface")


def profiles(fit: Fit) -> Figure | None:
    """The profiles that `Fit.with_uncertainty` traced."""
    return _figure(fit, "profiles")


def residuals(fit: Fit) -> Figure | None:
    """Quantile residuals against the normal's quantiles, and against the prediction."""
    return _figure(fit, "residuals")


def variogram(fit: Fit) -> Figure | None:
    """The residuals' variogram, with the fitted one under `correlated`."""
    return _figure(fit, "variogram")


def random_effects(fit: Fit) -> Figure | None:
    """The levels of each random estimate, with their intervals."""
    return _figure(fit, "random")

"""The figures of a fit's report, as matplotlib Figures to save or change.

    spatialfit.plots.influence(fit).savefig("curves.pdf")

They belong to no pyplot window. If no installed font can draw a label, the figure shows a number in
its place, and a UserWarning says which is which.
"""

from __future__ import annotations

import warnings

from matplotlib.figure import Figure

from spatialfit.api.figures import make_figure
from spatialfit.api.fit import Fit, result_of
from spatialfit.report.fonts import make_legible

__all__ = [
    "agreement",
    "influence",
    "profiles",
    "random_effects",
    "residual_map",
    "residuals",
    "response",
    "surface",
    "variogram",
]


def _figure(fit: Fit, name: str) -> Figure | None:
    figure = make_figure(result_of(fit), name)
    for diagnostic in make_legible([figure] if figure else []):
        warnings.warn(str(diagnostic), stacklevel=3)
    return figure


def influence(fit: Fit) -> Figure | None:
    """Plot the influence of a neighbour against its distance, for each level of each sum.

    Args:
        fit: The fit. The curves have bands if it is from `with_uncertainty(bootstrap=...)`.

    Returns:
        The figure, or None if the model has no sum, integral or mean over neighbours.
    """
    return _figure(fit, "influence")


def response(fit: Fit) -> Figure | None:
    """Plot the response against the fitted value of each sum, integral or mean.

    Args:
        fit: The fit.

    Returns:
        The figure, with the mean prediction and its confidence band in each of up to 12 panels; or
        None if the model has no sum, integral or mean that varies between the points. Under least
        squares the dots are partial residuals.
    """
    return _figure(fit, "response")


def agreement(fit: Fit) -> Figure:
    """Plot the measured response against the predicted one.

    Args:
        fit: The fit.

    Returns:
        The figure, with a line where the two are equal.
    """
    figure = _figure(fit, "agreement")
    assert figure is not None
    return figure


def residual_map(fit: Fit) -> Figure | None:
    """Map the points, coloured by their residuals, over each plot's objects or landscape.

    Args:
        fit: The fit.

    Returns:
        The figure, with a panel for each of up to 100 plots; or None if the points have no
        coordinates.
    """
    return _figure(fit, "map")


def surface(fit: Fit) -> Figure | None:
    """Map the prediction across each plot, with the points' other columns at typical values.

    Args:
        fit: The fit.

    Returns:
        The figure, with a panel for each of up to 100 plots; or None if the points have no
        coordinates or neighbours, or the map needs a level that was not fitted.
    """
    return _figure(fit, "surface")


def profiles(fit: Fit) -> Figure | None:
    """Plot how the objective rises as each estimate is held away from its best value.

    Args:
        fit: A fit from `with_uncertainty`.

    Returns:
        The figure, with a panel for each of up to 60 estimates; or None if the fit has no
        profile-likelihood intervals.
    """
    return _figure(fit, "profiles")


def residuals(fit: Fit) -> Figure | None:
    """Plot the quantile residuals against the normal's quantiles, and against the prediction.

    Args:
        fit: The fit.

    Returns:
        The figure, or None if the fit has no `quantile_residuals`.
    """
    return _figure(fit, "residuals")


def variogram(fit: Fit) -> Figure | None:
    """Plot the variogram of the residuals, with the fitted curve if the errors are `correlated`.

    Args:
        fit: The fit.

    Returns:
        The figure, or None if the points are too few, have no coordinates or are fitted exactly.
    """
    return _figure(fit, "variogram")


def random_effects(fit: Fit) -> Figure | None:
    """Plot the levels of each random estimate in order, with their intervals.

    Args:
        fit: The fit.

    Returns:
        The figure, or None if the model has no random estimate.
    """
    return _figure(fit, "random")

"""The report's figures as matplotlib Figures. Each is None if the fit has nothing to show."""

from __future__ import annotations

from matplotlib.figure import Figure

from spatialfit.api.fit import Fit
from spatialfit.report import figures

__all__ = ["agreement", "influence", "profiles", "residual_map", "surface"]


def influence(fit: Fit) -> Figure | None:
    """Influence curves by level, with bands if the fit has a bootstrap."""
    return figures.influence(fit._outcome, fit._outputs.curves)


def agreement(fit: Fit) -> Figure:
    """Measured against predicted."""
    return figures.agreement(fit._outcome)


def residual_map(fit: Fit) -> Figure | None:
    """The objects, and the points coloured by residual."""
    return figures.residual_map(fit._outcome)


def surface(fit: Fit) -> Figure | None:
    """The prediction across the map."""
    return figures.surface(fit._outcome, fit.estimates)


def profiles(fit: Fit) -> Figure | None:
    """The profiles that `Fit.with_uncertainty` traced."""
    return figures.profiles(fit._outcome, fit._uncertainty.profiles or ())

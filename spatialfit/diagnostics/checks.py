"""Run every check of a finished fit, in the order in which a user should read the warnings."""

from __future__ import annotations

from collections.abc import Iterator

from spatialfit.diagnostic import Diagnostic, from_plugin
from spatialfit.diagnostics.autocorrelation import Moran
from spatialfit.diagnostics.bounds import check_bounds
from spatialfit.diagnostics.correlated_errors import check_autocorrelation, check_fitted_range
from spatialfit.diagnostics.density import check_density
from spatialfit.diagnostics.identifiability import (
    check_enough_points,
    check_identifiable,
    check_informed,
)
from spatialfit.diagnostics.outliers import check_outliers
from spatialfit.diagnostics.overdispersion import check_counts, check_proportions
from spatialfit.diagnostics.random_effects import check_random_effects
from spatialfit.diagnostics.separation import check_separation
from spatialfit.diagnostics.uneven_spread import check_even_spread
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.standard_errors import Covariance
from spatialfit.inference.statistics import count_observations
from spatialfit.inference.uncertainty import Uncertainty


def diagnose_fit(
    fitted_model: FittedModel, covariance: Covariance, moran: Moran | None, uncertainty: Uncertainty
) -> Iterator[Diagnostic]:
    """Yield the warnings about a fit's data, its search, its estimates and its errors.

    The standard errors and intervals of a block bootstrap allow for errors that are not what the
    model says, so those are then not checked. Tests do not allow for them.
    """
    yield from fitted_model.problem.warnings
    yield from map(from_plugin, fitted_model.outcome.solution.warnings)

    yield from check_informed(fitted_model)
    yield from check_bounds(fitted_model, covariance)
    yield from check_identifiable(fitted_model, covariance)
    yield from check_density(fitted_model)
    yield from check_random_effects(fitted_model)
    yield from check_fitted_range(fitted_model)
    yield from check_enough_points(fitted_model)

    # Residuals say nothing if they are rounding, or if there are no more points than estimates.
    points = count_observations(fitted_model.problem)
    has_residuals = points > fitted_model.estimated and not fitted_model.is_exact
    if has_residuals:
        yield from check_outliers(fitted_model, covariance)
    yield from check_separation(fitted_model)
    about_errors = _check_errors(fitted_model, covariance, moran, has_residuals)
    if not uncertainty.blocked:
        yield from about_errors
    elif uncertainty.tests and uncertainty.tests.each and next(about_errors, None):
        yield Diagnostic(
            "test-assumes-errors",
            "the errors are not as the model says. The block bootstrap allows for that, but the "
            "tests do not, so their p-values may be too small",
            "Fit without --blocks to see how to model the errors.",
        )


def _check_errors(
    fitted_model: FittedModel, covariance: Covariance, moran: Moran | None, has_residuals: bool
) -> Iterator[Diagnostic]:
    if has_residuals:
        yield from check_counts(fitted_model, covariance.estimated)
        yield from check_proportions(fitted_model, covariance.estimated)
        yield from check_even_spread(fitted_model)
    yield from check_autocorrelation(fitted_model, moran)

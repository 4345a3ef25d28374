"""Check that the data determine each estimate, and can tell it apart from the others."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.wording import parameter_names
from spatialfit.errors import counted, some
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.standard_errors import Covariance


def check_informed(fitted_model: FittedModel) -> Iterator[Diagnostic]:
    """Warn of estimates of the model on which no point depends, at any values."""
    parameters, in_model = fitted_model.parameters, fitted_model.problem.model.modelled.estimates
    estimates = [item.estimate for item in parameters.items]
    needed = np.array([x.name in in_model and not x.random for x in estimates], dtype=bool)
    if (uninformed := needed & ~parameters.informed).any():
        yield Diagnostic(
            "not-informed",
            f"the data cannot inform {parameter_names(parameters, uninformed)}: no point has such "
            "a neighbour within reach or depends on it otherwise, so it is null",
            "Pool rare levels, or ignore it.",
        )


def check_identifiable(fitted_model: FittedModel, covariance: Covariance) -> Iterator[Diagnostic]:
    """Warn of estimates for which other values fit as well, or almost as well."""
    parameters = fitted_model.parameters
    if covariance.skipped:
        yield Diagnostic(
            "standard-errors-skipped",
            "stopped before the standard errors and the check that the estimates can be told "
            "apart, so AIC counts them all",
            "Allow more time to get them.",
        )
    # The errors' parameters, which come after the model's, have checks of their own.
    of_model = np.arange(len(parameters)) < len(fitted_model.problem.parameters)
    if (idle := covariance.idle & of_model).any():
        yield Diagnostic(
            "no-effect",
            f"{parameter_names(parameters, idle)}: no effect on this fit (an amplitude is 0, "
            "or nothing is within the fitted radius), so the value is arbitrary",
            "Do not report it.",
        )
    if covariance.confounded.any():
        yield Diagnostic(
            "not-identifiable",
            f"{parameter_names(parameters, covariance.confounded)}: not identifiable; other "
            "values fit exactly as well",
            "Make one of them a constant, or fix one level with 'subject to'.",
        )
    if covariance.trade_offs:
        pairs = [
            f"{parameters[i].name} with {parameters[j].name} ({correlation:+.4f})"
            for i, j, correlation in covariance.trade_offs
        ]
        yield Diagnostic(
            "trade-off",
            "these estimates trade off almost perfectly (correlation in brackets): "
            f"{some(pairs, 4)}",
            "Read the curve and not the numbers.",
        )


def check_enough_points(fitted_model: FittedModel) -> Iterator[Diagnostic]:
    """Warn if there are no more points, or groups of them, than estimates."""
    units, estimates = fitted_model.units, fitted_model.estimated
    if units.count <= estimates:
        yield Diagnostic(
            "too-few-points",
            f"{counted(units.count, units.noun)} cannot settle {counted(estimates, 'estimate')}",
            "Make some of them constants, or pool their levels.",
        )

"""Check for estimates that ended at one of their declared bounds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.wording import parameter_names
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.standard_errors import Covariance
from spatialfit.inference.statistics import is_estimated


def check_bounds(fitted_model: FittedModel, covariance: Covariance) -> Iterator[Diagnostic]:
    """One warning for each estimate and side, which names all its levels at that bound."""
    parameters = fitted_model.parameters
    # A value that is arbitrary has its own warning, and is at a bound only by accident.
    determined = is_estimated(parameters) & ~covariance.idle & ~covariance.confounded
    estimate_names = np.array([item.estimate.name for item in parameters.items])
    for side, bounds in (("lower", parameters.lower), ("upper", parameters.upper)):
        for name in fitted_model.problem.model.estimates:
            at_bound = (estimate_names == name) & determined & (fitted_model.values == bounds)
            if not at_bound.any():
                continue
            bound = bounds[at_bound][0] + 0.0  # adding 0 turns -0 into 0
            remedy = "A wider range may fit better."
            if bound == 0:  # this states a sign, which is knowledge and not a range to search
                sign = "positive" if side == "lower" else "negative"
                remedy = f"The data show no {sign} value, so report it as 0 or drop it."
            names = parameter_names(parameters, at_bound)
            verb = "is at its" if at_bound.sum() == 1 else "are at their"
            yield Diagnostic("at-bound", f"{names} {verb} {side} bound, {bound:g}", remedy)

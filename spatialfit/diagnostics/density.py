"""Check that a density which the model writes out is normalised."""

from __future__ import annotations

from collections.abc import Iterator

from spatialfit.diagnostic import Diagnostic
from spatialfit.inference.fitted_model import FittedModel

_MAX_POINTS = 10_000  # up to which integrating the density at every point takes about a second


def check_density(fitted_model: FittedModel) -> Iterator[Diagnostic]:
    """Warn if the fitted density does not integrate to 1 over the response."""
    if fitted_model.unknowns is None or len(fitted_model.problem.points) > _MAX_POINTS:
        return
    if fitted_model.distribution.kind is None:  # asking for the kind does the integration
        yield Diagnostic(
            "density-not-normalised",
            "the density does not add up to 1 over the response, so the log-likelihood and AIC "
            "compare with no other model's, and the estimates are wrong if what it leaves out "
            "depends on them",
            "Write it with all its constants.",
        )

"""Check for separation: a fit of counts or proportions that drives some means to 0, or to 1.

If the model can fit those points perfectly, the likelihood keeps rising as an estimate grows.
"""

from __future__ import annotations

from collections.abc import Iterator

from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted
from spatialfit.inference.fitted_model import FittedModel

_MARGIN = 1e-9  # a mean this near the end of its range has a log or a logit beyond 20


def check_separation(fitted_model: FittedModel) -> Iterator[Diagnostic]:
    """Warn if any fitted mean is at the very end of its range."""
    problem = fitted_model.problem
    if problem.model.criterion.kind == "measurement":
        return
    link, means = problem.misfit.link, fitted_model.outcome.fitted
    if problem.criterion.relative:  # a relative weight may have any size, but its chance may not
        means = fitted_model.distribution.expected
    extreme = (means < link.lowest + _MARGIN) | (means > link.highest - _MARGIN)
    if extreme.any():
        yield Diagnostic(
            "separation",
            f"the fit is all but certain at {counted(int(extreme.sum()), 'point')}; if the "
            "model separates them completely, an estimate has no finite best value",
            "Give it bounds, and report its interval and not its value.",
        )

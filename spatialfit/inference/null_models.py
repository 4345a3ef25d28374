"""The models without their sums, which a comparison sets beside the user's own."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from spatialfit.backends.base import Settings
from spatialfit.errors import DataError, InfeasibleError, ModelError, SolverError
from spatialfit.inference.fitted_model import FittedModel, fitted_model
from spatialfit.inference.restricting import problem_holding
from spatialfit.inference.standard_errors import estimate_covariance
from spatialfit.inference.statistics import Statistics
from spatialfit.likelihood.fitting import solve
from spatialfit.monitor import Monitor

_SAME_FIT = 1e-4  # in log-likelihood: above the tolerance of any search


@dataclass(frozen=True, eq=False)
class ComparedModel:
    """One of the fits to compare. `time_limit` is in seconds, for each of its refits."""

    fitted_model: FittedModel
    statistics: Statistics
    time_limit: float | None


def null_models(entries: Mapping[str, ComparedModel]) -> dict[str, ComparedModel]:
    """Each model with all its amplitudes at 0, by a name of its own.

    One is left out if it cannot be fitted, or if it is the same as an earlier one or as an entry.
    """
    found: dict[str, ComparedModel] = {}
    for name, entry in entries.items():
        null, label = _without_sums(entry), f"{name} without its sums"
        others = [*entries.values(), *found.values()]
        if null and label not in entries and not any(_are_same(null, x) for x in others):
            found[label] = null
    return found


def _without_sums(entry: ComparedModel) -> ComparedModel | None:
    fit = entry.fitted_model
    if not len(positions := fit.amplitudes.positions):
        return None
    problem = problem_holding(
        fit.problem, fit.amplitudes.null_values(positions.tolist(), fit.values)
    )
    try:
        null = fitted_model(solve(problem, "auto", Settings(Monitor(entry.time_limit))))
    except (ModelError, DataError, InfeasibleError, SolverError):  # as with no background term
        return None
    identifiable = estimate_covariance(null.information(), positions[:0], ()).estimated
    return ComparedModel(null, null.statistics(identifiable), entry.time_limit)


def _are_same(first: ComparedModel, second: ComparedModel) -> bool:
    one, other = first.statistics, second.statistics
    return (
        one.parameters == other.parameters
        and math.isclose(one.rmse, other.rmse, rel_tol=_SAME_FIT)
        and abs((one.log_likelihood or 0) - (other.log_likelihood or 0)) < _SAME_FIT
    )

"""The `local` backend: a multistart local search, for models that no grid can hold.

It proves nothing. How many starts reach the best objective is the only sign that no better exists.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.backends.base import CONSTRAINTS_ONLY, Backend, Settings, Solution
from spatialfit.backends.details import Details
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.descent.candidate import Candidate, best_of
from spatialfit.descent.criterion_search import FINE, ROUGH, CriterionSearch
from spatialfit.descent.feasibility import feasible_point
from spatialfit.descent.levenberg_marquardt import CriterionObjective
from spatialfit.descent.starts import promising_starts
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import ModelError
from spatialfit.search.radii import scan_radii

_STARTS = 40  # half of them reach the best fit of the eight-parameter growth model
_SAME_OPTIMUM = 1e-5  # objectives this close, relatively, count as one optimum


class LocalBackend(Backend):
    """The best of many local optima. The option `starts` says how many."""

    solves = CONSTRAINTS_ONLY
    description = "many local searches; takes any model and proves nothing"
    exact = False
    takes_strata = True

    def takes(self, criterion: Criterion) -> bool:
        return not criterion.varying

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        settings.check_options("local", ("starts",))
        monitor = settings.monitor
        descent = CriterionObjective(separable, monitor)
        local_search = CriterionSearch(descent)
        fallback = separable.values_at(feasible_point(separable))
        count = settings.count("starts", _STARTS) if len(descent.nonlinear) else 1
        starts = promising_starts(descent, count, settings.seed)
        optima: list[Candidate] = []
        for start in starts:
            if optima and monitor.stop:
                break
            note = f"best {best_of(optima).objective:.7g}" if optima else ""
            monitor.report("starts", len(optima), len(starts), note)
            optima.append(local_search.finish(start, ROUGH))
        best = local_search.finish(best_of([*optima, descent.solved(fallback)]), FINE)
        if math.isinf(best.objective):
            raise _no_finite_objective(separable, best)
        best = scan_radii(local_search, best)
        same_as_best = best.objective * (1 + _SAME_OPTIMUM) + 1e6 * separable.problem.negligible()
        reached = max(1, sum(optimum.objective <= same_as_best for optimum in optima))
        warnings = []
        if len(optima) < count and not monitor.interrupted:
            warnings.append(
                Diagnostic(
                    "starts-cut-short",
                    f"the time limit ended the search after {len(optima)} of {count} starts",
                    "Allow more time with --time-limit.",
                )
            )
        elif reached == 1 and len(optima) > 1:
            warnings.append(
                Diagnostic(
                    "best-reached-once",
                    f"only 1 of {len(optima)} starts reached the best value, so a better one "
                    "may exist",
                    f"Try --option starts={5 * count}.",
                )
            )
        return Solution(
            "interrupted" if monitor.interrupted else "local",
            best.values,
            0.0 if monitor.interrupted else None,
            details=Details(starts=len(optima), starts_at_best=reached),
            warnings=tuple(warnings),
        )


def _no_finite_objective(separable: Separable, best: Candidate) -> ModelError:
    """The error for a search in which every start failed."""
    problem = separable.problem
    fitted = problem.checked_prediction(best.values)
    link = problem.model.criterion.link
    message = "no start gave a finite objective within the bounds and constraints"
    if math.isfinite(link.lowest):
        rule = f"above {link.lowest:g}"
        if math.isfinite(link.highest):
            rule += f" and below {link.highest:g}"
        span = f"{np.min(fitted):.3g} to {np.max(fitted):.3g}"
        message += f": a mean must be {rule}, and the model gave {span}"
    return ModelError(
        message,
        problem.model.prediction.span,
        "Narrow the bounds, add a background term, or wrap the model in exp() or logistic().",
    )

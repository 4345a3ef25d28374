"""The `local` backend: the best of many local searches, for models that no grid can hold."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.backends.base import PLAIN_FITS, Backend, Settings, Solution
from spatialfit.backends.details import Details
from spatialfit.compiler.separable import Separable
from spatialfit.criteria.base import Criterion
from spatialfit.descent.feasibility import feasible_point
from spatialfit.descent.levenberg_marquardt import Candidate, Descent
from spatialfit.descent.polish import FINE, ROUGH, Polisher, best_of
from spatialfit.descent.starts import promising_starts
from spatialfit.errors import ModelError
from spatialfit.search.radii import scan_radii

_STARTS = 40  # half of them reach the best fit of the eight-parameter growth model
_SAME = 1e-5  # objectives this close, relatively, count as one optimum


class LocalBackend(Backend):
    solves = PLAIN_FITS
    description = "many local searches; takes any model and proves nothing"
    exact = False

    def takes(self, criterion: Criterion) -> bool:
        return not criterion.varying

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        settings.check_options("local", ("starts",))
        monitor = settings.monitor
        descent = Descent(separable, monitor)
        polisher = Polisher(descent)
        fallback = separable.values_at(feasible_point(separable))
        count = settings.count("starts", _STARTS) if len(descent.nonlinear) else 1
        starts = promising_starts(descent, count, settings.seed)
        ends: list[Candidate] = []
        for start in starts:
            if ends and monitor.stop:
                break
            note = f"best {best_of(ends).objective:.7g}" if ends else ""
            monitor.report("starts", len(ends), len(starts), note)
            ends.append(polisher.finish(start, ROUGH))
        best = polisher.finish(best_of([*ends, descent.solved(fallback)]), FINE)
        if math.isinf(best.objective):
            raise _hopeless(separable, best)
        best = scan_radii(polisher, best)
        close = best.objective * (1 + _SAME) + 1e6 * separable.problem.negligible()
        reached = max(1, sum(end.objective <= close for end in ends))
        warnings = []
        if len(ends) < count and not monitor.interrupted:
            warnings.append(f"the time limit ended the search after {len(ends)} of {count} starts")
        elif reached == 1 < len(ends):
            warnings.append(
                f"only 1 of {len(ends)} starts reached the best value, so a better one may "
                f"exist; try --option starts={5 * count}"
            )
        return Solution(
            "interrupted" if monitor.interrupted else "local",
            best.values,
            0.0 if monitor.interrupted else None,
            details=Details(starts=len(ends), starts_at_best=reached),
            warnings=tuple(warnings),
        )


def _hopeless(separable: Separable, best: Candidate) -> ModelError:
    problem = separable.problem
    fitted = problem.checked_prediction(best.values)
    link = problem.model.criterion.link
    message = "no start gave a finite objective within the bounds and constraints"
    if math.isfinite(link.lowest):
        rule = f"above {link.lowest:g}" + f" and below {link.highest:g}" * (link.highest < math.inf)
        span = f"{np.min(fitted):.3g} to {np.max(fitted):.3g}"
        message += f": a mean must be {rule}, and the model gave {span}"
    return ModelError(
        message,
        problem.model.prediction.span,
        "Narrow the bounds, add a background term, or wrap the model in exp() or logistic().",
    )

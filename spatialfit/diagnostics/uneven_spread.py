"""Check for heteroscedasticity: residuals whose size changes with the fitted value.

The test is Spearman's rank correlation of the two, which one outlier cannot sway.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.criteria.family import Family
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.wording import unused_name
from spatialfit.inference.fitted_model import FittedModel

_SIGNIFICANCE = 1e-3  # strict, since most fits undergo this check
_MIN_RATIO = 1.5  # of the spreads in the outer thirds of the fit: a smaller one needs no remedy
_ROUNDING = 1e-3  # residuals this small beside the response's spread are rounding, not errors


def check_even_spread(fitted_model: FittedModel) -> Iterator[Diagnostic]:
    """Warn if the model takes the errors to have one spread, and the residuals do not."""
    from scipy.special import ndtr

    problem, distribution = fitted_model.problem, fitted_model.distribution
    criterion = distribution.criterion
    if not (criterion.quadratic or (isinstance(criterion, Family) and criterion.spread_is_even)):
        return
    used = problem.weights > 0
    measured, means = problem.response[used], distribution.mean[used]
    third = len(means) // 3
    if not third or not np.ptp(means) or (measured - means).std() < _ROUNDING * measured.std():
        return
    # Ties in the fit are put in an order that owes nothing to the residuals.
    order = np.lexsort([np.random.default_rng(0).random(len(means)), means])
    sizes = np.abs(distribution.standardised(problem.response)[used])[order]
    ranks = np.argsort(np.argsort(sizes, kind="stable"))
    z = np.corrcoef(ranks, np.arange(len(means)))[0, 1] * np.sqrt(len(means) - 1)
    at_low, at_high = float(sizes[:third].mean()), float(sizes[-third:].mean())
    smaller, larger = min(at_low, at_high), max(at_low, at_high)
    if 2 * ndtr(-abs(z)) > _SIGNIFICANCE or larger < _MIN_RATIO * smaller:
        return
    grows = at_high > at_low
    yield Diagnostic(
        "uneven-spread",
        f"the spread is uneven: residuals are {larger / max(smaller, 1e-300):.3g} times as large "
        f"where the fit is {'high' if grows else 'low'}, so intervals are unreliable",
        _remedy(problem, linear=grows and means.min() >= 0),
    )


def _remedy(problem: Problem, linear: bool) -> str:
    """Lines that let the spread follow the fit: along a line if `linear`, or else exponentially."""
    model = problem.model
    if model.correlation or model.weights:
        return "Transform the response, as with sqrt or log, or fit with --blocks."
    s0, s1 = unused_name(model, "s0"), unused_name(model, "s1")
    if not linear:
        return f"Write: estimate {s0}; estimate {s1}; minimize normal(exp({s0} + {s1} * fitted));"
    magnitude = 10 ** np.ceil(np.log10(np.abs(problem.response).max()))
    return (
        f"Write: estimate {s0} in [{magnitude / 1e6:g}, {magnitude:g}]; estimate {s1} in [0, 5]; "
        f"minimize normal({s0} + {s1} * fitted);"
    )

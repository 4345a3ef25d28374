"""Wald's test against 0, as `lm` and `glm` give it, for the estimates where it is valid.

Those are the slopes of columns that the search cannot change. The amplitude of an estimated scale,
radius or threshold is not one: the search picks the luckiest column, and `effect_tests` allows for
that. Nor is an estimate that cannot take both signs.
"""

from __future__ import annotations

import math

from spatialfit.arrays import Floats
from spatialfit.compiler.linearity import is_affine
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.language import expressions as e
from spatialfit.prediction.intervals import Sampling


def wald_tests(
    fitted_model: FittedModel, errors: Floats, sampling: Sampling | None, blocked: bool
) -> dict[int, tuple[float, float]]:
    """The t or z statistic and the two-sided p-value of each such estimate, by position.

    `errors`, (parameters,), are the standard errors, and `blocked` is whether they are a block
    bootstrap's. With random effects the degrees of freedom are Satterthwaite's.
    """
    from scipy.special import stdtr

    if sampling is None:
        return {}
    problem = fitted_model.problem
    parameters, terms = problem.parameters, e.operands("+", problem.predictor)
    searched = {name for term in terms if not is_affine(term) for name in term.estimates}
    slopes = problem.predictor.estimates - searched
    has_both_signs = (parameters.lower < 0) & (parameters.upper > 0) & ~problem.constraints.involved
    mixed = None if blocked else fitted_model.freedom
    tests = {}
    for p, item in enumerate(parameters.items):
        is_slope = item.estimate.name in slopes and not item.estimate.random
        if not (is_slope and has_both_signs[p] and errors[p] > 0):
            continue
        freedom, inflation = sampling.freedom, sampling.inflation
        if mixed and not math.isnan(mixed.residual[p]):
            freedom, inflation = mixed.residual[p], mixed.nominal[p] / mixed.residual[p]
        statistic = float(fitted_model.values[p] / errors[p] / math.sqrt(inflation))
        tests[p] = statistic, float(2 * stdtr(min(freedom, 1e12), -abs(statistic)))
    return tests

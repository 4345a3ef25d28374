"""Say which effects may be chance: by their tests, or without tests by a cautious rule.

The rule takes the amplitudes that share a searched shape, such as a scale. Their Wald statistic,
with the shapes held, gives the p-value of one look at the data. The search took many looks, so that
is multiplied by their number (Bonferroni's bound): the size of a declared grid, or else a count
that few curves reach.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from spatialfit.arrays import Mask
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.wording import parameter_names
from spatialfit.inference.amplitudes import ModelAmplitudes
from spatialfit.inference.effect_tests import EffectTests
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.standard_errors import Covariance
from spatialfit.inference.statistics import count_observations

SIGNIFICANCE = 0.05
_LOOKS = 50  # for each continuous shape: a smooth scale is worth about 3, and a radius about 15


def doubtful_amplitudes(
    fitted_model: FittedModel, covariance: Covariance, tests: EffectTests | None
) -> Mask:
    """Which of the model's parameters are amplitudes that may be 0."""
    doubtful = _fail_the_rule(fitted_model, covariance)
    if tests:
        none_at_all = tests.of_all is not None and tests.of_all.p > SIGNIFICANCE
        for position, test in tests.each.items():
            doubtful[position] = none_at_all or test.p > SIGNIFICANCE
    return doubtful


def check_chance(
    fitted_model: FittedModel, doubtful: Mask, tests: EffectTests | None
) -> Iterator[Diagnostic]:
    """Warn of each searched shape that rests only on `doubtful` amplitudes."""
    parameters, amplitudes = fitted_model.problem.parameters, fitted_model.amplitudes
    if tests and tests.untested:
        untested = np.isin(np.arange(len(parameters)), tests.untested)
        yield Diagnostic(
            "not-tested",
            f"no test was made of {parameter_names(parameters, untested)}: at 0 the model is "
            "undefined or breaks a constraint, its criterion cannot draw responses, or the sum is "
            "in the criterion's brackets",
        )
    effects, shapes = np.zeros((2, len(parameters)), dtype=bool)
    for shape, users in amplitudes.users.items():
        present = [a for a in users if fitted_model.values[a]]
        if present and doubtful[present].all():
            effects[present] = shapes[shape] = True
    if not effects.any():
        return
    subject = f"the effect of {parameter_names(parameters, effects)} may be chance"
    searched = parameter_names(parameters, shapes)
    if tests and not effects[tests.untested].any():
        p = min(tests.each[a].p for a in np.flatnonzero(effects).tolist())
        evidence = f"p = {p:.2g}" if effects.sum() == 1 else f"the least p is {p:.2g}"
        if tests.of_all and p <= SIGNIFICANCE:
            evidence += f", but p = {tests.of_all.p:.2g} for all the effects together"
        remedy = f"Do not interpret {searched}, nor how far it reaches."
        yield Diagnostic("effect-not-shown", f"{subject} ({evidence})", remedy)
    else:
        yield Diagnostic(
            "effect-may-be-chance",
            f"{subject}: a search of {searched} can find as much in pure noise, and standard "
            "errors and intervals do not allow for that",
            "" if tests else "Fit with --test for a p-value that does.",
        )


def _fail_the_rule(fitted_model: FittedModel, covariance: Covariance) -> Mask:
    from scipy.special import chdtrc, fdtrc

    problem, amplitudes = fitted_model.problem, fitted_model.amplitudes
    judged, clear = np.zeros((2, len(problem.parameters)), dtype=bool)
    freedom = count_observations(problem) - covariance.estimated
    for users in set(map(tuple, amplitudes.users.values())):
        group = [a for a in users if fitted_model.values[a]]
        if not group or not set(group) <= covariance.given_shapes.keys() or fitted_model.is_exact:
            continue
        root = np.array([covariance.given_shapes[a] for a in group])
        errors = np.linalg.norm(root, axis=1)
        ratios = fitted_model.values[group] / errors
        wald = float(np.square(np.linalg.lstsq(root / errors[:, None], ratios)[0]).sum())
        p = chdtrc(len(group), wald)
        if problem.model.criterion.scaled:
            p = fdtrc(len(group), max(freedom, 1), wald / len(group))
        judged[group] = True
        clear[group] |= p * _looks(fitted_model, amplitudes, group) < SIGNIFICANCE
    return np.asarray(judged & ~clear)


def _looks(fitted_model: FittedModel, amplitudes: ModelAmplitudes, group: list[int]) -> int:
    """How many distinct looks at the data the search for these amplitudes' shapes could take."""
    shapes = [p for p, users in amplitudes.users.items() if set(group) <= set(users)]
    sizes = [fitted_model.parameters[p].estimate.grid_size or _LOOKS for p in shapes]
    return min(math.prod(sizes), _LOOKS * len(shapes) ** 2)

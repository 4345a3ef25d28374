"""Check whether counts or proportions vary more, or have more zeros, than their family allows.

Each remedy gives the lines to write in the model.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.criteria.family import Family
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.wording import TOO_NARROW, minimize_statement, unused_name
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.statistics import count_observations
from spatialfit.language.printing import show

_OVERDISPERSED = 2.0  # standard errors are then too small by a factor of 1.4
_EXTRA_ZEROS = 0.05  # of the points: fewer move no estimate
_COUNT_SIGNIFICANCE = 1e-3  # strict, so that few sound fits get any of the warnings about counts
_PROPORTION_SIGNIFICANCE = 0.01  # one sound model in a hundred gets a needless warning
_MAX_RESIDUAL = 10  # standard deviations: one outlier must not pass for overdispersion
# What a count family may take, in the order of its brackets: the chance `p` of an extra zero, and
# the negative binomial's `size`. For each, a name and bounds to suggest.
_ARGUMENTS = {"p": ("empty", "[0, 1]"), "size": ("size", "[0.01, 1000]")}


def check_counts(fitted_model: FittedModel, identifiable: int) -> Iterator[Diagnostic]:
    """Warn of overdispersed counts, or else extra zeros. The fit has `identifiable` parameters."""
    criterion = fitted_model.distribution.criterion
    if criterion.kind != "count":
        return
    model = fitted_model.problem.model
    if model.group:
        if message := _overdispersion(fitted_model, identifiable):
            name = unused_name(model, "clump")
            remedy = (
                f"Write: estimate {name} per {show(model.group)} random; and add {name} inside "
                "exp(...). Or fit with --blocks."
            )
            yield Diagnostic("overdispersed", message, remedy)
    # Only a built-in family that lacks an argument is judged, since the remedy adds that argument.
    elif criterion.takes in ((), ("p",)) and (
        message := _overdispersion(fitted_model, identifiable)
    ):
        yield Diagnostic("overdispersed", message, _add_argument(fitted_model, "size"))
    elif criterion.takes in ((), ("size",)) and (message := _extra_zeros(fitted_model)):
        yield Diagnostic("extra-zeros", message, _add_argument(fitted_model, "p"))


def check_proportions(fitted_model: FittedModel, identifiable: int) -> Iterator[Diagnostic]:
    """Warn of overdispersed proportions. The fit has `identifiable` parameters."""
    from scipy.special import chdtrc

    problem, distribution = fitted_model.problem, fitted_model.distribution
    criterion = distribution.criterion
    # A single trial cannot vary more than its mean implies, so only groups of trials are judged.
    # The weights of a criterion with `by` are no trials: they repeat its groups of rows.
    groups = problem.weights > 1
    if criterion.kind != "proportion" or problem.model.group or not groups.any():
        return
    freedom = groups.sum() * (1 - identifiable / count_observations(problem))
    residuals = distribution.standardised(problem.response)[groups]
    with np.errstate(all="ignore"):
        pearson = float(residuals @ residuals)
        losses = criterion.loss(problem.response, criterion.link.predictor(distribution.mean))
        deviance = float(np.nansum(losses * problem.weights))
    # Pearson's statistic alone is blown up by one surprise where the fit is near 0 or 1.
    statistic = min(pearson, deviance)
    significant = chdtrc(freedom, statistic) < _PROPORTION_SIGNIFICANCE
    if significant and statistic > _OVERDISPERSED * freedom:
        name = unused_name(problem.model, "clump")
        yield Diagnostic(
            "overdispersed",
            f"the proportions vary {pearson / freedom:.3g} times as much as independent trials "
            f"would: they are overdispersed, and {TOO_NARROW}",
            f"Write: estimate {name} per {_id_column(problem)} random; and add {name} inside "
            "logistic(...). Or fit with --blocks.",
        )


def _overdispersion(fitted_model: FittedModel, identifiable: int) -> str | None:
    """The message for counts that vary too much, or None if they do not."""
    from scipy.special import chdtrc

    problem = fitted_model.problem
    freedom = count_observations(problem) - identifiable
    if problem.model.has_plain_errors:
        name, statistic = "the deviance", fitted_model.outcome.objective
    else:
        used = fitted_model.units.used
        residuals = fitted_model.distribution.standardised(problem.response)[used]
        name = "Pearson's statistic"
        statistic = np.nansum(residuals.clip(-_MAX_RESIDUAL, _MAX_RESIDUAL) ** 2)
    significant = problem.model.has_plain_errors or chdtrc(freedom, statistic) < _COUNT_SIGNIFICANCE
    if significant and statistic / freedom > _OVERDISPERSED:
        return (
            f"{name} is {statistic / freedom:.1f} times its degrees of freedom: the counts are "
            f"overdispersed, and {TOO_NARROW}"
        )
    return None


def _extra_zeros(fitted_model: FittedModel) -> str | None:
    """The message for more zeros than the fit expects, by a normal test; or None."""
    from scipy.special import ndtr

    problem = fitted_model.problem
    used = problem.weights > 0
    log_chances = fitted_model.distribution.log_densities(np.zeros(len(used)))
    if log_chances is None:
        return None
    chances = np.exp(log_chances[used])
    zeros, expected = int((problem.response[used] == 0).sum()), chances.sum()
    deviation = np.sqrt(chances @ (1 - chances)) + 0.5  # never 0, even if no zeros are expected
    significant = ndtr((expected - zeros) / deviation) < _COUNT_SIGNIFICANCE
    if significant and zeros - expected > _EXTRA_ZEROS * used.sum():
        return f"{zeros:,} counts are 0 where the model expects {expected:,.0f}, so {TOO_NARROW}"
    return None


def _add_argument(fitted_model: FittedModel, argument: str) -> str:
    """The remedy that moves to the count family with one more of `_ARGUMENTS`, and estimates it."""
    model, criterion = fitted_model.problem.model, fitted_model.distribution.criterion
    wanted, bounds = _ARGUMENTS[argument]
    name = unused_name(model, wanted)
    arguments = {word: show(expr) for word, expr in zip(criterion.takes, model.arguments)}
    arguments[argument] = name
    family = "negative_binomial" if "size" in arguments else "poisson"
    if "p" in arguments:
        family = f"zero_inflated_{family}"
    call = f"{family}({', '.join(arguments[word] for word in _ARGUMENTS if word in arguments)})"
    declaration = f"estimate {name} in {bounds};"
    if isinstance(criterion, Family) or not model.weights:
        return f"Write: {declaration} {minimize_statement(model, call)}"
    # The weights of a Poisson deviance are exposures, but those of a family would repeat points.
    return (
        f"Fit the count itself, multiply the right side by {show(model.weights)}, and "
        f"write: {declaration} minimize {call};"
    )


def _id_column(problem: Problem) -> str:
    """A column that tells the points apart, or a stand-in for one that the user must add."""
    table, points = problem.model.points.name, problem.dataset.points
    for name in points.sheet.header:
        if name.isidentifier() and points.sheet.header.count(name) == 1:
            labels = points.labels(name)
            has_decimals = any("." in label for label in labels.names)  # so it is a measurement
            if len(np.unique(labels.codes)) == len(points) and not has_decimals:
                return f"{table}.{name}"
    return f"{table}.ID"

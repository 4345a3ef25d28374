"""The errors that say why a model has no likelihood, or no maximum of it, on these data.

`prepared` checks before a fit, `impossible` explains one that found nothing, and `check_spread`
checks the result. Messages call a standard deviation a spread.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.nonfinite import diagnose
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.family import Family
from spatialfit.errors import DataError, ModelError, SpatialfitError, UsageError
from spatialfit.language.expressions import Ref, operands
from spatialfit.language.printing import show
from spatialfit.likelihood.distribution import distribution
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.unknowns import RandomEffect

_LEAST_SPREAD = 1e-9  # relative to the response: no measurement has a spread as small


def checked_likelihood(problem: Problem) -> Likelihood:
    """The likelihood of a model whose errors are not plain, once it has been checked.

    Raises:
        SpatialfitError: If a random estimate or an argument of the criterion is unusable.
    """
    model, criterion = problem.model, problem.model.criterion
    if model.arguments and not isinstance(criterion, Family):
        remedy = "A criterion that is `varying` must subclass spatialfit.criteria.Family."
        raise UsageError(f"the plugin '{criterion.name}' is no family", remedy=remedy)
    likelihood = Likelihood(problem)
    for effect in likelihood.unknowns.effects:
        _check_levels(likelihood, effect)
        _check_criterion(likelihood, effect)
    if model.arguments and not any(argument.refs for argument in model.arguments):
        values = likelihood.unknowns.parameters.neutral()
        if error := _bad_argument(likelihood, values):
            raise error
    return likelihood


def _check_levels(likelihood: Likelihood, effect: RandomEffect) -> None:
    """Refuse a random estimate whose levels are too few, constrained, or one for each point."""
    problem = likelihood.problem
    name, span = effect.estimate.name, effect.estimate.span
    if len(effect.levels) < 2:
        only = "".join(f", {problem.parameters[p].name}" for p in effect.levels)
        raise ModelError(
            f"the random estimate '{name}' has {'only one level' if only else 'no level'} in "
            f"the rows used{only}, so its spread cannot be estimated",
            span,
            f"It needs at least 2 levels of {', '.join(map(show, effect.estimate.per))}, and "
            "better 5 or more. Remove it, or check the filters.",
        )
    if likelihood.unknowns.constraints.involved[effect.levels].any():
        remedy = "Remove the constraint, or the word 'random'."
        raise ModelError(f"the random estimate '{name}' cannot be constrained", span, remedy)
    weights = problem.weights[problem.weights > 0]
    is_intercept = Ref(name, effect.estimate.per) in operands("+", problem.model.prediction)
    equal_variances = problem.model.criterion.quadratic and not np.ptp(weights)
    if is_intercept and equal_variances and len(effect.levels) == len(weights):
        raise ModelError(
            f"each point has its own level of '{name}', so its spread and that of the errors "
            "cannot be told apart",
            span,
            "Use a column that groups the points, or remove the estimate.",
        )


def _check_criterion(likelihood: Likelihood, effect: RandomEffect) -> None:
    """Refuse a random estimate under a criterion that is no smooth likelihood."""
    problem, span = likelihood.problem, effect.estimate.span
    criterion = problem.model.criterion
    if criterion.prices or likelihood.errors.has_kink:
        raise ModelError(
            f"a random estimate needs a smooth likelihood, and that of {criterion} has a corner",
            span,
            "Remove the word 'random' and use --blocks, or choose another criterion: Student's t "
            "in log_density also resists outliers.",
        )
    if not criterion.varying:
        used = problem.weights > 0
        measured, weights = problem.response[used], problem.weights[used]
        with np.errstate(all="ignore"):
            mean = criterion.first_guess(measured, weights)
            log_densities = criterion.log_densities(measured, mean, weights, 1.0)
        if log_densities is None:
            remedy = "Remove the word 'random', or choose another criterion."
            raise ModelError(f"{criterion} has no likelihood for a random estimate", span, remedy)


def _bad_argument(likelihood: Likelihood, values: Floats) -> SpatialfitError | None:
    """The error for an argument of the criterion that it cannot take at these values, if any."""
    problem = likelihood.problem
    model, points = problem.model, problem.dataset.points
    evaluator = problem.evaluator(values[: len(problem.parameters)])
    for expr in model.arguments:
        if not np.isfinite(evaluator.value(expr)).all():
            return diagnose(model, expr, evaluator).error
    with np.errstate(all="ignore"):
        criterion = likelihood.independent.criterion(likelihood.forward_mode.at(values))
    for rule, expr, value in zip(criterion.argument_rules(), model.arguments, criterion.arguments):
        if (bad := (problem.weights > 0) & rule.broken).any():
            first_bad = np.broadcast_to(value, len(bad))[bad][0]
            where = (
                f"{points.origin}, {points.rows_text(bad)}: " if expr.inputs or expr.has_sum else ""
            )
            text = expr.span.text if expr.span else show(expr)
            message = f"{where}'{text}' is {first_bad:g}, but {rule.text}"
            if expr.refs:
                remedy = "No values that were tried avoid that. Change the bounds, or use exp(...)."
                return ModelError(message, expr.span, remedy)
            if where:
                return DataError(message, expr.span, "Correct it, or leave such points out.")
            return ModelError(
                f"{rule.text}, and it is {first_bad:g}", expr.span, "Correct the number."
            )
    return None


def no_likelihood_error(likelihood: Likelihood, values: Floats) -> SpatialfitError:
    """The error that says why the likelihood is 0 or unbounded at the best values found."""
    problem, residual = likelihood.problem, likelihood.unknowns.residual
    model, points = problem.model, problem.dataset.points
    mean = problem.checked_prediction(values[: len(problem.parameters)])
    if error := _bad_argument(likelihood, values):
        return error
    with np.errstate(all="ignore"):
        losses = likelihood.independent.losses(likelihood.forward_mode.at(values)).value
    if (ruled_out := (problem.weights > 0) & ~np.isfinite(losses)).any():
        remedy = "Add a background term, or wrap the model in exp()."
        if model.group:
            remedy = "Keep the right side above 0, and any chance of detection between 0 and 1."
        return DataError(
            f"{points.origin}, {points.rows_text(ruled_out)}: '{show(model.response)}' is "
            f"{problem.response[ruled_out][0]:g}, which {model.criterion} rules out where the "
            f"model gives {mean[ruled_out][0]:g}",
            model.prediction.span,
            remedy,
        )
    if residual is not None and values[residual] <= _LEAST_SPREAD * np.abs(mean).mean():
        return _zero_spread(likelihood, problem.weights > 0)
    return ModelError(
        "no values were found at which the likelihood is above 0",
        model.prediction.span,
        "Check the bounds and the constraints.",
    )


def check_spread(likelihood: Likelihood, values: Floats) -> None:
    """Refuse a fit that is exact, with a spread of 0, at some points.

    Raises:
        ModelError: If so, since the likelihood then has no upper bound.
    """
    fitted = distribution(likelihood, values)
    criterion = fitted.criterion
    written = isinstance(criterion, Family) and not criterion.sees_predictor
    if criterion.kind != "measurement" or written:
        return
    sizes = np.abs(likelihood.problem.response)
    # Where 0 is the end of the response's range, it has a probability, which cannot pass 1.
    size_at_zero = sizes.mean() if criterion.link.lowest < 0 else 0.0
    least = _LEAST_SPREAD * np.where(sizes > 0, sizes, size_at_zero)
    below_least = (least * fitted.inverse_sds > 1) & (fitted.weights > 0)
    if below_least.any():
        raise _zero_spread(likelihood, below_least)


def _zero_spread(likelihood: Likelihood, where: Mask) -> ModelError:
    model, points = likelihood.problem.model, likelihood.problem.dataset.points
    return ModelError(
        f"{points.origin}, {points.rows_text(where)}: the model fits exactly there and the spread "
        "falls to 0, so the likelihood has no maximum",
        (model.arguments[0] if model.arguments else model.prediction).span,
        "Give the spread a lower bound above 0. For data with no noise, minimize squares with no "
        "random estimate or correlation.",
    )

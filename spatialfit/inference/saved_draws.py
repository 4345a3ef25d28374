"""Draw new responses at the points of a saved fit, from its fitted distribution."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.data.stored_levels import match_estimates
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError
from spatialfit.likelihood.distribution import Distribution, distribution
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.prediction.points import bind_estimates
from spatialfit.storage.record import FitRecord


def draw_responses(
    record: FitRecord, error_values: Mapping[str, float], count: int, seed: int, new_levels: bool
) -> tuple[Floats, list[Diagnostic]]:
    """(count, points) values of the left side of `fit`, and a warning for each changed table.

    `error_values` are the spreads, range and nugget by name. With `new_levels`, each set of
    responses has its own draw of the random effects; otherwise they keep their fitted values.
    Raises UsageError if the model's errors cannot be drawn.
    """
    model, estimates = match_estimates(record.model, record.estimates)
    tables, warnings = record.read_tables(model, {}, on_map=False)
    problem, values = bind_estimates(model, estimates, tables)
    values = np.where(np.isnan(values), problem.parameters.neutral(), values)
    rng = np.random.default_rng(seed)
    if model.has_plain_errors:
        errors = _plain_distribution(record, problem, values)
        return np.array([_draw(errors, rng) for _ in range(count)]), warnings

    likelihood = Likelihood(problem)
    unknowns = likelihood.unknowns
    added = unknowns.parameters.items[len(values) :]
    values = np.append(values, [error_values[item.name] for item in added])
    errors, draws = distribution(likelihood, values), []
    for _ in range(count):
        if new_levels and unknowns.effects:
            values = values.copy()
            values[unknowns.random] = rng.normal(0, values[unknowns.spread_of])
            errors = distribution(likelihood, values)
        draws.append(_draw(errors, rng))
    return np.array(draws), warnings


def _plain_distribution(record: FitRecord, problem: Problem, values: Floats) -> Distribution:
    criterion, dispersion = problem.model.criterion, 1.0
    if criterion.scaled:
        if record.sampling is None or record.sampling.dispersion is None:
            raise UsageError(
                "this fit does not say how much its responses vary",
                remedy="If a time limit or Ctrl-C cut it short, fit it again. It needs more points "
                "than estimates, and at most 300 fixed ones.",
            )
        dispersion = record.sampling.dispersion
    return Distribution(criterion, problem.checked_prediction(values), problem.weights, dispersion)


def _draw(errors: Distribution, rng: np.random.Generator) -> Floats:
    try:
        drawn = errors.draw(rng)
    except (ValueError, OverflowError) as error:
        message = "some of the model's means are too large, or out of range, to draw responses from"
        raise UsageError(message, remedy="Look at the fit's warnings.") from error
    if drawn is None:
        message = f"'{errors.criterion}' names no distribution to draw responses from"
        raise UsageError(message, remedy="Fit a family of errors, or a density that adds up to 1.")
    return drawn

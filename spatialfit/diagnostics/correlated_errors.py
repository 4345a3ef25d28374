"""Check that the model's errors are correlated in space just as far as its residuals are."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.autocorrelation import Moran
from spatialfit.diagnostics.repeated_visits import check_repeated_visits, repeated_visits_remedy
from spatialfit.diagnostics.wording import TOO_NARROW, minimize_statement, unused_name
from spatialfit.inference.fitted_model import FittedModel

_SIGNIFICANCE = 0.01  # one sound model in a hundred gets a needless warning


def check_autocorrelation(fitted_model: FittedModel, moran: Moran | None) -> Iterator[Diagnostic]:
    """Warn if Moran's test finds correlation in the residuals that the model does not explain."""
    if moran and moran.p < _SIGNIFICANCE:
        yield Diagnostic(
            "autocorrelated",
            f"the residuals are spatially autocorrelated (Moran's I = {moran.i:.3f}, "
            f"p = {moran.p:.1g}), so {TOO_NARROW}",
            _autocorrelation_remedy(fitted_model.problem),
        )
    else:  # most of a row's nearest neighbours are at other places, which dilutes Moran's I
        yield from check_repeated_visits(fitted_model, _SIGNIFICANCE)


def check_fitted_range(fitted_model: FittedModel) -> Iterator[Diagnostic]:
    """Warn if a model with correlated errors finds no correlation, or finds no end to it."""
    unknowns, values = fitted_model.unknowns, fitted_model.values
    if unknowns is None or unknowns.range is None:
        return
    parameters, position = fitted_model.parameters, unknowns.range
    if values[unknowns.nugget] == 1 or values[position] <= parameters.lower[position]:
        yield Diagnostic(
            "no-correlation",
            "the errors show no correlation, so its range means nothing",
            f"Remove 'correlated'. {repeated_visits_remedy(fitted_model.problem)}".strip(),
        )
    elif values[position] >= parameters.upper[position]:
        yield Diagnostic(
            "correlation-does-not-fade",
            "the correlation does not fade within a plot, so its range is only a limit",
            "Try a random estimate for each plot, or a trend in the coordinates.",
        )


def _autocorrelation_remedy(problem: Problem) -> str:
    """The lines that would add correlated errors or an effect for each plot, where they apply."""
    model, dataset = problem.model, problem.dataset
    if remedy := repeated_visits_remedy(problem):
        return remedy
    if model.correlation:
        return "Try another shape after 'correlated', look for a missing term, or use --blocks."
    options = []
    if model.criterion.quadratic:
        options.append(minimize_statement(model, f"{model.criterion} correlated exponential"))
    per_columns = {column.name for estimate in model.estimates.values() for column in estimate.per}
    has_plot_effect = per_columns >= set(dataset.plot_columns)
    # A piecewise linear loss takes no random estimates, and an intercept cancels within strata.
    takes_effect = not (model.criterion.prices or model.criterion.relative)
    if len(np.unique(dataset.plots.codes)) > 2 and not has_plot_effect and takes_effect:
        name = unused_name(model, "plot_effect")
        per = ", ".join(f"{model.points.name}.{column}" for column in dataset.plot_columns)
        options.append(f"estimate {name} per {per} random; and add {name} to the model.")
    if not options:
        return "Fit with --blocks, whose intervals allow for that."
    return f"Write: {' Or write: '.join(options)} Or fit with --blocks."

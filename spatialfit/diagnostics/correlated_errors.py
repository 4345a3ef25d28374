"""Check that the model's errors are correlated in space just as far as its residuals are."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Ints
from spatialfit.compiler.problem import Problem
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.autocorrelation import Moran
from spatialfit.diagnostics.wording import TOO_NARROW, minimize_statement, unused_name
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.language.expressions import Column
from spatialfit.language.printing import show

_SIGNIFICANCE = 0.01  # one sound model in a hundred gets a needless warning
_MOST_PLACES = 0.8  # for each row; with more, shared places are a few coincidences and no design


def check_autocorrelation(fitted_model: FittedModel, moran: Moran | None) -> Iterator[Diagnostic]:
    """Warn if Moran's test finds correlation in the residuals that the model does not explain."""
    if moran and moran.p < _SIGNIFICANCE:
        yield Diagnostic(
            "autocorrelated",
            f"the residuals are spatially autocorrelated (Moran's I = {moran.i:.3f}, "
            f"p = {moran.p:.1g}), so {TOO_NARROW}",
            _autocorrelation_remedy(fitted_model.problem),
        )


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
            f"Remove 'correlated'. {_repeated_visits_remedy(fitted_model.problem)}".strip(),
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
    if remedy := _repeated_visits_remedy(problem):
        return remedy
    if model.correlation:
        return "Try another shape after 'correlated', look for a missing term, or use --blocks."
    options = []
    if model.criterion.quadratic:
        options.append(minimize_statement(model, f"{model.criterion} correlated exponential"))
    per_columns = {column.name for estimate in model.estimates.values() for column in estimate.per}
    has_plot_effect = per_columns >= set(dataset.plot_columns)
    piecewise_linear = bool(model.criterion.prices)  # such a loss takes no random estimates
    if len(np.unique(dataset.plots.codes)) > 2 and not has_plot_effect and not piecewise_linear:
        name = unused_name(model, "plot_effect")
        per = ", ".join(f"{model.points.name}.{column}" for column in dataset.plot_columns)
        options.append(f"estimate {name} per {per} random; and add {name} to the model.")
    if not options:
        return "Fit with --blocks, whose intervals allow for that."
    return f"Write: {' Or write: '.join(options)} Or fit with --blocks."


def _repeated_visits_remedy(problem: Problem) -> str:
    """The lines that give each place a random effect, if rows share places and have none; or ''."""
    model, dataset, points = problem.model, problem.dataset, problem.dataset.points
    if dataset.places is None or model.criterion.prices:  # such a loss takes no random estimates
        return ""
    places = _codes(np.column_stack([dataset.plots.codes, dataset.places.xy]))
    count = places.max() + 1
    if not 2 < count <= _MOST_PLACES * len(places):
        return ""

    def names_places(*columns: str) -> bool:
        """Whether the columns' labels are the same within each place, and differ between them."""
        labels = _codes(np.column_stack([_codes(points.cells(x).astype(str)) for x in columns]))
        return bool(labels.max() + 1 == count == _codes(np.c_[labels, places]).max() + 1)

    for estimate in model.estimates.values():
        own = [column.name for column in estimate.per if column.table == model.points.name]
        if own and names_places(*own):
            return ""
    # Text comes first, as a covariate of the sites may also differ between all of them.
    header, coordinates = points.sheet.header, model.points.place.columns
    others = [x for x in header if x and x not in coordinates and points.has(x)]
    others = [x for x in others if header.count(x) == 1 and not points.missing(x).any()]
    others.sort(key=lambda x: (not points.unreadable(x).any(), (points.numbers(x) % 1 > 0).any()))
    choices = [(x,) for x in others] + [(*dataset.plot_columns, x) for x in others]
    columns = next((x for x in choices if names_places(*x)), (*dataset.plot_columns, *coordinates))
    name = unused_name(model, "site_effect")
    per = ", ".join(show(Column(model.points.name, column)) for column in columns)
    return (
        f"The {len(places):,} rows are repeated visits to {count:,} places. "
        f"Write: estimate {name} per {per} random; and add {name} to the model."
    )


def _codes(rows: NDArray[Any]) -> Ints:
    """A number from 0 for each distinct row."""
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()

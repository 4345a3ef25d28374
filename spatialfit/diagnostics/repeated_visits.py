"""Notice rows that are visits to the same place, and advise a random effect for each place."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spatialfit.arrays import Ints
from spatialfit.compiler.problem import Problem
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.wording import TOO_NARROW, unused_name
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.language.expressions import Column
from spatialfit.language.printing import show

_MOST_PLACES = 0.8  # for each row; with more, shared places are a few coincidences and no design


def check_repeated_visits(fitted_model: FittedModel, significance: float) -> Iterator[Diagnostic]:
    """Warn if residuals differ more between places than within them, by analysis of variance."""
    from scipy.special import fdtrc

    problem, used = fitted_model.problem, fitted_model.problem.weights > 0
    places = _shared_places(problem)
    if places is None or fitted_model.is_exact:
        return
    residuals = fitted_model.distribution.independent(problem.response)[used]
    residuals, codes = np.nan_to_num(residuals).clip(-1e100, 1e100), _codes(places[used])
    means = (np.bincount(codes, residuals) / np.bincount(codes))[codes]
    between, within = codes.max(), len(codes) - codes.max() - 1  # their degrees of freedom
    with np.errstate(all="ignore"):
        ratio = means.var() * within / (np.var(residuals - means) * between)
    if (p := fdtrc(between, within, ratio)) < significance and (
        remedy := repeated_visits_remedy(problem)
    ):
        message = f"rows at the same place have similar residuals (p = {p:.1g}), so {TOO_NARROW}"
        yield Diagnostic("repeated-visits", message, remedy)


def repeated_visits_remedy(problem: Problem) -> str:
    """The lines that give each place a random effect, if rows share places and have none; or ''."""
    model, dataset, points = problem.model, problem.dataset, problem.dataset.points
    places = _shared_places(problem)
    if places is None or model.criterion.prices:  # such a loss takes no random estimates
        return ""
    count = places.max() + 1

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


def _shared_places(problem: Problem) -> Ints | None:
    """(points,) a number for each row's place; None unless many rows share one, unmodelled."""
    dataset = problem.dataset
    if dataset.places is None or problem.groups is not None:
        return None
    places = _codes(np.column_stack([dataset.plots.codes, dataset.places.xy]))
    return places if 2 < places.max() + 1 <= _MOST_PLACES * len(places) else None

"""Number the groups of rows that `by` names, and check that the model suits them.

The right side of `fit` either belongs to the group, as a site's occupancy does, or counts only
relative to the group's other rows, as in a choice. Both are checked at arbitrary values of the
estimates, at which two different expressions are all but sure to differ.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.parameters import Parameters
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.data.rows import Rows
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.dataset import Dataset
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import show

_SAME = 1e-7  # relative: equal values may have been rounded differently
_TRIAL_SHARES = ((0.85, 1.0), (0.2, 0.8))  # of the bounds; a radius shows most near its largest


def group_codes(model: Model, dataset: Dataset) -> Ints | None:
    """Each point's group, (points,), numbered from 0; None if the model has no `by`."""
    if model.group is None:
        return None
    return np.unique(dataset.points.labels(model.group.name).codes, return_inverse=True)[1]


class GroupChecks:
    """The checks of one model. `criterion` is its own, bound to the data."""

    def __init__(
        self, model: Model, dataset: Dataset, parameters: Parameters, criterion: GroupFamily
    ) -> None:
        self._model = model
        self._dataset = dataset
        self._parameters = parameters
        self._criterion = criterion
        self._groups = criterion.groups
        self._tolerance = max(_SAME, 10 * dataset.tolerance)

    def check(self, predictor: e.Expr, is_linked: bool, weights: Floats) -> None:
        """Raise an error if the weights or the right side do not suit the groups.

        `predictor` is the right side, on the scale of the criterion's link if it `is_linked`.
        """
        word = self._criterion.group_word
        if (differs := self._groups.differs(weights)).any():
            weight = self._model.weights or e.ONE
            raise DataError(
                f"{self._where(differs)} has more than one weight '{show(weight)}'",
                weight.span,
                f"A weight counts a whole {word}, so give all its rows the same.",
            )
        if not self._criterion.relative:
            self._check_shared(predictor)
        elif is_linked:
            self._check_no_estimate_cancels(predictor)

    def _trials(self) -> list[Evaluator]:
        rng, parameters = np.random.default_rng(0), self._parameters
        lower = np.where(
            np.isfinite(parameters.lower), parameters.lower, np.minimum(parameters.upper - 1, 0)
        )
        upper = np.where(np.isfinite(parameters.upper), parameters.upper, lower + 1)
        points = Rows.of(self._dataset.points)
        return [
            Evaluator(parameters, self._dataset.pairs, points, lower + (upper - lower) * shares)
            for shares in (rng.uniform(*ends, len(parameters)) for ends in _TRIAL_SHARES)
        ]

    def _differs(self, trial: Evaluator, expr: e.Expr) -> Mask:
        return self._groups.differs(trial.value(expr), self._tolerance)

    def _where(self, differs: Mask) -> str:
        """The first row that differs from its group's first, with that row and the group."""
        points, column, row = self._dataset.points, self._model.group, int(differs.argmax())
        assert column is not None
        labels = points.labels(column.name)
        rows = points.rows_text([int(self._groups.first[self._groups.codes[row]]), row])
        group = f"{self._criterion.group_word} '{labels.names[labels.codes[row]]}'"
        return f"{points.origin}, {rows}: the {group}"

    def _check_shared(self, predictor: e.Expr) -> None:
        word = self._criterion.group_word
        for trial in self._trials():
            if not (differs := self._differs(trial, predictor)).any():
                continue
            culprit, row = predictor, differs.argmax()
            while isinstance(culprit, e.Call | e.If) and (
                parts := [x for x in culprit.children if self._differs(trial, x)[row]]
            ):
                culprit = parts[0]
            cause = f"'{show(culprit)}' differs between its rows"
            if isinstance(culprit, e.Sum):
                cause = f"its rows differ in their place, or in their sum over {culprit.over.table}"
            raise DataError(
                f"{self._where(differs)} must have one right side of 'fit', but {cause}",
                culprit.span or self._model.prediction.span,
                f"Give all the rows of a {word} the same values. What changes between them belongs "
                f"in the brackets of {self._criterion}(...). If a {word} is surveyed in several "
                f"seasons, group by a column that names both the {word} and the season.",
            )

    def _check_no_estimate_cancels(self, predictor: e.Expr) -> None:
        trials = self._trials()
        informative: set[str] = set()
        constant: list[e.Ref] = []
        for term in e.operands("+", predictor):
            if any(self._differs(trial, term).any() for trial in trials):
                informative |= term.estimates
            elif any(np.any(trial.value(term)) for trial in trials):
                constant += [node for node in term.walk() if isinstance(node, e.Ref)]
        word = self._criterion.group_word
        for ref in constant:
            estimate = self._model.estimates[ref.name]
            if ref.name not in informative and estimate.lower < estimate.upper:
                raise ModelError(
                    f"'{ref.name}' cancels out: its term is the same in all the rows of each "
                    f"{word}, and {self._criterion} only compares those rows",
                    ref.span,
                    "Remove it: this model has no intercept. What belongs to an animal or a time "
                    "can only multiply something that differs between the places.",
                )

"""Compare fitted models by AICc and by cross-validation over spatial blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.criteria.family import Family
from spatialfit.errors import UsageError
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitting import Refitter
from spatialfit.inference.statistics import Statistics
from spatialfit.inference.validation import Scores, cross_validate
from spatialfit.language.printing import show
from spatialfit.storage.nesting import plain
from spatialfit.storage.provenance import FORMAT
from spatialfit.text import aligned, number


@dataclass(frozen=True, eq=False)
class Rival:
    reading: FittedModel
    statistics: Statistics
    seconds: float | None  # the limit for one refit


@dataclass(frozen=True)
class Standing:
    model: str
    status: str
    parameters: int
    objective: float
    aicc: float | None
    delta_aicc: float | None
    weight: float | None
    cv_rmse: float | None
    cv_loss: float | None  # the criterion's own loss, for each unit of weight
    cv_log_score: float | None = None  # the mean log-likelihood of a point that the fit did not see


@dataclass(frozen=True)
class Comparison:
    """The models, best AICc first."""

    models: tuple[Standing, ...]
    folds: int
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        models = [{key: plain(x) for key, x in asdict(row).items()} for row in self.models]
        return {
            "format": FORMAT,
            "models": models,
            "folds": self.folds,
            "warnings": [*self.warnings],
        }

    def __str__(self) -> str:
        rows = [["Model", "Status", "k", "Objective", "AICc", "Delta", "Weight"]]
        rows[0] += ["CV RMSE", "CV log score"]
        for row in self.models:
            exact = [str(row.parameters), number(row.objective, 7), number(row.aicc)]
            short = [row.delta_aicc, row.weight, row.cv_rmse, row.cv_log_score]
            rows.append([row.model, row.status, *exact, *(number(x, 4) for x in short)])
        return aligned([row if self.folds else row[:-2] for row in rows], left=2)


def check_comparable(problems: Mapping[str, Problem]) -> None:
    """Likelihoods compare only on the same response at the same points."""
    for (name, first), (other, problem) in itertools.combinations(problems.items(), 2):
        ours, theirs = first.weights > 0, problem.weights > 0
        places = [each.dataset.places for each in (first, problem)]
        kinds = {_kind(first), _kind(problem)} - {None}
        rows = [each.dataset.points.kept for each in (first, problem)]
        same_file = first.dataset.points.origin == problem.dataset.points.origin
        if not np.array_equal(ours, theirs):
            cause = f"use different points ({ours.sum():,} and {theirs.sum():,})"
        elif (same_file and not np.array_equal(rows[0], rows[1])) or (
            places[0] and places[1] and not np.allclose(places[0].xy, places[1].xy, 1e-12, 0)
        ):
            cause = "use different points"
        elif not np.allclose(first.response, problem.response, 1e-12, 0):
            cause = f"fit different responses, {show(first.model.response)} and "
            cause += show(problem.model.response)
        elif len(kinds) > 1:
            cause = "treat the response as different kinds of measurement or count"
        elif not _weighted_alike(first, problem):
            cause = "give the weights different values or meanings"
        else:
            continue
        raise UsageError(
            f"{name} and {other} cannot be compared: they {cause}",
            remedy="Give both the same left side of 'fit', and filters that keep the same points.",
        )


def _kind(problem: Problem) -> str | None:
    """None for a density that the model writes out, whose kind only its fit can show."""
    criterion = problem.model.criterion
    written = isinstance(criterion, Family) and not criterion.sees_predictor
    return None if written else criterion.kind


def _weighted_alike(first: Problem, second: Problem) -> bool:
    """Precisions are part of a model. Exposures, trials and repeats are part of the data."""
    one, other = (
        None
        if each.model.criterion.scaled or np.isin(each.weights, (0, 1)).all()
        else (each.model.criterion.varying, each.weights.tobytes())
        for each in (first, second)
    )
    return one == other


def _doubts(readings: Mapping[str, FittedModel]) -> Iterator[str]:
    """Why these likelihoods may not be of one kind after all."""
    kinds = {}
    for name, reading in readings.items():
        own, problem = reading.distribution, reading.problem
        if own.kind is None:
            yield f"the density of {name} does not add up to 1, so its AICc and score mean nothing"
        elif own.kind != "measurement":
            kinds[name] = "counts"
        elif own.criterion.link.lowest == 0 and (problem.response[problem.weights > 0] == 0).any():
            kinds[name] = "amounts with a chance of exactly 0"
        else:
            kinds[name] = "measurements"
    if len(set(kinds.values())) > 1:
        each = "; ".join(f"{name} as {kind}" for name, kind in kinds.items())
        yield (
            f"the models treat the response differently ({each}), so their AICc and log scores "
            "depend on its unit. Go by the CV RMSE"
        )


def compare_rivals(rivals: Mapping[str, Rival], folds: int, workers: Workers) -> Comparison:
    """Nothing in the result depends on the order of the rivals."""
    rivals = dict(sorted(rivals.items()))
    outcomes = {name: rival.reading.outcome for name, rival in rivals.items()}
    warnings = [
        f"{name} has status {outcome.solution.status}, so its AICc may be too high"
        for name, outcome in outcomes.items()
        if outcome.solution.status not in ("optimal", "refined")
    ]
    warnings += _doubts({name: rival.reading for name, rival in rivals.items()})
    scores = [Scores()] * len(rivals)
    if folds:
        refitters = [Refitter.of(x.reading.outcome, x.seconds) for x in rivals.values()]
        scores = cross_validate(refitters, folds, workers, warnings)
    found = [rival.statistics for rival in rivals.values()]
    aicc = np.array([math.nan if each.aicc is None else each.aicc for each in found])
    delta = aicc - np.fmin.reduce(aicc)
    weight = np.exp(-delta / 2) / (np.nansum(np.exp(-delta / 2)) or 1)
    rows = [
        Standing(
            name, outcome.solution.status, found[i].parameters, outcome.objective,
            found[i].aicc, plain(delta[i]), plain(weight[i]), *scores[i],
        )
        for i, (name, outcome) in enumerate(outcomes.items())
    ]  # fmt: skip
    return Comparison(
        tuple(rows[i] for i in np.argsort(aicc, kind="stable")), folds, tuple(warnings)
    )

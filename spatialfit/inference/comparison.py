"""Compare fitted models by AICc and by cross-validation over spatial blocks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.links import IDENTITY
from spatialfit.data.usage import uses
from spatialfit.errors import UsageError, counted
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitting import Refitter
from spatialfit.language import expressions as e
from spatialfit.language.printing import show
from spatialfit.numerics.misfit import Misfit
from spatialfit.results.information import Statistics
from spatialfit.results.nesting import plain
from spatialfit.results.provenance import FORMAT
from spatialfit.results.wording import aligned, number


@dataclass(frozen=True, eq=False)
class Rival:
    outcome: Outcome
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
        rows = [["Model", "Status", "k", "Objective", "AICc", "Delta", "Weight", "CV RMSE"]]
        for row in self.models:
            exact = [str(row.parameters), number(row.objective, 7), number(row.aicc)]
            short = [number(x, 4) for x in (row.delta_aicc, row.weight, row.cv_rmse)]
            rows.append([row.model, row.status, *exact, *short])
        return aligned([row if self.folds else row[:-1] for row in rows], left=2)


def check_comparable(problems: Mapping[str, Problem]) -> None:
    """Likelihoods compare only on the same response at the same points."""
    for (name, first), (other, problem) in itertools.combinations(problems.items(), 2):
        ours, theirs = first.weights > 0, problem.weights > 0
        places = [each.dataset.places for each in (first, problem)]
        kinds = [each.model.criterion.kind for each in (first, problem)]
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
        elif kinds[0] != kinds[1] or (
            not first.model.criterion.scaled and not np.array_equal(first.weights, problem.weights)
        ):
            cause = "treat the response as different kinds of measurement or count"
        else:
            continue
        raise UsageError(
            f"{name} and {other} cannot be compared: they {cause}",
            remedy="Give both the same left side of 'fit', and filters that keep the same points.",
        )


def spatial_folds(problem: Problem, count: int) -> Ints:
    """Each point's fold: whole plots if there are enough, or else compact blocks of equal size."""
    groups, places = problem.dataset.plots.codes, problem.dataset.places
    folds = np.zeros(len(groups), dtype=np.intp)
    codes, sizes = np.unique(groups, return_counts=True)
    if len(codes) >= count:
        loads = np.zeros(count)
        for i in np.argsort(-sizes, kind="stable"):
            folds[groups == codes[i]] = lightest = loads.argmin()
            loads[lightest] += sizes[i]
        return folds
    xy = np.arange(len(groups), dtype=float)[:, None] if places is None else places.cartesian()

    def divide(members: Ints, first: int, parts: int) -> None:
        folds[members] = first
        if parts > 1 and len(members) > 1:
            along = xy[members, np.ptp(xy[members], axis=0).argmax()]
            ordered, half = members[np.lexsort([along, groups[members]])], parts // 2
            cut = len(members) * half // parts
            divide(ordered[:cut], first, half)
            divide(ordered[cut:], first + half, parts - half)

    divide(np.arange(len(groups)), 0, count)
    return folds


def _held_out(refitters: list[Refitter], task: tuple[int, Ints]) -> Floats:
    """Predictions for some points from a fit without them; NaN where they need an unseen level."""
    refitter, points = refitters[task[0]], task[1]
    problem = refitter.separable.problem
    weights = problem.weights.copy()
    weights[points] = 0
    values = refitter.reweighted(weights, afresh=True).values
    fitted = problem.predict(np.where(np.isnan(values), refitter.values, values))
    for use in uses(problem.model.prediction, problem.points, problem.dataset.pairs, None, True):
        if isinstance(use.leaf, e.Ref):
            unseen = use.entries & np.isnan(
                values[problem.parameters.positions(use.leaf, use.rows)]
            )
            fitted[use.rows.index[problem.model.points.name][unseen]] = np.nan
    return fitted[points]


def compare_rivals(rivals: Mapping[str, Rival], folds: int, workers: Workers) -> Comparison:
    """Nothing in the result depends on the order of the rivals."""
    rivals = dict(sorted(rivals.items()))
    outcomes = {name: rival.outcome for name, rival in rivals.items()}
    warnings = [
        f"{name} has status {outcome.solution.status}, so its AICc may be too high"
        for name, outcome in outcomes.items()
        if outcome.solution.status not in ("optimal", "refined")
    ]
    scores: list[tuple[float | None, float | None]] = [(None, None)] * len(rivals)
    if folds:
        refitters = [Refitter.of(rival.outcome, rival.seconds) for rival in rivals.values()]
        scores = _cross_validate(refitters, folds, workers, warnings)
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


def _cross_validate(
    refitters: list[Refitter], count: int, workers: Workers, warnings: list[str]
) -> list[tuple[float | None, float | None]]:
    problems = [refitter.separable.problem for refitter in refitters]
    # The folds follow the model that knows most of where the points are.
    mapped = max(
        problems,
        key=lambda each: (
            each.dataset.places is not None,
            len(np.unique(each.dataset.plots.codes)),
            each.dataset.plots.codes.tobytes(),
        ),
    )
    used = np.flatnonzero(mapped.weights)
    folds = spatial_folds(mapped, count)[used]
    if count > len(used) or len(np.unique(folds)) < 2:
        raise UsageError(
            f"{counted(len(used), 'point')} make no {count} folds", remedy="Use fewer."
        )
    if mapped.dataset.places is None:
        warnings.append("the points have no coordinates, so the folds are runs of rows")
    tasks = [(m, used[folds == f]) for m in range(len(refitters)) for f in np.unique(folds)]
    predicted = np.full((len(refitters), len(mapped.weights)), np.nan)
    for task, fitted in zip(tasks, workers.map("cross-validation", _held_out, refitters, tasks)):
        predicted[task] = fitted
    scored = np.isfinite(predicted).all(axis=0)
    if lost := len(used) - int(scored.sum()):
        warnings.append(
            f"cross-validation leaves out {counted(lost, 'point')} for every model: they need a "
            "level that the other folds do not have"
        )
    if not scored.any():
        return [(None, None)] * len(refitters)
    y, weights = mapped.response[scored], mapped.weights[scored]
    if any(not np.array_equal(each.weights, mapped.weights) for each in problems):
        weights = np.ones(len(y))
        warnings.append("the models weight the points differently, so CV errors weight all alike")
    return [
        (
            math.sqrt(np.average((y - fitted) ** 2, weights=weights)),
            float(
                Misfit(problem.model.criterion, IDENTITY, y, weights).total(fitted) / weights.sum()
            ),
        )
        for problem, fitted in zip(problems, predicted[:, scored])
    ]

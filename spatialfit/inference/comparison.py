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
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import UsageError, some
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.null_models import ComparedModel, null_models
from spatialfit.inference.parallel import Workers
from spatialfit.inference.refitting import refitter_for
from spatialfit.inference.statistics import count_observations, is_change_point
from spatialfit.inference.units import IndependentUnits
from spatialfit.inference.validation import ValidationScores, cross_validate
from spatialfit.language.printing import show
from spatialfit.storage.nesting import json_safe
from spatialfit.storage.provenance import FORMAT
from spatialfit.text import aligned, number


@dataclass(frozen=True)
class ComparisonRow:
    """One model's line in a comparison. A figure is None where it is undefined or not computed.

    Attributes:
        model: The model's name.
        status: The status of its fit, such as "optimal".
        parameters: The number of parameters that its AICc counts.
        objective: The objective of its fit.
        aicc: Akaike's information criterion, corrected for small samples. Lower is better.
        delta_aicc: Its AICc less the lowest of all.
        weight: Its Akaike weight. Those of all the models add up to 1.
        cv_rmse: The root mean squared error at points that the fit did not see.
        cv_loss: The criterion's own loss at those points, for each unit of weight.
        cv_log_score: Their mean log-likelihood, or that of their groups. Higher is better.
        added: Whether it is a model without its sums, which the comparison added.
    """

    model: str
    status: str
    parameters: int
    objective: float
    aicc: float | None
    delta_aicc: float | None
    weight: float | None
    cv_rmse: float | None
    cv_loss: float | None
    cv_log_score: float | None = None
    added: bool = False


@dataclass(frozen=True)
class Comparison:
    """What `spatialfit.compare` returns. It prints as a table.

    Attributes:
        models: A row for each model, best AICc first.
        folds: The number of folds of the cross-validation; 0 if there was none.
        diagnostics: Reasons to read the table with care, each with its code.
    """

    models: tuple[ComparisonRow, ...]
    folds: int
    diagnostics: tuple[Diagnostic, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each of `diagnostics`."""
        return tuple(map(str, self.diagnostics))

    def to_dict(self) -> dict[str, Any]:
        """The comparison as `spatialfit compare --json` prints it.

        Returns:
            A dictionary with `format`, `models`, `folds`, `warnings` and `diagnostics`.
        """
        models = [{key: json_safe(x) for key, x in asdict(row).items()} for row in self.models]
        return {
            "format": FORMAT,
            "models": models,
            "folds": self.folds,
            "warnings": list(self.warnings),
            "diagnostics": [asdict(diagnostic) for diagnostic in self.diagnostics],
        }

    def __str__(self) -> str:
        header = ["Model", "Status", "k", "Objective", "AICc", "Delta", "Weight"]
        lines = [[*header, "CV RMSE", "CV log score"]]
        for row in self.models:
            precise = [str(row.parameters), number(row.objective, 7), number(row.aicc)]
            rounded = [row.delta_aicc, row.weight, row.cv_rmse, row.cv_log_score]
            lines.append([row.model, row.status, *precise, *(number(x, 4) for x in rounded)])
        return aligned([line if self.folds else line[: len(header)] for line in lines], left=2)


def compare_models(
    entries: Mapping[str, ComparedModel], folds: int, workers: Workers
) -> Comparison:
    """Rank named fits and their null models, and cross-validate them unless `folds` is 0.

    Their order has no effect.
    """
    entries = dict(sorted(entries.items()))
    fitted_models = {name: entry.fitted_model for name, entry in entries.items()}
    diagnostics = [*_check_statuses(fitted_models), *_check_likelihoods(fitted_models)]
    diagnostics += [*_check_radii(fitted_models), *_check_sample_sizes(fitted_models)]
    added = null_models(entries)
    entries |= added
    fitted_models |= {name: entry.fitted_model for name, entry in added.items()}
    scores = [ValidationScores()] * len(entries)
    if folds:
        refitters = [refitter_for(x.fitted_model.outcome, x.time_limit) for x in entries.values()]
        scores, about_folds = cross_validate(refitters, folds, workers)
        diagnostics += about_folds

    statistics = [entry.statistics for entry in entries.values()]
    aicc = np.array([math.nan if x.aicc is None else x.aicc for x in statistics])
    delta = aicc - np.fmin.reduce(aicc)
    weights = np.exp(-delta / 2) / (np.nansum(np.exp(-delta / 2)) or 1)
    rows = [
        ComparisonRow(
            model=name,
            status=fitted_model.outcome.solution.status,
            parameters=statistics[i].parameters,
            objective=fitted_model.outcome.objective,
            aicc=statistics[i].aicc,
            delta_aicc=json_safe(delta[i]),
            weight=json_safe(weights[i]),
            cv_rmse=scores[i].rmse,
            cv_loss=scores[i].loss,
            cv_log_score=scores[i].log_score,
            added=name in added,
        )
        for i, (name, fitted_model) in enumerate(fitted_models.items())
    ]
    ranked = tuple(rows[i] for i in np.argsort(aicc, kind="stable"))
    return Comparison(ranked, folds, tuple(diagnostics))


def check_comparable(problems: Mapping[str, Problem]) -> None:
    """Raise `UsageError` unless all the named problems have one response at the same points."""
    for (name, problem), (other_name, other) in itertools.combinations(problems.items(), 2):
        if difference := _difference(problem, other):
            raise UsageError(
                f"{name} and {other_name} cannot be compared: they {difference}",
                remedy="Give both the same left side of 'fit', and filters that keep the same "
                "points.",
            )


def _difference(first: Problem, second: Problem) -> str | None:
    """Why two likelihoods are not of the same data, as words to follow "they"; None if they are."""
    first_used, second_used = first.weights > 0, second.weights > 0
    if not np.array_equal(first_used, second_used):
        return f"use different points ({first_used.sum():,} and {second_used.sum():,})"
    if not _same_points(first, second):
        return "use different points"
    if not np.allclose(first.response, second.response, rtol=1e-12, atol=0):
        responses = f"{show(first.model.response)} and {show(second.model.response)}"
        return f"fit different responses, {responses}"
    if len({_response_kind(first), _response_kind(second)} - {None}) > 1:
        return "treat the response as different kinds of measurement or count"
    if _strata(first) != _strata(second):
        return "do not model choices within the same strata"
    if _censoring(first) != _censoring(second):
        return "differ in which responses are limits"
    if _weights_in_data(first) != _weights_in_data(second):
        return "give the weights different values or meanings"
    return None


def _same_points(first: Problem, second: Problem) -> bool:
    """False if they keep different rows of one file, or put the points in different places."""
    one, other = first.dataset, second.dataset
    same_file = one.points.origin == other.points.origin
    if same_file and not np.array_equal(one.points.kept, other.points.kept):
        return False
    if one.places and other.places:
        return np.allclose(one.places.xy, other.places.xy, rtol=1e-12, atol=0)
    return True


def _response_kind(problem: Problem) -> str | None:
    """None for a density that the model writes out, whose kind only its fit can show."""
    criterion = problem.model.criterion
    written_out = isinstance(criterion, Family) and not criterion.sees_predictor
    return None if written_out else criterion.kind


def _strata(problem: Problem) -> bytes | None:
    """The groups on whose totals the likelihood is conditional, whatever their labels; or None."""
    if not problem.criterion.relative:
        return None
    units = IndependentUnits.of(problem)
    return units.first[units.codes].tobytes()


def _censoring(problem: Problem) -> bytes | None:
    """Which responses are limits, and on which side; None if none is."""
    if problem.detection_limits is None:
        return None
    sides = problem.detection_limits.sides(problem.response)
    return sides.tobytes() if sides.any() else None


def _weights_in_data(problem: Problem) -> tuple[bool, bytes] | None:
    """The meaning and values of weights that are data: exposures, trials or repeats.

    None for weights that are inverse variances. Those belong to a model, and so may differ.
    """
    criterion = problem.model.criterion
    if criterion.scaled or np.isin(problem.weights, (0, 1)).all():
        return None
    return criterion.varying, problem.weights.tobytes()


def _check_statuses(fitted_models: Mapping[str, FittedModel]) -> Iterator[Diagnostic]:
    for name, fitted_model in fitted_models.items():
        status = fitted_model.outcome.solution.status
        if status not in ("optimal", "refined"):
            message = f"{name} has status {status}, so its AICc may be too high"
            yield Diagnostic("aicc-unproven", message)


def _check_radii(fitted_models: Mapping[str, FittedModel]) -> Iterator[Diagnostic]:
    names = [
        name
        for name, fit in fitted_models.items()
        if any(
            is_change_point(fit.problem, fit.parameters[p].estimate) for p in fit.amplitudes.users
        )
    ]
    if names:
        yield Diagnostic(
            "aicc-flatters-radius",
            f"AICc flatters {some(names)}: it counts a searched radius or threshold as one "
            "parameter, but such a search fits noise as well as several would",
            "To ask whether there is an effect at all, fit with --test.",
        )


def _check_sample_sizes(fitted_models: Mapping[str, FittedModel]) -> Iterator[Diagnostic]:
    sizes = {name: count_observations(fit.problem) for name, fit in fitted_models.items()}
    if len(set(sizes.values())) > 1:
        listed = "; ".join(f"{size:,} for {name}" for name, size in sizes.items())
        yield Diagnostic(
            "sample-sizes-differ",
            f"the models group the rows differently, so AICc takes different sample sizes "
            f"({listed}) and slightly favours the largest",
            "If the ranking is close, go by the CV log score.",
        )


def _check_likelihoods(fitted_models: Mapping[str, FittedModel]) -> Iterator[Diagnostic]:
    """Reasons why the likelihoods may not be on one scale, which only the fits can show."""
    kinds = {}
    for name, fitted_model in fitted_models.items():
        distribution, problem = fitted_model.distribution, fitted_model.problem
        has_zeros = (problem.response[problem.weights > 0] == 0).any()
        if distribution.kind is None:
            yield Diagnostic(
                "density-not-normalised",
                f"the density of {name} does not add up to 1, so its AICc and score mean nothing",
                "Write it with all its constants.",
            )
        elif distribution.kind != "measurement":
            kinds[name] = "counts"
        elif distribution.criterion.link.lowest == 0 and has_zeros:
            kinds[name] = "amounts with a chance of exactly 0"
        else:
            kinds[name] = "measurements"
    if len(set(kinds.values())) > 1:
        listed = "; ".join(f"{name} as {kind}" for name, kind in kinds.items())
        yield Diagnostic(
            "likelihoods-differ",
            f"the models treat the response differently ({listed}), so their AICc and log scores "
            "depend on its unit",
            "Go by the CV RMSE.",
        )

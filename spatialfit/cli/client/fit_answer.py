"""All that a client needs of a fit to answer R's generics without computing any statistic."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.api import outputs
from spatialfit.api.result import FitResult
from spatialfit.api.tables import csv_tables
from spatialfit.arrays import Floats
from spatialfit.criteria.family import Family
from spatialfit.files import to_json
from spatialfit.inference.statistics import count_observations
from spatialfit.inference.wald_tests import wald_tests
from spatialfit.report.summary import status_in_words
from spatialfit.storage.nesting import json_safe
from spatialfit.storage.spreadsheet import Columns


def fit_answer(result: FitResult, folder: Path) -> dict[str, Any]:
    """The fit's JSON as text, and its tables by name. It was saved in `folder`."""
    document = outputs.json_document(result, folder)
    for entry in document["data"].values():
        # The client keeps the tables that are in the folder. The others stay where they are.
        if (entry["relative_path"] or "").startswith("../"):
            entry["relative_path"] = None
    tables = {Path(name).stem: columns for name, columns in csv_tables(result).items()}
    tables |= {"terms": _terms(result), "points": _points(result)}
    headings = list(tables["fitted"])  # the points' own columns, and then ours
    return {
        "document": to_json(document),
        "status_in_words": status_in_words(result.outcome),
        "objective_name": result.fitted_model.wording,
        "observations": count_observations(result.problem),
        "sigma": _sigma(result),
        "added_columns": headings[headings.index("measured") :],
        "tables": {
            name: {heading: list(map(json_safe, cells)) for heading, cells in columns.items()}
            for name, columns in tables.items()
        },
    }


def _terms(result: FitResult) -> Columns:
    """More columns for the rows of estimates.csv. `name` is as in the JSON's `covariance`."""
    items = result.fitted_model.parameters.items
    positions, own = range(len(items)), len(result.problem.parameters)
    uncertainty = result.uncertainty
    intervals = uncertainty.intervals or [None] * len(items)
    simulated = uncertainty.tests.each if uncertainty.tests else {}
    wald = wald_tests(result.fitted_model, result.errors, result.sampling, uncertainty.blocked)
    return {
        "name": [item.name for item in items],
        "role": [
            "errors" if p >= own else "random" if items[p].estimate.random else "fixed"
            for p in positions
        ],
        "has_interval": [interval is not None for interval in intervals],
        "wald_statistic": [wald[p][0] if p in wald else None for p in positions],
        "wald_p": [wald[p][1] if p in wald else None for p in positions],
        "test_statistic": [simulated[p].statistic if p in simulated else None for p in positions],
        "simulations": [simulated[p].simulations if p in simulated else None for p in positions],
    }


def _points(result: FitResult) -> Columns:
    """Each point's weight and expected response, and its residuals, scaled as R scales them."""
    problem, distribution = result.problem, result.fitted_model.distribution
    measured, criterion = problem.response, problem.model.criterion
    kinds: dict[str, Floats | None] = {"weights": problem.weights}
    with np.errstate(all="ignore"):
        kinds["expected"] = distribution.expected
        kinds["response"] = difference = measured - distribution.expected
        pearson = difference * distribution.inverse_sds * np.sqrt(distribution.dispersion)
        kinds["pearson"] = np.where(problem.weights > 0, pearson, 0.0)
        if not isinstance(criterion, Family):
            loss = criterion.loss(measured, criterion.link.predictor(distribution.mean))
            size = np.sqrt(problem.weights * loss.clip(0))
            kinds["deviance"] = np.sign(measured - distribution.mean) * size
    if not result.skip_slow:
        kinds["quantile"] = result.quantile_residuals
    return {name: values.tolist() for name, values in kinds.items() if values is not None}


def _sigma(result: FitResult) -> float | None:
    """The residual standard deviation of normal errors; None for any others."""
    model = result.fitted_model
    if not result.problem.model.criterion.quadratic:
        return None
    if model.unknowns:
        return float(np.sqrt(model.distribution.dispersion))
    dispersion = model.dispersion(result.covariance.estimated)
    return None if dispersion is None else float(np.sqrt(dispersion))

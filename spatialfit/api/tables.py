"""A fit's estimates, fitted values, influence curves and reach, as rows and columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from spatialfit.api.result import FitResult
from spatialfit.inference.covariates import ResponseCurve
from spatialfit.inference.curves import InfluenceCurve
from spatialfit.inference.intervals import Interval
from spatialfit.inference.reach import EffectReach
from spatialfit.inference.standard_errors import parameter_notes
from spatialfit.inference.uncertainty import random_effect_intervals
from spatialfit.report.summary import EstimateRow
from spatialfit.storage.nesting import json_safe
from spatialfit.storage.spreadsheet import Columns, beside_points

_SIDES = {-1: "below", 0: "no", 1: "above"}


def csv_tables(result: FitResult) -> dict[str, Columns]:
    """The tables of a saved fit, by file name."""
    estimates = _transposed(estimate_rows(result), EstimateRow)
    if result.uncertainty.intervals is None:
        del estimates["lower"], estimates["upper"]
    if result.uncertainty.tests is None:
        del estimates["p"]
    tables: dict[str, Columns] = {"estimates.csv": estimates, "fitted.csv": fitted_columns(result)}
    if result.curves:
        tables["curves.csv"] = _curve_columns(result.curves)
    if result.reach:
        tables["reach.csv"] = _transposed(result.reach, EffectReach)
    if result.response_curves:
        tables["response.csv"] = _response_columns(result.response_curves)
    return tables


def estimate_rows(result: FitResult) -> list[EstimateRow]:
    """One row for each of the model's parameters, and then for each of its errors'."""
    return _rows(result, result.uncertainty.intervals or [None] * len(result.values))


def random_effect_rows(result: FitResult) -> list[EstimateRow]:
    """One row, always with an interval, for each random level that the data inform."""
    model = result.fitted_model
    intervals = random_effect_intervals(model, result.covariance.errors, result.uncertainty.level)
    return [
        row
        for p, row in enumerate(_rows(result, intervals))
        if model.parameters[p].estimate.random and model.parameters.informed[p]
    ]


def fitted_columns(result: FitResult) -> Columns:
    """The points that were used, with `measured`, `fitted`, `residual` and each sum's value."""
    measured, fitted = result.problem.response, result.outcome.fitted
    added: dict[str, Sequence[Any]] = {"measured": measured.tolist(), "fitted": fitted.tolist()}
    expected, limits = fitted, result.problem.detection_limits
    if limits or result.problem.groups is not None:  # the right side is not what gets recorded
        expected = result.fitted_model.distribution.expected
        added["expected"] = expected.tolist()
    added["residual"] = (measured - expected).tolist()
    if limits:
        added["censored"] = [_SIDES[side] for side in limits.sides(measured).tolist()]
    added |= {covariate.name: covariate.values.tolist() for covariate in result.covariates}
    return beside_points(result.problem.dataset.points, added)


def _rows(result: FitResult, intervals: Sequence[Interval | None]) -> list[EstimateRow]:
    model = result.fitted_model
    all_notes = parameter_notes(model.parameters, model.values, result.covariance)
    tests = result.uncertainty.tests.each if result.uncertainty.tests else {}
    return [
        EstimateRow(
            estimate=parameter.estimate.name,
            level=", ".join(parameter.levels),
            value=json_safe(value),
            std_error=json_safe(error),
            lower=interval.lower if interval else None,
            upper=interval.upper if interval else None,
            note="; ".join(notes + (interval.notes() if interval else [])),
            p=tests[position].p if position in tests else None,
        )
        for position, (parameter, value, error, interval, notes) in enumerate(
            zip(model.parameters.items, result.values, result.errors, intervals, all_notes)
        )
    ]


def _transposed(
    rows: Sequence[object], row_class: type[EffectReach | EstimateRow]
) -> dict[str, Sequence[Any]]:
    """One column for each field of the rows' dataclass."""
    return {field.name: [getattr(row, field.name) for row in rows] for field in fields(row_class)}


def _curve_columns(curves: Sequence[InfluenceCurve]) -> Columns:
    """All the curves in long form: one row for each distance of each curve."""
    row_effects = [curve.effect for curve in curves for _ in curve.distance]
    columns: dict[str, Sequence[Any]] = {
        "table": [effect.table for effect in row_effects],
        "level": [effect.level or effect.table for effect in row_effects],
    }
    for name in ("distance", "influence", "lower", "upper"):
        if getattr(curves[0], name) is not None:
            columns[name] = np.concatenate([getattr(curve, name) for curve in curves]).tolist()
    return columns


def _response_columns(curves: Sequence[ResponseCurve]) -> Columns:
    """All the curves in long form: one row for each value of each covariate."""
    names = [curve.covariate.name for curve in curves for _ in curve.value]
    return {"covariate": names} | {
        name: np.concatenate([getattr(curve, name) for curve in curves]).tolist()
        for name in ("value", "predicted", "lower", "upper")
    }

"""Evaluate a model at given estimates: at its own points, or at new ones."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.parameters import Levels, expand
from spatialfit.compiler.problem import Problem, bind
from spatialfit.criteria.squares import Squares
from spatialfit.data import loading
from spatialfit.data.table import Sheet, Table
from spatialfit.data.usage import uses
from spatialfit.errors import DataError, some
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language import expressions as e
from spatialfit.language.model import Model


@dataclass(frozen=True, eq=False)
class Prediction:
    points: Table
    values: Floats
    warnings: tuple[str, ...]


def unmeasured(model: Model) -> Model:
    """The model without its response, for points at which nothing was measured."""
    bare = replace(model.under(Squares()), response=e.ZERO, weights=None, constraints=())
    return replace(bare, estimates=model.estimates)


def read_new_points(model: Model, supplied: Mapping[str, Any]) -> Sheet:
    bare = replace(unmeasured(model), points=replace(model.points, where=None))
    return loading.read_one(bare, bare.points, supplied)


def with_tests_for(model: Model, sheet: Sheet) -> Model:
    """The model for a new points table, whose `where` keeps the tests that the table can answer."""
    model, table = unmeasured(model), Table.whole(model.points.name, sheet)
    tests = [
        test
        for test in (e.operands("and", model.points.where) if model.points.where else [])
        if all(table.has(node.name) for node in test.walk() if isinstance(node, e.Column))
    ]
    points = replace(model.points, where=e.chain("and", tests, e.ONE) if tests else None)
    return replace(model, points=points)


def covariates(model: Model) -> list[str]:
    """The columns of the points, besides coordinates, that a prediction depends on."""
    bare = replace(unmeasured(model), points=replace(model.points, where=None))
    named = loading.named_columns(bare, bare.points)
    return [
        name for name in named if name not in (*model.points.place.columns, *identifiers(model))
    ]


def identifiers(model: Model) -> set[str]:
    """Columns that only keep a point from being its own neighbour, as `a.id != b.id` does."""
    tests = [
        t for over in model.neighbourhoods if over.where for t in e.operands("and", over.where)
    ]
    unequal = [t.args[0] for t in tests if isinstance(t, e.Call) and t.function == "not"]
    pairs = [t.children for t in unequal if isinstance(t, e.Same) and isinstance(t.other, e.Column)]
    named = {node for total in model.sums for node in total.body.walk()}
    columns = [column for pair in pairs for column in pair if column not in named]
    return {c.name for c in columns if isinstance(c, e.Column) and c.table == model.points.name}


def bind_estimates(
    model: Model, estimates: Mapping[str, Any], supplied: Mapping[str, Any]
) -> tuple[Problem, Floats]:
    """The problem on this data, and the nested `estimates` as its values; NaN for one not given."""
    dataset = load_dataset(model, supplied, _every_value(model, estimates))
    problem = bind(model, dataset, expand(model, dataset, _levels(model, estimates)))
    values = []
    for item in problem.parameters.items:
        value = estimates.get(item.estimate.name)
        for level in item.levels:
            value = value.get(level, value.get(None)) if isinstance(value, Mapping) else value
        values.append(value if isinstance(value, int | float) else math.nan)
    return problem, np.array(values, dtype=float)


def _every_value(model: Model, estimates: Mapping[str, Any]) -> dict[str, list[float]]:
    def numbers(value: Any) -> list[float]:
        if isinstance(value, Mapping):
            return [number for inner in value.values() for number in numbers(inner)]
        return [value] if isinstance(value, int | float) else []

    return {
        name: numbers(estimates.get(name)) + [0.0] * estimate.random
        for name, estimate in model.estimates.items()
    }


def _levels(model: Model, estimates: Mapping[str, Any]) -> Levels:
    levels = {}
    for name, estimate in model.estimates.items():
        layer, found = [estimates.get(name)], []
        for _ in estimate.per:
            tables = [table for table in layer if isinstance(table, Mapping)]
            found.append(tuple({key: 0 for table in tables for key in table if key is not None}))
            layer = [value for table in tables for value in table.values()]
        levels[name] = tuple(found)
    return levels


def predict(
    model: Model, estimates: Mapping[str, Any], supplied: Mapping[str, Any], gaps: bool = False
) -> Prediction:
    """With `gaps`, a point where the model is not finite gets NaN and not an error."""
    problem, values = bind_estimates(model, estimates, supplied)
    dataset, parameters = problem.dataset, problem.parameters
    unknown = np.isnan(values) & parameters.informed
    random = np.array([item.estimate.random for item in parameters.items], dtype=bool)
    if (unknown & ~random).any():
        raise _unseen(problem, unknown & ~random)
    values = np.where(np.isnan(values), parameters.neutral(), values)
    warnings = list(dataset.warnings)
    if unknown.any():
        names = some([parameters[p].name for p in np.flatnonzero(unknown)])
        warnings.append(f"the fit never saw {names}, so 0 is used: the mean of the random levels")
    predicted = problem.predict(values) if gaps else problem.checked_prediction(values)
    predicted[~np.isfinite(predicted)] = np.nan
    return Prediction(dataset.points, predicted, tuple(warnings))


def _unseen(problem: Problem, unknown: Mask) -> DataError:
    parameters, where = problem.parameters, ""
    for use in uses(problem.model.prediction, problem.points, problem.dataset.pairs, None, True):
        if isinstance(use.leaf, e.Ref) and use.leaf.per and not where:
            needing = use.entries & unknown[parameters.positions(use.leaf, use.rows)]
            table = use.rows.tables[use.leaf.per[0].table]
            if needing.any():
                where = f" ({table.origin}, {table.rows_text(use.rows.index[table.name][needing])})"
    return unseen([parameters[p].name for p in np.flatnonzero(unknown)], where)


def unseen(names: Sequence[str], where: str) -> DataError:
    return DataError(
        f"the fit has no value for {some(names)}: it never saw that level within reach{where}",
        remedy="Remove or relabel those rows, or fit again with data that has the level.",
    )

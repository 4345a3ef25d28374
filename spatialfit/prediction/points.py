"""Evaluate a model at given estimates: at its own points, or at new ones.

`estimates` are nested by name and then by level, as in the JSON. A number in place of the levels
stands for them all, and the key None for all that are not named. `supplied` holds tables by name;
one that is not there is read from the file that the model names.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.parameters import Levels, expand
from spatialfit.compiler.problem import Problem, bind
from spatialfit.criteria.squares import Squares
from spatialfit.data import loading
from spatialfit.data.sheet import Sheet
from spatialfit.data.table import Table
from spatialfit.data.usage import uses
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, some
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language import expressions as e
from spatialfit.language.model import Model


@dataclass(frozen=True, eq=False)
class Prediction:
    """The points that the model keeps, its `values` there, (points,), and any warnings.

    Attributes:
        nearby: Gives the `values` at slightly different estimates, without pairing again.
        unused: The names of some parameters on which the values do not depend.
        limits: The lower and the upper ends of an interval, if one was asked for.
    """

    points: Table
    values: Floats
    warnings: tuple[Diagnostic, ...]
    nearby: Callable[[Mapping[str, Any]], Floats]
    unused: frozenset[str]
    limits: tuple[Floats, Floats] | None = None

    @property
    def columns(self) -> dict[str, Floats]:
        """`predicted`, and with an interval `lower` and `upper`."""
        return {"predicted": self.values} | dict(zip(("lower", "upper"), self.limits or ()))


def without_response(model: Model) -> Model:
    """The model without its response, for points at which nothing was measured."""
    bare = replace(model.with_criterion(Squares()), response=e.ZERO, weights=None, constraints=())
    return replace(bare, estimates=model.estimates)  # `under` made the random ones fixed


def _unmeasured_and_unfiltered(model: Model) -> Model:
    return replace(without_response(model), points=replace(model.points, where=None))


def read_new_points(model: Model, supplied: Mapping[str, Any]) -> Sheet:
    """Read the supplied points, which need have neither the response nor the columns of `where`."""
    unfiltered = _unmeasured_and_unfiltered(model)
    return loading.read_one(unfiltered, unfiltered.points, supplied)


def for_new_points(model: Model, sheet: Sheet) -> Model:
    """The model for a new table of points, which need have no response.

    Its `where` keeps only the conditions whose columns the `sheet` has.
    """
    model = without_response(model)
    table = Table.whole(model.points.name, sheet)
    tests = [
        test
        for test in (e.operands("and", model.points.where) if model.points.where else [])
        if all(table.has(node.name) for node in test.walk() if isinstance(node, e.Column))
    ]
    points = replace(model.points, where=e.chain("and", tests, e.ONE) if tests else None)
    return replace(model, points=points)


def covariates(model: Model) -> list[str]:
    """The columns of the points, besides coordinates, that a prediction depends on."""
    unfiltered = _unmeasured_and_unfiltered(model)
    named = loading.named_columns(unfiltered, unfiltered.points)
    return [
        name for name in named if name not in (*model.points.place.columns, *identifiers(model))
    ]


def identifiers(model: Model) -> set[str]:
    """The points' columns that only keep a point from being its own neighbour: `a.id != b.id`."""
    compared: list[e.Expr] = []
    for over in model.neighbourhoods:
        for test in e.operands("and", over.where) if over.where else []:
            if isinstance(test, e.Call) and test.function == "not":
                negated = test.args[0]
                if isinstance(negated, e.SameLabel) and isinstance(negated.other, e.Column):
                    compared += negated.children
    in_summands = {node for total in model.sums for node in total.body.walk()}
    return {
        column.name
        for column in compared
        if isinstance(column, e.Column)
        and column.table == model.points.name
        and column not in in_summands
    }


def bind_estimates(
    model: Model, estimates: Mapping[str, Any], supplied: Mapping[str, Any]
) -> tuple[Problem, Floats]:
    """Bind the model to its tables, with the levels of the `estimates` as well as the data's.

    Returns the problem and its parameters' values, (parameters,), with NaN for one not given.
    """
    dataset = load_dataset(model, supplied, _possible_values(model, estimates))
    problem = bind(model, dataset, expand(model, dataset, _named_levels(model, estimates)))
    return problem, _as_vector(problem, estimates)


def _as_vector(problem: Problem, estimates: Mapping[str, Any]) -> Floats:
    values = []
    for item in problem.parameters.items:
        value = estimates.get(item.estimate.name)
        for level in item.levels:
            value = value.get(level, value.get(None)) if isinstance(value, Mapping) else value
        values.append(value if isinstance(value, int | float) else math.nan)
    return np.array(values, dtype=float)


def _possible_values(model: Model, estimates: Mapping[str, Any]) -> dict[str, list[float]]:
    """The values that each estimate takes over its levels. A new random level takes 0."""

    def numbers(value: Any) -> list[float]:
        if isinstance(value, Mapping):
            return [number for inner in value.values() for number in numbers(inner)]
        return [value] if isinstance(value, int | float) else []

    return {
        name: numbers(estimates.get(name)) + ([0.0] if estimate.random else [])
        for name, estimate in model.estimates.items()
    }


def _named_levels(model: Model, estimates: Mapping[str, Any]) -> Levels:
    """For each estimate, the levels that `estimates` names for each of its `per` columns."""
    levels = {}
    for name, estimate in model.estimates.items():
        branches = [estimates.get(name)]
        keys_by_depth = []
        for _ in estimate.per:
            tables = [branch for branch in branches if isinstance(branch, Mapping)]
            keys = dict.fromkeys(key for table in tables for key in table if key is not None)
            keys_by_depth.append(tuple(keys))
            branches = [value for table in tables for value in table.values()]
        levels[name] = tuple(keys_by_depth)
    return levels


def predict(
    model: Model, estimates: Mapping[str, Any], supplied: Mapping[str, Any], gaps: bool = False
) -> Prediction:
    """Evaluate the right side of `fit` at the model's points.

    Raises DataError if a level has no value, unless it is random: that takes 0, with a warning. A
    point where the model is not finite is a DataError too, or with `gaps` gets NaN.
    """
    problem, values = bind_estimates(model, estimates, supplied)
    dataset, parameters = problem.dataset, problem.parameters
    unknown = np.isnan(values) & parameters.informed
    random = np.array([item.estimate.random for item in parameters.items], dtype=bool)
    if (unknown & ~random).any():
        raise _missing_value_error(problem, unknown & ~random)
    values = np.where(np.isnan(values), parameters.neutral(), values)
    warnings = list(dataset.warnings)
    if unknown.any():
        names = some([parameters[p].name for p in np.flatnonzero(unknown)])
        message = f"the fit never saw {names}, so 0 is used: the mean of the random levels"
        warnings.append(Diagnostic("new-random-level", message))
    predicted = problem.predict(values) if gaps else problem.checked_prediction(values)
    predicted[~np.isfinite(predicted)] = np.nan

    def nearby(others: Mapping[str, Any]) -> Floats:
        moved = _as_vector(problem, others)
        return problem.predict(np.where(np.isnan(moved), values, moved))

    unused = frozenset(parameters[p].name for p in np.flatnonzero(~parameters.informed))
    return Prediction(dataset.points, predicted, tuple(warnings), nearby, unused)


def _missing_value_error(problem: Problem, unknown: Mask) -> DataError:
    """The error for the `unknown` parameters, with the first rows that need one of them."""
    parameters = problem.parameters
    where = ""
    for use in uses(problem.model.prediction, problem.points, problem.dataset.pairs, None, True):
        if isinstance(use.leaf, e.Ref) and use.leaf.per and not where:
            needing = use.entries & unknown[parameters.positions(use.leaf, use.rows)]
            table = use.rows.tables[use.leaf.per[0].table]
            if needing.any():
                where = f" ({table.origin}, {table.rows_text(use.rows.index[table.name][needing])})"
    return unseen_level_error([parameters[p].name for p in np.flatnonzero(unknown)], where)


def unseen_level_error(names: Sequence[str], where: str) -> DataError:
    """The error for parameters that were never fitted. `where` is like ' (trees.csv, row 2)'."""
    return DataError(
        f"the fit has no value for {some(names)}: it never saw that level within reach{where}",
        remedy="Remove or relabel those rows, or fit again with data that has the level.",
    )

"""Simulate a model's response from known values of its estimates.

The right side of `fit` is evaluated at the points, and noise is added. The left side, which may be
an expression such as `log(plots.flux)`, is then solved for its first column: the target.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.authoring.noise import Noise
from spatialfit.authoring.random_tables import RandomSurface, random_tables
from spatialfit.compiler.problem import Problem, check_groups
from spatialfit.criteria.sample import DetectionLimits
from spatialfit.criteria.squares import Squares
from spatialfit.data import loading
from spatialfit.data.censored import column_sides, with_limits
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, ModelError, UsageError, some, suggest
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.model import Model
from spatialfit.language.printing import show
from spatialfit.prediction.points import bind_estimates
from spatialfit.storage.spreadsheet import beside_points

SimulatedTables = dict[str, dict[str, Sequence[Any]]]  # cells by table and then by column
_INVERSES: dict[str, Callable[[Floats], Any]] = {
    "exp": np.log,
    "log": np.exp,
    "log10": lambda y: 10**y,
    "neg": np.negative,
}


def simulate(
    model: Model,
    values: Mapping[str, Any],
    supplied: Mapping[str, Any],
    noise: str | None,
    seed: int,
    surface: RandomSurface | None,
) -> tuple[SimulatedTables, tuple[Diagnostic, ...]]:
    """Simulate the response. `LoadedModel.simulate` documents the arguments and the errors.

    Returns the tables (the points with their response, and any that were drawn at random), and the
    warnings about the data.
    """
    estimates = dict(values)
    errors = Noise.parse(noise, model, estimates)
    estimates = _checked_values(model, estimates)
    target = next((node for node in model.response.walk() if isinstance(node, e.Column)), None)
    if target is None:
        remedy = "Write: fit POINTS.COLUMN = ...;"
        raise ModelError(
            "the left side of 'fit' has no column to fill", model.response.span, remedy
        )
    rng = np.random.default_rng(seed)
    drawn = random_tables(model, surface, estimates, rng) if surface else {}
    drawn = {name: sheet for name, sheet in drawn.items() if name not in supplied}
    _refuse_drawn_landscapes(model, drawn)
    sources = {**drawn, **supplied}
    points = loading.read_one(model, model.points, sources)
    sources[model.points.name] = _with_placeholder(points, target.name)

    problem, true_values = bind_estimates(_without_target(model, target), estimates, sources)
    errors.draw_random_levels(model, problem, true_values, rng)
    _check_complete(model, problem, true_values, own_errors=errors.kind == "model")
    if errors.kind == "model" or model.correlation:
        problem = _with_model(problem, model)
        check_groups(problem)
    with np.errstate(all="ignore"):
        response = errors.draw_responses(problem, np.nan_to_num(true_values), rng)
        column = _solve_for(target, model.response, response, problem)
    if not np.isfinite(column).all():
        raise DataError(
            f"'{show(model.response)}' cannot take the simulated value at "
            f"{problem.dataset.points.rows_text(~np.isfinite(column))}",
            model.response.span,
            "Use less noise, or values that keep the model within the left side's range.",
        )
    may_be_counts = errors.kind not in ("none", "uniform")
    if may_be_counts and (np.abs(column - column.round()) < 1e-9).all():
        cells = column.round().astype(int).tolist()
    else:
        cells = column.tolist()
    if model.criterion.censored and errors.kind == "model":
        cells = _censored(cells, replace(problem.dataset.points, sheet=points), target.name)
    tables = {name: _columns(Table.whole(name, sheet)) for name, sheet in drawn.items()}
    tables[model.points.name] = _columns(problem.dataset.points) | {target.name: cells}
    return tables, problem.dataset.warnings


def _censored(cells: list[Any], recorded: Table, name: str) -> list[Any]:
    """The cells, with each beyond a limit that the `recorded` column has written as that limit."""
    if not recorded.has(name):
        return cells
    values = with_limits(recorded, [name]).numbers(name)
    limits = DetectionLimits.of(values, column_sides(recorded, name))
    # A row with no recorded value has no limits of its own.
    ends = np.where(np.isnan(values), [[-np.inf], [np.inf]], [limits.lower, limits.upper]).tolist()
    return [
        f"<{lower!r}" if cell < lower else f">{upper!r}" if cell > upper else cell
        for cell, lower, upper in zip(cells, *ends)
    ]


def _refuse_drawn_landscapes(model: Model, drawn: Mapping[str, Sheet]) -> None:
    for over in model.neighbourhoods:
        if over.word == "integral" and over.table in drawn:
            raise UsageError(
                f"a random surface has only points, and integral({over.table} ...) needs a raster, "
                "polygons or lines",
                remedy=f"Give those with --data {over.table}=FILE.",
            )


def _without_target(model: Model, target: e.Column) -> Model:
    """The model to read the tables with, while the `target` column has no values yet.

    That column must neither filter the points nor fail the criterion's checks of a response. The
    other columns of the left side are still read.
    """
    tests = e.operands("and", model.points.where) if model.points.where else []
    where = e.chain("and", [test for test in tests if target not in test.walk()], e.ONE)
    other_columns = [
        node for node in model.response.walk() if isinstance(node, e.Column) and node != target
    ]
    return replace(
        model.with_criterion(Squares()),
        points=replace(model.points, where=where),
        response=e.chain("+", other_columns, e.ZERO),
        constraints=(),
        arguments=model.arguments,
        correlation=model.correlation,
        group=model.group,
    )


def _with_model(problem: Problem, model: Model) -> Problem:
    """Undo `_without_target`: the problem with the user's own criterion and random estimates."""
    items = tuple(
        replace(parameter, estimate=model.estimates[parameter.estimate.name])
        for parameter in problem.parameters.items
    )
    return replace(problem, model=model, parameters=replace(problem.parameters, items=items))


def _check_complete(model: Model, problem: Problem, values: Floats, own_errors: bool) -> None:
    """Raise UsageError if a parameter that the simulation needs is NaN in `values`.

    The estimates in the criterion's arguments are needed only for the model's `own_errors`.
    """
    parameters = problem.parameters
    lacking = [parameters[p] for p in np.flatnonzero(np.isnan(values) & parameters.informed)]
    if not own_errors:
        lacking = [item for item in lacking if item.estimate.name in model.prediction.estimates]
    if lacking:
        example = ".".join([lacking[0].estimate.name, *lacking[0].levels])
        message = f"no value was given for {some([item.name for item in lacking])}"
        raise UsageError(message, remedy=f"Give each one, as in --value {example}=1.5.")


def _columns(table: Table) -> dict[str, Sequence[Any]]:
    """A table's own columns, for output."""
    if table.sheet.geometry is not None:
        raise UsageError(
            f"{table.origin} is a GIS layer, whose geometry a simulated table would lose",
            remedy="Simulate from a copy that has its coordinates as columns.",
        )
    # Drop the row numbers that `beside_points` adds, and give a user's column "row" its name back.
    columns = beside_points(table, {})
    del columns["row"]
    return {"row" if name == "row_input" else name: cells for name, cells in columns.items()}


def _with_placeholder(sheet: Sheet, name: str) -> Sheet:
    """The sheet with a last column of ones under `name`, in place of any that it had."""
    kept = [
        i for i, heading in enumerate(sheet.header) if heading_key(heading) != heading_key(name)
    ]
    header, columns = [sheet.header[i] for i in kept], [sheet.columns[i] for i in kept]
    ones = np.ones(len(sheet.row_names))
    return replace(
        sheet, header=[*header, name], columns=[*columns, ones], number_cache={}, label_cache={}
    )


def _checked_values(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """The nested values as floats, under the labels that the data would give their levels."""

    def tidy(name: str, value: Any, depth: int) -> Any:
        if isinstance(value, Mapping) and depth:
            return {
                level if level is None else label(level): tidy(name, inner, depth - 1)
                for level, inner in value.items()
            }
        if value is None or (isinstance(value, int | float | np.number) and math.isfinite(value)):
            return None if value is None else float(value)
        remedy = "Give a number, or for an estimate with 'per', a number for each level."
        raise UsageError(f"{value!r} is no value for '{name}'", remedy=remedy)

    for name in values:
        if name not in model.estimates:
            remedy = suggest(name, model.estimates, "estimates")
            raise UsageError(f"the model has no estimate '{name}'", remedy=remedy)
    return {
        name: tidy(name, value, len(model.estimates[name].per)) for name, value in values.items()
    }


def _solve_for(target: e.Column, expr: e.Expr, value: Floats, problem: Problem) -> Floats:
    """The values of `target`, (points,), at which `expr` equals `value`."""
    if expr == target:
        return value
    if isinstance(expr, e.Call):
        inner = [arg for arg in expr.args if target in arg.walk()]
        others = [problem.points.value(arg) for arg in expr.args if arg not in inner]
        inner_value = _invert(expr.function, value, others, is_first=expr.args[0] in inner)
        if inner_value is not None and len(inner) == 1:
            return _solve_for(target, inner[0], inner_value, problem)
    remedy = "Simulate with a plain column on the left."
    raise ModelError(f"'{show(expr)}' cannot be solved for {show(target)}", expr.span, remedy)


def _invert(function: str, value: Floats, others: Sequence[Any], is_first: bool) -> Any:
    """The argument at which a function gives `value`, or None if that cannot be worked out.

    `others` are the values of its other arguments, and `is_first` is whether it comes before them.
    """
    if function in _INVERSES:
        return _INVERSES[function](value)
    if function == "sqrt":
        return np.where(value < 0, np.nan, value**2)
    if function == "^" and is_first and others:
        return np.where(value < 0, np.nan, value ** (1 / others[0]))
    if function == "+":
        return value - sum(others)
    if function == "*":
        return value / math.prod(others)
    if function == "/" and others:
        return value * others[0] if is_first else others[0] / value
    return None

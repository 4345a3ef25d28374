"""Make a model's response from given values, with seeded noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.authoring.noise import Noise
from spatialfit.authoring.random_tables import Surface, random_tables
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.squares import Squares
from spatialfit.data import loading
from spatialfit.data.table import Sheet, Table, heading_key
from spatialfit.errors import DataError, ModelError, UsageError, some, suggest
from spatialfit.language import expressions as e
from spatialfit.language.labels import label
from spatialfit.language.model import Model
from spatialfit.language.printing import show
from spatialfit.prediction.points import bind_estimates
from spatialfit.storage.spreadsheet import beside_points

Tables = dict[str, dict[str, Sequence[Any]]]
_UNDO: dict[str, Callable[[Floats], Any]] = {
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
    surface: Surface | None,
) -> tuple[Tables, tuple[str, ...]]:
    """The points with their response filled in, any random tables, and warnings."""
    given = dict(values)
    errors = Noise.described(noise, model, given)
    values = _checked_values(model, given)
    target = next((node for node in model.response.walk() if isinstance(node, e.Column)), None)
    if target is None:
        remedy = "Write: fit POINTS.COLUMN = ...;"
        raise ModelError(
            "the left side of 'fit' has no column to fill", model.response.span, remedy
        )
    rng = np.random.default_rng(seed)
    drawn = random_tables(model, surface, values, rng) if surface else {}
    drawn = {name: sheet for name, sheet in drawn.items() if name not in supplied}
    for over in model.neighbourhoods:
        if over.word == "integral" and over.table in drawn:
            raise UsageError(
                f"a random surface has only points, and integral({over.table} ...) needs a raster, "
                "polygons or lines",
                remedy=f"Give those with --data {over.table}=FILE.",
            )
    supplied = {**drawn, **supplied}
    sheet = _with_column(loading.read_one(model, model.points, supplied), target.name)

    # The response is not known yet, so it may neither filter the points nor fail their checks.
    tests = e.operands("and", model.points.where) if model.points.where else []
    where = e.chain("and", [test for test in tests if target not in test.walk()], e.ONE)
    others = [n for n in model.response.walk() if isinstance(n, e.Column) and n != target]
    blank = replace(
        model.under(Squares()),
        points=replace(model.points, where=where),
        response=e.chain("+", others, e.ZERO),
        constraints=(),
        arguments=model.arguments,
        correlation=model.correlation,
    )
    problem, vector = bind_estimates(blank, values, supplied | {model.points.name: sheet})
    errors.effects(model, problem, vector, rng)
    needed = problem.parameters.informed
    if errors.kind != "model":  # the criterion's own estimates then play no part
        mean = model.prediction.estimates
        needed = needed & np.array(
            [x.estimate.name in mean for x in problem.parameters.items], bool
        )
    if (lacking := np.isnan(vector) & needed).any():
        names = [problem.parameters[p] for p in np.flatnonzero(lacking)]
        example = ".".join([names[0].estimate.name, *names[0].levels])
        message = f"no value was given for {some([each.name for each in names])}"
        raise UsageError(message, remedy=f"Give each one, as in --value {example}=1.5.")
    if errors.kind == "model" or model.correlation:
        items = [
            replace(x, estimate=model.estimates[x.estimate.name]) for x in problem.parameters.items
        ]
        parameters = replace(problem.parameters, items=tuple(items))
        problem = replace(problem, model=model, parameters=parameters)
    with np.errstate(all="ignore"):
        response = errors.responses(problem, np.nan_to_num(vector), rng)
        column = _solve_for(target, model.response, response, problem)
    if not np.isfinite(column).all():
        raise DataError(
            f"'{show(model.response)}' cannot take the simulated value at "
            f"{problem.dataset.points.rows_text(~np.isfinite(column))}",
            model.response.span,
            "Use less noise, or values that keep the model within the left side's range.",
        )
    whole = np.abs(column - column.round()) < 1e-9 * (errors.kind not in ("none", "uniform"))
    filled = column.round().astype(int).tolist() if whole.all() else column.tolist()
    tables = {name: _columns(Table.whole(name, each)) for name, each in drawn.items()}
    tables[model.points.name] = _columns(problem.dataset.points) | {target.name: filled}
    return tables, problem.dataset.warnings


def _columns(table: Table) -> dict[str, Sequence[Any]]:
    _, *columns = beside_points(table, {}).items()
    found = {name.removesuffix("_input") if name == "row_input" else name: x for name, x in columns}
    if table.sheet.geometry is not None:
        raise UsageError(
            f"{table.origin} is a GIS layer, whose geometry a simulated table would lose",
            remedy="Simulate from a copy that has its coordinates as columns.",
        )
    return found


def _with_column(sheet: Sheet, name: str) -> Sheet:
    kept = [
        i for i, heading in enumerate(sheet.header) if heading_key(heading) != heading_key(name)
    ]
    header, columns = [sheet.header[i] for i in kept], [sheet.columns[i] for i in kept]
    blank = np.ones(len(sheet.row_names))
    return replace(
        sheet, header=[*header, name], columns=[*columns, blank], numbered={}, labelled={}
    )


def _checked_values(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    def tidy(name: str, value: Any, depth: int) -> Any:
        if isinstance(value, Mapping) and depth:
            return {
                k if k is None else label(k): tidy(name, x, depth - 1) for k, x in value.items()
            }
        if value is None or (isinstance(value, int | float | np.number) and math.isfinite(value)):
            return None if value is None else float(value)
        remedy = "Give a number, or for an estimate with 'per', a number for each level."
        raise UsageError(f"{value!r} is no value for '{name}'", remedy=remedy)

    for name in values:
        if name not in model.estimates:
            remedy = suggest(name, model.estimates, "estimates")
            raise UsageError(f"the model has no estimate '{name}'", remedy=remedy)
    return {name: tidy(name, x, len(model.estimates[name].per)) for name, x in values.items()}


def _solve_for(target: e.Column, expr: e.Expr, value: Floats, problem: Problem) -> Floats:
    """The column's values at which the left side of `fit` equals `value`."""
    if expr == target:
        return value
    if isinstance(expr, e.Call):
        inner = [arg for arg in expr.args if target in arg.walk()]
        rest = [problem.points.value(arg) for arg in expr.args if arg not in inner]
        first, name = expr.args[0] in inner, expr.function
        undone = None
        if name in _UNDO:
            undone = _UNDO[name](value)
        elif name == "sqrt" or (name == "^" and first and rest):
            undone = np.where(value < 0, np.nan, value ** (1 / rest[0] if rest else 2))
        elif name in ("+", "*"):
            undone = value - sum(rest) if name == "+" else value / math.prod(rest)
        elif name == "/" and rest:
            undone = value * rest[0] if first else rest[0] / value
        if undone is not None and len(inner) == 1:
            return _solve_for(target, inner[0], undone, problem)
    remedy = "Simulate with a plain column on the left."
    raise ModelError(f"'{show(expr)}' cannot be solved for {show(target)}", expr.span, remedy)

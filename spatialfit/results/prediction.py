"""Evaluate a model at given estimates: at its own points, at new ones, or on a regular grid."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.parameters import Levels, expand
from spatialfit.compiler.problem import Problem, bind
from spatialfit.criteria.squares import Squares
from spatialfit.data import loading
from spatialfit.data.table import Sheet, Table
from spatialfit.data.usage import uses
from spatialfit.errors import DataError, UsageError, counted, some
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language import expressions as e
from spatialfit.language.model import Model

_MOST_CELLS = 20_000_000
_NOBODY = "(a grid cell)"


@dataclass(frozen=True, eq=False)
class Prediction:
    problem: Problem
    values: Floats
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Raster:
    """Square cells from the top left corner, in rows from north to south."""

    left: float
    top: float
    step: float
    rows: int
    columns: int

    @classmethod
    def covering(cls, extent: tuple[float, ...], step: float) -> Raster:
        left, bottom, right, top = extent
        if not (
            0 < step < math.inf and left <= right < math.inf > top >= bottom > -math.inf < left
        ):
            remedy = "Give a step above 0, and an extent of XMIN YMIN XMAX YMAX."
            raise UsageError("this grid is empty", remedy=remedy)
        sides = [
            max(1.0, (high - low) / step - 1e-9) for low, high in ((bottom, top), (left, right))
        ]
        if sides[0] * sides[1] > _MOST_CELLS:
            message = f"the grid would have {sides[0] * sides[1]:.3g} cells, above {_MOST_CELLS:,}"
            raise UsageError(message, remedy="Use a larger step or a smaller extent.")
        rows, columns = map(math.ceil, sides)
        return cls(left, bottom + rows * step, step, rows, columns)

    def centres(self) -> Floats:
        x = self.left + self.step * (np.arange(self.columns) + 0.5)
        y = self.top - self.step * (np.arange(self.rows) + 0.5)
        return np.column_stack([axis.ravel() for axis in np.meshgrid(x, y)])

    def image(self, prediction: Prediction) -> Floats:
        """The predictions as rows of cells; NaN where there is none."""
        cells = np.full(self.rows * self.columns, np.nan)
        cells[prediction.problem.dataset.points.kept] = prediction.values
        return cells.reshape(self.rows, self.columns)


def unmeasured(model: Model) -> Model:
    """The model without its response, for points at which nothing was measured."""
    return replace(model.under(Squares()), response=e.ZERO, weights=None, constraints=())


def at_new_points(model: Model, supplied: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model for a new points table, whose `where` keeps the tests that the table can answer."""
    model = unmeasured(model)
    bare = replace(model, points=replace(model.points, where=None))
    sheet = loading.read_one(bare, bare.points, supplied)
    table = Table.whole(model.points.name, sheet)
    tests = [
        test
        for test in (e.operands("and", model.points.where) if model.points.where else [])
        if all(table.has(node.name) for node in test.walk() if isinstance(node, e.Column))
    ]
    points = replace(model.points, where=e.chain("and", tests, e.ONE) if tests else None)
    return replace(model, points=points), {**supplied, model.points.name: sheet}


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


def grid_sheet(model: Model, raster: Raster, held: Mapping[str, Any], crs: Any) -> Sheet:
    """A points table of the raster's cells, with every other column held at one value."""
    if any(spec.place.kind == "distance" for spec in loading.table_specs(model)):
        remedy = "Predict at a table of points, with the distances measured from each."
        raise UsageError("this model has measured distances, not a map", remedy=remedy)
    if lacking := [name for name in covariates(model) if name not in held]:
        remedy = f"Give each one value for the whole grid: --at {lacking[0]}=VALUE."
        raise UsageError(f"the model needs {some(lacking)} at each point", remedy=remedy)
    xy = raster.centres()
    columns: dict[str, Any] = dict(zip(model.points.place.columns, xy.T))
    constants = dict.fromkeys(identifiers(model), _NOBODY) | dict(held)
    columns |= {name: [value] * len(xy) for name, value in constants.items() if name not in columns}
    sheet = Sheet("the grid", list(columns), list(columns.values()), np.arange(len(xy)) + 1, "cell")
    if crs is not None and model.points.place.span is None:
        import shapely

        sheet.geometry, sheet.crs = shapely.points(xy), crs
    return sheet


def bind_estimates(
    model: Model, estimates: Mapping[str, Any], supplied: Mapping[str, Any]
) -> tuple[Problem, Floats]:
    """The problem on this data, and the nested `estimates` as its values; NaN for one not given."""
    dataset = load_dataset(model, supplied)
    problem = bind(model, dataset, expand(model, dataset, _levels(model, estimates)))
    values = []
    for item in problem.parameters.items:
        value = estimates.get(item.estimate.name)
        for level in item.levels:
            value = value.get(level, value.get(None)) if isinstance(value, Mapping) else value
        values.append(value if isinstance(value, int | float) else math.nan)
    return problem, np.array(values, dtype=float)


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
    if (unknown := np.isnan(values) & parameters.informed).any():
        raise _unseen(problem, unknown)
    values = np.where(np.isnan(values), parameters.neutral(), values)
    warnings = list(dataset.warnings)
    predicted = problem.predict(values) if gaps else problem.checked_prediction(values)
    if (undefined := ~np.isfinite(predicted)).any():
        predicted[undefined] = np.nan
        warnings.append(f"the model is not finite at {counted(int(undefined.sum()), 'cell')}")
    return Prediction(problem, predicted, tuple(warnings))


def _unseen(problem: Problem, unknown: Any) -> DataError:
    parameters, where = problem.parameters, ""
    for use in uses(problem.model.prediction, problem.points, problem.dataset.pairs, None, True):
        if isinstance(use.leaf, e.Ref) and use.leaf.per and not where:
            needing = use.entries & unknown[parameters.positions(use.leaf, use.rows)]
            table = use.rows.tables[use.leaf.per[0].table]
            if needing.any():
                where = f" ({table.origin}, {table.rows_text(use.rows.index[table.name][needing])})"
    names = some([parameters[p].name for p in np.flatnonzero(unknown)])
    return DataError(
        f"the fit has no value for {names}: it never saw that level within reach{where}",
        remedy="Remove or relabel those rows, or fit again with data that has the level.",
    )

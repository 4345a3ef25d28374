"""Run the geometry stage: read a model's tables, choose the usable points, and pair them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.data import loading
from spatialfit.data.cells import Labels
from spatialfit.data.diagnostics import check_cells
from spatialfit.data.missing_values import MissingValues
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError
from spatialfit.geometry.diagnostics.neighbourhoods import check_neighbourhood
from spatialfit.geometry.empty_means import drop_empty_means
from spatialfit.geometry.kinds import layer_of
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.pairing import pair_neighbourhoods
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.places import Places
from spatialfit.geometry.plots import plot_columns, plots_of
from spatialfit.geometry.query import (
    CandidateObjects,
    EstimateValues,
    PairingContext,
    Query,
    evaluate_condition,
)
from spatialfit.geometry.selection import Omission, PointSelection
from spatialfit.language import expressions as e
from spatialfit.language.model import Model


@dataclass(frozen=True, eq=False)
class Dataset:
    """A model's data, ready to compute with: every value that it needs is present and numeric.

    Attributes:
        points: The points that the fit uses.
        places: Their coordinates; None if the model needs none.
        objects: For each table of objects, the rows that its pairs refer to.
        pairs: The pairs of each neighbourhood.
        candidates: For each neighbourhood, the objects that it could pair, and their largest radii.
        left_out: How many points lack a value, or have nothing to average.
        warnings: About the files, their cells and their geometry.
        layers: Each table of objects, as its kind of layer.
        omissions: Every row of the points' file that is not in `points`, with the reason.
        plot_columns: The columns that divide the points into plots.
        tolerance: The largest relative error bound that was met in checking the integrals and
            means; 0 if they are exact. `proof/integration.py` gives the bound for each point.
        stepwise: The estimates for which that bound is small only at the values on their grids.
        in_rings: The neighbourhoods over shapes whose radius has no step. Their pairs resolve it
            only into thin rings, so their error is large until `made_exact_at` is called.
    """

    points: Table
    places: Places | None
    objects: Mapping[str, Table]
    pairs: Mapping[e.Neighbourhood, Pairs]
    candidates: Mapping[e.Neighbourhood, CandidateObjects]
    left_out: int
    warnings: tuple[Diagnostic, ...]
    layers: Mapping[str, Layer]
    omissions: tuple[Omission, ...]
    plot_columns: tuple[str, ...]
    tolerance: float
    stepwise: frozenset[str]
    in_rings: tuple[e.Neighbourhood, ...]

    @property
    def tables(self) -> dict[str, Table]:
        """The points and the objects, by the names of their tables."""
        return {self.points.name: self.points, **self.objects}

    @cached_property
    def plots(self) -> Labels:
        """Which plot each point is in. Points of one plot share a coordinate system."""
        return plots_of(self.points, self.plot_columns)

    def why_left_out(self, row: int) -> str | None:
        """Why a point is not used, or None if it is. `row` counts all its file's rows from 0."""
        reasons = (omission.reason for omission in self.omissions if row in omission.rows.kept)
        return next(reasons, None)


def load_dataset(
    model: Model, supplied: Mapping[str, Any] | None = None, values: EstimateValues | None = None
) -> Dataset:
    """Read a model's tables, leave out the points that cannot be used, and pair the others.

    `supplied` replaces the files that the model names, by table. Integrals are accurate for all
    values that the estimates' bounds and steps allow. Given `values`, they are accurate for just
    those, even outside the bounds. Raises DataError if the data do not suit the model.
    """
    supplied = supplied or {}
    tables = loading.read_tables(model, supplied)
    warnings = [warning for table in tables.values() for warning in table.sheet.warnings]
    gaps = MissingValues(model)
    layers = {}
    for spec in loading.table_specs(model)[1:]:
        table = tables[spec.name]
        kept, _ = evaluate_condition(spec.where or e.ONE, Rows.of(table), gaps)
        layers[spec.name] = layer_of(spec, table.take(kept))
    selection = PointSelection(model, tables[model.points.name], gaps, warnings)
    selection.keep_usable(layers.values(), supplied.get(loading.BOUNDARY))

    # Some points turn out to be unusable only once they are paired. Drop them, and pair again.
    while True:
        points = selection.points
        if not len(points):
            causes = [str(warning) for warning in warnings + gaps.warnings()]
            remedy = "\n".join([*causes, "Check 'where' and the table."])
            raise DataError(f"no points of {points.origin} are left", model.points.span, remedy)
        context = PairingContext(model, points, selection.places, gaps, values)
        results = pair_neighbourhoods(context, layers, model.neighbourhoods)
        pairs = {over: result.pairs for over, result in results.items()}
        objects = {}
        for name, layer in layers.items():
            of_layer = {over: pairs[over] for over in pairs if over.table == name}
            objects[name], renumbered = layer.unify_tables(of_layer)
            pairs |= renumbered
        context.incomplete_points.append(gaps.check(model.modelled, Rows.of(points), pairs))
        selection.drop_incomplete(np.concatenate(context.incomplete_points))
        if selection.points is points:
            drop_empty_means(context, layers, pairs, selection)
        if selection.points is points:
            break

    # A raster's table is read without rows, so the cells that its pairs name are checked instead.
    checked = {name: table if len(table) else objects[name] for name, table in tables.items()}
    warnings += check_cells(model, checked)
    warnings += context.warnings
    for over, result in results.items():
        warnings += check_neighbourhood(Query(context, over), result.candidates, pairs[over])
    return Dataset(
        points=points,
        places=selection.places,
        objects=objects,
        pairs=pairs,
        candidates={over: result.candidates for over, result in results.items()},
        left_out=gaps.count() + selection.empty_count,
        warnings=tuple(dict.fromkeys([*warnings, *gaps.warnings()])),
        layers=layers,
        omissions=tuple(selection.omissions),
        plot_columns=plot_columns(model),
        tolerance=max((result.tolerance for result in results.values()), default=0.0),
        stepwise=frozenset(context.stepwise),
        in_rings=tuple(over for over, result in results.items() if result.in_rings),
    )


def made_exact_at(model: Model, dataset: Dataset, focus: EstimateValues) -> Dataset:
    """Pair the neighbourhoods `dataset.in_rings` again, to be exact at the estimates `focus`."""
    context = PairingContext(
        model, dataset.points, dataset.places, MissingValues(model), exact_at=focus
    )
    pair_neighbourhoods(context, dataset.layers, dataset.in_rings)
    return replace(dataset, pairs={**dataset.pairs, **context.finished})

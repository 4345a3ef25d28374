"""The `Dataset`: the points that can be used, the objects, and the pairs of every sum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.data import loading
from spatialfit.data.cells import Labels
from spatialfit.data.diagnostics import about_cells
from spatialfit.data.gaps import Gaps
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError
from spatialfit.geometry import diagnostics
from spatialfit.geometry.averages import leave_out_empty
from spatialfit.geometry.kinds import layer_of
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.pairing import pair_up
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.plots import plot_columns, plots_of
from spatialfit.geometry.query import Query, Reach, Survey, Values, holds
from spatialfit.geometry.reference import Places
from spatialfit.geometry.selection import Omission, Selection
from spatialfit.language import expressions as e
from spatialfit.language.model import Model


@dataclass(frozen=True, eq=False)
class Dataset:
    """Every value that the model needs on these rows is present and numeric."""

    points: Table
    places: Places | None  # of the points, if the model needs them
    objects: Mapping[str, Table]
    pairs: Mapping[e.Neighbourhood, Pairs]
    reach: Mapping[e.Neighbourhood, Reach]
    left_out: int  # points that lack a value, or anything to average
    warnings: tuple[str, ...]
    layers: Mapping[str, Layer]  # what kind of object each table holds
    omissions: tuple[Omission, ...]  # every row of the points' file that is not in `points`
    plot_columns: tuple[str, ...]
    tolerance: float  # the checked relative error of integrals and means; 0 if they are exact
    stepwise: frozenset[str]  # estimates for which that holds only at the values of their grids
    in_rings: tuple[e.Neighbourhood, ...]  # where the error is large: see `focused`

    @property
    def tables(self) -> dict[str, Table]:
        return {self.points.name: self.points, **self.objects}

    @cached_property
    def plots(self) -> Labels:
        """Which plot each point is in. Points of one plot share a coordinate system."""
        return plots_of(self.points, self.plot_columns)

    def why_left_out(self, row: int) -> str | None:
        """The reason, given a position among all the rows of the points' file."""
        return next((each.reason for each in self.omissions if row in each.rows.kept), None)


def load_dataset(
    model: Model, supplied: Mapping[str, Any] | None = None, values: Values | None = None
) -> Dataset:
    """Read, filter and pair. `supplied` replaces the files that the model names.

    Integrals are accurate for all that the estimates' bounds and steps allow or, given `values`,
    for just those values, wherever they lie.
    """
    supplied = supplied or {}
    whole = loading.read_tables(model, supplied)
    warnings = [warning for table in whole.values() for warning in table.sheet.warnings]
    gaps = Gaps(model)
    layers = {}
    for spec in loading.table_specs(model)[1:]:
        table = whole[spec.name]
        kept = holds(spec.where or e.ONE, Rows.of(table), gaps)[0]
        layers[spec.name] = layer_of(spec, table.take(kept))
    chosen = Selection(model, whole[model.points.name], gaps, warnings)
    chosen.keep_usable(layers.values(), supplied.get(loading.BOUNDARY))

    while True:  # a further pass pairs anew if the last one found points to leave out
        if not len(points := chosen.points):
            causes = "\n".join(
                [*map(str, warnings + gaps.warnings()), "Check 'where' and the table."]
            )
            raise DataError(f"no points of {points.origin} are left", model.points.span, causes)
        survey = Survey(model, points, chosen.places, gaps, values)
        found = pair_up(survey, layers, model.neighbourhoods)
        pairs, objects = {over: each.pairs for over, each in found.items()}, {}
        for name, layer in layers.items():
            objects[name], own = layer.settle({o: p for o, p in pairs.items() if o.table == name})
            pairs |= own
        survey.lost.append(gaps.check(model.prediction, Rows.of(points), pairs))
        chosen.drop_lacking(np.concatenate(survey.lost))
        if chosen.points is points:
            leave_out_empty(survey, layers, pairs, chosen)
        if chosen.points is points:
            break

    # A raster's table has no rows but those that its pairs have found.
    warnings += about_cells(
        model, {name: t if len(t) else objects[name] for name, t in whole.items()}
    )
    warnings += survey.warnings
    for over, each in found.items():
        warnings += diagnostics.about_geometry(Query(survey, over), each.reach, pairs[over])
    return Dataset(
        points=points,
        places=chosen.places,
        objects=objects,
        pairs=pairs,
        reach={over: each.reach for over, each in found.items()},
        left_out=gaps.count() + chosen.empty,
        warnings=tuple(dict.fromkeys([*warnings, *gaps.warnings()])),
        layers=layers,
        omissions=tuple(chosen.omissions),
        plot_columns=plot_columns(model),
        tolerance=max((each.tolerance for each in found.values()), default=0.0),
        stepwise=frozenset(survey.stepwise),
        in_rings=tuple(over for over, each in found.items() if each.in_rings),
    )


def focused(model: Model, dataset: Dataset, focus: Values) -> Dataset:
    """The dataset, made exact at these estimates where it follows a radius in thin rings."""
    survey = Survey(model, dataset.points, dataset.places, Gaps(model), focus=focus)
    pair_up(survey, dataset.layers, dataset.in_rings)
    return replace(dataset, pairs={**dataset.pairs, **survey.paired})

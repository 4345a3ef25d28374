"""The `Dataset`: the points that can be used, the objects, and the pairs of every sum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.data import loading
from spatialfit.data.gaps import Gaps
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.errors import DataError, counted
from spatialfit.geometry import suspicions
from spatialfit.geometry.pairing import Reach, holds, pair_up
from spatialfit.geometry.places import Places, locate, measured
from spatialfit.geometry.regions import well_inside
from spatialfit.language import expressions as e
from spatialfit.language.model import Model


@dataclass(frozen=True, eq=False)
class Dataset:
    """Every value that the model needs on these rows is present and numeric."""

    points: Table
    places: Places | None  # of the points, if the model needs them
    objects: Mapping[str, Table]
    pairs: Mapping[e.Neighbourhood, Rows]
    reach: Mapping[e.Neighbourhood, Reach]
    left_out: int  # points that lack a value
    warnings: tuple[str, ...]

    @property
    def tables(self) -> dict[str, Table]:
        return {self.points.name: self.points, **self.objects}


def load_dataset(model: Model, supplied: Mapping[str, Any] | None = None) -> Dataset:
    """Read, filter and pair. `supplied` replaces the files that the model names."""
    supplied = supplied or {}
    whole = loading.read_tables(model, supplied)
    warnings = [warning for table in whole.values() for warning in table.sheet.warnings]
    warnings += suspicions.about_cells(model, whole)
    gaps = Gaps(model)

    objects = {}
    for spec in loading.table_specs(model)[1:]:
        table = whole[spec.name]
        objects[spec.name] = table.take(holds(spec.where or e.ONE, Rows.of(table), gaps)[0])
    points = whole[model.points.name]
    points = points.take(holds(model.points.where or e.ONE, Rows.of(points), gaps)[0])

    places = None
    lost = _lacking_values(model, points, gaps)
    if loading.needs_places(model, model.points):
        places, unplaced = locate(model.points, points, gaps)
        lost = np.union1d(lost, unplaced)
    points, places = _without(lost, points, places)
    if places is not None:
        places = measured(places, points.origin, warnings)
        if (region := model.points.inside) and len(points):
            inside = well_inside(model, region, places, supplied.get(loading.BOUNDARY))
            points, places = _without(np.flatnonzero(~inside), points, places)
            if not inside.all():
                warnings.append(
                    f"left out {counted(int((~inside).sum()), 'point')} outside the boundary"
                    + (f" or within {region.margin:g} of it" if region.margin else "")
                )

    sums = {total.over: total for total in reversed(model.sums)}
    while True:  # a second pass pairs anew if the first found points that lack a value
        if not len(points):
            causes = "\n".join([*warnings, *gaps.warnings(), "Check 'where' and the table."])
            raise DataError(f"no points of {points.origin} are left", model.points.span, causes)
        pairs, reach, lost = {}, {}, np.empty(0, dtype=np.intp)
        for over in model.neighbourhoods:
            pairs[over], reach[over], lacking = pair_up(
                model, sums[over], points, places, objects[over.table], gaps, warnings
            )
            lost = np.union1d(lost, lacking)
        lost = np.union1d(lost, gaps.check(model.prediction, Rows.of(points), pairs))
        if not len(lost):
            break
        points, places = _without(lost, points, places)

    for over, total in sums.items():
        warnings += suspicions.about_geometry(
            model, total, points, places, reach[over], pairs[over]
        )
    warnings += gaps.warnings()
    distinct = tuple(dict.fromkeys(warnings))
    return Dataset(points, places, objects, pairs, reach, gaps.count(), distinct)


def _lacking_values(model: Model, points: Table, gaps: Gaps) -> Ints:
    """The points that lack something which is needed before there are pairs."""
    rows = Rows.of(points)
    needed = (model.response, model.weights or e.ONE, model.prediction)
    lost = [gaps.check(expr, rows) for expr in needed]
    for spec in loading.table_specs(model)[1:]:
        if spec.by:
            lost.append(gaps.lacking(points, spec.by, points.missing(spec.by), spec.span))
    return np.unique(np.concatenate(lost))


def _without(lost: Ints, points: Table, places: Places | None) -> tuple[Table, Places | None]:
    kept = np.delete(np.arange(len(points)), lost)
    return points.take(kept), None if places is None else places.take(kept)

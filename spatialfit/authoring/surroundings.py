"""How much of each class lies around one point, to hold against a buffer drawn in a GIS.

A fit keeps only a few merged pairs for an integral, so the amounts are measured afresh.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypedDict

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.geometry.dataset import load_dataset
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.radii import largest
from spatialfit.inference.effects import level_keys, levels
from spatialfit.language import expressions as e
from spatialfit.language.model import Estimate
from spatialfit.language.printing import show
from spatialfit.prediction.points import unmeasured

_LEVEL = "(level)"  # a name that no model has
_SHARES = (0.1, 0.25, 0.5, 1.0)  # of the largest radius: round numbers, where the radius is one


class Amounts(TypedDict):
    """The area or length within each radius, by level; times `density`, if there is one."""

    measure: str
    density: str | None
    radii: list[float]
    levels: dict[str, list[float]]


def amounts_around(problem: Problem, point: int, total: e.Sum) -> Amounts:
    over, pairs = total.over, problem.dataset.pairs[total.over]
    own = pairs.take(pairs.point == point)
    reach = np.inf if over.radius is None else largest(over.radius, own, problem.model.estimates)
    limit = float(np.max(reach, initial=0))
    if not 0 < limit < np.inf:
        limit = float(f"{pairs.lengths.max(initial=1) * 1.1:.2g}")
    radii, keys = [share * limit for share in _SHARES], level_keys(total)
    # Pairs merge only within a class, and an estimate for each level keeps the levels apart.
    columns = tuple(key for key in keys if isinstance(key, e.Column))
    marks = [key for key in keys if key not in columns]
    body = e.chain("*", [e.Measure(), e.Ref(_LEVEL, columns), *marks], e.ONE)
    rings = [_within(over, radius, radius == limit) for radius in radii]
    found = _paired(problem, point, [e.Sum(ring, body) for ring in rings], columns)
    table: dict[str, list[float]] = {}
    for i, each in enumerate(found):
        for level, members in levels(each, keys):
            row = table.setdefault(level or "all", [0.0] * len(radii))
            row[i] = float(each.amounts[members].sum())
    measure = "length" if problem.dataset.layers[over.table].dimension == 1 else "area"
    density = show(over.density) if over.density else None
    return {"measure": measure, "density": density, "radii": radii, "levels": table}


def shapes_around(problem: Problem, point: int, over: e.Neighbourhood) -> Pairs:
    """The polygons or lines themselves, each at its least distance."""
    plain = replace(over, word="sum", density=None, columns=())
    return _paired(problem, point, [e.Sum(plain, e.ONE)])[0]


def _within(over: e.Neighbourhood, radius: float, whole: bool) -> e.Neighbourhood:
    limit: e.Expr = e.Number(radius)
    if over.radius is not None and over.radius.is_data and over.radius.inputs:
        limit = over.radius if whole else e.call("min", over.radius, limit)
    return replace(over, word="integral", radius=limit)


def _paired(
    problem: Problem, point: int, sums: list[e.Sum], per: tuple[e.Column, ...] = ()
) -> list[Pairs]:
    """The pairs that these sums would have, were this the only point."""
    model, dataset = unmeasured(problem.model), problem.dataset
    points = replace(model.points, where=None, inside=None)
    estimates = {**model.estimates, _LEVEL: Estimate(_LEVEL, per, 1, 1, None, None, points.span)}
    model = replace(
        model, points=points, estimates=estimates, prediction=e.chain("+", sums, e.ZERO)
    )
    sheet, row = dataset.points.sheet, dataset.points.kept[[point]]
    alone = replace(
        sheet,
        columns=[sheet.cells(i)[row] for i in range(len(sheet.header))],
        row_names=sheet.row_names[row],
        geometry=None if sheet.geometry is None else sheet.geometry[row],
        decimal=sheet.decimal or sheet.usual_mark,
        numbered={},
        labelled={},
    )
    supplied = {name: layer.table.sheet for name, layer in dataset.layers.items()}
    pairs = load_dataset(model, supplied | {points.name: alone}).pairs
    return [pairs[total.over] for total in sums]

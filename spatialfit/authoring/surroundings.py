"""Measure how much of each class lies around one point, to compare with a buffer in a GIS.

A fit keeps only a few merged pairs for an integral, so the amounts are measured afresh.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypedDict

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.geometry.dataset import load_dataset
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.radii import largest_radius
from spatialfit.inference.effects import level_keys, levels
from spatialfit.language import expressions as e
from spatialfit.language.model import Estimate
from spatialfit.language.printing import show
from spatialfit.prediction.points import without_response

_LEVEL = "(level)"  # the dummy estimate, under a name that no model has
_RADIUS_SHARES = (
    0.1,
    0.25,
    0.5,
    1.0,
)  # of the largest radius: round numbers, where the radius is one


class Amounts(TypedDict):
    """How much of a landscape lies within some `radii` of a point.

    `levels` has, for each level, one amount for each radius. An amount is an "area" or a "length",
    as `measure` says, times the expression `density` if there is one.
    """

    measure: str
    density: str | None
    radii: list[float]
    levels: dict[str, list[float]]


def amounts_around(problem: Problem, point: int, total: e.Sum) -> Amounts:
    """The amounts that an integral or a mean covers around the fitted point at position `point`."""
    over, pairs = total.over, problem.dataset.pairs[total.over]
    point_pairs = pairs.take(pairs.point == point)
    reach = (
        np.inf
        if over.radius is None
        else largest_radius(over.radius, point_pairs, problem.model.estimates)
    )
    limit = float(np.max(reach, initial=0))
    if not 0 < limit < np.inf:  # no radius: take a round number beyond the farthest pair
        limit = float(f"{pairs.lengths.max(initial=1) * 1.1:.2g}")
    radii = [share * limit for share in _RADIUS_SHARES]
    # Pairs that the summand cannot tell apart are merged. So the summand gets a dummy estimate for
    # each level, which keeps the levels apart.
    keys = level_keys(total)
    columns = tuple(key for key in keys if isinstance(key, e.Column))
    conditions = [key for key in keys if key not in columns]
    body = e.chain("*", [e.Measure(), e.Ref(_LEVEL, columns), *conditions], e.ONE)
    discs = [_disc(over, radius, radius == limit) for radius in radii]
    disc_pairs = _pairs_alone(problem, point, [e.Sum(disc, body) for disc in discs], columns)
    amounts: dict[str, list[float]] = {}
    for i, in_disc in enumerate(disc_pairs):
        for level, members in levels(in_disc, keys):
            row = amounts.setdefault(level or "all", [0.0] * len(radii))
            row[i] = float(in_disc.amounts[members].sum())
    measure = "length" if problem.dataset.layers[over.table].dimension == 1 else "area"
    density = show(over.density) if over.density else None
    return {"measure": measure, "density": density, "radii": radii, "levels": amounts}


def shapes_around(problem: Problem, point: int, over: e.Neighbourhood) -> Pairs:
    """The point's pairs with whole polygons or lines, each at its least distance."""
    as_sum = replace(over, word="sum", density=None, columns=())
    return _pairs_alone(problem, point, [e.Sum(as_sum, e.ONE)])[0]


def _disc(over: e.Neighbourhood, radius: float, is_outermost: bool) -> e.Neighbourhood:
    """An integral over the part of a neighbourhood that is within `radius`.

    Where the model's own radius comes from the data, and so varies, that applies too.
    """
    limit: e.Expr = e.Number(radius)
    if over.radius is not None and over.radius.is_data and over.radius.inputs:
        limit = over.radius if is_outermost else e.call("min", over.radius, limit)
    return replace(over, word="integral", radius=limit)


def _pairs_alone(
    problem: Problem, point: int, sums: list[e.Sum], per: tuple[e.Column, ...] = ()
) -> list[Pairs]:
    """The pairs of each of the `sums`, if this were the only point.

    `per` are the columns that the dummy estimate has a level for.
    """
    model, dataset = without_response(problem.model), problem.dataset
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
        number_cache={},
        label_cache={},
    )
    supplied = {name: layer.table.sheet for name, layer in dataset.layers.items()}
    pairs = load_dataset(model, supplied | {points.name: alone}).pairs
    return [pairs[total.over] for total in sums]

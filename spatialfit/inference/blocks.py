"""Part the points into units that can be taken as independent: groups, plots or compact blocks."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.compiler.problem import Problem
from spatialfit.errors import UsageError, counted
from spatialfit.language import expressions as e

_ENOUGH = 8  # units; with fewer, an interval is over a fifth wider for that alone
_MOST = 50  # blocks of our own choosing: smaller ones would cut through the correlation


def levels_at_points(problem: Problem) -> list[Ints]:
    """For each random estimate that goes by the points' own columns, each point's parameter."""
    model = problem.model
    used = model.prediction.estimates.union(*(each.estimates for each in model.arguments))
    return [
        problem.parameters.positions(e.Ref(name, each.per), problem.points)
        for name, each in model.estimates.items()
        if each.random and name in used and all(c.table == model.points.name for c in each.per)
    ]


def _distinct(problem: Problem, codes: Ints) -> int:
    return len(np.unique(codes[problem.weights > 0]))


def random_groups(problem: Problem) -> Ints | None:
    """The largest groups of points that share a random effect, if any do."""
    return min(levels_at_points(problem), key=lambda x: _distinct(problem, x), default=None)


def spatial_blocks(problem: Problem, count: int) -> Ints:
    """Each point's block. A `count` of 0 takes the plots or groups, or else chooses a number."""
    plots, points = problem.dataset.plots.codes, int(np.count_nonzero(problem.weights))
    options = sorted([plots, *levels_at_points(problem)], key=lambda x: _distinct(problem, x))
    wanted = count or _ENOUGH
    # An effect for each point, as for overdispersion, makes no group.
    groups = next((x for x in options if wanted <= _distinct(problem, x) <= points / 2), None)
    if groups is not None and not count:
        return groups
    count = count or int(np.clip(math.isqrt(points), _ENOUGH, _MOST))
    if count > points:
        raise UsageError(f"{counted(points, 'point')} make no {count} blocks", remedy="Use fewer.")
    if groups is None and problem.dataset.places is None:
        raise UsageError(
            "--blocks needs a map, but the model gives the points no places and too few groups",
            remedy="Give groups of points a random estimate, or use --bootstrap alone.",
        )
    return spatial_folds(problem, count, groups)


def spatial_folds(problem: Problem, count: int, groups: Ints | None = None) -> Ints:
    """Each point's fold: whole plots if there are enough, or else compact blocks of equal size."""
    groups = problem.dataset.plots.codes if groups is None else groups
    places, folds = problem.dataset.places, np.zeros(len(groups), dtype=np.intp)
    codes, sizes = np.unique(groups, return_counts=True)
    if len(codes) >= count:
        loads = np.zeros(count)
        for i in np.argsort(-sizes, kind="stable"):
            folds[groups == codes[i]] = lightest = loads.argmin()
            loads[lightest] += sizes[i]
        return folds
    xy = np.arange(len(groups), dtype=float)[:, None] if places is None else places.cartesian()

    def divide(members: Ints, first: int, parts: int) -> None:
        folds[members] = first
        if parts > 1 and len(members) > 1:
            along = xy[members, np.ptp(xy[members], axis=0).argmax()]
            ordered, half = members[np.lexsort([along, groups[members]])], parts // 2
            cut = len(members) * half // parts
            divide(ordered[:cut], first, half)
            divide(ordered[cut:], first + half, parts - half)

    divide(np.arange(len(groups)), 0, count)
    return folds

"""Divide the points into units that can be taken as independent: groups, plots or compact blocks.

The bootstrap resamples such units, and cross-validation leaves them out in turn. A division is an
array with one integer label for each point. It never splits one of the `IndependentUnits`.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.compiler.problem import Problem
from spatialfit.errors import UsageError, counted
from spatialfit.inference.units import IndependentUnits
from spatialfit.language import expressions as e

# The limits of a number of blocks that the user has left to us.
_MIN_BLOCKS = 8  # with fewer, an interval is over a fifth wider for that alone
_MAX_BLOCKS = 50  # smaller ones would cut through the correlation


def levels_at_points(problem: Problem) -> list[Ints]:
    """Labels for each random estimate whose levels go by columns of the points.

    A point's label is the position of its level among the parameters.
    """
    model = problem.model
    return [
        problem.parameters.positions(e.Ref(name, estimate.per), problem.points)
        for name, estimate in model.estimates.items()
        if estimate.random
        and name in model.modelled.estimates
        and all(column.table == model.points.name for column in estimate.per)
    ]


def random_groups(problem: Problem) -> Ints | None:
    """The coarsest division into groups that share a random effect, or None if there is none."""
    divisions = filter(IndependentUnits.of(problem).lie_within, levels_at_points(problem))
    return min(divisions, key=lambda labels: _count_units(problem, labels), default=None)


def spatial_blocks(problem: Problem, count: int) -> Ints:
    """Divide the points into `count` blocks for the bootstrap, keeping plots or groups whole.

    With a `count` of 0, the plots or groups are the blocks if there are enough of them, and
    otherwise their number follows from the sample size.
    """
    units = IndependentUnits.of(problem)
    size = units.count
    divisions = filter(units.lie_within, [problem.dataset.plots.codes, *levels_at_points(problem)])
    # An effect for each point, as for overdispersion, makes no group.
    fewest, most = count or _MIN_BLOCKS, size / 2
    suitable = [labels for labels in divisions if fewest <= _count_units(problem, labels) <= most]
    groups = min(suitable, key=lambda labels: _count_units(problem, labels), default=None)
    if groups is not None and not count:
        return groups
    count = count or int(np.clip(math.isqrt(size), _MIN_BLOCKS, _MAX_BLOCKS))
    if count > size:
        raise UsageError(f"{counted(size, units.noun)} make no {count} blocks", remedy="Use fewer.")
    if groups is None and problem.dataset.places is None:
        raise UsageError(
            "--blocks needs a map, but the model gives the points no places and too few groups",
            remedy="Give groups of points a random estimate, or use --bootstrap alone.",
        )
    return spatial_folds(problem, count, groups)


def spatial_folds(
    problem: Problem, count: int, groups: Ints | None = None, units: IndependentUnits | None = None
) -> Ints:
    """Divide the points into `count` folds of about equal size.

    If there are enough `groups` (by default, the plots), each stays whole. Otherwise the map is
    cut as for a k-d tree, and points without coordinates are cut into runs of rows. The rows of an
    independent unit go together, by their centre and by the group of the first.
    """
    units = IndependentUnits.of(problem) if units is None else units
    groups = (problem.dataset.plots.codes if groups is None else groups)[units.first]
    folds = np.zeros(len(groups), dtype=np.intp)
    labels, sizes = np.unique(groups, return_counts=True)
    if len(labels) >= count:
        fold_sizes = np.zeros(count)
        for i in np.argsort(-sizes, kind="stable"):  # the largest group to the smallest fold
            smallest = fold_sizes.argmin()
            folds[groups == labels[i]] = smallest
            fold_sizes[smallest] += sizes[i]
        return folds[units.codes]
    places = problem.dataset.places
    xy = 1.0 * units.first[:, None] if places is None else units.centres(places.cartesian())

    def divide(members: Ints, first_fold: int, parts: int) -> None:
        folds[members] = first_fold
        if parts > 1 and len(members) > 1:
            widest_axis = np.ptp(xy[members], axis=0).argmax()
            ordered = members[np.lexsort([xy[members, widest_axis], groups[members]])]
            half = parts // 2
            cut = len(members) * half // parts
            divide(ordered[:cut], first_fold, half)
            divide(ordered[cut:], first_fold + half, parts - half)

    divide(np.arange(len(groups)), 0, count)
    return folds[units.codes]


def _count_units(problem: Problem, labels: Ints) -> int:
    return len(np.unique(labels[problem.weights > 0]))

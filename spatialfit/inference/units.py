"""The independent units of a problem: its rows, or under a criterion with `by`, its groups of rows.

Sample sizes count these units, resamples and folds keep each one whole, and residual checks take
one residual from each. There are n rows and g units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.sample import Groups


@dataclass(frozen=True, eq=False)
class IndependentUnits(Groups):
    """A partition of the rows into units.

    Attributes:
        weights: (n,) the rows' weights.
        noun: What a message calls one unit: "point" or "group".
    """

    weights: Floats
    noun: str

    @classmethod
    def of(cls, problem: Problem, *others: Problem) -> IndependentUnits:
        """A problem's units. With `others` of the same rows, the least that suit them all."""
        groupings = [x.groups for x in (problem, *others) if x.groups is not None]
        if not groupings:
            return cls(np.arange(len(problem.weights)), problem.weights, "point")
        return cls(_joined(groupings), problem.weights, "group")

    @property
    def used(self) -> Mask:
        """(g,) the units whose weight is not 0."""
        return self.total(self.weights) > 0

    @property
    def count(self) -> int:
        """The sample size: the number of units that are used."""
        return int(self.used.sum())

    def centres(self, coordinates: Floats) -> Floats:
        """(g, axes): the mean of each unit's (n, axes) coordinates."""
        origins = coordinates[self.first]  # so that rows at one place give exactly that place
        return origins + self.total(coordinates - origins[self.codes]) / self.sizes[:, None]

    def lie_within(self, labels: Ints) -> bool:
        """Whether the rows of each unit have the same one of these (n,) labels."""
        return bool((labels[self.first][self.codes] == labels).all())

    def at_first_rows(self, values: Floats) -> Floats:
        """(n,): each of the (g,) values at the first row of its unit if that is used; else NaN."""
        by_row = np.full(len(self.codes), np.nan)
        by_row[self.first] = np.where(self.used, values, np.nan)
        return by_row


def _joined(groupings: list[Ints]) -> Ints:
    """Codes for the finest partition of the rows that splits no group of any of the `groupings`."""
    if len(groupings) == 1:
        return groupings[0]
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    n = len(groupings[0])
    rows = np.tile(np.arange(n), len(groupings))
    first_rows = np.concatenate([Groups(codes).first[codes] for codes in groupings])
    links = coo_array((np.ones(len(rows)), (rows, first_rows)), shape=(n, n))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.intp)

"""`Pairs` of a point and an object: the form in which every kind of object reaches the compiler."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.language import expressions as e
from spatialfit.language.pair_variables import PAIR_VARIABLES


@dataclass(frozen=True, eq=False)
class Pairs(Rows):
    """A list of pairs, each of a point, an object and their distance. Every array is (pairs,).

    Attributes:
        measure: The pair's weight in a sum: the length or area of the object that it stands for,
            times the neighbourhood's density. None stands for 1.
        direction: From the object to the point, in radians clockwise from north. None unless the
            model uses a pair variable, such as `bearing`.
        rule: What the pairs integrate exactly, if they are quadrature nodes. None if they are the
            objects themselves.
    """

    measure: Floats | None = None
    direction: Floats | None = None
    rule: CompositeRule | None = None

    @classmethod
    def between(
        cls,
        points: Table,
        point: Ints,
        objects: Table,
        item: Ints,
        distance: Floats,
        slack: float = 0.0,
        *,
        measure: Floats | None = None,
        direction: Floats | None = None,
    ) -> Pairs:
        """Pair row `point[i]` of `points` with row `item[i]` of `objects`.

        `slack` is the most that rounding of the coordinates can have added to a distance.
        """
        tables = {points.name: points, objects.name: objects}
        index = {points.name: point, objects.name: item}
        return cls(tables, index, distance, slack, measure, direction)

    @property
    def point(self) -> Ints:
        """Each pair's row in the table of points."""
        return next(iter(self.index.values()))

    @property
    def item(self) -> Ints:
        """Each pair's row in `objects`."""
        return self.index[self.objects.name]

    @property
    def objects(self) -> Table:
        return list(self.tables.values())[-1]

    @property
    def lengths(self) -> Floats:
        """The same as `distance`, which is never None for pairs."""
        assert self.distance is not None
        return self.distance

    @property
    def amounts(self) -> Floats:
        """The same as `measure`, with ones in the place of None."""
        return self.value(e.Measure())

    def take(self, entries: Ints | Mask | slice) -> Pairs:
        index = {name: rows[entries] for name, rows in self.index.items()}
        measure = None if self.measure is None else self.measure[entries]
        direction = None if self.direction is None else self.direction[entries]
        distance = self.lengths[entries]
        return Pairs(self.tables, index, distance, self.slack, measure, direction, self.rule)

    def with_objects(self, objects: Table, item: Ints) -> Pairs:
        """The same pairs, whose objects are the rows `item` of another table of the same name."""
        name = objects.name
        return replace(
            self, tables={**self.tables, name: objects}, index={**self.index, name: item}
        )

    def of_pair(self, leaf: e.PairQuantity) -> Floats:
        """The value of the distance, the measure or a pair variable, for each pair."""
        if isinstance(leaf, e.Measure) and self.measure is not None:
            return self.measure
        if isinstance(leaf, e.PairVariable):
            assert self.direction is not None
            return PAIR_VARIABLES[leaf.name](self.lengths, self.direction)
        return super().of_pair(leaf)


def concatenate_pairs(parts: Sequence[Pairs]) -> Pairs:
    """Join lists of pairs that refer to the same tables."""
    first = parts[0]
    if len(parts) == 1:
        return first

    def column(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return None if arrays[0] is None else np.concatenate(arrays)

    index = {name: np.concatenate([part.index[name] for part in parts]) for name in first.index}
    slack = max(part.slack for part in parts)
    return Pairs(
        first.tables, index, column("distance"), slack, column("measure"), column("direction")
    )


def direction_of(offsets: Floats) -> Floats:
    """The direction from an object to its point, in radians clockwise from north.

    `offsets` is (..., 2): east and north from the point to the object.
    """
    # Unlike negation, subtraction makes no -0.0, so an object right at its point has direction 0.
    return np.asarray(np.arctan2(0.0 - offsets[..., 0], 0.0 - offsets[..., 1]) % (2 * np.pi))


def varies_with_pair(expr: e.Expr) -> bool:
    """Whether an expression depends on the distance, the direction or the measure of a pair."""
    return e.PAIR in expr.inputs

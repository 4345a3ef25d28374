"""`Pairs`: what every kind of object yields, and all that later stages know of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.rows import Rows
from spatialfit.data.table import Table
from spatialfit.language import expressions as e
from spatialfit.language.pair_variables import PAIR_VARIABLES


@dataclass(frozen=True, eq=False)
class Pairs(Rows):
    """Entries of a point, an object and their distance.

    `measure` is how much of the object the entry stands for: a length or an area, times the
    neighbourhood's density; None stands for 1. `direction`, from the object to the point in
    radians clockwise from north, is there only if the model uses a pair variable.
    """

    measure: Floats | None = None
    direction: Floats | None = None

    @classmethod
    def between(
        cls, points: Table, point: Ints, objects: Table, item: Ints, *rest: Any, **named: Any
    ) -> Pairs:
        tables = {points.name: points, objects.name: objects}
        return cls(tables, {points.name: point, objects.name: item}, *rest, **named)

    @property
    def point(self) -> Ints:
        return next(iter(self.index.values()))

    @property
    def item(self) -> Ints:
        """Each entry's row in `objects`."""
        return self.index[self.objects.name]

    @property
    def objects(self) -> Table:
        return list(self.tables.values())[-1]

    @property
    def lengths(self) -> Floats:
        """`distance`, which pairs always have."""
        assert self.distance is not None
        return self.distance

    @property
    def amounts(self) -> Floats:
        """`measure`, or 1 for each pair that has none."""
        return self.value(e.Measure())

    def take(self, entries: Ints | Mask | slice) -> Pairs:
        index = {name: rows[entries] for name, rows in self.index.items()}
        measure, direction = (
            x if x is None else x[entries] for x in (self.measure, self.direction)
        )
        return Pairs(self.tables, index, self.lengths[entries], self.slack, measure, direction)

    def on(self, objects: Table, item: Ints) -> Pairs:
        """The same pairs, with their objects found in another table."""
        name = objects.name
        return replace(
            self, tables={**self.tables, name: objects}, index={**self.index, name: item}
        )

    def of_pair(self, leaf: e.OfPair) -> Floats:
        if isinstance(leaf, e.Measure) and self.measure is not None:
            return self.measure
        if isinstance(leaf, e.PairVariable):
            assert self.direction is not None
            return PAIR_VARIABLES[leaf.name](self.lengths, self.direction)
        return super().of_pair(leaf)


def joined(parts: Sequence[Pairs]) -> Pairs:
    """Pairs of the same tables, one part after another."""
    first = parts[0]
    if len(parts) == 1:
        return first

    def column(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        return None if arrays[0] is None else np.concatenate(arrays)

    index = {name: np.concatenate([part.index[name] for part in parts]) for name in first.index}
    slack = max(part.slack for part in parts)
    return Pairs(
        first.tables, index, column("distance"), slack, *map(column, ("measure", "direction"))
    )


def direction_of(steps: Floats) -> Floats:
    """From the object to the point, given east and north from the point to the object."""
    return np.asarray(np.arctan2(0.0 - steps[..., 0], 0.0 - steps[..., 1]) % (2 * np.pi))

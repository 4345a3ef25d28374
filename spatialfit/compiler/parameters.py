"""Expand estimates into single parameters, one for each level or combination of levels."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import SupportsIndex

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.rows import Rows
from spatialfit.data.usage import uses
from spatialfit.errors import ModelError, suggest
from spatialfit.geometry.dataset import Dataset
from spatialfit.language import expressions as e
from spatialfit.language.labels import label_order
from spatialfit.language.model import Estimate, Model
from spatialfit.language.printing import indexed, show

_MOST_LEVELS = 20_000  # beyond it the dense matrices of one solve pass 3 GB
Levels = Mapping[str, tuple[tuple[str, ...], ...]]  # by estimate, for each `per` column


@dataclass(frozen=True)
class Parameter:
    """One number to find: an estimate at one level of each of its `per` columns."""

    estimate: Estimate
    levels: tuple[str, ...]

    @property
    def name(self) -> str:
        return indexed(self.estimate.name, self.levels)


@dataclass(frozen=True, eq=False)
class Parameters:
    """All parameters, in the order that every vector of values has. A *position* is an index of it.

    `lower`, `upper` and `informed` are (parameters,). `informed` marks those on which the
    prediction at some point of positive weight depends.
    """

    items: tuple[Parameter, ...]
    levels: Levels
    lower: Floats
    upper: Floats
    informed: Mask

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, position: SupportsIndex) -> Parameter:
        return self.items[position]

    @cached_property
    def _positions(self) -> dict[tuple[str, tuple[str, ...]], int]:
        return {(item.estimate.name, item.levels): i for i, item in enumerate(self.items)}

    def position(self, name: str, levels: tuple[str, ...] = ()) -> int:
        """The position of an estimate at these levels."""
        return self._positions[name, levels]

    def positions(self, ref: e.Ref, rows: Rows) -> Ints:
        """The position (rows,) of the parameter that `ref` means at each row."""
        if not ref.per:
            return np.broadcast_to(self.position(ref.name, ref.levels), len(rows))
        offset = None
        for column, levels in zip(ref.per, self.levels[ref.name]):
            own = self._places(levels, rows.names(column))[rows.codes(column)]
            offset = own if offset is None else offset * len(levels) + own
        assert offset is not None
        offset += self.position(ref.name, tuple(levels[0] for levels in self.levels[ref.name]))
        return offset

    def _places(self, levels: tuple[str, ...], names: tuple[str, ...]) -> Ints:
        """Each label's place among the levels. It is kept, as every level's rows ask for it."""
        for known_levels, known_names, places in self._known_places:
            if known_levels is levels and known_names is names:
                return places
        place = {level: i for i, level in enumerate(levels)}
        # A missing label can only be in a branch that is not taken; any level will do.
        places = np.array([*(place.get(name, 0) for name in names), 0])
        self._known_places.append((levels, names, places))
        return places

    @cached_property
    def _known_places(self) -> deque[tuple[tuple[str, ...], tuple[str, ...], Ints]]:
        return deque(maxlen=4 * sum(map(len, self.levels.values())))

    def neutral(self) -> Floats:
        """Values within the bounds, for parameters that nothing else decides."""
        return np.zeros(len(self)).clip(self.lower, self.upper)

    def informed_by(self, model: Model, dataset: Dataset, points: Mask) -> Parameters:
        """The same parameters, with `informed` as it is for these points alone."""
        informed = np.zeros(len(self), dtype=bool)
        for use in uses(model.modelled, Rows.of(dataset.points), dataset.pairs, points, True):
            if isinstance(use.leaf, e.Ref):
                informed[self.positions(use.leaf, use.rows)[use.entries]] = True
        return replace(self, informed=informed)


def expand(model: Model, dataset: Dataset, known: Levels | None = None) -> Parameters:
    """The model's parameters on this data, with the levels of an earlier fit if `known`."""
    roots = [
        model.prediction,
        *model.arguments,
        *(constraint.difference for constraint in model.constraints),
    ]
    refs = [node for root in roots for node in root.walk() if isinstance(node, e.Ref)]
    levels = {}
    items: list[Parameter] = []
    for name, estimate in model.estimates.items():
        own = [ref for ref in refs if ref.name == name]
        earlier = (known or {}).get(name) or [() for _ in estimate.per]
        columns = range(len(estimate.per) if own else 0)
        levels[name] = tuple(_levels(estimate, i, own, dataset, earlier[i]) for i in columns)
        if (count := math.prod(map(len, levels[name]))) > _MOST_LEVELS:
            message = f"'{name}' would have {count:,} levels; the limit is {_MOST_LEVELS:,}"
            raise ModelError(message, estimate.span, "Use 'per' with a column of classes.")
        items += [
            Parameter(estimate, combination) for combination in itertools.product(*levels[name])
        ]
    lower = np.array([item.estimate.lower for item in items], dtype=float)
    upper = np.array([item.estimate.upper for item in items], dtype=float)
    return Parameters(tuple(items), levels, lower, upper, np.ones(len(items), dtype=bool))


def _levels(
    estimate: Estimate, which: int, refs: list[e.Ref], dataset: Dataset, earlier: Sequence[str]
) -> tuple[str, ...]:
    """The levels of the estimate's `per` column number `which`, in the order of display."""
    column, named = estimate.per[which], [ref for ref in refs if ref.levels]
    table = dataset.tables.get(column.table)
    found = table.labels(column.name).present() if table is not None else []
    found = sorted({*found, *earlier}, key=label_order)
    for ref in named if table is not None else ():
        if ref.levels[which] not in found:
            message = f"{show(column)} has no level '{ref.levels[which]}' in the rows used"
            raise ModelError(message, ref.span, suggest(ref.levels[which], found, "levels"))
    # An estimate keeps one nameless level where no row is left to give it any.
    return tuple(found or sorted({ref.levels[which] for ref in named}, key=label_order) or [""])

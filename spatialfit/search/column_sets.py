"""A `ColumnSet` is all the columns that one term can have. `GridColumns` lists them for a grid.

The columns are weighted, projected and scaled to length 1. The *slope* of a column is its product
with the dual vector. To *price* a set is to find its steepest columns within a box.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.terms import Term
from spatialfit.proof.boxes import Box, Place
from spatialfit.proof.tables import columns_between

_KEPT_COLUMNS = 4_000_000  # numbers, for one set: 32 MB
_KEPT_VIEWS = 8  # times the set's own size


@dataclass(frozen=True, eq=False)
class UnitColumn:
    """The column `scale * unit`, to within a vector of length `error`. `unit` may be 0."""

    unit: Floats
    scale: float
    error: float


@dataclass(eq=False, slots=True)
class PricingRequest:
    """What pricing asks of a set, whose slopes are `sign * (column @ dual - shift)`.

    Attributes:
        rounding: A column improves a free amplitude if its slope per unit of length is above this.
        held: Whether the amplitude cannot fall to 0, so that its best column is always wanted.
        capped: Whether the amplitude has an upper limit.
        level: The checker is to show that no slope passes it. Its enclosure may err by `margin`
            for each unit of a column's length, and by `allowance` besides.
    """

    dual: Floats
    rounding: float
    sign: int
    shift: float
    held: bool
    capped: bool
    level: float = 0.0
    margin: float = 0.0
    allowance: float = 0.0


class ColumnSet(ABC):
    """The columns of a `term`, or with None the fixed column of an amplitude.

    `amplitude` is an index of a box's `lower` and `upper`, and `axes` are indexes of its `low`.
    """

    def __init__(self, term: Term | None, amplitude: int, axes: Ints) -> None:
        self.term, self.amplitude, self.axes = term, amplitude, axes
        self._columns: dict[Place, UnitColumn] = {}

    def column(self, place: Place) -> UnitColumn:
        """The column at some coordinates of the set's axes."""
        if (column := self._columns.get(place)) is None:
            column = self._column(place)
            if len(self._columns) * len(column.unit) > _KEPT_COLUMNS:
                self._columns.clear()
            self._columns[place] = column
        return column

    @abstractmethod
    def _column(self, place: Place) -> UnitColumn: ...

    @abstractmethod
    def price(self, box: Box, request: PricingRequest) -> tuple[float, list[Place]]:
        """An estimate of the highest slope in the box, and the places of columns worth adding."""

    @abstractmethod
    def closest(
        self, box: Box, share: Floats, signs: Sequence[int], places: Floats, amounts: Floats
    ) -> tuple[Place, float]:
        """The column that points most nearly along a vector, and the vector's length along it.

        That vector, `share`, is so many `amounts` of the columns at `places`.
        """


@dataclass(frozen=True, eq=False)
class _ColumnsInBox:
    numbers: Ints
    unit: Floats
    scale: Floats


class GridColumns(ColumnSet):
    """Column j is `scale[j] * basis @ unit[j]`, with an orthonormal `basis` (rows, rank) or none.

    The columns are numbered in C order over a grid of this `shape`.
    """

    def __init__(
        self,
        term: Term | None,
        amplitude: int,
        axes: Ints,
        shape: tuple[int, ...],
        basis: Floats | None,
        unit: Floats,
        scale: Floats,
        error: Floats,
    ) -> None:
        super().__init__(term, amplitude, axes)
        self.shape, self.basis, self.unit, self.scale, self.error = shape, basis, unit, scale, error
        self._views: dict[tuple[float, ...], _ColumnsInBox] = {}
        self._axes, self._viewed = axes.tolist(), 0

    def number(self, place: Place) -> int:
        """The number of the column at a place."""
        number = 0
        for index, size in zip(place, self.shape):
            number = number * size + int(index)
        return number

    def _column(self, place: Place) -> UnitColumn:
        j = self.number(place)
        unit = self.unit[j] if self.basis is None else self.basis @ self.unit[j]
        return UnitColumn(unit, float(self.scale[j]), float(self.error[j]))

    def price(self, box: Box, request: PricingRequest) -> tuple[float, list[Place]]:
        view = self._view(box)
        steepness = self._along(view, request.dual)
        if request.shift:
            steepness -= request.shift / view.scale
        if request.sign < 0:
            steepness = -steepness
        slopes = steepness * view.scale
        # A free amplitude wants the steepest column for its length; a held one the highest slope.
        steepest, highest = int(steepness.argmax()), int(slopes.argmax())
        picks = [steepest] if steepness[steepest] > request.rounding else []
        if request.held or (picks and request.capped):
            picks.append(highest)
        return slopes.item(highest), [self._place(view, pick) for pick in picks]

    def closest(
        self, box: Box, share: Floats, signs: Sequence[int], places: Floats, amounts: Floats
    ) -> tuple[Place, float]:
        view = self._view(box)
        along = self._along(view, share)
        along = np.abs(along) if len(signs) == 2 else along * signs[0]
        best = int(along.argmax())
        return self._place(view, best), float(along[best])

    def _along(self, view: _ColumnsInBox, vector: Floats) -> Floats:
        return view.unit @ (vector if self.basis is None else vector @ self.basis)

    def _place(self, view: _ColumnsInBox, pick: int) -> Place:
        number, place = int(view.numbers[pick]), []
        for size in reversed(self.shape):
            number, index = divmod(number, size)
            place.append(float(index))
        return tuple(reversed(place))

    def _view(self, box: Box) -> _ColumnsInBox:
        """The columns in a box. They are kept, as a box differs from its parent in few sets."""
        key = tuple([side.item(axis) for axis in self._axes for side in (box.low, box.high)])
        if (view := self._views.get(key)) is None:
            part = columns_between(key[::2], key[1::2], self.shape)
            numbers = np.arange(part.start, part.stop) if isinstance(part, slice) else part
            self._viewed += len(numbers)
            if self._viewed > _KEPT_VIEWS * len(self.scale):
                self._views, self._viewed = {}, len(numbers)
            self._views[key] = view = _ColumnsInBox(numbers, self.unit[part], self.scale[part])
        return view

"""A `ColumnSet` is all the columns that one term can have. `GridColumns` lists them for a grid.

The *slope* of a column is its product with the dual vector. To *price* a set is to find its
steepest column within a box.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.proof.boxes import Box, Place

_KEPT_COLUMNS = 4_000_000  # numbers, for one column set: 32 MB
_KEPT_VIEWS = 8  # times the table's own size


@dataclass(frozen=True, eq=False)
class UnitColumn:
    """It is `scale * unit`, to within a vector of length `error`. If it vanished, `unit` is 0."""

    unit: Floats
    scale: float
    error: float


@dataclass(eq=False, slots=True)
class PricingRequest:
    """What the relaxation asks of a column set. A column's slope is `sign * (column @ dual vector -
    shift)`.

    A column improves a free amplitude if its slope per unit of length is above `rounding`. For one
    that is `held` it need only be above the others'. An enclosure is to show that no slope passes
    `level`, and may be off by `margin` for each unit of length and by `allowance` besides.
    """

    dual: Floats
    length: float  # of the dual vector
    rounding: float
    sign: int
    shift: float
    held: bool
    capped: bool  # whether the amplitude has an upper limit
    level: float = 0.0
    margin: float = 0.0
    allowance: float = 0.0
    certify: bool = False


@dataclass(eq=False, slots=True)
class Pricing:
    """No column's slope is above its entry of `slopes`. `scales` are their lengths, or 0."""

    slopes: Floats
    scales: Floats
    entering: list[Place]


class ColumnSet(ABC):
    """`amplitude` is a position in a box's `lower` and `upper`, and `axes` in its `low`."""

    def __init__(self, amplitude: int, axes: Ints) -> None:
        self.amplitude, self.axes = amplitude, axes
        self._columns: dict[Place, UnitColumn] = {}

    def column(self, place: Place) -> UnitColumn:
        if (found := self._columns.get(place)) is None:
            found = self._column(place)
            if len(self._columns) * len(found.unit) > _KEPT_COLUMNS:
                self._columns.clear()
            self._columns[place] = found
        return found

    @abstractmethod
    def _column(self, place: Place) -> UnitColumn: ...

    @abstractmethod
    def price(self, box: Box, request: PricingRequest) -> Pricing: ...

    @abstractmethod
    def closest(
        self, box: Box, share: Floats, signs: Sequence[int], places_used: Floats, amounts: Floats
    ) -> tuple[Place, float]:
        """The column that points most nearly along a share of the combination, and the share's
        length along it. The share is so many `amounts` of the columns at the places
        `places_used`."""


@dataclass(frozen=True, eq=False)
class _ColumnsInBox:
    columns: Ints
    unit: Floats
    scale: Floats
    error: Floats


class GridColumns(ColumnSet):
    """Column j is `scale[j] * basis @ unit[j]`, with an orthonormal `basis` or none."""

    def __init__(
        self,
        amplitude: int,
        axes: Ints,
        shape: tuple[int, ...],
        basis: Floats | None,
        unit: Floats,
        scale: Floats,
        error: Floats,
    ) -> None:
        super().__init__(amplitude, axes)
        self.shape, self.basis, self.unit, self.scale, self.error = shape, basis, unit, scale, error
        self._views: dict[tuple[float, ...], _ColumnsInBox] = {}
        self._axes, self._viewed = axes.tolist(), 0

    def _column(self, place: Place) -> UnitColumn:
        j = 0
        for index, size in zip(place, self.shape):
            j = j * size + int(index)
        unit = self.unit[j] if self.basis is None else self.basis @ self.unit[j]
        return UnitColumn(unit, float(self.scale[j]), float(self.error[j]))

    def price(self, box: Box, request: PricingRequest) -> Pricing:
        view = self._view(box)
        steepness = self._along(view, request.dual)
        if request.shift:
            steepness -= request.shift / view.scale
        if request.sign < 0:
            steepness = -steepness
        slopes = steepness * view.scale
        # A free amplitude wants the steepest column; a held one the largest gain.
        steepest = int(steepness.argmax())
        picks = [steepest] if steepness[steepest] > request.rounding else []
        if request.held or (picks and request.capped):
            picks.append(int(slopes.argmax()))
        slopes += view.error * request.length
        return Pricing(slopes, view.scale, [self._place(view, pick) for pick in picks])

    def closest(
        self, box: Box, share: Floats, signs: Sequence[int], places_used: Floats, amounts: Floats
    ) -> tuple[Place, float]:
        view = self._view(box)
        along = self._along(view, share)
        along = np.abs(along) if len(signs) == 2 else along * signs[0]
        best = int(along.argmax())
        return self._place(view, best), float(along[best])

    def _along(self, view: _ColumnsInBox, vector: Floats) -> Floats:
        return view.unit @ (vector if self.basis is None else vector @ self.basis)

    def _place(self, view: _ColumnsInBox, pick: int) -> Place:
        column, place = int(view.columns[pick]), []
        for size in reversed(self.shape):
            column, index = divmod(column, size)
            place.append(float(index))
        return tuple(reversed(place))

    def _view(self, box: Box) -> _ColumnsInBox:
        """The columns in a box. A child box differs from its parent in few of its column sets."""
        key = tuple([side.item(axis) for axis in self._axes for side in (box.low, box.high)])
        if (view := self._views.get(key)) is None:
            columns: Ints = np.zeros(1, dtype=np.intp)
            for first, last, size in zip(key[::2], key[1::2], self.shape):
                columns = (columns[:, None] * size + np.arange(int(first), int(last) + 1)).ravel()
            unbroken = columns[-1] - columns[0] + 1 == len(columns)
            part = slice(columns[0], columns[-1] + 1) if unbroken else columns
            self._viewed += len(columns)
            if self._viewed > _KEPT_VIEWS * len(self.scale):
                self._views, self._viewed = {}, len(columns)
            view = _ColumnsInBox(columns, self.unit[part], self.scale[part], self.error[part])
            self._views[key] = view
        return view

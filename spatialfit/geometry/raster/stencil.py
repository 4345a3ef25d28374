"""Compute the Chebyshev moments of a regular raster's cells around many points, without sorting.

On a regular grid, the cells around every point are the same list of steps from the point's own
cell: the stencil. A step's length is within half a diagonal of the true distance. So each panel (an
interval of distance) has one list of steps for all the points, and only those near its two edges
need a test. Several layers of measures, such as two bands and the weights of their means, share all
the work that depends on the distances alone.

With the panel mapped onto x in [-1, 1], the moments are the sums of measure * T_k(x). They follow
from the sums of (measure * y^a) * x^b, for b < 8 and y = T_8(x) / 128. Those are one matrix
product for each point, and take half the passes over the cells that the recurrence of T_k would.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.data.readers.raster import Window
from spatialfit.geometry.raster.placement import RasterPlacement

_POWERS = 8  # of x in the matrix product, a width that suits BLAS
_BLOCK = 12_000  # pairs of a point and a cell at a time, so that the arrays stay in the cache
_NEAR = 4  # half diagonals: within this distance, expanding the square would lose digits


@dataclass(frozen=True, eq=False)
class Ring:
    """The steps of a stencil that may lead to a distance above `low`, and up to `high`.

    Attributes:
        low, high: The distances.
        steps: (steps,). How far each moves in the padded array of cells.
        east, north: (steps,). How far each moves on the ground.
        doubtful: How many of the first steps may lead outside those distances.
    """

    low: float
    high: float
    steps: Ints
    east: Floats
    north: Floats
    doubtful: int


class Stencil:
    """The cells of a `window` within `radius` of some `points`, which are rows of the placement's.

    Attributes:
        size: The number of cells in the box around one point.
        shape: That of an array which holds the window and all those boxes.
    """

    def __init__(
        self, placement: RasterPlacement, window: Window, points: Ints, radius: float
    ) -> None:
        self._matrix = placement.steps_on_the_ground()
        (own, self._to_own_cell), self._radius = placement.own_cells(points), radius
        self._blur = 0.501 * float(np.hypot(*(self._matrix @ [[1, 1], [1, -1]])).max())
        reach = (radius + self._blur) * np.hypot(*np.linalg.inv(self._matrix).T)[::-1]
        self._reach = np.minimum(reach, 1e8).astype(np.intp)  # in rows and in columns
        self._window = np.reshape(window, (2, 2))
        self._corner = np.minimum(own.min(axis=0) - self._reach, self._window[:, 0])
        far_corner = np.maximum(own.max(axis=0) + self._reach + 1, self._window[:, 1])
        self.size, self.shape = int((2 * self._reach + 1).prod()), far_corner - self._corner
        self._own = (own - self._corner) @ [self.shape[1], 1]

    def padded(self, layers: np.ndarray) -> np.ndarray:
        """Layers (layers, the window's cells) with zeros around them, as flat as they were."""
        result = np.zeros((len(layers), *self.shape), layers.dtype)
        rows, columns = (slice(*ends) for ends in self._window - self._corner[:, None])
        result[:, rows, columns] = layers.reshape(len(layers), *np.diff(self._window).ravel())
        return result.reshape(len(layers), -1)

    def cell_of(self, place: Ints) -> Ints:
        """The number in the window of the cell at each place of a padded layer."""
        top, left = self._window[:, 0] - self._corner
        row, column = np.divmod(place, self.shape[1])
        return np.asarray((row - top) * np.diff(self._window[1]) + column - left)

    def counts(self, masks: Mask) -> Ints:
        """(masks, points). How many of the window's cells in each mask lie within the radius.

        The radius is drawn around the centre of each point's cell, so that all have one shape.
        """
        steps = self.rings(np.array([0, self._radius - self._blur]))[0].steps
        # The steps form one run in each row, and a run's total is a difference of running totals.
        steps = np.sort(steps)
        ends = np.flatnonzero(np.diff(steps) > 1)
        first, last = steps[np.r_[0, ends + 1]], steps[np.r_[ends, -1]]
        running = np.pad(self.padded(masks), ((0, 0), (1, 0))).cumsum(axis=1)
        own = self._own[:, None]
        return np.asarray((running[:, own + last + 1] - running[:, own + first]).sum(axis=2))

    def rings(self, edges: Floats) -> list[Ring]:
        """A ring for each panel between the `edges`. The first has the distance 0 too."""
        rows, columns = (np.arange(-reach, reach + 1) for reach in self._reach)
        east, north = ((a * columns + b * rows[:, None]).ravel() for a, b in self._matrix)
        steps = (rows[:, None] * self.shape[1] + columns).ravel()
        length, blur = np.sqrt(east**2 + north**2), self._blur
        rings = []
        for low, high in zip([-np.inf, *edges[1:-1]], np.minimum(edges[1:], self._radius)):
            own = np.flatnonzero((length >= low - blur) & (length <= high + blur))
            is_doubtful = (length[own] <= low + blur) | (length[own] >= high - blur)
            own = np.concatenate([own[is_doubtful], own[~is_doubtful]])
            rings.append(Ring(low, high, steps[own], east[own], north[own], is_doubtful.sum()))
        return rings

    def cells(self, ring: Ring, which: Ints | slice) -> tuple[Ints, Floats, Mask]:
        """For these points and each step: its place, its distance, and if it is in the ring."""
        distance = self._distances(ring, which, slice(None))
        places = self._own[which, None] + ring.steps
        return places, distance, (distance > ring.low) & (distance <= ring.high)

    def _distances(self, ring: Ring, which: Ints | slice, steps: slice) -> Floats:
        east, north = self._to_own_cell[which].T[..., None]
        return np.asarray(
            np.sqrt((east + ring.east[steps]) ** 2 + (north + ring.north[steps]) ** 2)
        )

    def moments(self, ring: Ring, layers: Floats, count: int) -> tuple[Floats, Ints]:
        """`count` moments (layers, points, count) of `padded` layers, which have no negative cell.

        The second result, (layers, points), is the place of a cell that adds to them, if any does.
        """
        low, points = max(ring.low, 0.0), len(self._own)
        scale, shift = 2 / (ring.high - low), (ring.high + low) / (ring.high - low)
        powers, groups = min(count, _POWERS), -(-count // _POWERS)
        # (scale * distance)^2 is the product of a row for the point and a column for the step.
        offsets, east, north = self._to_own_cell, ring.east, ring.north
        of_points = np.column_stack([np.ones(points), 2 * offsets, (offsets**2).sum(axis=1)])
        of_steps = np.array([east**2 + north**2, east, north, np.ones(len(east))]) * scale**2
        # Two neighbouring rings must agree on a cell, so this test uses the plain formula.
        doubtful = self._distances(ring, slice(None), slice(ring.doubtful))
        is_inside = (doubtful > ring.low) & (doubtful <= ring.high)

        pieces = -(-len(east) // _BLOCK)
        length = -(-len(east) // pieces)
        batch = _BLOCK // length
        sums = np.zeros((pieces, points, groups * len(layers), powers))
        largest = np.zeros((pieces, len(layers), points), np.intp)
        scratch = np.empty((groups * len(layers) + powers + 1) * batch * length)
        for piece, first in np.ndindex(pieces, -(-points // batch)):
            which = slice(first * batch, (first + 1) * batch)
            steps = slice(piece * length, (piece + 1) * length)
            places = self._own[which, None] + ring.steps[steps]
            arrays = scratch[: (groups * len(layers) + powers + 1) * places.size]
            arrays = arrays.reshape(-1, *places.shape)
            y, x_powers, weighted = arrays[0], arrays[1 : powers + 1], arrays[powers + 1 :]
            by_power = weighted.reshape(groups, len(layers), *places.shape)
            x = x_powers[1]
            if low < _NEAR * self._blur:
                np.multiply(self._distances(ring, which, steps), scale, out=x)
            else:
                np.sqrt(np.matmul(of_points[which], of_steps[:, steps], out=x), out=x)
            x -= shift
            x_powers[0] = 1
            for power in range(2, powers):
                np.multiply(x_powers[power - 1], x, out=x_powers[power])
            layers.take(places, axis=1, out=by_power[0], mode="clip")
            tested = is_inside[which, steps]
            by_power[0, ..., : tested.shape[1]] *= tested
            largest[piece, :, which] = by_power[0].argmax(axis=2) + steps.start
            if groups > 1:  # T_8 = 2 T_4^2 - 1
                np.subtract(x_powers[4], x_powers[2], out=y)
                y += 1 / 8
                y *= y
                y -= 1 / 128
            for group in range(1, groups):
                np.multiply(by_power[group - 1], y, out=by_power[group])
            np.matmul(weighted.swapaxes(0, 1), x_powers.transpose(1, 2, 0), out=sums[piece, which])
        fullest = sums[:, :, : len(layers), 0].argmax(axis=0).T
        place = self._own + ring.steps[np.take_along_axis(largest, fullest[None], 0)[0]]
        by_layer = (
            sums.sum(axis=0).reshape(points, groups, len(layers), powers).transpose(2, 0, 1, 3)
        )
        return by_layer.reshape(len(layers), points, -1)[..., :count] @ _to_chebyshev(count), place


@cache
def _to_chebyshev(count: int) -> Floats:
    """The matrix (count, count) whose column k has T_k in the basis y^a x^b, by rising degree."""
    x, y = Chebyshev.basis(1), Chebyshev.basis(_POWERS) / 128
    in_chebyshev = np.zeros((count, count))
    for degree in range(count):
        in_chebyshev[: degree + 1, degree] = (
            y ** (degree // _POWERS) * x ** (degree % _POWERS)
        ).coef
    return np.asarray(np.linalg.inv(in_chebyshev).round(), float)  # its entries are whole numbers

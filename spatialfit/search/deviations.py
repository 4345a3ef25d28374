"""Estimate how far each column's slope deviates from its interpolation between a box's corners.

A column a(t) whose amplitude need only keep its sign may be divided by any positive size s(t). With
the trend of its length for s, the slope a(t).g(t) / s(t) curves far less. The estimate is from a
few samples of that.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics import chebyshev
from spatialfit.proof.boxes import Box
from spatialfit.proof.piecewise import Cover, PiecewiseEnclosure


@dataclass(frozen=True, eq=False)
class Deviation:
    """One term's deviations in some boxes, in units of the sizes.

    Attributes:
        down, up: (boxes,). How far the slope falls below its interpolation, and rises above it.
        at_corners: (boxes,). How far it does even at the corners, along the axes that have none.
        errors: (parts,). The error of the enclosure on each part of the `cover`.
    """

    down: Floats
    up: Floats
    at_corners: Floats
    errors: Floats
    cover: Cover

    @property
    def largest_error(self) -> Floats:
        """That of each box."""
        return _most(self.cover, self.errors, len(self.down))


def deviation_of(
    enclosure: PiecewiseEnclosure,
    boxes: Sequence[Box],
    corner_axes: tuple[int, ...],
    gradient: Floats,
    slopes: Floats,
    sizes: Floats,
) -> Deviation:
    """`gradient` is (boxes, corners, n). `slopes` and `sizes` are (boxes, corners)."""
    cover, places = enclosure.cover(boxes), enclosure.places.tolist()
    gradient = gradient.take(enclosure.term.touched, axis=-1)
    samples = list(map(_samples, enclosure.counts))
    at_samples = list(map(chebyshev.basis, samples, enclosure.counts))
    parts, corners = len(cover.box), gradient.shape[1]

    # The weights (parts, samples, copies, corners), with a copy for each end of an axis that the
    # term lacks.
    first, last = cover.shares()
    lattice = (np.array(list(itertools.product(*samples))) + 1) / 2
    shares = first[:, None] + (last - first)[:, None] * lattice
    weights = np.ones((parts, len(lattice), 1, 1))
    for axis in corner_axes:
        pair = np.eye(2)
        if axis in places:
            share = shares[..., places.index(axis), None, None]
            pair = np.concatenate([1 - share, share], axis=-1)
        weights = weights[..., :, None, :, None] * pair[..., None, :, None, :]
        weights = weights.reshape(parts, len(lattice), -1, 2 * weights.shape[-2])

    def interpolated(at_corners: Floats) -> Floats:
        return np.asarray(np.einsum("psrc,pc->psr", weights, at_corners[cover.box]))

    def blended(polynomials: Floats) -> Floats:
        values = chebyshev.transformed(np.moveaxis(polynomials, 1, -1), at_samples)
        return np.asarray(np.vecdot(weights, values.reshape(parts, -1, 1, corners)))

    with np.errstate(all="ignore"):
        size = np.exp(interpolated(np.log(sizes)))
        departure = blended(cover.products(gradient)) / size - interpolated(slopes / sizes)
        departure = np.nan_to_num(departure.reshape(parts, -1), nan=0, posinf=1e300, neginf=-1e300)
        errors = cover.weighted(cover.other_errors, np.abs(gradient).max(axis=1))
        errors /= size.min(axis=(1, 2))
        if (gated := cover.gated(gradient)) is not None:
            errors += (blended(gated) / size).max(axis=(1, 2))
    down, up = (_most(cover, (sign * departure).max(axis=1), len(boxes)) for sign in (-1, 1))
    is_corner = np.isin(shares[..., [x in corner_axes for x in places]], (0, 1)).all(axis=-1)
    at_corners = np.abs(departure) * np.repeat(is_corner, weights.shape[2], axis=1)
    at_corners = _most(cover, at_corners.max(axis=1), len(boxes))
    return Deviation(down, up, at_corners, np.fmin(errors, np.inf), cover)


@cache
def _samples(count: int) -> Floats:
    return np.linspace(-1, 1, 5 if count > 8 else 3) if count > 1 else np.zeros(1)


def _most(cover: Cover, by_part: Floats, boxes: int) -> Floats:
    most = np.zeros(boxes)
    np.maximum.at(most, cover.box, by_part)
    return most

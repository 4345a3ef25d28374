"""Find the pairs of a point and a place within reach, refusing more than memory holds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.errors import DataError, Span
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.reference import Places
from spatialfit.memory import memory_bytes

_BYTES_A_PAIR = 200  # indexes, distance, and the columns and values that are computed from them
_SAMPLED_POINTS = 2000  # enough to guess the number of pairs to well within the margin of 4
_MOST_CLASSES = 8  # each costs a search; eight cover a fivefold range of radii in steps of 23%


class Index:
    """Searches by straight lines, which are never longer than the distances that we use.

    Given `groups`, of the points and of the objects, only those in one group are paired.
    """

    def __init__(
        self, points: Places, objects: Places, groups: tuple[Ints, Ints] | None, span: Span | None
    ) -> None:
        self._span, self._slack = span, max(points.rounding(), objects.rounding())
        here, there = points.cartesian(), objects.cartesian()
        self._width = float(np.linalg.norm(np.ptp(np.vstack([here, there]), axis=0))) + 1
        if groups is not None:  # each group on its own layer, out of reach of the others
            here = np.column_stack([here, groups[0] * 4 * self._width])
            there = np.column_stack([there, groups[1] * 4 * self._width])
        self._here, self._there = here, there

    def _widened(self, radius: float) -> float:
        return min(radius, self._width) * (1 + 1e-12) + 2 * self._slack

    def within(self, radii: Floats) -> tuple[Ints, Ints, Floats]:
        """Points, objects and straight distances: at least the pairs in each object's radius."""
        if not (radii >= 0).any():
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
        here, there, around = self._here, self._there, _tree(self._here)
        classes = [
            (members, _tree(there[members]), self._widened(radii[members].max()))
            for members in _radius_classes(np.minimum(radii, self._width))
        ]
        if len(here) * len(there) > most_pairs():
            sample = here[:: max(1, len(here) // _SAMPLED_POINTS)]
            guess = sum(_tree(sample).count_neighbors(t, r) for _, t, r in classes)
            if guess * len(here) / len(sample) > most_pairs() / 4:
                count = sum(int(around.count_neighbors(t, r)) for _, t, r in classes)
                check_count(count, self._span)
        found = [around.sparse_distance_matrix(t, r, output_type="ndarray") for _, t, r in classes]
        item = [members[part["j"]] for (members, _, _), part in zip(classes, found)]
        point, distance = (np.concatenate([part[key] for part in found]) for key in "iv")
        return point, np.concatenate(item), distance

    @cached_property
    def _objects(self) -> Any:
        return _tree(self._there)

    def closest(self, points: Ints, count: int, radius: float) -> tuple[Ints, Ints, Floats, Floats]:
        """As `within`, but `count` at most; and how near the first one not found can be."""
        count = min(count, len(self._there) + 1)
        check_count(len(points) * count, self._span)
        limit = self._widened(max(radius, 0)) + 1e-100  # the bound is exclusive, and is squared
        distance, item = self._objects.query(self._here[points], count, distance_upper_bound=limit)
        found = np.isfinite(distance)
        return points[np.nonzero(found)[0]], item[found], distance[found], distance[:, -1]


def _tree(coordinates: Floats) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(coordinates, balanced_tree=False, compact_nodes=False)


def nth_distance(pairs: Pairs, n: int) -> Floats:
    """For each point, how far its nth nearest pair is; infinite if it has fewer."""
    counts = np.bincount(pairs.point, minlength=len(next(iter(pairs.tables.values()))))
    ordered = pairs.lengths[np.lexsort((pairs.lengths, pairs.point))]
    result = np.full(len(counts), np.inf)
    result[counts >= n] = ordered[(np.cumsum(counts) - counts + n - 1)[counts >= n]]
    return result


def ranges(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """Every i and j with first[i] <= j < last[i]."""
    counts = last - first
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) + (last - np.cumsum(counts))[owner]


def most_pairs() -> int:
    return memory_bytes() // _BYTES_A_PAIR


def check_count(count: int, span: Span | None, advice: str = "") -> None:
    if count > most_pairs():
        raise DataError(
            f"this sum would have {count:,} pairs, and this machine's memory "
            f"({memory_bytes() / 2**30:.0f} GB) holds about {most_pairs():,}",
            span,
            "Use a smaller radius after 'within', in the coordinates' unit, or fewer points."
            + advice,
        )


def _radius_classes(radii: Floats) -> list[Ints]:
    """Objects of similar radius, so that a few far-reaching ones do not widen every search."""
    with np.errstate(all="ignore"):
        ratio = radii.max() / np.maximum(radii, 1e-300)
        rank = np.clip(np.log2(ratio + 1e-300) * 3.3, 0, _MOST_CLASSES - 1).astype(np.int8)
    rank[radii < 0] = -1
    members = [np.flatnonzero(rank == level) for level in range(_MOST_CLASSES)]
    return [group for group in members if len(group)]

"""Find the objects near each point with k-d trees, and refuse more pairs than memory holds."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.errors import DataError, Span
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.places import Places
from spatialfit.memory import memory_bytes

_BYTES_A_PAIR = 200  # indexes, distance, and the columns and values that are computed from them
_SAMPLED_POINTS = 2000  # enough to guess the number of pairs to well within the margin of 4
_MOST_CLASSES = 8  # each costs a search; eight cover a fivefold range of radii in steps of 23%


class NeighbourIndex:
    """A spatial index of points and objects.

    It searches by straight-line distance, the chord. That is never longer than a geodesic, so it
    misses no pair, but it may return some that are too far apart.

    `groups` holds a code for each point and for each object. If it is given, only those with equal
    codes are paired. `span` is the sum in the model's text that an error points to.
    """

    def __init__(
        self, points: Places, objects: Places, groups: tuple[Ints, Ints] | None, span: Span | None
    ) -> None:
        self._span = span
        self._slack = max(points.rounding(), objects.rounding())
        self._points, self._objects = points.cartesian(), objects.cartesian()
        sides = np.ptp(np.vstack([self._points, self._objects]), axis=0)
        self._diameter = float(np.linalg.norm(sides)) + 1
        if groups is not None:  # one more coordinate puts each group out of reach of the others
            self._points = np.column_stack([self._points, groups[0] * 4 * self._diameter])
            self._objects = np.column_stack([self._objects, groups[1] * 4 * self._diameter])

    def _search_radius(self, radius: float) -> float:
        """The radius widened for rounding, but too short to reach another group."""
        return min(radius, self._diameter) * (1 + 1e-12) + 2 * self._slack

    def within(self, radii: Floats) -> tuple[Ints, Ints, Floats]:
        """The point, the object and the chord of every pair within its object's radius.

        `radii` is (objects,); a negative one reaches nothing. Some farther pairs may be included.
        Raises DataError if there are more pairs than memory holds.
        """
        if not (radii >= 0).any():
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
        point_tree = _tree(self._points)
        classes = _radius_classes(np.minimum(radii, self._diameter))
        searches = [
            (_tree(self._objects[members]), self._search_radius(radii[members].max()))
            for members in classes
        ]
        self._check_size(point_tree, searches)
        points, objects, chords = [], [], []
        for members, (tree, radius) in zip(classes, searches):
            matches = point_tree.sparse_distance_matrix(tree, radius, output_type="ndarray")
            points.append(matches["i"])
            objects.append(members[matches["j"]])
            chords.append(matches["v"])
        return np.concatenate(points), np.concatenate(objects), np.concatenate(chords)

    def _check_size(self, point_tree: Any, searches: list[tuple[Any, float]]) -> None:
        """Count the pairs before any is stored, if a sample suggests that they may not fit."""
        if len(self._points) * len(self._objects) <= most_pairs():
            return
        sample = self._points[:: max(1, len(self._points) // _SAMPLED_POINTS)]
        sampled = sum(_tree(sample).count_neighbors(tree, radius) for tree, radius in searches)
        if sampled * len(self._points) / len(sample) > most_pairs() / 4:
            count = sum(int(point_tree.count_neighbors(tree, radius)) for tree, radius in searches)
            check_pair_count(count, self._span)

    @cached_property
    def _object_tree(self) -> Any:
        return _tree(self._objects)

    def closest(self, points: Ints, count: int, radius: float) -> tuple[Ints, Ints, Floats, Floats]:
        """Pair each of `points` with its `count` nearest objects within `radius`.

        Returns the point, the object and the chord of each pair. The fourth array has, for each of
        `points`, a lower bound on the distance of the objects not returned: infinite if none is
        left within the radius.
        """
        count = min(count, len(self._objects) + 1)
        check_pair_count(len(points) * count, self._span)
        bound = self._search_radius(max(radius, 0)) + 1e-100  # SciPy squares it, and excludes it
        chord, item = self._object_tree.query(
            self._points[points], count, distance_upper_bound=bound
        )
        exists = np.isfinite(chord)
        return points[np.nonzero(exists)[0]], item[exists], chord[exists], chord[:, -1]


def _tree(coordinates: Floats) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(coordinates, balanced_tree=False, compact_nodes=False)


def nth_distance(pairs: Pairs, n: int) -> Floats:
    """For each point, the distance of its nth nearest pair; infinite if it has fewer."""
    point_table = next(iter(pairs.tables.values()))
    counts = np.bincount(pairs.point, minlength=len(point_table))
    ordered = pairs.lengths[np.lexsort((pairs.lengths, pairs.point))]
    starts = np.cumsum(counts) - counts
    distances = np.full(len(counts), np.inf)
    distances[counts >= n] = ordered[starts[counts >= n] + n - 1]
    return distances


def keep_nearest(pairs: Pairs, n: int) -> Pairs:
    """The n nearest pairs of each point, and any that tie with the last."""
    # Both distances of a tie are rounded, so the slack is allowed on each side.
    cutoff = nth_distance(pairs, n)[pairs.point] + pairs.slack
    return pairs.take(pairs.least_distance() <= cutoff)


def most_pairs() -> int:
    """How many pairs this machine's memory holds."""
    return memory_bytes() // _BYTES_A_PAIR


def check_pair_count(count: int, span: Span | None, extra_remedy: str = "") -> None:
    """Raise DataError if memory cannot hold `count` pairs for the sum at `span`."""
    if count > most_pairs():
        raise DataError(
            f"this sum would have {count:,} pairs, and this machine's memory "
            f"({memory_bytes() / 2**30:.0f} GB) holds about {most_pairs():,}",
            span,
            "Use a smaller radius after 'within', in the coordinates' unit, or fewer points."
            + extra_remedy,
        )


def _radius_classes(radii: Floats) -> list[Ints]:
    """Group objects of similar radius, so that a few large radii do not widen every search."""
    with np.errstate(all="ignore"):
        ratio = radii.max() / np.maximum(radii, 1e-300)
        rank = np.clip(np.log2(ratio + 1e-300) * 3.3, 0, _MOST_CLASSES - 1).astype(np.int8)
    rank[radii < 0] = -1
    members = [np.flatnonzero(rank == level) for level in range(_MOST_CLASSES)]
    return [group for group in members if len(group)]

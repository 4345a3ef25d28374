"""Find the pairs of a point and an object within reach, refusing more than memory holds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.errors import DataError, Span
from spatialfit.geometry.places import Places
from spatialfit.memory import memory_bytes

_BYTES_A_PAIR = 200  # indexes, distance, and the columns and values that are computed from them
_SAMPLED_POINTS = 2000
_MOST_CLASSES = 8


@dataclass(frozen=True)
class Found:
    points: Ints
    objects: Ints
    distance: Floats
    slack: float


def search(
    points: Places,
    objects: Places,
    radii: Floats,
    groups: tuple[Ints, Ints] | None,
    span: Span | None,
) -> Found:
    """At least the pairs within each object's radius and, given `groups`, in the same group."""
    from scipy.spatial import cKDTree

    slack = max(points.rounding(), objects.rounding())
    here, there = points.cartesian(), objects.cartesian()
    if not len(there) or not (radii >= 0).any():
        return Found(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), slack)
    span_of_map = float(np.linalg.norm(np.ptp(np.vstack([here, there]), axis=0))) + 1
    radii = np.minimum(radii, span_of_map)
    if groups is not None:  # each group on its own layer, out of reach of the others
        here = np.column_stack([here, groups[0] * 4 * span_of_map])
        there = np.column_stack([there, groups[1] * 4 * span_of_map])

    def tree(coordinates: Floats) -> Any:
        return cKDTree(coordinates, balanced_tree=False, compact_nodes=False)

    around = tree(here)
    classes = [
        (members, tree(there[members]), float(radii[members].max()) * (1 + 1e-12) + 2 * slack)
        for members in _radius_classes(radii)
    ]
    if len(here) * len(there) > most_pairs():
        sample = here[:: max(1, len(here) // _SAMPLED_POINTS)]
        guess = sum(tree(sample).count_neighbors(t, r) for _, t, r in classes)
        if guess * len(here) / len(sample) > most_pairs() / 4:
            check_count(sum(int(around.count_neighbors(t, r)) for _, t, r in classes), span)
    found = [around.sparse_distance_matrix(t, r, output_type="ndarray") for _, t, r in classes]
    point = np.concatenate([part["i"] for part in found])
    item = np.concatenate([members[part["j"]] for (members, _, _), part in zip(classes, found)])
    distance = np.concatenate([part["v"] for part in found])
    if points.geodesic and len(point):
        distance = _geodesic(points.lonlat()[point], objects.lonlat()[item])
    return Found(point, item, distance, slack)


def match(points: Ints, objects: Ints, distance: Floats, span: Span | None) -> Found:
    """Pair each row of measured distances with the points of its group."""
    order = np.argsort(points, kind="stable")
    first, last = (np.searchsorted(points[order], objects, side) for side in ("left", "right"))
    counts = last - first
    check_count(int(counts.sum()), span)
    item = np.repeat(np.arange(len(objects)), counts)
    offset = np.arange(len(item)) - np.repeat(np.cumsum(counts) - counts, counts)
    return Found(order[first[item] + offset], item, distance[item], 0.0)


def most_pairs() -> int:
    return memory_bytes() // _BYTES_A_PAIR


def check_count(count: int, span: Span | None) -> None:
    if count > most_pairs():
        raise DataError(
            f"this sum would have {count:,} pairs, and this machine's memory "
            f"({memory_bytes() / 2**30:.0f} GB) holds about {most_pairs():,}",
            span,
            "Use a smaller radius after 'within', in the coordinates' unit, or fewer points.",
        )


def _radius_classes(radii: Floats) -> list[Ints]:
    """Objects of similar radius, so that a few far-reaching ones do not widen every search."""
    ratio = radii.max() / np.maximum(radii, 1e-300)
    with np.errstate(all="ignore"):
        rank = np.clip(np.log2(ratio + 1e-300) * 3.3, 0, _MOST_CLASSES - 1).astype(np.int8)
    rank[radii < 0] = -1
    members = [np.flatnonzero(rank == level) for level in range(_MOST_CLASSES)]
    return [group for group in members if len(group)]


def _geodesic(start: Floats, end: Floats) -> Floats:
    from pyproj import Geod

    # One pair more, since pyproj takes an array of length 1 for a scalar.
    start, end = np.vstack([start, start[:1]]), np.vstack([end, end[:1]])
    return np.asarray(Geod(ellps="WGS84").inv(*start.T, *end.T)[2])[:-1]

"""Where kernels are not smooth: the distances of their jumps and corners, and their directions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.data.rows import Rows
from spatialfit.geometry.profiles.kernels import (
    COMPARISONS,
    CORNERED,
    DIRECTION,
    Kernels,
    TrialValues,
    leaves,
)
from spatialfit.geometry.radii import IntervalEvaluator
from spatialfit.language import expressions as e
from spatialfit.language.operations import OPERATORS

RING = 1.005  # outer over inner radius of the rings that a moving kink is followed through
_INNERMOST = 1e-4  # of the reach: where those rings start, which makes at most 1,850
_MOST_BREAKS = 4096  # places of one kink that each get a panel; more are treated as moving
_HALVINGS = 64  # of a bracket, which leaves neighbouring floats
_DIRECTIONS = 128  # sampled; a kernel may use half of the 64 harmonics that they show
HARMONIC_ERROR = 1e-12  # the harmonics that are dropped, over the kernel's largest value


@dataclass(frozen=True, eq=False)
class Kinks:
    """Fixed kinks are at `breaks`. Others move through the `moving` ones of the `rings`."""

    breaks: Floats
    rings: Floats
    moving: Mask


def scan(end: float, count: int) -> Floats:
    """Distances from 0 to `end`, close together both on a plain and on a log scale."""
    return np.union1d(np.linspace(0, end, count), np.geomspace(end * 1e-9, end, count // 2))


def find(kernels: Kernels, end: float) -> Kinks:
    count = int(np.log(1 / _INNERMOST) / np.log(RING))
    rings = np.r_[0, end * RING ** np.arange(-count, 1.0)]
    breaks, moving = np.empty(0), np.zeros(len(rings) - 1, dtype=bool)
    for switch in kernels.switches:
        own = list(dict.fromkeys(leaves(switch)))
        every = kernels.combinations(own, _MOST_BREAKS)
        if every is not None:  # inner kinks come first, and may part two roots that lie close
            breaks = np.union1d(breaks, _roots(switch, every, np.union1d(scan(end, 256), breaks)))
        if every is None or kernels.continuous(own):
            limits = IntervalEvaluator(Rows.of(kernels.query.points).first, {})
            limits.known |= {leaf: tuple(kernels.unknowns[leaf].values[[0, -1]]) for leaf in own}
            limits.known[e.Distance()] = rings[:-1], rings[1:]
            low, high = limits.value(switch)
            moving |= (low <= 0) & (high >= 0)
    return Kinks(breaks[np.diff(breaks, prepend=-1.0) > 1e-13 * breaks], rings, moving)


def _roots(switch: e.Expr, trials: TrialValues, distances: Floats) -> Floats:
    values = trials.value(switch, distances[None])
    above = values > 0
    trial, cell = np.nonzero(above[:, 1:] != above[:, :-1])
    low, high, own, start = (
        distances[cell],
        distances[cell + 1],
        trials.take(trial),
        above[trial, cell],
    )
    for _ in range(_HALVINGS if len(cell) else 0):
        middle = (low + high) / 2
        same = (own.value(switch, middle) > 0) == start
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    # A root may also be touched and not crossed, as that of `distance >= 0` is.
    touched = (values == 0) & (np.roll(values, 1, axis=1) != 0)
    return np.append(np.where(start, high, low), distances[touched.any(axis=0)])


def is_flat(kernels: Kernels) -> bool:
    """Whether distance only decides conditions, as in a buffer."""

    def flat(expr: e.Expr) -> bool:
        compares = isinstance(expr, e.Call) and expr.function in COMPARISONS
        return compares or (not isinstance(expr, e.OfPair) and all(map(flat, expr.children)))

    return all(map(flat, kernels.parts))


def hides(kernels: Kernels, trials: TrialValues, distances: Floats) -> bool:
    """Whether some peak is so narrow that it mostly falls between the distances tried.

    A function such as exp then looks constant, though its argument rises and falls.
    """
    for node in kernels.nodes():
        if isinstance(node, e.Call) and node.function not in (*OPERATORS, *CORNERED):
            values, *args = (trials.value(x, distances[None]) for x in (node, *node.args))
            turns = [
                (x[:, 1:] > x[:, :-1]).any(axis=1) & (x[:, 1:] < x[:, :-1]).any(axis=1)
                for x in args
            ]
            if ((values == values[:, :1]).all(axis=1) & np.any(turns, axis=0)).mean() > 0.5:
                return True
    return False


def directions(kernels: Kernels, trials: TrialValues, end: float) -> int | None:
    """How many equally spaced directions interpolate the kernels; None if no number does."""
    if DIRECTION not in kernels.unknowns:
        return 0
    if any(DIRECTION in leaves(switch) for switch in kernels.switches):
        return None
    distance = scan(end, 24)[None, 1:, None]
    direction = (np.arange(_DIRECTIONS)[None, None] + 0.5) * 2 * np.pi / _DIRECTIONS
    needed = 0
    for part in kernels.parts:
        values = np.nan_to_num(trials.value(part, distance, direction), posinf=0, neginf=0)
        sizes = np.abs(np.fft.rfft(values)) * 2 / _DIRECTIONS
        tails = np.cumsum(sizes[..., ::-1], axis=-1)[..., ::-1]
        allowed = HARMONIC_ERROR * np.abs(values).max(axis=-1, keepdims=True) + 1e-290
        needed = max(needed, int((tails > allowed).any(axis=(0, 1)).sum()))
    return max(1, 2 * needed - 1) if needed <= _DIRECTIONS // 4 else None

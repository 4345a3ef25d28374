"""Find where kernels (the functions of distance in an integral) are not smooth.

A polynomial cannot follow a jump or a corner, both called a kink here, so the quadrature must cut
the distances there. A kink lies at a root of a switch: for `distance <= r` that is `distance - r`.
If r has a few values, each gives a breakpoint. If r is continuous the kink moves, and interval
arithmetic finds which of many thin rings it may be in.

This file also finds peaks too narrow to sample, and how many harmonics of the direction matter.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.geometry.quadrature.arguments import DIRECTION, ArgumentBoxes, TrialValues
from spatialfit.geometry.quadrature.enclosure import KernelEncloser, enclose_kernel
from spatialfit.geometry.quadrature.kernels import COMPARISONS, WITH_CORNERS, Kernels, arguments_of
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.language import expressions as e
from spatialfit.language.operations import OPERATORS
from spatialfit.language.rectangles import magnitude

RING_RATIO = 1.005  # a ring's outer radius over its inner one
_HARMONIC_ERROR = 1e-13  # the harmonics that are dropped, over the kernel's largest value
_INNERMOST = 1e-4  # of the largest distance: where the rings start, which makes at most 1,850
_MOST_BREAKPOINTS = 4096  # of one kink; with more places it is treated as moving
_BISECTIONS = 64  # enough to narrow a bracket to neighbouring floats
_DIRECTIONS = 128  # sampled; a kernel may use half of the 64 harmonics that they show


@dataclass(frozen=True, eq=False)
class Kinks:
    """Where the kernels may jump or have a corner.

    Attributes:
        breakpoints: The distances of the kinks that stay in place, ascending.
        ring_edges: (rings + 1,). Thin rings that cover all distances.
        has_moving_kink: (rings,). Which of them a moving kink may be in.
    """

    breakpoints: Floats
    ring_edges: Floats
    has_moving_kink: Mask


def probe_distances(end: float, count: int) -> Floats:
    """About 1.5 `count` distances from 0 to `end`, dense both on a linear and on a log scale."""
    return np.union1d(np.linspace(0, end, count), np.geomspace(end * 1e-9, end, count // 2))


def find_kinks(kernels: Kernels, end: float) -> Kinks:
    """The kinks at distances up to `end`, for all values of the kernels' arguments."""
    ring_count = int(np.log(1 / _INNERMOST) / np.log(RING_RATIO))
    ring_edges = np.r_[0, end * RING_RATIO ** np.arange(-ring_count, 1.0)]
    has_moving_kink = np.zeros(len(ring_edges) - 1, dtype=bool)
    breakpoints = np.empty(0)
    for switch in kernels.switches:
        arguments = arguments_of(switch)
        trials = kernels.combinations(arguments, _MOST_BREAKPOINTS)
        if trials is not None:
            # Inner switches come first. Probing at their roots separates close roots of this one.
            probes = np.union1d(probe_distances(end, 256), breakpoints)
            breakpoints = np.union1d(breakpoints, _roots(switch, trials, probes))
        if trials is None or kernels.any_continuous(arguments):
            rings = ring_edges[:-1], ring_edges[1:]
            low, high = _enclosed(switch, kernels.whole_range(), rings)
            has_moving_kink |= ((low <= 0) & (high >= 0))[0]
    is_distinct = np.diff(breakpoints, prepend=-1.0) > 1e-13 * breakpoints
    return Kinks(breakpoints[is_distinct], ring_edges, has_moving_kink)


def undecided_panels(kernels: Kernels, rule: CompositeRule) -> tuple[Mask, Mask]:
    """The merged panels that may hold a kink after all, since roots are found by sampling.

    The first result is for the switches that depend on the data alone. The second also has those
    with estimates that take listed values.
    """
    for_data, for_any = np.zeros((2, len(rule.degrees)), dtype=bool)
    for switch in kernels.switches:
        arguments = arguments_of(switch)
        if not kernels.any_continuous(arguments):
            trials = kernels.combinations(arguments, _MOST_BREAKPOINTS)
            boxes = kernels.whole_range() if trials is None else ArgumentBoxes.at(trials)
            low, high = _enclosed(switch, boxes, rule.interior(rule.edges[:-1], rule.edges[1:]))
            undecided = ((low <= 0) & (high >= 0) & (low < high)).any(axis=0) & (rule.degrees > 0)
            for_any |= undecided
            for_data |= undecided & switch.is_data
    return for_data, for_any


def _enclosed(
    switch: e.Expr, boxes: ArgumentBoxes, ends: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """Bounds (boxes, intervals) on a switch, on the intervals of distance between the `ends`."""
    with np.errstate(all="ignore"):
        low, high, _ = KernelEncloser(boxes.intervals, (*ends, 0.0)).value(switch)
    shape = boxes.count, len(ends[0])
    return np.broadcast_to(low, shape), np.broadcast_to(high, shape)


def _roots(switch: e.Expr, trials: TrialValues, probes: Floats) -> Floats:
    """The distances at which a switch changes sign or is 0, in any of the trials.

    All brackets are bisected together. `brentq` would take them one at a time, and would not say
    on which side of the last bit the switch stops being positive.
    """
    values = trials.evaluate(switch, probes[None])
    positive = values > 0
    trial, left = np.nonzero(positive[:, 1:] != positive[:, :-1])
    low, high = probes[left], probes[left + 1]
    bracket_trials, positive_at_low = trials.take(trial), positive[trial, left]
    for _ in range(_BISECTIONS if len(left) else 0):
        middle = (low + high) / 2
        like_low = (bracket_trials.evaluate(switch, middle) > 0) == positive_at_low
        low, high = np.where(like_low, middle, low), np.where(like_low, high, middle)
    # A root may also be touched and not crossed, as that of `distance >= 0` is.
    touched = (values == 0) & (np.roll(values, 1, axis=1) != 0)
    return np.append(np.where(positive_at_low, high, low), probes[touched.any(axis=0)])


def is_piecewise_constant(kernels: Kernels) -> bool:
    """Whether distance and direction appear only in comparisons, as in a plain buffer."""

    def constant(expr: e.Expr) -> bool:
        if isinstance(expr, e.Call) and expr.function in COMPARISONS:
            return True
        return not isinstance(expr, e.PairQuantity) and all(map(constant, expr.children))

    return all(map(constant, kernels.functions))


def has_unresolved_peak(kernels: Kernels, trials: TrialValues, probes: Floats) -> bool:
    """Whether some peak is so narrow that, in most trials, it falls between the probes.

    The sign of that is a function such as exp that looks constant while its input rises and falls.
    """
    for node in kernels.subexpressions():
        if isinstance(node, e.Call) and node.function not in (*OPERATORS, *WITH_CORNERS):
            values = trials.evaluate(node, probes[None])
            looks_constant = (values == values[:, :1]).all(axis=1)
            input_turns = np.zeros(trials.count, dtype=bool)
            for arg in node.args:
                inputs = trials.evaluate(arg, probes[None])
                before, after = inputs[:, :-1], inputs[:, 1:]
                input_turns |= (after > before).any(axis=1) & (after < before).any(axis=1)
            if (looks_constant & input_turns).mean() > 0.5:
                return True
    return False


def directions_needed(kernels: Kernels, trials: TrialValues, end: float) -> int | None:
    """How many evenly spaced directions make trigonometric interpolation of the kernels accurate.

    That is 0 if no kernel depends on the direction, and None if one is too rough in it.
    """
    if DIRECTION not in kernels.arguments:
        return 0
    if DIRECTION in arguments_of(*kernels.switches):
        return None
    distance = probe_distances(end, 24)[None, 1:, None]
    direction = (np.arange(_DIRECTIONS)[None, None] + 0.5) * 2 * np.pi / _DIRECTIONS
    harmonics = 0
    for kernel in kernels.functions:
        # The axes are the trial, the distance, and the direction or its harmonic.
        values = np.nan_to_num(trials.evaluate(kernel, distance, direction), posinf=0, neginf=0)
        amplitudes = np.abs(np.fft.rfft(values)) * 2 / _DIRECTIONS
        tails = np.cumsum(amplitudes[..., ::-1], axis=-1)[..., ::-1]
        allowed = 10 * _HARMONIC_ERROR * np.abs(values).max(axis=-1, keepdims=True) + 1e-290
        harmonics = max(harmonics, int((tails > allowed).any(axis=(0, 1)).sum()))
    if harmonics > _DIRECTIONS // 4:
        return None
    # The bound on the dropped harmonics lies above them, so it may need a few more to be kept.
    highest, at = max(harmonics - 1, 0), distance[..., 0]
    arguments, rule = ArgumentBoxes.at(trials).intervals, CompositeRule(at[0], np.zeros(0, np.intp))
    for kernel in kernels.functions:
        found = enclose_kernel(kernel, arguments, (at, at), rule)
        allowed = _HARMONIC_ERROR * magnitude(found.values) + 1e-290
        enough = (
            count
            for count in range(highest, _DIRECTIONS // 2)
            if (found.beyond_harmonic(count) <= allowed).all()
        )
        highest = next(enough, highest)
    return 2 * highest + 1

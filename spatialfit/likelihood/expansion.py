"""-2 log-likelihood given the random effects, to second order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.likelihood.channels import Matrix
from spatialfit.likelihood.jets import Jet

_HUGE = 1e150  # derivatives are cut off here, so that their products stay finite


@dataclass(eq=False)
class Expansion:
    """Derivatives by the wanted parameters and by the random effects; `mixed` is by one of each.

    The curvature leaves out that of the sums by their nonlinear estimates, whose expected value
    is 0, as Gauss and Newton's method does. `scatter` is its estimate from the slopes alone.
    """

    value: float
    slope: Floats
    curvature: Floats
    scatter: Floats
    pull: Floats
    mixed: Floats
    stiffness: Matrix


def expanded(jet: Jet, weights: Floats, values: Floats, wanted: Ints, levels: int) -> Expansion:
    """The derivatives of the weighted total of a jet, whose value is left at 0."""
    from scipy.sparse import csr_array

    def weighted(each: Any) -> Floats:
        product = weights * each
        if not np.abs(product).max() < _HUGE:  # where an underflow met an overflow, it is flat
            product = np.nan_to_num(product, posinf=0, neginf=0).clip(-_HUGE, _HUGE)
        return np.asarray(product)

    count = len(wanted)
    fixed = {each: each.by_fixed(values, wanted) for each in jet.slopes if count}
    random = {each: each.by_random(values) for each in jet.slopes if each.is_random}
    scores, pull = np.zeros((len(weights), count)), np.zeros(levels)
    curvature, mixed = np.zeros((count, count)), np.zeros((levels, count))
    sparse = any(not isinstance(each, np.ndarray) for each in random.values())
    stiffness = csr_array((levels, levels)) if sparse else np.zeros((levels, levels))
    for channel, slope in jet.slopes.items():
        slope = weighted(slope)
        if count:
            scores += slope[:, None] * fixed[channel]
        if channel in random:
            pull += slope @ random[channel]
            if (bending := channel.bending(values, slope)) is not None:
                stiffness = stiffness + bending
    for (first, second), bend in jet.bends.items():
        bend = weighted(bend)[:, None]
        if count:
            columns = bend * fixed[second]
            curvature += fixed[first].T @ columns
            if first in random:
                mixed += random[first].T @ columns
        if first in random and second in random:
            stiffness = stiffness + random[first].T @ (random[second] * bend)
    scatter = scores.T @ (scores / np.where(weights > 0, 2 * weights, 1.0)[:, None])
    curvature = (curvature + curvature.T) / 2
    return Expansion(0.0, scores.sum(axis=0), curvature, scatter, pull, mixed, stiffness)

"""Round a mix to a grid point, and cut the box where the rounding loses most."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.backends.builtin.reduction import Reduced
from spatialfit.backends.builtin.relaxation import Box, Mix, Relaxation


def round_mix(relaxation: Relaxation, mix: Mix) -> tuple[Ints, Floats]:
    """The grid point closest to the mix, and how far each term's column is from its share.

    Where terms share an axis, the largest term decides it.
    """
    reduced, box = relaxation.reduced, relaxation.box
    shares = np.zeros((len(reduced.families), len(mix.members)))
    shares[[index for index, _, _ in mix.members], np.arange(len(mix.members))] = mix.amounts
    shares = shares @ mix.vectors
    squares = np.einsum("ij,ij->i", shares, shares)
    low, high = box.low.copy(), box.high.copy()
    losses = np.zeros(len(squares))
    for index in np.argsort(-squares)[: np.count_nonzero(squares)]:
        family, columns, units = (
            reduced.families[index],
            relaxation.columns[index],
            relaxation.views[index][0],
        )
        if len(family.axes) > 1 or (low[family.axes] == high[family.axes]).all():
            columns = family.columns_in(low, high)
            units = family.unit[columns]
        along = units @ family.project(shares[index])
        signs = relaxation.sizes[family.amplitude]
        along = np.abs(along) if len(signs) == 2 else along * next(iter(signs))
        best = int(along.argmax())
        losses[index] = max(squares[index] - max(along[best], 0) ** 2, 0) + 1e-18 * squares[index]
        if len(family.axes):
            low[family.axes] = high[family.axes] = np.unravel_index(columns[best], family.shape)
    return (low + high) // 2, losses


def choose_cut(
    reduced: Reduced, box: Box, mix: Mix, point: Ints, losses: Floats, blamed: Ints
) -> tuple[Box, Box]:
    """Two boxes that cover this one. `blamed` axes are in a constraint that `point` misses."""
    members = np.array(mix.members, dtype=np.intp).reshape(-1, 3)
    amplitudes = np.array([family.amplitude for family in reduced.families], dtype=np.intp)

    # Mixing both signs spans a whole subspace, which bounds nothing: settle signs first.
    by_sign = np.zeros((len(box.lower), 2))
    np.add.at(by_sign, (amplitudes[members[:, 0]], (members[:, 2] > 0).astype(int)), mix.amounts)
    shared = np.bincount(amplitudes, minlength=len(box.lower)) > 1
    doubt = np.where(shared, by_sign.sum(axis=1), by_sign.min(axis=1))
    doubt *= (box.lower < 0) & (box.upper > 0)
    if doubt.any():
        zeroed = np.arange(len(doubt)) == doubt.argmax()
        positive = replace(box, lower=np.where(zeroed, 0.0, box.lower))
        return replace(box, upper=np.where(zeroed, 0.0, box.upper)), positive

    widths = box.high - box.low
    if widths[blamed].any():
        axis = int(blamed[widths[blamed].argmax()])
        return _halves(box, axis, (box.low[axis] + box.high[axis]) // 2)
    for index in np.argsort(-losses)[: np.count_nonzero(losses)]:
        family, own = reduced.families[index], members[:, 0] == index
        if not len(family.axes):
            continue
        places = np.array(np.unravel_index(members[own, 1], family.shape))
        weights = mix.amounts[own] / mix.amounts[own].sum()
        spread = (places - point[family.axes, None]) ** 2 @ weights
        if spread.any():
            which = int((spread / np.square(family.shape)).argmax())
            axis, used = int(family.axes[which]), places[which]
            if used.min() == used.max():  # it is another term that wants a different value
                used, weights = np.array([used[0], point[axis]]), np.array([0.5, 0.5])
            return _halves(box, axis, int(np.clip(used @ weights, used.min(), used.max() - 1)))
    # The mix is a grid point, and only rounding keeps its bound short: narrow in on it.
    in_use = np.zeros(len(widths), dtype=bool)
    for index in np.flatnonzero(losses):
        in_use[reduced.families[index].axes] = True
    axis = int((widths * in_use if (widths * in_use).any() else widths).argmax())
    return _halves(box, axis, max(point[axis] - 1, box.low[axis]))


def _halves(box: Box, axis: int, last_of_first: int) -> tuple[Box, Box]:
    high, low = box.high.copy(), box.low.copy()
    high[axis], low[axis] = last_of_first, last_of_first + 1
    return replace(box, high=high), replace(box, low=low)

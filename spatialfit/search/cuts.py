"""Round a mix to a grid point, and cut the box where the rounding loses most."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.search.reduction import Reduced
from spatialfit.search.relaxation import Box, Mix, Relaxation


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
        family = reduced.families[index]
        view = family.view(low, high)
        along = view.unit @ family.project(shares[index])
        signs = relaxation.sizes[family.amplitude]
        along = np.abs(along) if len(signs) == 2 else along * next(iter(signs))
        best = int(along.argmax())
        losses[index] = max(squares[index] - max(along[best], 0) ** 2, 0) + 1e-18 * squares[index]
        if len(family.axes):
            low[family.axes] = high[family.axes] = np.unravel_index(
                view.columns[best], family.shape
            )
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
        if cut := _widest_gap(places, mix.amounts[own], mix.vectors[own]):
            return _halves(box, int(family.axes[cut[0]]), cut[1])
        for axis, place in zip(family.axes.tolist(), places[:, 0].tolist()):
            if place != point[axis]:  # it is another term that wants a different value
                return _halves(box, axis, (place + point[axis]) // 2)
    # The mix is a grid point, and only rounding keeps its bound short: narrow in on it.
    in_use = np.zeros(len(widths), dtype=bool)
    for index in np.flatnonzero(losses):
        in_use[reduced.families[index].axes] = True
    axis = int((widths * in_use if (widths * in_use).any() else widths).argmax())
    return _halves(box, axis, max(point[axis] - 1, box.low[axis]))


def _widest_gap(places: Ints, amounts: Floats, vectors: Floats) -> tuple[int, int] | None:
    """The axis and last index of the cut that parts a term's mix into its most unlike halves."""
    shares = amounts / amounts.sum()
    pulls = (vectors - shares @ vectors) * shares[:, None]
    best, found = -1.0, None
    for axis, along in enumerate(places):
        order = np.argsort(along)
        if len(gaps := np.flatnonzero(np.diff(along[order]))):
            left, moment = np.cumsum(shares[order])[gaps], np.cumsum(pulls[order], axis=0)[gaps]
            scores = np.einsum("ij,ij->i", moment, moment) / (left * (1 - left) + 1e-300)
            if scores.max() > best:
                below, above = along[order][gaps[scores.argmax()] :][:2]
                best, found = scores.max(), (axis, int(np.clip(along @ shares, below, above - 1)))
    return found


def _halves(box: Box, axis: int, last_of_first: int) -> tuple[Box, Box]:
    high, low = box.high.copy(), box.low.copy()
    high[axis], low[axis] = last_of_first, last_of_first + 1
    return replace(box, high=high), replace(box, low=low)

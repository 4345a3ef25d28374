"""Check single values of the axes, where every column is known: one point, or a whole grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.columns import Grids
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.store import Store
from spatialfit.numerics.misfit import Misfit
from spatialfit.proof import dual_bound
from spatialfit.proof.boxes import Box
from spatialfit.proof.cancellation import corrected
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.constraints import BoxConstraints
from spatialfit.proof.design import Design, design_on, live_terms
from spatialfit.proof.least_squares import gram_matrices, unlimited_minimum
from spatialfit.proof.tangents import Tangent, fitted_to, tangent_at

_BLOCK_NUMBERS = 3_900_000  # just under the 32 MB above which each array costs a system call


class PointBlock:
    """All the points of a product of `grids`, for the amplitudes that a `box` allows.

    Attributes:
        values: (batch, axes). Each point's values, in the order of the axes.
        design: The columns at each point. They are NaN where the model is not finite.
        is_finite: (batch,). Whether it is finite.
        bounds: (batch,). The lower bound that has been verified at each; infinite where it is no
            fit, since the model or its loss is not finite or a constraint is missed.
    """

    def __init__(
        self,
        separable: Separable,
        constraints: BoxConstraints,
        grids: Grids,
        box: Box,
        store: Store | None = None,
    ) -> None:
        """A `store` keeps what does not depend on the box, for proofs within other bounds."""
        self._misfit, self._constraints, self._box = separable.problem.misfit, constraints, box
        self.values = _product([grids[axis.position] for axis in constraints.axes])
        terms, self._store = tuple(live_terms(separable)), store or Store()

        def columns() -> tuple[Design, Mask]:
            design = design_on(separable, terms, grids, lenient=True)
            return design, np.isfinite(design.values.sum(axis=(1, 2)))

        self._key = terms, separable.solved.tobytes(), *(x.tobytes() for x in grids.values())
        self.design, self.is_finite = self._store.kept(
            ("design", self._key),
            columns,
            lambda found: found[0].values.size + found[0].errors.size,
        )
        no_fit = constraints.missed_on_axes(self.values) | self._out_of_range(self.design.errors)
        if not self.is_finite.all():
            no_fit |= is_no_fit(self._misfit, np.isfinite(self.design.values.sum(axis=1)))
        self._bounds = np.where(no_fit, math.inf, 0.0)
        self.bounds = self._bounds.view()
        self.bounds.flags.writeable = False
        # Only at a single point is an entry that is exactly 0 told from one that has underflowed.
        for i in np.flatnonzero(self._out_of_range(0.0) & ~no_fit) if len(no_fit) > 1 else ():
            point = {axis.position: self.values[i, [j]] for j, axis in enumerate(constraints.axes)}
            self._bounds[i] = PointBlock(separable, constraints, point, box).bounds[0]

    def _out_of_range(self, errors: Floats | float) -> Mask:
        """Where no amplitudes give a positive response a mean above 0, so its loss is infinite."""
        misfit, columns = self._misfit, self.design.values
        if not (misfit.has_edges and misfit.criterion.link.lowest == 0):
            return np.zeros(len(columns), dtype=bool)
        can_rise = (columns > -errors) & (self._box.upper > 0)[:, None]
        can_rise |= (columns < errors) & (self._box.lower < 0)[:, None]
        needs_mean = (misfit.measured > 0) & (misfit.weights > 0)
        return np.asarray((needs_mean & ~can_rise.any(axis=1)).any(axis=1))

    def check_squares(self) -> Floats:
        """Raise the `bounds` to the least squares with no limits. Returns the Gram matrices."""
        misfit = self._misfit

        def squares() -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                gram = gram_matrices(misfit, self.design)
                return gram, unlimited_minimum(misfit, self.design, gram)

        key = "squares", self._key, misfit.measured.tobytes(), misfit.weights.tobytes()
        gram, least = self._store.kept(key, squares, lambda found: found[0].size)
        if misfit.criterion.quadratic and not misfit.whiten:
            np.maximum(self._bounds, least, out=self._bounds)
        return gram

    def check(self, which: Ints, certificate: Certificate) -> None:
        """Raise the `bounds` of the points `which` to what their certificates prove."""
        own, values, misfit = self.design.take(which), self.values[which], self._misfit

        def tangents(reach: Any) -> tuple[Tangent, Design]:
            tangent = tangent_at(misfit, certificate.predictor, certificate.gradient, reach)
            return self._constraints.added_to(tangent, own, certificate.multipliers, values, values)

        with np.errstate(all="ignore"):
            tangent, design = tangents(1.0)
            cancel = certificate.cancel.copy()
            cancel[:, -1] = False
            gradient, slack = tangent.gradient[:, None], tangent.slack[:, None]
            correction = corrected(design, gradient, slack, cancel, misfit.strata)
            tangent = fitted_to(tangent, correction.radius, lambda reach: tangents(reach)[0])

            cancel[:, -1] = True  # the offset is counted in the constant part
            reference = np.where(cancel, certificate.amplitudes, 0.0)
            reference[:, -1] = 1
            constant = dual_bound.constant_part(tangent, design, reference, correction)
            middle, spread = design.slopes(tangent.gradient, correction.radius)
            charged = dual_bound.charges(
                middle - spread, middle + spread, self._box.lower, self._box.upper, cancel
            )
        self._bounds[which] = np.maximum(self._bounds[which], dual_bound.total(constant, charged))


def is_no_fit(misfit: Misfit, is_finite: Mask) -> Mask:
    """Whether values are no fit, given at which points (..., points) their columns are finite.

    Under a log or a logit an infinite predictor can still be a mean, and fit a response of 0 or 1.
    """
    link = misfit.link
    at_edge = (misfit.measured == link.lowest) | (misfit.measured == link.highest)
    is_excused = (bool(link.wrapper) & at_edge) | (misfit.weights == 0)
    return np.asarray((~is_finite & ~is_excused).any(axis=-1))


def grid_parts(separable: Separable) -> tuple[int, Iterator[tuple[Ints, Grids]]]:
    """The number of blocks that cover the grid, and each one's indexes (batch, axes) and values."""
    grids = separable.grids
    room = max(1, _BLOCK_NUMBERS // (len(separable.problem.points) * (len(separable.solved) + 1)))
    strides = [len(grid) for grid in grids.values()]
    while math.prod(strides) > room:  # blocks near a cube evaluate each axis least often
        longest = int(np.argmax(strides))
        strides[longest] = (strides[longest] + 1) // 2
    runs = [
        [np.arange(start, min(start + stride, len(grid))) for start in range(0, len(grid), stride)]
        for grid, stride in zip(grids.values(), strides)
    ]
    parts = (
        (_product(own).astype(np.intp), {p: grids[p][run] for p, run in zip(grids, own)})
        for own in map(list, itertools.product(*runs))
    )
    return math.prod(map(len, runs)), parts


def _product(axes: list[Floats] | list[Ints]) -> Floats:
    """Every combination of one value from each array, as (combinations, len(axes)) in C order."""
    count = math.prod(map(len, axes))
    table, repeats = np.empty((count, len(axes))), count
    for column, values in enumerate(axes):
        repeats //= len(values)
        table[:, column] = np.resize(np.repeat(values, repeats), count)
    return table

"""Solve for the amplitudes b at the corners of many boxes, leaving each column a margin m.

    minimise  f(A b) - m.b    within the bounds and constraints

At the solution a column's slope A'g is m and not 0, so it may fall by m between the corners and
still have the right sign. A smooth loss under bounds takes Newton's method on the whole batch.
Other problems go one by one to the general solver, with each column tilted by its margin.
"""

from __future__ import annotations

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.monitor import checkpoint
from spatialfit.numerics.box_quadratic import box_quadratic
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import FeasibleSet, minimise
from spatialfit.numerics.misfit import Misfit
from spatialfit.proof.boxes import Box, values_at
from spatialfit.proof.ledger import Proof
from spatialfit.search.corner_columns import CornerColumns
from spatialfit.search.single_points import optimality

_MOST_STEPS = 25  # of Newton's; from a neighbour's solution it needs about four
_SHORTENINGS = 12  # of a step, each to a third
_SETTLED = 1e-13  # what a step may still gain, relatively, for slopes to be right to seven digits
_SOFTNESS = 1e-4  # see `Misfit`; a mean this far below its response has a large loss in any case
_WIDEST_BATCH = 60  # amplitudes, beyond which the general solver's sparsity is worth more


class CornerFits:
    """The fits at `coordinates` (batch, axes), for the amplitudes that a `box` allows.

    Attributes:
        amplitudes: (batch, k), with the offset's 1 last.
        values: (batch,). Their objectives, without the margins; NaN where there is no fit.
        multipliers: (batch, m). Those of the constraints.
    """

    def __init__(self, proof: Proof, box: Box, coordinates: Floats, start: Floats) -> None:
        self.columns = CornerColumns(proof.checker, coordinates)
        self.amplitudes = start.clip(box.lower, box.upper)
        self.values = np.zeros(len(start))
        self.multipliers = np.zeros((len(start), len(proof.constraints.matrix)))
        self._proof, self._box, self._coordinates = proof, box, coordinates
        self._misfit: Misfit = proof.separable.problem.misfit
        self._tangents: dict[int, tuple[Floats, Floats]] = {}

    def solve_without_margins(self) -> None:
        """Solve the whole batch. A corner that boxes share is solved once."""
        _, first, index = np.unique(self.columns.index, return_index=True, return_inverse=True)
        self.solve(first, np.zeros((len(first), self.amplitudes.shape[1])))
        same = first[index]
        self.amplitudes, self.values = self.amplitudes[same], self.values[same]
        self.multipliers = self.multipliers[same]
        if self._tangents:
            self._tangents = {i: self._tangents[j] for i, j in enumerate(same.tolist())}

    def solve(self, which: Ints, margins: Floats) -> None:
        """Solve some of the batch again, with these `margins` (which, k)."""
        with np.errstate(all="ignore"):
            if not is_batched(self._proof):
                for index, own in zip(which.tolist(), margins):
                    self._solve_one(index, own)
            elif self._misfit.criterion.quadratic:
                self._solve_squares(which, margins)
            else:
                self._newton(which, margins)

    def tangents(self, which: Ints) -> tuple[Floats, Floats]:
        """The predictors and the loss's gradients there, each (which, n)."""
        if self._tangents:
            predictors, gradients = zip(*(self._tangents[index] for index in which.tolist()))
            return np.array(predictors), np.array(gradients)
        misfit = self._misfit.softened(_SOFTNESS)
        predictor = self.columns.predictor(which, self.amplitudes[which])
        if misfit.criterion.quadratic:
            # A gradient of exactly 0 would leave a point out, with its curvature.
            return predictor, 2 * misfit.weights * (predictor - misfit.measured) + 1e-100
        return predictor, misfit.derivatives(predictor)[0]

    def _step(self, amplitudes: Floats, gradients: Floats, hessians: Floats) -> Floats:
        checkpoint(500_000 + len(amplitudes) * (5000 + 200 * hessians[0].size))
        is_finite = np.isfinite(hessians.sum(axis=(1, 2)) + gradients.sum(axis=1))
        hessians[~is_finite], gradients[~is_finite] = 0, 0
        bounds = self._box.lower - amplitudes, self._box.upper - amplitudes
        return box_quadratic(hessians, gradients, *bounds)

    def _solve_squares(self, which: Ints, margins: Floats) -> None:
        products, x = self.columns.cross_products(which), self.amplitudes[which]
        x += self._step(x, 2 * np.einsum("bij,bj->bi", products, x) - margins, 2 * products)
        self.amplitudes[which] = x = x.clip(self._box.lower, self._box.upper)
        self.values[which] = np.einsum("bi,bij,bj->b", x, products, x)

    def _newton(self, which: Ints, margins: Floats) -> None:
        misfit, columns, x = self._misfit.softened(_SOFTNESS), self.columns, self.amplitudes[which]
        predictor = columns.predictor(which, x)
        value = misfit.total(predictor)
        # The neighbour's solution may overflow here, where that of the smallest amplitudes cannot.
        plain = np.zeros_like(x).clip(self._box.lower, self._box.upper)
        is_wild = ~(value < misfit.total(columns.predictor(which[:1], plain[:1]))[0])
        if is_wild.any() and not misfit.has_edges:
            x[is_wild] = plain[is_wild]
            predictor = columns.predictor(which, x)
            value = misfit.total(predictor)
        for _ in range(_MOST_STEPS):
            checkpoint(300_000 + 120 * predictor.size)
            gradients, hessians = columns.derivatives(which, *misfit.working(predictor))
            step = self._step(x, gradients - margins, hessians)
            change = columns.predictor(which, step)
            gain, reward = -((gradients - margins) * step).sum(axis=1), (margins * step).sum(axis=1)
            length, found = np.ones(len(x)), np.zeros(len(x))
            worse = np.arange(len(x))
            for _ in range(_SHORTENINGS):
                found[worse] = misfit.total(predictor[worse] + length[worse, None] * change[worse])
                worse = worse[~(found - length * reward <= value * (1 + 10 * _SETTLED))[worse]]
                length[worse] /= 3
                if not len(worse):
                    break
            length[worse], found[worse] = 0, value[worse]
            x = (x + length[:, None] * step).clip(self._box.lower, self._box.upper)
            self.amplitudes[which], self.values[which] = x, found
            # The next step would gain about the square of this one's relative gain.
            goes_on = (gain > _SETTLED**0.5 * found) & (length > 0)
            predictor = (predictor + length[:, None] * change)[goes_on]
            which, x, value, margins = which[goes_on], x[goes_on], found[goes_on], margins[goes_on]
            if not len(which):
                break

    def _solve_one(self, index: int, margins: Floats) -> None:
        proof, misfit, design = self._proof, self._misfit, self.columns.dense(np.array([index]))[0]
        checkpoint((1 if misfit.criterion.quadratic else 8) * (600_000 + 30 * design.size))
        at = values_at(proof.axes, self._coordinates[index])
        limits = proof.constraints.limits(at, at)
        constraints = Constraints(proof.constraints.matrix[:, :-1], *limits)
        feasible = FeasibleSet(self._box.lower[:-1], self._box.upper[:-1], constraints)
        offset, matrix = design[-1], design[:-1].T
        predictor, gradient = self._tangents.get(index, (offset, 0 * offset))
        toward = misfit.first_guess() - predictor  # scaled below, to have a slope of -1
        tilt = np.outer(toward / (-gradient @ toward or np.inf), margins[:-1])
        x = minimise(misfit, offset, matrix + tilt, feasible)
        self.values[index] = np.nan
        if x is not None:
            predictor = offset + (matrix + tilt) @ x
            gradient, self.multipliers[index] = optimality(
                misfit, predictor, matrix + tilt, x, feasible
            )
            self.amplitudes[index, :-1] = x
            self.values[index] = misfit.total(predictor) - gradient @ tilt @ x
        self._tangents[index] = predictor, gradient


def is_batched(proof: Proof) -> bool:
    """Whether a model's corners can be solved together, which is some twenty times quicker."""
    is_smooth = not proof.separable.problem.misfit.criterion.prices
    return (
        is_smooth and not len(proof.constraints.matrix) and len(proof.whole.lower) < _WIDEST_BATCH
    )

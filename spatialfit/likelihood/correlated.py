"""The likelihood of normal errors that are correlated in space, given the random effects."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.likelihood.correlation import Field, Whitener
from spatialfit.likelihood.expansion import Expansion, expanded
from spatialfit.likelihood.jets import Expressions
from spatialfit.likelihood.unknowns import Unknowns

_STEP = 1e-5  # of a forward difference: far above the rounding of a factor, far below an error
_LEAST_NUGGET = 1e-3  # a smaller nugget still takes this one's step
_KEPT = 3  # factors: the one at hand and the two beside it that give its slopes


@dataclass(frozen=True, eq=False)
class _Whitened:
    factor: Whitener
    errors: Floats
    value: float


class Correlated:
    """`counts` repeats each point's independent part, which is all that a resample may change."""

    kinked = False

    def __init__(
        self, expressions: Expressions, unknowns: Unknowns, counts: Floats, field: Field
    ) -> None:
        self.expressions, self.unknowns, self.field = expressions, unknowns, field
        self.problem = expressions.problem
        self.counts = counts * (self.problem.weights > 0)
        self._factors: dict[tuple[float, float], Whitener | None] = {}

    def factor(self, values: Floats) -> Whitener | None:
        key = float(values[self.unknowns.range]), float(values[self.unknowns.nugget])
        if key not in self._factors and len(self._factors) >= _KEPT:
            del self._factors[next(iter(self._factors))]
        self._factors[key] = self._factors.pop(key, None) or self.field.factor(*key)
        return self._factors[key]

    def step(self, values: Floats, position: int) -> float | None:
        """The difference that gives the slope by the range or the nugget."""
        if position == self.unknowns.nugget:
            return _STEP * max(float(values[position]), _LEAST_NUGGET)
        return _STEP if position == self.unknowns.range else None

    def _whitened(self, values: Floats, residual: Floats) -> _Whitened | None:
        factor, spread = self.factor(values), values[self.unknowns.residual]
        if factor is None:
            return None
        errors = factor.whiten(residual) / spread
        each = errors**2 + 2 * factor.log_spreads + np.log(2 * math.pi * spread**2)
        return _Whitened(factor, errors, float(self.counts @ each))

    def expand(self, values: Floats, wanted: Ints) -> Expansion:
        unknowns, counts = self.unknowns, self.counts
        jet = self.expressions.at(values, wanted).value(self.problem.model.prediction)
        residual, spread = self.problem.response - jet.value, values[unknowns.residual]
        here, levels = self._whitened(values, residual), len(unknowns.random)
        pushes = np.zeros(len(counts))
        if here:
            pushes = -2 * here.factor.transposed(counts * here.errors) / spread
        found = expanded(jet, pushes, values, wanted, levels)
        found.value = here.value if here and math.isfinite(here.value) else math.inf
        if here is None or math.isinf(found.value):
            return found
        # How the whitened errors fall, and how the logs of their spreads rise.
        fixed, random = np.zeros((len(counts), len(wanted))), np.zeros((len(counts), levels))
        for channel, slope in jet.slopes.items():
            slope = np.nan_to_num(np.reshape(slope, (-1, 1)), posinf=0, neginf=0)
            fixed += slope * channel.by_fixed(values, wanted)
            if channel.is_random:
                random = random + channel.by_random(values) * slope
        fixed, random = (here.factor.whiten(each) / spread for each in (fixed, random))
        rises = np.zeros(fixed.shape)
        for i, position in enumerate(wanted):
            if position == unknowns.residual:
                fixed[:, i], rises[:, i] = here.errors, 1.0
                found.slope[i] = 2 * counts @ (1 - here.errors**2)
            elif size := self.step(values, position):
                moved, step = unknowns.nudged(values, position, size)
                there = self._whitened(moved, residual) or here
                fixed[:, i] = (here.errors - there.errors) / step
                rises[:, i] = (there.factor.log_spreads - here.factor.log_spreads) / step
                found.slope[i] = (there.value - here.value) / step
        twice = 2 * counts[:, None]
        found.scatter = fixed.T @ (twice * fixed) + rises.T @ (twice * rises)
        found.curvature += found.scatter
        found.mixed += random.T @ (twice * fixed)
        found.stiffness = found.stiffness + random.T @ (twice * random)
        return found

"""Normal errors, whose standard deviation `sd` is an expression in the model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.family import ConvexEquivalent, Family, above_zero
from spatialfit.criteria.squares import Squares


class Normal(Family):
    name = "normal"
    takes: ClassVar[tuple[str, ...]] = ("sd",)

    def argument_rules(self) -> Iterator[Rule]:
        yield above_zero("the spread", self.arguments[0])

    def typical_arguments(self, measured: Floats, mean: Floats) -> list[tuple[float, ...]]:
        sd = float(np.sqrt(np.mean((measured - mean) ** 2)))
        return [(sd,), (3 * sd,)]

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        sd = self.arguments[0]
        return np.asarray(((measured - predictor) / sd) ** 2 + np.log(2 * math.pi * sd**2))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        curvature = np.broadcast_to(2 / self.arguments[0] ** 2, np.shape(predictor))
        return curvature * (predictor - measured), curvature

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        sd = self.arguments[0]
        return [2 * (1 - ((measured - predictor) / sd) ** 2) / sd]

    def held(self, measured: Floats) -> ConvexEquivalent | None:
        return ConvexEquivalent(Squares(), measured, 1 / self.arguments[0] ** 2)

    @property
    def spread_is_even(self) -> bool:
        return not np.ptp(self.arguments[0])

    def variance(self, mean: Floats) -> Floats:
        return np.broadcast_to(self.arguments[0] ** 2, mean.shape)

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return np.asarray(rng.normal(mean, self.arguments[0]))

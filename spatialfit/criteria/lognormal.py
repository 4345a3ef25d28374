"""Lognormal errors: the response's logarithm is normal, and the right side is its median."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Rule
from spatialfit.criteria.family import ConvexEquivalent, Family
from spatialfit.criteria.links import LOG
from spatialfit.criteria.normal import Normal
from spatialfit.criteria.squares import Squares


class Lognormal(Family):
    name = "lognormal"
    link = LOG
    takes: ClassVar[tuple[str, ...]] = ("sd",)

    @property
    def _on_log_scale(self) -> Normal:
        """The distribution of the response's logarithm."""
        return Normal(*self.arguments)

    def argument_rules(self) -> Iterator[Rule]:
        return self._on_log_scale.argument_rules()

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        remedy = "To keep zeros, write minimize tweedie(1.5)."
        yield Rule(measured <= 0, "lognormal needs it above 0", "> 0", remedy)

    def typical_arguments(self, measured: Floats, mean: Floats) -> list[tuple[float, ...]]:
        return self._on_log_scale.typical_arguments(np.log(measured), np.log(mean))

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        log_response = np.log(measured)
        jacobian = 2 * log_response
        return np.asarray(self._on_log_scale.loss(log_response, predictor) + jacobian)

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        return self._on_log_scale.derivatives(np.log(measured), predictor)

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        return self._on_log_scale.argument_slopes(np.log(measured), predictor)

    def held(self, measured: Floats) -> ConvexEquivalent | None:
        return ConvexEquivalent(
            Squares(), np.log(measured), 1 / self.arguments[0] ** 2, on_link=True
        )

    def expected(self, mean: Floats) -> Floats:
        return np.asarray(mean * np.exp(self.arguments[0] ** 2 / 2))

    def variance(self, mean: Floats) -> Floats:
        log_variance = self.arguments[0] ** 2
        return np.asarray(mean**2 * np.exp(log_variance) * np.expm1(log_variance))

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return np.asarray(mean * rng.lognormal(0, self.arguments[0], len(mean)))

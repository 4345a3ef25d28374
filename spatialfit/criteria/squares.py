"""Least squares. Its likelihood is that of normal errors, with the weights as precisions."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.links import IDENTITY

_ROUNDING = 1e-12  # of a residual, relative to the response: some thousands of last digits


class Squares(Criterion):
    name = "squares"
    wording = "sum of squares"
    convex_in = (IDENTITY,)
    quadratic = True

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        return (measured - predictor) ** 2

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        return 2 * (predictor - measured), np.full_like(predictor, 2.0)

    def negligible(self, measured: Floats, weights: Floats) -> float:
        return _ROUNDING**2 * float(weights @ measured**2)

    def noise(self, negligible: float, objective: float) -> float:
        # Rounding errors e change the sum of squared residuals r by |e|^2 + 2 r . e. The product
        # r . e is taken to be at most a tenth of |r| |e|.
        return negligible + 0.2 * math.sqrt(negligible * objective)

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        squares = weights * (measured - mean) ** 2 / scale
        return np.asarray(np.log(weights / (2 * math.pi * scale)) - squares) / 2

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats:
        return mean + rng.normal(0, math.sqrt(dispersion), len(mean)) / np.sqrt(weights)

"""`maximize log_density(EXPRESSION)`: any distribution, written out in the model.

The one argument is each point's whole log density. So the loss is -2 times that argument, and
depends on the predictor only through it.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.family import Family


class LogDensity(Family):
    name = "log_density"
    verb = "maximize"
    takes: ClassVar[tuple[str, ...]] = ("EXPRESSION",)
    sees_predictor = False

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        return np.broadcast_to(-2 * self.arguments[0], np.shape(predictor))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        return np.zeros_like(predictor), np.zeros_like(predictor)

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        return [np.full_like(predictor, -2.0)]

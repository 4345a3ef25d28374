"""Links: the scales on which a mean can be a sum of terms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats


@dataclass(frozen=True)
class Link:
    """The identity. `wrapper` is the function that a model writes around its predictor."""

    name: str = "identity"
    wrapper: str = ""
    lowest: float = -math.inf  # of the mean
    highest: float = math.inf

    def mean(self, predictor: Floats) -> Floats:
        return predictor

    def predictor(self, mean: Floats) -> Floats:
        """NaN for a mean that the link cannot give."""
        return mean

    def rates(self, mean: Floats) -> tuple[Floats, Floats]:
        """The predictor's first and second derivatives by the mean."""
        return np.ones_like(mean), np.zeros_like(mean)


class _Log(Link):
    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(predictor)

    def predictor(self, mean: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(mean)

    def rates(self, mean: Floats) -> tuple[Floats, Floats]:
        return 1 / mean, -1 / mean**2


class _Logit(Link):
    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(1 / (1 + np.exp(-predictor)))

    def predictor(self, mean: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(mean) - np.log1p(-mean))

    def rates(self, mean: Floats) -> tuple[Floats, Floats]:
        rate = 1 / (mean * (1 - mean))
        return rate, (2 * mean - 1) * rate**2


IDENTITY = Link()
LOG = _Log("log", "exp", 0.0)
LOGIT = _Logit("logit", "logistic", 0.0, 1.0)

"""The link functions of generalized linear models: the scales on which a mean is a sum of terms."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats


@dataclass(frozen=True)
class Link:
    """A function from the mean to the predictor. This base class is the identity.

    Attributes:
        name: "identity", "log" or "logit".
        wrapper: The name of its inverse in a model file, such as "exp"; empty for the identity.
        lowest: The lower end of the means that it can give.
        highest: Their upper end.
    """

    name: str = "identity"
    wrapper: str = ""
    lowest: float = -math.inf
    highest: float = math.inf

    def mean(self, predictor: Floats) -> Floats:
        """Apply the inverse link.

        Args:
            predictor: An array of any shape.

        Returns:
            The mean for each entry.
        """
        return predictor

    def predictor(self, mean: Floats) -> Floats:
        """Apply the link.

        Args:
            mean: An array of any shape.

        Returns:
            The predictor for each entry; NaN for a mean below `lowest` or above `highest`.
        """
        return mean

    def rates(self, mean: Floats) -> tuple[Floats, Floats]:
        """Differentiate the link.

        Args:
            mean: An array of any shape.

        Returns:
            The predictor's first and second derivative by the mean, for each entry.
        """
        return np.ones_like(mean), np.zeros_like(mean)


class _LogLink(Link):
    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(predictor)

    def predictor(self, mean: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(mean)

    def rates(self, mean: Floats) -> tuple[Floats, Floats]:
        return 1 / mean, -1 / mean**2


class _LogitLink(Link):
    def mean(self, predictor: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(1 / (1 + np.exp(-predictor)))

    def predictor(self, mean: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(np.log(mean) - np.log1p(-mean))

    def rates(self, mean: Floats) -> tuple[Floats, Floats]:
        slope = 1 / (mean * (1 - mean))
        return slope, (2 * mean - 1) * slope**2


IDENTITY = Link()
LOG = _LogLink("log", wrapper="exp", lowest=0.0)
LOGIT = _LogitLink("logit", wrapper="logistic", lowest=0.0, highest=1.0)

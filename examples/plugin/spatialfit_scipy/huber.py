"""A criterion, `minimize huber(k);`: squares up to a residual of about k, and gentler beyond."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import pseudo_huber

from spatialfit.criteria import IDENTITY, Criterion, Fitted, Rule

Floats = NDArray[np.float64]


class Huber(Criterion):
    """The pseudo-Huber loss of a residual r: 2 * k^2 * (sqrt(1 + (r / k)^2) - 1)."""

    name = "huber"
    wording = "pseudo-Huber loss"
    takes = ("k",)
    convex_in = (IDENTITY,)  # which is all that the exact search and its proofs need

    def argument_rules(self) -> Iterator[Rule]:
        yield Rule(np.array(self.arguments[0] <= 0), "k must be above 0")

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        return 2 * pseudo_huber(self.arguments[0], predictor - measured)

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        root = np.hypot(1, (predictor - measured) / self.arguments[0])
        return 2 * (predictor - measured) / root, 2 / root**3

    def dispersion(self, fit: Fitted) -> float | None:
        """Huber's variance of an M-estimate, for standard errors and intervals."""
        slope, curvature = self.derivatives(fit.measured, fit.mean)
        total = fit.weights @ slope**2 / curvature.mean() ** 2
        return total / fit.freedom if fit.freedom > 0 else None

    def allowance(self, fit: Fitted, level: float) -> float:
        """The F test of least squares, corrected for a mean curvature below their 2."""
        curvature = self.derivatives(fit.measured, fit.mean)[1].mean()
        return super().allowance(fit, level) * curvature / 2

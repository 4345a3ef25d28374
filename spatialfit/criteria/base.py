"""The `Criterion`: everything that depends on what is minimised, in one object."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.criteria.links import IDENTITY, Link

# A loss is a difference of terms of the response's size, each rounded to 1e-16 of itself, and
# a sum over many points gathers some thousands of those errors.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Rule:
    """What a response or an argument must be, and where it is not.

    `keep` is a comparison that selects the good points, such as ">= 0". A rule that is not
    `strict` gives a warning.
    """

    broken: Mask
    text: str
    keep: str = ""
    remedy: str = ""
    strict: bool = True


@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished fit at its points of positive weight. `freedom` is points less estimates."""

    measured: Floats
    mean: Floats
    weights: Floats
    objective: float
    freedom: int


class Criterion(ABC):
    """The objective is the weighted sum of `loss`, which is written on the scale of `link`.

    Write `loss` and `derivatives`; the rest have defaults. If the loss is convex in some links,
    name them in `convex_in`, and keep it at 0 or above: every exact method then applies.
    """

    name: ClassVar[str]
    wording: ClassVar[str]  # what the objective is called
    verb: ClassVar[str] = "minimize"  # that begins its statement
    link: ClassVar[Link] = IDENTITY
    convex_in: ClassVar[tuple[Link, ...]] = ()  # `link`, and perhaps the identity after it
    takes: ClassVar[tuple[str, ...]] = ()  # the names of the arguments in its brackets
    varying: ClassVar[bool] = False  # whether those may use estimates and columns
    kind: ClassVar[str] = "measurement"  # likelihoods compare only within one kind
    scaled: ClassVar[bool] = True  # whether the errors' spread is implied by the objective
    quadratic: ClassVar[bool] = False  # whether the loss is the squared residual

    def __init__(self, *arguments: Any) -> None:
        """Each argument is a number, or one for each point if the criterion is `varying`."""
        self.arguments = arguments

    def __str__(self) -> str:
        fixed = self.arguments and not self.varying
        return f"{self.name}({', '.join(f'{x:g}' for x in self.arguments)})" if fixed else self.name

    @abstractmethod
    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        """Each point's loss. NaN counts as infinite."""

    @abstractmethod
    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """The loss's slope and curvature by the predictor. The slope gives its linear cuts."""

    @property
    def prices(self) -> tuple[float, float] | None:
        """For a loss of two straight lines: what a unit above the fit costs, and one below."""
        return None

    def formula(self, link: Link) -> str | None:
        """The loss in AMPL's algebra, of the response {y} and the predictor {x} under `link`."""
        return None

    def argument_rules(self) -> Iterator[Rule]:
        yield from ()

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        yield from ()

    def first_guess(self, measured: Floats, weights: Floats) -> Floats:
        """Means near the data at which the loss is finite."""
        if self.link == IDENTITY:
            return measured
        return np.asarray(measured + 0.1 * (measured.mean() or 1.0))

    def negligible(self, measured: Floats, weights: Floats) -> float:
        """An objective this small is zero, as far as floating point can tell."""
        return _ROUNDING * float(weights @ np.abs(measured))

    def noise(self, negligible: float, objective: float) -> float:
        """How far rounding alone can move an objective."""
        return negligible

    def variance(self, mean: Floats) -> Floats:
        """The variance of a response of weight 1, up to the dispersion."""
        return np.ones_like(mean)

    def information(self, mean: Floats, weights: Floats) -> Floats:
        """What each point tells of its mean, times the dispersion."""
        return weights / np.maximum(self.variance(mean), 1e-300)

    def residuals(self, measured: Floats, mean: Floats, weights: Floats) -> Floats:
        """Residuals of equal spread: Pearson's."""
        return np.asarray((measured - mean) * np.sqrt(self.information(mean, weights)))

    def dispersion(self, fit: Fitted) -> float | None:
        """What multiplies the inverse information to give the covariance; None if unknown."""
        if not self.scaled:
            return 1.0
        residuals = self.residuals(fit.measured, fit.mean, fit.weights)
        return float(residuals @ residuals) / fit.freedom if fit.freedom > 0 else None

    def allowance(self, fit: Fitted, level: float) -> float:
        """How far the objective may rise in a profile interval: a chi-square or an F test."""
        from scipy.special import chdtri, fdtri

        if not self.scaled:
            return float(chdtri(1, 1 - level))
        dispersion = self.dispersion(fit)
        return np.inf if dispersion is None else dispersion * float(fdtri(1, fit.freedom, level))

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats | None:
        """Each point's full log-likelihood; None if the criterion has none.

        If it is `scaled`, a point's weighted loss over `scale` is the part that the mean moves.
        """
        return None

    def log_likelihood(self, fit: Fitted) -> float | None:
        """The full one, constants included, with the objective per point as the scale."""
        scale = fit.objective / len(fit.weights)
        each = self.log_densities(fit.measured, fit.mean, fit.weights, scale)
        return None if each is None else float(each.sum())

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats | None:
        """Random responses around these means; None if the criterion names no distribution."""
        return None

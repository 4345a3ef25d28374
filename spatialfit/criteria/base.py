"""The `Criterion`: everything that depends on what a fit minimises, in one object.

The terms are those of generalized linear models. The *response* (`measured`) is the left side of
`fit`, and the *mean* is the right side. The *predictor* is the mean on the scale of a link, such
as its logarithm. Arrays are (n,), with one entry for each point, unless something else is said.
"""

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
    """A condition on a criterion's response or on one of its arguments, and where it fails.

    Attributes:
        broken: True where it fails: (n,), or a single value for a fixed argument.
        text: The condition in the user's words, such as "a count cannot be negative".
        keep: For a response, a comparison that selects the good points, such as ">= 0". The error
            then shows how to leave the others out.
        remedy: For a response, any other way out, in whole sentences.
        strict: For a response, whether a failure is an error. If not, it is a warning, in which
            `text` follows words like "3 responses".
    """

    broken: Mask
    text: str
    keep: str = ""
    remedy: str = ""
    strict: bool = True


@dataclass(frozen=True, eq=False)
class Fitted:
    """A finished fit, at its points of positive weight.

    Attributes:
        measured: (n,), the responses.
        mean: (n,), the fitted means.
        weights: (n,), the points' weights.
        objective: The weighted sum of the losses.
        freedom: The residual degrees of freedom: points less estimated parameters.
    """

    measured: Floats
    mean: Floats
    weights: Floats
    objective: float
    freedom: int


class Criterion(ABC):
    """What follows `minimize` in a model. The objective is the weighted sum of its `loss`.

    A subclass sets `name` and `wording`, implements `loss` and `derivatives`, and is named under
    the entry point group `spatialfit.criteria`. The rest has defaults. If the loss is convex and
    never below 0, set `convex_in` too: every exact method then applies.

    Attributes:
        name: The word in a model file, and the name of the entry point.
        wording: What the objective is called in results, such as "sum of squares".
        verb: The word that begins its statement: "minimize" or "maximize".
        link: The scale of the predictor that `loss` and `derivatives` are given.
        convex_in: The links on whose scale the loss is convex: `link`, and perhaps `IDENTITY`
            after it. Empty if there is none.
        takes: The names of the arguments in its brackets, such as ("q",).
        varying: Whether those may use estimates and columns, as a `Family`'s do.
        kind: What the response is: "measurement", "count", "proportion" or "choice".
            Likelihoods are compared only within one kind.
        scaled: Whether it has a dispersion that is estimated from the fit, as least squares does.
            If not, the dispersion is 1, as for Poisson counts.
        quadratic: Whether the loss is the squared residual.
        reported_as_glm: Whether its exact fits are reported under the backend name "glm", and not
            "builtin". The search is the same.
        censored: Whether a response may be a limit, such as `<0.35`.
        relative: Whether only the differences of the predictor within a group of rows matter.
        arguments: The values in its brackets, in the order of `takes`.
    """

    name: ClassVar[str]
    wording: ClassVar[str]
    verb: ClassVar[str] = "minimize"
    link: ClassVar[Link] = IDENTITY
    convex_in: ClassVar[tuple[Link, ...]] = ()
    takes: ClassVar[tuple[str, ...]] = ()
    varying: ClassVar[bool] = False
    kind: ClassVar[str] = "measurement"
    scaled: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    reported_as_glm: ClassVar[bool] = False
    censored: ClassVar[bool] = False
    relative: ClassVar[bool] = False

    def __init__(self, *arguments: Any) -> None:
        """Keep the arguments. `argument_rules` checks them.

        Args:
            *arguments: A number for each name in `takes`; or an (n,) array if it is `varying`.
        """
        self.arguments = arguments

    def __str__(self) -> str:
        """The criterion as a model writes it, such as "quantile(0.9)"."""
        if self.varying or not self.arguments:
            return self.name
        return f"{self.name}({', '.join(f'{argument:g}' for argument in self.arguments)})"

    @abstractmethod
    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        """Compute each point's loss, without its weight.

        Args:
            measured: The responses.
            predictor: The means on the scale of `link`: (n,), or (..., n) for many fits at once.

        Returns:
            An array of the predictor's shape. NaN counts as infinite.
        """

    @abstractmethod
    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        """Differentiate each point's loss by its predictor.

        Proofs rest on the first derivative, so it must be exact. At a kink, either side's will do.

        Args:
            measured: The responses.
            predictor: As for `loss`.

        Returns:
            The first and the second derivative, each of the predictor's shape.
        """

    @property
    def prices(self) -> tuple[float, float] | None:
        """The two slopes of a piecewise-linear loss with its kink at the response; else None.

        They are the loss of a response that is 1 above the mean, and of one that is 1 below it.
        """
        return None

    def formula(self, link: Link) -> str | None:
        """Write the loss in AMPL's algebra, so that a model can be exported as a .mod file.

        A loss that is `quadratic` or has `prices` needs none.

        Args:
            link: The scale of the predictor, one of `convex_in`.

        Returns:
            An expression with {y} for the response and {x} for the predictor, or None.
        """
        return None

    def argument_rules(self) -> Iterator[Rule]:
        """Check the `arguments`.

        Yields:
            A rule for each argument, in their order, whether or not it is broken.
        """
        yield from ()

    def response_rules(self, measured: Floats, weights: Floats) -> Iterator[Rule]:
        """Check the data before a fit.

        Args:
            measured: The responses.
            weights: The points' weights.

        Yields:
            Each condition on the responses, whether or not it is broken.
        """
        yield from ()

    def first_guess(self, measured: Floats, weights: Floats) -> Floats:
        """Choose the means that an iterative fit starts from.

        Args:
            measured: The responses.
            weights: The points' weights.

        Returns:
            Means near the responses, at which the loss is finite.
        """
        if self.link == IDENTITY:
            return measured
        return np.asarray(measured + 0.1 * (measured.mean() or 1.0))

    def negligible(self, measured: Floats, weights: Floats) -> float:
        """Say how small an objective is 0, as far as floating point can tell.

        Args:
            measured: The responses.
            weights: The points' weights.

        Returns:
            The objective up to which a fit counts as perfect.
        """
        return _ROUNDING * float(weights @ np.abs(measured))

    def noise(self, negligible: float, objective: float) -> float:
        """Say how far rounding alone can move an objective.

        Args:
            negligible: What the method of that name gives for the data.
            objective: The objective in question.

        Returns:
            An absolute difference, within which a bound meets that objective.
        """
        return negligible

    def variance(self, mean: Floats) -> Floats:
        """Evaluate the variance function.

        Args:
            mean: The means.

        Returns:
            The variance of each response at a weight of 1, divided by the dispersion.
        """
        return np.ones_like(mean)

    def information(self, mean: Floats, weights: Floats) -> Floats:
        """Compute the Fisher information, which standard errors come from.

        Args:
            mean: The means.
            weights: The points' weights.

        Returns:
            Each point's information about its mean, times the dispersion.
        """
        return weights / np.maximum(self.variance(mean), 1e-300)

    def residuals(self, measured: Floats, mean: Floats, weights: Floats) -> Floats:
        """Compute residuals that have the same spread at every point.

        Args:
            measured: The responses.
            mean: The fitted means.
            weights: The points' weights.

        Returns:
            Pearson's residuals.
        """
        return np.asarray((measured - mean) * np.sqrt(self.information(mean, weights)))

    def dispersion(self, fit: Fitted) -> float | None:
        """Estimate the factor that turns the inverse information into the estimates' covariance.

        Args:
            fit: The finished fit.

        Returns:
            By default Pearson's estimate, or 1 if the criterion is not `scaled`. None if there
            are too few points to tell.
        """
        if not self.scaled:
            return 1.0
        residuals = self.residuals(fit.measured, fit.mean, fit.weights)
        return float(residuals @ residuals) / fit.freedom if fit.freedom > 0 else None

    def allowance(self, fit: Fitted, level: float) -> float:
        """Give the critical value of a profile interval: how far the objective may rise in it.

        Args:
            fit: The finished fit.
            level: The confidence level, such as 0.95.

        Returns:
            By default that of an F test, or of a chi-square test if the criterion is not
            `scaled`. Infinite if the dispersion is unknown.
        """
        from scipy.special import chdtri, fdtri

        if not self.scaled:
            return float(chdtri(1, 1 - level))
        dispersion = self.dispersion(fit)
        return np.inf if dispersion is None else dispersion * float(fdtri(1, fit.freedom, level))

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats | None:
        """Compute each point's log-likelihood, constants included.

        Args:
            measured: The responses.
            mean: The means.
            weights: The points' weights.
            scale: If it is `scaled`, the size of a typical weighted loss. The result must depend
                on a point's mean only through its weighted loss divided by this.

        Returns:
            The log densities, or None if the criterion has no likelihood.
        """
        return None

    def log_likelihood(self, fit: Fitted) -> float | None:
        """Compute a fit's log-likelihood, for its AIC and for comparisons.

        Args:
            fit: The finished fit.

        Returns:
            The sum of `log_densities`, with the objective per point as the scale; or None if the
            criterion has no likelihood.
        """
        scale = fit.objective / len(fit.weights)
        by_point = self.log_densities(fit.measured, fit.mean, fit.weights, scale)
        return None if by_point is None else float(by_point.sum())

    def draw(
        self, mean: Floats, weights: Floats, dispersion: float, rng: np.random.Generator
    ) -> Floats | None:
        """Simulate responses.

        Args:
            mean: The means.
            weights: The points' weights.
            dispersion: As the method of that name gives it.
            rng: The source of all randomness.

        Returns:
            One random response for each point, or None if the criterion names no distribution.
        """
        return None

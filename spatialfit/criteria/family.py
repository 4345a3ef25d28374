"""The base class of distributions that have parameters of their own, such as `normal(sd)`.

Those parameters are the arguments in the criterion's brackets. They may use estimates, columns,
`fitted` and `measured`, and are fitted with the rest of the model by maximum likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.criteria.base import Criterion, Rule
from spatialfit.criteria.sample import Sample
from spatialfit.finite_differences import partial_derivative

_WHOLE_TOLERANCE = 1e-6  # a count that was computed, as rate times area, is whole to about this


@dataclass(frozen=True, eq=False)
class ConvexEquivalent:
    """A convex criterion that has the same optimum as a family whose arguments are known.

    For `normal(sd)` it is least squares with the weights 1 / sd^2. The two objectives differ by
    a constant, so a proof for this one holds for the family.

    Attributes:
        criterion: What to minimise.
        response: What takes the place of the measured values, such as their logarithms.
        weights: What multiplies the user's weights.
        on_link: Whether it fits the family's predictor, on the link's scale, and not the mean.
        strata: If given, (n,) codes from 0. Each stratum has a free intercept in the predictor.
        constants: If they are known, (n,). Their weighted sum turns its objective into -2 log L.
    """

    criterion: Criterion
    response: Floats
    weights: Floats | float = 1.0
    on_link: bool = False
    strata: Ints | None = None
    constants: Floats | None = None


class Family(Criterion):
    """A criterion that is a probability distribution, with arguments that may be estimated.

    A subclass writes `loss`, which is -2 times the log of the density, constants included, and
    `derivatives`. Weights multiply the loss. An instance's `arguments` have one value for each
    point, and are empty before there is a fit.

    Attributes:
        sees_predictor: Whether the loss depends on the predictor. It is false only where an
            argument is the whole log density, and so already includes the model.
        sample: The data that it is bound to, for a family that needs their groups or limits.
    """

    wording = "-2 log-likelihood"
    varying = True
    scaled = False
    sees_predictor: ClassVar[bool] = True
    sample: Sample | None = None

    def for_sample(self, sample: Sample) -> Self:
        """Bind the family to data.

        Args:
            sample: The responses, with their groups and limits.

        Returns:
            A new instance with the same arguments.
        """
        bound = type(self)(*self.arguments)
        bound.sample = sample
        return bound

    def with_arguments(self, *arguments: Floats) -> Self:
        """Give the arguments values.

        Args:
            *arguments: An array for each name in `takes`.

        Returns:
            A new instance for the same sample.
        """
        other = type(self)(*arguments)
        other.sample = self.sample
        return other

    def typical_arguments(self, measured: Floats, mean: Floats) -> list[tuple[float, ...]]:
        """Suggest values of the arguments for a search to start from, the likeliest first.

        Args:
            measured: The response at each point that is used.
            mean: A first estimate of its expected value.

        Returns:
            For each start, one number for each argument. By default there is none, and values
            across the estimates' bounds are tried.
        """
        return []

    def independent_residuals(self, measured: Floats, mean: Floats) -> Floats | None:
        """Compute standardised residuals, where Pearson's are correlated or undefined.

        Args:
            measured: The response at each point.
            mean: The right side of `fit` at each point.

        Returns:
            One of mean 0 and variance 1 for each point, or for each group if the family has
            groups. None, the default, stands for Pearson's.
        """
        return None

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        """The derivative of the loss with respect to each argument.

        The default takes central differences; override it with formulas for speed and accuracy.

        Args:
            measured: The response at each point.
            predictor: The model at each point, on the scale of `link`.

        Returns:
            For each of `arguments`, an array with one derivative for each point.
        """

        def loss(*arguments: Floats) -> Floats:
            return self.with_arguments(*arguments).loss(measured, predictor)

        return [partial_derivative(loss, self.arguments, i) for i in range(len(self.arguments))]

    def held(self, measured: Floats) -> ConvexEquivalent | None:
        """The convex criterion that an exact search can minimise while the arguments are held.

        Args:
            measured: The response at each point.

        Returns:
            That criterion with its response and weights; None, the default, if there is none.
        """
        return None

    @property
    def spread_is_even(self) -> bool:
        """Whether every point has the same variance, as under least squares."""
        return False

    def expected(self, mean: Floats) -> Floats:
        """The response's expected value.

        Args:
            mean: The right side of `fit` at each point.

        Returns:
            By default `mean` itself. It differs where the right side is, say, a median.
        """
        return mean

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        """Each point's weighted log density.

        Args:
            measured: The response at each point.
            mean: The right side of `fit` at each point.
            weights: How many times each point counts.
            scale: Not used, since a family's spread is one of its arguments.

        Returns:
            One number for each point, constants included.
        """
        return -weights * self.loss(measured, self.link.predictor(mean)) / 2


def count_rules(name: str, measured: Floats) -> Iterator[Rule]:
    """The rules for the response of the family `name`, which takes whole counts of 0 or more."""
    yield Rule(measured < 0, "a count cannot be negative", ">= 0")
    yield Rule(
        np.abs(measured - np.round(measured)) > _WHOLE_TOLERANCE * np.maximum(measured, 1),
        f"{name} takes whole counts",
        remedy="For a rate, fit the count and multiply the right side by the area or the time. "
        "For an amount, minimize tweedie(1.5).",
    )


def above_zero(word: str, value: Floats) -> Rule:
    """The rule that an argument is positive. `word` is what the message calls it."""
    return Rule(~(np.asarray(value) > 0), f"{word} must be above 0")

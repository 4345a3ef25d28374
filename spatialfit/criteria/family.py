"""A `Family`: a criterion whose arguments may use estimates, columns, `fitted` and `measured`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion, Rule

_STEP = 6e-6  # the cube root of the rounding, at which a central difference is best
_WHOLE = 1e-6  # a count that was computed, as rate times area, is whole to about this


@dataclass(frozen=True, eq=False)
class Plain:
    """A convex criterion that differs from a family, its arguments held, by a constant.

    Its `response` and `weights` (which multiply the user's) take the place of the measured
    values. With `on_link`, it fits the family's predictor and not the mean.
    """

    criterion: Criterion
    response: Floats
    weights: Floats | float = 1.0
    on_link: bool = False


class Family(Criterion):
    """`loss` is -2 times the log of the density, constants included. Weights multiply it.

    An instance holds one value of each argument for each point, or none before there is a fit.
    """

    wording = "-2 log-likelihood"
    varying = True
    scaled = False
    # Only an argument that stands for the whole density takes the place of the predictor.
    sees_predictor: ClassVar[bool] = True

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        """The loss's slope by each argument. Central differences stand in for a formula."""
        slopes = []
        for i, value in enumerate(self.arguments):
            step = _STEP * np.where(value == 0, 1.0, np.abs(value))
            above, below = (
                type(self)(*self.arguments[:i], value + h, *self.arguments[i + 1 :]).loss(
                    measured, predictor
                )
                for h in (step, -step)
            )
            slopes.append((above - below) / (2 * step))
        return slopes

    def held(self, measured: Floats) -> Plain | None:
        """What the exact search can minimise in its place, if anything."""
        return None

    @property
    def spread_is_even(self) -> bool:
        """Whether it says, as least squares does, that all points err alike."""
        return False

    def expected(self, mean: Floats) -> Floats:
        """The response's expected value, where the right side of `fit` is something else."""
        return mean

    def log_densities(
        self, measured: Floats, mean: Floats, weights: Floats, scale: float
    ) -> Floats:
        return -weights * self.loss(measured, self.link.predictor(mean)) / 2


def count_rules(name: str, measured: Floats) -> Iterator[Rule]:
    yield Rule(measured < 0, "a count cannot be negative", ">= 0")
    yield Rule(
        np.abs(measured - np.round(measured)) > _WHOLE * np.maximum(measured, 1),
        f"{name} takes whole counts",
        remedy="For a rate, fit the count and multiply the right side by the area or the time. "
        "For an amount, minimize tweedie(1.5).",
    )


def above_zero(word: str, value: Floats) -> Rule:
    return Rule(~(np.asarray(value) > 0), f"{word} must be above 0")

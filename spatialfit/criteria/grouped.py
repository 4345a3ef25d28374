"""The base class of likelihoods over groups of rows, which a model writes with `by TABLE.COLUMN`.

The groups are independent, and the rows of one group are not. With n rows and g groups, each group
has a loss L, its -2 log-likelihood. L depends on its rows' *inputs*: input 0 is the predictor, and
the others are the arguments. The Hessian of L must have the form

    H = (a block for each row, between that row's own inputs) - c c',

where the *coupling* c has an entry for each row and input. That holds for a softmax, and for a
mixture over one hidden number in which the log-likelihood is linear. So no matrix of a group's
size is ever formed.

A row's `loss` is an equal share of its group's. Sums over rows are therefore right wherever the
rows of a group have the same weight.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from spatialfit.arrays import Floats
from spatialfit.criteria.family import Family
from spatialfit.criteria.sample import Groups
from spatialfit.diagnostic import Diagnostic


@dataclass(frozen=True, eq=False)
class GroupDerivatives:
    """The groups' losses, and their derivatives as (n,) arrays.

    Attributes:
        losses: (g,), as `group_losses` gives them.
        gradient: By each input.
        blocks: The entries of the rows' own blocks, by pair of inputs. A missing one is 0.
        coupling: c, for each input.
    """

    losses: Floats
    gradient: list[Floats]
    blocks: dict[tuple[int, int], Floats]
    coupling: list[Floats]


class GroupFamily(Family):
    """A distribution of the responses in a group of rows.

    A subclass writes `group_losses`, `group_derivatives`, `independent_residuals` and `draw`. Its
    `expected` and `variance` are those of a single row. Unless it is `relative`, the predictor
    belongs to the group, and must be the same in all its rows.

    Attributes:
        group_word: What messages call a group, such as "site".
        state: What the right side of `fit` is called, such as "occupancy".
    """

    group_word: ClassVar[str] = "group"
    state: ClassVar[str] = "state"

    @property
    def groups(self) -> Groups:
        """The groups of the sample that this instance is for."""
        assert self.sample and self.sample.groups, "the criterion is not bound to data"
        return self.sample.groups

    @abstractmethod
    def group_losses(self, measured: Floats, predictor: Floats) -> Floats:
        """Each group's -2 log-likelihood, (g,), from the rows' responses and predictors, (n,)."""

    @abstractmethod
    def group_derivatives(self, measured: Floats, predictor: Floats) -> GroupDerivatives:
        """`group_losses`, with their first and second derivatives."""

    @abstractmethod
    def independent_residuals(self, measured: Floats, mean: Floats) -> Floats:
        """A residual of mean 0 and variance 1 for each group, (g,); NaN if it cannot vary."""

    def loss(self, measured: Floats, predictor: Floats) -> Floats:
        return self.groups.shares(self.group_losses(measured, predictor))

    def derivatives(self, measured: Floats, predictor: Floats) -> tuple[Floats, Floats]:
        found = self.group_derivatives(measured, predictor)
        return found.gradient[0], found.blocks[0, 0] - found.coupling[0] ** 2

    def argument_slopes(self, measured: Floats, predictor: Floats) -> list[Floats]:
        return self.group_derivatives(measured, predictor).gradient[1:]

    def summaries(self, measured: Floats, mean: Floats) -> Floats:
        """The number, (g,), by which each group's residual is ranked: by default its total."""
        return self.groups.total(measured)

    def check_fit(self, measured: Floats, mean: Floats, weights: Floats) -> Iterator[Diagnostic]:
        """Warn of a fit that the data do not support. It is asked if the arguments were fitted."""
        yield from ()

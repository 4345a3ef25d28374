"""The `Layout`: the scaled numbers of a mixed-integer program, before they become rows.

It describes n residuals,

    residual = target - sum over p of fixed[p] * x[p] - sum over blocks of columns @ v,

where x[p] is the scaled value of the parameter at position p, and a block is a term whose column
depends on gridded parameters. A block has one column and one variable v for each of its R grid
points, and binary variables w let only one of those v differ from 0.

Both the sparse matrix (`linearization`) and the AMPL files (`writers.ampl`) are written from a
layout, so their numbers cannot differ. `scaling.lay_out` makes one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.mip.losses import ScaledLoss


@dataclass(frozen=True, eq=False)
class DerivedBounds:
    """Bounds that `big_m` has proven to keep an optimal fit. They are in the user's units.

    Attributes:
        bounds: By position, the lower and upper bound that replace a parameter's own.
        term_norms: For a term, the greatest Euclidean norm of what it adds to the weighted
            predictor: (2,), with a negative and with a positive amplitude.
    """

    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    term_norms: Mapping[Term, Floats] = field(default_factory=dict)

    def of(self, problem: Problem, position: int) -> tuple[float, float]:
        """A parameter's derived bounds, or else the user's."""
        parameters = problem.parameters
        given = float(parameters.lower[position]), float(parameters.upper[position])
        return self.bounds.get(position, given)


@dataclass(frozen=True, eq=False)
class Choice:
    """A set of R binary variables w, of which exactly one is 1 and picks a grid point.

    Attributes:
        axes: The positions of the gridded parameters that are picked together.
        indexes: (R, len(axes)). Row r has each axis's index on its grid if w[r] is 1.
    """

    axes: tuple[int, ...]
    indexes: Ints


@dataclass(frozen=True, eq=False)
class AxisUse:
    """One gridded parameter in one choice. Choices that share a parameter must agree on it.

    Attributes:
        parameter: The parameter's position.
        choice: The choice's number, counted from 1 as in the written files.
        leader: The number of the first choice with this parameter, which sets its value.
        indexes: (R,), its index on its grid for each w of the choice.
        values: (R,), its scaled value for each w.
    """

    parameter: int
    choice: int
    leader: int
    indexes: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class Block:
    """A gridded term. It adds `columns @ v`, where `v[r] = size[r] * x[amplitude] * w[r]`.

    Attributes:
        amplitude: The position of the linear parameter. If None, w takes the place of v.
        choice: The index in `Layout.choices` of its binary variables w.
        size: (R,), the scale that was moved from each column into its v.
        columns: (n, R).
        term: The term of the `Separable` that it stands for.
        v_bounds: (2, R), the least and the greatest v[r] if w[r] is 1. None unless a derived
            bound on the term's norm may be tighter than the amplitude's own bounds.
    """

    amplitude: int | None
    choice: int
    size: Floats
    columns: Floats
    term: Term
    v_bounds: Floats | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything that a program is written from.

    The program's objective is `objective_factor * (constant + the sum of the residuals' losses)`.

    Attributes:
        separable: The fit that it stands for.
        formulation: "glover" or "compact".
        target: (n,), the residuals if every term with a parameter adds 0. There is one for each
            point of positive weight, unless `loss.basis` has reduced them.
        residual_unit: What a residual of 1 is in the weighted predictor.
        loss: The criterion as a function of the residuals.
        derived: The bounds that replace the user's.
        objective_factor: 1 for a solver that we call; for an export, what undoes the scaling.
        scale: What turns the program's objective into the fit's.
        constant: The part of the losses that no parameter can change.
        units: By position, what x[p] is multiplied by to give the parameter's value. It lists
            every parameter of the program, in order.
        fixed: By position, the (n,) column of a linear parameter that no grid affects.
        choices: The sets of binary variables.
        blocks: The gridded terms.
    """

    separable: Separable
    formulation: str
    target: Floats
    residual_unit: float
    loss: ScaledLoss
    derived: DerivedBounds
    objective_factor: float
    scale: float
    constant: float
    units: Mapping[int, float]
    fixed: Mapping[int, Floats]
    choices: tuple[Choice, ...]
    blocks: tuple[Block, ...]

    @property
    def squares(self) -> bool:
        """Whether the loss is the squared residual."""
        return self.separable.problem.model.criterion.quadratic

    @property
    def residual_costs(self) -> tuple[Floats, Floats] | None:
        """For a piecewise-linear loss, the (n,) costs of a positive and of a negative residual."""
        slopes = self.loss.misfit.criterion.prices
        if slopes is None:
            return None
        weights = self.loss.misfit.weights * self.residual_unit / self.loss.unit
        return slopes[0] * weights, slopes[1] * weights

    @property
    def has_products(self) -> bool:
        """Whether any amplitude multiplies a binary variable, and so needs a big M."""
        return any(block.amplitude is not None for block in self.blocks)

    @property
    def big_m(self) -> float:
        """The largest coefficient of a binary variable in Glover's inequalities."""
        return max(
            (
                float(block.size.max()) * max(map(abs, self.bounds(block.amplitude)))
                for block in self.blocks
                if block.amplitude is not None
            ),
            default=0.0,
        )

    def bounds(self, position: int) -> tuple[float, float]:
        """The lower and upper bound of the scaled parameter x[position]."""
        low, high = self.derived.of(self.separable.problem, position)
        return low / self.units[position], high / self.units[position]

    def v_bounds(self, block: Block) -> Floats:
        """(2, R): the least and the greatest value of each v of a block, if its w is 1."""
        assert block.amplitude is not None
        if block.v_bounds is not None:
            return block.v_bounds
        return np.outer(self.bounds(block.amplitude), block.size)

    def axis_uses(self) -> list[AxisUse]:
        """Each axis of each choice, in the order of the choices."""
        uses = []
        leaders: dict[int, int] = {}
        for number, choice in enumerate(self.choices, 1):
            for axis, indexes in zip(choice.axes, choice.indexes.T):
                values = self.separable.grids[axis][indexes] / self.units[axis]
                leader = leaders.setdefault(axis, number)
                uses.append(AxisUse(axis, number, leader, indexes, values))
        return uses

    def constraint_rows(self) -> tuple[Floats, Floats, Floats]:
        """The model's `subject to` as `lower <= matrix @ x <= upper`: matrix, lower, upper.

        `matrix` has a column for each key of `units`. Each row's largest coefficient is near 1.
        """
        constraints = self.separable.problem.constraints
        matrix = constraints.matrix[:, list(self.units)] * list(self.units.values())
        size = nearest_power_of_two(np.abs(matrix).max(axis=1, initial=0))
        return matrix / size[:, None], constraints.lower / size, constraints.upper / size


def nearest_power_of_two(size: Floats | float) -> Floats:
    """A scale by which division is exact, for each size. It is 1 for a size of 0."""
    return np.asarray(2.0 ** np.round(np.log2(np.where(size > 0, size, 1.0))))

"""The numbers of a mixed-integer program, scaled, before they take any one shape.

Both the matrix (`program`) and the AMPL files are written from this, so they cannot differ.
Everything is scaled by powers of two, which is exact: residuals to about 1, and each column to
about 1, so that what solvers drop or tolerate is far below anything that matters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.criteria.links import IDENTITY
from spatialfit.errors import ModelError, UsageError, suggest
from spatialfit.memory import memory_bytes
from spatialfit.mip import FORMULATIONS
from spatialfit.mip.losses import Loss
from spatialfit.mip.obstacles import obstacle

RANGE_TOLERANCE = 1e-10  # singular values below it are outside the columns' numerical range
_DROPPED = 1e-13  # scaled coefficients below it are rounding
_BYTES_AN_ENTRY = 120  # a coefficient's copies in the layout, the builder, the matrix and a solver
_ORDINARY = 300  # numbers within this factor of 1 are no trouble to a solver
_FEWEST_ROWS = 100  # the objective is scaled to at least this, far above absolute tolerances
_FINEST = 1e-3  # of the response: a smaller unit of residuals would make the targets too large
_FAINT = 1e-3  # a column that can add less than this to a residual is not scaled up any further
_LEAST_WORTH = 1e4  # times a negligible objective, so that rounding stays below the tolerances


@dataclass(frozen=True, eq=False)
class Derived:
    """What `big_m` has proven of the fits that are worth finding.

    `bounds` replace the user's, by parameter. `reach` has the greatest length of what a term
    adds to the weighted predictor, with a negative and with a positive amplitude.
    """

    bounds: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    reach: Mapping[Term, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Choice:
    """One set of binary variables w. Its value r stands for the grid indexes `indexes[r]`."""

    axes: tuple[int, ...]
    indexes: Ints


@dataclass(frozen=True, eq=False)
class Block:
    """A gridded term: v[r] = size[r] * amplitude * w[r], which adds `columns[:, r] * v[r]`.

    Without an amplitude there is no v, and w[r] takes its place. `ends` has the least and the
    greatest v[r] when w[r] is 1, if derived bounds hold it closer than the amplitude's do.
    """

    amplitude: int | None
    choice: int
    size: Floats
    columns: Floats
    term: Term
    ends: Floats | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """Residual j is `target[j]` less the fixed columns and the blocks.

    A parameter's value is its variable times `units[parameter]`. The program's objective is
    `price * (constant + the sum of the residuals' losses)`, and the fit's is `scale` times that.
    A residual of 1 is `unit` in the weighted predictor.
    """

    separable: Separable
    formulation: str
    target: Floats
    unit: float
    loss: Loss
    derived: Derived
    price: float
    scale: float
    constant: float
    units: Mapping[int, float]
    fixed: Mapping[int, Floats]
    choices: tuple[Choice, ...]
    blocks: tuple[Block, ...]

    @property
    def squares(self) -> bool:
        return self.separable.problem.model.criterion.quadratic

    def bounds(self, position: int) -> tuple[float, float]:
        low, high = _bounds(self.separable.problem, self.derived, position)
        return low / self.units[position], high / self.units[position]

    @property
    def prices(self) -> tuple[Floats, Floats] | None:
        """For a loss of two straight lines, the cost of each positive and negative residual."""
        if (prices := self.loss.misfit.criterion.prices) is None:
            return None
        weights = self.loss.misfit.weights * self.unit / self.loss.worth
        return prices[0] * weights, prices[1] * weights

    @property
    def big_m(self) -> float:
        """The largest coefficient of a binary variable."""
        return max(
            (
                float(block.size.max()) * max(map(abs, self.bounds(block.amplitude)))
                for block in self.blocks
                if block.amplitude is not None
            ),
            default=0.0,
        )

    def ends(self, block: Block) -> Floats:
        """The least and the greatest value of each v whose w is 1."""
        assert block.amplitude is not None
        box = np.outer(self.bounds(block.amplitude), block.size)
        return box if block.ends is None else block.ends

    def constraint_rows(self) -> tuple[Floats, Floats, Floats]:
        """`subject to` on the variables of `units`, each row with a largest coefficient near 1."""
        constraints = self.separable.problem.constraints
        matrix = constraints.matrix[:, list(self.units)] * list(self.units.values())
        size = _power_of_two(np.abs(matrix).max(axis=1, initial=0))
        return matrix / size[:, None], constraints.lower / size, constraints.upper / size


def _bounds(problem: Problem, derived: Derived, position: int) -> tuple[float, float]:
    given = float(problem.parameters.lower[position]), float(problem.parameters.upper[position])
    return derived.bounds.get(position, given)


def _power_of_two(size: Any) -> Any:
    return 2.0 ** np.round(np.log2(np.where(size > 0, size, 1.0)))


def _unit(size: float) -> float:
    """Ordinary sizes keep the user's own unit, so that a solver's answer reads directly."""
    return 1.0 if 1 / _ORDINARY < size < _ORDINARY else float(_power_of_two(size))


def _scaled_loss(problem: Problem, reference: float, exported: bool) -> tuple[Loss, float]:
    """The loss, and the unit of its residuals.

    An `exported` program has the fit's own objective, so its costs cannot be near 1 too. Solvers
    take it best when costs and variables share what is left over.
    """
    used, criterion = problem.weights > 0, problem.model.criterion
    response, weights = problem.response[used], problem.weights[used]
    misfit = replace(problem.misfit, measured=response, weights=weights)
    root = np.sqrt(weights) if criterion.quadratic else np.ones(len(weights))
    share = reference / max(len(weights), _FEWEST_ROWS) if math.isfinite(reference) else 0.0
    if not (criterion.quadratic or criterion.prices):
        unit = float(_power_of_two(_rms(response))) if misfit.link == IDENTITY else 1.0
        worth = float(_power_of_two(max(share, _LEAST_WORTH * misfit.negligible)))
        return Loss(misfit, used, 0 * response, root / unit, worth), unit
    typical = math.sqrt(share) if criterion.quadratic else reference / weights.sum()
    typical = max(typical, _FINEST * _rms(response * root))
    unit = float(_power_of_two(math.sqrt(typical) if exported else typical))
    worth = unit**2 if criterion.quadratic else unit * float(_power_of_two(weights.mean()))
    return Loss(misfit, used, response, root / unit, worth), unit


def lay_out(
    separable: Separable,
    formulation: str,
    reference: float,
    exported: bool = False,
    derived: Derived | None = None,
) -> Layout:
    """`reference` is the objective of some fit; it sets the unit of the residuals."""
    if formulation not in FORMULATIONS:
        remedy = suggest(formulation, FORMULATIONS, "formulations")
        raise UsageError(f"unknown formulation '{formulation}'", remedy=remedy)
    if found := obstacle(separable):
        raise found
    _check_size(separable)
    problem, size = separable.problem, separable.work.size
    derived = derived or Derived()
    loss, unit = _scaled_loss(problem, reference, exported)

    target = loss.centre * loss.stretch
    fixed: dict[int, Floats] = {}
    gridded = []
    for term in separable.terms:
        if term.amplitude is not None and not problem.relevant[term.amplitude]:
            continue
        columns = separable.columns(term).reshape(len(loss.used), -1)[loss.used]
        columns = columns * loss.stretch[:, None]
        if size(term) > 1:
            gridded.append((term, columns))
        elif term.amplitude is None:
            target = target - columns[:, 0]
        else:
            fixed[term.amplitude] = fixed.get(term.amplitude, 0) + columns[:, 0]

    units = {p: _unit(float(np.abs(grid).max())) for p, grid in separable.grids.items()}
    units = {p: each for p, each in units.items() if problem.relevant[p]}
    for p in separable.solved.tolist():
        typical_sizes = [np.median(_rms(x)) for term, x in gridded if term.amplitude == p]
        reach = max(map(abs, _bounds(problem, derived, p)))
        with np.errstate(divide="ignore"):
            natural = min(
                reach, 1 / np.max([*typical_sizes, _rms(fixed[p]) if p in fixed else 0.0])
            )
        units[p] = _unit(natural) if math.isfinite(natural) else 1.0
    fixed = {p: column * units[p] for p, column in fixed.items()}

    spans = [tuple(a for a in term.axes if len(separable.grids[a]) > 1) for term, _ in gridded]
    covered = {axis for axes in spans for axis in axes}
    alone = [(p,) for p in separable.grids if p in units and p not in covered]
    choices = {axes: _choice(separable, axes) for axes in [*spans, *alone]}
    blocks = []
    for (term, columns), axes in zip(gridded, spans):
        sizes, ends = np.ones(columns.shape[1]), None
        if (p := term.amplitude) is not None:
            reach = max(map(abs, _bounds(problem, derived, p)))
            columns = columns * units[p]
            sizes = _power_of_two(np.maximum(_rms(columns), _FAINT * units[p] / (reach or 1)))
            if term in derived.reach:
                box = np.outer(_bounds(problem, derived, p), sizes / units[p])
                ends = _within(box, derived.reach[term] / unit, columns / sizes)
        blocks.append(Block(p, list(choices).index(axes), sizes, columns / sizes, term, ends))

    constant = 0.0
    parts = [*(x[:, None] for x in fixed.values()), *(block.columns for block in blocks)]
    if problem.model.criterion.quadratic and formulation == "compact" and parts:
        basis = _numerical_range(np.hstack(parts))
        constant = float(((target - basis @ (basis.T @ target)) ** 2).sum())
        target, fixed = basis.T @ target, {p: basis.T @ x for p, x in fixed.items()}
        blocks = [replace(block, columns=basis.T @ block.columns) for block in blocks]
        loss = replace(loss, basis=basis)
    for columns in (*fixed.values(), *(block.columns for block in blocks)):
        columns[np.abs(columns) < _DROPPED] = 0
    return Layout(
        separable,
        formulation,
        target,
        unit,
        loss,
        derived,
        loss.worth if exported else 1.0,
        1.0 if exported else loss.worth,
        constant,
        dict(sorted(units.items())),
        fixed,
        tuple(choices.values()),
        tuple(blocks),
    )


def _within(box: Floats, reach: Floats, columns: Floats) -> Floats:
    """Each v's `box`, cut down to what keeps its column's length within `reach`."""
    lengths = np.linalg.norm(columns, axis=0)
    most = np.where(lengths > 0, reach[:, None] / np.where(lengths > 0, lengths, 1.0), np.inf)
    return np.array([np.maximum(box[0], -most[0]), np.minimum(box[1], most[1])])


def _check_size(separable: Separable) -> None:
    entries = separable.work.columns * len(separable.problem.points)
    if entries * _BYTES_AN_ENTRY > memory_bytes():
        term = max(separable.terms, key=separable.work.size)
        estimate = separable.problem.parameters[term.axes[0]].estimate if term.axes else None
        raise ModelError(
            f"the program would have about {entries:,} coefficients, too many to hold",
            estimate.span if estimate else None,
            "Use a larger step, or the builtin backend, which needs no such matrix.",
        )


def _rms(columns: Floats) -> Any:
    largest = _power_of_two(np.abs(columns).max(axis=0))  # a faint column's squares would vanish
    return largest * np.sqrt(np.mean(np.square(columns / largest), axis=0))


def _choice(separable: Separable, axes: tuple[int, ...]) -> Choice:
    shape = [len(separable.grids[axis]) for axis in axes]
    return Choice(axes, np.indices(shape).reshape(len(axes), -1).T)


def _numerical_range(columns: Floats) -> Floats:
    sizes = np.maximum(_rms(columns), 1.0)  # an offset's column can be far longer than 1
    left, singular, _ = np.linalg.svd(columns / sizes, full_matrices=False)
    tolerance = RANGE_TOLERANCE * math.sqrt(len(columns)) / sizes.max()
    return np.asarray(left[:, : max(1, int((singular > tolerance).sum()))])

"""The numbers of a mixed-integer program, scaled, before they take any one shape.

Both the matrix (`program`) and the AMPL files are written from this, so they cannot differ.
Everything is scaled by powers of two, which is exact: residuals to about 1, and each column to
about 1, so that what solvers drop or tolerate is far below anything that matters.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.grids import Entangled
from spatialfit.compiler.separable import Separable, log_transform_advice
from spatialfit.errors import ModelError, UsageError, suggest
from spatialfit.formulations import FORMULATIONS
from spatialfit.memory import memory_bytes

_RANGE_TOLERANCE = 1e-10  # singular values below it are outside the columns' numerical range
_DROPPED = 1e-13  # scaled coefficients below it are rounding
_BYTES_AN_ENTRY = 120


@dataclass(frozen=True, eq=False)
class Choice:
    """One set of binary variables w. Its value r stands for the grid indexes `indexes[r]`."""

    axes: tuple[int, ...]
    indexes: Ints


@dataclass(frozen=True, eq=False)
class Block:
    """A gridded term: v[r] = size[r] * amplitude * w[r], which adds `columns[:, r] * v[r]`.

    Without an amplitude there is no v, and w[r] takes its place.
    """

    amplitude: int | None
    choice: int
    size: Floats
    columns: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """Residual j is `target[j]` less the fixed columns and the blocks.

    A parameter's value is its variable times `units[parameter]`. The program's objective is
    `price * (constant + the sum of weights * residual^2, or of weights * |residual|)`, and the
    fit's is `scale` times that.
    """

    separable: Separable
    formulation: str
    target: Floats
    weights: Floats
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
        parameters, unit = self.separable.problem.parameters, self.units[position]
        return float(parameters.lower[position] / unit), float(parameters.upper[position] / unit)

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

    def constraint_rows(self) -> tuple[Floats, Floats, Floats]:
        """`subject to` on the variables of `units`, each row with a largest coefficient near 1."""
        constraints = self.separable.problem.constraints
        matrix = constraints.matrix[:, list(self.units)] * list(self.units.values())
        size = _power_of_two(np.abs(matrix).max(axis=1, initial=0))
        return matrix / size[:, None], constraints.lower / size, constraints.upper / size


def obstacle(separable: Separable) -> ModelError | None:
    """What keeps a model from being written as a mixed-integer program."""
    problem = separable.problem
    criterion = problem.model.criterion
    if not problem.model.plain:
        return ModelError(
            "random estimates, correlated errors and estimates in the criterion cannot be "
            "written as a mixed-integer program",
            problem.model.prediction.span,
            "Fit it with 'spatialfit fit'.",
        )
    if not criterion.quadratic and criterion.prices != (1, 1):
        return ModelError(
            f"the {criterion.wording} cannot be written as a mixed-integer program",
            problem.model.prediction.span,
            "Fit it with 'spatialfit fit', or minimize squares or absolute.",
        )
    if isinstance(found := separable.obstacle, Entangled):
        advice = log_transform_advice(problem) or found.remedy
        remedy = f"{advice}\n'spatialfit fit' solves the model as it is, with the local backend."
        return ModelError(f"the model is not separable enough: {found.message}", found.span, remedy)
    if found:
        return found
    for term in separable.terms:
        if term.amplitude is not None and separable.work.size(term) > 1:
            position, parameters = term.amplitude, problem.parameters
            if (
                problem.relevant[position]
                and not np.isfinite(parameters.upper - parameters.lower)[position]
            ):
                estimate = parameters[position].estimate
                return ModelError(
                    f"'{estimate.name}' ({estimate.span}) multiplies a gridded column, so the "
                    "big-M rows need a finite lower and upper bound for it",
                    estimate.span,
                    f"Add them: estimate {estimate.name} ... in [LO, HI];",
                )
    return None


def _power_of_two(size: Any) -> Any:
    return 2.0 ** np.round(np.log2(np.where(size > 0, size, 1.0)))


def _unit(size: float) -> float:
    """Ordinary sizes keep the user's own unit, so that a solver's answer reads directly."""
    return 1.0 if 1 / 300 < size < 300 else float(_power_of_two(size))


def lay_out(
    separable: Separable, formulation: str, reference: float, exported: bool = False
) -> Layout:
    """`reference` is the objective of some fit; it sets the unit of the residuals.

    An `exported` program has the fit's own objective, so its costs cannot be near 1 too. Solvers
    take it best when costs and variables share what is left over.
    """
    if formulation not in FORMULATIONS:
        remedy = suggest(formulation, FORMULATIONS, "formulations")
        raise UsageError(f"unknown formulation '{formulation}'", remedy=remedy)
    if found := obstacle(separable):
        raise found
    _check_size(separable)
    problem, size = separable.problem, separable.work.size
    squares, rows = problem.model.criterion.quadratic, problem.weights > 0
    weights, count = problem.weights[rows], int(rows.sum())
    root = np.sqrt(weights) if squares else np.ones(count)
    typical = math.sqrt(reference / max(count, 100)) if squares else reference / weights.sum()
    typical = max(typical, 1e-3 * _rms(problem.response[rows] * root))
    unit = float(_power_of_two(math.sqrt(typical) if exported else typical))

    target = problem.response[rows] * root / unit
    fixed: dict[int, Floats] = {}
    gridded = []
    for term in separable.terms:
        if term.amplitude is not None and not problem.relevant[term.amplitude]:
            continue
        columns = separable.columns(term).reshape(len(rows), -1)[rows] * (root / unit)[:, None]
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
        reach = max(abs(problem.parameters.lower[p]), abs(problem.parameters.upper[p]))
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
        sizes = np.ones(columns.shape[1])
        if (p := term.amplitude) is not None:
            reach = max(abs(problem.parameters.lower[p]), abs(problem.parameters.upper[p]))
            columns = columns * units[p]
            sizes = _power_of_two(np.maximum(_rms(columns), 1e-3 * units[p] / (reach or 1)))
        blocks.append(Block(p, list(choices).index(axes), sizes, columns / sizes))

    constant = 0.0
    parts = [*(x[:, None] for x in fixed.values()), *(block.columns for block in blocks)]
    if squares and formulation == "compact" and parts:
        basis = _numerical_range(np.hstack(parts))
        constant = float(((target - basis @ (basis.T @ target)) ** 2).sum())
        target, fixed = basis.T @ target, {p: basis.T @ x for p, x in fixed.items()}
        blocks = [Block(b.amplitude, b.choice, b.size, basis.T @ b.columns) for b in blocks]
    for columns in (*fixed.values(), *(block.columns for block in blocks)):
        columns[np.abs(columns) < _DROPPED] = 0
    weight_unit = float(_power_of_two(weights.mean()))
    worth = unit**2 if squares else unit * weight_unit
    return Layout(
        separable,
        formulation,
        target,
        np.ones(len(target)) if squares else weights / weight_unit,
        worth if exported else 1.0,
        1.0 if exported else worth,
        constant,
        dict(sorted(units.items())),
        fixed,
        tuple(choices.values()),
        tuple(blocks),
    )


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
    return np.sqrt(np.mean(np.square(columns), axis=0))


def _choice(separable: Separable, axes: tuple[int, ...]) -> Choice:
    shape = [len(separable.grids[axis]) for axis in axes]
    return Choice(axes, np.indices(shape).reshape(len(axes), -1).T)


def _numerical_range(columns: Floats) -> Floats:
    sizes = np.maximum(_rms(columns), 1.0)  # an offset's column can be far longer than 1
    left, singular, _ = np.linalg.svd(columns / sizes, full_matrices=False)
    tolerance = _RANGE_TOLERANCE * math.sqrt(len(columns)) / sizes.max()
    return np.asarray(left[:, : max(1, int((singular > tolerance).sum()))])

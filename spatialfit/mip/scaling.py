"""Compute the columns of a `Separable` on its grids, and scale them for a mixed-integer solver.

Solvers drop small coefficients and have absolute tolerances. So the residuals, the parameters and
each column are brought to about 1, where those losses are far below anything that matters. Every
scale is a power of two, which adds no rounding. The result is a `Layout`.

For least squares, the "compact" formulation also reduces the rows. If the orthonormal columns of Q
span those of the design X, then for any coefficients x

    |y - X x|^2 = |Q'y - Q'X x|^2 + |y - Q Q'y|^2,

and the last term is constant. Columns at neighbouring grid values are nearly equal, so the
numerical rank of X, found by a truncated SVD, can be far below the number of points.

Shapes: n residuals, and R grid points of one term.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.criteria.links import IDENTITY
from spatialfit.errors import ModelError, UsageError, suggest
from spatialfit.memory import memory_bytes
from spatialfit.mip import FORMULATIONS
from spatialfit.mip.layout import Block, Choice, DerivedBounds, Layout, nearest_power_of_two
from spatialfit.mip.losses import ScaledLoss
from spatialfit.mip.obstacles import obstacle

RANK_TOLERANCE = 1e-10  # singular values below it are outside the columns' numerical range
_ROUNDING = 1e-13  # scaled coefficients below it are set to 0
_BYTES_PER_ENTRY = 120  # a coefficient's copies in the layout, the builder, the matrix and a solver
_ORDINARY_SIZE = 300  # numbers within this factor of 1 are no trouble to a solver
_LEAST_OBJECTIVE = 100  # the objective is scaled to at least this, far above absolute tolerances
_LEAST_RESIDUAL_UNIT = 1e-3  # of the response; a smaller unit would make the targets too large
_LEAST_EFFECT = 1e-3  # a column that can add less than this to a residual is scaled up no further
_LEAST_LOSS_UNIT = 1e4  # times a negligible objective, so that rounding stays below the tolerances


def lay_out(
    separable: Separable,
    formulation: str,
    known_objective: float,
    exported: bool = False,
    derived: DerivedBounds | None = None,
) -> Layout:
    """The scaled numbers of a fit's program.

    Args:
        separable: The fit.
        formulation: One of `FORMULATIONS`.
        known_objective: The objective of any feasible fit. It sets the unit of the residuals.
        exported: Whether the program's objective must equal the fit's, and so cannot be scaled.
        derived: Bounds that replace the user's.

    Raises:
        UsageError: The formulation is unknown.
        ModelError: The model has no such program, or it would not fit in memory.
    """
    if formulation not in FORMULATIONS:
        remedy = suggest(formulation, FORMULATIONS, "formulations")
        raise UsageError(f"unknown formulation '{formulation}'", remedy=remedy)
    if error := obstacle(separable):
        raise error
    _check_memory(separable)
    derived = derived or DerivedBounds()
    loss, residual_unit = _scaled_loss(separable.problem, known_objective, exported)
    target, fixed, gridded = _term_columns(separable, loss)
    units = _parameter_units(separable, derived, fixed, gridded)
    choices = _choices(separable, gridded, units)

    blocks = []
    for term, columns in gridded:
        choice = list(choices).index(_varying_axes(separable, term))
        block = Block(term.amplitude, choice, np.ones(columns.shape[1]), columns, term)
        blocks.append(_scaled_block(block, separable.problem, derived, units, residual_unit))

    layout = Layout(
        separable=separable,
        formulation=formulation,
        target=target,
        residual_unit=residual_unit,
        loss=loss,
        derived=derived,
        objective_factor=loss.unit if exported else 1.0,
        scale=1.0 if exported else loss.unit,
        constant=0.0,
        units=dict(sorted(units.items())),
        fixed={p: column * units[p] for p, column in fixed.items()},
        choices=tuple(choices.values()),
        blocks=tuple(blocks),
    )
    if layout.squares and formulation == "compact" and (fixed or blocks):
        layout = _with_reduced_rows(layout)
    for columns in (*layout.fixed.values(), *(block.columns for block in layout.blocks)):
        columns[np.abs(columns) < _ROUNDING] = 0
    return layout


def _check_memory(separable: Separable) -> None:
    entries = separable.work.columns * len(separable.problem.points)
    if entries * _BYTES_PER_ENTRY > memory_bytes():
        term = max(separable.terms, key=separable.work.size)
        estimate = separable.problem.parameters[term.axes[0]].estimate if term.axes else None
        raise ModelError(
            f"the program would have about {entries:,} coefficients, too many to hold",
            estimate.span if estimate else None,
            "Use a larger step, or the builtin backend, which needs no such matrix.",
        )


def _scaled_loss(
    problem: Problem, known_objective: float, exported: bool
) -> tuple[ScaledLoss, float]:
    """The loss, and the unit of its residuals."""
    criterion = problem.model.criterion
    used = problem.weights > 0
    response, weights = problem.response[used], problem.weights[used]
    misfit = replace(problem.misfit, measured=response, weights=weights)
    # The weights of squares are folded into the residuals; other losses are multiplied by theirs.
    row_weights = np.sqrt(weights) if criterion.quadratic else np.ones(len(weights))
    typical_loss = 0.0
    if math.isfinite(known_objective):
        typical_loss = known_objective / max(len(weights), _LEAST_OBJECTIVE)

    if not (criterion.quadratic or criterion.prices):
        # A deviance is no function of response - predictor, so its residual is -predictor.
        unit = float(nearest_power_of_two(_rms(response))) if misfit.link == IDENTITY else 1.0
        least = _LEAST_LOSS_UNIT * misfit.negligible
        loss_unit = float(nearest_power_of_two(max(typical_loss, least)))
        return ScaledLoss(misfit, used, 0 * response, row_weights / unit, loss_unit), unit

    typical = math.sqrt(typical_loss) if criterion.quadratic else known_objective / weights.sum()
    typical = max(typical, _LEAST_RESIDUAL_UNIT * float(_rms(response * row_weights)))
    # An exported objective is not scaled, so residuals and their costs cannot both be near 1.
    # Solvers do best if the two share the difference, hence the square root.
    unit = float(nearest_power_of_two(math.sqrt(typical) if exported else typical))
    if criterion.quadratic:
        loss_unit = unit**2
    else:
        loss_unit = unit * float(nearest_power_of_two(weights.mean()))
    return ScaledLoss(misfit, used, response, row_weights / unit, loss_unit), unit


def _term_columns(
    separable: Separable, loss: ScaledLoss
) -> tuple[Floats, dict[int, Floats], list[tuple[Term, Floats]]]:
    """The terms in units of the residuals, sorted into three kinds.

    Returns:
        The (n,) target, less the terms that have no parameter; the (n,) fixed columns, by the
        position of their amplitude; and each gridded term with its (n, R) columns.
    """
    target = loss.origin * loss.row_scale
    fixed: dict[int, Floats] = {}
    gridded = []
    for term in separable.terms:
        if term.amplitude is not None and not separable.problem.relevant[term.amplitude]:
            continue
        columns = separable.columns(term).reshape(len(loss.used), -1)[loss.used]
        columns = columns * loss.row_scale[:, None]
        if separable.work.size(term) > 1:
            gridded.append((term, columns))
        elif term.amplitude is None:
            target = target - columns[:, 0]
        else:
            fixed[term.amplitude] = fixed.get(term.amplitude, 0) + columns[:, 0]
    return target, fixed, gridded


def _parameter_units(
    separable: Separable,
    derived: DerivedBounds,
    fixed: Mapping[int, Floats],
    gridded: list[tuple[Term, Floats]],
) -> dict[int, float]:
    """The unit of each parameter that matters to the fit, by position.

    That of a gridded one is its largest value. That of a linear one is the value that moves a
    residual by about 1, or its largest bound if that is less.
    """
    problem = separable.problem
    units = {
        p: _unit_for(float(np.abs(grid).max()))
        for p, grid in separable.grids.items()
        if problem.relevant[p]
    }
    for p in separable.solved.tolist():
        sizes = [np.median(_rms(columns)) for term, columns in gridded if term.amplitude == p]
        fixed_size = _rms(fixed[p]) if p in fixed else 0.0
        largest_bound = max(map(abs, derived.of(problem, p)))
        with np.errstate(divide="ignore"):
            typical = min(largest_bound, 1 / np.max([*sizes, fixed_size]))
        units[p] = _unit_for(typical) if math.isfinite(typical) else 1.0
    return units


def _unit_for(size: float) -> float:
    """A power of two near `size`; but 1 for ordinary sizes, so that an answer reads directly."""
    return 1.0 if 1 / _ORDINARY_SIZE < size < _ORDINARY_SIZE else float(nearest_power_of_two(size))


def _varying_axes(separable: Separable, term: Term) -> tuple[int, ...]:
    return tuple(axis for axis in term.axes if len(separable.grids[axis]) > 1)


def _choices(
    separable: Separable, gridded: list[tuple[Term, Floats]], units: Mapping[int, float]
) -> dict[tuple[int, ...], Choice]:
    """A choice for each term's set of axes, and for each gridded parameter that those leave out."""
    axis_sets = [_varying_axes(separable, term) for term, _ in gridded]
    covered = {axis for axes in axis_sets for axis in axes}
    axis_sets += [(p,) for p in separable.grids if p in units and p not in covered]
    choices = {}
    for axes in axis_sets:
        shape = [len(separable.grids[axis]) for axis in axes]
        choices[axes] = Choice(axes, np.indices(shape).reshape(len(axes), -1).T)
    return choices


def _scaled_block(
    block: Block,
    problem: Problem,
    derived: DerivedBounds,
    units: Mapping[int, float],
    residual_unit: float,
) -> Block:
    """The block with each column brought to about 1, and its v scaled to make up for that."""
    if block.amplitude is None:
        return block
    bounds, unit = derived.of(problem, block.amplitude), units[block.amplitude]
    columns = block.columns * unit
    least_size = _LEAST_EFFECT * unit / (max(map(abs, bounds)) or 1)
    size = nearest_power_of_two(np.maximum(_rms(columns), least_size))
    columns /= size
    v_bounds = None
    if block.term in derived.term_norms:
        largest_norms = derived.term_norms[block.term] / residual_unit
        v_bounds = _within_norms(np.outer(bounds, size / unit), largest_norms, columns)
    return replace(block, size=size, columns=columns, v_bounds=v_bounds)


def _within_norms(v_bounds: Floats, largest_norms: Floats, columns: Floats) -> Floats:
    """The (2, R) `v_bounds`, tightened so that the norm of v[r] * columns[:, r] is within limits.

    `largest_norms` is (2,): the limit for a negative v, and for a positive one.
    """
    norms = np.linalg.norm(columns, axis=0)
    divisors = np.where(norms > 0, norms, 1.0)
    below, above = np.where(norms > 0, largest_norms[:, None] / divisors, np.inf)
    return np.array([np.maximum(v_bounds[0], -below), np.minimum(v_bounds[1], above)])


def _with_reduced_rows(layout: Layout) -> Layout:
    """A least-squares layout with one residual for each direction that its columns span."""
    fixed_columns = [column[:, None] for column in layout.fixed.values()]
    basis = _range_basis(np.hstack([*fixed_columns, *(block.columns for block in layout.blocks)]))
    target = basis.T @ layout.target
    return replace(
        layout,
        target=target,
        constant=float(((layout.target - basis @ target) ** 2).sum()),
        fixed={p: basis.T @ column for p, column in layout.fixed.items()},
        blocks=tuple(replace(block, columns=basis.T @ block.columns) for block in layout.blocks),
        loss=replace(layout.loss, basis=basis),
    )


def _range_basis(columns: Floats) -> Floats:
    """An orthonormal (n, rank) basis of the columns' numerical range; the rank is at least 1."""
    sizes = np.maximum(_rms(columns), 1.0)  # a term without an amplitude has not been scaled
    left, singular, _ = np.linalg.svd(columns / sizes, full_matrices=False)
    tolerance = RANK_TOLERANCE * math.sqrt(len(columns)) / sizes.max()
    return np.asarray(left[:, : max(1, int((singular > tolerance).sum()))])


def _rms(columns: Floats) -> Floats:
    """Each column's root mean square, computed so that tiny entries do not underflow."""
    largest = nearest_power_of_two(np.abs(columns).max(axis=0))
    return np.asarray(largest * np.sqrt(np.mean(np.square(columns / largest), axis=0)))

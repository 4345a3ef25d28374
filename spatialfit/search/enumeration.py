"""Solve every point of a small or shared grid, a block at a time.

Batched solves give each point's objective without bounds or constraints. That is a lower bound,
so only the few points where it beats the best so far need to be solved in full.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.separable import Separable
from spatialfit.descent.linear_part import fit_linear, violates_fixed_constraints
from spatialfit.monitor import Monitor, checkpoint
from spatialfit.numerics.least_squares import r_factor
from spatialfit.search.grid_walk import blocks, triangles
from spatialfit.search.record import Record
from spatialfit.search.screening import lower_bounds

_KEPT_NUMBERS = 20_000_000  # of R factors, for the next refit: 160 MB


@dataclass(frozen=True)
class _Triangles:
    blocks: list[tuple[Ints, Floats]]


def enumerate_grid(separable: Separable, record: Record, monitor: Monitor) -> None:
    if separable.problem.model.criterion.quadratic:
        scored = (_squares(separable, record, *x) for x in _reduced_blocks(separable))
    else:
        scored = (_others(separable, record, *x) for x in blocks(separable, lambda x: x))
    monitor.report("grid points", record.nodes, separable.work.points)
    with monitor.stoppable():
        for points, scores in scored:
            record.note(points, scores)
            record.nodes += len(points)
            monitor.report("grid points", record.nodes, separable.work.points)
    record.open_bound = math.inf


def _others(
    separable: Separable, record: Record, points: Ints, tables: Floats
) -> tuple[Ints, Floats]:
    scores = lower_bounds(separable.problem.misfit, tables)
    for index in np.argsort(scores, kind="stable"):
        if scores[index] >= record.cutoff:
            record.close(scores[index])
            break
        values, table = separable.values_at(points[index]), tables[index]
        values, scores[index] = fit_linear(separable, values, table[-1], table[:-1].T) or (
            values,
            math.inf,
        )
        record.offer(values, scores[index])
        checkpoint()
    return points, scores


def _squares(
    separable: Separable, record: Record, points: Ints, squares: Floats
) -> tuple[Ints, Floats]:
    parameters, solved = separable.problem.parameters, separable.solved
    with np.errstate(over="ignore"):
        scores = squares[:, -1, -1] ** 2
    scores[~np.isfinite(squares).all(axis=(1, 2))] = math.inf
    sharpen_at, waiting = 2, np.argsort(scores, kind="stable")
    for turn in range(len(points)):
        index = waiting[turn]
        if scores[index] >= record.cutoff:
            record.close(scores[index])
            break
        values = separable.values_at(points[index])
        scores[index], amplitudes = _solve(separable, values, squares[index])
        record.offer(values, scores[index])
        if turn + 1 >= sharpen_at and amplitudes is not None:
            sharpen_at, rest = 4 * sharpen_at, waiting[turn + 1 :]
            hopeful = rest[scores[rest] < record.cutoff]
            bounds = parameters.lower[solved], parameters.upper[solved]
            sharper = _bounds_like(squares[hopeful], amplitudes, *bounds)
            scores[hopeful] = np.fmax(scores[hopeful], sharper)
            rest[:] = rest[np.argsort(scores[rest], kind="stable")]
        checkpoint()
    return points, scores


def _reduced_blocks(separable: Separable) -> Iterator[tuple[Ints, Floats]]:
    """Each block's R factors. A profile changes only bounds, so it reuses the last ones."""
    problem, store = separable.problem, separable.store
    arrays = (problem.response, problem.weights, separable.solved, *separable.grids.values())
    key = (problem.whiten, *(array.tobytes() for array in arrays))
    if store and (known := store.recall(_Triangles, key)):
        yield from known.blocks
        return
    small = separable.work.points * (len(separable.solved) + 1) ** 2 <= _KEPT_NUMBERS
    sqrt_weights, done = np.sqrt(problem.weights), []

    def reduce(tables: Floats) -> Floats:
        with np.errstate(all="ignore"):
            tables[:, -1] = problem.response - tables[:, -1]
            if problem.whiten:
                rows = problem.whiten(tables.reshape(-1, len(sqrt_weights)).T)
                tables = rows.T.reshape(*tables.shape[:2], -1)
            elif (sqrt_weights != 1).any():
                tables *= sqrt_weights
            return triangles(tables)

    for block in blocks(separable, reduce):
        if store and small:
            done.append(block)
        yield block
    if store and small:
        store.remember(key, _Triangles(done))


def _solve(separable: Separable, values: Floats, square: Floats) -> tuple[float, Floats | None]:
    problem, solved = separable.problem, separable.solved
    if violates_fixed_constraints(problem.constraints, values, solved):
        return math.inf, None
    matrix, target = square[:, :-1], square[:, -1]
    found = problem.region(values, solved).least_squares(matrix, target)
    if found is None:
        return math.inf, None
    with np.errstate(over="ignore"):
        residual = target - matrix @ found
        return float(residual @ residual), found


def _bounds_like(squares: Floats, amplitudes: Floats, lower: Floats, upper: Floats) -> Floats:
    """Lower bounds from holding the amplitudes that are at a bound in a solved neighbour.

    With the others free, the residual r is orthogonal to their columns. By duality the minimum
    is at least |r|^2, less twice what the held ones could gain to first order within bounds.
    """
    held = (amplitudes <= lower) | (amplitudes >= upper)
    if not held.any() or not len(squares):
        return np.zeros(len(squares))
    free, pinned = squares[:, :, :-1][:, :, ~held], squares[:, :, :-1][:, :, held]
    with np.errstate(all="ignore"):
        target = squares[:, :, -1] - pinned @ amplitudes[held]
        rest = r_factor(np.dstack([free, target, pinned]))[:, free.shape[2], free.shape[2] :]
        dual = rest[:, :1] * rest[:, 1:]
        gain = dual * (np.where(dual > 0, upper[held], lower[held]) - amplitudes[held])
        bounds = rest[:, 0] ** 2 - 2 * np.where(dual == 0, 0, gain).sum(axis=1)
    return np.where(np.isfinite(bounds), bounds, 0.0)

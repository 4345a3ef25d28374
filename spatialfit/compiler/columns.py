"""Sum a piece over its pairs at every point of its grid, as few times as its shape allows."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.evaluation import Evaluator, add_up, summing_matrix
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Factor, Piece
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e

Grids = Mapping[int, Floats]
Pause = Callable[[], None]  # called between blocks of work; it may raise to end the work
BLOCK = 400_000  # numbers in one temporary array, which should stay in the processor's cache


def varies_by_row(expr: e.Expr) -> bool:
    """Whether, within a piece, the value depends on more than the parameters."""
    if isinstance(expr, e.Call | e.If):
        return any(map(varies_by_row, expr.children))
    return not isinstance(expr, e.Number | e.Ref)


def on_grid(problem: Problem, rows: Rows, axes: Sequence[int], grids: Grids) -> Evaluator:
    """An evaluator with one array axis for each of these parameters."""
    values = dict(zip(axes, np.ix_(np.zeros(1), *(grids[axis] for axis in axes))[1:]))
    return Evaluator(problem.parameters, problem.dataset.pairs, rows, values, len(axes))


def product(factors: Sequence[Factor], evaluator: Evaluator) -> Floats:
    values = [evaluator.value(factor.expr) for factor in factors if not factor.is_gate]
    result = reduce(np.multiply, values) if values else evaluator.value(e.ONE)
    for gate in (factor for factor in factors if factor.is_gate):
        result = np.where(np.abs(evaluator.value(gate.expr)) > 0, result, 0.0)
    return result


def piece_columns(
    problem: Problem, piece: Piece, axes: Sequence[int], grids: Grids, pause: Pause
) -> Floats:
    """An array of points by `axes`; an axis that the piece does not use has length 1."""
    with np.errstate(all="ignore"):
        groups = _independent(piece.factors, grids)
        result = _summed(problem, piece, groups, axes, grids, pause)
        gated = any(factor.is_gate for factor in piece.factors)
        if gated and not np.isfinite(result).all():  # the gate may hide the fault
            result = _summed(problem, piece, [list(piece.factors)], axes, grids, pause)
    return result


def _axes_of(factors: Sequence[Factor]) -> list[int]:
    return sorted(frozenset().union(*(factor.axes for factor in factors)))


def _size(factors: Sequence[Factor], grids: Grids) -> int:
    return math.prod(len(grids[axis]) for axis in _axes_of(factors))


def _independent(factors: Sequence[Factor], grids: Grids) -> list[list[Factor]]:
    """The varying factors in groups that share no axis; radii first, then by rising size."""
    groups: list[list[Factor]] = []
    for factor in (factor for factor in factors if factor.axes):
        linked = [group for group in groups if factor.axes.intersection(_axes_of(group))]
        groups = [group for group in groups if group not in linked]
        groups.append([other for group in linked for other in group] + [factor])
    return sorted(groups, key=lambda group: (not _is_radius(group), _size(group, grids)))


def _is_radius(group: Sequence[Factor]) -> bool:
    gate = group[0].expr if len(group) == 1 else None
    return isinstance(gate, e.Within) and not varies_by_row(gate.radius)


def _summed(
    problem: Problem,
    piece: Piece,
    groups: list[list[Factor]],
    axes: Sequence[int],
    grids: Grids,
    pause: Pause,
) -> Floats:
    """For f(a) * g(b), evaluate f and g on their own axes and let a sparse product join them."""
    if len(groups) == 1 and _is_radius(groups[0]):
        groups = [*groups, []]
    outer = [factor for group in groups[:-1] for factor in group]
    inner = groups[-1] if groups else []
    fixed = [factor for factor in piece.factors if factor not in outer + inner]
    count, sizes = len(problem.points), (_size(outer, grids), _size(inner, grids))
    stepwise = _is_radius(outer)
    total = np.zeros((sizes[0], count, sizes[1]))
    length = max(BLOCK // (sizes[1] + (0 if stepwise else sizes[0])), 1)
    if total.size > BLOCK:  # each block adds a whole result, so it must be worth that
        length = max(length, min(count * sizes[0], 50 * length))
    if any(factor.expr.has_sum for factor in piece.factors):
        inside = sum(len(pairs) for pairs in problem.dataset.pairs.values())
        length = max(1, 10 * length * count // max(inside, 10 * count))

    def flat(factors: Sequence[Factor], rows: Rows) -> Floats:
        own = _axes_of(factors)
        values = product(factors, on_grid(problem, rows, own, grids))
        shape = (len(rows), *(len(grids[axis]) for axis in own))
        return np.broadcast_to(values, shape).reshape(len(rows), -1)

    for start in range(0, len(piece.rows), length):
        pause()
        whole = length >= len(piece.rows)
        rows = piece.rows if whole else piece.rows.take(slice(start, start + length))
        point, weights = rows.index[problem.model.points.name], flat(fixed, rows)[:, 0]
        if not groups:
            total[0, :, 0] += add_up(point, weights, count)
        elif stepwise:
            total += _by_radius(problem, outer[0], rows, grids, weights, flat(inner, rows))
        else:
            dense, matrix = flat(inner, rows), summing_matrix(point, weights, count)
            for layer, scale in zip(total, flat(outer, rows).T):
                matrix.data = weights * scale
                layer += matrix @ dense

    order = [*_axes_of(outer), -1, *_axes_of(inner)]
    shaped = total.reshape([len(grids[axis]) if axis >= 0 else count for axis in order])
    shape = [len(grids[axis]) if axis in order else 1 for axis in axes]
    return shaped.transpose(np.argsort(order)).reshape(count, *shape)


def _by_radius(
    problem: Problem, gate: Factor, rows: Rows, grids: Grids, weights: Floats, dense: Floats
) -> Floats:
    """Add each pair to the smallest radius that holds it, then accumulate outwards."""
    assert isinstance(gate.expr, e.Within)
    own, count = sorted(gate.axes), len(problem.points)
    radii = on_grid(problem, rows, own, grids).value(gate.expr.radius)
    radii = np.broadcast_to(radii[0], [len(grids[axis]) for axis in own]).ravel()
    steps, which = np.unique(radii, return_inverse=True)
    ring = np.searchsorted(steps, rows.least_distance())
    cell = ring * count + rows.index[problem.model.points.name]
    rings = summing_matrix(cell, weights, (len(steps) + 1) * count) @ dense
    return np.asarray(np.cumsum(rings.reshape(len(steps) + 1, count, -1)[:-1], axis=0)[which])

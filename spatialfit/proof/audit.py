"""Audit a finished proof: no real fit may be below the bounds of all the boxes that hold its point.

The fits are computed from the model's own expression, by none of the terms, columns and enclosures
that the proof used. So a fault in those, or in the checker, has a chance of being seen.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.descent.linear_part import violates_fixed_constraints
from spatialfit.errors import SolverError
from spatialfit.numerics.convex import minimise
from spatialfit.proof import tolerances
from spatialfit.proof.boxes import Box, values_at
from spatialfit.proof.ledger import Proof

_FEWEST_POINTS, _MOST_POINTS = 2, 12
_BOXES_A_POINT = 10  # so that the audit takes a small share of any search's time


def audit(proof: Proof, objective: float) -> tuple[Floats | None, float] | None:
    """None if the proof stands; otherwise a fit's objective that refutes it, with any new values.

    `objective` is that of the best fit known. Half the points are drawn from the boxes with the
    lowest bounds, where a fault is likeliest to show, and half from all the boxes. An
    enumerated grid is one box, and gets two points. A model with no axes has only its best fit.
    """
    problem = proof.original.problem

    def refutes(value: float, bound: float) -> bool:
        noise = problem.model.criterion.noise(problem.negligible(), value)
        return value * (1 + tolerances.AUDIT) + noise < bound

    if refutes(objective, proof.lower_bound):
        return None, objective
    boxes = sorted((box for box in proof.bounds if proof.bounds[box]), key=proof.bounds.__getitem__)
    count = min(_FEWEST_POINTS + len(boxes) // _BOXES_A_POINT, _MOST_POINTS)
    if not boxes or (proof.whole.low == proof.whole.high).all():
        return None
    rng, model = np.random.default_rng(0), Differentiator(problem)
    low, high = np.array([(box.low, box.high) for box in proof.bounds]).swapaxes(0, 1)
    bounds = np.array(list(proof.bounds.values()))
    lowest = np.arange(count // 2) % len(boxes)
    for index in [*lowest, *rng.integers(len(boxes), size=count - len(lowest))]:
        point = _random_point(proof, boxes[index], rng)
        bound = bounds[((low <= point) & (point <= high)).all(axis=1)].min()
        values, value = _fit_at(proof, model, point)
        if refutes(value, bound):  # large amplitudes may cancel in another order
            value = float(problem.misfit.total(model.predict(values, problem.predictor)))
            if refutes(value, bound):
                return values, value
    return None


def _random_point(proof: Proof, box: Box, rng: np.random.Generator) -> Floats:
    is_grid = np.array([axis.grid is not None for axis in proof.axes])
    point = box.low + rng.random(len(is_grid)) * (box.high - box.low + is_grid)
    return np.asarray(np.where(is_grid, np.floor(point), point).clip(box.low, box.high))


def _fit_at(proof: Proof, model: Differentiator, point: Floats) -> tuple[Floats, float]:
    """The best fit at a point; infinite if there is none."""
    problem, solved = proof.original.problem, proof.original.solved
    values = problem.parameters.neutral()
    values[[axis.position for axis in proof.axes]] = values_at(proof.axes, point)
    values[solved] = 0
    offset, matrix = model.linearise(values, solved, problem.predictor)
    if violates_fixed_constraints(problem.constraints, values, solved):
        return values, math.inf
    feasible = problem.region(values, solved)
    try:
        with np.errstate(all="ignore"):
            is_finite = np.isfinite(offset).all() and np.isfinite(np.square(matrix)).all()
            amplitudes = minimise(problem.misfit, offset, matrix, feasible) if is_finite else None
    except SolverError:
        amplitudes = None
    if amplitudes is None:
        return values, math.inf
    values[solved] = amplitudes
    return values, float(problem.misfit.total(offset + matrix @ amplitudes))

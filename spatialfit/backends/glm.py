"""Counts and presences whose mean is the exp or logistic of a separable expression.

Each grid point is then a convex problem. Batched Newton steps solve them all without bounds,
which is a lower bound; those that could still win are solved within bounds and constraints.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.base import DEFAULT_GAP, Backend, Settings, Solution, Status
from spatialfit.compiler.columns import Pause
from spatialfit.compiler.grids import ENUMERATION_WORK
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable
from spatialfit.descent.feasibility import feasible_point
from spatialfit.descent.linear_part import fit_linear
from spatialfit.monitor import Stopped
from spatialfit.numerics.convex import SETTLED
from spatialfit.search.grid_walk import blocks, triangles
from spatialfit.search.record import Record

_MOST_WORK = 4 * ENUMERATION_WORK
_BATCHED_STEPS = 12


class GlmBackend(Backend):
    solves = frozenset({"poisson", "binomial", "gamma", "tweedie", "constraints"})
    description = "Newton's method at every grid point, inside an exp or a logistic"

    def refusal(self, separable: Separable) -> str | None:
        if separable.problem.misfit.has_edges:
            wanted = separable.problem.model.criterion.link.wrapper
            return f"the right side of 'fit' is not {wanted}(...), so its deviance is not convex"
        if separable.work.points > 1 and separable.work.enumeration > _MOST_WORK:
            return f"its grid of {separable.work.points:,} points is too large to solve one by one"
        return None

    def solve(self, separable: Separable, settings: Settings) -> Solution:
        settings.check_options("glm", ())
        start, record = feasible_point(separable), Record(separable, DEFAULT_GAP)

        def pause() -> None:
            settings.monitor.report("grid points", record.nodes, separable.work.points)
            settings.monitor.check()

        status: Status = "optimal"
        try:
            for points, tables in blocks(separable, pause, lambda x: x):
                scores = _lower_bounds(separable.problem, tables, pause)
                for index in np.argsort(scores, kind="stable"):
                    if scores[index] >= record.cutoff:
                        record.close(scores[index])
                        break
                    values, table = separable.values_at(points[index]), tables[index]
                    found = fit_linear(separable, values, table[-1], table[:-1].T)
                    scores[index] = found[1] if found else math.inf
                    record.offer(points[index], scores[index])
                    pause()
                record.note(points, scores)
                record.nodes += len(points)
            record.open_bound = math.inf
        except Stopped as stop:
            status = stop.status
        values, objective = record.winner(start)
        bound, details = min(record.bound, objective), {"nodes": record.nodes}
        return Solution(status, values, bound, DEFAULT_GAP, record.alternatives(), details)


def _lower_bounds(problem: Problem, tables: Floats, pause: Pause) -> Floats:
    """Each table's least deviance with free amplitudes; 0 where Newton did not settle."""
    scores = np.where(np.isfinite(tables).all(axis=(1, 2)), 0.0, math.inf)
    open_ = np.flatnonzero(scores == 0)
    if tables.shape[1] == 1:
        return np.maximum(scores, problem.misfit.total(tables[:, 0]))
    guess = problem.misfit.first_guess()
    root = problem.misfit.working(guess)[0]
    offsets = tables[open_, -1]
    predictor = offsets + _step(tables[open_, :-1], root, root * (guess - offsets))[0]
    value = problem.misfit.total(predictor)
    for _ in range(_BATCHED_STEPS):
        pause()
        change, promise = _step(tables[open_, :-1], *problem.misfit.working(predictor))
        settled = (promise <= 100 * SETTLED * value) & np.isfinite(value)
        scores[open_[settled]] = (value - 2 * promise)[settled]
        open_ = open_[~settled]
        predictor, change, value = predictor[~settled], change[~settled], value[~settled]
        if not len(open_):
            break
        for _ in range(5):
            trial = problem.misfit.total(predictor + change)
            if (trial <= value).all():
                break
            change[trial > value] /= 4
        better = trial <= value
        predictor[better] += change[better]
        value = np.where(better, trial, value)
    return scores


def _step(columns: Floats, root: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """For each design, the Newton step's change of the predictor and what it promises."""
    weighted = columns * np.atleast_2d(root)[:, None, :]
    scale = np.linalg.norm(weighted, axis=2, keepdims=True)
    scale[scale == 0] = 1
    square = triangles(np.concatenate([weighted / scale, residual[:, None, :]], axis=1))
    pull = square[:, :-1, -1:]
    step = np.linalg.pinv(np.nan_to_num(square[:, :-1, :-1]), rcond=1e-12) @ pull / scale
    return (step * columns).sum(axis=1), (pull**2).sum(axis=(1, 2))

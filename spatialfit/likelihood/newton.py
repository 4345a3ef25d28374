"""Go downhill on the likelihood within bounds and constraints, by damped Newton steps.

The likelihood's own curvature is incomplete, so what the slopes reveal of the rest is added to
it by symmetric rank-one updates.
"""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.likelihood.marginal import Likelihood, Point, Quadratic
from spatialfit.likelihood.unknowns import Unknowns
from spatialfit.monitor import Monitor
from spatialfit.numerics.least_squares import bounded_least_squares

# What a further step may promise of -2 log L. Its root is the error left, in standard errors.
FINE = 1e-10
ROUGH = 1e-5
_MOST_STEPS = 300  # most descents take under ten; one towards no bound at all takes dozens
_NOISE = 1e-6  # a smaller promise that fails is rounding, or the error of a difference
_HOPE = 10  # times its promise: a heavy tail, seven spreads out, can still fall that far
_LONGEST = 2.0  # step in a logarithm
_NEAR = 4.0  # a step that promises less stays where the missing curvature is about constant
_SIMPLEX = 0.3  # standard errors: about as far as a stalled descent is from the optimum
_HUGE = 1e300  # stands for an infinite objective, whose differences a simplex cannot take
_LEAST_DAMPING = 1e-10  # which keeps a direction of no curvature from taking an endless step


def descend(
    likelihood: Likelihood,
    start: Point,
    free: Ints,
    monitor: Monitor,
    tolerance: float = ROUGH,
    beat: float = math.inf,
) -> Point:
    """A local minimum over the `free` parameters. It gives up once it cannot reach `beat`."""
    if math.isinf(start.objective) or not len(free):
        return start
    unknowns, here, damping = likelihood.unknowns, start, _LEAST_DAMPING
    model, missing = likelihood.quadratic(here, free), np.zeros((len(free), len(free)))
    for _ in range(_MOST_STEPS):
        if monitor.stop or not np.isfinite(model.curvature).all():
            break
        step, promise = _step(unknowns, here.values, free, model, missing, _LEAST_DAMPING)
        if not promise > tolerance or _HOPE * promise < here.objective - beat:
            break
        if damping > _LEAST_DAMPING:
            step, promise = _step(unknowns, here.values, free, model, missing, damping)
        values = unknowns.moved(here.values, free, step)
        values[unknowns.random] += model.follow @ step
        trial = likelihood.at(values)
        if not trial.objective < here.objective:
            if promise < _NOISE and not missing.any():
                break
            damping = damping if missing.any() else max(8 * damping, 1e-3)
            missing[:] = 0
            continue
        gain = (here.objective - trial.objective) / promise
        damping = max(damping / 8, _LEAST_DAMPING) if gain > 0.25 else max(2 * damping, 1e-3)
        before, here, model = model, trial, likelihood.quadratic(trial, free)
        surprise = model.slope - before.slope - (model.curvature + missing) @ step
        scale = np.sqrt(np.where(model.sizes > 0, model.sizes, 1.0))
        lengths = np.linalg.norm(surprise / scale) * np.linalg.norm(step * scale)
        if promise > _NEAR:
            missing[:] = 0
        elif abs(along := surprise @ step) > lengths / 100:
            missing += np.outer(surprise, surprise) / along
    return here


def around_corners(likelihood: Likelihood, start: Point, free: Ints, monitor: Monitor) -> Point:
    """Go on without slopes, by Nelder and Mead's simplex: at a corner, Newton's method stalls."""
    from scipy.optimize import minimize

    if not len(free):
        return start
    sizes = likelihood.quadratic(start, free).sizes
    errors = np.where(sizes > 0, sizes, np.inf) ** -0.5

    def point(step: Floats) -> Point:
        return likelihood.at(likelihood.unknowns.moved(start.values, free, step * errors))

    def objective(step: Floats) -> float:
        return start.objective if monitor.stop else min(point(step).objective, _HUGE)

    simplex = np.vstack([np.zeros(len(free)), _SIMPLEX * np.eye(len(free))])
    options = {"initial_simplex": simplex, "xatol": ROUGH, "fatol": _NOISE, "adaptive": True}
    found = point(minimize(objective, simplex[0], method="Nelder-Mead", options=options).x)
    return found if found.objective < start.objective else start


def _step(
    unknowns: Unknowns,
    values: Floats,
    free: Ints,
    model: Quadratic,
    missing: Floats,
    damping: float,
) -> tuple[Floats, float]:
    """The best step under the curvature made positive, and the fall that it promises."""
    down, up = unknowns.room(values, free)
    reach = np.where(unknowns.logged[free], _LONGEST, np.inf)
    down, up = np.maximum(down, -reach), np.minimum(up, reach)
    pressed = np.where(model.slope > 0, down == 0, up == 0) & ~unknowns.constraints.involved[free]
    own, step = np.flatnonzero(~pressed), np.zeros(len(free))
    if not len(own):
        return step, 0.0
    # A parameter that the fit barely feels is held back by the width of its bounds instead.
    scale = np.sqrt(model.sizes + (up - down) ** -2.0)[own]
    scale[scale == 0] = 1
    curvature = (model.curvature + missing)[np.ix_(own, own)] / np.outer(scale, scale)
    sizes, axes = np.linalg.eigh(curvature)
    roots = np.sqrt(np.abs(sizes) + damping)
    matrix, target = (axes * roots).T * scale, -(model.slope[own] / scale) @ axes / roots
    found = newton = axes @ (target / roots) / scale
    if unknowns.constraints or not ((down[own] < newton) & (newton < up[own])).all():
        held = unknowns.constraints.given(values, free[own]).around(values[free[own]])
        found = bounded_least_squares(matrix, target, down[own], up[own], held)
    assert found is not None, "standing still is feasible"
    step[own], moved = found, matrix @ found
    return step, float(moved @ (target - moved / 2))

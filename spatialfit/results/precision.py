"""Standard errors from the Jacobian at the fit, and which estimates the data cannot separate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.compiler.problem import Problem
from spatialfit.numerics.least_squares import lengths, r_factor
from spatialfit.results.information import estimated

_SINGULAR = 1e-10
_TRADE_OFF = 0.99


@dataclass(frozen=True, eq=False)
class Precision:
    errors: Floats  # NaN where a standard error would mean nothing
    idle: Mask  # informed in principle, but with no effect at these values
    confounded: Mask  # another estimate can undo any change in it
    trade_offs: list[tuple[int, int, float]]  # pairs and their correlation, strongest first


def at_bound(problem: Problem, values: Floats) -> Mask:
    lower, upper = problem.parameters.lower, problem.parameters.upper
    return np.asarray((values <= lower) | (values >= upper))


def precision(problem: Problem, values: Floats, objective: float) -> Precision:
    """Estimates at a bound, radii and listed values are held fixed; the errors are given those."""
    parameters, criterion = problem.parameters, problem.model.criterion
    abrupt = abrupt_estimates(problem.model.prediction)
    estimates = [item.estimate for item in parameters.items]
    smooth = np.array([x.name not in abrupt and x.choices is None for x in estimates], dtype=bool)
    live = np.flatnonzero(smooth & parameters.informed)
    fitted, jacobian = Differentiator(problem).linearise(values, live)
    information = criterion.information(fitted, problem.weights)
    jacobian = np.clip(jacobian, -1e100, 1e100) * np.sqrt(information)[:, None]

    idle, confounded = np.zeros((2, len(values)), dtype=bool)
    idle[live] = ~jacobian.any(axis=0)
    keep = ~(idle | at_bound(problem, values))[live]
    free, errors = live[keep], np.full(len(values), np.nan)
    if not len(free):
        return Precision(errors, idle, confounded, [])
    scale = lengths(jacobian[:, keep])
    directions, pressed = _allowed_directions(problem, values, free, scale)
    reduced = r_factor(jacobian[:, keep] / scale) @ directions
    _, singular, right = np.linalg.svd(reduced)
    rank = int((singular > _SINGULAR * singular.max(initial=0)).sum())
    confounded[free] = np.linalg.norm(directions @ right[rank:].T, axis=1) > 1e-6
    root = directions @ right[:rank].T / singular[:rank]
    spread = np.linalg.norm(root, axis=1)
    meaningful = ~confounded[free] & ~pressed & (spread > 1e-8)

    unit = root[meaningful] / spread[meaningful, None]
    correlation, names = np.triu(unit @ unit.T, 1), free[meaningful].tolist()
    strong = np.argwhere(np.abs(correlation) > _TRADE_OFF)
    pairs = [(names[i], names[j], float(correlation[i, j])) for i, j in strong]
    fit = problem.fitted(fitted, objective, estimated(problem) - len(singular) + rank)
    if (dispersion := criterion.dispersion(fit)) is not None:
        errors[free[meaningful]] = (np.sqrt(dispersion) * spread / scale)[meaningful]
    return Precision(errors, idle, confounded, sorted(pairs, key=lambda pair: -abs(pair[2])))


def remarks(problem: Problem, values: Floats, found: Precision) -> list[list[str]]:
    """A few words beside each parameter that needs them."""
    parameters, notes = problem.parameters, []
    for p, value in enumerate(values):
        causes = {
            "not informed by the data": not parameters.informed[p],
            "fixed": parameters.lower[p] == parameters.upper[p],
            "no effect": found.idle[p],
            "at lower bound": value <= parameters.lower[p],
            "at upper bound": value >= parameters.upper[p],
            "not identifiable": found.confounded[p],
        }
        notes.append([text for text, holds in causes.items() if holds][:1])
    return notes


def _allowed_directions(
    problem: Problem, values: Floats, free: Ints, scale: Floats
) -> tuple[Floats, Mask]:
    """The moves that keep each equality, and the parameters that press on an inequality."""
    from scipy.linalg import null_space

    constraints = problem.constraints
    level, size = constraints.matrix @ values, np.abs(constraints.matrix) @ np.abs(values)
    active = np.minimum(level - constraints.lower, constraints.upper - level) <= 1e-8 * size
    rows = constraints.matrix[:, free] / scale
    pressed = rows[active & (constraints.lower < constraints.upper)].any(axis=0)
    if not active.any():
        return np.eye(len(free)), pressed
    return null_space(rows[active] / lengths(rows[active].T)[:, None]), pressed

"""Standard errors from the Jacobian at the fit, and which estimates the data cannot separate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.compiler.parameters import Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.inference.identifiability import MANY_COLUMNS, Moves, can_leave, moves
from spatialfit.inference.statistics import estimated, settled
from spatialfit.numerics.constraints import Constraints

_TRADE_OFF = 0.99  # beyond this correlation, one error is seven times what it would be alone
_MOST_TRADE_OFFS = 10_000  # a warning names four; thousands of levels can make millions
_HUGE = 1e100  # slopes are clipped here, so that their squares stay finite
_PRESSING = 1e-8  # a constraint this near its limit, relative to its terms, is active
_FIXED = 1e-8  # a spread this small, for a column of length 1, is one that constraints fix
_NUDGE = 0.1  # far enough from a coincidence for rounding not to hide the difference


@dataclass(frozen=True, eq=False)
class Precision:
    errors: Floats  # NaN where a standard error would mean nothing
    idle: Mask  # informed in principle, but with no effect at these values
    confounded: Mask  # another estimate can undo any change in it
    trade_offs: list[tuple[int, int, float]]  # pairs and their correlation, strongest first
    estimated: int  # the parameters that the data can tell apart
    leverage: Floats  # of each point; 0 where there are too many estimates to tell
    free: Ints  # the parameters that were let move
    root: Floats  # times its transpose, their covariance
    skipped: bool = False  # whether the time limit or Ctrl-C left all this unknown

    @classmethod
    def unknown(cls, parameters: Parameters, count: int, points: int) -> Precision:
        errors, (idle, confounded) = (
            np.full(len(parameters), np.nan),
            np.zeros((2, len(parameters)), dtype=bool),
        )
        nothing = np.empty(0, dtype=np.intp), np.empty((0, 0))
        return cls(errors, idle, confounded, [], count, np.zeros(points), *nothing, True)


class Slopes(ABC):
    """What the data tell of some parameters, in units in which each has an information of 1."""

    lengths: Floats  # those units' inverses; 0 for a parameter with no effect

    @abstractmethod
    def moves(self, keep: Mask, held: Mask) -> Moves:
        """Of the parameters to `keep`, with the `held` constraints as equalities."""

    def leverage(self, keep: Mask, root: Floats) -> Floats | None:
        return None

    def dispersion(self, count: int) -> float | None:
        return 1.0


class Information(ABC):
    def __init__(
        self, problem: Problem, parameters: Parameters, constraints: Constraints, values: Floats
    ) -> None:
        self.problem, self.values = problem, values
        self.parameters, self.constraints = parameters, constraints

    @abstractmethod
    def slopes(self, values: Floats, live: Ints) -> Slopes | None:
        """None where the model is not finite."""

    def completed(self, found: Precision) -> Precision:
        """With the errors of what is predicted rather than estimated."""
        return found


class Jacobian(Information):
    """The information of a plain fit."""

    def __init__(self, problem: Problem, values: Floats, objective: float) -> None:
        super().__init__(problem, problem.parameters, problem.constraints, values)
        self._objective = objective

    def slopes(self, values: Floats, live: Ints) -> Slopes | None:
        with np.errstate(all="ignore"):
            found = _Columns(self.problem, values, live, self._objective)
        return found if np.isfinite(found.lengths).all() else None


def precision(information: Information) -> Precision:
    """Radii, listed values and estimates that a bound holds are fixed; errors are given those."""
    problem, values = information.problem, information.values
    parameters, constraints = information.parameters, information.constraints
    abrupt = abrupt_estimates(problem.model.prediction)
    estimates = [item.estimate for item in parameters.items]
    smooth = np.array([x.name not in abrupt and x.choices is None for x in estimates], dtype=bool)
    live, count = np.flatnonzero(smooth & settled(parameters)), estimated(parameters, constraints)
    if (slopes := information.slopes(values, live)) is None:
        return replace(Precision.unknown(parameters, count, len(problem.points)), skipped=False)
    idle, confounded = np.zeros((2, len(values)), dtype=bool)
    idle[live] = slopes.lengths == 0
    errors = np.full(len(values), np.nan)

    # The search may end on a bound though other values fit as well, so all are let move at first.
    equal, keep = constraints.lower == constraints.upper, slopes.lengths > 0
    found = slopes.moves(keep, equal)
    count -= _redundant(information, live, found)
    inward = ((values <= parameters.lower) * 1.0 - (values >= parameters.upper))[live[keep]]
    stuck = inward != 0
    if stuck.any() and found.confounded.any():
        stuck &= ~can_leave(found.flat, inward)
    keep[np.flatnonzero(keep)[stuck]] = False
    level, size = constraints.matrix @ values, np.abs(constraints.matrix) @ np.abs(values)
    active = np.minimum(level - constraints.lower, constraints.upper - level) <= _PRESSING * size
    if stuck.any() or (active & ~equal).any():
        found = slopes.moves(keep, active | equal)

    free, spread = live[keep], np.linalg.norm(found.root, axis=1)
    confounded[free] = found.confounded
    pressed = constraints.matrix[active & ~equal][:, free].any(axis=0)
    meaningful = ~confounded[free] & ~pressed & (spread > _FIXED)
    dispersion = slopes.dispersion(count)
    root = found.root * (np.sqrt(dispersion or 0) / slopes.lengths[keep])[:, None]
    if dispersion is not None:
        errors[free[meaningful]] = np.hypot.reduce(root, axis=1, initial=0)[meaningful]
    if (leverage := slopes.leverage(keep, found.root)) is None:
        leverage = np.zeros(len(problem.points))
    pairs = _trade_offs(found.root[meaningful] / spread[meaningful, None], free[meaningful])
    result = Precision(errors, idle, confounded, pairs, count, leverage, free, root)
    return information.completed(result)


class _Columns(Slopes):
    """The Jacobian by the `live` parameters, weighted by information, in columns of length 1."""

    def __init__(self, problem: Problem, values: Floats, live: Ints, objective: float) -> None:
        self._problem, self._objective = problem, objective
        self._rows = problem.constraints.matrix[:, live]
        self.fitted, jacobian = Differentiator(problem).linearise(values, live)
        weights = np.sqrt(problem.model.criterion.information(self.fitted, problem.weights))
        np.clip(jacobian, -_HUGE, _HUGE, out=jacobian)
        jacobian *= weights[:, None]
        self.lengths = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
        jacobian /= np.where(self.lengths > 0, self.lengths, 1)
        self.columns: Any = jacobian
        if len(live) > MANY_COLUMNS:
            from scipy.sparse import csr_array

            self.columns = csr_array(jacobian.T).T

    def moves(self, keep: Mask, held: Mask) -> Moves:
        if not keep.any():
            return Moves(np.zeros((0, 0)), np.zeros((0, 0)))
        return moves(self.columns[:, keep], self._rows[held][:, keep] / self.lengths[keep])

    def leverage(self, keep: Mask, root: Floats) -> Floats | None:
        dense = isinstance(self.columns, np.ndarray)
        return ((self.columns[:, keep] @ root) ** 2).sum(axis=1) if dense else None

    def dispersion(self, count: int) -> float | None:
        fit = self._problem.fitted(self.fitted, self._objective, count)
        return self._problem.model.criterion.dispersion(fit)


def _redundant(information: Information, live: Ints, found: Moves) -> int:
    """How many parameters repeat others at any values, and not by a coincidence of these."""
    here = int(found.flat.shape[1])
    if not here or len(live) > MANY_COLUMNS:
        return here
    values, parameters = information.values, information.parameters
    lower, upper = parameters.lower[live], parameters.upper[live]
    own, moved = values[live], values.copy()
    step = _NUDGE * np.minimum(np.where(own == 0, 1, np.abs(own)), upper - lower)
    step *= np.random.default_rng(0).uniform(0.5, 1, len(live))
    moved[live] = np.where(own + step <= upper, own + step, own - step)
    if (slopes := information.slopes(moved, live)) is None:
        return here
    equal = information.constraints.lower == information.constraints.upper
    return min(here, int(slopes.moves(slopes.lengths > 0, equal).flat.shape[1]))


def _trade_offs(unit: Floats, names: Ints) -> list[tuple[int, int, float]]:
    rough = unit.astype(np.float32) if len(unit) > MANY_COLUMNS else unit
    correlation = np.triu(rough @ rough.T, 1)
    first, second = np.nonzero(np.abs(correlation) > _TRADE_OFF)
    strength = correlation[first, second]
    order = np.argsort(-np.abs(strength), kind="stable")[:_MOST_TRADE_OFFS]
    return [(int(names[first[i]]), int(names[second[i]]), float(strength[i])) for i in order]


def remarks(parameters: Parameters, values: Floats, found: Precision) -> list[list[str]]:
    """A few words beside each parameter that needs them."""
    notes = []
    for p, value in enumerate(values):
        causes = {
            "not informed by the data": not parameters.informed[p],
            "random": parameters[p].estimate.random,
            "fixed": parameters.lower[p] == parameters.upper[p],
            "no effect": found.idle[p],
            "not identifiable": found.confounded[p],
            "at lower bound": value <= parameters.lower[p],
            "at upper bound": value >= parameters.upper[p],
        }
        notes.append([text for text, holds in causes.items() if holds][:1])
    return notes

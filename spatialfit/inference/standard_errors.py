"""Wald standard errors of a fit, and which of its estimates the data cannot tell apart.

The covariance of the estimates is the inverse of their information matrix. These parameters are
treated as known, so they get no standard error, and the others' errors are conditional on them:

- a radius, a threshold or a listed value, by which the fit has no derivative;
- one that has no effect on the fit;
- one that is at a bound, and cannot leave it without making the fit worse.

Nor is an error given for a parameter that is not identifiable, or is in an active inequality.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.linearity import abrupt_estimates
from spatialfit.compiler.parameters import Parameters
from spatialfit.inference.information import Information
from spatialfit.inference.pseudoinverse import MAX_DENSE_COLUMNS, Pseudoinverse, can_leave_bound
from spatialfit.inference.statistics import count_estimated, is_estimated
from spatialfit.numerics.constraints import Constraints

MAX_LISTED = 300  # parameters in a covariance that is saved: about 2 MB of JSON
_TRADE_OFF = 0.99  # beyond this correlation, one error is seven times what it would be alone
_MAX_TRADE_OFFS = 10_000  # a warning names four; thousands of levels can make millions
_ACTIVE_SLACK = 1e-8  # a constraint this near its limit, relative to its terms, is active
_ZERO_DEVIATION = 1e-8  # a scaled parameter that varies less than this is fixed by constraints
_PERTURBATION = 0.1  # far enough from a coincidence for rounding not to hide the difference


@dataclass(frozen=True, eq=False)
class Covariance:
    """What the covariance of a fit's estimates shows.

    Attributes:
        errors: (parameters,) standard errors; NaN where one would mean nothing.
        idle: (parameters,) those that the data inform, but that have no effect at these values.
        confounded: (parameters,) those that are not identifiable: others can undo a change in them.
        trade_offs: The positions and correlation of each nearly collinear pair, strongest first.
        estimated: How many parameters the data can tell apart.
        leverage: (points,) the hat matrix's diagonal; 0 where it was not computed.
        skipped: Whether the time limit or Ctrl-C left all this unknown.
        listed: The positions of k of the model's parameters: all, or if they are too many, those
            that are not random.
        generalised: (k, k) their covariance, with 0 for one that is treated as known. For those
            that are not identifiable it is one generalised inverse of many. None if it is unknown.
        given_shapes: By position, the rows of a root of the covariance with the shapes held. It
            has the identifiable amplitudes that are not 0.
    """

    errors: Floats
    idle: Mask
    confounded: Mask
    trade_offs: list[tuple[int, int, float]]
    estimated: int
    leverage: Floats
    skipped: bool = False
    listed: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    generalised: Floats | None = None
    given_shapes: dict[int, Floats] = field(default_factory=dict)

    @property
    def matrix(self) -> Floats | None:
        """`generalised`, with NaN for each parameter that has no standard error."""
        if self.generalised is None:
            return None
        unknown = np.isnan(self.errors[self.listed])
        return np.where(unknown | unknown[:, None], np.nan, self.generalised)

    @classmethod
    def unknown(cls, parameters: Parameters, count: int, points: int) -> Covariance:
        """The stand-in for work that was skipped. It takes `count` parameters as identifiable."""
        return cls(
            errors=np.full(len(parameters), np.nan),
            idle=np.zeros(len(parameters), dtype=bool),
            confounded=np.zeros(len(parameters), dtype=bool),
            trade_offs=[],
            estimated=count,
            leverage=np.zeros(points),
            skipped=True,
        )


def estimate_covariance(
    information: Information, amplitudes: Ints, shapes: Collection[int]
) -> Covariance:
    """Invert the information at the fitted values, and read the standard errors from it.

    `amplitudes` and their `shapes` are positions, as `ModelAmplitudes` gives them.
    """
    problem, values = information.problem, information.values
    parameters, constraints = information.parameters, information.constraints
    count = count_estimated(parameters, constraints)
    positions = _differentiable(information)
    matrix = information.matrix(values, positions)
    if matrix is None:
        return replace(Covariance.unknown(parameters, count, len(problem.points)), skipped=False)
    idle = np.zeros(len(values), dtype=bool)
    idle[positions] = matrix.scales == 0

    # The search may end on a bound though other values fit as well, so all are free at first.
    is_free = matrix.scales > 0
    equalities = constraints.lower == constraints.upper
    inverse = matrix.invert(is_free, equalities)
    count -= _count_redundant(information, positions, inverse.nullity)

    # Then fix those that a bound does hold, and take the active inequalities as equalities.
    held = _held_by_bounds(information, positions[is_free], inverse)
    is_free[np.flatnonzero(is_free)[held]] = False
    active = _active(constraints, values) & ~equalities
    if held.any() or active.any():
        inverse = matrix.invert(is_free, active | equalities)
    inverse = matrix.refined(is_free, inverse)

    free = positions[is_free]
    confounded = np.zeros(len(values), dtype=bool)
    confounded[free] = inverse.confounded
    deviations = np.linalg.norm(inverse.root, axis=1)
    in_active_constraint = constraints.matrix[active][:, free].any(axis=0)
    has_error = ~inverse.confounded & ~in_active_constraint & (deviations > _ZERO_DEVIATION)

    dispersion = matrix.dispersion(count)
    covariance_root = inverse.root * (np.sqrt(dispersion or 0) / matrix.scales[is_free])[:, None]
    errors = np.full(len(values), np.nan)
    if dispersion is not None:  # `hypot` gives the rows' lengths without overflow
        errors[free[has_error]] = np.hypot.reduce(covariance_root, axis=1, initial=0)[has_error]
    leverage = matrix.leverage(is_free, inverse.root)
    correlation_root = inverse.root[has_error] / deviations[has_error, None]
    listed = np.arange(len(problem.parameters))
    if len(listed) > MAX_LISTED:
        listed = listed[[not item.estimate.random for item in problem.parameters.items]]
    generalised, given_shapes = None, {}
    if dispersion is not None and len(listed) <= MAX_LISTED:
        with np.errstate(over="ignore", invalid="ignore"):
            generalised = information.covariance(listed, free, covariance_root)
    if dispersion and len(amplitudes):
        is_present = np.isin(positions, amplitudes) & (values[positions] != 0) & (matrix.scales > 0)
        varies = (is_free | is_present) & ~np.isin(positions, list(shapes))
        given = inverse if (varies == is_free).all() else matrix.invert(varies, equalities)
        root = given.root * (np.sqrt(dispersion) / matrix.scales[varies])[:, None]
        known = is_present[varies] & ~given.confounded & root.any(axis=1)
        given_shapes = dict(zip(positions[varies][known].tolist(), root[known]))
    return Covariance(
        listed=listed,
        generalised=generalised,
        given_shapes=given_shapes,
        errors=information.with_random_effects(errors, free, covariance_root),
        idle=idle,
        confounded=confounded,
        trade_offs=_trade_offs(correlation_root, free[has_error]),
        estimated=count,
        leverage=np.zeros(len(problem.points)) if leverage is None else leverage,
    )


def parameter_notes(
    parameters: Parameters, values: Floats, covariance: Covariance
) -> list[list[str]]:
    """For each parameter, the note beside it in the table of estimates: one phrase, or none."""
    notes = []
    for p, value in enumerate(values):
        causes = {
            "not informed by the data": not parameters.informed[p],
            "random": parameters[p].estimate.random,
            "fixed": parameters.lower[p] == parameters.upper[p],
            "no effect": covariance.idle[p],
            "not identifiable": covariance.confounded[p],
            "at lower bound": value <= parameters.lower[p],
            "at upper bound": value >= parameters.upper[p],
        }
        notes.append([text for text, holds in causes.items() if holds][:1])
    return notes


def _differentiable(information: Information) -> Ints:
    """The positions of the estimated parameters by which the fit has a derivative."""
    abrupt = abrupt_estimates(information.problem.model.modelled)
    estimates = [item.estimate for item in information.parameters.items]
    smooth = np.array([x.name not in abrupt and x.choices is None for x in estimates], dtype=bool)
    return np.flatnonzero(smooth & is_estimated(information.parameters))


def _held_by_bounds(information: Information, positions: Ints, inverse: Pseudoinverse) -> Mask:
    """Which of these parameters are at a bound that no equally good fit leaves."""
    values, parameters = information.values, information.parameters
    at_lower, at_upper = values <= parameters.lower, values >= parameters.upper
    inward = np.select([at_lower, at_upper], [1.0, -1.0], 0.0)[positions]
    held: Mask = inward != 0
    if held.any() and inverse.confounded.any():
        held &= ~can_leave_bound(inverse.null_space, inward)
    return held


def _active(constraints: Constraints, values: Floats) -> Mask:
    """The constraints that are at one of their limits."""
    rows = constraints.matrix @ values
    slack = np.minimum(rows - constraints.lower, constraints.upper - rows)
    return np.asarray(slack <= _ACTIVE_SLACK * (np.abs(constraints.matrix) @ np.abs(values)))


def _count_redundant(information: Information, positions: Ints, nullity: int) -> int:
    """How many parameters are redundant at any values, given the `nullity` at the fitted ones.

    The fitted values may be a coincidence, such as two equal scales. So this looks nearby too.
    """
    if not nullity or len(positions) > MAX_DENSE_COLUMNS:
        return nullity
    parameters, constraints = information.parameters, information.constraints
    lower, upper = parameters.lower[positions], parameters.upper[positions]
    fitted = information.values[positions]
    step = _PERTURBATION * np.minimum(np.where(fitted == 0, 1, np.abs(fitted)), upper - lower)
    step *= np.random.default_rng(0).uniform(0.5, 1, len(positions))
    nearby = information.values.copy()
    nearby[positions] = np.where(fitted + step <= upper, fitted + step, fitted - step)
    matrix = information.matrix(nearby, positions)
    if matrix is None:
        return nullity
    inverse = matrix.invert(matrix.scales > 0, constraints.lower == constraints.upper)
    return min(nullity, inverse.nullity)


def _trade_offs(root: Floats, positions: Ints) -> list[tuple[int, int, float]]:
    """The nearly collinear pairs of parameters, whose correlation matrix is `root @ root.T`."""
    factor = root.astype(np.float32) if len(root) > MAX_DENSE_COLUMNS else root  # to save time
    correlation = np.triu(factor @ factor.T, 1)
    first, second = np.nonzero(np.abs(correlation) > _TRADE_OFF)
    strength = correlation[first, second]
    order = np.argsort(-np.abs(strength), kind="stable")[:_MAX_TRADE_OFFS]
    return [
        (int(positions[first[i]]), int(positions[second[i]]), float(strength[i])) for i in order
    ]

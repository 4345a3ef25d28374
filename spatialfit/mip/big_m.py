"""Derive the big M of Glover's linearization, by optimisation-based bound tightening.

The linearization needs finite bounds on each amplitude that multiplies a gridded column. Where
the user's are missing or far too wide, this file proves bounds that hold for every fit that is
as good as a known one. So they cannot cut off the optimum.

Write the n residuals of a fit as

    r = t - F x - sum over the K gridded terms of z[k] * u[k],

where t is the target, F has the columns that no grid affects, u[k] is the column that term k has
chosen, scaled to a norm of 1, and z[k] is the signed norm of what that term adds. The losses of a
good fit add up to at most B, the *budget*, which is the known objective.

Each loss is at least 0, and lies above its tangent cuts. Take multipliers mu >= 0 for the cuts.
Let lam be their largest sum in any one row, and -d the slopes that they add up to, row by row.
Then `mu . intercepts - d . r <= lam * B`, and so for any term k

    z[k] * (d . u[k])  <=  lam * B - mu . intercepts + d . t - d . F x
                           - sum over the other terms j of z[j] * (d . u[j]).

If d . u[k] has one sign for all of the term's columns, this bounds |z[k]| on that *side* (negative
or positive) by a constant plus a multiple, the *coupling*, of each other |z[j]|. If every term's
couplings add up to less than 1, the inequalities are a contraction, and bound all terms at once.

The multipliers are the duals of a linear program that maximises |z[k]|, with each other term
relaxed to the convex hull of its columns. The inequality is then evaluated here, on every column,
so a poor solve can weaken a bound but cannot make it false.

The parameters x, such as an intercept, get no bound and need none: d is orthogonal to the column
of one that is unbounded, up to rounding.

Shapes: a term has R columns. An array with an axis of length 2 has the negative side first.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.separable import Separable
from spatialfit.errors import ModelError
from spatialfit.mip.layout import DerivedBounds, Layout
from spatialfit.mip.losses import predictor_at
from spatialfit.mip.scaling import RANK_TOLERANCE, lay_out
from spatialfit.monitor import Monitor

# These two are multiples of the signal: the norm of the target, or of the known fit if larger.
_TOO_WIDE = 1e3  # a user's bound that allows a term this norm is worth the linear programs
_TRIAL_NORMS = (30.0, 1e3, 1e5)  # supposed of other terms, in turn; less gives tighter bounds

_MOST_COUPLING = 0.9  # the proof needs less than 1; nearer to it the bounds are useless
_ROUNDING = 1e-11  # of a product of unit vectors, after a linear program's factorisation
_NEARLY_ORTHOGONAL = 1e-6  # ten times the tolerance to which the linear program's duals hold
_BOUND_MARGIN = 1.01  # on every bound: far above rounding, and no cost to a solver
_BUDGET_SLACK = 1e-6  # on the known objective, so that a refit's own error cannot exclude it
_ITERATIONS = 30  # each leaves valid bounds, and shrinks their excess by the largest coupling
_TANGENT_OFFSETS = (1.0, 4.0)  # few cuts keep the programs small, and cost a small factor
_SIGNS = np.array([-1.0, 1.0])  # of the two sides


class NoBigM(ModelError):
    """An amplitude lacks a bound, and none follows from the data."""


def has_wide_bounds(layout: Layout, values: Floats, objective: float) -> bool:
    """Whether any amplitude's bound is missing or worth tightening.

    `values` and `objective` are those of a feasible fit. Even a poor one will do.
    """
    if not layout.has_products:
        return False
    return bool(_BoundTightening(layout, values, objective, Monitor()).too_wide.any())


def derive_bounds(
    separable: Separable, values: Floats, objective: float, monitor: Monitor
) -> DerivedBounds:
    """Bounds where the user's are missing or far too wide, given one feasible fit.

    Raises:
        NoBigM: An amplitude is left without a finite bound.
        Stopped: The monitor has stopped the work.
    """
    layout = lay_out(separable, "compact", objective)
    if not layout.has_products:
        return DerivedBounds()
    tightening = _BoundTightening(layout, values, objective, monitor)
    too_wide = tightening.too_wide
    missing = np.isinf(tightening.allowed_norms)
    norms = None
    if too_wide.any() and math.isfinite(objective):
        norms = tightening.proven_norms(too_wide)
        if norms is None and missing.any() and (too_wide != missing).any():
            norms = tightening.proven_norms(missing)  # keep the wide bounds, and use them
    if norms is None:
        norms = np.full(too_wide.shape, np.inf)
    return _amplitude_bounds(layout, tightening.column_norms, norms)


@dataclass(frozen=True, eq=False)
class _NormInequality:
    """A bound on |z[term]| on one `side`, in terms of the other terms' norms.

    Attributes:
        term: The index of the term's block.
        side: 0 for a negative z, and 1 for a positive one.
        constant: The part that no gridded term affects.
        bounded: (K,), the most that each term adds on the sides where the user's bound is kept.
        coupling: (K, 2), what it adds for each unit of its norm on the other sides.
    """

    term: int
    side: int
    constant: float
    bounded: Floats
    coupling: Floats

    def bound(self, norms: Floats) -> float:
        """The bound, if each |z| is at most its entry in the (K, 2) `norms`."""
        added = np.maximum(self.bounded, (self.coupling * norms).max(axis=1))
        return self.constant + float(added.sum())


class _BoundTightening:
    """A layout in the symbols of this file's head, and the proof of bounds on its z.

    Attributes:
        budget: B, in the units of the layout's losses.
        cuts: The tangent cuts, around the known fit.
        signal: The size of z that the data suggest.
        column_norms: For each term, (R,): the norms of its columns in the layout.
        columns: For each term, (n, R): its possible u.
        z_bounds: For each term, (2, R): the least and greatest z that the user's bounds allow.
        allowed_norms: (K, 2), the greatest |z| that they allow; 0 for a term with no amplitude.
        fixed: F, (n, f), with columns of norm 1.
        fixed_bounds: (2, f), the bounds on x for those columns.
    """

    def __init__(self, layout: Layout, values: Floats, objective: float, monitor: Monitor) -> None:
        self.layout = layout
        self.monitor = monitor
        problem = layout.separable.problem
        known_predictor = predictor_at(problem, values)
        allowed_objective = objective * (1 + _BUDGET_SLACK) + problem.negligible()
        self.budget = allowed_objective / layout.loss.unit - layout.constant
        # No row's loss exceeds the budget, so at the last offset every loss rises on both sides.
        offsets = (*_TANGENT_OFFSETS, 2 * math.sqrt(max(self.budget, 1.0)))
        with np.errstate(invalid="ignore"):  # the known fit may be infinitely bad
            self.cuts = layout.loss.tangents(known_predictor, offsets=offsets)
        explained = np.nan_to_num(layout.target - layout.loss.residuals(known_predictor))
        self.signal = max(1.0, *(float(np.linalg.norm(x)) for x in (explained, layout.target)))

        self.column_norms = [np.linalg.norm(block.columns, axis=0) for block in layout.blocks]
        self.columns = [_normalized(block.columns) for block in layout.blocks]
        self.z_bounds = []
        self.allowed_norms = np.zeros((len(layout.blocks), 2))
        for k, (block, norms) in enumerate(zip(layout.blocks, self.column_norms)):
            bounds = (1.0, 1.0) if block.amplitude is None else layout.bounds(block.amplitude)
            self.z_bounds.append(_times_norms(np.array(bounds)[:, None], block.size * norms))
            if block.amplitude is not None:
                self.allowed_norms[k] = (_SIGNS[:, None] * self.z_bounds[k]).max(axis=1)

        fixed = np.array(list(layout.fixed.values())).reshape(-1, len(layout.target)).T
        fixed_bounds = np.array([layout.bounds(p) for p in layout.fixed]).reshape(-1, 2).T
        self.fixed = _normalized(fixed)
        self.fixed_bounds = _times_norms(fixed_bounds, np.linalg.norm(fixed, axis=0))

    @property
    def too_wide(self) -> Mask:
        """(K, 2): the sides whose bound is missing, or worth tightening."""
        return np.asarray(self.allowed_norms > _TOO_WIDE * self.signal)

    def proven_norms(self, wanted: Mask) -> Floats | None:
        """(K, 2): the greatest |z| on the `wanted` sides, and infinity on the others.

        None if any of them cannot be proven.
        """
        inequalities: list[_NormInequality] = []
        for done, (term, side) in enumerate(np.argwhere(wanted).tolist()):
            groups = [np.flatnonzero(self.column_norms[term])]
            while groups:
                self.monitor.report("deriving bounds", done, int(wanted.sum()))
                group = groups.pop()
                attempts = (
                    self._inequality(wanted, term, side, group, trial * self.signal)
                    for trial in _TRIAL_NORMS
                )
                if inequality := next(filter(None, attempts), None):
                    inequalities.append(inequality)
                elif len(group) == 1:
                    return None
                else:  # columns can cancel in their convex hull, so bound each half by itself
                    groups += np.array_split(group, 2)
        return np.where(wanted, _BOUND_MARGIN * _solve_contraction(inequalities, wanted), np.inf)

    def _trial_bounds(self, term: int, wanted: Mask, trial_norm: float) -> Floats:
        """A term's (2, R) `z_bounds`, with each wanted one put at a finite trial value.

        That value is `trial_norm` beyond 0, or beyond the opposite bound if 0 is not allowed.
        """
        low, high = self.z_bounds[term]
        trial = [np.minimum(high, 0) - trial_norm, np.maximum(low, 0) + trial_norm]
        replaced = wanted[term][:, None] & (self.column_norms[term] > 0)
        return np.where(replaced, trial, self.z_bounds[term])

    def _inequality(
        self, wanted: Mask, term: int, side: int, group: Ints, trial_norm: float
    ) -> _NormInequality | None:
        """A bound on one side of a term, while it uses one of the columns in `group`.

        `trial_norm` only guides the linear program; the result does not assume it. None if the
        multipliers give no bound, or one that is coupled too strongly to the other terms.
        """
        cuts, layout = self.cuts, self.layout
        columns = _SIGNS[side] * self.columns[term][:, group]
        others = [k for k in range(len(self.columns)) if k != term]
        hulls = [
            np.hstack([self.columns[k] * z for z in self._trial_bounds(k, wanted, trial_norm)])
            for k in others
        ]
        mu = self._multipliers(columns, hulls, trial_norm)
        if mu is None:
            return None
        mu = self._orthogonalized(mu)
        lam = np.bincount(cuts.rows, mu, len(columns)).max()
        d = -np.bincount(cuts.rows, mu * cuts.slopes, len(columns))
        rounding = _ROUNDING * np.linalg.norm(d)
        divisor = (d @ columns).min()  # the least coefficient of |z[term]| on the left side
        if not divisor > rounding:
            return None

        # The compact formulation truncates the columns, and the part that it drops could explain
        # a little of its constant. This allows for that, for each unit of any term's norm.
        truncation = 2 * lam * RANK_TOLERANCE * math.sqrt(layout.constant) + rounding
        bounded = np.zeros(len(self.columns))
        coupling = np.zeros(wanted.shape)
        for k in others:
            rates = -d @ self.columns[k]  # (R,), the right side's slope by z[k]
            z = self._trial_bounds(k, wanted, 0.0)
            bounded[k] = (rates * z + truncation * np.abs(z)).max()
            steepest = np.outer(_SIGNS, rates).max(axis=1).clip(min=0)
            coupling[k] = np.where(wanted[k], steepest + truncation, 0.0)
        coupling[term, side] = truncation

        rates = -d @ self.fixed
        orthogonal = np.isinf(self.fixed_bounds) & (np.abs(rates) <= rounding)
        from_fixed = (rates * np.where(orthogonal, 0.0, self.fixed_bounds)).max(axis=0).sum()
        constant = lam * self.budget - mu @ cuts.intercepts + d @ layout.target + from_fixed
        if not math.isfinite(constant) or coupling.max(axis=1).sum() > _MOST_COUPLING * divisor:
            return None
        return _NormInequality(
            term, side, constant / divisor, bounded.clip(min=0) / divisor, coupling / divisor
        )

    def _orthogonalized(self, mu: Floats) -> Floats:
        """The multipliers, changed by the least factors that make d orthogonal to columns of F.

        Only the columns to which d is nearly orthogonal already are taken.
        """
        summands = self.fixed[self.cuts.rows].T * (mu * self.cuts.slopes)  # of -d . F: (f, cuts)
        size = np.abs(summands).sum(axis=1).max(initial=0)
        summands = summands[np.abs(summands.sum(axis=1)) <= _NEARLY_ORTHOGONAL * size]
        change = np.linalg.lstsq(summands, -summands.sum(axis=1))[0] if len(summands) else 0.0
        return np.maximum(mu * (1 + change), 0)

    def _multipliers(
        self, columns: Floats, hulls: list[Floats], trial_norm: float
    ) -> Floats | None:
        """The cuts' duals in a linear program; None if it was not solved.

        The program maximises the sum of the weights of the (n, g) `columns`, up to `trial_norm`,
        while the losses keep within the budget. Each other term lies in the convex hull of its
        (n, 2R) vertices in `hulls`. The budget may be exceeded at a high cost, so that the
        program is always feasible.
        """
        from scipy import sparse
        from scipy.optimize import linprog

        cuts, count = self.cuts, len(columns)
        design = np.hstack([columns, *hulls, self.fixed])
        # The variables are the design's weights, then n residuals, n losses and the excess.
        hull_starts = np.cumsum([columns.shape[1], *(hull.shape[1] for hull in hulls)])
        first_fixed = hull_starts[-1]
        first_residual = design.shape[1]
        first_loss = first_residual + count
        excess = first_loss + count
        variables = np.arange(excess + 1)

        bounds = np.tile([0.0, np.inf], (len(variables), 1))
        bounds[first_fixed:first_residual] = self.fixed_bounds.T
        bounds[first_residual:first_loss, 0] = -np.inf

        total_weight = np.where(variables < columns.shape[1], 1.0, 0.0)
        total_loss = np.where(variables >= first_loss, 1.0, 0.0)
        total_loss[excess] = -1.0
        cost = np.zeros(len(variables)) - total_weight
        cost[excess] = trial_norm

        # Each cut is slope * residual - loss <= -intercept.
        coefficients = np.concatenate([cuts.slopes, -np.ones(len(cuts.rows))])
        cut_of_entry = np.tile(np.arange(len(cuts.rows)), 2)
        variable_of_entry = np.concatenate([first_residual + cuts.rows, first_loss + cuts.rows])
        cut_rows = sparse.csr_array(
            (coefficients, (cut_of_entry, variable_of_entry)),
            shape=(len(cuts.rows), len(variables)),
        )
        fit_rows = sparse.hstack([design, sparse.eye(count, 2 * count + 1)])
        in_hull = (hull_starts[:-1, None] <= variables) & (variables < hull_starts[1:, None])

        result = linprog(
            cost,
            A_ub=sparse.vstack([cut_rows, sparse.csr_array(np.array([total_loss, total_weight]))]),
            b_ub=np.append(-cuts.intercepts, [self.budget, trial_norm]),
            A_eq=sparse.vstack([fit_rows, sparse.csr_array(in_hull.astype(float))]),
            b_eq=np.append(self.layout.target, np.ones(len(hulls))),
            bounds=bounds,
            options={"time_limit": self.monitor.remaining},
        )
        self.monitor.check()  # a solve that was cut short must not read as a bound that fails
        if not result.success:
            return None
        return np.asarray(np.maximum(-result.ineqlin.marginals[: len(cuts.rows)], 0))


def _solve_contraction(inequalities: list[_NormInequality], wanted: Mask) -> Floats:
    """(K, 2) bounds on |z| that follow from all the inequalities together.

    The largest norm is at most `constant / (1 - coupling)`, for the largest of each. Fixed-point
    iteration then tightens that common bound, side by side.
    """
    coupling = max(float(each.coupling.max(axis=1).sum()) for each in inequalities)
    constant = max(0, *(each.bound(np.zeros(wanted.shape)) for each in inequalities))
    norms = np.where(wanted, constant / (1 - coupling), 0)
    for _ in range(_ITERATIONS):
        tighter = np.zeros_like(norms)
        for inequality in inequalities:  # a side has one for each group of its columns
            at = inequality.term, inequality.side
            tighter[at] = max(tighter[at], inequality.bound(norms))
        norms = tighter
    return norms


def _normalized(columns: Floats) -> Floats:
    """The columns scaled to a norm of 1. A column of zeros is kept."""
    norms = np.linalg.norm(columns, axis=0)
    return np.asarray(columns / np.where(norms > 0, norms, 1.0))


def _times_norms(bounds: Floats, norms: Floats) -> Floats:
    """`bounds * norms`, where even an infinite bound times a norm of 0 is 0."""
    return np.asarray(np.where(norms > 0, bounds, 0.0) * norms)


def _amplitude_bounds(layout: Layout, column_norms: list[Floats], norms: Floats) -> DerivedBounds:
    """The bounds on the amplitudes that follow from the (K, 2) greatest `norms` of the terms."""
    parameters = layout.separable.problem.parameters
    bounds = {}
    for p in sorted({block.amplitude for block in layout.blocks if block.amplitude is not None}):
        given = float(parameters.lower[p]), float(parameters.upper[p])
        largest = _largest_amplitude(layout, p, column_norms, norms)
        low, high = (np.clip(_SIGNS * largest, *given) + 0.0).tolist()
        if math.isinf(high - low):
            estimate = parameters[p].estimate
            raise NoBigM(
                f"'{estimate.name}' ({estimate.span}) multiplies a gridded column, so the big-M "
                f"rows need a finite lower and upper bound for it. None could be derived for "
                f"{parameters[p].name}: at some grid values the data may not limit it",
                estimate.span,
                f"Add them: estimate {estimate.name} ... in [LO, HI];",
            )
        if (low, high) != given:
            bounds[p] = low, high
    term_norms = {
        block.term: layout.residual_unit * sides
        for block, sides in zip(layout.blocks, norms)
        if np.isfinite(sides).any()
    }
    return DerivedBounds(bounds, term_norms)


def _largest_amplitude(
    layout: Layout, position: int, column_norms: list[Floats], norms: Floats
) -> Floats:
    """(2,): how far below and above 0 an amplitude need go, in the user's units."""
    largest = np.full(2, np.inf)
    while_any_column_counts = np.zeros(2)
    for k, block in enumerate(layout.blocks):
        if block.amplitude != position:
            continue
        z_per_unit = block.size * column_norms[k] / layout.units[position]
        if z_per_unit.any():
            implied = norms[k] / z_per_unit[z_per_unit > 0].min()
            while_any_column_counts = np.maximum(while_any_column_counts, implied)
            if z_per_unit.all():  # a column of zeros would leave the amplitude free
                largest = np.minimum(largest, implied)
    # Where all its chosen columns are 0 and nothing else depends on the amplitude, any value is
    # as good as the one nearest to 0.
    constrained = layout.separable.problem.constraints.involved[position]
    if not constrained and not np.any(layout.fixed.get(position, 0)):
        largest = np.minimum(largest, while_any_column_counts)
    return largest

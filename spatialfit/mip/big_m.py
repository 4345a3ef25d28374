"""Bounds on the amplitudes that hold, by proof, for every fit as good as a known one.

Write a fit as `residual = target - sum over terms of z * (the term's chosen column, of length 1)`.
Any mix of tangents, with weights `mu >= 0` that add up to at most `lam` in each row, gives

    g . residual <= lam * (the known objective) - mu . levels,    where g = the mixed slopes.

If all of one term's columns have `-g . column` of one sign, that bounds its z on that side by a
constant plus a little of each other term's z. When those shares add up to less than 1 for every
term, the inequalities together bound them all. A linear program over the convex hull of the
columns proposes `mu`; the inequality is then evaluated here, so a poor solve cannot falsify it.

Estimates with fixed columns, such as an intercept, get no bound and need none: g is orthogonal
to their columns, up to rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.separable import Separable
from spatialfit.errors import ModelError
from spatialfit.mip.layout import RANGE_TOLERANCE, Derived, Layout, lay_out
from spatialfit.mip.losses import predictor_at
from spatialfit.monitor import Monitor

# The sizes below are multiples of the known fit's whole signal.
_TOO_WIDE = 1e3  # a user's bound that allows this much is worth the linear programs
_TRIALS = (30.0, 1e3, 1e5)  # what the program supposes of other terms: less gives tighter bounds
_MOST_SHARE = 0.9  # the proof needs less than 1; nearer to it the bounds are useless
_ROUNDING = 1e-11  # of a product of unit vectors, after a linear program's factorisation
_NEARLY = 1e-6  # ten times the tolerance to which the linear program's prices hold
_MARGIN = 1.01  # on every bound: far above rounding, and no cost to a solver
_SLACK = 1e-6  # on the known objective, so that a refit's own error cannot exclude it
_SWEEPS = 30  # each leaves valid bounds, and shrinks their excess by the largest share
_RUNGS = (1.0, 4.0)  # few tangents keep the programs small, and cost the bounds a small factor
_SIDES = np.array([-1.0, 1.0])


class NoBigM(ModelError):
    """An amplitude lacks a bound, and none follows from the data."""


@dataclass(frozen=True, eq=False)
class _Inequality:
    """z[term, side] <= constant + the sum over terms of the most of `known` and `shares * z`."""

    term: int
    side: int
    constant: float
    known: Floats
    shares: Floats

    def given(self, reach: Floats) -> float:
        return self.constant + float(np.maximum(self.known, (self.shares * reach).max(1)).sum())


def has_wide_bounds(layout: Layout, values: Floats, objective: float) -> bool:
    """Whether any are missing or worth tightening, which even a poor fit can tell."""
    if all(block.amplitude is None for block in layout.blocks):
        return False
    proof = _Proof(layout, predictor_at(layout.separable.problem, values), objective, Monitor())
    return bool(proof.wide.any())


def derive_bounds(
    separable: Separable, values: Floats, objective: float, monitor: Monitor
) -> Derived:
    """Bounds where the user's are missing or far too wide, given one feasible fit."""
    layout = lay_out(separable, "compact", objective)
    if all(block.amplitude is None for block in layout.blocks):
        return Derived()
    proof = _Proof(layout, predictor_at(separable.problem, values), objective, monitor)
    missing, wide = np.isinf(proof.allowed), proof.wide
    reach = None
    if wide.any() and math.isfinite(objective):
        reach = proof.reach(wide)
        if reach is None and missing.any() and (wide != missing).any():
            reach = proof.reach(missing)
    return _derived(layout, proof.lengths, np.full(wide.shape, np.inf) if reach is None else reach)


class _Proof:
    def __init__(self, layout: Layout, best: Floats, objective: float, monitor: Monitor) -> None:
        self.layout, self.monitor = layout, monitor
        floor = layout.separable.problem.negligible()
        self.budget = (objective * (1 + _SLACK) + floor) / layout.loss.worth - layout.constant
        # No row's loss exceeds the budget, so the last rung has every loss rising on both sides.
        rungs = (*_RUNGS, 2 * math.sqrt(max(self.budget, 1.0)))
        with np.errstate(invalid="ignore"):  # the known fit may be infinitely bad
            self.cuts = layout.loss.tangents(best, rungs=rungs)
        explained = np.nan_to_num(layout.target - layout.loss.residuals(best))
        self.signal = max(1.0, *(float(np.linalg.norm(x)) for x in (explained, layout.target)))
        self.lengths = [np.linalg.norm(block.columns, axis=0) for block in layout.blocks]
        self.columns = [_unit(block.columns) for block in layout.blocks]
        self.ends = []  # for each term, the least and greatest z of each column
        for block, lengths in zip(layout.blocks, self.lengths):
            box = (1.0, 1.0) if block.amplitude is None else layout.bounds(block.amplitude)
            self.ends.append(_stretched(np.array(box)[:, None], block.size * lengths))
        self.allowed = np.array([(_SIDES[:, None] * ends).max(axis=1) for ends in self.ends])
        self.allowed[[block.amplitude is None for block in layout.blocks]] = 0
        fixed = np.array(list(layout.fixed.values())).reshape(-1, len(layout.target)).T
        boxes = np.array([layout.bounds(p) for p in layout.fixed]).reshape(-1, 2).T
        self.fixed, self.fixed_ends = _unit(fixed), _stretched(boxes, np.linalg.norm(fixed, axis=0))

    @property
    def wide(self) -> Mask:
        """Each term's sides whose bound is missing, or worth tightening."""
        return np.asarray(self.allowed > _TOO_WIDE * self.signal)

    def reach(self, wanted: Mask) -> Floats | None:
        """The greatest |z| of each term on each `wanted` side; None if that cannot be proven."""
        found: list[_Inequality] = []
        for done, (term, side) in enumerate(np.argwhere(wanted).tolist()):
            waiting = [np.flatnonzero(self.lengths[term])]
            while waiting:  # columns that cancel in a mix are bounded apart
                self.monitor.report("deriving bounds", done, int(wanted.sum()))
                own = waiting.pop()
                tries = (self.inequality(wanted, term, side, own, x * self.signal) for x in _TRIALS)
                if proven := next(filter(None, tries), None):
                    found.append(proven)
                elif len(own) == 1:
                    return None
                else:
                    waiting += np.array_split(own, 2)
        share = max(float(each.shares.max(axis=1).sum()) for each in found)
        reach = np.where(
            wanted, max(0, *(x.given(np.zeros(wanted.shape)) for x in found)) / (1 - share), 0
        )
        for _ in range(_SWEEPS):
            before, reach = reach, np.zeros_like(reach)
            for each in found:
                reach[each.term, each.side] = max(reach[each.term, each.side], each.given(before))
        return np.where(wanted, _MARGIN * reach, np.inf)

    def _held(self, term: int, wanted: Mask, trial: float) -> Floats:
        """A term's ends, with those that are wanted put `trial` beyond 0 or the other end."""
        low, high = self.ends[term]
        supposed = [np.minimum(high, 0) - trial, np.maximum(low, 0) + trial]
        return np.where(wanted[term][:, None] & (self.lengths[term] > 0), supposed, self.ends[term])

    def inequality(
        self, wanted: Mask, term: int, side: int, own: Ints, trial: float
    ) -> _Inequality | None:
        """The bound on one side of a term, while it uses one of its `own` columns."""
        columns, cuts, layout = _SIDES[side] * self.columns[term][:, own], self.cuts, self.layout
        others = [k for k in range(len(self.ends)) if k != term]
        hulls = [
            np.hstack(list(self.columns[k] * self._held(k, wanted, trial)[:, None])) for k in others
        ]
        mu = self.proposal(columns, hulls, trial)
        if mu is None:
            return None
        mu = self.squared_up(mu)
        most = np.bincount(cuts.rows, mu, len(columns)).max()
        direction = -np.bincount(cuts.rows, mu * cuts.slopes, len(columns))
        pull, rounding = (direction @ columns).min(), _ROUNDING * np.linalg.norm(direction)
        if not pull > rounding:
            return None
        # What `compact` leaves out of the columns could explain a little of its constant.
        hidden = 2 * most * RANGE_TOLERANCE * math.sqrt(layout.constant) + rounding
        known, shares = np.zeros(len(self.ends)), np.zeros(wanted.shape)
        for k in others:
            against, ends = -direction @ self.columns[k], self._held(k, wanted, 0.0)
            known[k] = (against * ends + hidden * np.abs(ends)).max()
            shares[k] = wanted[k] * (np.outer(_SIDES, against).max(axis=1).clip(0) + hidden)
        shares[term, side] = hidden
        against = -direction @ self.fixed
        free = np.isinf(self.fixed_ends) & (np.abs(against) <= rounding)
        fixed = (against * np.where(free, 0.0, self.fixed_ends)).max(axis=0).sum()
        constant = most * self.budget - mu @ cuts.levels + direction @ layout.target + fixed
        if not math.isfinite(constant) or shares.max(axis=1).sum() > _MOST_SHARE * pull:
            return None
        return _Inequality(term, side, constant / pull, known.clip(0) / pull, shares / pull)

    def squared_up(self, mu: Floats) -> Floats:
        """The nearest prices whose g is orthogonal to the fixed columns that it nearly is to."""
        parts = self.fixed[self.cuts.rows].T * (mu * self.cuts.slopes)
        parts = parts[
            np.abs(parts.sum(axis=1)) <= _NEARLY * np.abs(parts).sum(axis=1).max(initial=0)
        ]
        change = np.linalg.lstsq(parts, -parts.sum(axis=1))[0] if len(parts) else 0.0
        return np.maximum(mu * (1 + change), 0)

    def proposal(self, own: Floats, hulls: list[Floats], trial: float) -> Floats | None:
        """The cuts' prices when the most of the `own` columns is used, within the budget."""
        from scipy import sparse
        from scipy.optimize import linprog

        cuts, count = self.cuts, len(own)
        # The variables: own columns, the hulls' corners, fixed columns, residuals, losses, and
        # an excess over the budget, which is dear but keeps the program feasible.
        design = np.hstack([own, *hulls, self.fixed])
        starts = np.cumsum([own.shape[1], *(hull.shape[1] for hull in hulls)])
        place, width = np.arange(design.shape[1] + 2 * count + 1), design.shape[1]
        mixes = (starts[:-1, None] <= place) & (place < starts[1:, None])
        fit = sparse.hstack([design, sparse.eye(count, 2 * count + 1)])
        rows = np.tile(np.arange(len(cuts.rows)), 2)
        entries = np.concatenate([cuts.slopes, -np.ones(len(cuts.rows))])
        where = width + np.concatenate([cuts.rows, count + cuts.rows])
        tangents = sparse.csr_array((entries, (rows, where)), shape=(len(cuts.rows), len(place)))
        used, excess = 1.0 * (place < starts[0]), 1.0 * (place == place[-1])
        spent = 1.0 * (place >= width + count) - 2 * excess
        bounds = np.tile([0.0, np.inf], (len(place), 1))
        bounds[starts[-1] : width] = self.fixed_ends.T
        bounds[width : width + count, 0] = -np.inf
        found = linprog(
            trial * excess - used,
            sparse.vstack([tangents, sparse.csr_array(np.array([spent, used]))]),
            np.append(-cuts.levels, [self.budget, trial]),
            sparse.vstack([fit, sparse.csr_array(1.0 * mixes)]),
            np.append(self.layout.target, np.ones(len(hulls))),
            bounds,
            options={"time_limit": self.monitor.remaining},
        )
        self.monitor.check()  # a solve that was cut short must not read as a bound that fails
        return None if found.status else np.maximum(-found.ineqlin.marginals[:-2], 0)


def _unit(columns: Floats) -> Floats:
    lengths = np.linalg.norm(columns, axis=0)
    return np.asarray(columns / np.where(lengths > 0, lengths, 1.0))


def _stretched(ends: Floats, lengths: Any) -> Floats:
    """`ends * lengths`, where even an infinite amplitude leaves an empty column at 0."""
    return np.asarray(np.where(lengths > 0, ends, 0.0) * lengths)


def _derived(layout: Layout, lengths: list[Floats], reach: Floats) -> Derived:
    """The bounds on each amplitude that its terms' reach implies."""
    problem = layout.separable.problem
    parameters, bounds = problem.parameters, {}
    for p in sorted({block.amplitude for block in layout.blocks if block.amplitude is not None}):
        own = [k for k, block in enumerate(layout.blocks) if block.amplitude == p]
        spans = [layout.blocks[k].size * lengths[k] / layout.units[p] for k in own]
        each = np.array(
            [reach[k] / x[x > 0].min() if x.any() else [0, 0] for k, x in zip(own, spans)]
        )
        # A term bounds its amplitude only while its column is not empty. If every one is, and
        # nothing else depends on the amplitude, any value is as good as the one nearest to 0.
        most = each[[x.all() for x in spans]].min(axis=0, initial=np.inf)
        if not problem.constraints.involved[p] and not np.any(layout.fixed.get(p, 0)):
            most = np.minimum(most, each.max(axis=0))
        given = float(parameters.lower[p]), float(parameters.upper[p])
        low, high = (np.clip(_SIDES * most, *given) + 0.0).tolist()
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
    unit = layout.unit
    sizes = {b.term: unit * z for b, z in zip(layout.blocks, reach) if np.isfinite(z).any()}
    return Derived(bounds, sizes)

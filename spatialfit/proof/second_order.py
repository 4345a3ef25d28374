"""A bound for a small box from one solve at its centre, for terms that share their axes.

Such terms may each choose their own place in the cone relaxation, which is then off by the box's
width. This bound is off by its square, and needs no signs. With the columns A + E(t), the best
amplitudes b for A alone, and any others b + d, the predictor moves by z = E b + (A + E) d, and

    f >= f(b) - u.E b - (A'u + E'u).d + (what f curves above its tangent along z),

u being the downhill slope. Of A'u only rounding and the constraints' prices are left. Let Q R be A
weighted by the root of f's curvature, and w the part of z along Q. Then

    R d = (I + Q'E R^-1)^-1 (w - Q'E b),

so that d is known to first order but for w, which f's curving pays for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.monitor import checkpoint
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import FeasibleSet, minimise
from spatialfit.proof.boxes import Box
from spatialfit.proof.range_columns import RangeColumns
from spatialfit.proof.reduction import Reduced
from spatialfit.proof.windows import Window, window

_MOST_AXES = 3  # every box must be small along all of them, so more would need too many
_INDEPENDENT = 1e-7  # of unit columns; nearer ones would need boxes as narrow as that
_EXACT_NORMS = 4  # of the largest coefficient matrices; the others add little
_SMALL = 1 / 256  # of a piece: columns that still turn too far in so little may never stop
_SOFT = 1e-9  # see `Misfit`: far below any mean that matters to the objective
_ACTIVE = 1e-9  # relative slack up to which a constraint may have a price


@dataclass(frozen=True, eq=False)
class BoxBound:
    """`value` is the objective near the centre, and `axis` the one to cut if the bound may grow.

    `bound` is None where the columns turn too far within the box, or depend on each other.
    """

    bound: float | None = None
    value: float = math.inf
    axis: int | None = None


class _Movement(NamedTuple):
    """The most that these reach on the box."""

    gain: float  # |u.E b|
    shift: float  # |Q'E b|
    lean: float  # |R'^-1 E'u|
    turn: float  # |Q'E R^-1|
    apart: float = 0.0  # by how much lean * shift passes the product of their two vectors


def suits(reduced: Reduced) -> bool:
    """Whether a few axes are shared, by terms that are all range columns, under a loss that
    curves."""
    long = {i for i, axis in enumerate(reduced.axes) if axis.first < axis.last}
    moving = [
        column_set for column_set in reduced.column_sets if long.intersection(column_set.axes)
    ]
    uses = [i for column_set in moving for i in long.intersection(column_set.axes)]
    few = len(set(uses)) < len(uses) and len(set(uses)) <= _MOST_AXES
    smooth = reduced.misfit.criterion.prices is None
    return smooth and few and all(isinstance(column_set, RangeColumns) for column_set in moving)


def bound_box(reduced: Reduced, box: Box, constraints: Constraints, cutoff: float) -> BoxBound:
    while True:
        windows = []
        for columns in (
            column_set for column_set in reduced.column_sets if isinstance(column_set, RangeColumns)
        ):
            if isinstance(found := window(columns, box), int):
                return BoxBound(axis=found)
            windows.append(found)
        result, coarse = BoxBound(), [x for x in windows if np.isinf(x.patch.error).any()]
        if not coarse:
            result, coarse = _bound(reduced, box, constraints, windows, cutoff)
        if not [x for x in coarse if x.patch.improvable and x.columns.enclosure.split([x.piece])]:
            return result


def _bound(
    reduced: Reduced, box: Box, constraints: Constraints, windows: list[Window], cutoff: float
) -> tuple[BoxBound, list[Window]]:
    """Also the windows whose pieces are too coarse for it."""
    centre = _Centre.of(reduced, box, constraints, windows)
    if centre is None:
        return BoxBound(), [each for each in windows if each.is_rough()]
    moved, errors, scores = centre.movements(windows)
    off = _Movement(*np.sum(errors, axis=0))
    bound, scores = (
        centre.bound(_Movement(*np.add(moved, off))),
        scores * (box.shares(reduced.axes) > 0),
    )
    result = BoxBound(bound, centre.value, int(scores.argmax()) if scores.any() else None)
    if (
        bound is None
        and result.axis is not None
        and all(x.share(result.axis) < _SMALL for x in windows)
    ):
        result = BoxBound(None, centre.value)
    if bound is not None and bound >= cutoff:
        return result, []
    room = max(centre.value - cutoff, 1e-7 * centre.value)
    if (
        off.turn > max(moved.turn, 0.1)
        or off.gain > max(moved.gain, room)
        or (centre.bound(moved) or 0) >= cutoff
    ):
        blame = np.array([x.gain / (centre.value or 1) + x.turn for x in errors])
        return result, [x for x, each in zip(windows, blame) if each >= blame.max() / 4]
    return result, []


@dataclass(frozen=True, eq=False)
class _Centre:
    """The solve with the columns A. `x` is b, after the amplitudes of the free columns."""

    reduced: Reduced
    x: Floats
    predictor: Floats
    value: float
    slope: Floats
    sqrt_weights: Floats
    q: Floats
    inverse: Floats  # of R, with rows of 0 for amplitudes that cannot move
    unpriced: float  # |R'^-1 A'u| less the prices
    held: Floats  # the price of each amplitude's own bound
    credit: float  # what the priced constraints' slack gives away

    @classmethod
    def of(
        cls, reduced: Reduced, box: Box, given: Constraints, windows: list[Window]
    ) -> _Centre | None:
        whole, free = _columns(reduced, box, windows), reduced.free.shape[1]
        misfit, solves = reduced.misfit, 1 if reduced.misfit.criterion.quadratic else 8
        checkpoint(solves * (700_000 + whole.size * (20 + whole.shape[1])))
        rows = Constraints(np.pad(given.matrix, [(0, 0), (free, 0)]), given.lower, given.upper)
        endless = np.full(free, np.inf)
        region = FeasibleSet(
            np.concatenate([-endless, box.lower]), np.concatenate([endless, box.upper]), rows
        )
        x = minimise(misfit, reduced.offset, whole, region)
        if x is None:
            return None
        predictor, moving, soft = (
            reduced.offset + whole @ x,
            region.lower < region.upper,
            misfit.softened(_SOFT),
        )
        value, (slope, curvature) = float(soft.total(predictor)), soft.derivatives(predictor)
        q, r = np.linalg.qr(whole[:, moving] * np.sqrt(curvature)[:, None])
        sizes = np.linalg.norm(r, axis=0)
        if (
            math.isinf(value)
            or len(q) < len(sizes)
            or (np.abs(np.diag(r)) <= _INDEPENDENT * sizes).any()
        ):
            return None
        inverse = np.zeros((len(x), len(r)))
        inverse[moving] = np.linalg.inv(r)
        left = _unpriced(region, x, -slope @ whole, inverse)
        return cls(reduced, x, predictor, value, slope, np.sqrt(curvature), q, inverse, *left)

    def movements(self, windows: list[Window]) -> tuple[_Movement, list[_Movement], Floats]:
        """That of the polynomials; what each one's error adds; and how much each axis does."""
        projector, x, inverse = windows[0].columns.enclosure.projector, self.x, self.inverse
        probes = projector.project(
            np.column_stack([-self.slope, self.q * self.sqrt_weights[:, None]])
        )
        probes *= projector.sqrt_weights[:, None]
        # Terms with the same axes and degrees share their polynomials, and so can cancel.
        tables: dict[tuple[tuple[int, ...], tuple[int, ...]], Floats] = {}
        errors, spread = [], np.zeros(len(x))
        for each in windows:
            (seen, error), own = (
                each.seen_by(probes),
                self.reduced.free.shape[1] + each.columns.amplitude,
            )
            key = tuple(each.columns.axes.tolist()), each.columns.enclosure.counts
            if key not in tables:
                tables[key] = np.zeros((len(x), *seen.shape))
            tables[key][own] += seen
            spread[own] += np.abs(seen[1:, 0]).sum()
            along, across, reach = error[0], np.linalg.norm(error[1:]), np.linalg.norm(inverse[own])
            errors.append(_Movement(*np.outer([abs(x[own]), reach], [along, across]).ravel()))
        # By coefficient, probe and amplitude; the constants are A itself.
        seen = np.moveaxis(
            np.concatenate([table[:, 1:] for table in tables.values()], axis=1), 0, -1
        )
        # An amplitude that its bound holds all over the box cannot gain by leaving it.
        leans = (seen[:, 0] * (spread > self.held)) @ inverse
        gains, shifts, turns = (
            np.abs(seen[:, 0] @ x),
            seen[:, 1:] @ x,
            _norms(seen[:, 1:] @ inverse),
        )
        lean, shift = np.linalg.norm(leans, axis=1), np.linalg.norm(shifts, axis=1)
        apart = lean.sum() * shift.sum() - np.abs(leans @ shifts.T).sum()
        effects = turns + shift / math.sqrt(self.value or 1) + gains / (self.value or 1)
        scores, start = np.zeros(len(self.reduced.axes)), 0
        for axes, counts in tables:
            varies = np.indices(counts).reshape(len(counts), -1)[:, 1:] > 0
            scores[list(axes)] += varies @ effects[start : (start := start + varies.shape[1])]
        return _Movement(gains.sum(), shift.sum(), lean.sum(), turns.sum(), apart), errors, scores

    def bound(self, moved: _Movement) -> float | None:
        if not moved.turn < 1:
            return None
        price = (moved.lean + self.unpriced) / (1 - moved.turn)
        second = price * moved.shift - moved.apart + self._curving(price)
        found = self.value - self.credit - moved.gain - second
        return max(float(found), 0.0)

    def _curving(self, price: float) -> float:
        """The most by which `price * |w|` can exceed what f curves above its tangent."""
        misfit = self.reduced.misfit.softened(_SOFT)
        if misfit.criterion.quadratic:
            return price**2 / 2
        # No point is pushed harder than `push`. If its slope has grown that much by `far`, then
        # by convexity it gains less than their product.
        leverage = np.linalg.norm(self.q, axis=1)
        push, far = (
            price * self.sqrt_weights * leverage,
            2 * price * leverage / np.where(self.sqrt_weights > 0, self.sqrt_weights, 1),
        )
        below, above = (misfit.derivatives(self.predictor + side * far)[0] for side in (-1, 1))
        grown = np.minimum(self.slope - below, above - self.slope) + 1e-14 * np.abs(self.slope)
        return 2 * price**2 * math.sqrt(self.q.shape[1]) if (grown >= push).all() else math.inf


def _columns(reduced: Reduced, box: Box, windows: list[Window]) -> Floats:
    """The free columns, and then A."""
    projector, columns = (
        windows[0].columns.enclosure.projector,
        np.zeros((len(reduced.offset), reduced.amplitudes)),
    )
    for each in windows:
        columns[each.columns.enclosure.touched, each.columns.amplitude] += each.mean()
    columns = projector.project(columns * projector.sqrt_weights[:, None])
    for column_set in (x for x in reduced.column_sets if not isinstance(x, RangeColumns)):
        column = column_set.column(tuple(box.low[column_set.axes].tolist()))
        columns[:, column_set.amplitude] += column.scale * column.unit
    return np.hstack([reduced.free, columns])


def _norms(matrices: Floats) -> Floats:
    """At least the spectral norm of each."""
    norms = np.sqrt(np.einsum("cij,cij->c", matrices, matrices))
    largest = np.argsort(-norms)[: _EXACT_NORMS if matrices.size else 0]
    norms[largest] = np.linalg.svd(matrices[largest], compute_uv=False).max(axis=1, initial=0)
    return np.asarray(norms)


def _unpriced(
    region: FeasibleSet, x: Floats, dual: Floats, inverse: Floats
) -> tuple[float, Floats, float]:
    """`unpriced`, `held` and `credit` of a `_Centre`."""
    from scipy.optimize import nnls

    rows, limits = region.constraints.one_sided()
    slack, each = limits - rows @ x, np.eye(len(x))
    near = slack <= _ACTIVE * (np.abs(rows) @ np.abs(x))
    rows = np.vstack([rows[near], -each[x <= region.lower], each[x >= region.upper]])
    if not len(rows) or not inverse.size:
        return float(np.linalg.norm(dual @ inverse)), np.zeros(len(x)), 0.0
    prices = nnls((rows @ inverse).T, dual @ inverse, maxiter=50 * len(rows))[0]
    left = np.linalg.norm((dual - prices @ rows) @ inverse)
    held = prices[near.sum() :] @ np.abs(rows[near.sum() :])
    return float(left), held, float(prices[: near.sum()] @ np.maximum(slack[near], 0))

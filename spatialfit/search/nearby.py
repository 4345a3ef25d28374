"""A bound for a small box from one solve at its centre, for terms that share their axes.

Such terms may each choose their own place in the cone relaxation, which is then off by the box's
width. This bound is off by its square, and needs no signs. With the columns A + E(t), the best
amplitudes b for A alone, and any others b + d, the predictor moves by z = E b + (A + E) d, and

    f >= f(b) - u.E b - (A'u + E'u).d + (what f curves above its tangent along z),

u being the downhill slope. Of A'u only rounding and the constraints' prices are left. While E is
small beside A, d is limited by the part of z in A's span, which the curving then pays for.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.numerics import chebyshev
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import Region, minimise
from spatialfit.search.atlas import Atlas
from spatialfit.search.curves import Curve
from spatialfit.search.reduction import Reduced
from spatialfit.search.space import Box

_MOST_AXES = 3  # every box must be small along all of them, so more would need too many
_INDEPENDENT = 1e-7  # of unit columns; nearer ones would need boxes as narrow as that
_SMALL = 1 / 256  # of each axis: a box this small in which the columns still turn is left
_EXACT_NORMS = 6  # of the largest coefficient matrices; the others add little


@dataclass(frozen=True, eq=False)
class Verdict:
    """`value` is the objective near the centre. Without an `axis` to cut, this bound is no use."""

    bound: float = 0.0
    value: float = math.inf
    axis: int | None = None


@dataclass(frozen=True, eq=False)
class _Local:
    """A curve on the one chart that holds the box."""

    curve: Curve
    chart: int
    narrowing: list[Floats]

    @property
    def atlas(self) -> Atlas:
        return self.curve.atlas

    def seen_by(self, probes: Floats) -> Floats:
        """The coefficients on the box of each probe's product with the column, probes first."""
        whole = self.atlas.charts[self.chart].patch.coefficients
        self.atlas.meter.spend(80_000 + whole.size * (1 + probes.shape[1] / 12))
        flat = probes[self.atlas.touched].T @ whole.reshape(-1, whole.shape[-1]).T
        return chebyshev.transformed(flat.reshape(-1, *whole.shape[:-1]), self.narrowing)

    def mean(self) -> Floats:
        found = self.atlas.charts[self.chart].patch.coefficients
        for matrix in self.narrowing:
            found = matrix[0] @ found.reshape(len(matrix), -1)
        return found

    @property
    def error(self) -> Floats:
        return self.atlas.charts[self.chart].patch.error


def suits(reduced: Reduced) -> bool:
    """Whether a few axes are shared, by terms that are all curves, under a loss that curves."""
    moving = [
        x
        for x in reduced.families
        if any(reduced.axes[i].first < reduced.axes[i].last for i in x.axes)
    ]
    uses = [i for x in moving for i in x.axes if reduced.axes[i].first < reduced.axes[i].last]
    smooth = reduced.misfit.criterion.prices is None
    few = len(set(uses)) < len(uses) and len(set(uses)) <= _MOST_AXES
    return smooth and few and all(isinstance(family, Curve) for family in moving)


def judge(reduced: Reduced, box: Box, constraints: Constraints, cutoff: float) -> Verdict:
    while True:
        locals_ = []
        for curve in (family for family in reduced.families if isinstance(family, Curve)):
            found = _local(curve, box)
            if isinstance(found, int):
                return Verdict(axis=found)
            locals_.append(found)
        coarse = [x for x in locals_ if np.isinf(x.error).any()]
        verdict = Verdict()
        if not coarse:
            verdict, coarse = _Centre(reduced, box, constraints, locals_).verdict(cutoff)
        if not [x for x in coarse if x.atlas.split([x.chart])]:
            return verdict


def _local(curve: Curve, box: Box) -> _Local | int:
    """Or the axis along which the box passes from one chart into another."""
    atlas, low, high = curve.atlas, box.low[curve.axes], box.high[curve.axes]
    charts = atlas.overlapping(low, high)
    outside = (atlas.lows[charts] > low) | (atlas.highs[charts] < high)
    if outside.any(axis=1).all():
        return int(curve.axes[outside.sum(axis=0).argmax()])
    index = int(charts[outside.any(axis=1).argmin()])
    first, last = (atlas.charts[index].local(atlas.values(x)) for x in (low, high))
    return _Local(
        curve,
        index,
        [
            chebyshev.narrowing(np.array(a), np.array(b), n)
            for a, b, n in zip(first, last, atlas.counts)
        ],
    )


class _Centre:
    def __init__(
        self, reduced: Reduced, box: Box, constraints: Constraints, locals_: list[_Local]
    ) -> None:
        self.reduced, self.box, self.constraints, self.locals = reduced, box, constraints, locals_
        self.frame = locals_[0].atlas.frame
        columns = np.zeros((len(reduced.offset), reduced.amplitudes))
        for each in locals_:
            columns[each.atlas.touched, each.curve.amplitude] += each.mean()
        self.columns = self.frame.project(columns * self.frame.root[:, None])
        for family in (x for x in reduced.families if not isinstance(x, Curve)):
            column = family.column(tuple(box.low[family.axes].tolist()))
            self.columns[:, family.amplitude] += column.scale * column.unit
        self.moving = box.lower < box.upper

    def verdict(self, cutoff: float) -> tuple[Verdict, list[_Local]]:
        """Also the curves whose charts are too coarse for it."""
        reduced, box, misfit = self.reduced, self.box, self.reduced.misfit
        free, whole = reduced.free.shape[1], np.hstack([reduced.free, self.columns])
        solves = 1 if misfit.criterion.quadratic else 8
        reduced.meter.spend(solves * (800_000 + whole.size * (20 + whole.shape[1])))
        endless = np.full(free, np.inf)
        rows = np.hstack([np.zeros((len(self.constraints), free)), self.constraints.matrix])
        limits = Constraints(rows, self.constraints.lower, self.constraints.upper)
        region = Region(np.r_[-endless, box.lower], np.r_[endless, box.upper], limits)
        x = minimise(misfit, reduced.offset, whole, region)
        if x is None:
            return Verdict(), []
        predictor = reduced.offset + whole @ x
        value, (slope, curvature) = float(misfit.total(predictor)), misfit.derivatives(predictor)
        moving, root = region.lower < region.upper, np.sqrt(curvature)
        q, r = np.linalg.qr(whole[:, moving] * root[:, None])
        sizes = np.linalg.norm(r, axis=0)
        if (
            len(q) < len(sizes)
            or not (np.abs(np.diag(r)) > _INDEPENDENT * sizes).all()
            or math.isinf(value)
        ):
            return self._unless_small(Verdict(0.0, value), box.shares(reduced.axes)), self._rough()
        inverse = np.zeros((len(x), len(r)))
        inverse[moving] = np.linalg.inv(r)
        left, credit = _unpriced(region, x, -slope @ whole, inverse)

        # For each of the columns' coefficients: u.E b, Q'E b, R'^-1 E'u and Q'E R^-1.
        probes = (
            self.frame.project(np.column_stack([-slope, q * root[:, None]]))
            * self.frame.root[:, None]
        )
        groups: dict[tuple[object, ...], Floats] = {}
        for each in self.locals:
            seen = each.seen_by(probes)
            key = (*each.curve.axes, seen.shape)
            table = groups.setdefault(key, np.zeros((*seen.shape[1:], len(seen), len(x))))
            table[..., free + each.curve.amplitude] += np.moveaxis(seen, 0, -1)
        scores, sums = np.zeros(len(box.low)), np.zeros(4)
        for key, table in groups.items():
            shape, flat = table.shape[:-2], table.reshape(-1, *table.shape[-2:])[1:]
            turns = flat[:, 1:] @ inverse
            norms = np.sqrt(np.einsum("cij,cij->c", turns, turns))
            largest = np.argsort(-norms)[: _EXACT_NORMS if len(r) else 0]
            norms[largest] = np.linalg.svd(turns[largest], compute_uv=False).max(axis=1, initial=0)
            shifts = np.linalg.norm(flat[:, 1:] @ x, axis=1)
            gains = np.abs(flat[:, 0] @ x)
            sums += [
                gains.sum(),
                shifts.sum(),
                np.linalg.norm(flat[:, 0] @ inverse, axis=1).sum(),
                norms.sum(),
            ]
            degrees = np.indices(shape).reshape(len(shape), -1)[:, 1:] > 0
            size = value or 1.0
            scores[list(key[:-1])] += degrees @ (norms + shifts / math.sqrt(size) + gains / size)  # type: ignore[index]
        errors = [self._error(each, x, slope, root, inverse) for each in self.locals]

        def bound(gain: float, shift: float, lean: float, turn: float) -> float:
            if not turn < 1:
                return -math.inf
            price = (lean + left) / (1 - turn)
            return value - credit - gain - price * shift - self._curving(predictor, q, root, price)

        off = np.sum(errors, axis=0)
        exact, found = bound(*sums), bound(*(sums + off))
        verdict = Verdict(
            max(found, 0.0), value, int((scores * (box.shares(reduced.axes) > 0)).argmax())
        )
        if found >= cutoff:
            return verdict, []
        if (
            exact >= cutoff
            or off[3] > max(sums[3], 0.1)
            or off[0] > max(sums[0], value - cutoff, value * 1e-7)
        ):
            blame = [e[0] / (value or 1.0) + e[3] for e in errors]
            coarse = [
                x
                for x, b in zip(self.locals, blame)
                if b >= max(blame) / 4 and x.atlas.charts[x.chart].patch.improvable
            ]
            if coarse:
                return verdict, coarse
        widths = box.shares(reduced.axes)
        if not widths[verdict.axis] or not scores.any():
            return Verdict(verdict.bound, value), []
        return (verdict if found > -math.inf else self._unless_small(verdict, widths)), []

    def _rough(self) -> list[_Local]:
        """Charts whose error is as large as their column say nothing of the columns' rank."""
        return [x for x in self.locals if x.atlas.length(x.error) > 0.1 * x.atlas.length(x.mean())]

    @staticmethod
    def _unless_small(verdict: Verdict, widths: Floats) -> Verdict:
        if verdict.axis is not None and widths[verdict.axis] > _SMALL:
            return verdict
        return Verdict(verdict.bound, verdict.value)

    def _error(
        self, each: _Local, x: Floats, slope: Floats, root: Floats, inverse: Floats
    ) -> Floats:
        """What a chart's error adds to the four sums."""
        error, own = np.zeros(len(root)), self.reduced.free.shape[1] + each.curve.amplitude
        error[each.atlas.touched] = each.error * self.frame.root[each.atlas.touched]
        # Projecting out the free columns cannot lengthen it, but may move it to any point.
        length = (
            float(np.linalg.norm(error)) * root.max()
            if self.frame.free.size
            else np.linalg.norm(error * root)
        )
        along, reach = (
            float(error @ np.abs(self.frame.project(slope.copy()))),
            np.linalg.norm(inverse[own]),
        )
        return np.array([abs(x[own]) * along, abs(x[own]) * length, along * reach, length * reach])

    def _curving(self, predictor: Floats, q: Floats, root: Floats, price: float) -> float:
        """The most that `price` times the length of z in A's span can exceed the curving by."""
        misfit = self.reduced.misfit
        if misfit.criterion.quadratic:
            return price**2 / 2
        # No point is pushed harder than `push`; if its slope has grown that much by `far`, then
        # by convexity it gains less than their product.
        leverage = np.linalg.norm(q, axis=1)
        push, far = price * root * leverage, 2 * price * leverage / np.where(root > 0, root, 1)
        soft = misfit.softened(1e-9)
        slopes = [soft.derivatives(predictor + side * far)[0] for side in (-1, 0, 1)]
        rounding = 1e-14 * np.abs(slopes[1])
        if (np.diff(slopes, axis=0) + rounding < push).any():
            return math.inf
        return 2 * price**2 * math.sqrt(q.shape[1])


def _unpriced(region: Region, x: Floats, pull: Floats, inverse: Floats) -> tuple[float, float]:
    """The length of the pull that no bound or constraint holds, and what their slack gives away."""
    from scipy.optimize import nnls

    rows, limits = region.constraints.one_sided()
    near = limits - rows @ x <= 1e-9 * (np.abs(rows) @ np.abs(x))
    held = np.eye(len(x))
    rows = np.vstack([rows[near], -held[x <= region.lower], held[x >= region.upper]])
    slack = np.r_[
        np.maximum(limits[near] - rows[: near.sum()] @ x, 0), np.zeros(len(rows) - near.sum())
    ]
    if not len(rows) or not inverse.size:
        return float(np.linalg.norm(pull @ inverse)), 0.0
    prices = nnls((rows @ inverse).T, pull @ inverse, maxiter=50 * len(rows))[0]
    return float(np.linalg.norm((pull - prices @ rows) @ inverse)), float(prices @ slack)

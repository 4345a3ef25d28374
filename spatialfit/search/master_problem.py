"""The restricted master problem of column generation: the best conic combination of a few columns.

    minimise f(offset + F c + V x)   over x >= 0 and any c

V has the working set's unit columns, and F the fixed columns of unbounded amplitudes. Side rows,
which carry the amplitudes' bounds and constraints, are quadratic penalties, so that there is always
an answer. No bound relies on that answer being the best: any dual vector gives a valid one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.monitor import checkpoint
from spatialfit.numerics.convex import down_the_tails, newton
from spatialfit.numerics.misfit import Misfit
from spatialfit.numerics.piecewise import vertex
from spatialfit.search.amplitudes import SideRows
from spatialfit.search.projector import Projector
from spatialfit.search.reduction import Reduced

_HEAVY = 1e4  # a row is then met to 1e-8, and the other rows keep 12 digits
_DEPTH = 1e-16  # working weights down to which a tail is followed: a certificate leaves those out
_SOFT = 1e-2  # the first softness of `newton`, under which any start is finite


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """The best `amounts` (members,), and the `predictor` (rows,) that they give.

    Attributes:
        dual: (rows,). Half the objective's negative gradient there.
        base: Any predictor p has an objective of at least `base - 2 * dual @ (p - offset)`.
        prices: The side rows' multipliers.
        penalty: What the side rows add to the objective. It is large if they cannot be met.
        misfit: The objective, as it was softened.
    """

    amounts: Floats
    predictor: Floats
    dual: Floats
    base: float
    prices: Floats
    penalty: float
    misfit: Misfit


def solve_master(
    reduced: Reduced, vectors: Floats, side: SideRows, near: MasterSolution | None
) -> MasterSolution:
    """`vectors` (members, rows) are the columns. Newton's method begins where `near` ended."""
    misfit, count, extra = reduced.misfit, len(vectors), len(side.rows)
    matrix, weights = vectors.T, np.empty(0)
    if extra:
        sizes = [np.median(np.abs(row[row != 0])) if row.any() else 1 for row in side.rows]
        weights = _HEAVY / np.array(sizes)
        matrix = np.hstack([matrix, np.zeros((len(matrix), extra))])
    heavy = np.hstack([side.rows * weights[:, None], np.diag(side.slacks)])
    work = 60_000 + matrix.size * (4 + count / 4)
    if misfit.criterion.quadratic:
        checkpoint(work)
        x = _nnls(heavy, side.limits * weights, matrix, misfit.measured)
        predictor = matrix @ x
        dual, prices = misfit.measured - predictor, heavy @ x - side.limits * weights
        base = float(dual @ dual + 2 * dual @ predictor)
    elif misfit.criterion.prices:
        checkpoint(20 * work)
        x, predictor, dual, prices = _by_linear_program(
            reduced, heavy, side.limits * weights, matrix
        )
        base = 2 * float(dual @ (misfit.measured - reduced.offset))
    else:
        begin = misfit.first_guess() if near is None else near.predictor
        x, predictor, misfit, prices = _by_newton(
            reduced, heavy, side.limits * weights, matrix, begin
        )
        dual = -misfit.derivatives(predictor)[0] / 2
        base = float(misfit.total(predictor) + 2 * dual @ (predictor - reduced.offset))
        if not math.isfinite(base):
            predictor, dual, base, prices = misfit.first_guess(), 0 * dual, 0.0, 0 * prices
    penalty = abs(float(prices @ (heavy @ x - side.limits * weights)))
    prices = np.where(x[count:] > 0, 0.0, prices * weights)
    return MasterSolution(x[:count], predictor, dual, base, prices, penalty, misfit)


def _nnls(heavy: Floats, limits: Floats, matrix: Floats, target: Floats) -> Floats:
    from scipy.optimize import nnls

    if len(heavy):
        matrix, target = np.vstack([heavy, matrix]), np.concatenate([limits, target])
    try:
        if matrix.shape[1]:
            return np.asarray(nnls(matrix, target, maxiter=10 * matrix.shape[1] + 50)[0])
    except (RuntimeError, ValueError):  # a failed solve only costs time
        pass
    return np.zeros(matrix.shape[1])


def _by_linear_program(
    reduced: Reduced, heavy: Floats, limits: Floats, matrix: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    misfit, free, width = reduced.misfit, reduced.free, matrix.shape[1]
    assert misfit.criterion.prices is not None
    whole = np.block([[matrix, free], [heavy, np.zeros((len(heavy), free.shape[1]))]])
    lower = np.concatenate([np.zeros(width), np.full(free.shape[1], -np.inf)])
    size = float(misfit.weights.max())
    weights = np.concatenate([misfit.weights, np.full(len(heavy), size)])
    target = np.concatenate([misfit.measured - reduced.offset, limits])
    bounds = lower, np.full(len(lower), np.inf)
    found = vertex(
        whole, target, weights, misfit.criterion.prices, *bounds, whole[:0], lower[:0], len(matrix)
    )
    x, dual = (0 * bounds[0].clip(0), 0 * target) if found is None else (found.x, found.dual / 2)
    count = len(matrix)
    return x[:width], reduced.offset + whole[:count] @ x, dual[:count], -dual[count:]


def _by_newton(
    reduced: Reduced, heavy: Floats, limits: Floats, matrix: Floats, begin: Floats
) -> tuple[Floats, Floats, Misfit, Floats]:
    misfit, free, width = reduced.misfit.softened(_SOFT), reduced.free, matrix.shape[1]
    whole, offset = np.hstack([matrix, free]), reduced.offset
    guess = misfit.first_guess()
    size = math.sqrt(np.mean(misfit.working(guess)[0] ** 2)) or 1.0  # of a weighted unit column
    heavy, limits = heavy * size, limits * size

    def fitted(sqrt_weights: Floats, target: Floats) -> Floats:
        checkpoint(300_000 + whole.size * (10 + width / 4))
        columns, weighted = (misfit.weighted(x.T, sqrt_weights).T for x in (matrix, free))
        projector = Projector.of(sqrt_weights, weighted)
        x = _nnls(
            heavy, limits, projector.project(columns.copy()), projector.project(target.copy())
        )
        rest = np.linalg.lstsq(weighted, target - columns @ x)[0] if free.shape[1] else x[:0]
        return np.concatenate([x, rest])

    def step(x: Floats, sqrt_weights: Floats, residual: Floats) -> Floats:
        return fitted(sqrt_weights, residual + misfit.weighted(whole @ x, sqrt_weights)) - x

    def penalty(x: Floats) -> float:
        return float(np.square(heavy @ x[:width] - limits).sum())

    def from_(predictor: Floats) -> Floats:
        sqrt_weights, residual = misfit.working(predictor)
        return fitted(
            sqrt_weights, sqrt_weights * (predictor - offset) + residual * (predictor is not guess)
        )

    def value(x: Floats) -> float:
        return float(misfit.total(offset + whole @ x))

    x = from_(begin)
    if not value(x) <= 2 * float(misfit.total(begin)):  # the step overshot
        x = min(x, from_(guess), from_(0 * guess + guess.mean()), key=value)
    x, misfit = newton(reduced.misfit, offset, whole, x, step, penalty, to_convergence=False)
    if misfit.link.wrapper:
        x = down_the_tails(
            misfit, offset, whole, x, step, lambda x: x[:width].min(initial=0) >= 0, _DEPTH, penalty
        )
    return x[:width], offset + whole @ x, misfit, (heavy @ x[:width] - limits) * size

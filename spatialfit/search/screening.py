"""Fit a whole block of grid points at once, with no constraints and with few of the bounds.

A *table* is one grid point's design: a row for each amplitude and then the offset, and a column for
each measured point. Such a fit is no higher than the true one, so it rules most points out.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.monitor import checkpoint
from spatialfit.numerics.least_squares import r_factor
from spatialfit.numerics.misfit import Misfit

_STEPS = 12  # twice what a usual point needs; the others are then solved one by one
_SETTLED = 1e-9  # what a further step may gain, relatively: a hundredth of the gap
_STILL = 0.1  # of a log or logit. Down a tail it moves by 1 a step, and predicts too little
_SHORTENINGS = 5  # of a step, each to a quarter
_WORTH_CHOLESKY = 20_000  # numbers, below which its checks cost more than a QR
_WIDEST = 1000  # columns at which it takes a second, too long to wait for Ctrl-C
_MOST_AMPLIFICATION = 1e6  # of rounding, which leaves a sum of squares about 10 digits
_DEPENDENT = 1e-12  # a pivot of unit columns


def newton_fits(misfit: Misfit, tables: Floats) -> tuple[Floats, Floats]:
    """The objectives (batch,) and amplitudes (batch, k) by Newton's method, with no limits.

    The objective is 0 where it did not converge.
    """
    objectives, amplitudes = np.zeros(len(tables)), np.zeros((len(tables), tables.shape[1] - 1))
    if tables.shape[1] == 1:
        return misfit.total(tables[:, 0]), amplitudes
    if misfit.criterion.prices or misfit.has_edges or not len(tables):
        return objectives, amplitudes
    guess, open_ = misfit.first_guess(), np.arange(len(tables))
    sqrt_weights = misfit.working(guess)[0]
    with np.errstate(all="ignore"):
        target = sqrt_weights * (guess - tables[:, -1])
        amplitudes = _step(misfit, tables[:, :-1], sqrt_weights, target)[0]
        predictor = tables[:, -1] + (amplitudes[:, None] @ tables[:, :-1])[:, 0]
        value = misfit.total(predictor)
        for _ in range(_STEPS):
            checkpoint()
            columns = tables[open_, :-1]
            step, predicted_gain = _step(misfit, columns, *misfit.working(predictor))
            change = (step[:, None] @ columns)[:, 0]
            settled = (predicted_gain <= _SETTLED * value) & np.isfinite(value)
            if misfit.link.wrapper:
                settled &= np.abs(change).max(axis=1) < _STILL
            objectives[open_[settled]] = (value - 2 * predicted_gain)[settled]
            amplitudes[open_[settled]] += step[settled]
            open_, predictor, value = open_[~settled], predictor[~settled], value[~settled]
            change, step = change[~settled], step[~settled]
            if not len(open_):
                break
            for _ in range(_SHORTENINGS):
                trial = misfit.total(predictor + change)
                if not (worse := ~(trial <= value)).any():
                    break
                change[worse] /= 4
                step[worse] /= 4
            predictor[~worse] += change[~worse]
            amplitudes[open_[~worse]] += step[~worse]
            value = np.where(worse, value, trial)
    return objectives, amplitudes


def _step(
    misfit: Misfit, columns: Floats, sqrt_weights: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """For each design, Newton's step (batch, k) and the gain that it predicts."""
    weighted = misfit.weighted(columns, np.atleast_2d(sqrt_weights)[:, None, :])
    factors = triangles(np.concatenate([weighted, residual[:, None, :]], axis=1))
    return back_substitute(factors), np.square(factors[:, :-1, -1]).sum(axis=1)


def held_fits(
    factors: Floats, solved: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Least squares with the amplitudes held that are at a bound in a `solved` neighbour.

    `factors` are from `triangles`. Returns a lower estimate of each bounded minimum, by duality:
    the sum of squares, less twice what the held amplitudes could gain to first order. Then the
    amplitudes (batch, k).
    """
    held = (solved <= lower) | (solved >= upper)
    free, pinned = factors[:, :, :-1][:, :, ~held], factors[:, :, :-1][:, :, held]
    count = free.shape[2]
    with np.errstate(all="ignore"):
        target = factors[:, :, -1] - pinned @ solved[held]
        refactored = r_factor(np.dstack([free, target, pinned]))
        rest = refactored[:, count, count:]
        slopes = rest[:, :1] * rest[:, 1:]
        gain = slopes * (np.where(slopes > 0, upper[held], lower[held]) - solved[held])
        estimates = rest[:, 0] ** 2 - 2 * np.where(slopes == 0, 0, gain).sum(axis=1)
    amplitudes = np.tile(solved, (len(factors), 1))
    amplitudes[:, ~held] = back_substitute(refactored[:, : count + 1, : count + 1])
    return np.where(np.isfinite(estimates), estimates, 0.0), amplitudes


def back_substitute(factors: Floats) -> Floats:
    """The least-squares amplitudes (batch, k) from R factors whose last column is the target."""
    with np.errstate(all="ignore"):
        matrix = np.nan_to_num(factors[:, :-1, :-1], posinf=0, neginf=0)
        target = np.nan_to_num(factors[:, :-1, -1:], posinf=0, neginf=0)
        scale = np.abs(matrix).max(axis=1, keepdims=True, initial=0)
        scale[scale < 1e-290] = 1
        matrix = matrix / scale
        regular = (np.abs(np.einsum("gii->gi", matrix)) > _DEPENDENT).all(axis=1)
        x = np.zeros(target.shape)
        x[regular] = np.linalg.solve(matrix[regular], target[regular])
        if not regular.all():
            x[~regular] = np.linalg.pinv(matrix[~regular], rcond=_DEPENDENT) @ target[~regular]
        return np.asarray(x[..., 0] / scale[:, 0])


def triangles(tables: Floats) -> Floats:
    """The R factor of each table's transpose, square even where there are fewer points than
    rows."""
    if tables.size > _WORTH_CHOLESKY and tables.shape[1] <= _WIDEST:
        with np.errstate(all="ignore"):
            return triangles_from(tables @ tables.mT, tables.__getitem__)
    return _by_qr(tables)


def triangles_from(gram: Floats, tables: Callable[[Mask], Floats]) -> Floats:
    """The same from the tables' Gram matrices, but for the `tables` that are ill-conditioned."""
    factors, rest = np.zeros_like(gram), np.ones(len(gram), dtype=bool)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        factors, rest = _by_cholesky(gram)
    if rest.any():
        factors[rest] = _by_qr(tables(rest))
    return factors


def _by_qr(tables: Floats) -> Floats:
    factors = r_factor(tables.mT)
    return np.pad(factors, [(0, 0), (0, tables.shape[1] - factors.shape[1]), (0, 0)])


def _by_cholesky(gram: Floats) -> tuple[Floats, Mask]:
    """Several times faster than QR, and which tables are too ill-conditioned for it."""
    sizes = np.sqrt(np.einsum("gii->gi", gram))
    scale = np.where(sizes > 0, sizes, 1)
    gram = gram / (scale[:, :, None] * scale[:, None, :])
    np.einsum("gii->gi", gram)[sizes == 0] = 1
    is_singular = np.zeros(len(gram), dtype=bool)
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:  # one singular table need not send the others to QR
        is_singular = np.linalg.eigvalsh(gram)[:, 0] < 1 / _MOST_AMPLIFICATION
        lower = np.linalg.cholesky(
            np.where(is_singular[:, None, None], np.eye(gram.shape[1]), gram)
        )
    amplification = np.square(np.linalg.inv(lower)).sum(axis=(1, 2))
    return lower.mT * sizes[:, None, :], is_singular | ~(amplification <= _MOST_AMPLIFICATION)

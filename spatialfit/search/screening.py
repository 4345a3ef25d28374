"""Lower bounds for a block of grid points at once, from Newton's method without any limits."""

from __future__ import annotations

import math

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.links import IDENTITY
from spatialfit.monitor import checkpoint
from spatialfit.numerics.misfit import Misfit
from spatialfit.search.grid_walk import triangles

_STEPS = 12  # twice what a usual point needs; the others are then solved one by one
_SETTLED = 1e-9  # what a further step may promise, relatively: a hundredth of the gap
_STILL = 0.1  # of a log or logit. Down a tail it moves by 1 a step, and promises too little
_SHORTENINGS = 5  # of a step, each to a quarter


def lower_bounds(misfit: Misfit, tables: Floats) -> Floats:
    """Each table's least objective with free amplitudes; 0 where that was not found."""
    scores = np.where(np.isfinite(tables).all(axis=(1, 2)), 0.0, math.inf)
    open_ = np.flatnonzero(scores == 0)
    if tables.shape[1] == 1:
        return np.maximum(scores, misfit.total(tables[:, 0]))
    if misfit.criterion.prices or misfit.has_edges or not len(open_):
        return scores
    guess, offsets = misfit.first_guess(), tables[open_, -1]
    sqrt_weights = misfit.working(guess)[0]
    with np.errstate(all="ignore"):
        predictor = (
            offsets + _step(tables[open_, :-1], sqrt_weights, sqrt_weights * (guess - offsets))[0]
        )
        value = misfit.total(predictor)
        for _ in range(_STEPS):
            checkpoint()
            change, predicted_gain = _step(tables[open_, :-1], *misfit.working(predictor))
            settled = (predicted_gain <= _SETTLED * value) & np.isfinite(value)
            if misfit.link != IDENTITY:
                settled &= np.abs(change).max(axis=1) < _STILL
            scores[open_[settled]] = (value - 2 * predicted_gain)[settled]
            open_ = open_[~settled]
            predictor, change, value = predictor[~settled], change[~settled], value[~settled]
            if not len(open_):
                break
            for _ in range(_SHORTENINGS):
                trial = misfit.total(predictor + change)
                if (trial <= value).all():
                    break
                change[trial > value] /= 4
            better = trial <= value
            predictor[better] += change[better]
            value = np.where(better, trial, value)
    return scores


def _step(columns: Floats, sqrt_weights: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """For each design, the Newton step's change of the predictor and what it promises."""
    weighted = columns * np.atleast_2d(sqrt_weights)[:, None, :]
    scale = np.linalg.norm(weighted, axis=2, keepdims=True)
    scale[scale == 0] = 1
    square = triangles(np.concatenate([weighted / scale, residual[:, None, :]], axis=1))
    dual = square[:, :-1, -1:]
    inverse = np.linalg.pinv(np.nan_to_num(square[:, :-1, :-1], posinf=0, neginf=0), rcond=1e-12)
    return (inverse @ dual / scale * columns).sum(axis=1), (dual**2).sum(axis=(1, 2))

"""Gather what the intervals of a prediction need from a fit, so that it can be saved with it."""

from __future__ import annotations

import math
import warnings

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.criteria.links import IDENTITY
from spatialfit.inference.fitted_model import FittedModel
from spatialfit.inference.intervals import Profile
from spatialfit.inference.standard_errors import MAX_LISTED, Covariance
from spatialfit.inference.statistics import count_observations, is_estimated
from spatialfit.inference.uncertainty import Uncertainty
from spatialfit.prediction.intervals import Alternative, Sampling
from spatialfit.storage.nesting import nested

_ALTERNATIVES = 4  # of each parameter, across its interval; each costs a whole prediction


def sampling_of(
    fitted_model: FittedModel, covariance: Covariance, uncertainty: Uncertainty
) -> Sampling | None:
    """The uncertainty of the model's own parameters; None if their covariance is not known."""
    problem, positions, matrix = fitted_model.problem, covariance.listed, covariance.matrix
    if matrix is None or (generalised := covariance.generalised) is None:
        return None
    parameters, values = problem.parameters, fitted_model.values
    residual = max(count_observations(problem) - covariance.estimated, 1)
    has_spread = problem.model.criterion.scaled or any(x.refs for x in problem.model.arguments)
    freedom, inflation = residual if has_spread else math.inf, 1.0
    if uncertainty.blocked and uncertainty.drawn:
        matrix = _bootstrap_covariance(fitted_model, uncertainty, positions)
        freedom = uncertainty.drawn.units - 1
    elif (found := fitted_model.freedom) and not np.isnan(found.residual).all():
        least = np.nanargmin(found.residual)
        freedom, inflation = found.residual[least], found.nominal[least] / found.residual[least]
    elif fitted_model.unknowns and has_spread:
        inflation = count_observations(problem) / residual

    # The covariance says nothing of a radius, or of a scale at its bound. Its profile does.
    has_variance = np.zeros(len(parameters), dtype=bool)
    has_variance[positions] = (matrix if uncertainty.blocked else generalised).diagonal() > 0
    matters = is_estimated(parameters) & ~covariance.idle[: len(parameters)]
    matters &= values[: len(parameters)] != 0
    alternatives, held = [], []
    for p in np.flatnonzero(matters & ~has_variance).tolist():
        profile = uncertainty.intervals[p] if uncertainty.intervals else None
        if isinstance(profile, Profile):
            alternatives += _alternatives(fitted_model, profile)
        else:
            held.append(parameters[p].name)
    random = (item for item in parameters.items if item.estimate.random)
    if len(parameters) > MAX_LISTED:
        held += dict.fromkeys(f"the levels of {item.estimate.name}" for item in random)
    is_partial = (
        not uncertainty.blocked and (has_variance[positions] & np.isnan(matrix.diagonal())).any()
    )
    effects = fitted_model.unknowns.effects if fitted_model.unknowns else ()
    return Sampling(
        names=[parameters[p].name for p in positions],
        matrix=matrix,
        freedom=float(freedom),
        inflation=float(inflation),
        residual_freedom=float(residual),
        dispersion=fitted_model.dispersion(covariance.estimated),
        spreads={effect.estimate.name: float(values[effect.spread]) for effect in effects},
        on_link=problem.misfit.link != IDENTITY,
        by_group=problem.criterion.relative,
        alternatives=alternatives,
        held=held,
        generalised=generalised if is_partial else None,
    )


def _bootstrap_covariance(
    fitted_model: FittedModel, uncertainty: Uncertainty, positions: Ints
) -> Floats:
    """That of the resamples, with the reported standard errors. Random levels have none."""
    assert uncertainty.drawn is not None
    values = uncertainty.drawn.values[:, positions]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a level that no resample informs stays NaN
        centred = np.nan_to_num(values - np.nanmean(values, axis=0))
    errors = np.where(is_estimated(fitted_model.parameters), uncertainty.drawn.errors(), np.nan)
    root = centred / np.linalg.norm(centred, axis=0).clip(1e-300) * errors[positions]
    return np.asarray(root.T @ root)


def _alternatives(fitted_model: FittedModel, profile: Profile) -> list[Alternative]:
    """A few of the profile's refits inside its interval, the outermost among them."""
    best, parameters = fitted_model.outcome.objective, fitted_model.problem.parameters
    inside = (profile.objectives <= profile.threshold) & (profile.values != profile.estimate)
    samples = np.flatnonzero(inside & np.isfinite(profile.objectives))
    picked = np.linspace(0, len(samples) - 1, min(len(samples), _ALTERNATIVES)).round().astype(int)
    return [
        Alternative(
            nested(
                parameters,
                np.where(parameters.informed, profile.fits[i, : len(parameters)], np.nan),
            ),
            float(max(profile.objectives[i] - best, 0) / (profile.threshold - best)),
        )
        for i in samples[picked]
    ]

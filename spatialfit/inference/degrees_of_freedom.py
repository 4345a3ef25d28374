"""Satterthwaite's degrees of freedom, which correct a mixed model's intervals for few groups.

Maximum likelihood treats a random effect's variance as better known than it is, and makes it too
small. Take m balanced groups, and an estimate at their level that leaves v degrees of freedom among
them. Its likelihood ratio is then exactly m log(1 + t^2 / v), where t is Student's with v degrees
of freedom. That gives the threshold of its profile. For any design, m and v are Satterthwaite's

    2 c^2 / (g' I^-1 g),

where c is the estimate's variance, g its gradient by the logs of the variance components, and I
their expected information: that of maximum likelihood for m, and of REML for v. With Z, (n, q), the
columns of the standardised random effects, and B = Z' P Z,

    I_kl = |B_kl|^2 / 2    (the block of the effects k and l, in the Frobenius norm).

P is the covariance S of the score (see `working_model`), and for REML, S with the estimates'
columns projected out. The residual variance's entries follow from the components' adding up to the
whole.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.inference.pseudoinverse import ZERO_EIGENVALUE
from spatialfit.inference.statistics import count_observations, is_estimated
from spatialfit.inference.working_model import NoDraws, WorkingModel
from spatialfit.likelihood.marginal import Likelihood

_MOST_ENTRIES = 3e7  # of the dense columns of all the parameters: 240 MB
_MOST_LEVELS = 1500  # their dense matrices take about a second
_LEAST_SPREAD = 1e-2  # in standard errors of a level: a spread of 0 still has its groups' freedom


@dataclass(frozen=True, eq=False)
class Freedom:
    """m (`nominal`) and v (`residual`) for each of the model's parameters; NaN where unknown."""

    nominal: Floats
    residual: Floats


def satterthwaite(likelihood: Likelihood, values: Floats) -> Freedom | None:
    """The degrees of freedom at a fit; None if it has no random effects, or very many."""
    problem, unknowns = likelihood.problem, likelihood.unknowns
    entries = len(problem.points) * len(problem.parameters)
    if not 0 < len(unknowns.random) <= _MOST_LEVELS or entries > _MOST_ENTRIES:
        return None
    model = WorkingModel.of_likelihood(likelihood, values)
    if not len(model.spreads):
        return None
    free = np.flatnonzero(is_estimated(problem.parameters))
    effects = model.effect_columns
    effects = effects if isinstance(effects, np.ndarray) else effects.toarray()
    with np.errstate(all="ignore"):
        jacobian = Differentiator(problem).linearise(model.values, free, model.means)[1]
        columns = np.hstack([jacobian, effects])
        try:
            gram = columns.T @ model.conditional(columns)
        except NoDraws:
            return None
    if not np.isfinite(gram).all():
        return None

    # Standardise the columns of X and Z, and integrate the effects out of their cross-products.
    p, lengths = len(free), np.sqrt(gram.diagonal()).clip(1e-150)
    membership = 1.0 * (unknowns.spread_of[:, None] == np.unique(unknowns.spread_of))
    longest = membership @ (membership * lengths[p:, None]).max(axis=0)
    scales = np.r_[1 / lengths[:p], np.maximum(model.spreads, _LEAST_SPREAD / longest)]
    gram *= np.outer(scales, scales)
    gram -= gram[:, p:] @ np.linalg.solve(np.eye(len(membership)) + gram[p:, p:], gram[p:])
    eigenvalues, vectors = np.linalg.eigh(gram[:p, :p])
    kept = eigenvalues > ZERO_EIGENVALUE
    covariance = (vectors[:, kept] / eigenvalues[kept]) @ vectors[:, kept].T
    variances, on_effects = covariance.diagonal(), gram[p:, :p] @ covariance
    gradients = membership.T @ on_effects**2  # (components, p)
    if unknowns.residual is not None:
        gradients = np.vstack([gradients, variances - gradients.sum(axis=0)])

    def freedom(products: Floats, rank: int) -> Floats:
        information = membership.T @ products**2 @ membership
        if unknowns.residual is not None:
            crossed = products.diagonal() @ membership - information.sum(axis=0)
            own = rank - 2 * products.trace() + information.sum()
            information = np.block([[information, crossed[:, None]], [crossed, own]])
        sizes = np.sqrt(np.abs(information.diagonal())).clip(1e-150)
        scaled = gradients / sizes[:, None]
        inverse = np.linalg.pinv(information / np.outer(sizes, sizes), hermitian=True)
        result = np.full(len(problem.parameters), np.nan)
        with np.errstate(all="ignore"):
            result[free] = (variances**2 / (scaled * (inverse @ scaled)).sum(axis=0)).clip(1, 1e9)
        return result

    points = count_observations(problem)
    nominal = freedom(gram[p:, p:], points)
    residual = freedom(gram[p:, p:] - on_effects @ gram[:p, p:], points - int(kept.sum()))
    # With thousands of either, their ratio is noise, and the correction is none.
    return Freedom(nominal.clip(residual, residual + p), residual)

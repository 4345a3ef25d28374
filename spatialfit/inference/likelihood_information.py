"""The information of a fit by maximum likelihood, and the standard errors of its random effects.

The information is half the Hessian of -2 log-likelihood. The Hessian is only approximate, so it
cannot show that a direction is exactly flat. The outer product of the points' scores can, and is
used to find the null space. The Hessian is then inverted on the rest.

With random effects, that Hessian leaves out the curvature of the log determinant in Laplace's
approximation. The gradient does not. So the Hessian is found again by central differences of the
gradient, along directions in which the first one is the identity and so is well conditioned.

The variance of a random level u, given the estimates t with covariance V, is

    var(u | data, t) + (du/dt) V (du/dt)',

where du/dt is how the level's mode follows the estimates (the delta method).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.inference.information import Information, InformationMatrix
from spatialfit.inference.pseudoinverse import ZERO_EIGENVALUE, Pseudoinverse, invert_information
from spatialfit.likelihood.marginal import Likelihood

_STEP = 0.05  # of a standard error: the gradient is itself a difference, good to about 1e-5
_LEAST_STEP = 1e-3  # where a bound leaves less room, noise would outweigh the correction
_MOST_DIFFERENCED = 100  # parameters; the work grows as their square
_BATCH = 256  # random levels whose variances are solved for at once


class LikelihoodInformation(Information):
    """The information of a likelihood whose random effects are integrated out."""

    def __init__(self, likelihood: Likelihood, values: Floats) -> None:
        unknowns = likelihood.unknowns
        super().__init__(likelihood.problem, unknowns.parameters, unknowns.constraints, values)
        self._likelihood = likelihood

    def matrix(self, values: Floats, positions: Ints) -> InformationMatrix | None:
        likelihood = self._likelihood
        point = likelihood.at(values)
        if math.isinf(point.objective):
            return None
        hessian = likelihood.quadratic(point, positions).hessian
        with np.errstate(all="ignore"):
            outer_product = likelihood.errors.expand(point.values, positions).outer_product
        # The errors' own parameters are confounded with no estimate of the model's.
        of_errors = positions >= len(self.problem.parameters)
        outer_product[of_errors] = outer_product[:, of_errors] = 0
        outer_product[of_errors, of_errors] = np.abs(hessian.diagonal()[of_errors])
        if not (np.isfinite(outer_product).all() and np.isfinite(hessian).all()):
            return None
        # The likelihood differentiates by transformed parameters, such as log(range). Go back by
        # the chain rule, and halve.
        rates = likelihood.unknowns.rates(values, positions)
        rates[rates == 0] = 1  # a spread of 0, which its bound holds
        factors = np.outer(rates, rates) / 2
        rows = self.constraints.matrix[:, positions]
        is_rough = len(likelihood.unknowns.random) and len(positions) <= _MOST_DIFFERENCED
        along = partial(self._information_along, point.values, positions) if is_rough else None
        return _ScoresAndHessian(outer_product * factors, hessian * factors, rows, along)

    def _information_along(
        self, values: Floats, positions: Ints, free: Mask, directions: Floats
    ) -> Floats | None:
        """D' (the information) D, for (free, r) directions D; None if differences cannot tell."""
        likelihood, unknowns, moving = self._likelihood, self._likelihood.unknowns, positions[free]
        directions = directions * unknowns.rates(values, moving)[:, None]
        down, up = unknowns.step_bounds(values, moving)
        columns = []
        for direction in directions.T:
            with np.errstate(all="ignore"):
                step = np.fmin.reduce(np.minimum(-down, up) / np.abs(2 * direction), initial=_STEP)
            if step < _LEAST_STEP:
                return None
            moved = (unknowns.moved(values, moving, side * direction) for side in (step, -step))
            ends = [likelihood.at(end) for end in moved]
            if any(math.isinf(end.objective) for end in ends):
                return None
            after, before = (likelihood.quadratic(end, moving).gradient for end in ends)
            columns.append((after - before) / (2 * step))
        hessian = directions.T @ np.transpose(columns)
        return np.asarray(hessian + hessian.T) / 4 if np.isfinite(hessian).all() else None

    def covariance(self, listed: Ints, free: Ints, root: Floats) -> Floats:
        covariance, unknowns = super().covariance(listed, free, root), self._likelihood.unknowns
        if len(unknowns.random) and np.isin(unknowns.random, listed).all():
            spreads = self.values[unknowns.spread_of]
            given = self._likelihood.posterior(self.values).solve(np.diag(spreads))
            levels = np.searchsorted(listed, unknowns.random)
            covariance[np.ix_(levels, levels)] += spreads[:, None] * given
        return covariance

    def _root_of_all(self, free: Ints, root: Floats) -> Floats:
        """With rows for the random levels, which follow the estimates."""
        likelihood, rows = self._likelihood, super()._root_of_all(free, root)
        if len(levels := likelihood.unknowns.random):
            slopes = likelihood.quadratic(likelihood.at(self.values), free).mode_derivatives
            rows[levels] = (slopes * likelihood.unknowns.rates(self.values, free)) @ root
        return rows

    def with_random_effects(self, errors: Floats, free: Ints, root: Floats) -> Floats:
        likelihood, values = self._likelihood, self.values
        unknowns = likelihood.unknowns
        count = len(unknowns.random)
        if not count:
            return errors
        following = self._root_of_all(free, root)[unknowns.random]
        # The levels' conditional variances, relative to their prior's: the diagonal of an inverse.
        posterior = likelihood.posterior(values)
        diagonals = []
        for first in range(0, count, _BATCH):
            unit_columns = np.eye(count, min(_BATCH, count - first), -first)
            diagonals.append(posterior.solve(unit_columns).diagonal(-first))
        spreads = values[unknowns.spread_of]
        variances = np.concatenate(diagonals) * spreads**2 + (following**2).sum(axis=1)
        errors = errors.copy()
        errors[unknowns.random] = np.where(spreads > 0, np.sqrt(variances), np.nan)
        return errors


class _ScoresAndHessian(InformationMatrix):
    """Two (k, k) estimates of the information: the scores' outer product, and the Hessian.

    `along(free, directions)` gives a more exact one in some directions, if that is needed.
    """

    def __init__(
        self,
        outer_product: Floats,
        hessian: Floats,
        constraint_rows: Floats,
        along: Callable[[Mask, Floats], Floats | None] | None,
    ) -> None:
        self._along = along
        self.scales = np.sqrt(outer_product.diagonal())
        divisors = np.where(self.scales > 0, self.scales, 1.0)
        self._outer_product = outer_product / np.outer(divisors, divisors)
        self._hessian = hessian / np.outer(divisors, divisors)
        self._constraint_rows = constraint_rows / divisors

    def invert(self, free: Mask, equalities: Mask) -> Pseudoinverse:
        if not free.any():
            return Pseudoinverse.empty()
        block = np.ix_(free, free)
        eigenvalues, vectors = np.linalg.eigh(self._outer_product[block])
        square_root = (vectors * np.sqrt(np.where(eigenvalues > ZERO_EIGENVALUE, eigenvalues, 0))).T
        inverse = invert_information(square_root, self._constraint_rows[equalities][:, free])
        eigenvalues, vectors = np.linalg.eigh(inverse.root.T @ self._hessian[block] @ inverse.root)
        # Between the values of a declared grid, the objective need not curve upwards.
        curvatures = np.abs(eigenvalues).clip(ZERO_EIGENVALUE)
        return replace(inverse, root=inverse.root @ vectors / np.sqrt(curvatures))

    def refined(self, free: Mask, inverse: Pseudoinverse) -> Pseudoinverse:
        if self._along is None or not inverse.root.size:
            return inverse
        information = self._along(free, inverse.root / self.scales[free, None])
        if information is None:
            return inverse
        eigenvalues, vectors = np.linalg.eigh(information)
        if eigenvalues[0] <= 0:  # as it may be between the values of a declared grid
            return inverse
        return replace(inverse, root=inverse.root @ vectors / np.sqrt(eigenvalues))

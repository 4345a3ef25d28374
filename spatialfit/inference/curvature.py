"""The information in a likelihood's curvature, and the uncertainty of its random effects."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.inference.identifiability import Moves, moves
from spatialfit.inference.standard_errors import Information, Precision, Slopes
from spatialfit.likelihood.marginal import Likelihood

_SINGULAR = 1e-11  # of an eigenvalue of cross-products that are scaled to 1: only rounding
_BATCH = 256  # random effects whose variances are solved for at once


class Curvature(Information):
    def __init__(self, likelihood: Likelihood, values: Floats) -> None:
        unknowns = likelihood.unknowns
        super().__init__(likelihood.problem, unknowns.parameters, unknowns.constraints, values)
        self._likelihood = likelihood

    def slopes(self, values: Floats, live: Ints) -> Slopes | None:
        point = self._likelihood.at(values)
        if math.isinf(point.objective):
            return None
        unknowns, found = self._likelihood.unknowns, self._likelihood.quadratic(point, live)
        with np.errstate(all="ignore"):
            scatter = self._likelihood.errors.expand(point.values, live).scatter
        # The errors' own parameters repeat no estimate of the model's.
        added = live >= len(self.problem.parameters)
        scatter[added], scatter[:, added] = 0, 0
        scatter[added, added] = np.abs(found.curvature.diagonal()[added])
        if not (np.isfinite(scatter).all() and np.isfinite(found.curvature).all()):
            return None
        rates = unknowns.rates(values, live)
        rates[rates == 0] = 1  # a spread of 0, which its bound holds
        both = np.outer(rates, rates) / 2
        return _Curved(scatter * both, found.curvature * both, self.constraints.matrix[:, live])

    def completed(self, found: Precision) -> Precision:
        """Each effect's error given the other parameters, widened by the errors of those."""
        likelihood, values = self._likelihood, self.values
        unknowns, count = likelihood.unknowns, len(likelihood.unknowns.random)
        if not count:
            return found
        point, free = likelihood.at(values), found.free
        follow = likelihood.quadratic(point, free).follow * unknowns.rates(values, free)
        factor = likelihood.posterior(values)
        own = np.concatenate(
            [
                factor.solve(np.eye(count, min(_BATCH, count - first), -first)).diagonal(-first)
                for first in range(0, count, _BATCH)
            ]
        )
        spreads, errors = values[unknowns.spread_of], found.errors.copy()
        variances = own * spreads**2 + ((follow @ found.root) ** 2).sum(axis=1)
        errors[unknowns.random] = np.where(spreads > 0, np.sqrt(variances), np.nan)
        return replace(found, errors=errors)


class _Curved(Slopes):
    """The slopes' `scatter` tells exactly which moves are flat, and the `curvature` the rest."""

    def __init__(self, scatter: Floats, curvature: Floats, rows: Floats) -> None:
        self.lengths = np.sqrt(scatter.diagonal())
        units = np.where(self.lengths > 0, self.lengths, 1.0)
        self._scatter, self._curvature = (x / np.outer(units, units) for x in (scatter, curvature))
        self._rows = rows / units

    def moves(self, keep: Mask, held: Mask) -> Moves:
        if not keep.any():
            return Moves(np.zeros((0, 0)), np.zeros((0, 0)))
        own = np.ix_(keep, keep)
        sizes, axes = np.linalg.eigh(self._scatter[own])
        roots = np.sqrt(np.where(sizes > _SINGULAR, sizes, 0))
        found = moves((axes * roots).T, self._rows[held][:, keep])
        # Between the values of a declared grid, the likelihood need not curve upwards.
        sizes, axes = np.linalg.eigh(found.root.T @ self._curvature[own] @ found.root)
        return replace(found, root=found.root @ axes / np.sqrt(np.abs(sizes).clip(_SINGULAR)))

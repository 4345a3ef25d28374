"""Surrogates for a likelihood: fits with plain errors, which the exact search can solve globally.

A surrogate proposes values for the parameters of the mean. There are three:

- `first` needs no values. It has the nearest plain criterion, and the random effects at 0.
- `held` fixes the family's arguments. For some families, what is left is a convex criterion.
- `working` approximates any other likelihood by weighted least squares on a working response, as
  iteratively reweighted least squares does. Correlated errors and random effects make that
  generalised least squares.

Where the predictor counts only relative to its stratum, each stratum has a free intercept. Least
squares lose it by centring within strata, and a convex criterion is given `Problem.strata`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.evaluation import summing_matrix
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.binomial import Binomial
from spatialfit.criteria.family import Family
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.criteria.links import IDENTITY, LOG, LOGIT
from spatialfit.criteria.poisson import Poisson
from spatialfit.criteria.sample import Groups
from spatialfit.criteria.squares import Squares
from spatialfit.language import expressions as e
from spatialfit.likelihood.affine_parts import Matrix
from spatialfit.likelihood.correlated import CorrelatedErrors
from spatialfit.likelihood.factorization import PrecisionFactor, factor_precision
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.unknowns import NO_PARAMETERS

# A working residual is cut to this many standard deviations, by giving its point more weight.
_LARGEST_RESIDUAL = 4.0
_Whiten = Callable[[Floats], Floats]  # a linear map after which errors are independent, with sd 1


class Surrogates:
    """The surrogates of one problem. They share the grids and the cached columns of `first`."""

    def __init__(self, problem: Problem) -> None:
        model = problem.model
        random = frozenset(name for name, estimate in model.estimates.items() if estimate.random)
        criterion = _nearest_plain_criterion(problem)
        self._predictor = _with_criterion(problem, criterion).predictor
        plain = _with_criterion(problem, criterion, _zeroed(model.prediction, random))
        parameters = plain.parameters.informed_by(plain.model, plain.dataset, plain.weights > 0)
        plain = replace(plain, parameters=parameters)
        family, self._strata = problem.criterion, None
        if isinstance(family, GroupFamily) and family.relative and not plain.misfit.has_edges:
            self._strata = family.groups
            plain = replace(plain, strata=family.groups.codes)
        self.first = separate(plain).keeping()

    def held(self, likelihood: Likelihood, values: Floats) -> Separable | None:
        """The likelihood itself but for a constant, while its arguments stay as they are here.

        It is None if there are random effects, or if no convex criterion is equivalent.
        """
        problem, first = likelihood.problem, self.first.problem
        with np.errstate(all="ignore"):
            family = likelihood.independent.criterion(likelihood.forward_mode.at(values))
            equivalent = family.held(problem.response) if isinstance(family, Family) else None
        if equivalent is None or likelihood.unknowns.effects:
            return None
        if equivalent.strata is not None and first.strata is None:
            return None
        arguments = equivalent.criterion.arguments
        if any(np.ptp(argument) for argument in arguments):  # they differ between points
            return None
        criterion = type(equivalent.criterion)(*(float(argument[0]) for argument in arguments))
        plain = _with_criterion(first, criterion, first.predictor if equivalent.on_link else None)
        if plain.predictor != first.predictor or (equivalent.on_link and first.misfit.has_edges):
            return None
        weights = np.where(problem.weights > 0, problem.weights * equivalent.weights, 0.0)
        return self._separable(plain, equivalent.response, weights)

    def working(self, likelihood: Likelihood, values: Floats) -> Separable | None:
        """Least squares that match the likelihood to second order in the predictor, at `values`.

        It is None if the working response or its weights are not finite.
        """
        problem, unknowns, first = likelihood.problem, likelihood.unknowns, self.first.problem
        plain = replace(_with_criterion(first, Squares(), first.predictor), strata=None)
        with np.errstate(all="ignore"):
            predictor = likelihood.forward_mode.at(values, NO_PARAMETERS).value(self._predictor)
            response, weights, whiten = self._working_data(likelihood, values, predictor.value)
        if not (np.isfinite(response).all() and np.isfinite(weights).all() and weights.any()):
            return None
        jacobians = [
            part.random_jacobian(values) * np.reshape(derivative, (-1, 1))
            for part, derivative in predictor.gradient.items()
        ]
        if jacobians:
            columns = sum(jacobians[1:], jacobians[0])  # (n, q), by the random effects
            sds = values[unknowns.spread_of]
            # Where the effects are not linear, their tangent misses the fit that has them at 0.
            without_effects = plain.predict(values[: len(problem.parameters)])
            miss = predictor.value - without_effects - columns @ values[unknowns.random]
            response = response - miss
            if likelihood.correlation and not isinstance(columns, np.ndarray):
                columns = columns.toarray()
            columns = whiten(columns * sds)
            ones, order = np.ones(len(sds)), likelihood.elimination_order
            factor = factor_precision(2 * columns.T @ columns, ones, ones, order)
            if factor is None or not np.isfinite(response).all():
                return None
            whiten = _MarginalWhitener(whiten, columns, factor)
        if jacobians or likelihood.correlation or self._strata:
            plain = replace(plain, whiten=whiten)
        return self._separable(plain, response, weights)

    def _working_data(
        self, likelihood: Likelihood, values: Floats, predictor: Floats
    ) -> tuple[Floats, Floats, _Whiten]:
        """The working response, its weights and its whitening, given the random effects."""
        if isinstance(likelihood.errors, CorrelatedErrors):
            factor, sd = likelihood.errors.factor(values), values[likelihood.unknowns.residual]
            assert factor is not None, "the objective is finite here"
            problem = likelihood.problem
            return problem.response, problem.weights, lambda rows: factor.whiten(rows) / sd
        first, second = likelihood.independent.derivatives_by(values, self._predictor)
        weights = np.maximum(second / 2, (first / (2 * _LARGEST_RESIDUAL)) ** 2)
        response = predictor - np.where(weights > 0, first / (2 * weights), 0.0)
        if self._strata:
            return response, weights, _StratumWhitener(self._strata, weights)
        return response, weights, lambda rows: rows * np.sqrt(weights)[:, None]

    def _separable(self, problem: Problem, response: Floats, weights: Floats) -> Separable:
        return replace(self.first, problem=replace(problem, response=response, weights=weights))


class _StratumWhitener:
    """Whitening by `weights`, (n,), that also takes out each stratum's weighted mean."""

    def __init__(self, strata: Groups, weights: Floats) -> None:
        totals = strata.total(weights)[strata.codes]
        self._roots = np.sqrt(weights)[:, None]
        unit = np.sqrt(weights / np.where(totals > 0, totals, 1.0))
        self._intercepts = summing_matrix(strata.codes, unit, len(strata.sizes))  # orthonormal rows

    def __call__(self, rows: Matrix) -> Matrix:
        table = (rows if rows.ndim == 2 else rows.reshape(len(rows), -1)) * self._roots
        return (table - self._intercepts.T @ (self._intercepts @ table)).reshape(rows.shape)


@dataclass(frozen=True, eq=False)
class _MarginalWhitener:
    """Whitening that also takes out the q random effects v.

    It maps residuals r, (n, ...), to (n + q, ...) rows whose sum of squares is the least value of
    |conditional(r) - columns v|^2 + |v|^2. `factor` is that of I + columns' columns.
    """

    conditional: _Whiten
    columns: Matrix
    factor: PrecisionFactor

    def __call__(self, rows: Floats) -> Floats:
        whitened = self.conditional(rows.reshape(len(rows), -1))
        modes = self.factor.solve(self.columns.T @ whitened)
        return np.vstack([whitened - self.columns @ modes, modes]).reshape(-1, *rows.shape[1:])


def _zeroed(expr: e.Expr, names: frozenset[str]) -> e.Expr:
    """The expression with these estimates at 0."""
    if not expr.estimates & names:
        return expr
    match expr:
        case e.Call(function, args):
            zeroed = [_zeroed(arg, names) for arg in args]
            if function == "+":
                return e.chain("+", [arg for arg in zeroed if arg != e.ZERO], e.ZERO)
            return replace(expr, args=tuple(zeroed))
        case e.If():
            return e.If(*(_zeroed(child, names) for child in expr.children), span=expr.span)
        case e.Sum(_, body):
            return replace(expr, body=_zeroed(body, names))
    return e.ZERO


def _with_criterion(
    problem: Problem, criterion: Criterion, prediction: e.Expr | None = None
) -> Problem:
    """The problem with plain errors under this criterion, and perhaps another right side."""
    model = problem.model.with_criterion(criterion)
    return replace(problem, model=replace(model, prediction=prediction or model.prediction))


def _nearest_plain_criterion(problem: Problem) -> Criterion:
    """The model's own criterion, or for a family, a convex one with the same link."""
    criterion, response = problem.model.criterion, problem.response
    if not isinstance(criterion, Family):
        return criterion
    if not criterion.sees_predictor:
        # A written density names no link. Use one if the right side is logistic(...) or exp(...).
        for guess in (Binomial(), Poisson()):
            guessed = _with_criterion(problem, guess)
            linked = guessed.misfit.link != IDENTITY and guessed.predictor != problem.predictor
            in_range = guess.link.lowest <= response.min() and response.max() <= guess.link.highest
            if linked and in_range:
                return guess
    if criterion.link == LOG:
        return Poisson()
    return Binomial() if criterion.link == LOGIT else Squares()

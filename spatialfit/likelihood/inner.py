"""The inner problem: a plain fit, for the exact search, that stands in for the likelihood.

At first it is the nearest plain criterion, with the random effects at 0. Later the errors' own
parameters are held, which leaves a convex criterion, or squares of whitened working residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.separable import Separable, separate
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.binomial import Binomial
from spatialfit.criteria.family import Family
from spatialfit.criteria.links import IDENTITY, LOG, LOGIT
from spatialfit.criteria.poisson import Poisson
from spatialfit.criteria.squares import Squares
from spatialfit.language import expressions as e
from spatialfit.likelihood.channels import Matrix
from spatialfit.likelihood.correlated import Correlated
from spatialfit.likelihood.marginal import Likelihood, Pivots, factored

# A working residual is cut to this many standard deviations, by giving its point more weight.
_FARTHEST = 4.0


def _zeroed(expr: e.Expr, names: frozenset[str]) -> e.Expr:
    """The expression with these estimates at 0."""
    if not expr.estimates & names:
        return expr
    match expr:
        case e.Call(function, args):
            inner = [_zeroed(arg, names) for arg in args]
            if function == "+":
                return e.chain("+", [arg for arg in inner if arg != e.ZERO], e.ZERO)
            return replace(expr, args=tuple(inner))
        case e.If():
            return e.If(*(_zeroed(child, names) for child in expr.children), span=expr.span)
        case e.Sum(_, body):
            return replace(expr, body=_zeroed(body, names))
    return e.ZERO


def _under(problem: Problem, criterion: Criterion, prediction: e.Expr | None = None) -> Problem:
    model = problem.model.under(criterion)
    return replace(problem, model=replace(model, prediction=prediction or model.prediction))


def _stand_in(problem: Problem) -> Criterion:
    own, y = problem.model.criterion, problem.response
    if not isinstance(own, Family):
        return own
    if not own.sees_predictor:  # the shape of the right side is all that there is to go by
        for guess in (Binomial(), Poisson()):
            linked = _under(problem, guess).misfit.link != IDENTITY
            within = guess.link.lowest <= y.min() and y.max() <= guess.link.highest
            if linked and within and _under(problem, guess).predictor != problem.predictor:
                return guess
    return Poisson() if own.link == LOG else Binomial() if own.link == LOGIT else Squares()


@dataclass(frozen=True, eq=False)
class _Whitener:
    """Rows whose squares are the least of |first(r) - columns v|^2 + |v|^2 over the effects v."""

    first: Callable[[Floats], Floats]
    columns: Matrix
    factor: Pivots

    def __call__(self, rows: Floats) -> Floats:
        flat = self.first(rows.reshape(len(rows), -1))
        modes = self.factor.solve(self.columns.T @ flat)
        return np.vstack([flat - self.columns @ modes, modes]).reshape(-1, *rows.shape[1:])


class Inner:
    def __init__(self, problem: Problem) -> None:
        model = problem.model
        random = frozenset(name for name, each in model.estimates.items() if each.random)
        criterion = _stand_in(problem)
        self._predictor = _under(problem, criterion).predictor
        plain = _under(problem, criterion, _zeroed(model.prediction, random))
        parameters = plain.parameters.informed_by(plain.model, plain.dataset, plain.weights > 0)
        self.first = separate(replace(plain, parameters=parameters)).keeping()

    def _posed(self, problem: Problem, response: Floats, weights: Floats) -> Separable:
        return replace(self.first, problem=replace(problem, response=response, weights=weights))

    def held(self, likelihood: Likelihood, values: Floats) -> Separable | None:
        """The likelihood itself but for a constant, if its arguments stay as they are here."""
        problem, first = likelihood.problem, self.first.problem
        with np.errstate(all="ignore"):
            family = likelihood.independent.criterion(likelihood.expressions.at(values))
            found = family.held(problem.response) if isinstance(family, Family) else None
        if found is None or likelihood.unknowns.effects:
            return None
        if any(np.ptp(each) for each in found.criterion.arguments):
            return None
        criterion = type(found.criterion)(*(float(each[0]) for each in found.criterion.arguments))
        plain = _under(first, criterion, first.predictor if found.on_link else None)
        if plain.predictor != first.predictor or (found.on_link and first.misfit.has_edges):
            return None
        weights = np.where(problem.weights > 0, problem.weights * found.weights, 0.0)
        return self._posed(plain, found.response, weights)

    def working(self, likelihood: Likelihood, values: Floats) -> Separable | None:
        """Squares that match the likelihood to second order in the predictor, at these values."""
        problem, unknowns, first = likelihood.problem, likelihood.unknowns, self.first.problem
        plain = _under(first, Squares(), first.predictor)
        with np.errstate(all="ignore"):
            jet = likelihood.expressions.at(values, np.empty(0, np.intp)).value(self._predictor)
            whiten: Callable[[Floats], Floats]
            if isinstance(likelihood.errors, Correlated):
                factor, spread = likelihood.errors.factor(values), values[unknowns.residual]
                assert factor is not None, "the objective is finite here"
                response, weights = problem.response, problem.weights
                whiten = lambda rows: factor.whiten(rows) / spread  # noqa: E731
            else:
                slope, curvature = likelihood.independent.working(values, self._predictor)
                weights = np.maximum(curvature / 2, (slope / (2 * _FARTHEST)) ** 2)
                response = jet.value - np.where(weights > 0, slope / (2 * weights), 0.0)
                whiten = lambda rows: rows * np.sqrt(weights)[:, None]  # noqa: E731
        if not (np.isfinite(response).all() and np.isfinite(weights).all() and weights.any()):
            return None
        parts = [c.by_random(values) * np.reshape(s, (-1, 1)) for c, s in jet.slopes.items()]
        if parts:
            columns, spreads = sum(parts[1:], parts[0]), values[unknowns.spread_of]
            # Where the effects are not linear, their tangents do not pass through the plain fit.
            plainly = plain.predict(values[: len(problem.parameters)])
            response = response - (jet.value - plainly - columns @ values[unknowns.random])
            if likelihood.field and not isinstance(columns, np.ndarray):
                columns = columns.toarray()
            columns, ones = whiten(columns * spreads), np.ones(len(spreads))
            found = factored(2 * columns.T @ columns, ones, ones, likelihood.order)
            if found is None or not np.isfinite(response).all():
                return None
            whiten = _Whitener(whiten, columns, found)
        if parts or likelihood.field:
            plain = replace(plain, whiten=whiten)
        return self._posed(plain, response, weights)

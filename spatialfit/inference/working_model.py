"""A fit's errors to second order: the scores of its responses, and their covariance.

The *score* of n responses, (n,), is the derivative of their log-likelihood by each point's mean.
Given the random effects it is e, with the covariance W: the Fisher information about the means. Let
Z, (n, q), be the derivative of the means by the q random effects, each scaled to a standard normal
v. With the means taken as linear in v, as Laplace's approximation does, the effects integrate out:

    score = (I - W Z K^-1 Z') (e + W Z v),    covariance = W - W Z K^-1 Z' W,    K = I + Z' W Z.

That is exact for normal errors. This file is the one place where a test meets the criterion. It
asks only for draws and derivatives, so it serves any criterion that has both.

Where the means are relative weights, which may overflow, their logs take their place throughout.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.problem import Problem
from spatialfit.criteria.family import Family
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.language import expressions as e
from spatialfit.likelihood.distribution import Distribution, distribution
from spatialfit.likelihood.factorization import factor_precision
from spatialfit.likelihood.forward_mode import Taylor
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.unknowns import NO_PARAMETERS

_PILOT_DRAWS = 100  # for a family's information; its noise averages out over the points
_WRITTEN_DRAWS = (
    32  # the same for a density that the model writes out, and integrates for each draw
)
_Derivatives = Callable[[Floats], tuple[Floats, Floats]]


class NoDraws(Exception):
    """The criterion names no distribution, or cannot draw from it at these means."""


class WorkingModel:
    """The errors of a problem at one vector of values.

    Attributes:
        values: The model's parameters, with any random effects at their modes.
        means: The expression by whose values the scores are derivatives.
        effect_columns: (n, q), dense or sparse: Z, before it is scaled by `spreads`, (q,).
    """

    def __init__(self, problem: Problem, values: Floats, responses: Distribution) -> None:
        self.problem, self.values = problem, values[: len(problem.parameters)]
        self._distribution = responses
        self._in_logs = problem.criterion.relative and not problem.misfit.has_edges
        self.means = problem.predictor if self._in_logs else problem.model.prediction
        self._derivatives: _Derivatives = self._criterion_derivatives
        self._is_written = False
        self.effect_columns: Any = np.zeros((len(problem.weights), 0))
        self.spreads = self._modes = np.zeros(0)
        self._order: Ints = NO_PARAMETERS

    @classmethod
    def of_likelihood(cls, likelihood: Likelihood, values: Floats) -> WorkingModel:
        """For random effects, correlation or a family. `values` has the errors' too."""
        problem, unknowns = likelihood.problem, likelihood.unknowns
        self = cls(problem, values, distribution(likelihood, values))
        criterion = problem.model.criterion
        if isinstance(criterion, Family) and not criterion.sees_predictor:
            self._is_written = True
            self._derivatives = _written_derivatives(likelihood, values, self._distribution.mean)
        with np.errstate(all="ignore"):
            mean = likelihood.forward_mode.at(values, NO_PARAMETERS).value(self.means)
        if parts := [
            part.random_jacobian(values) * np.reshape(rate, (-1, 1))
            for part, rate in mean.gradient.items()
        ]:
            self.effect_columns = sum(parts[1:], parts[0])
            self.spreads, self._order = values[unknowns.spread_of], likelihood.elimination_order
            self._modes = values[unknowns.random] / np.where(self.spreads > 0, self.spreads, 1)
        return self

    def conditional(self, columns: Any) -> Any:
        """W @ columns, for (n, k) columns."""
        factor = self._distribution.factor
        if factor is None:
            return self._information @ columns
        dense = columns if isinstance(columns, np.ndarray) else columns.toarray()
        return factor.transposed(factor.whiten(dense)) / self._distribution.dispersion

    def information(self, columns: Floats) -> Floats:
        """The covariance of the score, times (n, k) columns."""
        return self._integrated(self.conditional(columns))[0]

    def observed(self) -> tuple[Floats, Floats | None]:
        """As `simulated`, for the measured response alone."""
        scores = self._conditional_scores([self.problem.response], self.problem.weights)
        return self._marginal_scores(*scores, self._modes[:, None])

    def simulated(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats | None]:
        """The scores, (n, count), of responses drawn from the model, random effects included.

        If the criterion has a dispersion, also each one's sum of squared whitened residuals.
        Raises NoDraws if the criterion cannot be simulated.
        """
        weights = self.problem.weights
        if self._distribution.criterion.varying:  # one draw stands for that many independent ones
            weights = np.sqrt(weights)
        effects = rng.normal(size=(len(self.spreads), count))
        if self._is_written:  # the points are independent, so each picks among its own few draws
            picks = rng.integers(_WRITTEN_DRAWS, size=(len(weights), count))
            scores = np.take_along_axis(self._written_scores, picks, axis=1) * weights[:, None]
            return self._marginal_scores(scores, np.zeros(count), effects)
        responses = (self._draw(rng) for _ in range(count))
        return self._marginal_scores(*self._conditional_scores(responses, weights), effects)

    def _conditional_scores(
        self, responses: Iterable[Floats], weights: Floats
    ) -> tuple[Floats, Floats]:
        """e, (n, responses), and e' W^-1 e for each response."""
        fitted = self._distribution
        if fitted.factor is None:
            rows = np.array([self._derivatives(response)[0] for response in responses])
            scores = _finite(rows * (weights * self._is_informative / fitted.dispersion)).T
            information = np.where(self._is_informative, self._information.diagonal(), 1)
            squares = (scores**2 / information[:, None]).sum(axis=0)
        else:
            residuals = np.transpose([response - fitted.mean for response in responses])
            scores = self.conditional(residuals)
            squares = (scores * _finite(residuals)).sum(axis=0)
        return scores, squares

    def _marginal_scores(
        self, scores: Floats, squares: Floats, effects: Floats
    ) -> tuple[Floats, Floats | None]:
        """The results of `_conditional_scores`, with the `effects` v added and integrated out."""
        if len(self.spreads):
            shifts = self._scaled_effects @ effects
            pulls = self.conditional(shifts)
            squares += (shifts * (2 * scores + pulls)).sum(axis=0)
            scores = scores + pulls
        scores, explained = self._integrated(scores)
        return scores, squares - explained if self._distribution.criterion.scaled else None

    def _integrated(self, scores: Floats) -> tuple[Floats, Floats]:
        """(I - W Z K^-1 Z') @ scores, and the sum of squares that the effects take from each."""
        if not len(self.spreads):
            return scores, np.zeros(scores.shape[1])
        by_effect = self._scaled_effects.T @ scores
        modes = self._solve(by_effect)
        rest = scores - self.conditional(self._scaled_effects @ modes)
        return rest, (by_effect * modes).sum(axis=0)

    @cached_property
    def _scaled_effects(self) -> Any:
        return self.effect_columns * self.spreads

    @cached_property
    def _solve(self) -> Callable[[Floats], Floats]:
        gram = self._scaled_effects.T @ self.conditional(self._scaled_effects)
        ones = np.ones(len(self.spreads))
        factor = factor_precision(2 * gram, ones, ones, self._order)
        assert factor is not None, "W is never indefinite"
        return factor.solve

    def _draw(self, rng: np.random.Generator) -> Floats:
        try:
            drawn = self._distribution.draw(rng)
        except ValueError as error:  # a mean too large to draw from
            raise NoDraws from error
        if drawn is None:
            raise NoDraws
        return drawn

    def _criterion_derivatives(self, response: Floats) -> tuple[Floats, Floats]:
        """Each point's score, and its information in this response, at a weight of 1."""
        criterion, mean = self._distribution.criterion, self._distribution.mean
        with np.errstate(all="ignore"):
            slope, curvature = criterion.derivatives(response, criterion.link.predictor(mean))
            return _finite(-slope * self._rates / 2), _finite(curvature * self._rates**2 / 2)

    @cached_property
    def _rates(self) -> Floats | float:
        """The derivative of the criterion's predictor by the `means`."""
        fitted = self._distribution
        return 1.0 if self._in_logs else fitted.criterion.link.rates(fitted.mean)[0]

    @cached_property
    def _written_scores(self) -> Floats:
        """(n, draws) the scores of a few drawn responses, with each point's mean taken out."""
        rng = np.random.default_rng(0)
        draws = (self._derivatives(self._draw(rng))[0] for _ in range(_WRITTEN_DRAWS))
        scores = np.transpose(list(draws))
        centred = scores - scores.mean(axis=1, keepdims=True)
        return np.asarray(centred * math.sqrt(_WRITTEN_DRAWS / (_WRITTEN_DRAWS - 1)))

    @cached_property
    def _is_informative(self) -> Floats:
        return np.asarray(self._information.diagonal() > 0, dtype=float)

    @cached_property
    def _information(self) -> Any:
        """W as a sparse matrix, where errors are not correlated in space."""
        from scipy.sparse import csr_array, diags_array

        fitted, weights = self._distribution, self.problem.weights
        if not fitted.criterion.varying:
            with np.errstate(all="ignore"):
                information = fitted.criterion.information(fitted.mean, weights)
            # A mean on the edge of its range allows one response only.
            inside = (fitted.criterion.link.lowest < fitted.mean) & (
                fitted.mean < fitted.criterion.link.highest
            )
            return diags_array(_finite(information / fitted.dispersion) * inside).tocsr()
        if self._is_written:  # such a density may have a kink in place of any curvature
            return diags_array(weights * self._written_scores.var(axis=1)).tocsr()
        if isinstance(fitted.criterion, GroupFamily) and fitted.criterion.relative:
            return self._information_in_strata(fitted.criterion)
        rng = np.random.default_rng(0)
        pilot = (self._derivatives(self._draw(rng)) for _ in range(_PILOT_DRAWS))
        groups = self.problem.groups
        if groups is None:
            curvature = sum(curvature for _, curvature in pilot) / _PILOT_DRAWS
            return diags_array(weights * np.maximum(curvature, 0)).tocsr()
        members = csr_array((np.ones(len(groups)), (np.arange(len(groups)), groups)))
        first, second = (members @ members.T).nonzero()
        products = sum(score[first] * score[second] for score, _ in pilot) / _PILOT_DRAWS
        return csr_array((weights[first] * products, (first, second)))

    def _information_in_strata(self, criterion: GroupFamily) -> _CoupledInformation:
        """W from the Hessian, which is the same whatever was chosen. A stratum may be large."""
        from scipy.sparse import csr_array, diags_array

        problem, codes = self.problem, criterion.groups.codes
        with np.errstate(all="ignore"):
            predictor = criterion.link.predictor(self._distribution.mean)
            found = criterion.group_derivatives(problem.response, predictor)
            factors = np.sqrt(problem.weights / 2) * self._rates
            own, coupling = found.blocks[0, 0] * factors**2, found.coupling[0] * factors
        by_stratum = csr_array((_finite(coupling), (np.arange(len(codes)), codes)))
        return _CoupledInformation(diags_array(_finite(own)).tocsr(), by_stratum)


@dataclass(frozen=True, eq=False)
class _CoupledInformation:
    """W = D - C C', for a sparse diagonal D, (n, n), and a sparse C, (n, groups)."""

    own: Any
    coupling: Any

    def __matmul__(self, columns: Any) -> Any:
        return self.own @ columns - self.coupling @ (self.coupling.T @ columns)

    def diagonal(self) -> Floats:
        return np.asarray(self.own.diagonal() - self.coupling.power(2).sum(axis=1))


def _written_derivatives(likelihood: Likelihood, values: Floats, mean: Floats) -> _Derivatives:
    """For a density that the model writes out, and that only its expression can differentiate."""
    model, variable = likelihood.problem.model, likelihood.forward_mode.part(e.ZERO)

    def derivatives(response: Floats) -> tuple[Floats, Floats]:
        evaluator = likelihood.forward_mode.at(values).substituting(
            model.response, Taylor(response)
        )
        evaluator.substituting(model.prediction, Taylor(mean, {variable: 1.0}))
        with np.errstate(all="ignore"):
            slope = likelihood.independent.losses(evaluator).gradient.get(variable, 0.0)
        score = _finite(np.broadcast_to(-slope / 2, len(mean)))
        return score, score**2

    return derivatives


def _finite(array: Floats) -> Floats:
    return np.where(np.abs(array) < math.inf, array, 0.0)

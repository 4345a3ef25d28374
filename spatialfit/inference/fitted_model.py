"""A `FittedModel`: a finished fit as its statistics see it, whether its errors are plain or not."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.running import Outcome
from spatialfit.inference.curvature import Curvature
from spatialfit.inference.standard_errors import Information, Jacobian
from spatialfit.inference.statistics import Statistics, estimated, observations, statistics
from spatialfit.likelihood.distribution import Distribution, distribution
from spatialfit.likelihood.fitting import LikelihoodOutcome
from spatialfit.likelihood.unknowns import Unknowns


class FittedModel:
    """`parameters` and `values` are the model's own, and then any of the errors'."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.problem = outcome, outcome.separable.problem
        self.parameters, self.values = self.problem.parameters, outcome.solution.values
        self.constraints = self.problem.constraints
        self.wording = self.problem.model.criterion.wording  # of the objective

    @property
    def is_exact(self) -> bool:
        """Whether the model leaves no residual to speak of."""
        return self.outcome.objective <= self.problem.negligible()

    @property
    def estimated(self) -> int:
        return estimated(self.parameters, self.constraints)

    @cached_property
    def distribution(self) -> Distribution:
        problem = self.problem
        criterion, scale = problem.model.criterion, self.outcome.objective / observations(problem)
        dispersion = scale if criterion.scaled and not self.is_exact else 1.0
        return Distribution(criterion, self.outcome.fitted, problem.weights, dispersion)

    def quantile_residuals(self) -> Floats | None:
        return self.distribution.quantile_residuals(self.problem.response)

    def information(self) -> Information:
        return Jacobian(self.problem, self.values, self.outcome.objective)

    def statistics(self, count: int) -> Statistics:
        """`count` is the number of parameters that the data can tell apart."""
        problem, outcome, criterion = self.problem, self.outcome, self.problem.model.criterion
        fit = problem.fitted(outcome.fitted, outcome.objective, count)
        likelihood = None if criterion.scaled and self.is_exact else criterion.log_likelihood(fit)
        return statistics(problem, outcome.fitted, likelihood, count + criterion.scaled)

    def allowance(self, count: int, level: float) -> float:
        """How far the objective may rise within an interval."""
        problem = self.problem
        fit = problem.fitted(self.outcome.fitted, self.outcome.objective, count)
        return max(problem.model.criterion.allowance(fit, level), problem.negligible())

    @property
    def resolution(self) -> float:
        """A smaller fall of the objective does not make another fit a better one."""
        return 1e-5 * self.outcome.objective + self.problem.negligible()

    @property
    def unknowns(self) -> Unknowns | None:
        return None


class LikelihoodReading(FittedModel):
    def __init__(self, outcome: LikelihoodOutcome) -> None:
        super().__init__(outcome)
        self._likelihood, own = outcome.likelihood, outcome.likelihood.unknowns
        self.parameters, self.constraints = own.parameters, own.constraints
        self.values, self.wording = outcome.values, "-2 log-likelihood"

    @property
    def is_exact(self) -> bool:
        return False

    @cached_property
    def distribution(self) -> Distribution:
        return distribution(self._likelihood, self.values)

    def quantile_residuals(self) -> Floats | None:
        """The modes fit too well: with one draw of the effects, the residuals' spread is right."""
        values = self._likelihood.plausible(self.values, np.random.default_rng(0))
        own = distribution(self._likelihood, values) if self.unknowns.effects else self.distribution
        return own.quantile_residuals(self.problem.response)

    def information(self) -> Information:
        return Curvature(self._likelihood, self.values)

    def statistics(self, count: int) -> Statistics:
        expected = self.distribution.expected
        return statistics(self.problem, expected, -self.outcome.objective / 2, count)

    def allowance(self, count: int, level: float) -> float:
        from scipy.special import chdtri

        return float(chdtri(1, 1 - level))

    @property
    def resolution(self) -> float:
        return 0.01  # which moves no AIC by a digit that anyone reads

    @property
    def unknowns(self) -> Unknowns:
        return self._likelihood.unknowns


def fitted_model(outcome: Outcome) -> FittedModel:
    if isinstance(outcome, LikelihoodOutcome):
        return LikelihoodReading(outcome)
    return FittedModel(outcome)

"""One view of a finished fit for all its statistics, whichever way it was fitted.

A plain fit minimises a loss, such as squares or a deviance, over independent points. Any other
maximises a likelihood that has random estimates, correlated errors or estimates in its criterion.
`fitted_model` wraps either, so that other code need not ask which it has.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.backends.running import Outcome
from spatialfit.inference.amplitudes import ModelAmplitudes
from spatialfit.inference.degrees_of_freedom import Freedom, satterthwaite
from spatialfit.inference.information import Information, JacobianInformation
from spatialfit.inference.likelihood_information import LikelihoodInformation
from spatialfit.inference.statistics import (
    Statistics,
    count_estimated,
    count_observations,
    fit_statistics,
    is_change_point,
)
from spatialfit.inference.units import IndependentUnits
from spatialfit.likelihood.distribution import Distribution, distribution
from spatialfit.likelihood.fitting import LikelihoodOutcome
from spatialfit.likelihood.unknowns import Unknowns


class FittedModel:
    """A model at its fitted values. This base class serves plain fits.

    Attributes:
        parameters: The model's, and then any of the errors', such as a spread or a range.
        values: (parameters,) their fitted values.
        constraints: The linear constraints on those.
        wording: What a summary calls the objective.
    """

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self.problem = outcome.separable.problem
        self.parameters = self.problem.parameters
        self.values = outcome.solution.values
        self.constraints = self.problem.constraints
        self.wording = self.problem.model.criterion.wording

    @property
    def is_exact(self) -> bool:
        """Whether the residuals are no more than rounding."""
        return self.outcome.objective <= self.problem.negligible()

    @property
    def estimated(self) -> int:
        """How many parameters were free, whether or not the data can tell them apart."""
        return count_estimated(self.parameters, self.constraints)

    @property
    def tolerance(self) -> float:
        """By how much another fit's objective must be lower to count as better."""
        return 1e-5 * self.outcome.objective + self.problem.negligible()

    @property
    def unknowns(self) -> Unknowns | None:
        """Where the random effects and the errors' parameters are in `values`; None if plain."""
        return None

    @cached_property
    def amplitudes(self) -> ModelAmplitudes:
        """The estimates that multiply the model's sums."""
        return ModelAmplitudes(self.problem)

    @cached_property
    def freedom(self) -> Freedom | None:
        """The degrees of freedom that its random effects leave each parameter, if it has any."""
        return None

    def dispersion(self, identifiable: int) -> float | None:
        """The criterion's dispersion, allowing for the estimates; None if the data cannot tell."""
        fit = self.problem.fitted(self.outcome.fitted, self.outcome.objective, identifiable)
        return self.problem.model.criterion.dispersion(fit)

    @cached_property
    def distribution(self) -> Distribution:
        """The fitted distribution of each point's response."""
        problem, criterion = self.problem, self.problem.model.criterion
        dispersion = 1.0
        if criterion.scaled and not self.is_exact:
            dispersion = self.outcome.objective / count_observations(problem)
        return Distribution(criterion, self.outcome.fitted, problem.weights, dispersion)

    @cached_property
    def units(self) -> IndependentUnits:
        """The rows, or the criterion's groups of rows."""
        return IndependentUnits.of(self.problem)

    def quantile_residuals(self) -> Floats | None:
        """One for each independent unit: standard normal if the model is right. Or None."""
        return self.distribution.quantile_residuals(self.problem.response)

    def information(self) -> Information:
        """The source of this fit's standard errors."""
        return JacobianInformation(self.problem, self.values, self.outcome.objective)

    def statistics(self, identifiable: int) -> Statistics:
        """The goodness of fit, if the data can tell `identifiable` parameters apart."""
        problem, outcome, criterion = self.problem, self.outcome, self.problem.model.criterion
        fit = problem.fitted(outcome.fitted, outcome.objective, identifiable)
        unbounded = criterion.scaled and self.is_exact
        log_likelihood = None if unbounded else criterion.log_likelihood(fit)
        count = identifiable + 1 if criterion.scaled else identifiable  # the scale is estimated too
        return fit_statistics(problem, outcome.fitted, log_likelihood, count)

    def critical_rises(self, identifiable: int, level: float) -> Floats:
        """(parameters,) how far the objective may rise within each one's profile interval.

        The likelihood ratio of a change point is no chi-square. It is below x with the probability
        (1 - exp(-x / 2))^2 (Hansen's limit), so its 95% point is 7.35 and not 3.84.
        """
        from scipy.special import chdtr, fdtri

        estimates = [item.estimate for item in self.parameters.items]
        abrupt = {x.name for x in set(estimates) if is_change_point(self.problem, x)}
        jumps = np.array([x.name in abrupt for x in estimates], dtype=bool)
        stricter = float(chdtr(1, -2 * math.log(1 - math.sqrt(level))))
        rises = np.where(jumps, *(self._critical_rise(identifiable, x) for x in (stricter, level)))
        if self.freedom:
            m, v = self.freedom.nominal, self.freedom.residual
            of_model = rises[: len(v)]
            of_model[:] = np.fmax(of_model, m * np.log1p(fdtri(1, v, level) / v))
        return rises

    def _critical_rise(self, identifiable: int, level: float) -> float:
        """That of a regular parameter, at this confidence `level`."""
        problem = self.problem
        fit = problem.fitted(self.outcome.fitted, self.outcome.objective, identifiable)
        return max(problem.model.criterion.allowance(fit, level), problem.negligible())


class FittedLikelihood(FittedModel):
    """A model fitted by maximum likelihood. Its objective is -2 log-likelihood."""

    def __init__(self, outcome: LikelihoodOutcome) -> None:
        super().__init__(outcome)
        self._likelihood = outcome.likelihood
        self.parameters = self.unknowns.parameters
        self.values = outcome.values
        self.constraints = self.unknowns.constraints
        self.wording = "-2 log-likelihood"

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def tolerance(self) -> float:
        return 0.01  # which moves no AIC by a digit that anyone reads

    @property
    def unknowns(self) -> Unknowns:
        return self._likelihood.unknowns

    @cached_property
    def freedom(self) -> Freedom | None:
        return satterthwaite(self._likelihood, self.values)

    def dispersion(self, identifiable: int) -> float | None:
        if self.unknowns.residual is None:
            return 1.0
        points = count_observations(self.problem)
        return self.distribution.dispersion * points / max(points - identifiable, 1)

    @cached_property
    def distribution(self) -> Distribution:
        return distribution(self._likelihood, self.values)

    def quantile_residuals(self) -> Floats | None:
        if not self.unknowns.effects:
            return super().quantile_residuals()
        # Random effects at their modes fit too well. One draw from their posterior does not.
        values = self._likelihood.posterior_draw(self.values, np.random.default_rng(0))
        return distribution(self._likelihood, values).quantile_residuals(self.problem.response)

    def information(self) -> Information:
        return LikelihoodInformation(self._likelihood, self.values)

    def statistics(self, identifiable: int) -> Statistics:
        expected = self.distribution.expected
        return fit_statistics(self.problem, expected, -self.outcome.objective / 2, identifiable)

    def _critical_rise(self, identifiable: int, level: float) -> float:
        from scipy.special import chdtri

        return float(chdtri(1, 1 - level))  # the likelihood-ratio test of one parameter


def fitted_model(outcome: Outcome) -> FittedModel:
    """Wrap a solved problem in the class that suits how it was fitted."""
    if isinstance(outcome, LikelihoodOutcome):
        return FittedLikelihood(outcome)
    return FittedModel(outcome)

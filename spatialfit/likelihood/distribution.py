"""The distribution of each point's response under a model at given values.

It gives densities, random draws and residuals, among them Dunn and Smyth's randomised quantile
residuals. A named criterion has formulas for its density and its draws. For a density that the
model writes out with `log_density`, they come from `written_density`. Every array has one entry
for each point, unless it is said to be for units: the criterion's groups, or else the points.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.family import Family
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.likelihood.correlated import CorrelatedErrors
from spatialfit.likelihood.correlation import CorrelationFactor
from spatialfit.likelihood.forward_mode import Taylor
from spatialfit.likelihood.marginal import Likelihood
from spatialfit.likelihood.written_density import WrittenDensity

_TOTAL_DRAWS = 2e7  # random numbers for a set of quantile residuals: about a second
_MOST_DRAWS = 2000  # for each point, which resolves residuals out to 3.3
_FEWEST_DRAWS = 20  # ranks among fewer show no tails at all


@dataclass(frozen=True, eq=False)
class Distribution:
    """The distribution of the response at each point.

    Attributes:
        criterion: Its form, holding the values of any arguments.
        mean: The right side of `fit`.
        weights: The user's weights.
        dispersion: The variance of a point of weight 1, over the criterion's variance function.
        factor: The Cholesky factor of the errors' correlation; None if they are independent.
    """

    criterion: Criterion
    mean: Floats
    weights: Floats
    dispersion: float
    factor: CorrelationFactor | None = None

    @property
    def expected(self) -> Floats:
        """The expected response, which for some families is not `mean`."""
        criterion = self.criterion
        return criterion.expected(self.mean) if isinstance(criterion, Family) else self.mean

    @property
    def kind(self) -> str | None:
        """As `Criterion.kind`; None for a density that does not add up to 1."""
        return self.criterion.kind

    @property
    def expected_summaries(self) -> Floats:
        """For each unit, the expected value of what its quantile residual ranks."""
        return self._summaries(self.expected)

    def _summaries(self, responses: Floats) -> Floats:
        if isinstance(self.criterion, GroupFamily):
            return self.criterion.summaries(responses, self.mean)
        return responses

    @cached_property
    def _precisions(self) -> Floats:
        """What divides each variance: the weight, or 1 for a family, whose weights are repeats."""
        repeats = self.criterion.varying or self.weights == 0
        return np.where(repeats, 1.0, self.weights)

    @property
    def inverse_sds(self) -> Floats:
        """One over the standard deviation of each response, before any censoring."""
        with np.errstate(all="ignore"):
            information = self.criterion.information(self.mean, self._precisions)
            return np.asarray(np.sqrt(information / self.dispersion))

    def standardised(self, measured: Floats) -> Floats:
        """For each unit, a residual of mean 0 and variance 1, still correlated in space.

        It is Pearson's over the root of the dispersion, unless the family has one of its own.
        """
        with np.errstate(all="ignore"):
            if isinstance(self.criterion, Family):
                own = self.criterion.independent_residuals(measured, self.mean)
                if own is not None:
                    return own
            return np.asarray((measured - self.expected) * self.inverse_sds)

    def independent(self, measured: Floats) -> Floats:
        """Standardised residuals, with the correlation that the model explains taken out."""
        if self.factor is None:
            return self.standardised(measured)
        return np.asarray(self.factor.whiten(measured - self.mean) / self.dispersion**0.5)

    def log_densities(self, measured: Floats) -> Floats | None:
        """Each point's log density, ignoring any correlation; None if the criterion has none.

        A row of a group has an equal share of the group's.
        """
        with np.errstate(all="ignore"):
            result = self.criterion.log_densities(
                measured, self.mean, self._precisions, self.dispersion
            )
        for rule in self.criterion.argument_rules():
            result = None if result is None else np.where(rule.broken, -np.inf, result)
        return result

    def draw(self, rng: np.random.Generator) -> Floats | None:
        """A random response for each point; None if the criterion names no distribution."""
        if self.factor is None:
            return self.criterion.draw(self.mean, self._precisions, self.dispersion, rng)
        return self.mean + self.factor.colour(rng.normal(0, self.dispersion**0.5, len(self.mean)))

    def quantile_residuals(self, measured: Floats) -> Floats | None:
        """For each unit, a residual that is standard normal if the model is right.

        A site is ranked by its total, and a stratum by the chance of the place that was chosen.
        The result is None if the criterion names no distribution.
        """
        from scipy.special import ndtri

        if self.criterion.quadratic:
            return self.independent(measured)
        if self.criterion.prices:
            return None
        probabilities = self._randomised_cdf(measured, np.random.default_rng(0))
        return None if probabilities is None else np.asarray(ndtri(probabilities))

    def _randomised_cdf(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        """The share of simulations below each unit's summary, with ties broken at random."""
        # A count that was saved as a rate has been rounded, so a near miss is a tie.
        is_exact = self.kind == "measurement" or isinstance(self.criterion, GroupFamily)
        slack = 0.0 if is_exact else 1e-3 / self._precisions
        count = int(np.clip(_TOTAL_DRAWS / len(measured), _FEWEST_DRAWS, _MOST_DRAWS))
        observed = self._summaries(measured)
        below, ties = np.zeros((2, len(observed)))
        for _ in range(count):
            try:
                drawn = self.draw(rng)
            except ValueError:  # a mean too large to draw from
                return None
            if drawn is None:
                return None
            simulated = self._summaries(drawn)
            below += simulated < observed - slack
            ties += np.abs(simulated - observed) <= slack
        return np.asarray((below + rng.random(len(observed)) * (ties + 1)) / (count + 1))


@dataclass(frozen=True, eq=False, kw_only=True)
class _WrittenDistribution(Distribution):
    """A distribution that is known only by the `density` that the model writes out."""

    density: WrittenDensity

    @property
    def kind(self) -> str | None:
        return self.density.kind

    def log_densities(self, measured: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.density.log_density(measured), nan=-np.inf, neginf=-np.inf)

    def draw(self, rng: np.random.Generator) -> Floats | None:
        return self.density.draw(rng)

    def _randomised_cdf(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        return self.density.randomised_cdf(measured, rng)


def distribution(likelihood: Likelihood, values: Floats) -> Distribution:
    """The distribution of the responses, given all of `values`, the random effects included."""
    problem, position = likelihood.problem, likelihood.unknowns.residual
    model, errors = problem.model, likelihood.errors
    with np.errstate(all="ignore"):
        evaluator = likelihood.forward_mode.at(values)
        mean = np.broadcast_to(evaluator.value(model.prediction).value, len(problem.points))
        criterion = likelihood.independent.criterion(evaluator)
    mean = problem.within_range(mean, values[: len(problem.parameters)])
    common = criterion, problem.misfit.onto_edges(mean), problem.weights
    if not isinstance(criterion, Family) or criterion.sees_predictor:
        factor = errors.factor(values) if isinstance(errors, CorrelatedErrors) else None
        dispersion = 1.0 if position is None else values[position] ** 2
        return Distribution(*common, dispersion, factor)

    def density(measured: Floats) -> Floats:
        at_response = likelihood.forward_mode.at(values).substituting(
            model.response, Taylor(measured)
        )
        family = likelihood.independent.criterion(at_response)
        return -family.loss(measured, np.broadcast_to(mean, measured.shape)) / 2

    return _WrittenDistribution(
        *common, 1.0, density=WrittenDensity(problem, values, mean, density)
    )

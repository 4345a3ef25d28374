"""The distribution of each point's response under a model at given values.

It gives densities, random draws and residuals, among them Dunn and Smyth's randomised quantile
residuals. A named criterion has formulas for its density and its draws. For a density that the
model writes out with `log_density`, they come from `written_density`. Every array has one entry
for each point, unless it is said to be for groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.family import Family
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.criteria.sample import Groups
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
    def groups(self) -> Groups | None:
        """The groups of rows that are independent; None if the rows themselves are."""
        return self.criterion.groups if isinstance(self.criterion, GroupFamily) else None

    @cached_property
    def _precisions(self) -> Floats:
        """What divides each variance: the weight, or 1 for a family, whose weights are repeats."""
        repeats = self.criterion.varying or self.weights == 0
        return np.where(repeats, 1.0, self.weights)

    def standardised(self, measured: Floats) -> Floats:
        """Pearson's residuals over the root of the dispersion, still correlated."""
        with np.errstate(all="ignore"):
            precision = self.criterion.information(self.mean, self._precisions) / self.dispersion
            return np.asarray((measured - self.expected) * np.sqrt(precision))

    def independent(self, measured: Floats) -> Floats:
        """Standardised residuals, with the correlation that the model explains taken out."""
        if self.factor is not None:
            return np.asarray(self.factor.whiten(measured - self.mean) / self.dispersion**0.5)
        own = None
        if isinstance(self.criterion, Family):
            with np.errstate(all="ignore"):
                own = self.criterion.independent_residuals(measured, self.mean)
        return self.standardised(measured) if own is None else own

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
        """Residuals that are standard normal if the model is right; None with no distribution."""
        from scipy.special import ndtri

        if self.criterion.quadratic:
            return self.independent(measured)
        if self.criterion.prices:
            return None
        probabilities = self._randomised_cdf(measured, np.random.default_rng(0))
        return None if probabilities is None else np.asarray(ndtri(probabilities))

    def group_log_densities(self, measured: Floats) -> Floats | None:
        """The log density of each independent unit: each of the `groups`, or else each point."""
        by_point = self.log_densities(measured)
        return by_point if by_point is None or not self.groups else self.groups.total(by_point)

    def group_quantile_residuals(self, measured: Floats) -> Floats | None:
        """As `quantile_residuals`, with one for each independent unit.

        A site is ranked by its total, and a stratum by the chance of the place that was chosen.
        """
        from scipy.special import ndtri

        criterion = self.criterion
        if not isinstance(criterion, GroupFamily):
            return self.quantile_residuals(measured)
        ranks = self._ranks(
            measured, np.random.default_rng(0), lambda y: criterion.summaries(y, self.mean), 0.0
        )
        return None if ranks is None else np.asarray(ndtri(ranks))

    def _randomised_cdf(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        # A count that was saved as a rate has been rounded, so a near miss is a tie.
        slack = 0.0 if self.kind == "measurement" else 1e-3 / self._precisions
        return self._ranks(measured, rng, np.asarray, slack)

    def _ranks(
        self,
        measured: Floats,
        rng: np.random.Generator,
        statistic: Callable[[Floats], Floats],
        slack: Floats | float,
    ) -> Floats | None:
        """The share of simulations below each measured statistic, with ties broken at random."""
        count = int(np.clip(_TOTAL_DRAWS / len(measured), _FEWEST_DRAWS, _MOST_DRAWS))
        observed = statistic(measured)
        below, ties = np.zeros((2, len(observed)))
        for _ in range(count):
            try:
                drawn = self.draw(rng)
            except ValueError:  # a mean too large to draw from
                return None
            if drawn is None:
                return None
            simulated = statistic(drawn)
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

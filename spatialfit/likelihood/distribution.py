"""The distribution of each point's response under a model at given values.

It gives densities, random draws and residuals, among them Dunn and Smyth's randomised quantile
residuals. A named criterion has formulas for its density and its draws. For a density that the
model writes out with `log_density`, they come from integrating it by the trapezoidal rule.
Every array has one entry for each point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.family import Family
from spatialfit.language import expressions as e
from spatialfit.likelihood.correlated import CorrelatedErrors
from spatialfit.likelihood.correlation import CorrelationFactor
from spatialfit.likelihood.forward_mode import Taylor
from spatialfit.likelihood.marginal import Likelihood

_TOTAL_DRAWS = 2e7  # random numbers for a set of quantile residuals: about a second
_MOST_DRAWS = 2000  # for each point, which resolves residuals out to 3.3
_FEWEST_DRAWS = 20  # ranks among fewer show no tails at all
# Nodes for integration, in steps of 4% of the distance from the fit. They run from a millionth of
# the fit's size to 10,000 times that size, on both sides.
_OFFSETS = np.sinh(np.linspace(-24, 24, 1200)) * 1e-6
_LOG_RATIOS = np.sinh(np.linspace(-13.5, 13.5, 700)) * 1e-4  # likewise, out to a ratio of 1e16
_MOST_COUNTS = 5000  # a larger count is as good as continuous
_LEAST_TAIL = 1e-9  # the nodes resolve no smaller probability
_HUGE = 1e100  # stands for a density that overflows, so that sums stay finite
_MASS_TOLERANCE = 0.02  # how far from 1 the integral on those nodes may be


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
        if self.factor is None:
            return self.standardised(measured)
        return np.asarray(self.factor.whiten(measured - self.mean) / self.dispersion**0.5)

    def log_densities(self, measured: Floats) -> Floats | None:
        """Each point's log density, ignoring any correlation; None if the criterion has none."""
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

    def _randomised_cdf(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        """The share of simulated responses below each measured one, with ties broken at random."""
        count = int(np.clip(_TOTAL_DRAWS / len(measured), _FEWEST_DRAWS, _MOST_DRAWS))
        below, ties = np.zeros((2, len(measured)))
        # A count that was saved as a rate has been rounded, so a near miss is a tie.
        slack = 0.0 if self.kind == "measurement" else 1e-3 / self._precisions
        for _ in range(count):
            try:
                drawn = self.draw(rng)
            except ValueError:  # a mean too large to draw from
                return None
            if drawn is None:
                return None
            below += drawn < measured - slack
            ties += np.abs(drawn - measured) <= slack
        return np.asarray((below + rng.random(len(measured)) * (ties + 1)) / (count + 1))


@dataclass(frozen=True, eq=False)
class _Support:
    """The nodes on which a density is summed: `node(step)` for each of `steps`, rising.

    `kind` is as `Criterion.kind`. Unless it is "measurement", the nodes are the only values.
    """

    kind: str
    steps: Floats
    node: Callable[[float], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class _WrittenDistribution(Distribution):
    """A density that the model writes out, which does not say what values the response can take.

    Its support is taken to be the first of the usual ones on which it adds up to 1.

    Attributes:
        density: Takes a response for each point, and returns the log densities.
        counts_first: Whether to try the whole numbers first, because it has a factorial.
    """

    density: Callable[[Floats], Floats]
    counts_first: bool

    def _supports(self) -> Iterator[_Support]:
        """The real line, the positive numbers, (0, 1), {0, 1} and the whole numbers."""
        mean = self.mean
        size = np.abs(mean).max() or 1.0
        positive = np.where(mean > 0, mean, 1.0)
        odds_against = 1 / np.where(positive < 1, positive, 0.5) - 1
        whole = np.arange(min(30 * size + 300, _MOST_COUNTS), dtype=float)
        counts = _Support("count", whole, lambda count: np.full(len(mean), count))
        if self.counts_first:
            yield counts
        yield _Support("measurement", _OFFSETS, lambda step: mean + size * step)
        yield _Support("measurement", _LOG_RATIOS, lambda step: positive * math.exp(step))
        yield _Support(
            "measurement", _LOG_RATIOS, lambda step: 1 / (1 + odds_against * math.exp(-step))
        )
        yield _Support("proportion", whole[:2], counts.node)
        yield counts

    def _intervals(self, support: _Support) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The start, end and probability of each interval. A count k has that from k - 1 to k."""
        previous: tuple[Floats, Floats] | None = None
        for node in map(support.node, support.steps.tolist()):
            with np.errstate(all="ignore"):
                height = np.nan_to_num(np.exp(self.density(node)), posinf=_HUGE)
            if support.kind != "measurement":
                yield node - 1, node, height
            elif previous:
                start, start_height = previous
                yield start, node, (height + start_height) / 2 * (node - start)
            previous = node, height

    @cached_property
    def _support(self) -> tuple[_Support, Floats] | None:
        """The support, with each point's total probability on it; None if none fits."""
        used = self.weights > 0
        for support in self._supports():
            total = np.zeros(len(used))
            for *_, mass in self._intervals(support):
                total = total + mass
                if total[used].max() > 1 + _MASS_TOLERANCE:
                    break
            if np.abs(total[used] - 1).max() < _MASS_TOLERANCE:
                return support, np.where(used, total, 1.0)
        return None

    @property
    def kind(self) -> str | None:
        return self._support[0].kind if self._support else None

    def log_densities(self, measured: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.density(measured), nan=-np.inf, neginf=-np.inf)

    def draw(self, rng: np.random.Generator) -> Floats | None:
        if self._support is None:
            return None
        support, total = self._support
        # Inverse transform sampling: go up until a random amount of probability is used up.
        left = rng.random(len(total)) * total
        drawn = self.mean
        for start, end, mass in self._intervals(support):
            if (inside := (left >= 0) & (left < mass)).any():
                interpolated = start + (end - start) * left / np.where(inside, mass, 1)
                drawn = np.where(inside, interpolated, drawn)
            left = left - mass
        return drawn if support.kind == "measurement" else np.floor(drawn) + 1

    def _randomised_cdf(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        if self._support is None:
            return None
        support, total = self._support
        if support.kind != "measurement":
            measured = measured - rng.random(len(measured))
        below = sum(
            mass * np.clip((measured - start) / np.where(end > start, end - start, 1), 0, 1)
            for start, end, mass in self._intervals(support)
        )
        return np.asarray(np.clip(below / total, _LEAST_TAIL, 1 - _LEAST_TAIL))


def distribution(likelihood: Likelihood, values: Floats) -> Distribution:
    """The distribution of the responses, given all of `values`, the random effects included."""
    problem, position = likelihood.problem, likelihood.unknowns.residual
    model, errors = problem.model, likelihood.errors
    with np.errstate(all="ignore"):
        evaluator = likelihood.forward_mode.at(values)
        mean = np.broadcast_to(evaluator.value(model.prediction).value, len(problem.points))
        criterion = likelihood.independent.criterion(evaluator)
    common = criterion, problem.misfit.onto_edges(mean), problem.weights
    if not isinstance(criterion, Family) or criterion.sees_predictor:
        factor = errors.factor(values) if isinstance(errors, CorrelatedErrors) else None
        dispersion = 1.0 if position is None else values[position] ** 2
        return Distribution(*common, dispersion, factor)

    def density(measured: Floats) -> Floats:
        at_response = likelihood.forward_mode.at(values).substituting(
            model.response, Taylor(measured)
        )
        loss = likelihood.independent.criterion(at_response).loss(measured, mean)
        return -loss / 2

    nodes = [node for argument in model.arguments for node in argument.walk()]
    factorial = any(
        isinstance(node, e.Call) and node.function == "lgamma" and model.response in node.walk()
        for node in nodes
    )
    return _WrittenDistribution(*common, 1.0, density=density, counts_first=factorial)

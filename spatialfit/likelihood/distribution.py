"""What a model, at given values, says that each point's response should be."""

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
from spatialfit.likelihood.correlated import Correlated
from spatialfit.likelihood.correlation import Whitener
from spatialfit.likelihood.jets import Jet
from spatialfit.likelihood.marginal import Likelihood

_DRAWS = 2e7  # random numbers for a set of quantile residuals: about a second
_MOST_DRAWS = 2000  # for each point, which resolves residuals out to 3.3
_FEWEST_DRAWS = 20  # ranks among fewer show no tails at all
# Steps of 4% in the distance from the fit, from a millionth of its size to 10,000 times that.
_NODES = np.sinh(np.linspace(-24, 24, 1200)) * 1e-6
_LOGS = np.sinh(np.linspace(-13.5, 13.5, 700)) * 1e-4  # likewise, out to a ratio of 1e16
_MOST_COUNTS = 5000  # a larger count is as good as continuous
_TAIL = 1e-9  # the nodes resolve no smaller probability
_HIGH = 1e100  # stands for a density that overflows, so that sums stay finite
_MASS = 0.02  # how far from 1 the integral on those nodes may be


@dataclass(frozen=True, eq=False)
class Distribution:
    """The criterion holds its arguments. `factor` correlates the errors."""

    criterion: Criterion
    mean: Floats
    weights: Floats
    dispersion: float
    factor: Whitener | None = None

    @property
    def expected(self) -> Floats:
        own = self.criterion
        return own.expected(self.mean) if isinstance(own, Family) else self.mean

    @property
    def kind(self) -> str | None:
        """As `Criterion.kind`; None for a density that does not add up to 1."""
        return self.criterion.kind

    @cached_property
    def _precisions(self) -> Floats:
        """A family's weights repeat a point, and say nothing of its spread."""
        repeats = self.criterion.varying or self.weights == 0
        return np.where(repeats, 1.0, self.weights)

    def standardised(self, measured: Floats) -> Floats:
        """Pearson's residuals over the root of the dispersion, still correlated."""
        with np.errstate(all="ignore"):
            known = self.criterion.information(self.mean, self._precisions) / self.dispersion
            return np.asarray((measured - self.expected) * np.sqrt(known))

    def independent(self, measured: Floats) -> Floats:
        """The same, less the correlation that the model explains."""
        if self.factor is None:
            return self.standardised(measured)
        return np.asarray(self.factor.whiten(measured - self.mean) / self.dispersion**0.5)

    def log_densities(self, measured: Floats) -> Floats | None:
        """Of each point on its own."""
        with np.errstate(all="ignore"):
            own = self.criterion.log_densities(
                measured, self.mean, self._precisions, self.dispersion
            )
        for rule in self.criterion.argument_rules():
            own = None if own is None else np.where(rule.broken, -np.inf, own)
        return own

    def draw(self, rng: np.random.Generator) -> Floats | None:
        if self.factor is None:
            return self.criterion.draw(self.mean, self._precisions, self.dispersion, rng)
        return self.mean + self.factor.colour(rng.normal(0, self.dispersion**0.5, len(self.mean)))

    def quantile_residuals(self, measured: Floats) -> Floats | None:
        """Standard normal if the model is right, whatever its family; None if it names none."""
        from scipy.special import ndtri

        if self.criterion.quadratic:
            return self.independent(measured)
        shares = None if self.criterion.prices else self._shares(measured, np.random.default_rng(0))
        return None if shares is None else np.asarray(ndtri(shares))

    def _shares(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        """Each response's rank among simulated ones, with ties broken at random."""
        count = int(np.clip(_DRAWS / len(measured), _FEWEST_DRAWS, _MOST_DRAWS))
        below, ties = np.zeros((2, len(measured)))
        slack = 1e-3 / self._precisions * (self.kind != "measurement")  # of a saved rate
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
    """Rising values for every point's response: `node(step)` for each of `steps`."""

    kind: str
    steps: Floats
    node: Callable[[float], Floats]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Written(Distribution):
    """A density that the model writes out. Its support is the first on which it adds up to 1."""

    density: Callable[[Floats], Floats]  # the logarithm, at a response for each point
    counts_first: bool

    def _supports(self) -> Iterator[_Support]:
        mean, size = self.mean, np.abs(self.mean).max() or 1.0
        positive = np.where(mean > 0, mean, 1.0)
        against = 1 / np.where(positive < 1, positive, 0.5) - 1
        whole = np.arange(min(30 * size + 300, _MOST_COUNTS), dtype=float)
        counts = _Support("count", whole, lambda count: np.full(len(mean), count))
        if self.counts_first:
            yield counts
        yield _Support("measurement", _NODES, lambda step: mean + size * step)
        yield _Support("measurement", _LOGS, lambda step: positive * math.exp(step))
        yield _Support("measurement", _LOGS, lambda step: 1 / (1 + against * math.exp(-step)))
        yield _Support("proportion", whole[:2], counts.node)
        yield counts

    def _slices(self, support: _Support) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The start, the end and the probability of each stretch. A count's begins 1 below it."""
        before = None
        for node in map(support.node, support.steps.tolist()):
            with np.errstate(all="ignore"):
                height = np.nan_to_num(np.exp(self.density(node)), posinf=_HIGH)
            if support.kind != "measurement":
                yield node - 1, node, height
            elif before:
                yield before[0], node, (height + before[1]) / 2 * (node - before[0])
            before = node, height

    @cached_property
    def _support(self) -> tuple[_Support, Floats] | None:
        used = self.weights > 0
        for support in self._supports():
            total = np.zeros(len(used))
            for *_, mass in self._slices(support):
                if (total := total + mass)[used].max() > 1 + _MASS:
                    break
            if np.abs(total[used] - 1).max() < _MASS:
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
        left, drawn = rng.random(len(total)) * total, self.mean
        for start, end, mass in self._slices(support):
            if (here := (left >= 0) & (left < mass)).any():
                drawn = np.where(
                    here, start + (end - start) * left / np.where(here, mass, 1), drawn
                )
            left = left - mass
        return drawn if support.kind == "measurement" else np.floor(drawn) + 1

    def _shares(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        if self._support is None:
            return None
        support, total = self._support
        if support.kind != "measurement":
            measured = measured - rng.random(len(measured))
        below = sum(
            mass * np.clip((measured - start) / np.where(end > start, end - start, 1), 0, 1)
            for start, end, mass in self._slices(support)
        )
        return np.asarray(np.clip(below / total, _TAIL, 1 - _TAIL))


def distribution(likelihood: Likelihood, values: Floats) -> Distribution:
    """Given the random effects that `values` hold."""
    problem, position = likelihood.problem, likelihood.unknowns.residual
    model, errors = problem.model, likelihood.errors
    with np.errstate(all="ignore"):
        jets = likelihood.expressions.at(values)
        mean = np.broadcast_to(jets.value(model.prediction).value, len(problem.points))
        criterion = likelihood.independent.criterion(jets)
    parts = criterion, problem.misfit.onto_edges(mean), problem.weights
    if not isinstance(criterion, Family) or criterion.sees_predictor:
        factor = errors.factor(values) if isinstance(errors, Correlated) else None
        return Distribution(*parts, 1.0 if position is None else values[position] ** 2, factor)

    def density(measured: Floats) -> Floats:
        supposed = likelihood.expressions.at(values).supposing(model.response, Jet(measured))
        loss = likelihood.independent.criterion(supposed).loss(measured, mean)
        return -loss / 2

    nodes = [node for argument in model.arguments for node in argument.walk()]
    factorial = any(
        isinstance(node, e.Call) and node.function == "lgamma" and model.response in node.walk()
        for node in nodes
    )
    return _Written(*parts, 1.0, density=density, counts_first=factorial)

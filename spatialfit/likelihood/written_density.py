"""Integrate a density that a model writes out with `log_density`, to check it and to draw from it.

The model does not say what values the response can take. Its *support* is taken to be the first of
the usual ones on which the density adds up to 1, by the trapezoidal rule or as a plain sum.

A censored or grouped response complicates that, since some of its "densities" are probabilities:
at a threshold that the model compares `measured` with there may be an atom, as in a Tobit model,
and a value that stands for a class lies on a lattice, or among the classes that were recorded.
`written_probabilities` knows the cases that have no support.

Every array has one entry for each point.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.language import expressions as e
from spatialfit.likelihood.written_probabilities import MASS_TOLERANCE, WrittenProbabilities

# Nodes for integration, in steps of 4% of the distance from the fit. They run from a millionth of
# the fit's size to 10,000 times that size, on both sides.
_OFFSETS = np.sinh(np.linspace(-24, 24, 1200)) * 1e-6
_LOG_RATIOS = np.sinh(np.linspace(-13.5, 13.5, 700)) * 1e-4  # likewise, out to a ratio of 1e16
_MOST_COUNTS = 5000  # a larger count is as good as continuous
_MOST_CLASSES = 200  # distinct responses; more are measurements
_EMPTY_CLASSES = 50  # on each side of those that were recorded
_LEAST_TAIL = 1e-9  # the nodes resolve no smaller probability
_HUGE = 1e100  # stands for a density that overflows, so that sums stay finite
_BESIDE = 1e-12  # relative to the fit's size: a step that leaves a threshold, and no more
_BATCH = 10_000  # densities that are evaluated at once
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True, eq=False)
class _Support:
    """The nodes on which a density is summed: `node(step)` for each of `steps`, rising.

    `kind` is as `Criterion.kind`. Unless it is "measurement", the nodes are the only values. If it
    is, `lower` and `upper` may give ends at which there are atoms.
    """

    kind: str
    steps: Floats
    node: Callable[[float], Floats]
    lower: Floats | None = None
    upper: Floats | None = None


class WrittenDensity(WrittenProbabilities):
    """A written density, with the search for its support."""

    @cached_property
    def _size(self) -> float:
        return float(np.abs(self._mean).max()) or 1.0

    @cached_property
    def kind(self) -> str | None:
        """As `Criterion.kind`; None if the density does not add up to 1."""
        if self._support:
            return self._support[0].kind
        events = self._used & self.is_event()
        if events[self._used].all():
            return "count"  # probabilities all, as those of counts are
        if events.any() and (found := self._first_support(self._used & ~events)):
            return found[0].kind
        return "proportion" if self.is_history() else None

    def draw(self, rng: np.random.Generator) -> Floats | None:
        """A random response for each point; None unless one support holds for them all."""
        if self._support is None:
            return None
        support, total = self._support
        # Inverse transform sampling: go up until a random amount of probability is used up.
        left = rng.random(len(total)) * total
        drawn = self._mean
        for start, end, mass in self._intervals(support):
            if (inside := (left >= 0) & (left < mass)).any():
                interpolated = start + (end - start) * left / np.where(inside, mass, 1)
                drawn = np.where(inside, interpolated, drawn)
            left = left - mass
        return drawn

    def randomised_cdf(self, measured: Floats, rng: np.random.Generator) -> Floats | None:
        """The probability below each response, and a random share of that at it; None likewise."""
        if self._support is None:
            return None
        support, total = self._support
        lower = -np.inf if support.lower is None else support.lower
        measured = np.clip(measured, lower, np.inf if support.upper is None else support.upper)
        below, at_random = np.zeros(len(measured)), rng.random(len(measured))
        for start, end, mass in self._intervals(support):
            of_interval = (measured - start) / np.where(end > start, end - start, 1)
            of_atom = np.where(np.isclose(measured, end, 1e-9, 0), at_random, measured > end)
            below += mass * np.where(end > start, of_interval.clip(0, 1), of_atom)
        return np.asarray(np.clip(below / total, _LEAST_TAIL, 1 - _LEAST_TAIL))

    def _height(self, node: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(np.exp(self.log_density(node)), posinf=_HUGE))

    def _heights(self, nodes: Iterator[Floats]) -> Iterator[tuple[Floats, Floats]]:
        """Each node with the density there, evaluated in batches."""
        while batch := list(itertools.islice(nodes, 1 + _BATCH // len(self._mean))):
            yield from zip(batch, self._height(np.array(batch)))

    def _discrete(self, kind: str, values: Floats) -> _Support:
        return _Support(kind, values, lambda value: np.full(len(self._mean), value))

    def _supports(self) -> Iterator[_Support]:
        """The real line, the positive numbers, (0, 1), {0, 1}, the whole numbers, and the rest."""
        mean, size, response = self._mean, self._size, self._problem.model.response
        positive = np.where(mean > 0, mean, 1.0)
        odds_against = 1 / np.where(positive < 1, positive, 0.5) - 1
        whole = np.arange(min(30 * size + 300, _MOST_COUNTS), dtype=float)
        has_factorial = any(
            isinstance(node, e.Call) and node.function == "lgamma" and response in node.walk()
            for node in self._nodes
        )
        continuous = [
            _Support("measurement", _OFFSETS, lambda step: mean + size * step),
            _Support("measurement", _LOG_RATIOS, lambda step: positive * math.exp(step)),
            _Support("measurement", _LOG_RATIOS, lambda x: 1 / (1 + odds_against * math.exp(-x))),
        ]
        counts, binary = self._discrete("count", whole), self._discrete("proportion", whole[:2])
        with_atoms = [
            _Support(support.kind, support.steps, support.node, lower, upper)
            for lower, upper in self._ends()
            for support in continuous
        ]
        # A small atom would hardly show in the total, so atoms are tried first. But whole
        # numbers are compared with `measured` for other reasons too.
        discrete = [counts] if has_factorial else []
        if not (self._problem.response % 1).any():
            yield from [*discrete, *continuous, binary, counts, *with_atoms]
        else:
            yield from [*discrete, *with_atoms, *continuous, binary, counts]
        if isinstance(response, e.Call) and response.function == "/":  # a count out of a number
            divisor = self._problem.points.value(response.args[1])
            numerators = np.arange(min((30 * size + 1) * divisor.max(), _MOST_COUNTS), dtype=float)
            yield _Support("proportion", numerators, lambda count: count / divisor)
        classes = np.unique(self._problem.response[self._used])
        if 1 < len(classes) <= _MOST_CLASSES:
            yield self._discrete("count", classes)
            width = np.diff(classes).min()
            if (count := np.ptp(classes) / width) < _MOST_COUNTS:
                steps = np.arange(-_EMPTY_CLASSES, round(count) + _EMPTY_CLASSES)
                yield self._discrete("count", classes[0] + width * steps)

    def _ends(self) -> Iterator[tuple[Floats | None, Floats | None]]:
        """Possible lower and upper ends, from the data that `measured` is compared with."""
        problem, response = self._problem, self._problem.model.response
        compared = [
            node.children
            for node in self._nodes
            if isinstance(node, e.SameLabel)
            or (isinstance(node, e.Call) and node.function in _COMPARISONS)
        ]
        others = [pair[pair[0] == response] for pair in compared if response in pair]
        thresholds = [
            problem.points.value(other)
            for other in dict.fromkeys(others)
            if other.is_data and not isinstance(other, e.Text)
        ]
        if len(thresholds) > 1:
            yield np.min(thresholds, axis=0), np.max(thresholds, axis=0)
        elif thresholds:
            yield from ((thresholds[0], None), (None, thresholds[0]))

    def _intervals(self, support: _Support) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The start, end and probability of each interval. An atom starts where it ends."""
        nodes = map(support.node, support.steps.tolist())
        if support.kind != "measurement":
            yield from ((node, node, height) for node, height in self._heights(nodes))
            return
        beside, low, high = _BESIDE * self._size, np.array(-np.inf), np.array(np.inf)
        if support.lower is not None:
            low = support.lower + beside
            yield self._atom(support.lower, -beside)
        if support.upper is not None:
            high = support.upper - beside
        heights = self._heights(np.minimum(np.maximum(node, low), high) for node in nodes)
        for (start, at_start), (end, at_end) in itertools.pairwise(heights):
            yield start, end, (at_start + at_end) / 2 * (end - start)
        if support.upper is not None:
            yield self._atom(support.upper, beside)

    def _atom(self, end: Floats, outwards: float) -> tuple[Floats, Floats, Floats]:
        """The atom at an end. Under a strict comparison, it lies just beyond the threshold."""
        at_end = self._height(end)
        is_strict = np.isclose(at_end, self._height(end - outwards), 1e-6, 0)
        return end, end, np.where(is_strict, self._height(end + outwards), at_end)

    def _first_support(self, rows: Mask) -> tuple[_Support, Floats] | None:
        """The support on which these rows add up to 1, with each one's total; None if none does."""
        for support in self._supports():
            total = np.zeros(len(rows))
            for *_, mass in self._intervals(support):
                total = total + mass
                if total[rows].max() > 1 + MASS_TOLERANCE:
                    break
            if np.abs(total[rows] - 1).max() < MASS_TOLERANCE:
                return support, np.where(rows, total, 1.0)
        return None

    @cached_property
    def _support(self) -> tuple[_Support, Floats] | None:
        return self._first_support(self._used)

"""Give each nonlinear parameter its grid of values.

A parameter with a `step` or a list has the grid that the model declares. Any other gets an
*automatic* grid, with as many values as a search can afford; that grid is only a start.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.exponents import exponential_factor
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.terms import Term
from spatialfit.errors import ModelError, many
from spatialfit.language.model import Estimate
from spatialfit.memory import memory_bytes

_SIZES = (201, 101, 61, 41, 31, 21, 15, 11, 9, 7)  # fewer than the last would prove little
_DECADES = 50.0  # bounds in this ratio or more get a logarithmic grid
_COLUMN_WORK = 2e8  # kernel values for an automatic grid: about a second
_STORED = 3e7  # numbers in the columns of one that is searched: 240 MB
FEW_COLUMNS = 120  # the budget where each column is a binary variable: seconds for any solver
_BUDGET_EXCESS = 25  # times its budget that the coarsest grid may take, rather than be refused
ENUMERATION_WORK = 1e9  # arithmetic that is cheaper spent on every grid point than on a search
_QUICK_WORK = 1e8  # more is not worth waiting for on a grid that is only a start
_MOST_POINTS = 20_000_000  # of one term's declared grid; their indexes alone then fill memory
_MOST_KERNEL_VALUES = 3e11  # half an hour
_ENOUGH = 21  # values that an enumerated grid needs before it is preferred to a search
_SEARCHED = (15, 31)  # the most values in a search, with amplitudes of either sign and of one
_LONGEST_TERM = 4000  # columns, all of which every node of a search must look through


class Entangled(ModelError):
    """So many estimates share one column that no step could make their joint grid small enough."""


def spread(lower: float, upper: float, count: int) -> Floats:
    """An automatic grid: even, logarithmic across decades, and denser near a bound of 0."""
    if lower == upper:
        return np.array([lower])
    if upper <= 0:
        return -spread(-upper, -lower, count)[::-1]
    if lower > 0 and upper / lower >= _DECADES:
        return np.geomspace(lower, upper, count)
    if lower != 0:
        return np.linspace(lower, upper, count)
    # 0 itself is left to refinement: as a scale it would divide.
    near = max(2, count // 5)
    even = np.linspace(0, upper, count - near + 1)[1:]
    return np.concatenate([np.geomspace(even[0] * 1e-3, even[0], near + 1)[:-1], even])


@dataclass(frozen=True)
class Work:
    """The cost of a grid that has `sizes[position]` values for each parameter."""

    problem: Problem
    terms: Sequence[Term]
    sizes: Mapping[int, int]

    def size(self, term: Term) -> int:
        """The number of columns of one term."""
        return math.prod(self.sizes[axis] for axis in term.axes)

    @property
    def points(self) -> int:
        """The number of points of the whole grid."""
        return math.prod(self.sizes.values())

    @property
    def columns(self) -> int:
        """The number of columns of all terms."""
        return sum(self.size(term) for term in self.terms)

    @property
    def shared(self) -> bool:
        """Whether some term spans about the whole grid, so that a search cannot divide it."""
        return self.points <= 4 * max(map(self.size, self.terms), default=1)

    @property
    def storable(self) -> bool:
        """Whether all the columns can be held at once, as a search needs."""
        return self.columns * len(self.problem.points) <= _STORED

    def kernel_values(self, term: Term) -> int:
        """How many values must be computed for all of a term's columns."""
        return self.size(term) * term.entries

    @property
    def enumeration(self) -> int:
        """Roughly the arithmetic of solving every grid point."""
        width = len({term.amplitude for term in self.terms}) + 1
        criterion = self.problem.model.criterion
        # In least-squares solves: Newton's method takes about ten, a linear program hundreds.
        solves = 1 if criterion.quadratic else 300 if criterion.prices else 10
        # Grid points are solved in batches, but one by one under these.
        alone = self.problem.constraints or self.problem.misfit.has_edges
        overhead = 300_000 if alone and not criterion.prices else 4000
        return self.points * solves * (len(self.problem.points) * width * (width + 8) + overhead)


def make_grids(
    problem: Problem, terms: Sequence[Term], gridded: Sequence[int], budget: int | None
) -> tuple[dict[int, Floats], ModelError | None]:
    """A rising grid for each `gridded` parameter, and the error if they are too large to search.

    With a `budget`, automatic grids keep to about that many columns in all.
    """
    parameters = problem.parameters
    used = {axis for term in terms for axis in term.axes}
    searched = [
        p for p in gridded if problem.relevant[p] and parameters.lower[p] < parameters.upper[p]
    ]
    declared = {p: parameters[p].estimate.grid_size for p in searched}

    def work(count: int) -> Work:
        sizes = dict.fromkeys(used, 1) | {p: size or count for p, size in declared.items()}
        return Work(problem, terms, sizes)

    obstacle: ModelError | None = _too_large(work(1))
    count = _SIZES[-1]
    if obstacle is not None:
        coarse = Work(problem, terms, {p: min(n, count) for p, n in work(count).sizes.items()})
        if _automatic_size({count: coarse}, budget) is None:
            obstacle = _too_entangled(coarse)
    elif None in declared.values():
        chosen = _automatic_size({size: work(size) for size in _SIZES}, budget)
        count, obstacle = chosen or count, None if chosen else _too_entangled(work(count))
    values: dict[str, Floats] = {}
    grids = {}
    for position in gridded:
        estimate = parameters[position].estimate
        if estimate.name not in values:
            values[estimate.name] = _values(estimate, count)
        own = values[estimate.name]
        ends = parameters.lower[position], parameters.upper[position]
        grids[position] = own if position in declared else own[len(own) // 2 :][:1].clip(*ends)
    return grids, obstacle


def _values(estimate: Estimate, count: int) -> Floats:
    if estimate.grid_size is None:
        return spread(estimate.lower, estimate.upper, count)
    return np.array(estimate.grid())


def _automatic_size(options: Mapping[int, Work], budget: int | None) -> int | None:
    """The most values for each automatic grid, among `options`; None if none is affordable."""
    problem, terms = options[_SIZES[-1]].problem, options[_SIZES[-1]].terms
    affordable = {
        size: work
        for size, work in options.items()
        if sum(map(work.kernel_values, work.terms)) <= _column_budget(work)
    }
    if budget is not None:
        small = (size for size, work in affordable.items() if work.columns <= budget)
        last = affordable.get(_SIZES[-1])
        return next(small, _SIZES[-1] if last and last.columns <= _BUDGET_EXCESS * budget else None)
    listed = [size for size, work in affordable.items() if work.enumeration <= ENUMERATION_WORK]
    if listed and listed[0] >= _ENOUGH:
        quick = (size for size in listed if affordable[size].enumeration <= _QUICK_WORK)
        return max(_ENOUGH, next(quick, 0))
    amplitudes = [term.amplitude for term in terms if term.axes and term.amplitude is not None]
    signed = all(
        problem.parameters.lower[a] >= 0 or problem.parameters.upper[a] <= 0 for a in amplitudes
    )
    searchable = [
        size
        for size, work in affordable.items()
        if size <= _SEARCHED[signed]
        and (not work.shared or len(amplitudes) <= 3)
        and work.columns * min(len(problem.points), 2000) <= _STORED
        and max(map(work.size, work.terms)) <= _LONGEST_TERM
    ]
    return max([*listed, *searchable], default=None)


def _column_budget(work: Work) -> float:
    """Large data may always afford what a hundred evaluations of the model cost."""
    return max(_COLUMN_WORK, 100 * sum(term.entries for term in work.terms))


def _names(work: Work, axes: Sequence[int]) -> tuple[list[str], Estimate]:
    """The quoted names of these axes, and the estimate with the longest grid."""
    estimates = [work.problem.parameters[axis].estimate for axis in axes]
    largest = max(axes, key=lambda axis: work.sizes[axis])
    names = dict.fromkeys(f"'{estimate.name}'" for estimate in estimates)
    return list(names), work.problem.parameters[largest].estimate


def _too_large(work: Work) -> ModelError | None:
    """Refuse a declared grid that neither memory nor patience would hold."""
    if not work.terms or not work.sizes:
        return None
    count = len(work.problem.points)
    dense = [term for term in work.terms if exponential_factor(term) is None]
    stored = sum(work.size(term) * (count if term in dense else 50) for term in work.terms)
    worst = max(work.terms, key=work.size)
    if (
        work.size(worst) <= _MOST_POINTS
        and sum(map(work.kernel_values, dense)) <= _MOST_KERNEL_VALUES
        and (work.shared or 8 * stored <= memory_bytes() / 6)
    ) or not worst.axes:
        return None
    names, estimate = _names(work, worst.axes)
    return ModelError(
        f"the grid of {', '.join(names)} is too large to hold: {many(work.size(worst))} "
        f"columns of {count:,} points each",
        estimate.span,
        "Use a larger step or narrower bounds, or leave the step out for an automatic grid.",
    )


def _too_entangled(work: Work) -> Entangled:
    axes = max(work.terms, key=work.size).axes or list(work.sizes)
    names, estimate = _names(work, axes)
    points = math.prod(work.sizes[axis] for axis in axes)
    return Entangled(
        f"{', '.join(names)} must be gridded jointly, and even {_SIZES[-1]} values each make "
        f"{many(points)} grid points, too many for this data",
        estimate.span,
        "Fix some of them as constants, or give them a few values each.",
    )

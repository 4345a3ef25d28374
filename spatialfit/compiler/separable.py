"""The `Separable` form: offset + the sum of (linear parameter * column(gridded parameters))."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import Grids, term_columns
from spatialfit.compiler.grids import FEW_COLUMNS, Work, make_grids
from spatialfit.compiler.linearity import linear_estimates
from spatialfit.compiler.links import logarithm
from spatialfit.compiler.nonfinite import Diagnosis, diagnose
from spatialfit.compiler.problem import Problem
from spatialfit.compiler.products import multiply_out
from spatialfit.compiler.store import Store
from spatialfit.compiler.substitution import Substitution, substitute
from spatialfit.compiler.terms import Term, collect_terms
from spatialfit.criteria.links import IDENTITY
from spatialfit.errors import ModelError
from spatialfit.language import expressions as e
from spatialfit.language.printing import show

_LARGEST = 1e150  # a column beyond it could not be squared


@dataclass(frozen=True, eq=False)
class Separable:
    """A problem whose `terms` add up to its predictor: the prediction, or its log or logit.

    Parameters are named by their position in `problem.parameters`. Each is either in `linear`,
    the amplitudes, or has a rising array of values in `grids`. If the grid is too large for any
    exact method, `obstacle` is the error that says so. Related fits share columns by a `store`.
    """

    problem: Problem
    linear: tuple[int, ...]
    grids: Grids
    terms: tuple[Term, ...]
    obstacle: ModelError | None = None
    store: Store | None = None  # shared between related fits

    @cached_property
    def automatic(self) -> tuple[int, ...]:
        """The parameters with no declared step, whose grid is only a start for refinement."""
        parameters = self.problem.parameters
        unstepped = (p for p in self.grids if parameters[p].estimate.grid_size is None)
        return tuple(p for p in unstepped if len(self.grids[p]) > 1)

    @cached_property
    def work(self) -> Work:
        """The size and the cost of the grid."""
        return Work(self.problem, self.terms, {p: len(grid) for p, grid in self.grids.items()})

    @cached_property
    def solved(self) -> Ints:
        """The linear parameters that a fit has to find."""
        return np.array([p for p in self.linear if self.problem.relevant[p]], dtype=np.intp)

    @cached_property
    def substituted(self) -> tuple[Substitution, Separable] | None:
        """The same fit as a sum inside a log link, if that is convex or has fewer axes."""
        found = substitute(self.problem)
        if found is None:
            return None
        other = separate(found.problem)
        if self.problem.misfit.convex and len(other.grids) >= len(self.grids):
            return None
        kept = {
            p: self.grids[p] for p in other.grids if p in self.grids and p not in other.automatic
        }
        return found, replace(other, grids={**other.grids, **kept})

    def shape(self, term: Term) -> tuple[int, ...]:
        """The number of grid values along each of a term's axes."""
        return tuple(len(self.grids[axis]) for axis in term.axes)

    def values_at(self, indexes: Sequence[int] | Ints) -> Floats:
        """A vector of values at a grid point, given as one index for each of `grids`."""
        values = self.problem.parameters.neutral()
        values[list(self.grids)] = [grid[i] for grid, i in zip(self.grids.values(), indexes)]
        return values

    def nearest(self, values: Floats) -> Ints:
        """The inverse of `values_at`: the grid point that is closest to these values."""
        indexes = [np.abs(grid - values[p]).argmin() for p, grid in self.grids.items()]
        return np.array(indexes, dtype=np.intp)

    def columns(self, term: Term, grids: Grids | None = None) -> Floats:
        """The term's columns (points, axes...), on `grids` or else on the whole grid."""
        rows, count = self.touched_rows(term, grids or self.grids), len(self.problem.points)
        if len(rows) == count:
            return rows
        columns = np.zeros((count, *rows.shape[1:]))
        columns[term.touched] = rows
        return columns

    def touched_rows(self, term: Term, grids: Grids, lenient: bool = False) -> Floats:
        """The columns at `term.touched` alone.

        A value that is not finite is an error. If `lenient`, it is NaN where only an automatic
        grid's values cause it.
        """
        own = {axis: grids[axis] for axis in term.axes}
        key = (term, lenient, *(grid.tobytes() for grid in own.values()))
        if self.store and key in self.store.columns:
            return self.store.columns[key]
        total = term_columns(self.problem, term, own)
        if not -_LARGEST < total.min() <= total.max() < _LARGEST:
            bad = ~(np.abs(total) < _LARGEST)
            for diagnosis in self._diagnoses(own, np.argwhere(bad.any(axis=0))):
                if diagnosis.in_data or not lenient or not set(own) & set(self.automatic):
                    raise diagnosis.error
            total = np.where(bad, np.nan, total)
        if self.store and self.store.admits(total.size):
            self.store.columns[key] = total
        return total

    def _diagnoses(self, grids: Grids, where: Ints) -> Iterator[Diagnosis]:
        """Why the model is not finite at three of the grid points `where`."""
        for indexes in where[np.unique([0, len(where) // 2, len(where) - 1])]:
            values = self.values_at([len(grid) // 2 for grid in self.grids.values()])
            values[list(grids)] = [grid[i] for grid, i in zip(grids.values(), indexes)]
            yield diagnose(
                self.problem.model, self.problem.predictor, self.problem.evaluator(values)
            )

    def design(self, values: Floats) -> tuple[Floats, Floats]:
        """The offset (points,) and design matrix (points, solved) at these values of the axes."""
        table = np.zeros((len(self.solved) + 1, len(self.problem.points)))
        place = {position: i for i, position in enumerate(self.solved.tolist())}
        grids = {axis: values[[axis]] for axis in self.grids}
        for term in self.terms:
            if term.amplitude is None or term.amplitude in place:
                row = -1 if term.amplitude is None else place[term.amplitude]
                table[row] += self.columns(term, grids).ravel()
        return table[-1], table[:-1].T

    def keeping(self) -> Separable:
        """A copy that keeps its columns, for the many related fits of profiles or resampling."""
        return replace(self, store=Store())

    def thinned(self, count: int) -> Separable:
        """The same fit with no more than so many values in each automatic grid."""
        grids = dict(self.grids)
        for position in self.automatic:
            kept = np.linspace(0, len(grids[position]) - 1, count).round().astype(np.intp)
            grids[position] = grids[position][np.unique(kept)]
        return replace(self, grids=grids)

    def reweighted(self, weights: Floats) -> Separable:
        """The same fit under other weights."""
        return replace(self, problem=self.problem.reweighted(weights))

    def pinned(self, position: int, value: float) -> Separable:
        """The same fit with one parameter held at a value."""
        parameters = self.problem.parameters
        lower, upper = parameters.lower.copy(), parameters.upper.copy()
        lower[position] = upper[position] = value
        problem = replace(self.problem, parameters=replace(parameters, lower=lower, upper=upper))
        grids = {p: np.array([value]) if p == position else g for p, g in self.grids.items()}
        return replace(self, problem=problem, grids=grids)


def separate(problem: Problem, budget: int | None = None) -> Separable:
    """Compile a problem. With a `budget`, automatic grids keep to about so many columns."""
    parameters, expr = problem.parameters, problem.predictor
    names = [item.estimate.name for item in parameters.items]
    chosen = linear_estimates(expr, problem.model.estimates, Counter(names))
    linear = tuple(p for p, name in enumerate(names) if name in chosen)
    terms = collect_terms(problem, multiply_out(expr, chosen))
    gridded = [p for p, name in enumerate(names) if name not in chosen]
    grids, obstacle = make_grids(problem, terms, gridded, budget)
    return Separable(problem, linear, grids, terms, obstacle)


def log_transform_advice(problem: Problem) -> str | None:
    """What to tell the user if the logarithm of both sides could be gridded."""
    model, outside = problem.model, list[e.Expr]()
    logged = logarithm(model.prediction, outside)
    if outside == [model.prediction] or model.criterion.link != IDENTITY:
        return None
    try:
        if separate(
            replace(problem, model=replace(model, prediction=logged)), FEW_COLUMNS
        ).obstacle:
            return None
    except ModelError:
        return None
    return (
        "A log transform makes the model separable, though it also changes the errors from "
        f"additive to proportional and needs a positive response:\n"
        f"    fit log({show(model.response)}) = {show(logged)};"
    )

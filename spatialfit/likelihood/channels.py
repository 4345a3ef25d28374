"""A `Channel`: an affine part of the model, whose columns are built once and then reused.

Most steps of a likelihood fit move only linear estimates, random effects and the errors' own
parameters. None of those needs a sum over the pairs again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.linearity import linear_estimates
from spatialfit.language import expressions as e
from spatialfit.likelihood.unknowns import Unknowns

Matrix = Any  # dense, or one of SciPy's sparse arrays
_DENSE_LEVELS = 120  # up to here a dense product beats the overhead of a sparse one
_STEP = 1e-5  # of a forward difference of exact slopes, in the unit of the effect's spread


def is_affine(expr: e.Expr) -> bool:
    """Whether it adds up estimates and sums, each times a number that the data settle."""
    if expr.is_data or not isinstance(expr, e.Call | e.If):
        return True
    varying = [child for child in expr.children if not child.is_data]
    if isinstance(expr, e.If):
        allowed = expr.condition.is_data
    else:
        scaled = expr.function == "*" or (expr.function == "/" and expr.args[1].is_data)
        allowed = expr.function in ("+", "neg") or (scaled and len(varying) == 1)
    return allowed and all(map(is_affine, varying))


@dataclass(frozen=True, eq=False)
class _Design:
    key: bytes  # the values of the estimates that bend the columns
    offset: Floats
    fixed: Floats
    random: Matrix


class Channel:
    def __init__(self, expr: e.Expr, model: Differentiator, unknowns: Unknowns) -> None:
        self._model, self._levels = model, unknowns.random
        problem = model.problem
        self._count = len(problem.parameters)
        estimates = problem.model.estimates
        # A plain group effect touches one level at each point, so its columns are sparse.
        terms = e.operands("+", expr)
        direct = [
            term
            for term in terms
            if not term.has_sum
            and len(term.refs) == 1
            and all(ref.per and estimates[ref.name].random for ref in term.refs)
        ]
        self._rest = e.chain("+", [term for term in terms if term not in direct], e.ZERO)
        loose = {
            name: replace(estimates[name], lower=0.0, upper=1.0, step=None, choices=None)
            for name in estimates
            if name in self._rest.estimates
        }
        worth = {name: self._count if each.random else 1 for name, each in loose.items()}
        linear = linear_estimates(self._rest, loose, worth)
        names = [item.estimate.name for item in unknowns.parameters.items]
        self.straight = straight = np.isin(names, list(linear))
        self._bent = np.isin(names, list(loose)) & ~straight
        self._straight = np.flatnonzero(straight)
        self._fixed = np.flatnonzero(straight & ~unknowns.is_random)
        self._place = np.full(len(names), -1)
        self._place[self._levels] = np.arange(len(self._levels))
        self._column = np.full(len(names), -1)
        self._column[self._fixed] = np.arange(len(self._fixed))
        self._bent_levels = self._levels[self._bent[self._levels]]
        self._spread_of = unknowns.spread_of
        self.mentions = np.isin(names, list(expr.estimates))
        self.is_random = bool(self.mentions[self._levels].any())
        self._shape = len(problem.points), len(self._levels)
        self._direct, self._shift = self._direct_columns(direct)
        self._latest: _Design | None = None

    def _direct_columns(self, terms: list[e.Expr]) -> tuple[Matrix, Floats]:
        from scipy.sparse import csr_array

        total, shift = csr_array(self._shape), np.zeros(self._shape[0])
        for term in terms:
            (ref,) = term.refs
            zero, one = (self._model.predict(np.full(self._count, x), term) for x in (0.0, 1.0))
            problem = self._model.problem
            level = self._place[problem.parameters.positions(ref, problem.points)]
            rows = np.flatnonzero(level >= 0)
            total = total + csr_array(((one - zero)[rows], (rows, level[rows])), self._shape)
            shift += zero
        return total if self._shape[1] > _DENSE_LEVELS else total.toarray(), shift

    def _with_columns(self, matrix: Matrix, positions: Ints, columns: Floats) -> Matrix:
        """The random effects' columns, with these added to those of the levels at `positions`."""
        from scipy.sparse import csr_array

        place = self._place[positions]
        if not (known := place >= 0).any():
            return matrix
        if isinstance(matrix, np.ndarray):
            matrix = matrix.copy()
            matrix[:, place[known]] += columns[:, known]
            return matrix
        rows, own = np.nonzero(columns * known)
        return matrix + csr_array((columns[rows, own], (rows, place[own])), self._shape)

    def _design(self, values: Floats) -> _Design:
        key = values[self._bent].tobytes()
        if self._latest is None or self._latest.key != key:
            base = values[: self._count].copy()
            base[self._straight] = 0
            offset, columns = self._model.linearise(base, self._straight, self._rest)
            fixed = columns[:, self._column[self._straight] >= 0]
            random = self._with_columns(self._direct, self._straight, columns)
            self._latest = _Design(key, offset + self._shift, fixed, random)
        return self._latest

    def value(self, values: Floats) -> Floats:
        design = self._design(values)
        total = design.offset + design.fixed @ values[self._fixed]
        return total + design.random @ values[self._levels] if self.is_random else total

    def by_fixed(self, values: Floats, wanted: Ints) -> Floats:
        """The slope at each point by the `wanted` parameters, none of which is random."""
        slopes, column = np.zeros((self._shape[0], len(wanted))), self._column[wanted]
        slopes[:, column >= 0] = self._design(values).fixed[:, column[column >= 0]]
        if (bent := self._bent[wanted]).any():
            slopes[:, bent] = self._bent_slopes(values, wanted[bent])
        return slopes

    def by_random(self, values: Floats) -> Matrix:
        columns, bent = self._design(values).random, self._bent_levels
        if not len(bent):
            return columns
        return self._with_columns(columns, bent, self._bent_slopes(values, bent))

    def _bent_slopes(self, values: Floats, wanted: Ints) -> Floats:
        return self._model.linearise(values[: self._count], wanted, self._rest)[1]

    def bending(self, values: Floats, weights: Floats) -> Floats | None:
        """The weighted total of the curvature by the random effects, if a sum bends any."""
        if not len(self._bent_levels):
            return None
        own = self._levels[self.mentions[self._levels]]
        before, result = weights @ self._bent_slopes(values, own), np.zeros((self._shape[1],) * 2)
        for position in self._bent_levels:
            level, moved = self._place[position], values.copy()
            moved[position] += (step := _STEP * (values[self._spread_of[level]] or 1.0))
            change = (weights @ self._bent_slopes(moved, own) - before) / step
            result[level, self._place[own]] = result[self._place[own], level] = change
        return result

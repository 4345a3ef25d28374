"""The parts of a model that are linear combinations of estimates and sums, with cached designs.

For given values of its nonlinear estimates, such a part is

    offset + X b + Z u,

where b are its linear fixed parameters and u the q random effects. At n points, `offset` is (n,),
X is (n, len(b)) and Z is (n, q). Most steps of a likelihood fit move only b, u and the errors' own
parameters, so these arrays are kept, and no sum over the pairs has to be computed again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.linearity import linear_estimates
from spatialfit.finite_differences import RANDOM_EFFECT_STEP
from spatialfit.language import expressions as e
from spatialfit.likelihood.unknowns import Unknowns

Matrix = Any  # dense, or one of SciPy's sparse arrays
_DENSE_LEVELS = 120  # up to here a dense product beats the overhead of a sparse one


def is_linear_combination(expr: e.Expr) -> bool:
    """Whether it adds up estimates and sums, each times a number that depends only on the data."""
    if expr.is_data or not isinstance(expr, e.Call | e.If):
        return True
    varying = [child for child in expr.children if not child.is_data]
    if isinstance(expr, e.If):
        allowed = expr.condition.is_data
    else:
        scaled = expr.function == "*" or (expr.function == "/" and expr.args[1].is_data)
        allowed = expr.function in ("+", "neg") or (scaled and len(varying) == 1)
    return allowed and all(map(is_linear_combination, varying))


@dataclass(frozen=True, eq=False)
class _AffineDesign:
    """The offset, X (`fixed`) and Z (`random`). `key` is the nonlinear values that they are for."""

    key: bytes
    offset: Floats
    fixed: Floats
    random: Matrix


class AffinePart:
    """One such expression, with its value and its Jacobians at each point.

    Attributes:
        mentions: For each of the unknowns, whether the expression uses it.
        is_linear: For each of the unknowns, whether it is an entry of b, or a linear one of u.
        has_random: Whether the expression uses any random effect.
    """

    def __init__(self, expr: e.Expr, differentiator: Differentiator, unknowns: Unknowns) -> None:
        problem = differentiator.problem
        estimates = problem.model.estimates
        self._differentiator = differentiator
        self._levels = unknowns.random
        self._spread_of = unknowns.spread_of
        self._model_size = len(problem.parameters)
        self._z_shape = len(problem.points), len(self._levels)

        # A plain group effect touches one level at each point, so its columns are sparse.
        terms = e.operands("+", expr)
        group_terms = [
            term
            for term in terms
            if not term.has_sum
            and len(term.refs) == 1
            and all(ref.per and estimates[ref.name].random for ref in term.refs)
        ]
        self._rest = e.chain("+", [term for term in terms if term not in group_terms], e.ZERO)

        # An estimate counts as linear here even if it has a grid. Where only one factor of a
        # product can be linear, a random one is preferred.
        ungridded = {
            name: replace(estimates[name], lower=0.0, upper=1.0, step=None, choices=None)
            for name in estimates
            if name in self._rest.estimates
        }
        priority = {name: self._model_size if estimates[name].random else 1 for name in ungridded}
        linear_names = linear_estimates(self._rest, ungridded, priority)
        names = [item.estimate.name for item in unknowns.parameters.items]
        self.mentions = np.isin(names, list(expr.estimates))
        self.is_linear = np.isin(names, list(linear_names))
        self.has_random = bool(self.mentions[self._levels].any())
        self._is_nonlinear = np.isin(names, list(ungridded)) & ~self.is_linear
        self._linear = np.flatnonzero(self.is_linear)
        self._linear_fixed = np.flatnonzero(self.is_linear & ~unknowns.is_random)
        self._nonlinear_levels = self._levels[self._is_nonlinear[self._levels]]

        # Each unknown's column in X and in Z, or -1.
        self._x_column = np.full(len(names), -1)
        self._x_column[self._linear_fixed] = np.arange(len(self._linear_fixed))
        self._z_column = np.full(len(names), -1)
        self._z_column[self._levels] = np.arange(len(self._levels))
        self._group_columns, self._group_offset = self._group_design(group_terms)
        self._latest: _AffineDesign | None = None

    def value(self, values: Floats) -> Floats:
        """The expression at each point, (n,)."""
        design = self._design(values)
        total = design.offset + design.fixed @ values[self._linear_fixed]
        return total + design.random @ values[self._levels] if self.has_random else total

    def fixed_jacobian(self, values: Floats, wanted: Ints) -> Floats:
        """The derivatives, (n, len(wanted)), by some parameters that are not random effects."""
        jacobian = np.zeros((self._z_shape[0], len(wanted)))
        column = self._x_column[wanted]
        jacobian[:, column >= 0] = self._design(values).fixed[:, column[column >= 0]]
        if (nonlinear := self._is_nonlinear[wanted]).any():
            jacobian[:, nonlinear] = self._uncached_jacobian(values, wanted[nonlinear])
        return jacobian

    def random_jacobian(self, values: Floats) -> Matrix:
        """The derivatives, (n, q), by the random effects."""
        columns, nonlinear = self._design(values).random, self._nonlinear_levels
        if not len(nonlinear):
            return columns
        return self._with_columns(columns, nonlinear, self._uncached_jacobian(values, nonlinear))

    def random_hessian(self, values: Floats, weights: Floats) -> Floats | None:
        """The Hessian, (q, q), of `weights @ value` by the random effects.

        It is None, for 0, unless a random effect is nonlinear inside a sum.
        """
        if not len(self._nonlinear_levels):
            return None
        used = self._levels[self.mentions[self._levels]]
        gradient = weights @ self._uncached_jacobian(values, used)
        hessian = np.zeros((len(self._levels), len(self._levels)))
        for position in self._nonlinear_levels:
            level = self._z_column[position]
            step = RANDOM_EFFECT_STEP * (values[self._spread_of[level]] or 1.0)
            moved = values.copy()
            moved[position] += step
            row = (weights @ self._uncached_jacobian(moved, used) - gradient) / step
            hessian[level, self._z_column[used]] = hessian[self._z_column[used], level] = row
        return hessian

    def _uncached_jacobian(self, values: Floats, wanted: Ints) -> Floats:
        return self._differentiator.linearise(values[: self._model_size], wanted, self._rest)[1]

    def _design(self, values: Floats) -> _AffineDesign:
        key = values[self._is_nonlinear].tobytes()
        if self._latest is None or self._latest.key != key:
            origin = values[: self._model_size].copy()
            origin[self._linear] = 0
            offset, columns = self._differentiator.linearise(origin, self._linear, self._rest)
            fixed = columns[:, self._x_column[self._linear] >= 0]
            random = self._with_columns(self._group_columns, self._linear, columns)
            self._latest = _AffineDesign(key, offset + self._group_offset, fixed, random)
        return self._latest

    def _group_design(self, terms: list[e.Expr]) -> tuple[Matrix, Floats]:
        """What the plain group effects add to Z and to the offset."""
        from scipy.sparse import csr_array

        problem = self._differentiator.problem
        columns, offset = csr_array(self._z_shape), np.zeros(len(problem.points))
        for term in terms:
            (ref,) = term.refs
            at_zero = self._differentiator.predict(np.zeros(self._model_size), term)
            at_one = self._differentiator.predict(np.ones(self._model_size), term)
            level = self._z_column[problem.parameters.positions(ref, problem.points)]
            rows = np.flatnonzero(level >= 0)
            entries = (at_one - at_zero)[rows]
            columns = columns + csr_array((entries, (rows, level[rows])), self._z_shape)
            offset += at_zero
        return columns if len(self._levels) > _DENSE_LEVELS else columns.toarray(), offset

    def _with_columns(self, matrix: Matrix, positions: Ints, columns: Floats) -> Matrix:
        """Z plus those of `columns` whose parameter, in `positions`, is a random effect."""
        from scipy.sparse import csr_array

        target = self._z_column[positions]
        if not (is_level := target >= 0).any():
            return matrix
        if isinstance(matrix, np.ndarray):
            matrix = matrix.copy()
            matrix[:, target[is_level]] += columns[:, is_level]
            return matrix
        rows, source = np.nonzero(columns * is_level)
        return matrix + csr_array((columns[rows, source], (rows, target[source])), self._z_shape)

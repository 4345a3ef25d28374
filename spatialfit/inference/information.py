"""The Fisher information of a fit, whose inverse is the covariance of the estimates.

`Information` can be evaluated at any values, and gives an `InformationMatrix`. This file has those
two interfaces, and their form for a plain fit:

    information = J' W J / dispersion,

where J is the Jacobian of the fitted means, and W holds each point's information about its mean.
`likelihood_information` has their form for a model with random estimates or structured errors.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.parameters import Parameters
from spatialfit.compiler.problem import Problem
from spatialfit.inference.pseudoinverse import MAX_DENSE_COLUMNS, Pseudoinverse, invert_information
from spatialfit.numerics.constraints import Constraints

_HUGE = 1e100  # derivatives are clipped here, so that their squares stay finite


class InformationMatrix(ABC):
    """The information about k parameters, each rescaled so that its own information is about 1.

    Attributes:
        scales: (k,) what each parameter is multiplied by; 0 for one with no effect on the fit.
    """

    scales: Floats

    @abstractmethod
    def invert(self, free: Mask, equalities: Mask) -> Pseudoinverse:
        """Invert it for the `free` parameters, with the chosen constraints held as equalities."""

    def refined(self, free: Mask, inverse: Pseudoinverse) -> Pseudoinverse:
        """A result of `invert`, corrected if the matrix is only an approximation."""
        return inverse

    def leverage(self, free: Mask, root: Floats) -> Floats | None:
        """(points,) the hat matrix's diagonal, from the `root` of the inverse; None if unknown."""
        return None

    def dispersion(self, identifiable: int) -> float | None:
        """What multiplies the inverse to give the covariance; None if it cannot be estimated."""
        return 1.0


class Information(ABC):
    """The information in a problem's data as a function of the parameters, fitted at `values`."""

    def __init__(
        self, problem: Problem, parameters: Parameters, constraints: Constraints, values: Floats
    ) -> None:
        self.problem = problem
        self.parameters = parameters
        self.constraints = constraints
        self.values = values

    @abstractmethod
    def matrix(self, values: Floats, positions: Ints) -> InformationMatrix | None:
        """The information about the parameters at `positions`; None where it is not finite."""

    def with_random_effects(self, errors: Floats, free: Ints, root: Floats) -> Floats:
        """The standard `errors` of all parameters, with those of any random levels filled in.

        `root @ root.T` is the covariance of the parameters at the positions `free`.
        """
        return errors

    def covariance(self, listed: Ints, free: Ints, root: Floats) -> Floats:
        """That of the `listed` parameters, from `free` and `root` as for `with_random_effects`."""
        rows = self._root_of_all(free, root)[listed]
        return np.asarray(rows @ rows.T)

    def _root_of_all(self, free: Ints, root: Floats) -> Floats:
        rows = np.zeros((len(self.values), root.shape[1]))
        rows[free] = root
        return rows


class JacobianInformation(Information):
    """The information of a plain fit."""

    def __init__(self, problem: Problem, values: Floats, objective: float) -> None:
        super().__init__(problem, problem.parameters, problem.constraints, values)
        self._objective = objective

    def matrix(self, values: Floats, positions: Ints) -> InformationMatrix | None:
        with np.errstate(all="ignore"):
            matrix = _WeightedJacobian(self.problem, values, positions, self._objective)
        return matrix if np.isfinite(matrix.scales).all() else None


class _WeightedJacobian(InformationMatrix):
    """J' W J, held as the (points, k) matrix sqrt(W) J with its columns scaled to length 1."""

    def __init__(self, problem: Problem, values: Floats, positions: Ints, objective: float) -> None:
        self._problem, self._objective = problem, objective
        self._constraint_rows = problem.constraints.matrix[:, positions]
        self._means, jacobian = Differentiator(problem).linearise(values, positions)
        weights = problem.model.criterion.information(self._means, problem.weights)
        np.clip(jacobian, -_HUGE, _HUGE, out=jacobian)
        jacobian *= np.sqrt(weights)[:, None]
        self.scales = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
        jacobian /= np.where(self.scales > 0, self.scales, 1)
        self._jacobian: Any = jacobian
        if len(positions) > MAX_DENSE_COLUMNS:
            from scipy.sparse import csr_array

            self._jacobian = csr_array(jacobian.T).T

    def invert(self, free: Mask, equalities: Mask) -> Pseudoinverse:
        if not free.any():
            return Pseudoinverse.empty()
        rows = self._constraint_rows[equalities][:, free] / self.scales[free]
        return invert_information(self._jacobian[:, free], rows)

    def leverage(self, free: Mask, root: Floats) -> Floats | None:
        dense = isinstance(self._jacobian, np.ndarray)
        return ((self._jacobian[:, free] @ root) ** 2).sum(axis=1) if dense else None

    def dispersion(self, identifiable: int) -> float | None:
        fit = self._problem.fitted(self._means, self._objective, identifiable)
        return self._problem.model.criterion.dispersion(fit)

"""The mixed-integer `Program` as one sparse matrix, and a builder that assembles it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.mip.layout import Layout
from spatialfit.mip.losses import Tangents

# The indexes of some variables and their coefficients. Both broadcast to (rows, entries a row).
Entries = tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True, eq=False)
class Program:
    """A mixed-integer program of n variables x and m rows, as solvers and writers get it.

        minimise    cost @ x + quadratic @ x**2
        subject to  row_lower <= matrix @ x <= row_upper
                    lower <= x <= upper, and x is 0 or 1 where `binary`

    The objective has no constant. In its place is the cost of the first variable, "one", which
    is fixed at 1. A missing bound is infinite.

    Attributes:
        names: The n variables' names. They are ASCII, and valid in every file format.
        lower: (n,), the variables' lower bounds.
        upper: (n,), their upper bounds.
        binary: (n,), whether each one is binary.
        cost: (n,), the linear part of the objective.
        quadratic: (n,), each variable's coefficient as a square. None is negative, and all are 0
            for a `SolverBackend` whose `quadratic` is false.
        matrix: (m, n), a SciPy CSR array with no empty row.
        row_names: The m rows' names.
        row_lower: (m,), the rows' lower limits. A row is an equation or has one finite limit.
        row_upper: (m,), their upper limits.
        scale: What turns the program's objective into the fit's.
        layout: The numbers that it was built from. Their form is not part of the interface.
        selectors: For each choice of a grid point, the indexes of its binary variables.
        tangents: The cuts that stand for the loss, if any. With them, the optimum is only a lower
            bound on the fit's.
    """

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    binary: Mask
    cost: Floats
    quadratic: Floats
    matrix: Any
    row_names: tuple[str, ...]
    row_lower: Floats
    row_upper: Floats
    scale: float
    layout: Layout
    selectors: tuple[Ints, ...]
    tangents: Tangents | None = None

    @property
    def senses(self) -> list[str]:
        """For each row, "E" (equal to), "L" (at most) or "G" (at least) its entry in `limits`."""
        inequalities = np.where(np.isinf(self.row_lower), "L", "G")
        return list(np.where(self.row_lower == self.row_upper, "E", inequalities).tolist())

    @property
    def limits(self) -> Floats:
        """(m,), each row's finite limit: its right-hand side."""
        return np.where(np.isinf(self.row_lower), self.row_upper, self.row_lower)

    def row(self, index: int) -> tuple[list[int], list[float]]:
        """The nonzero entries of one row.

        Args:
            index: The row, counted from 0.

        Returns:
            The indexes of its variables, and their coefficients.
        """
        entries = slice(*self.matrix.indptr[index : index + 2])
        return self.matrix.indices[entries].tolist(), self.matrix.data[entries].tolist()

    def objective(self, x: Floats) -> float:
        """Evaluate the program's objective.

        Args:
            x: (n,), the variables' values.

        Returns:
            The objective in the program's own units, without `scale`.
        """
        return float(self.cost @ x + self.quadratic @ x**2)


class ProgramBuilder:
    """Collects variables and rows, many at a time, into a `Program`."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._row_names: list[str] = []
        self._variables: list[Floats] = []  # each (5, k): lower, upper, binary, cost, quadratic
        self._row_limits: list[Floats] = []  # each (2, k): lower, upper
        self._triplets: list[tuple[Ints, Ints, Floats]] = []  # rows, columns, coefficients

    def variables(
        self,
        names: Sequence[str],
        lower: ArrayLike,
        upper: ArrayLike,
        binary: bool = False,
        cost: ArrayLike = 0.0,
        quadratic: ArrayLike = 0.0,
    ) -> Ints:
        """Add a variable for each name, and return their indexes. A scalar holds for them all."""
        start = len(self._names)
        self._names += names
        self._variables.append(_stacked(len(names), lower, upper, binary, cost, quadratic))
        return np.arange(start, len(self._names))

    def rows(
        self, names: Sequence[str], lower: ArrayLike, upper: ArrayLike, *entries: Entries
    ) -> None:
        """Add a row `lower <= the sum of the entries <= upper` for each name."""
        start = len(self._row_names)
        self._row_names += names
        self._row_limits.append(_stacked(len(names), lower, upper))
        rows = np.arange(start, len(self._row_names))[:, None]
        for variables, coefficients in entries:
            row, column, value = np.broadcast_arrays(rows, variables, coefficients)
            nonzero = value != 0
            self._triplets.append((row[nonzero], column[nonzero], value[nonzero].astype(float)))

    def program(
        self, layout: Layout, selectors: Sequence[Ints], tangents: Tangents | None
    ) -> Program:
        """The finished program. The arguments become its fields of the same names."""
        from scipy.sparse import csr_array

        rows, columns, values = map(np.concatenate, zip(*self._triplets))
        shape = len(self._row_names), len(self._names)
        # Adding 0.0 turns -0.0 into 0.0.
        lower, upper, binary, cost, quadratic = np.hstack(self._variables) + 0.0
        row_lower, row_upper = np.hstack(self._row_limits) + 0.0
        return Program(
            names=tuple(self._names),
            lower=lower,
            upper=upper,
            binary=binary > 0,
            cost=cost,
            quadratic=quadratic,
            matrix=csr_array((values, (rows, columns)), shape=shape),
            row_names=tuple(self._row_names),
            row_lower=row_lower,
            row_upper=row_upper,
            scale=layout.scale,
            layout=layout,
            selectors=tuple(selectors),
            tangents=tangents,
        )


def _stacked(count: int, *fields: ArrayLike) -> Floats:
    """(len(fields), count), where a scalar field is repeated."""
    return np.array([np.broadcast_to(field, count) for field in fields], float)

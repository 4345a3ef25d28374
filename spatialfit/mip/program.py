"""The mixed-integer `Program` as one sparse matrix, and a builder that names its parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.mip.layout import Layout
from spatialfit.mip.losses import Tangents


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ x + quadratic @ x**2` with `row_lower <= matrix @ x <= row_upper`.

    `matrix` is a SciPy CSR array with no empty row, and no row has two different finite limits.
    The objective times `scale` is the fit's. Its constant is the cost of `one`, fixed at 1.
    `selectors` has the binary variables of each of the layout's choices. If `tangents` stand for
    the loss, the objective is a lower bound on the fit's.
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
        """For each row E (equal to), L (at most) or G (at least) its entry in `limits`."""
        sides = np.where(np.isinf(self.row_lower), "L", "G")
        return list(np.where(self.row_lower == self.row_upper, "E", sides).tolist())

    @property
    def limits(self) -> Floats:
        return np.where(np.isinf(self.row_lower), self.row_upper, self.row_lower)

    def row(self, index: int) -> tuple[list[int], list[float]]:
        """The variables and coefficients of one row."""
        part = slice(*self.matrix.indptr[index : index + 2])
        return self.matrix.indices[part].tolist(), self.matrix.data[part].tolist()

    def objective(self, x: Floats) -> float:
        return float(self.cost @ x + self.quadratic @ x**2)


class ProgramBuilder:
    """Collects variables and rows a block at a time."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self.row_names: list[str] = []
        self._variables: list[Floats] = []
        self._limits: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def variables(
        self,
        names: Sequence[str],
        lower: Any,
        upper: Any,
        binary: bool = False,
        cost: Any = 0.0,
        quadratic: Any = 0.0,
    ) -> Ints:
        start = len(self.names)
        self.names += names
        facts = (lower, upper, binary, cost, quadratic)
        self._variables.append(np.array([np.broadcast_to(x, len(names)) for x in facts], float))
        return np.arange(start, len(self.names))

    def rows(self, names: Sequence[str], lower: Any, upper: Any, *parts: tuple[Any, Any]) -> None:
        """Each part is variables and coefficients, which broadcast with one row a line."""
        rows = np.arange(len(self.row_names), len(self.row_names) + len(names))[:, None]
        self.row_names += names
        self._limits.append(
            np.array([np.broadcast_to(x, len(names)) for x in (lower, upper)], float)
        )
        for variables, coefficients in parts:
            row, column, value = np.broadcast_arrays(rows, variables, coefficients)
            used = value != 0
            self._entries.append((row[used], column[used], value[used].astype(float)))

    def program(
        self, layout: Layout, selectors: Sequence[Ints], tangents: Tangents | None
    ) -> Program:
        from scipy.sparse import csr_array

        rows, columns, values = map(np.concatenate, zip(*self._entries))
        matrix = csr_array((values, (rows, columns)), shape=(len(self.row_names), len(self.names)))
        lower, upper, binary, cost, quadratic = np.hstack(self._variables) + 0.0
        row_lower, row_upper = np.hstack(self._limits) + 0.0
        return Program(
            tuple(self.names), lower, upper, binary > 0, cost, quadratic,
            matrix, tuple(self.row_names), row_lower, row_upper,
            layout.scale, layout, tuple(selectors), tangents,
        )  # fmt: skip

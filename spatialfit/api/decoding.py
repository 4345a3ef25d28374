"""`decode`: turn an outside solver's solution of a compiled program into a `Fit`."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spatialfit.api.arguments import PathLike, check_number, supplied_tables
from spatialfit.api.fit import Fit
from spatialfit.api.result import FitResult
from spatialfit.exchange import decoding


def decode(
    program: PathLike,
    solution: PathLike,
    data: Mapping[str, Any] | None = None,
    *,
    bound: float | None = None,
    **tables: Any,
) -> Fit:
    """Read a solver's solution of a program that `LoadedModel.compile` wrote.

    The solution's grid point is evaluated on the data again, so the solver's claim of an optimum
    stands only if the data bear it out.

    Args:
        program: The program's file, with its .names.json beside it; or that .names.json.
        solution: The solver's solution file.
        data: Tables by name, for a name that clashes with an argument.
        bound: The best bound in the solver's log, for a solution file that does not state it.
        **tables: Tables by their names in the model. They are needed only if a file has moved, or
            if the program was compiled from a data frame.

    Returns:
        The fit. If it is not proven, its `status` and `warnings` say why.

    Raises:
        UsageError: A file cannot be read, the solution is not of this program, or `bound` is
            negative.
        DataError: A table cannot be read, or has changed since the program was written.
    """
    check_number("the bound", bound, 0)
    started = time.monotonic()
    outcome, supplied = decoding.decode(
        Path(program), Path(solution), supplied_tables(data, tables), bound
    )
    return Fit(FitResult(outcome, supplied, time.monotonic() - started))

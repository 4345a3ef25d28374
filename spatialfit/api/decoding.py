"""`decode`: a fit that a solver found on another machine."""

from __future__ import annotations

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spatialfit.api.arguments import PathLike, check_number
from spatialfit.api.fit import Fit
from spatialfit.exchange import decoding


def decode(
    program: PathLike,
    solution: PathLike,
    data: Mapping[str, Any] | None = None,
    *,
    bound: float | None = None,
    **tables: Any,
) -> Fit:
    """The fit that a solver's solution file stands for. `program` is what `compile` wrote."""
    check_number("the bound", bound, 0)
    started = time.monotonic()
    outcome, supplied = decoding.decode(
        Path(program), Path(solution), {**(data or {}), **tables}, bound
    )
    return Fit(outcome, supplied, time.monotonic() - started)

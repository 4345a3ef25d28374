"""`compare` and `decode`: results that come from several fits, or from another machine."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from spatialfit.api.arguments import PathLike, check_count, check_number
from spatialfit.api.fit import Fit
from spatialfit.errors import UsageError
from spatialfit.exchange import decoding
from spatialfit.inference.comparison import Comparison, check_comparable, compare_outcomes
from spatialfit.inference.parallel import Workers
from spatialfit.monitor import Monitor


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    *,
    folds: int = 5,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Rank fits of the same points by AICc, and cross-validate them unless `folds` is 0."""
    check_count("folds", folds, 2 if folds else 0)
    check_count("jobs", jobs, 1)
    named = fits if isinstance(fits, Mapping) else {f"model {i}": x for i, x in enumerate(fits, 1)}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise UsageError("compare needs fits", remedy="Pass what load(...).fit() returns.")
    check_comparable({name: fit._problem for name, fit in named.items()})
    outcomes = {name: fit._outcome for name, fit in named.items()}
    workers = Workers(jobs, scheduler, Monitor(progress=progress))
    return compare_outcomes(outcomes, folds, next(iter(named.values()))._time_limit, workers)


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

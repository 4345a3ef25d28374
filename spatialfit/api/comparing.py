"""`compare`: rank several fits of the same points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from spatialfit.api.arguments import check_count
from spatialfit.api.fit import Fit, result_of
from spatialfit.errors import UsageError
from spatialfit.inference.comparison import (
    Comparison,
    check_comparable,
    compare_models,
)
from spatialfit.inference.null_models import ComparedModel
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
    """Rank fits of the same response by AICc, and cross-validate them over spatial blocks.

    Each model is also ranked without its sums: with all their amplitudes at 0. Each fit's own
    time limit applies to each of its refits.

    Args:
        fits: The fits by name, or a sequence of them, which are named "model 1", "model 2"...
        folds: The number of blocks of the map, or groups of plots, that are left out in turn.
            It is at least 2, or 0 for no cross-validation.
        jobs: The number of processes. None uses all cores, if the work is long enough to gain.
        scheduler: The address of a Dask scheduler, to run the refits on its cluster.
        progress: Whether to show a progress line on stderr.

    Returns:
        A table with the lowest AICc first. Print it, or call its `to_dict()` for what
        `spatialfit compare --json` prints.

    Raises:
        UsageError: The fits differ in their points, their response or the meaning of their
            weights; the points do not make the folds; or an argument is wrong.
    """
    check_count("folds", folds, 2 if folds else 0)
    check_count("jobs", jobs, 1)
    if not isinstance(fits, Mapping):
        fits = {f"model {number}": fit for number, fit in enumerate(fits, 1)}
    if not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise UsageError("compare needs fits", remedy="Pass what load(...).fit() returns.")
    results = {name: result_of(fit) for name, fit in fits.items()}
    check_comparable({name: result.problem for name, result in results.items()})
    candidates = {
        name: ComparedModel(result.fitted_model, result.statistics, result.time_limit)
        for name, result in results.items()
    }
    return compare_models(candidates, folds, Workers(jobs, scheduler, Monitor(progress=progress)))

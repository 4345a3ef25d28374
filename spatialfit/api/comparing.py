"""`compare`: rank several fits of the same points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from spatialfit.api.arguments import check_count
from spatialfit.api.fit import Fit
from spatialfit.errors import UsageError
from spatialfit.inference.comparison import Comparison, Rival, check_comparable, compare_rivals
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
    rivals = {name: Rival(x._reading, x._statistics, x._time_limit) for name, x in named.items()}
    workers = Workers(jobs, scheduler, Monitor(progress=progress))
    return compare_rivals(rivals, folds, workers)

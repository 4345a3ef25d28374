"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialfit.api.arguments import PathLike, check_count, check_number
from spatialfit.api.outputs import Outputs
from spatialfit.backends.base import DEFAULT_GAP
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.inference.parallel import Workers
from spatialfit.inference.uncertainty import Uncertainty, assess
from spatialfit.monitor import Monitor
from spatialfit.results.autocorrelation import Moran, morans_i
from spatialfit.results.cautions import cautions
from spatialfit.results.information import Statistics, statistics
from spatialfit.results.nesting import nested, plain
from spatialfit.results.precision import Precision, precision, remarks
from spatialfit.results.provenance import FORMAT
from spatialfit.results.spreadsheet import beside_points
from spatialfit.results.wording import EstimateRow
from spatialfit.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """What `LoadedModel.fit` returns. Its attributes mirror the keys of the JSON result."""

    _outcome: Outcome
    _supplied: Mapping[str, Any]
    _seconds: float
    _time_limit: float | None = None
    _uncertainty: Uncertainty = Uncertainty()  # noqa: RUF009 (it is immutable)
    _hurried: bool = False  # after Ctrl-C: leave out what takes time

    @property
    def status(self) -> str:
        return self._outcome.solution.status

    @property
    def proven(self) -> str | None:
        """What `bound` proves this fit the best of: "grid", "range", or None."""
        return self._outcome.solution.proven

    @property
    def backend(self) -> str:
        return self._outcome.backend

    @property
    def objective(self) -> float:
        return self._outcome.objective

    @property
    def bound(self) -> float | None:
        bound = self._outcome.solution.bound
        return None if bound is None else float(bound)

    @property
    def points(self) -> int:
        return len(self._problem.points)

    @property
    def estimates(self) -> dict[str, Any]:
        """By name, then by level. None stands for one that the data cannot inform."""
        return nested(self._problem.parameters, self._values)

    @property
    def std_errors(self) -> dict[str, Any]:
        return nested(self._problem.parameters, self._precision.errors)

    @property
    def intervals(self) -> dict[str, Any] | None:
        """Profile intervals, shaped like `estimates`; None before `with_uncertainty`."""
        traced = self._uncertainty.profiles
        if traced is None:
            return None
        return nested(self._problem.parameters, (each and each.to_dict() for each in traced))

    @property
    def warnings(self) -> list[str]:
        return [*cautions(self._outcome, self._precision, self._moran), *self._uncertainty.warnings]

    @property
    def r_squared(self) -> float | None:
        return self._statistics.r_squared

    @property
    def rmse(self) -> float:
        return self._statistics.rmse

    @property
    def log_likelihood(self) -> float | None:
        return self._statistics.log_likelihood

    @property
    def aic(self) -> float | None:
        return self._statistics.aic

    @property
    def aicc(self) -> float | None:
        return self._statistics.aicc

    @property
    def bic(self) -> float | None:
        return self._statistics.bic

    @property
    def fitted(self) -> pd.DataFrame:
        """The points that were used, with `measured`, `fitted` and `residual`."""
        import pandas as pd

        return pd.DataFrame(self._fitted_columns())

    def with_uncertainty(
        self,
        *,
        intervals: bool = True,
        bootstrap: int = 0,
        level: float = 0.95,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool = False,
    ) -> Fit:
        """This fit with profile intervals, and with `bootstrap` resamples for the curves' bands."""
        check_count("bootstrap", bootstrap, 0)
        check_count("the seed", seed, 0)
        check_count("jobs", jobs, 1)
        check_number("the level", level, 0.5, 1)
        workers = Workers(jobs, scheduler, Monitor(progress=progress))
        known = self._precision if intervals else None
        found = assess(self._outcome, known, bootstrap, level, seed, self._time_limit, workers)
        result = replace(self, _uncertainty=found)
        if known is not None:
            vars(result)["_precision"] = known  # the cached property, which has not changed
        return result

    def predict(self, data: Mapping[str, Any] | None = None, **arguments: Any) -> pd.DataFrame:
        """As `SavedFit.predict`, on the tables that are already in memory."""
        return self._outputs.saved().predict(data, **arguments)

    def to_dict(self) -> dict[str, Any]:
        """The JSON result."""
        return self._outputs.document(None)

    def summary(self) -> str:
        """The status in plain words, the fit's quality and the estimates."""
        return self._outputs.summary()

    def save(self, folder: PathLike, *, figures: bool = True) -> None:
        """Write fit.json, estimates.csv, fitted.csv, curves.csv and the figures, as a set."""
        self._outputs.save(Path(folder), figures)

    def report(self, path: PathLike) -> None:
        """Write one offline HTML page. Call `with_uncertainty` first for intervals and bands."""
        self._outputs.report(Path(path))

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return self._outputs.notebook()

    @cached_property
    def _outputs(self) -> Outputs:
        return Outputs(self)

    @property
    def _problem(self) -> Problem:
        return self._outcome.separable.problem

    @property
    def _values(self) -> Any:
        return np.where(self._problem.parameters.informed, self._outcome.solution.values, np.nan)

    @cached_property
    def _precision(self) -> Precision:
        def work() -> Precision:
            with one_blas_thread():
                return precision(self._problem, self._outcome.solution.values, self.objective)

        left = None if self._time_limit is None else self._time_limit - self._seconds
        found = None if self._hurried else Monitor(left).attempt(work)
        return found or Precision.unknown(self._problem)

    @cached_property
    def _statistics(self) -> Statistics:
        count = self._precision.estimated
        return statistics(self._problem, self._outcome.fitted, self.objective, count)

    @cached_property
    def _moran(self) -> Moran | None:
        return morans_i(self._problem, self._outcome.fitted)

    def _core(self) -> dict[str, Any]:
        result = {
            "format": FORMAT,
            "status": self.status,
            "proven": self.proven,
            "backend": self.backend,
            "objective": self.objective,
            "bound": self.bound,
            "points": self.points,
            "estimates": self.estimates,
            "std_errors": self.std_errors,
            "intervals": self.intervals,
            "criterion": self._problem.model.criterion.name,
            "points_left_out": self._problem.dataset.left_out,
            **{key: plain(value) for key, value in asdict(self._statistics).items()},
            "moran": self._moran and asdict(self._moran),
            **self._uncertainty.settings(),
            "warnings": self.warnings,
            "seconds": round(self._seconds, 4),
        }
        solution = self._outcome.solution
        if solution.gap != DEFAULT_GAP:
            result["gap"] = solution.gap
        details = solution.details
        return result | {key: plain(x) for key, x in details.items() if key not in result}

    def _estimate_rows(self) -> list[EstimateRow]:
        items = self._problem.parameters.items
        traced = self._uncertainty.profiles or [None] * len(items)
        notes = remarks(self._problem, self._outcome.solution.values, self._precision)
        return [
            EstimateRow(
                item.estimate.name,
                ", ".join(item.levels),
                plain(value),
                plain(error),
                profile.lower if profile else None,
                profile.upper if profile else None,
                "; ".join(own + (profile.notes() if profile else [])),
            )
            for item, value, error, profile, own in zip(
                items, self._values, self._precision.errors, traced, notes
            )
        ]

    def _fitted_columns(self) -> dict[str, Sequence[Any]]:
        measured, fitted = self._problem.response, self._outcome.fitted
        added = {"measured": measured, "fitted": fitted, "residual": measured - fitted}
        return beside_points(
            self._problem.dataset.points, {k: x.tolist() for k, x in added.items()}
        )

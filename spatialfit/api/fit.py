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
from spatialfit.arrays import Floats
from spatialfit.backends.base import DEFAULT_GAP
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.diagnostic import Diagnostic
from spatialfit.diagnostics.autocorrelation import Moran, Variogram, morans_i, variogram
from spatialfit.diagnostics.checks import cautions
from spatialfit.inference.fitted_model import FittedModel, fitted_model
from spatialfit.inference.parallel import Workers
from spatialfit.inference.profiles import Interval
from spatialfit.inference.standard_errors import Precision, precision, remarks
from spatialfit.inference.statistics import Statistics, settled
from spatialfit.inference.uncertainty import (
    Uncertainty,
    UncertaintyRequest,
    assess,
    effect_intervals,
)
from spatialfit.monitor import Monitor
from spatialfit.report.summary import EstimateRow
from spatialfit.storage.nesting import nested, plain
from spatialfit.storage.provenance import FORMAT
from spatialfit.storage.spreadsheet import beside_points
from spatialfit.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_RESAMPLES = 400  # with few blocks an interval's ends are far out in the resamples' tails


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
        return nested(self._problem.parameters, self._errors)

    @property
    def intervals(self) -> dict[str, Any] | None:
        """Shaped like `estimates`; None before `with_uncertainty`."""
        found = self._uncertainty.intervals
        if found is None:
            return None
        return nested(self._problem.parameters, (each and each.to_dict() for each in found))

    @property
    def random(self) -> dict[str, float]:
        """The spread of each random estimate: the standard deviation of its levels."""
        unknowns, values = self._reading.unknowns, self._reading.values
        effects = unknowns.effects if unknowns else ()
        return {each.estimate.name: float(values[each.spread]) for each in effects}

    @property
    def correlation(self) -> dict[str, float] | None:
        """The `range` and the `nugget` of correlated errors."""
        unknowns, values = self._reading.unknowns, self._reading.values
        if unknowns is None or unknowns.range is None:
            return None
        return {"range": float(values[unknowns.range]), "nugget": float(values[unknowns.nugget])}

    @property
    def error_parameters(self) -> dict[str, dict[str, Any]]:
        """Each spread, range and nugget, with its `value`, `std_error` and `interval`."""
        reading, found = self._reading, self._uncertainty.intervals
        return {
            reading.parameters[p].name: {
                "value": plain(reading.values[p]),
                "std_error": plain(self._errors[p]),
                "interval": each.to_dict() if found and (each := found[p]) else None,
            }
            for p in range(len(self._problem.parameters), len(reading.parameters))
        }

    @cached_property
    def quantile_residuals(self) -> Floats | None:
        """One for each row of `fitted`: standard normal if the model's errors are right."""
        if self._reading.is_exact:
            return None
        found = self._reading.quantile_residuals()
        return None if found is None else np.where(self._problem.weights > 0, found, np.nan)

    @property
    def warnings(self) -> list[str]:
        return [str(each) for each in self.diagnostics]

    @property
    def diagnostics(self) -> list[Diagnostic]:
        found = cautions(self._reading, self._precision, self._moran, self._uncertainty.blocked)
        return [Diagnostic.from_plugin(x) for x in (*found, *self._uncertainty.warnings)]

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
        blocks: int | bool = False,
        level: float = 0.95,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool = False,
    ) -> Fit:
        """This fit with profile intervals, and with `bootstrap` resamples for the curves' bands.

        With `blocks` (their number, or True to choose it), whole plots or blocks of the map are
        resampled, and the standard errors and intervals are those of that bootstrap.
        """
        if not isinstance(blocks, bool):
            check_count("blocks", blocks, 2)
        check_count("bootstrap", bootstrap, 0)
        check_count("the seed", seed, 0)
        check_count("jobs", jobs, 1)
        check_number("the level", level, 0.5, 1)
        workers = Workers(jobs, scheduler, Monitor(progress=progress))
        known = self._precision if intervals else None
        request = UncertaintyRequest(level, seed, bootstrap)
        if blocks:
            count = 0 if blocks is True else blocks
            request = UncertaintyRequest(level, seed, bootstrap or _BLOCK_RESAMPLES, count)
        found = assess(self._reading, known, request, self._time_limit, workers)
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

    @cached_property
    def _reading(self) -> FittedModel:
        return fitted_model(self._outcome)

    @property
    def _values(self) -> Floats:
        """A random level that the data do not inform is at the mean of all, which is 0."""
        own = self._reading.parameters
        random = [item.estimate.random for item in own.items]
        return np.where(own.informed | np.array(random, dtype=bool), self._reading.values, np.nan)

    @cached_property
    def _errors(self) -> Floats:
        errors, drawn = self._precision.errors, self._uncertainty.drawn
        if drawn is None or not self._uncertainty.blocked:
            return errors
        return np.where(settled(self._reading.parameters), drawn.errors(), errors)

    @cached_property
    def _precision(self) -> Precision:
        reading = self._reading

        def work() -> Precision:
            with one_blas_thread():
                return precision(reading.information())

        left = None if self._time_limit is None else self._time_limit - self._seconds
        found = None if self._hurried else Monitor(left).attempt(work)
        return found or Precision.unknown(reading.parameters, reading.estimated, self.points)

    @cached_property
    def _statistics(self) -> Statistics:
        return self._reading.statistics(self._precision.estimated)

    @cached_property
    def _moran(self) -> Moran | None:
        return morans_i(self._reading)

    @cached_property
    def _variogram(self) -> Variogram | None:
        return variogram(self._reading)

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
            "random": self.random,
            "correlation": self.correlation,
            "error_parameters": self.error_parameters,
            "points_left_out": self._problem.dataset.left_out,
            **{key: plain(value) for key, value in asdict(self._statistics).items()},
            "moran": self._moran and asdict(self._moran),
            **self._uncertainty.settings(),
            "warnings": self.warnings,
            "diagnostics": [asdict(each) for each in self.diagnostics],
            "seconds": round(self._seconds, 4),
        }
        solution = self._outcome.solution
        if solution.gap != DEFAULT_GAP:
            result["gap"] = solution.gap
        details = solution.details
        return result | {key: plain(x) for key, x in details.items() if key not in result}

    def _estimate_rows(self) -> list[EstimateRow]:
        """The model's parameters, and then the errors'."""
        return self._rows(self._uncertainty.intervals or [None] * len(self._values))

    def _random_effects(self) -> list[EstimateRow]:
        """The levels of the random estimates that the data inform, always with intervals."""
        own, level = self._reading.parameters, self._uncertainty.level
        rows = self._rows(effect_intervals(self._reading, self._precision.errors, level))
        return [row for p, row in enumerate(rows) if own[p].estimate.random and own.informed[p]]

    def _rows(self, intervals: Sequence[Interval | None]) -> list[EstimateRow]:
        own = self._reading.parameters
        notes = remarks(own, self._reading.values, self._precision)
        return [
            EstimateRow(
                item.estimate.name,
                ", ".join(item.levels),
                plain(value),
                plain(error),
                interval.lower if interval else None,
                interval.upper if interval else None,
                "; ".join(note + (interval.notes() if interval else [])),
            )
            for item, value, error, interval, note in zip(
                own.items, self._values, self._errors, intervals, notes
            )
        ]

    def _fitted_columns(self) -> dict[str, Sequence[Any]]:
        measured, fitted = self._problem.response, self._outcome.fitted
        added = {"measured": measured, "fitted": fitted, "residual": measured - fitted}
        return beside_points(
            self._problem.dataset.points, {k: x.tolist() for k, x in added.items()}
        )

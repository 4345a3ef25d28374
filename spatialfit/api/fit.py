"""The result of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from spatialfit.api.arguments import PathLike, check_count, check_number
from spatialfit.backends.running import Outcome
from spatialfit.compiler.problem import Problem
from spatialfit.files import atomic_path, to_json, write_text
from spatialfit.inference.curves import Curve, influence_curves
from spatialfit.inference.parallel import Workers
from spatialfit.inference.uncertainty import Uncertainty, assess
from spatialfit.monitor import Monitor
from spatialfit.results import wording
from spatialfit.results.autocorrelation import Moran, morans_i
from spatialfit.results.cautions import cautions
from spatialfit.results.information import Statistics, statistics
from spatialfit.results.nesting import nested, plain
from spatialfit.results.precision import Precision, precision, remarks
from spatialfit.results.provenance import FORMAT, provenance
from spatialfit.results.spreadsheet import beside_points, write_csv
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

    @property
    def status(self) -> str:
        return self._outcome.solution.status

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
        errors = self._precision.errors if intervals else None
        found = assess(self._outcome, errors, bootstrap, level, seed, self._time_limit, workers)
        return replace(self, _uncertainty=found)

    def predict(self, data: Mapping[str, Any] | None = None, **arguments: Any) -> pd.DataFrame:
        """As `SavedFit.predict`, on the tables that are already in memory."""
        from spatialfit.api.saved import SavedFit

        problem = self._problem
        sheets = {name: table.sheet for name, table in problem.dataset.tables.items()}
        saved = SavedFit(problem.model, self.estimates, {**self._supplied, **sheets}, {})
        return saved.predict(data, **arguments)

    def to_dict(self) -> dict[str, Any]:
        """The JSON result."""
        return self._document(None)

    def summary(self) -> str:
        """The status in plain words, the fit's quality and the estimates."""
        result = self._core()
        lines = [f"{self.status}: {wording.verdict(result)}", ""]
        lines += [wording.aligned(wording.figures(result), right=0), ""]
        rows = self._estimate_rows()
        return "\n".join([*lines, wording.aligned(rows, left=2, right=len(rows[0]) - 1)])

    def save(self, folder: PathLike, *, figures: bool = True) -> None:
        """Write fit.json, estimates.csv, fitted.csv, curves.csv and the figures."""
        folder = Path(folder)
        write_text(folder / "fit.json", to_json(self._document(folder)) + "\n")
        write_csv(folder / "estimates.csv", self._estimate_columns())
        write_csv(folder / "fitted.csv", self._fitted_columns())
        if self._curves:
            write_csv(folder / "curves.csv", _curve_columns(self._curves))
        for name, picture in self._pictures.items() if figures else ():
            with atomic_path(folder / f"{name}.png") as scratch:
                scratch.write_bytes(picture)

    def report(self, path: PathLike) -> None:
        """Write one offline HTML page. Call `with_uncertainty` first for intervals and bands."""
        from spatialfit.report.page import render

        write_text(path, render("report", self.to_dict(), self._estimate_rows(), self._pictures))

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        from spatialfit.report.page import render

        return render("notebook", self._core(), self._estimate_rows(), {})

    @property
    def _problem(self) -> Problem:
        return self._outcome.separable.problem

    @property
    def _values(self) -> Any:
        return np.where(self._problem.parameters.informed, self._outcome.solution.values, np.nan)

    @cached_property
    def _precision(self) -> Precision:
        with one_blas_thread():
            return precision(self._problem, self._outcome.solution.values, self.objective)

    @cached_property
    def _statistics(self) -> Statistics:
        return statistics(self._problem, self._outcome.fitted, self.objective)

    @cached_property
    def _moran(self) -> Moran | None:
        return morans_i(self._problem, self._outcome.fitted)

    @cached_property
    def _curves(self) -> list[Curve]:
        values, spread = self._outcome.solution.values, self._uncertainty
        return influence_curves(self._problem, values, spread.resamples, spread.level)

    @cached_property
    def _pictures(self) -> dict[str, bytes]:
        from spatialfit.report import figures

        outcome = self._outcome
        drawn = {
            "influence": figures.influence(outcome, self._curves),
            "agreement": figures.agreement(outcome),
            "map": figures.residual_map(outcome),
            "surface": figures.surface(outcome, self.estimates),
            "profiles": figures.profiles(outcome, self._uncertainty.profiles or ()),
        }
        return {name: figures.png(figure) for name, figure in drawn.items() if figure}

    def _core(self) -> dict[str, Any]:
        result = {
            "format": FORMAT,
            "status": self.status,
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
        details = self._outcome.solution.details
        return result | {key: plain(x) for key, x in details.items() if key not in result}

    def _document(self, folder: Path | None) -> dict[str, Any]:
        return self._core() | provenance(self._problem, self._supplied, folder)

    def _estimate_columns(self) -> dict[str, Sequence[Any]]:
        items, traced = self._problem.parameters.items, self._uncertainty.profiles
        notes = remarks(self._problem, self._outcome.solution.values, self._precision)
        columns: dict[str, Sequence[Any]] = {
            "estimate": [item.estimate.name for item in items],
            "level": [", ".join(item.levels) for item in items],
            "value": list(map(plain, self._values)),
            "std_error": list(map(plain, self._precision.errors)),
        }
        if traced is not None:
            columns["lower"] = [each and each.lower for each in traced]
            columns["upper"] = [each and each.upper for each in traced]
            notes = [own + (each.notes() if each else []) for own, each in zip(notes, traced)]
        return columns | {"note": ["; ".join(own) for own in notes]}

    def _estimate_rows(self) -> list[list[str]]:
        level = None if self._uncertainty.profiles is None else self._uncertainty.level
        return wording.estimate_rows(self._estimate_columns(), level)

    def _fitted_columns(self) -> dict[str, Sequence[Any]]:
        measured, fitted = self._problem.response, self._outcome.fitted
        added = {"measured": measured, "fitted": fitted, "residual": measured - fitted}
        return beside_points(
            self._problem.dataset.points, {k: x.tolist() for k, x in added.items()}
        )


def _curve_columns(curves: Sequence[Curve]) -> dict[str, Sequence[Any]]:
    columns: dict[str, Sequence[Any]] = {
        "table": [curve.table for curve in curves for _ in curve.distance],
        "level": [curve.label for curve in curves for _ in curve.distance],
    }
    for name in ("distance", "influence", "lower", "upper"):
        if getattr(curves[0], name) is not None:
            columns[name] = np.concatenate([getattr(curve, name) for curve in curves]).tolist()
    return columns

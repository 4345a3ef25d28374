"""`Fit`, the public result of fitting a model."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialfit.api import outputs
from spatialfit.api.arguments import PathLike, check_count, check_number
from spatialfit.api.figures import draw_pictures
from spatialfit.api.result import FitResult
from spatialfit.api.saved import SavedFit
from spatialfit.api.tables import fitted_columns
from spatialfit.arrays import Floats
from spatialfit.diagnostic import Diagnostic
from spatialfit.inference.parallel import Workers
from spatialfit.inference.uncertainty import UncertaintyRequest
from spatialfit.monitor import Monitor
from spatialfit.report.pictures import Pictures
from spatialfit.storage.sampling import covariance_key

if TYPE_CHECKING:
    import pandas as pd

_BLOCK_RESAMPLES = 400  # with few blocks an interval's ends are far out in the resamples' tails
_SIMULATIONS = 999  # a p-value near 0.05 is then good to 0.007
_FEWEST_SIMULATIONS = 19  # with fewer, no p-value can be as low as 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model: its estimates, what is proven of them, and how well they fit.

    `LoadedModel.fit` and `decode` make one. It never changes, and its statistics are computed when
    they are first read. Most properties have the name and the value of a key of the JSON result.
    """

    _result: FitResult

    @property
    def status(self) -> str:
        """How the search ended.

        - "optimal": proven best; `proven` says among what.
        - "refined": the best point of an automatic grid, improved continuously. It is proven best
          only if `proven` is "range".
        - "time_limit", "interrupted": the best fit found by the time limit, or by Ctrl-C.
        - "local": nothing is proven.
        """
        return self._result.outcome.solution.status

    @property
    def proven(self) -> str | None:
        """What the fit is proven best of: the "grid", the whole "range" of the bounds, or None."""
        return self._result.outcome.solution.proven

    @property
    def backend(self) -> str:
        """The name of the backend that found the fit."""
        return self._result.outcome.backend

    @property
    def objective(self) -> float:
        """The value of the model's criterion at the estimates, such as the sum of squares."""
        return self._result.outcome.objective

    @property
    def bound(self) -> float | None:
        """A value that no permitted estimates bring the objective below; None if none is proven."""
        return self._result.bound

    @property
    def points(self) -> int:
        """The number of points that were used."""
        return len(self._result.problem.points)

    @property
    def estimates(self) -> dict[str, Any]:
        """The fitted values by name and then by level, as in `{"a": 1.5, "b": {"oak": 2.0}}`.

        A value that the data cannot inform is None.
        """
        return self._result.estimates

    @property
    def std_errors(self) -> dict[str, Any]:
        """The standard errors, shaped like `estimates`.

        One is None where it would mean nothing, as for an estimate that is at a bound or is not
        identifiable. After `with_uncertainty(blocks=...)` they are those of the block bootstrap.
        """
        return self._result.std_errors

    @property
    def intervals(self) -> dict[str, Any] | None:
        """The confidence intervals, shaped like `estimates`; None before `with_uncertainty`.

        Each is None or a dictionary: `lower` and `upper` (None for an open end), its separate
        `pieces`, whether it ends `at_lower_bound` or `at_upper_bound`, and whether it is `global`,
        which means that the fit is proven, and that a full search proved each end.
        """
        return self._result.intervals

    @property
    def covariance(self) -> dict[str, Any] | None:
        """The covariance of the estimates: their `names` in order, and the `matrix` as lists.

        An entry is None for an estimate with no standard error. With over 300 values, the levels of
        random estimates are left out; if over 300 remain, or it is unknown, it is None.
        """
        return covariance_key(self._result.sampling)

    @property
    def tests(self) -> dict[str, Any] | None:
        """Each amplitude's test against 0, shaped like `estimates`; None before it is asked for.

        Each is None or a dictionary: the `statistic` (twice the gain in log-likelihood), a `p` that
        allows for the search of scales and radii, and the number of `simulations`.
        """
        return self._result.tests

    @property
    def test_of_all(self) -> dict[str, Any] | None:
        """The test of all the amplitudes at once, like an entry of `tests`; or None."""
        return self._result.test_of_all

    @property
    def standardised_slopes(self) -> dict[str, Any]:
        """Each amplitude times the standard deviation of what it multiplies, like `estimates`.

        Each is None or a dictionary of `value` and `std_error`, on the scale of any link.
        """
        return self._result.standardised_slopes

    @property
    def random(self) -> dict[str, float]:
        """The spread of each random estimate, by name: the standard deviation of its levels."""
        return self._result.random

    @property
    def correlation(self) -> dict[str, float] | None:
        """The `range` and the `nugget` of correlated errors; None if they are independent."""
        return self._result.correlation

    @property
    def error_parameters(self) -> dict[str, dict[str, Any]]:
        """Each spread, range and nugget by name, with its `value`, `std_error` and `interval`."""
        return self._result.error_parameters

    @property
    def quantile_residuals(self) -> Floats | None:
        """One residual for each row of `fitted`: standard normal if the model's errors are right.

        A point of weight 0 has NaN. Under a criterion with `by`, a group has one residual, in its
        first row, and NaN in the others. It is None if the model fits exactly, or if its criterion
        gives no distribution to take quantiles of.
        """
        return self._result.quantile_residuals

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """The fit's warnings, each with a stable `code`, a `message` and a `remedy`."""
        return self._result.diagnostics

    @property
    def warnings(self) -> list[str]:
        """The `diagnostics` as text, in the same order."""
        return [str(diagnostic) for diagnostic in self.diagnostics]

    @property
    def r_squared(self) -> float | None:
        """The share of the response's weighted variance that is explained; None if it has none."""
        return self._result.statistics.r_squared

    @property
    def rmse(self) -> float:
        """The root of the weighted mean of the squared residuals."""
        return self._result.statistics.rmse

    @property
    def log_likelihood(self) -> float | None:
        """The log-likelihood at the estimates; None if it is undefined, as for an exact fit."""
        return self._result.statistics.log_likelihood

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion; None without a `log_likelihood`."""
        return self._result.statistics.aic

    @property
    def aicc(self) -> float | None:
        """`aic` corrected for the number of points, or of groups; None if they are too few."""
        return self._result.statistics.aicc

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion; None without a `log_likelihood`."""
        return self._result.statistics.bic

    @property
    def fitted(self) -> pd.DataFrame:
        """The points that were used: `row`, their own columns, `measured`, `fitted`, `residual`.

        Then comes each sum's or mean's fitted value, under a name such as `mean_land`. A grouped
        or censored response also has `expected`, from which its residual is then taken.
        """
        import pandas as pd

        return pd.DataFrame(fitted_columns(self._result))

    def with_uncertainty(
        self,
        *,
        intervals: bool = True,
        bootstrap: int = 0,
        blocks: int | bool = False,
        test: int | bool = False,
        level: float = 0.95,
        seed: int = 0,
        jobs: int | None = None,
        scheduler: str | None = None,
        progress: bool = False,
    ) -> Fit:
        """Compute confidence intervals, bootstrap bands and tests, by refitting many times.

        The fit's own time limit applies to each refit.

        Args:
            intervals: Whether to compute an interval for each estimate. They are profile-likelihood
                intervals, unless `blocks` is given.
            bootstrap: The number of resamples for the bands of the influence curves and the limits
                of their reach. 0 means none, or 400 with `blocks`.
            blocks: Resample whole plots or blocks of the map, and not single points: their number,
                or True to have it chosen. The standard errors and intervals are then those of this
                block bootstrap, which allows for spatial correlation.
            test: Test each amplitude of a sum, integral or mean against 0, allowing for the search
                of its scale: the number of simulations, at least 19, or True for 999.
            level: The confidence level, from 0.5 up to but not including 1.
            seed: The seed of the resampling and the simulations.
            jobs: The number of processes. None uses all cores, if the work is long enough to gain.
            scheduler: The address of a Dask scheduler, to run the refits on its cluster.
            progress: Whether to show a progress line on stderr.

        Returns:
            A new `Fit` with the same estimates. It keeps nothing else of an earlier call.

        Raises:
            UsageError: An argument is out of range, the points do not make the blocks, or the
                scheduler cannot be used.
        """
        if not isinstance(blocks, bool):
            check_count("blocks", blocks, 2)
        simulations = _SIMULATIONS if test is True else test or 0
        check_count("test", simulations, _FEWEST_SIMULATIONS if simulations else 0)
        check_count("bootstrap", bootstrap, 0)
        check_count("the seed", seed, 0)
        check_count("jobs", jobs, 1)
        check_number("the level", level, 0.5, 1)
        if blocks:
            block_count = 0 if blocks is True else blocks  # 0 has the number chosen
            request = UncertaintyRequest(level, seed, bootstrap or _BLOCK_RESAMPLES, block_count)
        else:
            request = UncertaintyRequest(level, seed, bootstrap)
        request = replace(request, simulations=int(simulations))
        workers = Workers(jobs, scheduler, Monitor(progress=progress))
        return Fit(self._result.with_uncertainty(request, intervals, workers))

    def predict(
        self,
        data: Mapping[str, Any] | None = None,
        *,
        grid: float | str | None = None,
        extent: Sequence[float] | None = None,
        at: Mapping[str, Any] | None = None,
        interval: str | None = None,
        level: float = 0.95,
        **tables: Any,
    ) -> pd.DataFrame:
        """Evaluate the fitted model at its own points, at new points or over a map.

        Args:
            data: Tables by name, for a name that clashes with an argument.
            grid: Predict on a map: the size of its square cells, or the name of a raster table
                whose cells to take.
            extent: The map's (xmin, ymin, xmax, ymax), in the points' coordinates. By default it
                covers the fit's points, or the whole raster.
            at: The value, all over the map, of each other column of the points that the model uses.
            interval: "confidence" for the limits of the prediction itself, or "prediction" for
                those of a new response. Both include the uncertainty of any scale.
            level: The interval's confidence level, from 0.5 up to but not including 1.
            **tables: Tables to use in place of the fit's own, by their names in the model.

        Returns:
            The points or cells, with a column `predicted`, and with an interval `lower` and
            `upper`. The frame's `attrs["warnings"]` is a list of text, and `attrs["diagnostics"]`
            has a dictionary of `code`, `message` and `remedy` for each.

        Raises:
            DataError: A table cannot be read, lacks a column or has a level that was not fitted; or
                the model is not finite at a point. On a map, such a cell is NaN instead.
            UsageError: The model has no such table, the arguments describe no map for it, or an
                interval is asked of a fit that has no covariance.
        """
        saved = SavedFit(self._result.record(for_intervals=interval is not None))
        return saved.predict(
            data, grid=grid, extent=extent, at=at, interval=interval, level=level, **tables
        )

    def to_dict(self) -> dict[str, Any]:
        """Give the whole result as plain data.

        Returns:
            What `spatialfit fit --json` prints. Besides this fit's properties, it has the `reach`
            of each effect, the `model`, and a record of the `data`.
        """
        return outputs.json_document(self._result)

    def summary(self) -> str:
        """Describe the fit as `spatialfit fit` does.

        Returns:
            The status in words, the measures of fit and the table of estimates, but no warnings.
        """
        return outputs.summary_text(self._result)

    def save(self, folder: PathLike, *, figures: bool = True) -> None:
        """Write fit.json, the tables of estimates, fitted values and curves, and the figures.

        They replace an earlier fit's files all at once, or not at all. `load_fit` reads them back.

        Args:
            folder: Where to write. It is made if it does not exist.
            figures: Whether to draw the figures, and save them as PNG files.

        Raises:
            UsageError: A file cannot be written.

        Warns:
            UserWarning: No font can draw a label, or a file of the user's has the name of a figure.
        """
        pictures = self._pictures if figures else Pictures()
        issue_warnings(outputs.write_folder(self._result, Path(folder), pictures))

    def report(self, path: PathLike) -> None:
        """Write a report as one HTML page that needs no network.

        It has intervals, bootstrap bands and tests only if this fit came from `with_uncertainty`.

        Args:
            path: The file to write.

        Raises:
            UsageError: The file cannot be written.

        Warns:
            UserWarning: No font can draw a label.
        """
        issue_warnings(outputs.write_report(self._result, Path(path), self._pictures))

    def __repr__(self) -> str:
        return "\n".join([self.summary(), *(f"warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        return outputs.notebook_html(self._result)

    @cached_property
    def _pictures(self) -> Pictures:
        return draw_pictures(self._result)


def result_of(fit: Fit) -> FitResult:
    """The internal result behind a public `Fit`, for the rest of this package."""
    return fit._result


def issue_warnings(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue each as a UserWarning, at the caller of the public method that calls this."""
    for diagnostic in diagnostics:
        warnings.warn(str(diagnostic), stacklevel=3)

"""`spatialfit fit`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from spatialfit.cli import options
from spatialfit.errors import SpatialfitError

if TYPE_CHECKING:
    from spatialfit.api.fit import Fit

_REPORT_RESAMPLES = 100
_SAVED = ("fit.json", "estimates.csv", "fitted.csv", "curves.csv")


def result_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--figures/--no-figures", default=True, help="Whether --out has figures."),
        click.option(
            "--out", type=options.FOLDER, help="Save the fit, its tables and figures here."
        ),
        options.as_json,
    ):
        command = option(command)
    return command


def saved_files(out: Path | None) -> list[Path]:
    return [out / name for name in _SAVED] if out else []


def deliver(result: Fit, as_json: bool, out: Path | None, figures: bool) -> None:
    """Print first, so that a full disk cannot take the answer with it."""
    if as_json:
        options.print_json(result.to_dict())
    else:
        click.echo(result.summary())
    options.warn(result.warnings)
    if out:
        result.save(out, figures=figures)


@click.command()
@options.model
@options.data
@options.overrides
@click.option("--backend", default="auto", metavar="NAME", help="See 'spatialfit backends'.")
@options.formulation
@options.time_limit
@click.option("--gap", type=float, help="Relative gap at which a fit counts as proven.")
@options.repeated("--option", "settings", "KEY=VALUE", "Pass an option to the backend.")
@click.option(
    "--split", type=click.IntRange(1), default=1, help="Solve the grid in this many parts."
)
@result_options
@click.option("--report", type=options.FILE, help="Write an HTML report, with intervals and bands.")
@click.option("--intervals/--no-intervals", default=None, help="Profile-likelihood intervals.")
@click.option("--bootstrap", type=click.IntRange(0), metavar="N", help="Resamples for the bands.")
@click.option(
    "--level", type=click.FloatRange(0.5, 1, max_open=True), default=0.95, show_default=True
)
@options.seed
@options.jobs
@options.scheduler
def fit(
    model: Path,
    data: dict[str, str],
    overrides: dict[str, str],
    settings: dict[str, str],
    as_json: bool,
    out: Path | None,
    figures: bool,
    report: Path | None,
    intervals: bool | None,
    bootstrap: int | None,
    level: float,
    jobs: int | None,
    scheduler: str | None,
    **solving: Any,
) -> None:
    """Find the best fit of MODEL."""
    from spatialfit.api.model import load

    loaded, progress = load(model, set=overrides), options.on_terminal()
    options.protect([report, *saved_files(out)], options.input_files(loaded._model, data))
    result = loaded.fit(data, options=settings, progress=progress, **solving)
    intervals = report is not None if intervals is None else intervals
    bootstrap = _REPORT_RESAMPLES * bool(report) if bootstrap is None else bootstrap
    if (intervals or bootstrap) and result.status != "interrupted":
        try:
            result = result.with_uncertainty(
                intervals=intervals,
                bootstrap=bootstrap,
                level=level,
                seed=solving["seed"],
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
            )
        except KeyboardInterrupt:
            options.warn(["interrupted: the fit is given without intervals and bands"])
        except SpatialfitError:
            deliver(result, as_json, out, figures)
            raise
    deliver(result, as_json, out, figures)
    if report:
        result.report(report)

"""`spatialfit fit`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import click

from spatialfit.cli import options
from spatialfit.cli.delivery import Delivery, result_options
from spatialfit.errors import UsageError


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
    "--blocks",
    type=click.IntRange(0),
    is_flag=False,
    flag_value=0,
    metavar="[N]",
    help="Errors and intervals from resampling whole plots, or N blocks of the map.",
)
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
    time_limit: float | None,
    as_json: bool,
    out: Path | None,
    figures: bool,
    report: Path | None,
    intervals: bool | None,
    bootstrap: int | None,
    blocks: int | None,
    level: float,
    jobs: int | None,
    scheduler: str | None,
    **solving: Any,
) -> None:
    """Find the best fit of MODEL."""
    if blocks == 1:
        raise UsageError("one block cannot be resampled", remedy="Give --blocks 2 or more.")
    delivery = Delivery(as_json, out, figures, report, options.start_clock(time_limit))
    loaded, progress = delivery.load(model, overrides, data), options.on_terminal()
    left = None if time_limit is None else delivery.clock.remaining
    result = loaded.fit(data, options=settings, progress=progress, time_limit=left, **solving)
    if blocks is None:
        intervals, bootstrap = delivery.uncertainty_wanted(intervals, bootstrap)
    else:
        intervals, bootstrap = intervals is not False, bootstrap or 0
    assess = partial(
        result.with_uncertainty,
        intervals=intervals,
        bootstrap=bootstrap,
        blocks=blocks is not None and (blocks or True),
        level=level,
        seed=solving["seed"],
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    delivery.deliver(result, assess if intervals or bootstrap or blocks is not None else None)

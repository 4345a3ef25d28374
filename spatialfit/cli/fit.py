"""`spatialfit fit`: fit a model, and print or save the result."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from spatialfit.cli import console, options, paths
from spatialfit.cli.fit_output import FitOutput
from spatialfit.cli.session import current_session, load_model
from spatialfit.errors import UsageError

if TYPE_CHECKING:
    from spatialfit.api.result import FitResult

_REPORT_RESAMPLES = 100  # the fewest whose 2.5% and 97.5% points draw a steady band
_SIMULATIONS = 999  # as `with_uncertainty(test=True)` takes


@click.command("fit")
@options.model
@options.data
@options.overrides
@click.option("--backend", default="auto", metavar="NAME", help="See 'spatialfit backends'.")
@options.formulation
@options.time_limit
@click.option("--gap", type=float, help="Relative gap at which a fit counts as proven.")
@options.key_values("--option", "backend_options", "KEY=VALUE", "Pass an option to the backend.")
@click.option(
    "--split", type=click.IntRange(1), default=1, help="Solve the grid in this many parts."
)
@options.as_json
@options.out
@options.figures
@click.option("--report", type=options.FILE, help="Write an HTML report, with tests and intervals.")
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
    "--test",
    type=click.IntRange(0),
    is_flag=False,
    flag_value=_SIMULATIONS,
    metavar="[N]",
    help=f"Test each effect against none, by N simulations ({_SIMULATIONS} if not given).",
)
@options.level
@options.seed
@options.jobs
@options.scheduler
def command(
    model: Path,
    data: dict[str, str],
    overrides: dict[str, str],
    backend: str,
    formulation: str | None,
    time_limit: float | None,
    gap: float | None,
    backend_options: dict[str, str],
    split: int,
    as_json: bool,
    out: Path | None,
    figures: bool,
    report: Path | None,
    intervals: bool | None,
    bootstrap: int | None,
    blocks: int | None,
    test: int | None,
    level: float,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    """Find the best fit of MODEL."""
    if blocks == 1:
        raise UsageError("one block cannot be resampled", remedy="Give --blocks 2 or more.")
    if test and test < 19:
        raise UsageError("so few simulations can show no effect", remedy="Give --test 19 or more.")
    clock = options.start_clock(time_limit)
    from spatialfit.api.fit import result_of
    from spatialfit.api.model import model_of

    session = current_session()
    loaded = clock.require("reading the model", lambda: load_model(session, model, overrides))
    output = FitOutput(as_json, out, figures, report, clock)
    output.check_paths(paths.input_files(model_of(loaded), data))
    progress = console.shows_progress()
    fit = loaded.fit(
        data,
        backend=backend,
        formulation=formulation,
        time_limit=None if time_limit is None else clock.remaining,
        gap=gap,
        options=backend_options,
        split=split,
        seed=seed,
        progress=progress,
    )

    # --report and --blocks turn on intervals and a bootstrap, and --report the tests too, unless a
    # flag says otherwise.
    by_blocks = blocks is not None
    if intervals is None:
        intervals = by_blocks or report is not None
    if bootstrap is None:  # with blocks, 0 stands for their own default number
        bootstrap = _REPORT_RESAMPLES if report is not None and not by_blocks else 0
    if test is None:
        test = 0 if report is None else _SIMULATIONS

    def with_uncertainty() -> FitResult:
        fuller = fit.with_uncertainty(
            intervals=intervals,
            bootstrap=bootstrap,
            blocks=blocks or by_blocks,  # --blocks with no number gives 0, and means True
            test=test,
            level=level,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
        )
        return result_of(fuller)

    wanted = intervals or bootstrap or by_blocks or test
    output.save_and_print(result_of(fit), with_uncertainty if wanted else None)

"""`spatialfit compare`: fit several models of the same points, and rank them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import click

from spatialfit.cli import console, options
from spatialfit.diagnostic import Diagnostic
from spatialfit.monitor import Monitor


@click.command("compare")
@click.argument("models", nargs=-1, required=True, type=options.FILE)
@options.data
@options.overrides
@click.option("--folds", default=5, show_default=True, help="Spatial blocks; 0 for no validation.")
@options.time_limit
@options.seed
@options.jobs
@options.scheduler
@options.as_json
def command(
    models: tuple[Path, ...],
    data: dict[str, str],
    overrides: dict[str, str],
    folds: int,
    time_limit: float | None,
    seed: int,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Rank MODELS of the same points by AICc and by spatial cross-validation."""
    clock = options.start_clock(time_limit)
    from spatialfit.api.comparing import compare
    from spatialfit.api.fit import Fit
    from spatialfit.api.model import fit_problem, load, problem_of
    from spatialfit.backends.base import Settings
    from spatialfit.inference.comparison import check_comparable

    declared = {path: _declared_names(path) for path in models}
    tables = {path: _meant_for(path, data, declared) for path in models}
    loaded = {path: load(path, set=_meant_for(path, overrides, declared)) for path in models}
    problems = clock.require(
        "reading the tables",
        lambda: {path: problem_of(model, tables[path]) for path, model in loaded.items()},
    )
    check_comparable({str(path): problem for path, problem in problems.items()})

    progress = console.shows_progress()
    fits: dict[str, Fit] = {}
    for path, problem in problems.items():
        # The models that are still to be fitted share the time that is left.
        seconds = None if time_limit is None else clock.remaining / (len(problems) - len(fits))
        settings = Settings(Monitor(seconds, progress), seed=seed)
        fit = fit_problem(problem, tables[path], "auto", settings, seconds)
        if fit.status == "interrupted":
            raise click.Abort
        fits[str(path)] = fit

    comparison = clock.attempt(
        lambda: compare(fits, folds=folds, jobs=jobs, scheduler=scheduler, progress=progress)
    )
    if comparison is None:
        comparison = compare(fits, folds=0)
        skipped = Diagnostic(
            "cross-validation-skipped",
            "the time limit ran out during cross-validation",
            "Allow more time to get it.",
        )
        comparison = replace(comparison, diagnostics=(*comparison.diagnostics, skipped))
    if as_json:
        console.print_json(comparison.to_dict())
    else:
        click.echo(comparison)
    about_data = (warning for problem in problems.values() for warning in problem.dataset.warnings)
    console.warn([*dict.fromkeys(about_data), *comparison.warnings])


def _declared_names(path: Path) -> set[str]:
    """The names of the tables, constants, estimates and so on that a model file declares."""
    from spatialfit.language.parser import parse
    from spatialfit.language.sources import read_source

    statements = parse(read_source(path))[0]
    return {getattr(statement, "name", "") for statement in statements}


def _meant_for(
    path: Path, settings: Mapping[str, str], declared: Mapping[Path, set[str]]
) -> dict[str, str]:
    """The `--data` or `--set` settings, without those whose name only other models declare.

    A name that no model declares stays, so that loading the model reports it.
    """
    others = set().union(*declared.values()) - declared[path]
    return {key: value for key, value in settings.items() if key.partition(".")[0] not in others}

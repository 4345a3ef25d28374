"""`spatialfit compare`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from spatialfit.cli import options
from spatialfit.monitor import Monitor


@click.command()
@click.argument("models", nargs=-1, required=True, type=options.FILE)
@options.data
@options.overrides
@click.option("--folds", default=5, show_default=True, help="Spatial blocks; 0 for no validation.")
@options.time_limit
@options.seed
@options.jobs
@options.scheduler
@options.as_json
def compare(
    models: tuple[Path, ...],
    data: dict[str, str],
    overrides: dict[str, str],
    time_limit: float | None,
    seed: int,
    as_json: bool,
    **validation: Any,
) -> None:
    """Rank MODELS of the same points by AICc and by spatial cross-validation."""
    clock = options.start_clock(time_limit)
    from spatialfit.api import comparing
    from spatialfit.api.fit import Fit
    from spatialfit.api.model import fit_problem, load
    from spatialfit.backends.base import Settings
    from spatialfit.inference.comparison import check_comparable
    from spatialfit.language.parser import parse
    from spatialfit.language.sources import read_source

    # Each model takes the --data and --set that name something of its own.
    names = {path: {getattr(s, "name", "") for s in parse(read_source(path))[0]} for path in models}
    known = set().union(*names.values())

    def own(path: Path, given: dict[str, str]) -> dict[str, str]:
        foreign = known - names[path]
        return {key: value for key, value in given.items() if key.partition(".")[0] not in foreign}

    loaded = {path: load(path, set=own(path, overrides)) for path in models}
    problems = clock.require(
        "reading the tables",
        lambda: {path: model._problem(own(path, data)) for path, model in loaded.items()},
    )
    check_comparable({str(path): problem for path, problem in problems.items()})
    progress = options.on_terminal()
    fits: dict[str, Fit] = {}
    for path, problem in problems.items():
        share = None if time_limit is None else clock.remaining / (len(problems) - len(fits))
        settings = Settings(Monitor(share, progress), seed=seed)
        fits[str(path)] = fit = fit_problem(problem, own(path, data), "auto", settings, share)
        if fit.status == "interrupted":
            raise click.Abort
    table = clock.attempt(lambda: comparing.compare(fits, progress=progress, **validation))
    if table is None:
        table = comparing.compare(fits, folds=0)
        late = "the time limit ran out during cross-validation. Allow more time to get it"
        table = replace(table, warnings=(*table.warnings, late))
    if as_json:
        options.print_json(table.to_dict())
    else:
        click.echo(table)
    about_data = (warning for problem in problems.values() for warning in problem.dataset.warnings)
    options.warn([*dict.fromkeys(about_data), *table.warnings])

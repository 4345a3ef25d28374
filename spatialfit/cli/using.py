"""The commands that build on fits: `compare` and `predict`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from spatialfit.cli import options
from spatialfit.errors import UsageError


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
    from spatialfit.api import functions
    from spatialfit.api.model import load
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
    problems = {str(path): model._problem(own(path, data)) for path, model in loaded.items()}
    check_comparable(problems)
    progress, fits = options.on_terminal(), {}
    for path, model in loaded.items():
        tables = {name: x.sheet for name, x in problems[str(path)].dataset.tables.items()}
        fit = model.fit(
            own(path, data) | tables, time_limit=time_limit, seed=seed, progress=progress
        )
        if fit.status == "interrupted":
            raise click.Abort
        fits[str(path)] = fit
    table = functions.compare(fits, progress=progress, **validation)
    if as_json:
        options.print_json(table.to_dict())
    else:
        click.echo(table)
    about_data = (warning for problem in problems.values() for warning in problem.dataset.warnings)
    options.warn([*dict.fromkeys(about_data), *table.warnings])


@click.command()
@click.argument("fit", type=click.Path(path_type=Path))
@click.option("--points", metavar="FILE", help="Predict at these points, not the fit's own.")
@options.data
@click.option("--grid", type=float, metavar="STEP", help="Predict on cells of this size.")
@click.option("--extent", type=float, nargs=4, metavar="X Y X Y", help="The grid's corners.")
@options.repeated("--at", "at", "COLUMN=VALUE", "Another column's value all over the grid.")
@click.option("-o", "--output", "--out", type=options.FILE, help=".csv, or for a grid .tif")
def predict(
    fit: Path,
    points: str | None,
    data: dict[str, str],
    grid: float | None,
    extent: tuple[float, ...] | None,
    at: dict[str, str],
    output: Path | None,
) -> None:
    """Evaluate a saved FIT (fit.json) at points or on a grid."""
    from spatialfit.api.saved import load_fit, predicted_columns
    from spatialfit.results.geotiff import write_geotiff
    from spatialfit.results.spreadsheet import print_csv, write_csv

    saved = load_fit(fit)
    given = data | ({saved._model.points.name: points} if points else {})
    kind = output.suffix.lower() if output else ".csv"
    if kind != ".csv" and (kind not in (".tif", ".tiff") or grid is None):
        raise UsageError(
            f"cannot write {output}", remedy="End its name in .csv, or .tif with --grid."
        )
    options.protect([output], map(Path, [fit, *saved._tables.values(), *given.values()]))
    found, raster = saved._predict(given, grid, extent, at)
    options.warn(found.warnings)
    if output is None:
        print_csv(sys.stdout, predicted_columns(found))
    elif raster is None or kind == ".csv":
        write_csv(output, predicted_columns(found))
    else:
        places = found.problem.dataset.places
        write_geotiff(output, raster, raster.image(found), places and places.crs)

"""`spatialfit predict`: evaluate a saved fit at points or on a map."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from spatialfit.cli import console, options, paths
from spatialfit.errors import UsageError


@click.command("predict")
@click.argument("fit", type=click.Path(path_type=Path))
@click.option("--points", metavar="FILE", help="Predict at these points, not the fit's own.")
@options.data
@click.option(
    "--grid",
    metavar="SIZE|RASTER",
    help="Predict on a map: cells of this size, or those of this raster table.",
)
@click.option("--extent", type=float, nargs=4, metavar="X Y X Y", help="The map's corners.")
@options.key_values("--at", "at", "COLUMN=VALUE", "Another column's value all over the map.")
@click.option(
    "--interval",
    type=click.Choice(["confidence", "prediction"]),
    help="Add the limits of the prediction itself, or of a new response.",
)
@options.level
@click.option("-o", "--output", "--out", type=options.FILE, help=".csv, or for a map .tif")
def command(
    fit: Path,
    points: str | None,
    data: dict[str, str],
    grid: str | None,
    extent: tuple[float, ...] | None,
    at: dict[str, str],
    interval: str | None,
    level: float,
    output: Path | None,
) -> None:
    """Evaluate a saved FIT (fit.json) at points or on a map."""
    from spatialfit.prediction.geotiff import write_geotiff
    from spatialfit.storage.folder import RESULT_FILE
    from spatialfit.storage.record import read_record
    from spatialfit.storage.spreadsheet import predicted_columns, print_csv, write_csv

    record = read_record(fit)
    new_tables = data | ({record.model.points.name: points} if points else {})
    suffix = output.suffix.lower() if output else ".csv"
    as_geotiff = suffix in (".tif", ".tiff") and grid is not None
    if suffix != ".csv" and not as_geotiff:
        raise UsageError(
            f"cannot write {output}", remedy="End its name in .csv, or .tif with --grid."
        )
    inputs = [fit, fit / RESULT_FILE, *record.tables.values(), *new_tables.values()]
    paths.check_outputs([output], map(Path, inputs))

    prediction, map_grid = record.predict(
        new_tables, _size_or_name(grid), extent, at, interval, level
    )
    console.warn(prediction.warnings)
    if output is None:
        print_csv(sys.stdout, predicted_columns(prediction))
    elif as_geotiff and map_grid is not None:
        write_geotiff(output, map_grid, prediction)
    else:
        write_csv(output, predicted_columns(prediction))


def _size_or_name(grid: str | None) -> float | str | None:
    """The text of `--grid` as a cell size if it is a number, and otherwise as a raster's name."""
    try:
        return None if grid is None else float(grid)
    except ValueError:
        return grid

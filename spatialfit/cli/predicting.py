"""`spatialfit predict`."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from spatialfit.cli import options
from spatialfit.errors import UsageError


@click.command()
@click.argument("fit", type=click.Path(path_type=Path))
@click.option("--points", metavar="FILE", help="Predict at these points, not the fit's own.")
@options.data
@click.option(
    "--grid",
    metavar="SIZE|RASTER",
    help="Predict on a map: cells of this size, or those of this raster table.",
)
@click.option("--extent", type=float, nargs=4, metavar="X Y X Y", help="The map's corners.")
@options.repeated("--at", "at", "COLUMN=VALUE", "Another column's value all over the map.")
@click.option("-o", "--output", "--out", type=options.FILE, help=".csv, or for a map .tif")
def predict(
    fit: Path,
    points: str | None,
    data: dict[str, str],
    grid: str | None,
    extent: tuple[float, ...] | None,
    at: dict[str, str],
    output: Path | None,
) -> None:
    """Evaluate a saved FIT (fit.json) at points or on a map."""
    from spatialfit.api.saved import load_fit, predicted_columns
    from spatialfit.prediction.geotiff import write_geotiff
    from spatialfit.storage.spreadsheet import print_csv, write_csv

    saved = load_fit(fit)
    given = data | ({saved._model.points.name: points} if points else {})
    kind = output.suffix.lower() if output else ".csv"
    if kind != ".csv" and (kind not in (".tif", ".tiff") or grid is None):
        raise UsageError(
            f"cannot write {output}", remedy="End its name in .csv, or .tif with --grid."
        )
    options.protect(
        [output], map(Path, [fit, fit / "fit.json", *saved._tables.values(), *given.values()])
    )
    found, raster = saved._predict(given, _cells(grid), extent, at)
    options.warn(found.warnings)
    if output is None:
        print_csv(sys.stdout, predicted_columns(found))
    elif raster is None or kind == ".csv":
        write_csv(output, predicted_columns(found))
    else:
        write_geotiff(output, raster, raster.image(found))


def _cells(grid: str | None) -> float | str | None:
    try:
        return None if grid is None else float(grid)
    except ValueError:
        return grid

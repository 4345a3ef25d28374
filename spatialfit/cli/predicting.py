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
    options.protect(
        [output], map(Path, [fit, fit / "fit.json", *saved._tables.values(), *given.values()])
    )
    found, raster = saved._predict(given, grid, extent, at)
    options.warn(found.warnings)
    if output is None:
        print_csv(sys.stdout, predicted_columns(found))
    elif raster is None or kind == ".csv":
        write_csv(output, predicted_columns(found))
    else:
        places = found.problem.dataset.places
        write_geotiff(output, raster, raster.image(found), places and places.crs)

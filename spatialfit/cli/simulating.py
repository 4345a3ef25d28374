"""`spatialfit simulate`."""

from __future__ import annotations

import json
import shlex
import sys
from pathlib import Path
from typing import Any

import click

from spatialfit.cli import options
from spatialfit.errors import UsageError


@click.command()
@options.model
@options.repeated("--value", "given", "NAME[.LEVEL]=NUMBER", "An estimate's true value.")
@click.option("--values", "file", type=options.FILE, help="A fit.json, or JSON like its estimates.")
@click.option(
    "--noise",
    metavar="KIND",
    help="uniform:0.2, gaussian:SD, poisson, binomial, none, or model[:SD] for its own errors.",
)
@options.seed
@options.data
@options.overrides
@click.option("--random", "at_random", is_flag=True, help="Draw the tables on a random surface.")
@click.option("--objects", type=int, help="How many, on a random surface. [default: 5000]")
@click.option("--points", type=int, help="[default: 500]")
@click.option("--width", type=float, help="[default: 1000]")
@click.option("--height", type=float, help="[default: 500]")
@options.repeated("--column", "columns", "TABLE.COL=LO:HI|A,B", "A random column's values.")
@click.option("--out", type=options.FOLDER, help="Write the tables here, not to the screen.")
def simulate(
    model: Path,
    given: dict[str, str],
    file: Path | None,
    noise: str | None,
    seed: int,
    data: dict[str, str],
    overrides: dict[str, str],
    at_random: bool,
    out: Path | None,
    **plan: Any,
) -> None:
    """Make the response of MODEL from known values, to test a sampling design."""
    from spatialfit.api.model import load
    from spatialfit.authoring import random_tables, simulation
    from spatialfit.files import replace_set
    from spatialfit.storage.spreadsheet import csv_bytes, print_csv

    loaded = load(model, set=overrides)._model
    plan = {key: value for key, value in plan.items() if value not in (None, {})}
    surface = random_tables.Surface.described(plan) if at_random or plan else None
    values = _values(file, given, {name: len(x.per) for name, x in loaded.estimates.items()})
    tables, warnings = simulation.simulate(loaded, values, data, noise, seed, surface)
    options.warn(warnings)
    if out is None:
        if len(tables) > 1:
            raise UsageError("a random surface has several tables", remedy="Add --out FOLDER.")
        print_csv(sys.stdout, tables[loaded.points.name])
        return
    files = {name: out / f"{name}.csv" for name in tables}
    options.protect(files.values(), filter(Path.exists, options.input_files(loaded, data)))
    replace_set({files[name]: csv_bytes(columns) for name, columns in tables.items()}, ())
    flags = [word for name, path in (data | files).items() for word in ("--data", f"{name}={path}")]
    flags += [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
    click.echo(f"Next: {shlex.join(['spatialfit', 'fit', str(model), *flags])}")


def _values(file: Path | None, given: dict[str, str], depths: dict[str, int]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    if file is not None:
        try:
            document = json.loads(file.read_bytes())
            values = dict(document["estimates"] if "format" in document else document)
            if "format" in document:  # random effects are drawn anew, from their spreads
                own = document.get("error_parameters", {})
                values = {k: x for k, x in values.items() if k not in document.get("random", {})}
                values |= {name: each["value"] for name, each in own.items()}
        except (OSError, ValueError, LookupError, TypeError) as error:
            remedy = 'Write JSON such as {"a": 1.5, "b": {"pine": 2}}.'
            raise UsageError(f"cannot read values from {file}: {error}", remedy=remedy) from error
    for key, text in given.items():
        *path, last = key.split(".", max(depths.get(key.partition(".")[0], 0), 1))
        place: dict[Any, Any] = values
        for part in path:  # a value given for all levels stays as the default of the others
            if not isinstance(place.get(part), dict):
                place[part] = {None: place.get(part)}
            place = place[part]
        try:
            place[last] = float(text)
        except ValueError as error:
            raise UsageError(f"--value {key}: '{text}' is not a number") from error
    return values

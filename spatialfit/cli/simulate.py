"""`spatialfit simulate`: make a model's response from known values."""

from __future__ import annotations

import json
import shlex
import sys
from pathlib import Path
from typing import Any

import click

from spatialfit.cli import console, options, paths
from spatialfit.errors import UsageError


@click.command("simulate")
@options.model
@options.key_values("--value", "value_flags", "NAME[.LEVEL]=NUMBER", "An estimate's true value.")
@click.option(
    "--values", "values_file", type=options.FILE, help="A fit.json, or JSON like its estimates."
)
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
@options.key_values("--column", "columns", "TABLE.COL=LO:HI|A,B", "A random column's values.")
@click.option("--out", type=options.FOLDER, help="Write the tables here, not to the screen.")
def command(
    model: Path,
    value_flags: dict[str, str],
    values_file: Path | None,
    noise: str | None,
    seed: int,
    data: dict[str, str],
    overrides: dict[str, str],
    at_random: bool,
    out: Path | None,
    **surface_flags: Any,
) -> None:
    """Make the response of MODEL from known values, to test a sampling design."""
    from spatialfit.api.model import load, model_of
    from spatialfit.authoring.random_tables import RandomSurface
    from spatialfit.authoring.simulation import simulate
    from spatialfit.files import replace_set
    from spatialfit.storage.spreadsheet import csv_bytes, print_csv

    loaded = model_of(load(model, set=overrides))
    settings = {key: value for key, value in surface_flags.items() if value not in (None, {})}
    surface = RandomSurface.from_settings(settings) if at_random or settings else None
    values = {} if values_file is None else _read_values(values_file)
    depths = {name: len(estimate.per) for name, estimate in loaded.estimates.items()}
    for key, text in value_flags.items():
        _set_value(values, key, text, depths)

    tables, warnings = simulate(loaded, values, data, noise, seed, surface)
    console.warn(warnings)
    if out is None:
        if len(tables) > 1:
            raise UsageError("a random surface has several tables", remedy="Add --out FOLDER.")
        print_csv(sys.stdout, tables[loaded.points.name])
        return
    files = {name: out / f"{name}.csv" for name in tables}
    paths.check_outputs(files.values(), filter(Path.exists, paths.input_files(loaded, data)))
    replace_set({files[name]: csv_bytes(columns) for name, columns in tables.items()}, ())

    next_command = ["spatialfit", "fit", str(model)]
    for name, path in (data | files).items():
        next_command += ["--data", f"{name}={path}"]
    for key, value in overrides.items():
        next_command += ["--set", f"{key}={value}"]
    click.echo(f"Next: {shlex.join(next_command)}")


def _read_values(file: Path) -> dict[str, Any]:
    """The values in a fit.json, or in a JSON file that is shaped like its `estimates`."""
    try:
        document = json.loads(file.read_bytes())
        if "format" not in document:
            return dict(document)
        # The fitted levels of a random estimate are dropped, to be drawn anew from its spread.
        random = document.get("random", {})
        estimates = dict(document["estimates"])
        values = {name: value for name, value in estimates.items() if name not in random}
        for name, entry in document.get("error_parameters", {}).items():
            values[name] = entry["value"]
        return values
    except (OSError, ValueError, LookupError, TypeError) as error:
        remedy = 'Write JSON such as {"a": 1.5, "b": {"pine": 2}}.'
        raise UsageError(f"cannot read values from {file}: {error}", remedy=remedy) from error


def _set_value(values: dict[str, Any], key: str, text: str, depths: dict[str, int]) -> None:
    """Put one `--value NAME.LEVEL=NUMBER` into the nested `values`.

    `depths` has each estimate's number of `per` columns. The key is split no deeper than that,
    since a level may itself hold a dot.
    """
    name = key.partition(".")[0]
    *outer_keys, last_key = key.split(".", max(depths.get(name, 0), 1))
    branch: dict[Any, Any] = values
    for part in outer_keys:
        if not isinstance(branch.get(part), dict):
            # A value given for all levels stays, under the key None, as the others' default.
            branch[part] = {None: branch.get(part)}
        branch = branch[part]
    try:
        branch[last_key] = float(text)
    except ValueError as error:
        raise UsageError(f"--value {key}: '{text}' is not a number") from error

"""The arguments and flags that several commands share, as click decorators."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from spatialfit.errors import UsageError
from spatialfit.monitor import Monitor

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


def key_values(flag: str, name: str, metavar: str, help_text: str) -> Callable[[Any], Any]:
    """A flag that takes KEY=VALUE and may be repeated. The command gets a dictionary as `name`."""

    def parse(_context: click.Context, _flag: object, texts: tuple[str, ...]) -> dict[str, str]:
        pairs = {}
        for text in texts:
            key, equals, value = text.partition("=")
            if not equals or not key.strip():
                raise click.BadParameter(f"'{text}' should look like {metavar}")
            pairs[key.strip()] = value.strip()
        return pairs

    return click.option(flag, name, multiple=True, metavar=metavar, callback=parse, help=help_text)


model = click.argument("model", type=FILE)
data = key_values("--data", "data", "NAME=FILE", "Read a table from this file.")
overrides = key_values(
    "--set", "overrides", "NAME=VALUE", "Change a constant, or a grid (c.step, c.min, c.max)."
)
formulation = click.option("--formulation", type=click.Choice(["glover", "compact"]))
time_limit = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Return the best fit found by then."
)
level = click.option(
    "--level",
    type=click.FloatRange(0.5, 1, max_open=True),
    default=0.95,
    show_default=True,
    help="The confidence level of intervals.",
)
seed = click.option("--seed", type=click.IntRange(0), default=0, help="Seed of all random draws.")
jobs = click.option("--jobs", type=click.IntRange(1), help="Processes for refits. [default: all]")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run refits on a Dask cluster.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
out = click.option("--out", type=FOLDER, help="Save the fit, its tables and figures here.")
figures = click.option("--figures/--no-figures", default=True, help="Whether --out has figures.")


def start_clock(time_limit: float | None) -> Monitor:
    """The clock of `--time-limit`. Start it first, so that it counts the time of the imports."""
    if time_limit is not None and not time_limit >= 0:  # NaN fails too
        raise UsageError(f"the time limit is {time_limit}", remedy="Give a number of at least 0.")
    return Monitor(time_limit)

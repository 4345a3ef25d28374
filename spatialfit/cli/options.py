"""The flags and the output that several commands share."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from spatialfit.errors import UsageError
from spatialfit.files import file_of, to_json
from spatialfit.monitor import Monitor

if TYPE_CHECKING:
    from spatialfit.language.model import Model

FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)


def _pairs(_: click.Context, flag: click.Parameter, given: tuple[str, ...]) -> dict[str, str]:
    pairs = {}
    for text in given:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise click.BadParameter(f"'{text}' should look like {getattr(flag, 'metavar', '')}")
        pairs[key.strip()] = value.strip()
    return pairs


def repeated(flag: str, name: str, shape: str, text: str) -> Callable[[Any], Any]:
    """A flag that may be repeated, and gives a dictionary."""
    return click.option(flag, name, multiple=True, metavar=shape, callback=_pairs, help=text)


model = click.argument("model", type=FILE)
data = repeated("--data", "data", "NAME=FILE", "Read a table from this file.")
overrides = repeated(
    "--set", "overrides", "NAME=VALUE", "Change a constant, or a grid (c.step, c.min, c.max)."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
formulation = click.option("--formulation", type=click.Choice(["glover", "compact"]))
time_limit = click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Return the best fit found by then."
)
seed = click.option("--seed", type=click.IntRange(0), default=0, help="Seed of all random draws.")
jobs = click.option("--jobs", type=click.IntRange(1), help="Processes for refits. [default: all]")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run refits on a Dask cluster.")


def start_clock(time_limit: float | None) -> Monitor:
    """The clock of a whole command. Start it before the numerical libraries are imported."""
    if time_limit is not None and not time_limit >= 0:
        raise UsageError(f"the time limit is {time_limit}", remedy="Give a number of at least 0.")
    return Monitor(time_limit)


def on_terminal() -> bool:
    return sys.stderr.isatty()


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)


def print_json(document: Any) -> None:
    click.echo(to_json(document))


def input_files(loaded: Model, given: Mapping[str, Any]) -> list[Path]:
    """The model file, and the imports, tables and boundary that a command reads."""
    specs, region = [loaded.points, *loaded.objects.values()], loaded.points.inside
    written = [*loaded.imports, *(spec.path for spec in specs), region and region.shape]
    named = [loaded.folder / path for path in written if isinstance(path, str)]
    files = [Path(x) for x in given.values() if isinstance(x, str | os.PathLike)]
    return [Path(loaded.source.name), *map(file_of, [*named, *files])]


def _identity(path: Path) -> object:
    """The same for two names of one file, as on a disk that ignores case."""
    with suppress(OSError, ValueError):
        if (found := path.stat()).st_ino:
            return found.st_dev, found.st_ino
    return os.path.realpath(path)


def protect(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse, before any work, an output that is an input or has no place to go."""
    taken = {_identity(file_of(path)) for path in inputs}
    for path in filter(None, outputs):
        if _identity(path) in taken:
            raise UsageError(f"{path} is an input", remedy="Write the output somewhere else.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            message = f"cannot write {path}: {folder} is no folder that can be written to"
            raise UsageError(message, remedy="Choose another place.")

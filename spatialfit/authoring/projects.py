"""Start a working project from a ready model, with simulated data to try it on."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from spatialfit.errors import UsageError, suggest
from spatialfit.files import replace_set
from spatialfit.resources import MODELS


class Template(TypedDict):
    """An entry of templates.toml: how to simulate the tables of one ready model.

    Attributes:
        about: One line that describes the model.
        noise: As `--noise` takes it.
        values: The true values of the estimates.
        surface: The fields of a `RandomSurface`, for tables that are drawn at random.
        given: The files of tables that come with the template, by table name.
    """

    about: str
    noise: str
    values: dict[str, float | dict[str, float]]
    surface: NotRequired[dict[str, Any]]
    given: NotRequired[dict[str, str]]


def templates() -> dict[str, Template]:
    """The templates that `spatialfit new` offers, by name."""
    return tomllib.loads((MODELS / "templates.toml").read_text(encoding="utf-8"))


def start_project(template: str, folder: Path) -> list[Path]:
    """Write a template's model and tables in `folder`. Returns the files, the model first.

    Raises UsageError if the template is unknown, or if one of the files already exists.
    """
    from spatialfit.authoring.random_tables import RandomSurface
    from spatialfit.authoring.simulation import simulate
    from spatialfit.language.analysis import analyse
    from spatialfit.language.sources import read_source
    from spatialfit.storage.spreadsheet import csv_bytes

    name = template.lower().replace("_", "-")
    entry = templates().get(name)
    if entry is None:
        remedy = suggest(template, templates(), "templates")
        raise UsageError(f"unknown template '{template}'", remedy=remedy)
    source = read_source(MODELS / f"{name.replace('-', '_')}.sfit")
    model = analyse(source, folder)
    specs = [*model.objects.values(), model.points]
    model_file = folder / "model.sfit"
    table_files = {spec.name: folder / str(spec.path) for spec in specs}
    files = [model_file, *table_files.values()]
    if taken := [str(file) for file in files if file.exists()]:
        raise UsageError(f"{', '.join(taken)} already exists", remedy="Choose a new folder.")
    given = {table: MODELS / path for table, path in entry.get("given", {}).items()}
    surface = RandomSurface(**entry["surface"]) if "surface" in entry else None
    tables, _ = simulate(model, entry["values"], given, entry["noise"], seed=1, surface=surface)
    contents = {
        file: csv_bytes(tables[table]) if table in tables else given[table].read_bytes()
        for table, file in table_files.items()
    }
    truth = [f"#   {key} = {_value_text(value)}\n" for key, value in entry["values"].items()]
    note = f"\n# The tables were simulated, with noise {entry['noise']}, from these values:\n"
    replace_set(contents | {model_file: (source.text + note + "".join(truth)).encode()}, ())
    return files


def _value_text(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{level}: {number}" for level, number in value.items()) + "}"
    return str(value)

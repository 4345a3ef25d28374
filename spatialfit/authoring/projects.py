"""Start a working project from a ready model, with simulated data to try it on."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from spatialfit.errors import UsageError, suggest
from spatialfit.files import replace_set
from spatialfit.resources import MODELS


class Recipe(TypedDict):
    """How a template's tables are made: drawn on a `surface`, or `given` as files."""

    about: str
    noise: str
    values: dict[str, float | dict[str, float]]
    surface: NotRequired[dict[str, Any]]
    given: NotRequired[dict[str, str]]


def templates() -> dict[str, Recipe]:
    return tomllib.loads((MODELS / "templates.toml").read_text(encoding="utf-8"))


def start_project(template: str, folder: Path) -> list[Path]:
    """Write the model and its tables; nothing that is already there is replaced."""
    from spatialfit.authoring.random_tables import Surface
    from spatialfit.authoring.simulation import simulate
    from spatialfit.language.analysis import analyse
    from spatialfit.language.sources import read_source
    from spatialfit.storage.spreadsheet import csv_bytes

    name = template.lower().replace("_", "-")
    recipe = templates().get(name)
    if recipe is None:
        remedy = suggest(template, templates(), "templates")
        raise UsageError(f"unknown template '{template}'", remedy=remedy)
    source = read_source(MODELS / f"{name.replace('-', '_')}.sfit")
    model = analyse(source, folder)
    specs = [*model.objects.values(), model.points]
    files = [folder / "model.sfit", *(folder / str(spec.path) for spec in specs)]
    if taken := [str(file) for file in files if file.exists()]:
        raise UsageError(f"{', '.join(taken)} already exists", remedy="Choose a new folder.")
    given = {table: MODELS / path for table, path in recipe.get("given", {}).items()}
    surface = Surface(**recipe["surface"]) if "surface" in recipe else None
    tables, _ = simulate(model, recipe["values"], given, recipe["noise"], 1, surface)
    contents = {
        file: csv_bytes(tables[spec.name]) if spec.name in tables else given[spec.name].read_bytes()
        for spec, file in zip(specs, files[1:])
    }
    truth = [f"#   {key} = {_plain(value)}\n" for key, value in recipe["values"].items()]
    note = f"\n# The tables were simulated, with noise {recipe['noise']}, from these values:\n"
    replace_set(contents | {files[0]: (source.text + note + "".join(truth)).encode()}, ())
    return files


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{level}: {number}" for level, number in value.items()) + "}"
    return str(value)

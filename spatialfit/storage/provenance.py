"""Write the model and the data that a result came from into its JSON, and read them back.

The model is saved as its text. A table is saved as the path of its file and a fingerprint, by which
a later change to that file is noticed.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from spatialfit.compiler.problem import Problem
from spatialfit.data.loading import BOUNDARY, named_columns, table_specs
from spatialfit.data.readers.file_series import existing_files
from spatialfit.data.table import Table
from spatialfit.errors import UsageError
from spatialfit.geometry.kinds import layer_of
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.kinds.points import PointLayer
from spatialfit.geometry.places import Places
from spatialfit.language.analysis import analyse
from spatialfit.language.encoding import decode
from spatialfit.language.model import Model, TableSpec
from spatialfit.language.sources import make_source
from spatialfit.version import __version__

FORMAT = 1  # the version of the JSON documents, saved as their key `format`


def checksum(model: Model, spec: TableSpec, table: Table) -> str:
    """A SHA-256 digest of what the model can use of a table, whatever the format of its file."""
    return _checksum(model, _whole_layer(model, spec, table))


def _whole_layer(model: Model, spec: TableSpec, table: Table) -> Layer:
    """All the rows of a table's file, including those that the fit left out."""
    whole = Table.whole(table.name, table.sheet)
    return PointLayer(spec, whole) if spec.name == model.points.name else layer_of(spec, whole)


def _checksum(model: Model, layer: Layer) -> str:
    columns = {*named_columns(model, layer.spec), *layer.spec.place.columns}
    return layer.checksum(sorted(filter(layer.table.has, columns)))


def _fingerprint(model: Model, spec: TableSpec, table: Table) -> dict[str, object]:
    """What is saved to recognise a table by: its size, its checksums and its reference system."""
    layer = _whole_layer(model, spec, table)
    facts = layer.saved_facts()
    fingerprint = {"rows": facts["rows"], "sha256": _checksum(model, layer), **facts}
    if crs := Places.empty(table.sheet.crs).crs:
        fingerprint["crs"] = crs.name
    return fingerprint


def has_changed(model: Model, spec: TableSpec, table: Table, saved: Mapping[str, object]) -> bool:
    """Whether a table differs, in anything that the model uses, from its `saved` fingerprint."""
    current = _fingerprint(model, spec, table)
    compared = [key for key in ("sha256", "places_sha256", "crs") if key in saved]
    return any(current.get(key) != saved[key] for key in compared)


def fingerprints(problem: Problem) -> dict[str, dict[str, object]]:
    """For each table by name, what is saved to recognise it by."""
    model, tables = problem.model, problem.dataset.tables
    return {spec.name: _fingerprint(model, spec, tables[spec.name]) for spec in table_specs(model)}


def provenance(
    problem: Problem,
    supplied: Mapping[str, Any],
    folder: Path | None,
    known: Mapping[str, dict[str, object]] | None = None,
) -> dict[str, Any]:
    """The keys `spatialfit`, `model` and `data` of a saved document.

    `supplied` has the sources that replaced the model's files, by table. Paths are saved both in
    full and relative to `folder`, if that is given. `known` spares computing `fingerprints` again.
    """
    model = problem.model
    known = known or fingerprints(problem)
    data: dict[str, Any] = {}
    for spec in table_specs(model):
        location = _location(supplied.get(spec.name), spec.path, model, folder)
        data[spec.name] = location | known[spec.name]
    if (region := model.points.inside) and isinstance(region.shape, str):
        data[BOUNDARY] = _location(supplied.get(BOUNDARY), region.shape, model, folder)
    record = {
        "name": Path(model.source.name).name,
        "text": model.source.text,
        "imports": dict(model.imports),
        "overrides": dict(model.overrides),
    }
    return {"spatialfit": __version__, "model": record, "data": data}


def _location(given: Any, named: str | None, model: Model, folder: Path | None) -> dict[str, Any]:
    """The paths of the source `given`, or else of the file that the model `named`.

    Both are None for data that came from memory.
    """
    if given is None and named is not None:
        given = model.folder / named
    if hasattr(given, "read_masks") and Path(given.name).is_file():  # a raster that is open
        given = given.name
    if not isinstance(given, str | os.PathLike):
        return {"path": None, "relative_path": None}
    path = Path(given).resolve()
    relative = None
    if folder is not None:
        with suppress(ValueError):  # on another drive
            relative = Path(os.path.relpath(path, folder.resolve())).as_posix()
    return {"path": str(path), "relative_path": relative}


@contextmanager
def reading(path: Path, what: str, remedy: str) -> Iterator[dict[str, Any]]:
    """Yield the JSON document at `path`, which should be `what`, such as "a saved fit".

    Raises UsageError, with this `remedy`, if the file cannot be read or if the block fails on a
    missing or mistyped key.
    """
    try:
        document = json.loads(decode(path.read_bytes())[0])
        if document["format"] > FORMAT:
            message = f"{path} has format {document['format']}, from a later spatialfit"
            raise UsageError(message, remedy="Upgrade spatialfit to read it.")
        yield document
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}", remedy=remedy) from error
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise UsageError(f"{path} is not {what}: {cause}", remedy=remedy) from error


def restore_model(document: Mapping[str, Any], folder: Path) -> Model:
    """The model of a saved document. The files that it names are taken relative to `folder`."""
    record = document["model"]
    source = make_source(record["name"], record["text"])
    return analyse(source, folder, dict(record["overrides"]), dict(record["imports"]))


def restore_estimates(document: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """The saved estimates. Raises ValueError unless they have the shape that the model gives."""
    estimates = dict(document["estimates"])
    if unknown := estimates.keys() - model.estimates.keys():
        raise ValueError(f"its model has no estimate '{min(unknown)}'")

    def check(name: str, value: Any, depth: int) -> None:
        if depth and isinstance(value, dict) and value:
            for level, inner in value.items():
                check(f"{name}.{level}", inner, depth - 1)
        elif depth:
            raise ValueError(f"'{name}' should have a value for each level")
        elif value is not None and not (type(value) in (int, float) and math.isfinite(value)):
            raise ValueError(f"'{name}' should be a number")

    for name, estimate in model.estimates.items():
        # An estimate that the prediction does not use may have been saved with no levels.
        if name in model.prediction.estimates or name not in estimates:
            check(name, estimates[name], len(estimate.per))
    return estimates


def restore_files(document: Mapping[str, Any], folder: Path) -> dict[str, Path]:
    """Each table's file. Its path relative to `folder` is tried first, as both may have moved."""
    files = {}
    for name, record in document["data"].items():
        saved = (record.get("relative_path"), record.get("path"))
        paths = [folder / path for path in saved if path]
        existing = [path for path in paths if existing_files(path)]
        if paths:
            files[name] = (existing or paths)[0]
    return files

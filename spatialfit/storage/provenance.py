"""Record what a result was made from, and rebuild the model from that record."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.compiler.problem import Problem
from spatialfit.data.loading import BOUNDARY, named_columns, table_specs
from spatialfit.data.readers.raster import RasterSheet
from spatialfit.data.table import Table
from spatialfit.errors import UsageError
from spatialfit.files import file_of
from spatialfit.geometry.kinds import layer_of
from spatialfit.geometry.reference import Places
from spatialfit.language.analysis import analyse
from spatialfit.language.model import Model, TableSpec
from spatialfit.language.sources import decode, make_source
from spatialfit.version import __version__

FORMAT = 1


def checksum(model: Model, spec: TableSpec, table: Table) -> str:
    """Of what the model can use, so that saving a table another way changes nothing."""
    whole = Table.whole(table.name, table.sheet)
    beyond = "" if spec.name == model.points.name else layer_of(spec, whole).checksum()
    if isinstance(table.sheet, RasterSheet):  # its rows are only the cells that points reach
        return beyond
    columns = {*named_columns(model, spec), *spec.place.columns}
    cells = whole.checksum(sorted(filter(whole.has, columns)))
    return hashlib.sha256((cells + beyond).encode()).hexdigest() if beyond else cells


def _fingerprint(model: Model, spec: TableSpec, table: Table) -> dict[str, object]:
    """A table's record, but for where its file is."""
    sheet = table.sheet
    record: dict[str, object] = {
        "rows": len(sheet.row_names),
        "sha256": checksum(model, spec, table),
    }
    if isinstance(sheet, RasterSheet):
        raster = sheet.raster
        record |= {"rows": raster.rows, "columns": raster.columns, "bands": list(raster.wanted)}
        record["transform"] = raster.transform.ravel().tolist()
    elif sheet.geometry is not None:  # `sha256` of format 1 leaves out where a layer's points are
        import shapely

        boxes = np.nan_to_num(shapely.bounds(sheet.geometry), nan=np.inf) + 0.0
        record["places_sha256"] = hashlib.sha256(boxes.astype("<f8").tobytes()).hexdigest()
    if sheet.crs is not None and (crs := Places.in_system(np.empty((0, 2)), sheet.crs).crs):
        record["crs"] = crs.name
    return record


def has_changed(model: Model, spec: TableSpec, table: Table, saved: Mapping[str, object]) -> bool:
    now = _fingerprint(model, spec, table)
    return any(
        now.get(key) != saved[key] for key in ("sha256", "places_sha256", "crs") if key in saved
    )


def fingerprints(problem: Problem) -> dict[str, dict[str, object]]:
    model, tables = problem.model, problem.dataset.tables
    return {x.name: _fingerprint(model, x, tables[x.name]) for x in table_specs(model)}


def provenance(
    problem: Problem,
    supplied: Mapping[str, Any],
    folder: Path | None,
    known: Mapping[str, dict[str, object]] | None = None,
) -> dict[str, Any]:
    """The `model` and `data` keys. Files are also named relative to `folder`, if given.

    `known` spares working out the `fingerprints` again.
    """
    model, known = problem.model, known or fingerprints(problem)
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
    if given is None and named is not None:
        given = model.folder / named
    if hasattr(given, "read_masks") and Path(given.name).is_file():  # a raster that is open
        given = given.name
    if not isinstance(given, str | os.PathLike):
        return {"path": None, "relative_path": None}
    path, relative = Path(given).resolve(), None
    if folder is not None:
        with suppress(ValueError):  # on another drive
            relative = Path(os.path.relpath(path, folder.resolve())).as_posix()
    return {"path": str(path), "relative_path": relative}


@contextmanager
def reading(path: Path, what: str, remedy: str) -> Iterator[dict[str, Any]]:
    """Yield a saved JSON document; a missing or mistyped key in the block is a clear error."""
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
    record = document["model"]
    source = make_source(record["name"], record["text"])
    return analyse(source, folder, dict(record["overrides"]), dict(record["imports"]))


def restore_estimates(document: Mapping[str, Any], model: Model) -> dict[str, Any]:
    """The saved estimates. Raises ValueError unless they have the shape that the model gives."""
    estimates = dict(document["estimates"])
    if foreign := estimates.keys() - model.estimates.keys():
        raise ValueError(f"its model has no estimate '{min(foreign)}'")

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
    """Each table's file: beside the moved folder if it is there, or else where it was."""
    files = {}
    for name, record in document["data"].items():
        places = [folder / x for x in (record.get("relative_path"), record.get("path")) if x]
        present = [x for x in places if file_of(x).exists()]
        if places:
            files[name] = (present or places)[0]
    return files

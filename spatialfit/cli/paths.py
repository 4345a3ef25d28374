"""Refuse, before any work is done, an output that would overwrite an input or cannot be written."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spatialfit.errors import UsageError
from spatialfit.files import file_of

if TYPE_CHECKING:
    from spatialfit.language.model import Model


def input_files(model: Model, supplied: Mapping[str, Any]) -> list[Path]:
    """The model's file, the imports, tables and boundary that it names, and those `supplied`."""
    from spatialfit.data.readers.file_series import existing_files

    table_paths = [spec.path for spec in (model.points, *model.objects.values())]
    region = model.points.inside
    boundary = region.shape if region else None
    named = [
        model.folder / path
        for path in (*model.imports, *table_paths, boundary)
        if isinstance(path, str)
    ]
    given = [Path(table) for table in supplied.values() if isinstance(table, str | os.PathLike)]
    series = [file for path in (*named, *given) for file in existing_files(path)]
    return [Path(model.source.name), *map(file_of, [*named, *given]), *series]


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Raise UsageError if an output is one of the inputs, or its folder cannot be written to."""
    input_identities = {_identity(file_of(path)) for path in inputs}
    for path in filter(None, outputs):
        if _identity(path) in input_identities:
            raise UsageError(f"{path} is an input", remedy="Write the output somewhere else.")
        folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            message = f"cannot write {path}: {folder} is no folder that can be written to"
            raise UsageError(message, remedy="Choose another place.")


def _identity(path: Path) -> object:
    """A value that is equal for two names of one file, as on a disk that ignores case."""
    with suppress(OSError, ValueError):
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    return os.path.realpath(path)

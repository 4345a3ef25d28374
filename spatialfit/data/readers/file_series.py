"""A file for each level of a column, as in `from "cover_{year}.tif" by year`."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.data.readers.request import Request, split_part
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.errors import DataError, Span
from spatialfit.language.labels import label

_PLACEHOLDER = re.compile(r"\{([^{}/\\]+)\}")


@dataclass(frozen=True)
class FileSeries:
    """The files that a `pattern` stands for.

    Attributes:
        pattern: The path, with names of columns in braces.
        columns: Those columns, in the order of the `by` clause.
        files: Each file that exists, by its labels in the columns.
    """

    pattern: Path
    columns: tuple[str, ...]
    files: dict[tuple[str, ...], Path]

    @classmethod
    def find(cls, source: Any, by_columns: Sequence[str], span: Span | None) -> FileSeries | None:
        """The series that a source names; None if it names no column of `by` in braces.

        Raises DataError if no file fits the pattern.
        """
        if not isinstance(source, str | os.PathLike):
            return None
        named = set(map(heading_key, _PLACEHOLDER.findall(str(source))))
        columns = tuple(column for column in by_columns if heading_key(column) in named)
        if not columns:
            return None
        pattern = Path(source)
        files = _matches(pattern, columns)
        path, part = split_part(pattern)
        if not files and part:
            files = {key: Path(f"{x}#{part}") for key, x in _matches(path, columns).items()}
        if not files:
            remedy = f"Name each file with its {' and '.join(columns)} in the place of the braces."
            raise DataError(f"no file is named like {pattern}", span, remedy)
        return cls(pattern, columns, files)

    def file_for(self, labels: Sequence[str], span: Span | None) -> Path:
        """The file for these labels in the `columns`. Raises DataError if there is none."""
        if tuple(labels) not in self.files:
            present = "; ".join(", ".join(key) for key in self.files)
            raise DataError(
                f"{self.pattern} has no file for {', '.join(self.columns)} {', '.join(labels)}",
                span,
                f"There are files for {present}. Add the file, leave those points out with "
                "'where', or give the points a column that says which map to use.",
            )
        return self.files[tuple(labels)]

    def stacked(self, request: Request, read: Callable[[Path, Request], Sheet]) -> Sheet:
        """The tables or GIS layers in all the files as one, with the labels as further columns."""
        keys = list(map(heading_key, self.columns))
        own = replace(request, columns=[x for x in request.columns if heading_key(x) not in keys])
        sheets = [read(file, own) for file in self.files.values()]
        first = sheets[0]
        for sheet in sheets:
            if (sheet.geometry is None) != (first.geometry is None) or not _same_crs(sheet, first):
                message = f"{sheet.origin} and {first.origin} are not in one reference system"
                raise DataError(message, request.span, "Export all the files in the same way.")
            if sheet.has_decimal_comma() != first.has_decimal_comma() and all(
                x.usual_mark for x in (sheet, first)
            ):
                message = f"{sheet.origin} and {first.origin} have different decimal marks"
                raise DataError(message, request.span, "Export all the files in the same way.")
        headings = {heading_key(x): x for sheet in sheets for x in sheet.header}
        header = [heading for key, heading in headings.items() if key and key not in keys]
        columns = [np.concatenate([_column(x, name, own) for x in sheets]) for name in header]
        counts = [len(sheet.row_names) for sheet in sheets]
        columns += [np.repeat(np.array(labels, object), counts) for labels in zip(*self.files)]
        row_names = [
            f"{row} of {file.name}"
            for sheet, file in zip(sheets, self.files.values())
            for row in sheet.row_names.tolist()
        ]
        shapes = [sheet.geometry for sheet in sheets if sheet.geometry is not None]
        return replace(
            first,
            origin=str(self.pattern),
            header=[*header, *self.columns],
            columns=columns,
            row_names=np.array(row_names, object),
            decimal=next(filter(None, (x.decimal or x.usual_mark for x in sheets)), None),
            with_all_rows=None,
            geometry=np.concatenate(shapes) if shapes else None,
            warnings=[warning for sheet in sheets for warning in sheet.warnings],
            number_cache={},
            label_cache={},
        )


def existing_files(path: Path) -> list[Path]:
    """The files that a path may stand for: itself, or any that fit the names in its braces."""
    path, _ = split_part(path)
    if os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a long name)
        return [path]
    names = _PLACEHOLDER.findall(str(path))
    return list(_matches(path, list(dict.fromkeys(names))).values()) if names else []


def _matches(pattern: Path, columns: Sequence[str]) -> dict[tuple[str, ...], Path]:
    """The files that fit the pattern, by what stands in the place of each column."""
    keys = list(map(heading_key, columns))
    wildcards = expression = ""
    for i, piece in enumerate(_PLACEHOLDER.split(str(pattern))):
        if i % 2 and heading_key(piece) in keys:
            group = f"c{keys.index(heading_key(piece))}"
            wildcards += "*"
            expression += f"(?P={group})" if f"<{group}>" in expression else f"(?P<{group}>.+?)"
        else:
            text = f"{{{piece}}}" if i % 2 else piece
            wildcards, expression = wildcards + glob.escape(text), expression + re.escape(text)
    names = sorted(glob.glob(wildcards))  # noqa: PTH207 (the pattern may be an absolute path)
    found = filter(None, (re.fullmatch(expression, name) for name in names))
    return {tuple(label(x[f"c{i}"]) for i in range(len(keys))): Path(x[0]) for x in found}


def _same_crs(sheet: Sheet, other: Sheet) -> bool:
    if sheet.crs is None or other.crs is None:
        return sheet.crs is other.crs
    from pyproj import CRS

    return CRS.from_user_input(sheet.crs).equals(other.crs, ignore_axis_order=True)


def _column(sheet: Sheet, heading: str, request: Request) -> np.ndarray:
    """A sheet's cells under a heading; empty ones if it lacks a column that is not needed."""
    key = heading_key(heading)
    positions = [i for i, name in enumerate(sheet.header) if heading_key(name) == key]
    if len(positions) == 1:
        return sheet.cells(positions[0])
    if key in request.column_keys and not (sheet.geometry is not None and key in ("x", "y")):
        message = f"{sheet.origin} needs one column '{heading}', and has {len(positions)}"
        raise DataError(message, request.span, "Give all the files the same columns.")
    return np.full(len(sheet.row_names), None)

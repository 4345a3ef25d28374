"""DataFrames, GeoDataFrames and Parquet files."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet
from spatialfit.errors import DataError, UsageError


def read_frame(source: Any, origin: str) -> Sheet:
    import pandas as pd

    frame = source.to_pandas() if hasattr(source, "to_pandas") else source
    if not isinstance(frame, pd.DataFrame):
        try:
            frame = pd.DataFrame(dict(frame))
        except (TypeError, ValueError) as error:
            raise UsageError(
                f"{origin} is a {type(source).__name__} that is no table: {error}",
                remedy="Pass a path, a DataFrame, or a dict of equally long columns.",
            ) from error
    named = [(str(name).strip(), column) for name, column in frame.items()]
    named += [
        (str(name), pd.Series(frame.index.get_level_values(name)))
        for name in frame.index.names
        if name is not None and name not in frame.columns
    ]
    geometry = frame.geometry if getattr(frame, "active_geometry_name", None) else None
    named = [(name, _own_copy(column)) for name, column in named if column.dtype.name != "geometry"]
    header, columns = [name for name, _ in named], [column for _, column in named]
    sheet = Sheet(origin, header, columns, frame.index.to_numpy(), "index")
    if geometry is not None:
        sheet.geometry, sheet.crs = geometry.to_numpy(), geometry.crs
    return sheet


def _own_copy(column: Any) -> Any:
    """So that a later edit of the user's frame cannot change a finished fit."""
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
    return column.to_numpy(copy=True) if is_plain else column.copy()


def read_parquet(path: Path, request: Request) -> Sheet:
    import pyarrow
    import pyarrow.parquet

    try:
        with path.open("rb") as file:
            table = pyarrow.parquet.ParquetFile(file).read()
        frame = table.to_pandas(integer_object_nulls=True)
    except (OSError, ValueError, pyarrow.ArrowException) as error:
        message = f"cannot read {path} as Parquet: {error}"
        raise DataError(message, request.span, "Write the file again.") from error
    geo = json.loads((table.schema.metadata or {}).get(b"geo", "null"))
    shapes = frame.pop(geo["primary_column"]) if geo else None
    sheet = read_frame(frame, str(path))
    sheet.row_names, sheet.row_word = np.arange(1, len(frame) + 1), "row"
    if shapes is not None:
        import shapely

        sheet.geometry = shapely.from_wkb(shapes.to_numpy(), on_invalid="ignore")
        sheet.crs = geo["columns"][geo["primary_column"]].get("crs", "OGC:CRS84")
    return sheet

"""Read pandas DataFrames, GeoDataFrames, and Parquet or GeoParquet files."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet
from spatialfit.errors import UsageError


def read_frame(source: Any, origin: str) -> Sheet:
    """Read a DataFrame, a dict of columns, or anything with `to_pandas`.

    Named levels of the index become columns. `origin` is what messages call the frame.
    """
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
    named = [
        (name, _copy_column(column)) for name, column in named if column.dtype.name != "geometry"
    ]
    header, columns = [name for name, _ in named], [column for _, column in named]
    sheet = Sheet(origin, header, columns, frame.index.to_numpy(), "index")
    if geometry is not None:
        sheet.geometry, sheet.crs = geometry.to_numpy(), geometry.crs
    return sheet


def _copy_column(column: Any) -> Any:
    """A copy, so that a later edit of the user's frame cannot change a finished fit."""
    if column.dtype.name in ("Float32", "float[pyarrow]"):  # as objects they would be doubles
        return column.to_numpy(np.float32, copy=True, na_value=np.nan)
    is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
    return column.to_numpy(copy=True) if is_plain else column.copy()


def read_parquet(path: Path, request: Request) -> Sheet:
    """Read a Parquet file, with its primary geometry if it is GeoParquet."""
    import pyarrow
    import pyarrow.parquet

    with request.parsing(f"{path} as Parquet", "Write the file again.", pyarrow.ArrowException):
        with path.open("rb") as file:
            table = pyarrow.parquet.ParquetFile(file).read()
        geo = json.loads((table.schema.metadata or {}).get(b"geo", "null"))
        shapes = crs = None
        if geo:
            name = geo["primary_column"]
            shapes = _shapes(table[name], geo["columns"][name].get("encoding", "WKB"))
            crs = geo["columns"][name].get("crs", "OGC:CRS84")
            table = table.drop_columns(name)
        frame = table.to_pandas(integer_object_nulls=True)
    sheet = read_frame(frame, str(path))
    sheet.row_names, sheet.row_word = np.arange(1, table.num_rows + 1), "row"
    sheet.geometry, sheet.crs = shapes, crs
    return sheet


def _shapes(column: Any, encoding: str) -> Any:
    """A GeoParquet column as shapely geometries, from WKB or from GeoArrow's nested lists."""
    import pyarrow
    import shapely

    array = column.combine_chunks()
    array = getattr(array, "storage", array)
    if encoding.upper() == "WKB":
        return shapely.from_wkb(array.to_numpy(zero_copy_only=False), on_invalid="ignore")
    present = array.is_valid().to_numpy(zero_copy_only=False)
    array = array.drop_null()
    offsets = []
    while pyarrow.types.is_list(array.type) or pyarrow.types.is_large_list(array.type):
        starts = array.offsets.to_numpy().astype(np.int64)
        offsets.append(starts - starts[0])
        array = array.flatten()
    if pyarrow.types.is_struct(array.type):
        xy = np.column_stack([array.field(axis).to_numpy(zero_copy_only=False) for axis in "xy"])
    else:
        xy = array.flatten().to_numpy(zero_copy_only=False).reshape(len(array), -1)[:, :2]
    shapes = np.full(len(present), None)
    kind = shapely.GeometryType[encoding.upper()]
    shapes[present] = shapely.from_ragged_array(kind, xy.copy(), tuple(offsets[::-1]) or None)
    return shapes

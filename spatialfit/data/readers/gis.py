"""Read a layer of a GeoPackage, GeoJSON, FlatGeobuf or shapefile, through pyogrio."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spatialfit.data.cells import EXACT_INTEGERS
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet
from spatialfit.errors import DataError


def read_gis(path: Path, request: Request) -> Sheet:
    """Read one layer's attributes and geometries. A geometry that cannot be parsed is None."""
    try:
        import pyogrio
        import pyogrio.raw
    except ImportError as error:
        remedy = "Install it: pip install pyogrio (it is in spatialfit's gis extra)."
        raise DataError(f"reading {path} needs pyogrio", request.span, remedy) from error
    import shapely

    local = path.resolve()  # GDAL would take some relative names for addresses or archives
    remedy = "Export it again; a shapefile needs its .shx and .dbf beside it."
    with request.parsing(str(path), remedy):
        layers = pyogrio.list_layers(local)
        names = [str(name) for name, _ in layers]
        with_geometry = [str(name) for name, shape in layers if shape] or names
        layer = request.choose("layer", names, with_geometry, str(path)) if names else None
        options = {"layer": layer, "encoding": request.setting("encoding")}
        meta, _, shapes, fields = pyogrio.raw.read(local, datetime_as_string=True, **options)
        columns = list(fields)
        for position, (name, kind) in enumerate(zip(meta["fields"], meta["dtypes"])):
            # Integers come as floats if one is null, which rounds long identifiers.
            values = columns[position]
            was_converted = kind == "int64" and values.dtype != "int64"
            if was_converted and (np.abs(values) >= EXACT_INTEGERS).any():
                _, exact = pyogrio.raw.read_arrow(
                    local, columns=[name], read_geometry=False, **options
                )
                columns[position] = np.array(exact[name].to_pylist(), dtype=object)
    if shapes is not None:
        count = len(shapes)
    elif columns:
        count = len(columns[0])
    else:
        count = 0
    sheet = Sheet(str(path), list(meta["fields"]), columns, np.arange(1, count + 1), "feature")
    if shapes is not None:
        sheet.geometry, sheet.crs = shapely.from_wkb(shapes, on_invalid="ignore"), meta["crs"]
    return sheet

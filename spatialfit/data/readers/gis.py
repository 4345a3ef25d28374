"""GeoPackage, GeoJSON and shapefile layers, through pyogrio."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from spatialfit.data.cells import EXACT_INTEGERS
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet
from spatialfit.errors import DataError


def read_gis(path: Path, request: Request) -> Sheet:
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
        fitting = [str(name) for name, shape in layers if shape] or names
        layer = request.choose("layer", names, fitting, str(path)) if names else None
        how = {"layer": layer, "encoding": request.setting("encoding")}
        meta, _, shapes, fields = pyogrio.raw.read(local, datetime_as_string=True, **how)
        columns = list(fields)
        for position, (name, kind) in enumerate(zip(meta["fields"], meta["dtypes"])):
            # Integers come as floats if one is null, which rounds long identifiers.
            values = columns[position]
            if kind == "int64" != values.dtype and (np.abs(values) >= EXACT_INTEGERS).any():
                _, exact = pyogrio.raw.read_arrow(local, columns=[name], read_geometry=False, **how)
                columns[position] = np.array(exact[name].to_pylist(), dtype=object)
    count = len(shapes) if shapes is not None else len(columns[0]) if len(columns) else 0
    sheet = Sheet(str(path), list(meta["fields"]), columns, np.arange(1, count + 1), "feature")
    if shapes is not None:
        sheet.geometry, sheet.crs = shapely.from_wkb(shapes, on_invalid="ignore"), meta["crs"]
    return sheet

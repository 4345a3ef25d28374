"""GeoPackage, GeoJSON and shapefile layers, through pyogrio."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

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
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            layers = pyogrio.list_layers(local)
            names = [str(name) for name, _ in layers]
            fitting = [str(name) for name, shape in layers if shape] or names
            layer = request.choose("layer", names, fitting, str(path)) if names else None
            meta, _, shapes, columns = pyogrio.raw.read(
                local, layer=layer, encoding=request.setting("encoding"), datetime_as_string=True
            )
    except (RuntimeError, ValueError, LookupError) as error:
        remedy = "Export it again; a shapefile needs its .shx and .dbf beside it."
        raise DataError(f"cannot read {path}: {error}", request.span, remedy) from error
    count = len(shapes) if shapes is not None else len(columns[0]) if len(columns) else 0
    sheet = Sheet(str(path), list(meta["fields"]), columns, np.arange(1, count + 1), "feature")
    if shapes is not None:
        sheet.geometry, sheet.crs = shapely.from_wkb(shapes, on_invalid="ignore"), meta["crs"]
    return sheet

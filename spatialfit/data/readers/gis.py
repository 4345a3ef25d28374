"""Read one layer of a vector GIS file, through pyogrio."""

from __future__ import annotations

import codecs
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from spatialfit.data.cells import EXACT_INTEGERS
from spatialfit.data.offline import NETWORK_REMEDY, network_is_allowed, offline
from spatialfit.data.readers.gis_formats import LOCAL_DRIVERS, VectorSource, vector_sources
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet
from spatialfit.errors import DataError

_GPX_VERTICES = ("route_points", "track_points")  # which repeat the routes and the tracks


def read_gis(path: Path, request: Request) -> Sheet:
    """Read one layer's attributes and geometries. A geometry that cannot be parsed is None."""
    try:
        import pyogrio
    except ImportError as error:
        remedy = "Install it: pip install pyogrio (it is in spatialfit's gis extra)."
        raise DataError(f"reading {path} needs pyogrio", request.span, remedy) from error

    remedy = "Export it again; a shapefile needs its .shx and .dbf beside it."
    with request.parsing(str(path), remedy, zipfile.BadZipFile), offline():
        source, layer = _choose_layer(path, request)
        driver = pyogrio.read_info(source.name, layer=layer)["driver"]
        if driver not in LOCAL_DRIVERS and not network_is_allowed():
            message = f"{path} is in the format {driver}, which can name remote sources"
            raise DataError(message, request.span, NETWORK_REMEDY)
        encoding = request.setting("encoding")
        sheet = _read_layer(source, layer, encoding, str(path))
        if driver == "ESRI Shapefile" and not (encoding or source.has_code_page):
            sheet = _with_detected_encoding(sheet, source, layer, request)
    if driver.startswith("GeoJSON") and b'"crs"' not in source.start and request.setting("crs"):
        sheet.crs = None  # GDAL's answer is only the format's default
    return sheet


def _choose_layer(path: Path, request: Request) -> tuple[VectorSource, str | None]:
    """The data set and the layer in it. Empty layers, and plain tables, are read only by name."""
    import pyogrio

    sources = vector_sources(path)
    found = [
        (source, str(name), shape)
        for source in sources
        for name, shape in pyogrio.list_layers(source.name)
    ]
    if not found:
        return sources[0], None
    uses = Counter(name for _, name, _ in found)
    layers = {}
    for source, name, shape in found:  # an archive may have one name in several of its members
        is_own = PurePosixPath(source.member).name == name
        qualified = source.member if is_own else f"{source.member}/{name}".lstrip("/")
        layers[name if uses[name] == 1 else qualified] = source, name, shape

    def has_features(key: str) -> bool:
        source, name, _ = layers[key]
        ids, _ = pyogrio.read_bounds(source.name, layer=name, max_features=1)
        return bool(len(ids))

    candidates = [key for key, (_, _, shape) in layers.items() if shape]
    if len(candidates) > 1 and "layer" not in request.settings:
        filled = [key for key in candidates if key not in _GPX_VERTICES and has_features(key)]
        candidates = filled or candidates
    chosen = request.choose("layer", list(layers), candidates or list(layers), str(path))
    return layers[chosen][:2]


def _read_layer(
    source: VectorSource, layer: str | None, encoding: str | None, origin: str
) -> Sheet:
    import pyogrio.raw
    import shapely

    options = {"layer": layer, "encoding": encoding}
    meta, ids, shapes, fields = pyogrio.raw.read(
        source.name, datetime_as_string=True, return_fids=True, **options
    )
    columns = list(fields)
    for position, (name, kind) in enumerate(zip(meta["fields"], meta["dtypes"])):
        # Integers come as floats if one is null, which rounds long identifiers.
        values = columns[position]
        was_converted = kind == "int64" and values.dtype != "int64"
        if was_converted and (np.abs(values) >= EXACT_INTEGERS).any():
            _, exact = pyogrio.raw.read_arrow(
                source.name, columns=[name], read_geometry=False, **options
            )
            columns[position] = np.array(exact[name].to_pylist(), dtype=object)
    sheet = Sheet(origin, list(meta["fields"]), columns, np.arange(1, len(ids) + 1), "feature")
    if shapes is not None:
        sheet.geometry, sheet.crs = shapely.from_wkb(shapes, on_invalid="ignore"), meta["crs"]
    return sheet


def _accented(sheet: Sheet) -> set[str]:
    """The headings and cells that are not plain ASCII."""
    columns = [sheet.header, *(column for column in sheet.columns if column.dtype.kind == "O")]
    return {x for column in columns for x in column if isinstance(x, str) and not x.isascii()}


def _with_detected_encoding(
    sheet: Sheet, source: VectorSource, layer: str | None, request: Request
) -> Sheet:
    """A shapefile that has no .cpg, as UTF-8 if all its text is valid so. GDAL assumes Latin-1."""
    if not (accented := _accented(sheet)):
        return sheet
    if any(accented & levels for levels in request.roles.levels.values()):
        return sheet  # a saved fit knows its levels as they are read here
    raw = _read_layer(source, layer, "ISO-8859-1", sheet.origin)  # a character for each byte
    try:
        # A field of fixed width may end in the middle of a character.
        decoded = {
            text: codecs.getincrementaldecoder("utf-8")().decode(text.encode("latin-1"))
            for text in _accented(raw)
        }
    except UnicodeError:
        decoded = {}
    if all(text.isascii() for text in decoded.values()):
        is_guess = _accented(raw) == accented  # or else the .dbf itself names a code page
        return replace(sheet, guessed_encoding="Latin-1" if is_guess else None)

    def recoded(column: Any) -> Any:
        is_text = column.dtype.kind == "O"
        return np.array([decoded.get(x, x) for x in column], dtype=object) if is_text else column

    header = [decoded.get(name, name) for name in raw.header]
    return replace(raw, header=header, columns=list(map(recoded, raw.columns)), with_all_rows=sheet)

"""Read a raster's layout: its grid, its reference system, and the columns that a model can use."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.data.cells import MissingRules
from spatialfit.data.readers import netcdf
from spatialfit.data.readers.raster import RasterFile, RasterSheet
from spatialfit.data.readers.raster_classes import read_classes
from spatialfit.data.readers.raster_formats import check_mosaic, open_dataset
from spatialfit.data.readers.request import Request, split_part
from spatialfit.data.readers.systems import with_stated_system
from spatialfit.data.sheet import heading_key
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, suggest

_MIDDLE = 512  # cells either side of a raster's centre, which show what its alpha band holds


def read_raster(source: Any, request: Request) -> RasterSheet:
    """Read a raster's layout. The sheet has no rows: cells are read when points are near them."""
    origin = f"the raster for '{request.table}'"
    if isinstance(source, str | os.PathLike):
        path, part = split_part(Path(source))
        origin = str(path)
        source, request = _choose_variable(path, request.for_part(part) if part else request)
    # The layout is filled in once the file is open.
    raster = RasterFile(origin, source, 0, 0, np.eye(2, 3), None, (), (), ())
    with raster.opened() as dataset, raster.guard():
        transform = np.array(dataset.transform[:6], dtype=float).reshape(2, 3)
        located = not (dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs))
        if not located or not np.linalg.det(transform[:, :2]) or not dataset.count:
            remedy = "Warp it to a regular grid of cells, and export that as GeoTIFF."
            raise DataError(f"{origin} has no regular cells on a map", request.span, remedy)
        if any("complex" in kind for kind in dataset.dtypes):
            raise DataError(f"{origin} holds complex numbers", request.span, "Export real ones.")
        crs = "EPSG:4326" if netcdf.is_in_degrees(dataset) else None
        raster = replace(
            _with_columns(raster, dataset, request),
            rows=dataset.height,
            columns=dataset.width,
            transform=transform,
            crs=dataset.crs.to_wkt() if dataset.crs else crs,
            codes=tuple(MissingRules(missing=request.words("missing")).numeric_codes()),
        )
        warnings: list[Diagnostic] = []
        raster = replace(
            raster,
            crs=with_stated_system(raster.crs, origin, request, warnings),
            masked=not _alpha_is_data(dataset, raster.wanted),
        )
        if dataset.transform.is_identity:
            message = (
                f"{origin} does not say where it lies, so x counts its columns and y its rows, "
                "from the top left"
            )
            remedy = "If the points are in map coordinates, georeference the raster."
            warnings.append(Diagnostic("raster-not-georeferenced", message, remedy))
    sheet = raster.sheet(np.empty(0, np.intp), dict.fromkeys(raster.wanted, np.empty(0)))
    sheet.warnings = warnings
    return sheet


def _choose_variable(path: Path, request: Request) -> tuple[str, Request]:
    """GDAL's name for the raster in a file that may hold several, and what is left to ask of it."""
    local = path.resolve()  # GDAL would take some relative names for addresses
    check_mosaic(local, str(path))
    with open_dataset(str(local), str(path)) as dataset:
        parts = {name.rpartition(":")[2]: name for name in dataset.subdatasets}
        is_named = heading_key(request.setting("layer") or "") in map(heading_key, parts)
        if not parts or (dataset.count and not is_named):
            return str(local), request
    maps = [name for name in parts if not netcdf.is_bounds(name)] or list(parts)
    used = [name for name in maps if heading_key(name) in request.column_keys]
    name = request.choose("layer", list(parts), used or maps, str(path))
    settings = {key: value for key, value in request.settings.items() if key != "layer"}
    return parts[name], replace(request, settings=settings)


def _with_columns(raster: RasterFile, dataset: Any, request: Request) -> RasterFile:
    """The raster with its bands and their attributes as columns, and those to be read."""
    of_file = dataset.tags()
    names = [
        netcdf.band_name(of_file, dataset.tags(band)) or (description or "").strip()
        for band, description in zip(dataset.indexes, dataset.descriptions)
    ]
    listed = [(f"band{band}", band) for band in dataset.indexes]
    listed += zip(names, dataset.indexes)
    listed += [((text or "").strip(), band) for band, text in enumerate(dataset.descriptions, 1)]
    variables = [dataset.tags(band).get("NETCDF_VARNAME", "") for band in dataset.indexes]
    listed += [(name, variables.index(name) + 1) for name in dict.fromkeys(variables)]
    first = _chosen_band([pair for pair in listed if pair[0]], raster.origin, request)
    distinct: dict[tuple[str, int], str] = {}
    for name, band in [("value", first), *listed]:
        is_hidden = heading_key(name) == "value" and band != first and request.setting("layer")
        if name and not is_hidden:
            distinct.setdefault((heading_key(name), band), name)
    headings = [(name, band) for (_, band), name in distinct.items()]

    classes = read_classes(dataset, request)
    attributes = {}
    for band in sorted(classes, key=lambda band: band != first):
        for column, name in enumerate(classes[band].attributes.header):
            if heading_key(name) not in (heading_key(taken) for taken, _ in headings):
                attributes[len(headings)] = column
                headings.append((name, band))
    used = {band for name, band in headings if heading_key(name) in request.column_keys}
    return replace(
        raster,
        headings=tuple(headings),
        wanted=tuple(sorted({first, *used})),
        band_names=tuple(names),
        classes=classes,
        attributes=attributes,
        roles=request.roles,
    )


def _chosen_band(headings: list[tuple[str, int]], origin: str, request: Request) -> int:
    """The band that is the column `value`: the one that `layer` names or numbers, or the first."""
    if "layer" not in request.settings:
        return 1
    wanted, span = request.settings["layer"]
    for key in (heading_key(wanted), f"band{heading_key(wanted)}"):
        bands = sorted({band for name, band in headings if heading_key(name) == key})
        if len(bands) > 1:
            remedy = f'Choose one by its number: with layer = "band{bands[0]}".'
            raise DataError(f"{origin} has {len(bands)} layers named '{wanted}'", span, remedy)
        if bands:
            return bands[0]
    remedy = suggest(wanted, [name for name, _ in reversed(headings)], "layers")
    raise DataError(f"{origin} has no layer '{wanted}'", span, remedy)


def _alpha_is_data(dataset: Any, wanted: tuple[int, ...]) -> bool:
    """Whether the band that GDAL takes for transparency really holds data.

    GDAL writes any four bands of bytes as an RGBA picture, whose last band then masks the others.
    It is data if the model uses it, if it has a name, or if its middle is neither empty nor
    anywhere opaque.
    """
    if not any(flag.name == "alpha" for flag in dataset.mask_flag_enums[0]):
        return False
    if dataset.count in wanted or dataset.descriptions[-1]:
        return True
    middle = [(max(n // 2 - _MIDDLE, 0), min(n // 2 + _MIDDLE, n)) for n in dataset.shape]
    return bool(0 < dataset.read(dataset.count, window=tuple(middle)).max() < 255)

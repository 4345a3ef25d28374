"""Recognise rasters, and open them with only those GDAL drivers that read local data."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from spatialfit.data.offline import NETWORK_REMEDY, network_is_allowed, offline
from spatialfit.data.readers.request import split_part
from spatialfit.data.readers.virtual import (
    RASTER_VRT,
    VECTOR_VRT,
    first_bytes,
    is_virtual,
    local_sources,
)
from spatialfit.errors import DataError

SUFFIXES = (
    ".tif", ".tiff", ".vrt", ".img", ".grd", ".nc", ".jp2", ".bil", ".bsq", ".rst", ".sdat",
    ".hgt", ".adf",
)  # fmt: skip
# Formats that hold their own cells. Services and indexes (WMS, WMTS, WCS, STAC, GTI) do not.
_LOCAL_DRIVERS = (
    "GTiff", "HFA", "AAIGrid", "GRASSASCIIGrid", "AIG", "RRASTER", "netCDF", "HDF4", "HDF4Image",
    "HDF5", "HDF5Image", "GRIB", "Zarr", "JP2OpenJPEG", "JP2KAK", "JP2ECW", "ECW", "MrSID", "PNG",
    "JPEG", "GIF", "BMP", "WEBP", "PNM", "EHdr", "ENVI", "GenBin", "ERS", "RST", "SAGA", "SRTMHGT",
    "DTED", "USGSDEM", "GSAG", "GSBG", "GS7BG", "NWT_GRD", "NWT_GRC", "GPKG", "MBTiles",
    "OpenFileGDB", "PCRaster", "PCIDSK", "ILWIS", "BT", "LAN", "LCP", "KEA", "BAG", "XYZ", "NITF",
    "RMF", "HF2", "GXF", "ZMap", "SIGDEM", "GTX", "SNODAS", "NSIDCbin", "Terragen",
)  # fmt: skip
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# The header of Esri's or GRASS's text grid. Its suffix tells nothing: loggers write .asc tables.
_TEXT_GRID = re.compile(rb"(?i)\s*(?:n(?:cols|rows)\s+[0-9]+\s+[a-z]|north:\s*\S+\s+south:)")
_CACHE_BYTES = 64 * 2**20  # GDAL would otherwise keep blocks up to 5% of the machine's memory


def is_raster(source: Any) -> bool:
    """Whether `source` is a rasterio data set, or a path with a raster's suffix or signature."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "read_masks")
    path = split_part(Path(source))[0]
    start = first_bytes(path)
    if not start or is_virtual(start, VECTOR_VRT):
        return False
    return (
        path.suffix.lower() in SUFFIXES
        or start.startswith(_TIFF_SIGNATURES)
        or is_virtual(start, RASTER_VRT)
        or bool(_TEXT_GRID.match(start))
    )


def may_be_raster(source: Any) -> bool:
    """Whether rasterio can open a folder or binary file that could not be read as a table.

    Text is never tried, because GDAL takes some tables for rasters.
    """
    if not isinstance(source, str | os.PathLike):
        return False
    path = split_part(Path(source))[0]
    if not (os.path.isdir(path) or b"\0" in first_bytes(path)):  # noqa: PTH112 (is_dir raises on a long name)
        return False
    try:
        with open_dataset(str(path.resolve()), str(path)):
            return True
    except DataError:
        return False


def check_mosaic(path: Path, origin: str) -> None:
    """Raise a `DataError` if the file is a VRT that draws on anything but local rasters."""
    if network_is_allowed() or not is_virtual(first_bytes(path), RASTER_VRT):
        return
    for source in local_sources(path, RASTER_VRT, origin):
        if not first_bytes(source).startswith(_TIFF_SIGNATURES):  # there may be thousands of tiles
            with open_dataset(source, f"{source}, a source of {origin},"):
                pass


@contextmanager
def open_dataset(source: Any, origin: str) -> Iterator[Any]:
    """Open `source` unless it is open already, and turn rasterio's errors into `DataError`s.

    A VRT must have passed `check_mosaic`. Read the cells of a file within `offline()`.
    """
    try:
        import rasterio
        from rasterio.errors import NotGeoreferencedWarning, RasterioError
    except ImportError as error:
        remedy = "Install it: pip install rasterio (it is in spatialfit's gis extra)."
        raise DataError(f"reading {origin} needs rasterio", remedy=remedy) from error
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with _open_local(source) if isinstance(source, str) else nullcontext(source) as dataset:
                yield dataset
    except RasterioError as error:
        cause, remedy = str(error.__cause__ or error), "Export it again, as GeoTIFF."
        if re.search("not recognized|offline:|/vsi", cause) and not network_is_allowed():
            remedy += f" A file that names remote sources is not read. {NETWORK_REMEDY}"
        raise DataError(f"cannot read {origin} as a raster: {cause}", remedy=remedy) from error


def _open_local(name: str) -> Any:
    from rasterio.io import DatasetReader

    drivers = ["VRT"] if is_virtual(first_bytes(name), RASTER_VRT) else list(_LOCAL_DRIVERS)
    with offline():
        return DatasetReader(name, driver=None if network_is_allowed() else drivers)

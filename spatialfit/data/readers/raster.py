"""Rasters, through rasterio. Opening one reads no cells; windows of them are read on demand."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.cells import Markers
from spatialfit.data.readers.request import Request
from spatialfit.data.table import Sheet, heading_key
from spatialfit.errors import DataError, UsageError

SUFFIXES = (
    ".tif", ".tiff", ".vrt", ".img", ".asc", ".grd", ".nc", ".jp2", ".bil", ".bsq", ".rst",
    ".sdat", ".hgt", ".adf",
)  # fmt: skip
_CACHE_BYTES = 64 * 2**20  # GDAL would otherwise keep blocks up to 5% of the machine's memory
_HASHED_SIDE = 512  # cells; a checksum reads a raster in squares of this side
_HASHED_SQUARES = 64  # and no more of them than this, which takes a fraction of a second

Window = tuple[int, int, int, int]  # the first row and the one after the last; likewise columns


@dataclass(frozen=True, eq=False)
class RasterFile:
    """`transform` takes (column, row), counted from the corner, to x and y as a 2 by 3 matrix."""

    origin: str
    source: Any  # what rasterio opens, or a data set that is open
    rows: int
    columns: int
    transform: Floats
    crs: str | None
    headings: tuple[tuple[str, int], ...]  # the bands' names and numbers
    wanted: tuple[int, ...]  # the bands that the model names, and the first
    codes: tuple[float, ...]  # further values that mean NoData
    masked: bool = True  # whether to believe GDAL's mask

    def __getstate__(self) -> dict[str, Any]:
        name = getattr(self.source, "name", self.source)  # an open data set cannot be sent
        return self.__dict__ | {"source": name}

    @contextmanager
    def opened(self) -> Iterator[Any]:
        source = self.source
        if getattr(source, "closed", False):
            if not Path(source.name).is_file():
                remedy = "Keep it open while you use the fit, or pass the name of a file."
                raise UsageError(f"{self.origin} has been closed", remedy=remedy)
            source = source.name
        with _opened(source, self.origin) as dataset:
            yield dataset

    def read(
        self, dataset: Any, window: Window, shape: tuple[int, int] | None = None
    ) -> dict[int, Floats]:
        """The wanted bands in true units, with NaN for NoData; thinned to `shape` if given."""
        found = {}
        for band in self.wanted:
            how = {"window": (window[:2], window[2:]), "out_shape": shape}
            stored = dataset.read(band, **how)
            absent = ~np.isfinite(stored)
            if self.masked:
                absent |= dataset.read_masks(band, **how) == 0
            # GDAL ignores the NoData value where there is a mask. Codes are unscaled.
            for code in (dataset.nodatavals[band - 1], *self.codes):
                if code is not None:
                    with np.errstate(over="ignore"):
                        absent |= stored == code
            values = stored.astype(float)
            if (dataset.scales[band - 1], dataset.offsets[band - 1]) != (1, 0):
                values = values * dataset.scales[band - 1] + dataset.offsets[band - 1]
            values[absent] = np.nan
            found[band] = values
        return found

    def sheet(self, numbers: Ints, bands: Mapping[int, Floats]) -> RasterSheet:
        """A table of these cells. They are numbered from 1, row by row."""
        unread = np.broadcast_to(np.nan, len(numbers))
        header = [name for name, _ in self.headings]
        columns = [bands.get(band, unread) for _, band in self.headings]
        return RasterSheet(
            self.origin, header, columns, numbers, "cell", crs=self.crs, raster=self, bands=bands
        )

    def checksum(self) -> str:
        """Of the layout and the wanted bands; of evenly spread parts, if they are very large."""
        digest = hashlib.sha256(
            np.r_[self.rows, self.columns, self.transform.ravel()].astype("<f8").tobytes()
        )
        down, across = (-(-count // _HASHED_SIDE) for count in (self.rows, self.columns))
        squares = np.unique(np.linspace(0, down * across - 1, _HASHED_SQUARES).round().astype(int))
        with self.opened() as dataset:
            for top, left in np.column_stack(np.divmod(squares, across)) * _HASHED_SIDE:
                window = (
                    top,
                    min(top + _HASHED_SIDE, self.rows),
                    left,
                    min(left + _HASHED_SIDE, self.columns),
                )
                for values in self.read(dataset, window).values():
                    digest.update(
                        np.where(np.isnan(values), np.inf, values + 0.0).astype("<f8").tobytes()
                    )
        return digest.hexdigest()


@dataclass(eq=False, kw_only=True)
class RasterSheet(Sheet):
    """Some of a raster's cells. As it comes from the reader, it has none."""

    raster: RasterFile
    bands: Mapping[int, Floats]


def is_raster(source: Any) -> bool:
    """By its name or its first bytes."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "read_masks")
    path = _split(Path(source))[0]
    start = _start(path)
    if path.suffix.lower() == ".asc":  # which some loggers use for tables
        return start.lstrip().lower().startswith(b"ncols")
    return bool(start) and (
        path.suffix.lower() in SUFFIXES or start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    )


def may_be_raster(source: Any) -> bool:
    """Whether to try rasterio on what is no table. GDAL would take some tables for rasters."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = _split(Path(source))[0]
    if not (os.path.isdir(path) or b"\0" in _start(path)):  # noqa: PTH112 (is_dir raises on a long name)
        return False
    try:
        with _opened(str(path.resolve()), str(path)):
            return True
    except DataError:
        return False


def _start(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(256)
    except (OSError, ValueError):
        return b""


def _split(path: Path) -> tuple[Path, str | None]:
    name, _, part = path.name.rpartition("#")
    return (path.with_name(name), part) if name and not _start(path) else (path, None)


@contextmanager
def _opened(source: Any, origin: str) -> Iterator[Any]:
    try:
        import rasterio
        from rasterio.errors import NotGeoreferencedWarning, RasterioError
    except ImportError as error:
        remedy = "Install it: pip install rasterio (it is in spatialfit's gis extra)."
        raise DataError(f"reading {origin} needs rasterio", remedy=remedy) from error
    try:
        with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            with (
                rasterio.open(source) if isinstance(source, str) else nullcontext(source) as dataset
            ):
                yield dataset
    except RasterioError as error:
        message = f"cannot read {origin} as a raster: {error.__cause__ or error}"
        raise DataError(message, remedy="Export it again, as GeoTIFF.") from error


def _alpha_is_data(dataset: Any, wanted: tuple[int, ...]) -> bool:
    """GDAL writes any four bands of bytes as a picture, whose last band then masks the others."""
    if not any(flag.name == "alpha" for flag in dataset.mask_flag_enums[0]):
        return False
    if dataset.count in wanted or dataset.descriptions[-1]:
        return True
    middle = [(max(n // 2 - _HASHED_SIDE, 0), min(n // 2 + _HASHED_SIDE, n)) for n in dataset.shape]
    return bool(0 < dataset.read(dataset.count, window=tuple(middle)).max() < 255)  # never opaque


def read_raster(source: Any, request: Request) -> RasterSheet:
    origin = f"the raster for '{request.table}'"
    if isinstance(source, str | os.PathLike):
        path, part = _split(Path(source))
        request = request.for_part(part) if part else request
        origin, source = str(path), str(path.resolve())  # GDAL takes some names for addresses
        with _opened(source, origin) as dataset:
            parts = {name.rpartition(":")[2]: name for name in dataset.subdatasets}
            if parts and (not dataset.count or request.setting("layer")):
                source = parts[request.choose("layer", list(parts), list(parts), origin)]
    raster = RasterFile(origin, source, 0, 0, np.eye(2, 3), None, (), (), ())
    with raster.opened() as dataset:
        transform = np.array(dataset.transform[:6], dtype=float).reshape(2, 3)
        located = not (dataset.transform.is_identity and (dataset.gcps[0] or dataset.rpcs))
        if not located or not np.linalg.det(transform[:, :2]) or not dataset.count:
            remedy = "Warp it to a regular grid of cells, and export that as GeoTIFF."
            raise DataError(f"{origin} has no regular cells on a map", request.span, remedy)
        if any("complex" in kind for kind in dataset.dtypes):
            raise DataError(f"{origin} holds complex numbers", request.span, "Export real ones.")
        headings = [("value", 1), *((f"band{band}", band) for band in dataset.indexes)]
        described = zip(dataset.descriptions, dataset.indexes)
        known = {(heading_key(name), band) for name, band in headings}
        headings += [
            (n.strip(), band) for n, band in described if n and (heading_key(n), band) not in known
        ]
        named = set(map(heading_key, request.columns))
        raster = replace(
            raster,
            rows=dataset.height,
            columns=dataset.width,
            transform=transform,
            crs=dataset.crs.to_wkt() if dataset.crs else None,
            headings=tuple(headings),
            wanted=tuple(sorted({1, *(band for n, band in headings if heading_key(n) in named)})),
            codes=tuple(Markers(missing=request.words("missing")).codes()),
        )
        raster = replace(raster, masked=not _alpha_is_data(dataset, raster.wanted))
        sheet = raster.sheet(np.empty(0, np.intp), dict.fromkeys(raster.wanted, np.empty(0)))
        if dataset.transform.is_identity:
            sheet.warnings.append(
                f"{origin} does not say where it lies, so x counts its columns and y its rows, "
                "from the top left"
            )
    return sheet

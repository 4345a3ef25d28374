"""Rasters, through rasterio. Opening one reads no cells; windows of them are read on demand."""

from __future__ import annotations

import hashlib
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.cells import MissingRules
from spatialfit.data.checksums import canonical_bytes
from spatialfit.data.readers.request import Request, split_part
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, UsageError

SUFFIXES = (
    ".tif", ".tiff", ".vrt", ".img", ".asc", ".grd", ".nc", ".jp2", ".bil", ".bsq", ".rst",
    ".sdat", ".hgt", ".adf",
)  # fmt: skip
_CACHE_BYTES = 64 * 2**20  # GDAL would otherwise keep blocks up to 5% of the machine's memory
_HASHED_SIDE = 512  # cells; a checksum reads a raster in squares of this side
_HASHED_SQUARES = 64  # and no more of them than this, which takes a fraction of a second

Window = tuple[int, int, int, int]  # first row, last row + 1, first column, last column + 1


@dataclass(frozen=True, eq=False)
class RasterFile:
    """A raster's layout, and the means to read its cells. Bands are numbered from 1.

    Attributes:
        origin: The file, as messages name it.
        source: A name that rasterio can open, or a data set that is open.
        transform: Shape (2, 3). It takes (column, row, 1), counted from the corner, to (x, y).
        crs: The reference system as WKT, if the file names one.
        headings: Each name that a model can use as a column, with its band.
        wanted: The bands to read: the first, and those that the model names.
        codes: Further values that mean NoData, from `with missing = ...`.
        masked: Whether GDAL's mask marks NoData. It does not if it comes from a band of data.
    """

    origin: str
    source: Any
    rows: int
    columns: int
    transform: Floats
    crs: str | None
    headings: tuple[tuple[str, int], ...]
    wanted: tuple[int, ...]
    codes: tuple[float, ...]
    masked: bool = True

    def __getstate__(self) -> dict[str, Any]:
        name = getattr(self.source, "name", self.source)  # an open data set cannot be pickled
        return self.__dict__ | {"source": name}

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The rasterio data set, open within the block."""
        source = self.source
        if getattr(source, "closed", False):
            if not Path(source.name).is_file():
                remedy = "Keep it open while you use the fit, or pass the name of a file."
                raise UsageError(f"{self.origin} has been closed", remedy=remedy)
            source = source.name
        with _open_dataset(source, self.origin) as dataset:
            yield dataset

    def read(
        self, dataset: Any, window: Window, shape: tuple[int, int] | None = None
    ) -> dict[int, Floats]:
        """A window of each wanted band, by its number, as an array of shape (rows, columns).

        Values have the band's scale and offset applied, and are NaN for NoData. With `shape`, the
        window is resampled to that size.
        """
        bands = {}
        for band in self.wanted:
            options = {"window": (window[:2], window[2:]), "out_shape": shape}
            stored = dataset.read(band, **options)
            absent = ~np.isfinite(stored)
            if self.masked:
                absent |= dataset.read_masks(band, **options) == 0
            # GDAL ignores the NoData value where there is a mask. Codes are unscaled.
            for code in (dataset.nodatavals[band - 1], *self.codes):
                if code is not None:
                    with np.errstate(over="ignore"):
                        absent |= stored == code
            values = stored.astype(float)
            if (dataset.scales[band - 1], dataset.offsets[band - 1]) != (1, 0):
                values = values * dataset.scales[band - 1] + dataset.offsets[band - 1]
            values[absent] = np.nan
            bands[band] = values
        return bands

    def sheet(self, numbers: Ints, bands: Mapping[int, Floats]) -> RasterSheet:
        """A table of some cells. `numbers` counts them from 1, row by row; `bands` has values."""
        unread = np.broadcast_to(np.nan, len(numbers))
        header = [name for name, _ in self.headings]
        columns = [bands.get(band, unread) for _, band in self.headings]
        return RasterSheet(
            self.origin, header, columns, numbers, "cell", crs=self.crs, raster=self, bands=bands
        )

    def checksum(self) -> str:
        """A SHA-256 of the layout and the wanted bands, or evenly spread parts of large ones."""
        digest = hashlib.sha256(
            np.r_[self.rows, self.columns, self.transform.ravel()].astype("<f8").tobytes()
        )
        down, across = (math.ceil(count / _HASHED_SIDE) for count in (self.rows, self.columns))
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
                    digest.update(canonical_bytes(values))
        return digest.hexdigest()


@dataclass(eq=False, kw_only=True)
class RasterSheet(Sheet):
    """Some of a raster's cells as the rows of a table. Each of `bands` has shape (rows,)."""

    raster: RasterFile
    bands: Mapping[int, Floats]


def is_raster(source: Any) -> bool:
    """Whether `source` is a rasterio data set, or a path with a raster's suffix or signature."""
    if not isinstance(source, str | os.PathLike):
        return hasattr(source, "read_masks")
    path = split_part(Path(source))[0]
    start = _first_bytes(path)
    if path.suffix.lower() == ".asc":  # which some loggers use for tables
        return start.lstrip().lower().startswith(b"ncols")
    return bool(start) and (
        path.suffix.lower() in SUFFIXES or start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
    )


def may_be_raster(source: Any) -> bool:
    """Whether rasterio can open a folder or binary file that could not be read as a table.

    Text is never tried, because GDAL takes some tables for rasters.
    """
    if not isinstance(source, str | os.PathLike):
        return False
    path = split_part(Path(source))[0]
    if not (os.path.isdir(path) or b"\0" in _first_bytes(path)):  # noqa: PTH112 (is_dir raises on a long name)
        return False
    try:
        with _open_dataset(str(path.resolve()), str(path)):
            return True
    except DataError:
        return False


def _first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(256)
    except (OSError, ValueError):
        return b""


@contextmanager
def _open_dataset(source: Any, origin: str) -> Iterator[Any]:
    """Open `source` unless it is open already, and turn rasterio's errors into `DataError`s."""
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
    """Whether the band that GDAL takes for transparency really holds data.

    GDAL writes any four bands of bytes as an RGBA picture, whose last band then masks the others.
    It is data if the model uses it, if it has a name, or if its middle is neither empty nor
    anywhere opaque.
    """
    if not any(flag.name == "alpha" for flag in dataset.mask_flag_enums[0]):
        return False
    if dataset.count in wanted or dataset.descriptions[-1]:
        return True
    middle = [(max(n // 2 - _HASHED_SIDE, 0), min(n // 2 + _HASHED_SIDE, n)) for n in dataset.shape]
    return bool(0 < dataset.read(dataset.count, window=tuple(middle)).max() < 255)


def read_raster(source: Any, request: Request) -> RasterSheet:
    """Read a raster's layout. The sheet has no rows: cells are read when points are near them."""
    origin = f"the raster for '{request.table}'"
    if isinstance(source, str | os.PathLike):
        path, part = split_part(Path(source))
        request = request.for_part(part) if part else request
        origin = str(path)
        source = str(path.resolve())  # GDAL would take some relative names for addresses
        with _open_dataset(source, origin) as dataset:
            parts = {name.rpartition(":")[2]: name for name in dataset.subdatasets}
            if parts and (not dataset.count or request.setting("layer")):
                source = parts[request.choose("layer", list(parts), list(parts), origin)]
    # The layout is filled in once the file is open.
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
        named_bands = {band for name, band in headings if heading_key(name) in request.column_keys}
        raster = replace(
            raster,
            rows=dataset.height,
            columns=dataset.width,
            transform=transform,
            crs=dataset.crs.to_wkt() if dataset.crs else None,
            headings=tuple(headings),
            wanted=tuple(sorted({1, *named_bands})),
            codes=tuple(MissingRules(missing=request.words("missing")).numeric_codes()),
        )
        raster = replace(raster, masked=not _alpha_is_data(dataset, raster.wanted))
        sheet = raster.sheet(np.empty(0, np.intp), dict.fromkeys(raster.wanted, np.empty(0)))
        if dataset.transform.is_identity:
            message = (
                f"{origin} does not say where it lies, so x counts its columns and y its rows, "
                "from the top left"
            )
            remedy = "If the points are in map coordinates, georeference the raster."
            sheet.warnings.append(Diagnostic("raster-not-georeferenced", message, remedy))
    return sheet

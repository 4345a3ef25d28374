"""Rasters, through rasterio. Opening one reads no cells; windows of them are read on demand."""

from __future__ import annotations

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.cells import Cells, Labels, Numbers
from spatialfit.data.checksums import canonical_bytes
from spatialfit.data.no_data import Extremes, matches_codes
from spatialfit.data.offline import offline
from spatialfit.data.precision import scaled_decimals
from spatialfit.data.readers.raster_classes import ClassTable
from spatialfit.data.readers.raster_formats import check_mosaic, open_dataset
from spatialfit.data.roles import ColumnRoles
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.errors import UsageError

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
        headings: Each name that a model can use as a column, with its band. The first is `value`.
        wanted: The bands to read: that of `value`, and those that the model names.
        codes: Further values that mean NoData, from `with missing = ...`.
        masked: Whether GDAL's mask marks NoData. It does not if it comes from a band of data.
        band_names: Each band's description, or in NetCDF its time (`2019-07-01`); "" if none.
        classes: What the codes stand for, in the bands that say so.
        attributes: For each heading that is no band, by its position, its column in `classes`.
        roles: How the model uses the columns.
        extremes: For each band, the extreme stored values among the cells read so far.
        scaling: For each band read so far, its scale and offset.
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
    band_names: tuple[str, ...] = ()
    classes: Mapping[int, ClassTable] = field(default_factory=dict)
    attributes: Mapping[int, int] = field(default_factory=dict)
    roles: ColumnRoles = field(default_factory=ColumnRoles)
    extremes: dict[int, Extremes] = field(default_factory=lambda: defaultdict(Extremes))
    scaling: dict[int, tuple[float, float]] = field(default_factory=dict)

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
            check_mosaic(Path(source), self.origin)
        with open_dataset(source, self.origin) as dataset:
            yield dataset

    def guard(self) -> AbstractContextManager[None]:
        """The block in which to read: `offline()`, unless the caller opened the raster itself."""
        return offline() if getattr(self.source, "closed", True) else nullcontext()

    def bands_named(self, name: str) -> list[int]:
        """The bands that have this name, or whose date lies in it: `2019` finds `2019-07-01`."""
        key, keys = heading_key(name), list(map(heading_key, self.band_names))
        dated = re.compile(rf"{re.escape(key)}(-[0-9]{{2}}){{0,2}}( [0-9:]+)?")
        exact = [band for band, other in enumerate(keys, 1) if other == key]
        return exact or [band for band, other in enumerate(keys, 1) if dated.fullmatch(other)]

    def read(
        self, dataset: Any, window: Window, shape: tuple[int, int] | None = None
    ) -> dict[int, Floats]:
        """A window of each wanted band, by its number, as an array of shape (rows, columns).

        Values have the band's scale and offset applied, and are NaN for NoData. With `shape`, the
        window is resampled to that size.
        """
        bands = {}
        compared = {b for name, b in self.headings if self.roles.needs_decimals(heading_key(name))}
        for band in self.wanted:
            options = {"window": (window[:2], window[2:]), "out_shape": shape}
            with self.guard():
                stored = dataset.read(band, **options)
                absent = ~np.isfinite(stored)
                if self.masked:
                    absent |= dataset.read_masks(band, **options) == 0
            # GDAL ignores the NoData value where there is a mask. Codes are unscaled.
            declared = dataset.nodatavals[band - 1]
            absent |= matches_codes(stored, self.codes + (() if declared is None else (declared,)))
            self.extremes[band].add(stored[~absent] if absent.any() else stored)
            scale, offset = self.scaling[band] = dataset.scales[band - 1], dataset.offsets[band - 1]
            if band in compared:
                values = scaled_decimals(stored, scale, offset)
            else:
                values = stored.astype(float)
                if (scale, offset) != (1, 0):
                    values = values * scale + offset
            values[absent] = np.nan
            bands[band] = values
        return bands

    def sheet(self, numbers: Ints, bands: Mapping[int, Floats]) -> RasterSheet:
        """A table of some cells. `numbers` counts them from 1, row by row; `bands` has values."""
        unread = np.broadcast_to(np.nan, len(numbers))
        header = [name for name, _ in self.headings]
        columns = [bands.get(band, unread) for _, band in self.headings]
        sheet = RasterSheet(self.origin, header, columns, numbers, "cell", raster=self, bands=bands)
        sheet.crs, sheet.roles = self.crs, self.roles
        return sheet

    def checksum(self) -> str:
        """A SHA-256 of the layout and the wanted bands, or evenly spread parts of large ones."""
        digest = hashlib.sha256(
            np.r_[self.rows, self.columns, self.transform.ravel()].astype("<f8").tobytes()
        )
        down, across = (math.ceil(count / _HASHED_SIDE) for count in (self.rows, self.columns))
        squares = np.unique(np.linspace(0, down * across - 1, _HASHED_SQUARES).round().astype(int))
        as_stored = replace(self, roles=ColumnRoles(), extremes=defaultdict(Extremes))
        with self.opened() as dataset:
            for top, left in np.column_stack(np.divmod(squares, across)) * _HASHED_SIDE:
                window = (
                    top,
                    min(top + _HASHED_SIDE, self.rows),
                    left,
                    min(left + _HASHED_SIDE, self.columns),
                )
                for values in as_stored.read(dataset, window).values():
                    digest.update(canonical_bytes(values))
        return digest.hexdigest()


@dataclass(eq=False, kw_only=True)
class RasterSheet(Sheet):
    """Some of a raster's cells as the rows of a table. Each of `bands` has shape (rows,).

    In `columns`, an attribute is stood in for by its band, through whose codes it is looked up.
    """

    raster: RasterFile
    bands: Mapping[int, Floats]

    def _attribute(self, position: int) -> tuple[Sheet, int, Ints] | None:
        """For a column of an attribute table: that table, the column in it, and each cell's row."""
        if position not in self.raster.attributes:
            return None
        table = self.raster.classes[self.raster.headings[position][1]]
        rows = table.rows_of(self.columns[position])
        return table.attributes, self.raster.attributes[position], rows

    def cells(self, position: int) -> Cells:
        if attribute := self._attribute(position):
            table, column, rows = attribute
            return np.asarray(table.cells(column)[rows])
        return super().cells(position)

    def parse_numbers(self, position: int) -> Numbers:
        if attribute := self._attribute(position):
            table, column, rows = attribute
            numbers = table.numbers(column)
            return Numbers(numbers.values[rows], numbers.unreadable[rows])
        return super().parse_numbers(position)

    def parse_labels(self, position: int) -> Labels:
        if attribute := self._attribute(position):
            table, column, rows = attribute
            return Labels(table.labels(column).codes[rows], table.labels(column).names)
        labels = super().parse_labels(position)
        if not (names := self.class_names(position)):
            return labels
        # Classes that share a name stay apart as levels, as their codes do.
        uses = Counter(names.values())
        levels = {code: n if uses[n] == 1 else f"{n} ({code})" for code, n in names.items()}
        if self.roles.has_codes_as_levels(heading_key(self.header[position])):
            levels = {}
        return Labels(
            labels.codes,
            tuple(levels.get(code, code) for code in labels.names),
            tuple((code, names.get(code, code)) for code in labels.names),
        )

    def class_names(self, position: int) -> Mapping[str, str]:
        """The names of a band's classes, by their codes as labels; none for other columns."""
        table = self.raster.classes.get(self.raster.headings[position][1])
        return table.names if table and position not in self.raster.attributes else {}

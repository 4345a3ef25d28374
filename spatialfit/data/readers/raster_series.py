"""A raster for each level of the points' `by` columns: a file of a series, a band, or both.

The rasters may have different grids. They are given the same columns and one table of classes, so
that cells from all of them can stand in one table.
"""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatialfit.data.no_data import Extremes
from spatialfit.data.readers.file_series import FileSeries
from spatialfit.data.readers.raster import RasterFile, RasterSheet
from spatialfit.data.readers.raster_classes import joined_classes
from spatialfit.data.readers.raster_layout import read_raster
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import heading_key
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, ModelError, some

_Labels = tuple[str, ...]  # one for each column of `by`
_HASHED_BANDS = 32  # a checksum of a longer series takes this many, evenly spread
_IDS = 2**44  # set aside for the cells of each raster


@dataclass(frozen=True, eq=False)
class RasterSeries:
    """The rasters of one table. Each is opened when a point needs it.

    Attributes:
        first: The first file, with all its bands.
        files: The files, if there are several.
        by_columns: The columns that choose. One that is not in the files' names chooses a band.
        request: What the model asks of each file.
    """

    first: RasterFile
    files: FileSeries | None
    by_columns: tuple[str, ...]
    request: Request
    _opened: dict[_Labels, RasterFile] = field(default_factory=dict)

    @property
    def band_columns(self) -> list[str]:
        return [x for x in self.by_columns if not (self.files and x in self.files.columns)]

    def layout(self) -> RasterFile:
        """The first raster, with the columns that all share."""
        return _one_band(self.first, self.first.headings[0][1]) if self.band_columns else self.first

    def rasters(self, keys: Sequence[_Labels]) -> list[RasterFile]:
        """The raster for each of these labels. Raises DataError if one is absent or unlike."""
        for key in keys:
            if key not in self._opened:
                self._opened[key] = replace(self._open(key), first_id=len(self._opened) * _IDS)
        layout, rasters = self.layout(), [self._opened[key] for key in keys]
        classes = {}
        for band in layout.wanted:
            tables = {x.origin: x.classes[band] for x in rasters if band in x.classes}
            if model := layout.classes.get(band) or next(iter(tables.values()), None):
                classes[band] = joined_classes(model, tables or {"": model}, self.request)
        classes = {**layout.classes, **classes}
        return [replace(x, classes=classes, read_with=tuple(rasters)) for x in rasters]

    def _open(self, key: _Labels) -> RasterFile:
        labels, raster = dict(zip(self.by_columns, key)), self.first
        if self.files:
            file = self.files.file_for([labels[x] for x in self.files.columns], self.request.span)
            raster = read_raster(file, self.request).raster
        for column in self.band_columns:
            raster = _one_band(raster, self._band_for(raster, column, labels[column]))
        return self._with_shared_columns(raster)

    def _band_for(self, raster: RasterFile, column: str, name: str) -> int:
        """The band that is so named or dated, or else has the name in its own, as `cover_2019`."""
        apart = "[0-9]" if name.isdigit() else r"[^\W_]"
        within = re.compile(rf"(?i)(?<!{apart}){re.escape(name)}(?!{apart})")
        bands = raster.bands_named(name) or [
            band
            for band, text in enumerate(raster.band_names, 1)
            if within.search(text) and not re.match("[0-9]{4}-[0-9]{2}", text)
        ]
        if len(bands) == 1:
            return bands[0]
        names = [raster.band_names[band - 1] for band in bands] or [
            *filter(None, raster.band_names)
        ]
        remedy = f"They are named {some(names)}. " if names else "Its bands have no names. "
        raise DataError(
            f"{raster.origin} has {len(bands) or 'no'} bands for {column} {name}",
            self.request.span,
            f"{remedy}Each {column} needs one band of its name, or a file of its own: "
            f'from "NAME_{{{column}}}.tif" by {column}.',
        )

    def _with_shared_columns(self, raster: RasterFile) -> RasterFile:
        """The raster with the first one's columns and numbers of bands, whatever its own order."""
        layout, own = self.layout(), {heading_key(name): band for name, band in raster.headings}
        sources = {}
        for band in layout.wanted:
            keys = {heading_key(name) for name, other in layout.headings if other == band}
            used = keys & self.request.column_keys or {"value"}
            found = {own.get(key, 0) for key in used}
            if len(found) > 1 or 0 in found:
                message = (
                    f"{raster.origin} has not the same {some(sorted(used))} as {layout.origin}"
                )
                raise DataError(message, self.request.span, "Give all the files the same bands.")
            sources[band] = found.pop()
        return replace(
            raster,
            headings=layout.headings,
            attributes=layout.attributes,
            wanted=layout.wanted,
            classes={b: raster.classes[x] for b, x in sources.items() if x in raster.classes},
            stored_bands={b: raster.stored_bands.get(x, x) for b, x in sources.items()},
            extremes=defaultdict(Extremes),
            scaling={},
        )

    def checksum(self) -> str:
        """A SHA-256 of all the rasters, whether or not a point uses them."""
        digest = hashlib.sha256()
        for file in self.files.files.values() if self.files else [None]:
            with suppress(DataError):  # a file that only happens to fit the pattern
                raster = read_raster(file, self.request).raster if file else self.first
                if self.band_columns:
                    bands = np.linspace(1, len(raster.band_names), _HASHED_BANDS).round()
                    raster = replace(raster, wanted=tuple(np.unique(bands).astype(int).tolist()))
                digest.update(raster.checksum().encode())
        return digest.hexdigest()


@dataclass(eq=False, kw_only=True)
class SeriesSheet(RasterSheet):
    """The table of a `series`. As it is read it has no rows, and its `raster` is the first."""

    series: RasterSeries


def read_series(
    source: Any, files: FileSeries | None, by_columns: tuple[str, ...], request: Request
) -> SeriesSheet:
    """Read the layout of a series from `source`, its first file."""
    first = read_raster(source, request)
    series = RasterSeries(first.raster, files, by_columns, request)
    if len(series.band_columns) > 1:
        message = f"only one column can choose a band, and 'by' has {some(series.band_columns)}"
        remedy = 'Put the others in the name of the file: from "cover_{COLUMN}.tif".'
        raise ModelError(message, request.span, remedy)
    layout = series.layout()
    sheet = layout.sheet(first.row_names, dict.fromkeys(layout.wanted, np.empty(0)))
    sheet.warnings = first.warnings
    return SeriesSheet(**vars(sheet), series=series)


def one_for_all(source: Any, request: Request) -> RasterSheet | None:
    """A raster given in the place of a whole series, as for a scenario: one band, with no year."""
    sheet = read_raster(source, request)
    if len(names := sheet.raster.band_names) > 1 or re.search("[0-9]{4}", names[0]):
        return None
    message = f"{sheet.origin} has one band, which is used for all the points whatever 'by' says"
    remedy = "For a file for each, put the column in braces, as in cover_{year}.tif."
    sheet.warnings.append(Diagnostic("one-map-for-all", message, remedy))
    return sheet


def _one_band(raster: RasterFile, band: int) -> RasterFile:
    """The raster with this band as `value`, and without the columns that name single bands."""
    value = raster.headings[0][1]
    of_bands = {*raster.band_names, f"band{value}"}
    kept = [
        position
        for position, (name, other) in enumerate(raster.headings)
        if other == value and (not position or name not in of_bands)
    ]
    classes = raster.classes.get(band) or raster.classes.get(value)
    return replace(
        raster,
        origin=raster.origin if band == value else f"{raster.origin} (band {band})",
        headings=tuple(raster.headings[position] for position in kept),
        attributes={i: raster.attributes[x] for i, x in enumerate(kept) if x in raster.attributes},
        wanted=(value,),
        classes={value: classes} if classes else {},
        stored_bands={value: band},
    )

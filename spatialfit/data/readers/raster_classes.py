"""The names of a raster's classes, and the other columns of its attribute table.

rasterio shows neither. GDAL writes both as XML in a `.aux.xml` file and in a VRT, so the formats
that hold them inside (.img, .grd, ENVI, Idrisi) are described as a VRT in memory. ArcGIS keeps
the table in a `.vat.dbf` file, and NetCDF in the attributes `flag_values` and `flag_meanings`.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.data.cells import MissingRules, looks_numeric
from spatialfit.data.readers.request import Request
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.language.encoding import decode
from spatialfit.language.labels import label

_Columns = dict[str, Sequence[Any]]  # by heading; the first column holds the codes
# GDAL's numbers for what a column of an attribute table is used for.
_NAME, _LEAST, _GREATEST, _CODE = "2", "3", "4", "5"
_CODE_HEADINGS = ("value", "id", "code")
_NAME_HEADING = re.compile(r"(?i).*(name|class|label|categor|cover|legend).*")
_BOOKKEEPING = re.compile(r"(?i)count|histogram|red|green|blue|alpha|opacity|oid_?|objectid")


@dataclass(frozen=True, eq=False)
class ClassTable:
    """What a band's codes stand for.

    Attributes:
        codes: (classes,), ascending.
        attributes: A row for each code, and then an empty one for the codes that are not listed.
        name_column: The position of the attribute that names the classes, if one does.
    """

    codes: Floats
    attributes: Sheet
    name_column: int | None

    def rows_of(self, values: Floats) -> Ints:
        """The row of `attributes` for each of a band's values."""
        rows = np.searchsorted(self.codes, values)
        return np.where(np.append(self.codes, np.nan)[rows] == values, rows, len(self.codes))

    @cached_property
    def names(self) -> dict[str, str]:
        """Each class's name, by its code as a label. A number is no name: it would hide a code."""
        if self.name_column is None:
            return {}
        labels = self.attributes.labels(self.name_column)
        named = zip(self.codes.tolist(), labels.spread(labels.names, "").tolist())
        return {label(code): name for code, name in named if name and not looks_numeric(name)}


def read_classes(dataset: Any, request: Request) -> dict[int, ClassTable]:
    """The table of each band that has one, by the band's number."""
    with request.parsing(f"the classes of {dataset.name}", "Export the raster again."):
        found = _from_dbf(Path(f"{dataset.name}.vat.dbf"), request)
        found = _from_xml(_as_vrt(dataset), request) | found
        if (sidecar := Path(f"{dataset.name}.aux.xml")).is_file():  # some drivers overlook it
            found |= _from_xml(sidecar.read_bytes(), request)
        for band in dataset.indexes:
            if band not in found and (flags := _from_flags(dataset.tags(band))):
                found[band] = flags
        tables = {
            band: _class_table(found[band], dataset, band)
            for band in dataset.indexes
            if band in found
        }
    return {band: table for band, table in tables.items() if table.attributes.header}


def _as_vrt(dataset: Any) -> bytes:
    import rasterio.shutil

    with rasterio.MemoryFile(ext=".vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        return bytes(memory.read())


def _from_xml(raw: bytes, request: Request) -> dict[int, _Columns]:
    if b"<Category" not in raw and b"<Row" not in raw:
        return {}
    encoding = request.setting("encoding")
    root = ElementTree.fromstring(raw.decode(encoding) if encoding else decode(raw)[0])
    found: dict[int, _Columns] = {}
    for band in [*root.findall("PAMRasterBand"), *root.findall("VRTRasterBand")]:
        table = band.find("GDALRasterAttributeTable")
        columns = {} if table is None else _from_attribute_table(table)
        names = [category.text or "" for category in band.iterfind("CategoryNames/Category")]
        if any(names) and not any(map(_is_text, columns.values())):
            codes = list(next(iter(columns.values()), range(len(names))))
            by_code = dict(enumerate(names))
            listed = [by_code.get(code, "") for code in codes]
            columns = {"": codes, **columns, "category": listed}
        if columns:
            found[int(band.get("band", 1))] = columns
    return found


def _from_attribute_table(table: ElementTree.Element) -> _Columns:
    """The columns of a table with one row for each code; none if its rows are ranges of values."""
    fields = table.findall("FieldDefn")
    headings = [field.findtext("Name", "").strip() for field in fields]
    usages = [field.findtext("Usage", "0") for field in fields]
    rows = [[cell.text or "" for cell in row] for row in table.iterfind("Row")]
    cells = list(zip(*rows))
    by_usage = dict(zip(usages, cells))
    if not rows or by_usage.get(_LEAST) != by_usage.get(_GREATEST):
        return {}
    keys = [i for i, usage in enumerate(usages) if usage in (_CODE, _LEAST, _GREATEST)]
    keys = keys or [i for i, heading in enumerate(headings) if heading.casefold() == "value"]
    # terra puts the codes first, under any heading, and marks no usage.
    is_unmarked = usages[0] == "0" and not _BOOKKEEPING.fullmatch(headings[0])
    is_numbered = "Row0Min" not in table.attrib or headings[0].casefold() in _CODE_HEADINGS
    if not keys and is_unmarked and is_numbered and not _is_text(cells[0]):
        keys = [0]
    if keys:
        codes = [float(cell) for cell in cells[keys[0]]]
    else:
        first, step = float(table.get("Row0Min", 0)), float(table.get("BinSize", 1))
        codes = [first + step * row for row in range(len(rows))]
    others = sorted(set(range(len(cells))) - set(keys), key=lambda i: (usages[i] != _NAME, i))
    return {"": codes, **{headings[i]: cells[i] for i in others}}


def _from_dbf(path: Path, request: Request) -> dict[int, _Columns]:
    if not path.is_file():
        return {}
    from spatialfit.data.readers.gis import read_gis

    encoding = {key: value for key, value in request.settings.items() if key == "encoding"}
    sheet = read_gis(path, replace(request, settings=encoding))
    columns = {name: sheet.cells(i).tolist() for i, name in enumerate(sheet.header)}
    key = next((name for name in columns if name.casefold() == "value"), sheet.header[0])
    return {1: {"": columns.pop(key), **columns}}


def _from_flags(tags: Mapping[str, str]) -> _Columns:
    codes = re.findall(r"-?[0-9]+(?:\.[0-9]*)?", tags.get("flag_values", ""))
    names = tags.get("flag_meanings", "").split()
    is_listed = codes and len(codes) == len(names) and "flag_masks" not in tags
    return {"": codes, "category": names} if is_listed else {}


def _is_text(cells: Iterable[Any]) -> bool:
    return any(isinstance(cell, str) and cell.strip() and not looks_numeric(cell) for cell in cells)


def _class_table(columns: _Columns, dataset: Any, band: int) -> ClassTable:
    """The classes are named by the column that the band is named after, or else the likeliest."""
    codes, order = np.unique(np.array(columns[""], dtype=float), return_index=True)
    header = [name for name in columns if name and not _BOOKKEEPING.fullmatch(name)]
    cells = [[*(columns[name][row] for row in order), None] for name in header]
    rules = MissingRules(typed=True)
    rows = np.arange(len(codes) + 1)
    attributes = Sheet(dataset.name, header, cells, rows, decimal=".", missing_rules=rules)
    description = heading_key(dataset.descriptions[band - 1] or "")
    name_column = min(
        (position for position, column in enumerate(cells) if _is_text(column)),
        key=lambda i: (heading_key(header[i]) != description, not _NAME_HEADING.match(header[i])),
        default=None,
    )
    return ClassTable(codes, attributes, name_column)

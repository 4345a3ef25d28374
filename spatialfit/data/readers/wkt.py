"""Shapes in a column of a plain table, as well-known text (WKT) or hexadecimal binary (WKB)."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spatialfit.data.sheet import Sheet
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, Span, some

_SRID = re.compile(r"(?i)SRID=([0-9]+);\s*")  # the prefix with which PostGIS names a system
_TEXT = re.compile(
    r"(?i)(SRID=[0-9]+;\s*)?((MULTI)?(POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)"
    r"\s*(Z|M|ZM)?\s*(\(\s*[-+.0-9(A-Z]|EMPTY)"
)
_BINARY = re.compile(r"(?i)0[01][0-9a-f]{40,}")
_SAMPLE_ROWS = 200


def with_text_geometry(sheet: Sheet, coordinates: Sequence[str], span: Span | None) -> Sheet:
    """The sheet with its column of shapes as its geometry, unless it has the `coordinates`.

    Raises:
        DataError: Several columns hold shapes, or a cell of the one that does is no shape.
    """
    if sheet.geometry is not None:
        return sheet
    found = {p: cell for p in range(len(sheet.header)) if (cell := _first_shape(sheet, p))}
    if not found:
        return sheet
    table, names = Table.whole("", sheet), [sheet.header[position] for position in found]
    if all(map(table.has, coordinates)):
        if re.search("(?i)LINESTRING|POLYGON", " ".join(found.values())):
            message = (
                f"{sheet.origin}: rows are placed at {' and '.join(coordinates)}, and the shapes "
                f"in '{names[0]}' are not used"
            )
            remedy = "To use the shapes, rename those columns. To keep the points, add: at (x, y)"
            warning = Diagnostic("shapes-not-used", message, remedy)
            return replace(sheet, warnings=[*sheet.warnings, warning])
        return sheet
    if len(found) > 1:
        message = f"{sheet.origin} has several columns of shapes: {some(names)}"
        raise DataError(message, span, "Keep one of them.")
    import shapely

    ((position, example),) = found.items()
    texts = ["" if cell is None else str(cell).strip() for cell in sheet.cells(position)]
    missing = np.array(sheet.missing_rules.are_missing(texts))
    if _BINARY.fullmatch(example):
        shapes = shapely.from_wkb(np.array(texts, dtype=object), on_invalid="ignore")
        codes = set(shapely.get_srid(shapes[~shapely.is_missing(shapes)]).tolist()) - {0}
    else:
        codes = {int(match[1]) for match in map(_SRID.match, texts) if match} - {0}
        bare = np.array([_SRID.sub("", text) for text in texts], dtype=object)
        shapes = shapely.from_wkt(bare, on_invalid="ignore")
    if (broken := shapely.is_missing(shapes) & ~missing).any():
        message = f"{sheet.origin}, {table.rows_text(broken)}: '{names[0]}' is no valid shape"
        remedy = "A spreadsheet cuts a cell at 32,767 characters. Export the layer as GeoPackage."
        raise DataError(message, span, remedy)
    if len(codes) > 1:
        message = f"{sheet.origin} mixes the reference systems {some(sorted(codes))}"
        raise DataError(message, span, "Transform all the shapes to one.")
    crs = f"EPSG:{codes.pop()}" if codes else sheet.crs or _projection_beside(sheet.origin)
    return replace(sheet, geometry=shapes, crs=crs)


def _first_shape(sheet: Sheet, position: int) -> str | None:
    """A column's first filled cell, if that is a shape."""
    column = sheet.columns[position]
    if getattr(getattr(column, "dtype", None), "kind", "O") != "O":
        return None
    top = getattr(column, "iloc", column)[:_SAMPLE_ROWS]
    texts = (cell.strip() if isinstance(cell, str) else getattr(cell, "wkt", "") for cell in top)
    first = next((text for text in texts if len(text) > len("missing")), "")
    if _BINARY.fullmatch(first):  # or a digest, which starts so in one column out of 128
        import shapely

        return first if shapely.from_wkb(first, on_invalid="ignore") is not None else None
    return first if _TEXT.match(first) else None


def _projection_beside(origin: str) -> str | None:
    """The .prj file that GDAL and QGIS may write beside a CSV file."""
    path = Path(origin)
    if path.suffix.lower() != ".csv" or path.with_suffix(".shp").exists():  # it is the shapefile's
        return None
    beside = path.with_suffix(".prj")
    return beside.read_text(encoding="utf-8", errors="replace") if beside.is_file() else None

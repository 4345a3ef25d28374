"""Data frames that R saved, with saveRDS (.rds) or save (.RData).

`rdata` parses the file. Its converter is not used: that fails on a whole workspace for one
function in it, and reads dates and 64-bit integers as the doubles that hold them.
"""

from __future__ import annotations

import lzma
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rdata

from spatialfit.data.cells import Cells, MissingRules
from spatialfit.data.readers.r_parser import parse
from spatialfit.data.readers.request import Request, best_scoring
from spatialfit.data.sheet import Sheet, heading_key
from spatialfit.errors import DataError

_REMEDY = 'In R, save a data frame alone: saveRDS(as.data.frame(x), "x.rds").'


class _RObject:
    """A node of `rdata`'s parse tree, with its attributes by name.

    `kind` is R's internal type: "VEC" for a list, "STR" for strings, "LIST" for a pairlist, and so
    on.
    """

    def __init__(self, node: Any, encoding: str) -> None:
        self.node = node = node.referenced_object or node
        self.kind: str = node.info.type.name
        self._encoding = encoding
        self.attributes = dict(self.pairs(node.attributes))
        self.classes = self.attributes["class"].texts() if "class" in self.attributes else []

    def pairs(self, node: Any) -> Iterator[tuple[str, _RObject]]:
        """The named entries of a pairlist, in which R stores attributes and workspaces."""
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield self._text(symbol.value), _RObject(node.value[0], self._encoding)
            node = node.value[1]

    def _text(self, node: Any) -> Any:
        text = rdata.conversion.convert_char(node, default_encoding=self._encoding)
        return text.decode("latin-1") if isinstance(text, bytes) else text

    def texts(self) -> list[Any]:
        """The strings of a character vector, with None for NA."""
        return [self._text(node) for node in self.node.value]

    def items(self) -> list[tuple[str, _RObject]]:
        """The named parts of a list or a data frame."""
        if self.kind != "VEC" or "names" not in self.attributes:
            return []
        parts = [_RObject(node, self._encoding) for node in self.node.value]
        return [
            ((name or "").strip(), x) for name, x in zip(self.attributes["names"].texts(), parts)
        ]


def read_r(path: Path, request: Request) -> Sheet:
    """Read the file's data frame, or of several the one that has most of the needed columns."""
    with request.parsing(f"{path} as a file of R's", _REMEDY, lzma.LZMAError):
        parsed = parse(path.read_bytes())
        encoding = request.setting("encoding") or parsed.extra.encoding
        whole = _RObject(
            parsed.object, "utf-8" if encoding in (None, "ANSI_X3.4-1968") else encoding
        )
        if "data.frame" in whole.classes:
            return _sheet(whole, str(path), request)
        parts = [] if whole.classes else whole.items() or list(whole.pairs(whole.node))
        frames = {name: part for name, part in parts if "data.frame" in part.classes}
        if not frames:
            held = [f"{name} ({_describe(part)})" for name, part in parts[:10]] or [
                _describe(whole)
            ]
            message = f"{path} holds no data frame, but: {', '.join(held)}"
            raise DataError(message, request.span, _REMEDY)
        scores = {name: request.count_named(dict(frame.items())) for name, frame in frames.items()}
        kind = "sheet" if request.setting("sheet") and not request.setting("frame") else "frame"
        name = request.choose(kind, list(frames), best_scoring(scores), str(path))
        return _sheet(frames[name], f"{path} (frame {name})", request)


def _describe(value: _RObject) -> str:
    if value.classes:
        return f"an object of class {value.classes[0]}"
    plain = {"VEC": "a list", "CLO": "a function", "ENV": "an environment", "NILVALUE": "nothing"}
    return plain.get(value.kind, "a matrix" if "dim" in value.attributes else "a vector")


def _sheet(frame: _RObject, origin: str, request: Request) -> Sheet:
    """A data frame as a sheet. Rows are numbered by position, as `frame[7, ]` finds them."""
    names = frame.attributes["row.names"]
    is_compact = names.kind != "STR" and np.ma.is_masked(names.node.value)  # c(NA, -rows)
    count = abs(int(names.node.value[1])) if is_compact else len(names.node.value)
    header, columns = [], []
    for name, column in frame.items():
        cells = _cells(column)
        if cells is not None and len(cells) == count:
            header.append(name)
            columns.append(cells)
        elif "sfc" in column.classes:
            remedy = (
                'Write it as a GIS layer: sf::st_write(x, "x.gpkg"), or use st_drop_geometry(x).'
            )
            raise DataError(f"{origin} is an sf object", request.span, remedy)
        elif heading_key(name) in request.column_keys:
            message = (
                f"{origin}: the column '{name}' is {_describe(column)}, not one value for each row"
            )
            raise DataError(message, request.span, "Make it a column of numbers or text.")
    return Sheet(
        origin, header, columns, np.arange(1, count + 1), missing_rules=MissingRules(typed=True)
    )


def _cells(column: _RObject) -> Cells | None:
    """A column's cells, with factors and dates as text; None if it is a list or complex."""
    if column.kind == "STR":
        return np.array(column.texts(), dtype=object)
    if column.kind not in ("LGL", "INT", "REAL"):
        return None
    values, absent = np.ma.getdata(column.node.value), np.ma.getmaskarray(column.node.value)
    if "factor" in column.classes:
        levels = np.array([None, *column.attributes["levels"].texts()], dtype=object)
        return np.asarray(levels[np.where(absent, 0, values)])
    if "integer64" in column.classes:
        values = values.astype(np.float64).view(np.int64)
        absent = values == np.iinfo(np.int64).min
    elif "Date" in column.classes or "POSIXct" in column.classes:
        unit = "D" if "Date" in column.classes else "s"
        absent = absent | ~np.isfinite(values)
        times = np.floor(np.where(absent, 0, values)).astype(np.int64).astype(f"datetime64[{unit}]")
        values = np.datetime_as_string(times, timezone="UTC")
    elif column.kind == "LGL":
        values = np.where(values, "TRUE", "FALSE")
    elif column.kind == "REAL":
        return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN
    if values.dtype.kind == "i" and not absent.any():
        return np.asarray(values)
    return np.where(absent, None, values.astype(object))  # type: ignore[call-overload, no-any-return]

"""Recognise vector GIS files, and give GDAL only those that hold their own data.

pyogrio cannot be told which drivers to try, and GDAL goes by content and not by suffix. So a file
is passed on only if its first bytes are those of a format that is listed here.
"""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from urllib.parse import quote

from spatialfit.data.offline import NETWORK_REMEDY, network_is_allowed
from spatialfit.data.readers.virtual import VECTOR_VRT, first_bytes, is_virtual, local_sources
from spatialfit.errors import DataError

_FILE_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gpx", ".gml")
_SUFFIXES = (*_FILE_SUFFIXES, ".geojsonl", ".gdb", ".zip", ".kmz", ".shz")
_XML_ROOT = rb"(?s)(?:\xef\xbb\xbf)?(?:\s|<\?.*?\?>|<!--.*?-->)*+<(?:[\w.-]+:)?"
_JSON = rb"(?s)(?:\xef\xbb\xbf)?\s*(?=[{\x1e])"
# The start of each format, and the prefix that makes GDAL use one driver for it. The first to
# match counts.
_SIGNATURES = tuple(
    (re.compile(pattern), prefix)
    for pattern, prefix in (
        (rb"SQLite format 3\0|\0\0\x27\x0a|fgb.fgb", ""),  # GeoPackage, shapefile, FlatGeobuf
        (_XML_ROOT + rb"(?:kml|Document|Folder|gpx)\b", ""),
        (_XML_ROOT + rb"(?!OGR|\w*Capabilities)[^>]*opengis\.net/gml", ""),
        (_JSON + rb'.*"type"\s*:\s*"Topology"', "TopoJSON:"),
        (_JSON + rb'.*(?:"coordRefSys"|json-fg)', "JSONFG:"),
        (_JSON + rb'(?!.*"FeatureCollection").*"(?:esri[GF]|spatialReference")', "ESRIJSON:"),
        (_JSON + rb'(?:\x1e|(?!.*"FeatureCollection")[^\n]*\}\s*\n\s*\{)', "GeoJSONSeq:"),
        (_JSON, "GeoJSON:"),
    )
)
LOCAL_DRIVERS = frozenset(
    {
        *("GPKG", "SQLite", "ESRI Shapefile", "FlatGeobuf", "OpenFileGDB", "LIBKML", "KML", "GPX"),
        *("GML", "GeoJSON", "GeoJSONSeq", "TopoJSON", "JSONFG", "ESRIJSON", "OGR_VRT"),
    }
)


@dataclass(frozen=True)
class VectorSource:
    """A data set that GDAL may open.

    Attributes:
        name: What GDAL calls it.
        member: Its path within a zip archive, without the suffix; "" if it is in none.
        start: Its first bytes.
        has_code_page: Whether it is a shapefile with a .cpg file, which names its encoding.
    """

    name: str
    member: str = ""
    start: bytes = b""
    has_code_page: bool = False


def is_gis(path: Path) -> bool:
    """Whether a file or folder exists, and has the suffix of a vector format or is a vector VRT."""
    if path.suffix.lower() in _SUFFIXES:
        return os.path.exists(path)  # noqa: PTH110 (Path.exists raises on a long name)
    return is_virtual(first_bytes(path), VECTOR_VRT)


def vector_sources(path: Path) -> list[VectorSource]:
    """The data sets in a file: itself, or those in a zip archive.

    Raises:
        DataError: One is in no listed format, or takes its data from a remote source.
    """
    local = path.resolve()  # GDAL would take some relative names for addresses or archives
    start = first_bytes(local)
    if start.startswith(b"PK\x03\x04"):
        return _archived(local, str(path))
    if local.is_dir() and local.suffix.lower() == ".gdb":
        return [VectorSource(_verbatim(local))]
    if is_virtual(start, VECTOR_VRT):
        for source in () if network_is_allowed() else local_sources(local, VECTOR_VRT, str(path)):
            if not _is_delimited(Path(source.removeprefix("CSV:"))):
                vector_sources(Path(source))
        return [VectorSource(_verbatim(local))]
    prefix = _prefix(start, local.name, str(path))
    name = f"{prefix}{local}" if prefix else _verbatim(local)
    return [VectorSource(name, "", start, _has_code_page(local, os.path.exists))]


def _is_delimited(path: Path) -> bool:
    """Whether it is a CSV file, which is what most vector VRTs describe."""
    is_markup = first_bytes(path).lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"<", b"{")
    return path.suffix.lower() in (".csv", ".tsv", ".txt") and not is_markup


def _archived(archive: Path, origin: str) -> list[VectorSource]:
    sources = {}
    with zipfile.ZipFile(archive) as opened:
        names = [name for name in opened.namelist() if not re.search(r"(^|/)(__MACOSX/|\._)", name)]
        for name in names:
            member = PurePosixPath(name)
            if folder := re.match(r"(?i)(.*\.gdb)/", name):
                member, prefix, start = PurePosixPath(folder[1]), "", b""
            elif member.suffix.lower() in _FILE_SUFFIXES:
                with opened.open(name) as file:
                    start = file.read(4096)
                if member.suffix.lower() == ".json" and b'"features"' not in start:
                    continue  # a description of the download
                prefix = _prefix(start, name, f"{name} in {origin}")
            else:
                continue
            sources[member] = VectorSource(
                f"{prefix}/vsizip/{{{archive}}}/{member}",
                str(member.with_suffix("")),
                start,
                _has_code_page(member, lambda beside: str(beside) in names),
            )
    if not sources:
        message = f"{origin} is in a format that spatialfit does not read: it holds no GIS layer"
        raise DataError(message, remedy="Unpack it, and name the table or raster in it.")
    return list(sources.values())


def _prefix(start: bytes, name: str, origin: str) -> str:
    """What to put before the name of a file that starts so. Raises DataError if it is unlisted."""
    if not is_virtual(start, VECTOR_VRT):
        for pattern, prefix in _SIGNATURES:
            if pattern.match(start):
                return prefix
        if name.lower().endswith(".dbf") and b"\0" in start[:32]:
            return ""
    if network_is_allowed():
        return ""
    raise DataError(
        f"cannot read {origin}: it is in none of the GIS formats that spatialfit reads",
        remedy="Export it again, as GeoPackage. A file that names remote sources is not read. "
        + NETWORK_REMEDY,
    )


def _has_code_page(path: Path | PurePosixPath, exists: Callable[[str], bool]) -> bool:
    return any(exists(str(path.with_suffix(suffix))) for suffix in (".cpg", ".CPG"))


def _verbatim(path: Path) -> str:
    """The name to give pyogrio, through GDAL's read-only cache where a plain path does harm.

    pyogrio cuts a plain path at `!`, as for an archive, and GDAL writes a schema beside a GML file.
    """
    if re.search("[!;?]", str(path)) or path.suffix.lower() == ".gml":
        return f"/vsicached?file={quote(path.as_posix())}"
    return str(path)

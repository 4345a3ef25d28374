"""Find the files behind a GDAL virtual data set (VRT), and refuse sources that are not local.

GDAL knows a VRT by its content, whatever its name, and opens its sources with any driver. So each
source is checked here before GDAL sees the VRT.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from spatialfit.data.offline import NETWORK_REMEDY, not_local
from spatialfit.errors import DataError

RASTER_VRT, VECTOR_VRT = b"<VRTDataset", b"<OGRVRTDataSource"
_HEADER_BYTES = 4096  # GDAL tells formats apart by the first 1,024
# The elements, attributes, metadata keys and arguments whose value is a data set.
_SOURCE_KEY = re.compile(
    r"(?i)sourcefilename|sourcedataset|srcdatasource|dempath|[xy]_dataset|.*dataset_filename.*"
)
# A file, with what GDAL's names put around it to pick a variable or a member of an archive.
_WRAPPERS = tuple(
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r'(?P<before>(?:NETCDF|HDF5|HDF4_\w+:\w+|ZARR):")(?P<file>[^"]+)(?P<after>".*)',
        r"(?P<before>(?:NETCDF|HDF5|GPKG):)(?P<file>(?:[a-z]:)?[^:\"]+)(?P<after>:[\w/ .-]+)",
        r"(?P<before>GTIFF_DIR:[0-9]+:|CSV:|/vsigzip/)(?P<file>.+)(?P<after>)",
        r"(?P<before>/vsi(?:zip|tar)/\{?)(?P<file>.+?\.(?:zip|tar|tgz|tar\.gz))(?P<after>\}?/.+)",
        r"(?P<before>)(?P<file>.+)(?P<after>)",
    )
)


def first_bytes(path: str | Path) -> bytes:
    """The start of a file; nothing for a folder, or a file that cannot be read."""
    try:
        with Path(path).open("rb") as file:
            return file.read(_HEADER_BYTES)
    except (OSError, ValueError):
        return b""


def is_virtual(start: bytes, marker: bytes) -> bool:
    """Whether GDAL would take a file that starts so for the kind of VRT that has this `marker`."""
    return marker in start.partition(b"\0")[0]


def local_sources(path: Path, marker: bytes, origin: str) -> Iterator[str]:
    """GDAL's name for each source of a VRT, with nested VRTs replaced by their own sources.

    A file of raw cells, which no driver opens, is checked but not listed.

    Raises:
        DataError: A source is not a file on this computer, or a VRT cannot be parsed.
    """
    pending, seen = [path], {os.path.realpath(path)}
    while pending:
        vrt = pending.pop()
        for name, is_relative, is_raw in dict.fromkeys(_named_sources(vrt, origin)):
            parts = next(filter(None, (wrapper.fullmatch(name) for wrapper in _WRAPPERS)), None)
            # The prefixes are those of GDAL's own file systems, and of a share on Windows.
            if parts is None or re.match(r"/vsi|[/\\]{2}|.*://", parts["file"]):
                raise not_local(origin, name)
            file = (vrt.parent if is_relative else Path.cwd()) / parts["file"]
            if not os.path.exists(file):  # noqa: PTH110 (Path.exists raises on a long name)
                if re.match(r"\w\w+:|[<{]", parts["file"]):  # a connection, or a definition
                    raise not_local(origin, name)
                message = f"{origin} takes its data from {file}, which does not exist"
                raise DataError(message, remedy="Put it there, or build the VRT again.")
            if is_raw:
                continue
            if not is_virtual(first_bytes(file), marker):
                yield f"{parts['before']}{file}{parts['after']}"
            elif (real := os.path.realpath(file)) not in seen:
                seen.add(real)
                pending.append(file)


def _named_sources(vrt: Path, origin: str) -> Iterator[tuple[str, bool, bool]]:
    """Each source as it is written, whether it is relative to the VRT, and whether it is raw.

    GDAL ignores the case of names, and accepts an attribute in place of an element.
    """
    try:
        root = ElementTree.parse(vrt).getroot()
    except (ElementTree.ParseError, OSError, LookupError, ValueError) as error:
        message = f"cannot read {vrt} as a VRT: {error}"
        raise DataError(message, remedy="Build it again, or export it as one file.") from error
    raw_bands = root.iterfind("VRTRasterBand[@subClass='VRTRawRasterBand']")
    raw = {child for band in raw_bands for child in band}
    for element in root.iter():
        tag = element.tag.rpartition("}")[2].casefold()
        attributes = {key.casefold(): value for key, value in element.attrib.items()}
        if "srcsql" in (tag, *attributes):
            message = f"{origin} selects its data by SQL, which can name remote sources"
            raise DataError(message, remedy=NETWORK_REMEDY)
        key = (
            attributes.get("key", attributes.get("name", "")) if tag in ("mdi", "argument") else tag
        )
        if _SOURCE_KEY.fullmatch(key):
            flag = attributes.get("relativetovrt", "1" if key != tag or element in raw else "0")
            is_relative = flag.casefold() not in ("0", "no", "false", "off")
            yield (element.text or "").strip(), is_relative, element in raw
        for key, value in attributes.items():
            if _SOURCE_KEY.fullmatch(key):
                yield value, False, False

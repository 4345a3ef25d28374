"""Keep the libraries that read maps from using the network.

A model file may come from anyone, and the files beside it can tell GDAL or PROJ to fetch an
address: a mosaic's source, a mask, a schema, a linked reference system, a datum grid. The readers
open only formats that hold their own data. As a second line of defence, every call into those
libraries runs within `offline()`.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from spatialfit.errors import DataError, Span

_PERMISSION = "SPATIALFIT_ALLOW_NETWORK"
NETWORK_REMEDY = (
    f"Download the data, and name the local file. If you trust the files, set {_PERMISSION}=1 "
    "to let them use the network."
)

# GDAL has no switch for its network. But it, PROJ and NetCDF all use libcurl, which fails before
# it resolves a name or opens a socket if its proxy cannot be parsed.
_NO_PROXY = "offline://"
_PROXIES = ("http_proxy", "https_proxy", "ftp_proxy", "all_proxy")
_ENVIRONMENT: dict[str, str | None] = {
    **dict.fromkeys((*_PROXIES, "GDAL_HTTP_PROXY", "GDAL_HTTPS_PROXY"), _NO_PROXY),
    **dict.fromkeys(("no_proxy", "NO_PROXY")),  # the hosts that would be reached directly
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",  # /vsicurl and its kin open this name only
    "GDAL_HTTP_MAX_RETRY": "0",
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GML_DOWNLOAD_SCHEMA": "NO",
    "GML_DOWNLOAD_WFS_SCHEMA": "NO",
    "GML_SKIP_RESOLVE_ELEMS": "ALL",
}


class _Override:
    """Changes to the process's environment, which last until the last thread is done with them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._earlier: dict[str, str | None] = {}

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._earlier = {name: os.environ.get(name) for name in _ENVIRONMENT}
                _set_environment(_ENVIRONMENT)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                _set_environment(self._earlier)


_OVERRIDE = _Override()


def _set_environment(values: dict[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def network_is_allowed() -> bool:
    """Whether the user has lifted the ban. A model file has no way to do so."""
    return os.environ.get(_PERMISSION) == "1"


@contextmanager
def offline() -> Iterator[None]:
    """Make GDAL's requests fail within the block. Keep it short: it affects every thread."""
    if network_is_allowed():
        yield
    else:
        with _OVERRIDE:
            yield


@contextmanager
def local_grids_only() -> Iterator[None]:
    """Make pyproj choose and apply transformations without downloading datum grids."""
    from pyproj import network

    if network_is_allowed() or not network.is_network_enabled():  # type: ignore[attr-defined]
        yield
        return
    network.set_network_enabled(False)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        network.set_network_enabled(True)  # type: ignore[attr-defined]


def not_local(origin: str, source: str, span: Span | None = None) -> DataError:
    """The error for a file that takes its data from anything but a file on this computer."""
    message = f"{origin} takes its data from {source[:200]!r}, which is no local file"
    return DataError(message, span, f"A model may not read remote sources. {NETWORK_REMEDY}")

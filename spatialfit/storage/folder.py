"""The folder of a saved fit: the names of its files, and how a new fit replaces an earlier one.

The folder may hold the user's own files too, even under a name that we use, such as map.png. So a
file is replaced or removed only if its first bytes show that spatialfit wrote it.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from spatialfit.diagnostic import Diagnostic
from spatialfit.files import replace_set

RESULT_FILE = "fit.json"
FIGURE_NAMES = (
    "influence",
    "response",
    "agreement",
    "map",
    "surface",
    "profiles",
    "residuals",
    "variogram",
    "random",
)
FILE_NAMES = (
    RESULT_FILE,
    "estimates.csv",
    "fitted.csv",
    "curves.csv",
    "reach.csv",
    "response.csv",
    *(f"{name}.png" for name in FIGURE_NAMES),
)
PNG_SOFTWARE = "spatialfit"  # the "Software" text in the header of our figures
# Users' scripts read these files, so a fit that has one writes it whatever was there.
_ALWAYS_WRITTEN = (RESULT_FILE, "estimates.csv", "fitted.csv", "curves.csv")
_CSV_HEADINGS = {
    "curves.csv": b"table,level,distance,",
    "reach.csv": b"table,level,within_50,",
    "response.csv": b"covariate,value,predicted,",
}
_HEADER_BYTES = 256  # enough for a PNG's software and resolution, which precede its pixels
# The first release's figures name no software, and are known by their 5118 dots a metre.
_FIRST_RELEASE_RESOLUTION = b"pHYs" + (5118).to_bytes(4) * 2


def replace_fit(folder: Path, files: Mapping[str, bytes]) -> list[Diagnostic]:
    """Write `files` (contents by name) and remove the rest of an earlier fit's: all, or nothing.

    Returns a warning for each file that was not written because the user has one of that name.
    """
    present = [name for name in FILE_NAMES if (folder / name).is_file()]
    users_files = [name for name in present if not _is_ours(folder / name)]
    blocked = [name for name in users_files if name in files and name not in _ALWAYS_WRITTEN]
    # fit.json comes last, so that it is there only when the whole set is.
    written = sorted(files.keys() - blocked, key=lambda name: (name == RESULT_FILE, name))
    stale = [folder / name for name in present if name not in files and name not in users_files]
    replace_set({folder / name: files[name] for name in written}, stale)
    return [
        Diagnostic(
            "file-not-saved",
            f"{folder / name} is not from spatialfit, so it was left as it is and ours was not "
            "saved",
            "Rename it, or choose another folder",
        )
        for name in blocked
    ]


def _is_ours(path: Path) -> bool:
    """Whether a file with one of the `FILE_NAMES` looks as if spatialfit wrote it."""
    try:
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
    except OSError:
        return False
    if path.suffix != ".png":
        return header.startswith(_CSV_HEADINGS.get(path.name, b""))
    if b"Software" in header:
        return f"Software\0{PNG_SOFTWARE}".encode() in header
    return _FIRST_RELEASE_RESOLUTION in header and path.with_name(RESULT_FILE).exists()

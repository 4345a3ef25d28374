"""The folder of a saved fit: which files are ours, and how one fit takes another's place."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from spatialfit.files import replace_set

RESULT = "fit.json"
FIGURES = (
    "influence",
    "agreement",
    "map",
    "surface",
    "profiles",
    "residuals",
    "variogram",
    "random",
)
NAMES = (
    RESULT,
    "estimates.csv",
    "fitted.csv",
    "curves.csv",
    "reach.csv",
    *(f"{x}.png" for x in FIGURES),
)
SOFTWARE = "spatialfit"  # as our figures name their maker
_HEADINGS = {"curves.csv": b"table,level,distance,", "reach.csv": b"table,level,within_50,"}
_START = 256  # bytes; a PNG names its maker and its resolution before its picture
_UNSIGNED = b"pHYs" + (5118).to_bytes(4) * 2  # the first release's figures: 130 dots an inch


def _is_ours(path: Path) -> bool:
    """Whether a file that bears one of our names was written by us."""
    try:
        with path.open("rb") as file:
            start = file.read(_START)
    except OSError:
        return False
    if path.suffix != ".png":
        return start.startswith(_HEADINGS.get(path.name, b""))
    unsigned = _UNSIGNED in start and b"Software" not in start and path.with_name(RESULT).exists()
    return unsigned or f"Software\0{SOFTWARE}".encode() in start


def replace_fit(folder: Path, files: Mapping[str, bytes]) -> list[str]:
    """Put these files in the place of all of an earlier fit's. The result is warnings."""
    present = [name for name in NAMES if (folder / name).is_file()]
    foreign = [name for name in present if not _is_ours(folder / name)]
    # The fit's own names are promised, but anyone may have a picture called map.png.
    spared = [name for name in foreign if name in files and name != "curves.csv"]
    written = sorted(files.keys() - spared, key=lambda name: (name == RESULT, name))
    stale = [folder / name for name in present if name not in files and name not in foreign]
    replace_set({folder / name: files[name] for name in written}, stale)
    return [
        f"{folder / name} is not from spatialfit, so it was left as it is and ours was not saved. "
        "Rename it, or choose another folder"
        for name in spared
    ]

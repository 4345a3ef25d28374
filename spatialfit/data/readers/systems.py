"""The setting `with crs = ...`: the reference system of a file that names none."""

from __future__ import annotations

import re
from typing import Any

from spatialfit.data.readers.request import Request
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import ModelError


def with_stated_system(own: Any, origin: str, request: Request, warnings: list[Diagnostic]) -> Any:
    """The file's `own` system, or failing that the model's, in a form that pyproj reads.

    The file's own comes first, so that `--data` can put a GIS layer in the place of a CSV file.
    """
    if "crs" not in request.settings:
        return own
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    text, span = request.settings["crs"]
    remedy = 'Give its code, as in: with crs = "EPSG:5070". WKT and PROJ strings also work.'
    try:
        stated = CRS.from_user_input(text)
    except CRSError as error:
        raise ModelError(f"unknown reference system '{text[:200]}'", span, remedy) from error
    # PROJ takes any word for the system with the most similar name.
    is_definition = re.search(r"[:=\[{]|^\s*[0-9]+\s*$", text)
    if not is_definition and _letters(stated.name) != _letters(text):
        raise ModelError(f"unknown reference system '{text[:200]}'", span, remedy)
    if not (stated.is_geographic or stated.is_projected):
        raise ModelError(f"{stated.name} is no reference system of a map", span, remedy)
    try:
        named = None if own is None else CRS.from_user_input(own)
    except CRSError:
        named = None
    is_placed = named is not None and (named.is_geographic or named.is_projected)
    if named is None or not is_placed or "undefined" in named.name.lower():
        return stated.to_wkt()
    if not named.equals(stated, ignore_axis_order=True):
        message = f"{origin} says that it is in {named.name}, which is used and not {stated.name}"
        remedy = "If the file is wrong, assign it the right system in a GIS. If not, remove 'crs'."
        warnings.append(Diagnostic("crs-not-used", message, remedy))
    return own


def _letters(name: str) -> str:
    return re.sub(r"\W", "", name).casefold()

"""Check and tidy the arguments of the public functions."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from spatialfit.errors import UsageError

PathLike = str | os.PathLike[str]


def as_text(settings: Mapping[str, object] | None) -> dict[str, str]:
    """The settings with their keys and values as text, as a command line would give them."""
    return {str(key): str(value) for key, value in (settings or {}).items()}


def supplied_tables(data: Mapping[str, Any] | None, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The tables that a caller gave in `data` or as keywords. A keyword wins over `data`."""
    return {**(data or {}), **keywords}


def check_number(name: str, value: object, least: float, below: float = math.inf) -> None:
    """Raise UsageError unless `value` is None, or a number with `least <= value < below`."""
    if value is not None and not (isinstance(value, Real) and least <= float(value) < below):
        upper = "" if math.isinf(below) else f" and below {below:g}"
        raise UsageError(
            f"{name} is {value!r}", remedy=f"Give a number of at least {least:g}{upper}."
        )


def check_count(name: str, value: object, least: int) -> None:
    """Raise UsageError unless `value` is None, or a whole number of at least `least`."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise UsageError(f"{name} is {value!r}", remedy=f"Give a whole number of at least {least}.")

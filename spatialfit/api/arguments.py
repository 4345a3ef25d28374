"""Check the arguments that the Python functions and the command line have in common."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from numbers import Integral, Real

from spatialfit.errors import UsageError

PathLike = str | os.PathLike[str]


def as_text(settings: Mapping[str, object] | None) -> dict[str, str]:
    return {str(key): str(value) for key, value in (settings or {}).items()}


def check_number(name: str, value: object, least: float, below: float = math.inf) -> None:
    if value is not None and not (isinstance(value, Real) and least <= float(value) < below):
        upper = "" if math.isinf(below) else f" and below {below:g}"
        raise UsageError(
            f"{name} is {value!r}", remedy=f"Give a number of at least {least:g}{upper}."
        )


def check_count(name: str, value: object, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise UsageError(f"{name} is {value!r}", remedy=f"Give a whole number of at least {least}.")

"""Shape one value for each parameter like `estimates` in the JSON: by name, then by level."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from spatialfit.compiler.parameters import Parameters


def plain(value: Any) -> Any:
    """A number as JSON can hold it: None unless it is finite."""
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    return value


def nested(parameters: Parameters, values: Iterable[Any]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for item, value in zip(parameters.items, values):
        *path, last = (item.estimate.name, *item.levels)
        place = result
        for key in path:
            place = place.setdefault(key, {})
        place[last] = plain(value)
    return result

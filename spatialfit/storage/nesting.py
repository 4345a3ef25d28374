"""Put numbers in the form that the JSON result gives them: finite, and nested by name and level."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from spatialfit.compiler.parameters import Parameters


def json_safe(value: Any) -> Any:
    """A value that JSON can hold. A float that is not finite becomes None, and -0.0 becomes 0.0."""
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    return value


def nested(parameters: Parameters, values: Iterable[Any]) -> dict[str, Any]:
    """One value for each parameter, by name and then by level: `{"a": 1.5, "b": {"oak": 2.0}}`.

    Values beyond the last parameter are ignored.
    """
    tree: dict[str, Any] = {}
    for parameter, value in zip(parameters.items, values):
        *outer_keys, last_key = (parameter.estimate.name, *parameter.levels)
        branch = tree
        for key in outer_keys:
            branch = branch.setdefault(key, {})
        branch[last_key] = json_safe(value)
    return tree

"""Find a criterion by the name that a model file gives it."""

from __future__ import annotations

from spatialfit.criteria.base import Criterion
from spatialfit.errors import UsageError
from spatialfit.plugins import load_plugin, registered


def criterion_names() -> list[str]:
    return list(registered("criteria"))


def criterion_class(name: str) -> type[Criterion]:
    found = load_plugin("criteria", name)
    if not (isinstance(found, type) and issubclass(found, Criterion)):
        remedy = "Its entry point must name a subclass of spatialfit.criteria.Criterion."
        raise UsageError(f"the plugin '{name}' is no criterion", remedy=remedy)
    return found

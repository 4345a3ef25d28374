"""Find a criterion by the name that a model file gives it."""

from __future__ import annotations

from spatialfit.criteria.base import Criterion
from spatialfit.errors import UsageError
from spatialfit.plugins import load_plugin, registered


def criterion_names() -> list[str]:
    """The names of all registered criteria, the plugins' included."""
    return list(registered("criteria"))


def criterion_class(name: str) -> type[Criterion]:
    """The class for one of `criterion_names`; a `UsageError` if its plugin is broken."""
    loaded = load_plugin("criteria", name)
    if not (isinstance(loaded, type) and issubclass(loaded, Criterion)):
        remedy = "Its entry point must name a subclass of spatialfit.criteria.Criterion."
        raise UsageError(f"the plugin '{name}' is no criterion", remedy=remedy)
    return loaded

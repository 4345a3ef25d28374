"""Find backends, writers, form libraries and functions through entry points."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

from spatialfit.errors import UsageError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint


@cache
def registered(kind: str) -> dict[str, EntryPoint]:
    """The entry points of the group `spatialfit.<kind>` by name, none of them imported yet."""
    from importlib.metadata import entry_points

    found = entry_points(group=f"spatialfit.{kind}")
    # Ours come last, so that no other package can take over a built-in name.
    ordered = sorted(found, key=lambda entry: entry.module.partition(".")[0] == "spatialfit")
    return dict(sorted({entry.name: entry for entry in ordered}.items()))


def load_plugin(kind: str, name: str) -> Any:
    """Import one registered object."""
    entry = registered(kind)[name]
    try:
        return entry.load()
    except Exception as error:
        raise UsageError(
            f"the plugin '{name}' ({entry.value}) could not be loaded: {error}",
            remedy="Reinstall or uninstall the package that provides it.",
        ) from error

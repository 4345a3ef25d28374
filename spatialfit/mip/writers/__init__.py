"""A `Program` becomes files. A writer is `write(program, path) -> the files written`.

Writers are found through the entry point group `spatialfit.writers`, named by file suffix.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from spatialfit.errors import UsageError
from spatialfit.plugins import load_plugin, registered

if TYPE_CHECKING:
    from spatialfit.mip.program import Program

CURVED_SUFFIX = ".mod"  # the one format that can hold a loss that is not linear or quadratic


def writer_for(path: Path) -> Callable[[Program, Path], list[Path]]:
    """The writer with the longest suffix that the file's name ends in."""
    known = registered("writers")
    fitting = [suffix for suffix in known if path.name.lower().endswith(f".{suffix}")]
    if not fitting:
        remedy = f"End its name in {', '.join('.' + suffix for suffix in known)}."
        raise UsageError(f"cannot tell which format {path} should have", remedy=remedy)
    writer: Callable[[Program, Path], list[Path]] = load_plugin("writers", max(fitting, key=len))
    return writer

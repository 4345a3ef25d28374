"""Write a `Program` as files. A writer is a function `write(program, path) -> files written`.

Writers are found through the entry point group `spatialfit.writers`, named by file suffix.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from spatialfit.errors import UsageError
from spatialfit.mip.program import Program
from spatialfit.plugins import load_plugin, registered

AMPL_SUFFIX = ".mod"  # the one format that can hold a loss that is not linear or quadratic


def writer_for(path: Path) -> Callable[[Program, Path], list[Path]]:
    """The writer with the longest suffix that the file's name ends in; else a `UsageError`."""
    known = registered("writers")
    matching = [suffix for suffix in known if path.name.lower().endswith(f".{suffix}")]
    if not matching:
        remedy = f"End its name in {', '.join('.' + suffix for suffix in known)}."
        raise UsageError(f"cannot tell which format {path} should have", remedy=remedy)
    writer: Callable[[Program, Path], list[Path]] = load_plugin("writers", max(matching, key=len))
    return writer

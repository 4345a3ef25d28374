"""A writer for `spatialfit compile -o FILE.npz`: the program's matrix alone."""

from pathlib import Path

from scipy.sparse import save_npz

from spatialfit.backends import Program


def write(program: Program, path: Path) -> list[Path]:
    """Write under another name first, so that a failure leaves an earlier file whole."""
    scratch = path.with_suffix(".part.npz")
    save_npz(scratch, program.matrix)
    scratch.replace(path)
    return [path]

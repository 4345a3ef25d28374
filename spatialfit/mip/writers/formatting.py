"""Stream long runs of text to a file, formatting whole arrays at once."""

from __future__ import annotations

import gzip
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.files import atomic_path
from spatialfit.mip.program import Program
from spatialfit.threads import in_order

_CHUNK = 60_000  # coefficients formatted at once


def write_stream(path: Path, pieces: Iterable[str | bytes]) -> None:
    """Write atomically, compressed if the name ends in .gz, with no date in the bytes."""
    with atomic_path(path) as scratch, scratch.open("wb") as raw:
        packed = path.suffix.lower() == ".gz"
        with gzip.GzipFile("", "wb", 4, raw, mtime=0) if packed else raw as file:
            for piece in pieces:
                file.write(piece.encode() if isinstance(piece, str) else piece)


def number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value) + 0.0).removesuffix(".0")


def derived_notes(program: Program, mark: str) -> Iterator[str]:
    """Comments that name the variables whose bounds are not the user's."""
    for p in program.layout.derived.bounds:
        yield f"{mark} The bounds of p_{p + 1} are derived from the data. An optimum meets them.\n"


def numbers(values: Floats) -> Any:
    """`number` for a whole array, several times faster."""
    import pyarrow

    return pyarrow.array(values + 0.0).cast(pyarrow.string())


def words(texts: Sequence[str]) -> Any:
    """An array whose `take(indexes)` gives a part for `joined`."""
    import pyarrow

    return pyarrow.array(texts, pyarrow.string())


def joined(*parts: Any) -> bytes:
    """Each entry's parts side by side, and the entries one after another."""
    import pyarrow.compute

    lines = pyarrow.compute.binary_join_element_wise(*parts, "")
    _, offsets, text = lines.buffers()
    return bytes(memoryview(text)[: np.frombuffer(offsets, np.int32)[len(lines)]]) if text else b""


def formatted(matrix: Any, text: Callable[[Ints, Ints, Ints, Floats], bytes]) -> Iterator[bytes]:
    """A compressed matrix as runs of `text(line, place in the line, other index, value)`."""

    def run(start: int) -> bytes:
        end = min(start + _CHUNK, matrix.nnz)
        lengths = np.diff(matrix.indptr.clip(start, end))
        line = np.repeat(np.arange(len(lengths)), lengths)
        place = np.arange(start, end) - matrix.indptr[line]
        return text(line, place, matrix.indices[start:end], matrix.data[start:end])

    starts = range(0, matrix.nnz, _CHUNK)
    return in_order(run, starts, len(starts))

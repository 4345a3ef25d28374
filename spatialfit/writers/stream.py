"""Stream long runs of text to a file, formatting whole arrays at once."""

from __future__ import annotations

import gzip
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.files import atomic_path

_CHUNK = 200_000  # coefficients formatted at once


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


def numbers(values: Floats) -> Any:
    """`number` for a whole array, several times faster."""
    import pyarrow

    return pyarrow.array(values + 0.0).cast(pyarrow.string())


def pick(words: Sequence[str], which: Ints) -> Any:
    import pyarrow

    return pyarrow.array(words, pyarrow.string()).take(which.astype(np.int64))


def joined(*parts: Any) -> bytes:
    """Each entry's parts side by side, and the entries one after another."""
    import pyarrow.compute

    lines = pyarrow.compute.binary_join_element_wise(*parts, "")
    _, offsets, text = lines.buffers()
    return bytes(memoryview(text)[: np.frombuffer(offsets, np.int32)[len(lines)]]) if text else b""


def chunks(matrix: Any) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
    """A compressed matrix in runs: each entry's line, place in its line, other index and value."""
    for start in range(0, matrix.nnz, _CHUNK):
        entries = np.arange(start, min(start + _CHUNK, matrix.nnz))
        line = np.searchsorted(matrix.indptr, entries, side="right") - 1
        yield line, entries - matrix.indptr[line], matrix.indices[entries], matrix.data[entries]

"""Format the numbers of a program as text, and stream that text to a file.

A matrix can have millions of coefficients, so they are formatted as whole arrays, by PyArrow.
A *string array* here is a PyArrow array of strings; its `take(indexes)` looks many up at once.
"""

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
        compress = path.suffix.lower() == ".gz"
        with (
            gzip.GzipFile("", "wb", compresslevel=4, fileobj=raw, mtime=0)
            if compress
            else raw as file
        ):
            for piece in pieces:
                file.write(piece.encode() if isinstance(piece, str) else piece)


def derived_bounds_comments(program: Program, mark: str) -> Iterator[str]:
    """Lines that begin with the comment `mark`, and name the variables with derived bounds."""
    for p in program.layout.derived.bounds:
        yield f"{mark} The bounds of p_{p + 1} are derived from the data. An optimum meets them.\n"


def format_number(value: float) -> str:
    """The shortest text that reads back as the same number. Adding 0.0 turns -0.0 into 0.0."""
    return repr(float(value) + 0.0).removesuffix(".0")


def format_numbers(values: Floats) -> Any:
    """A string array of the shortest texts that read back as the same numbers.

    It takes 0.23 microseconds a number against 0.6 for `format_number`, but 11 for a single one.
    """
    import pyarrow

    return pyarrow.array(values + 0.0).cast(pyarrow.string())


def string_array(texts: Sequence[str]) -> Any:
    import pyarrow

    return pyarrow.array(texts, pyarrow.string())


def concatenate(*parts: Any) -> bytes:
    """The first entry of every part, then the second of every part, and so on, as one text.

    Parts are string arrays of one length. A plain string among them is repeated.
    """
    import pyarrow.compute

    entries = pyarrow.compute.binary_join_element_wise(*parts, "")
    # A string array holds its entries end to end in one buffer, which is the text wanted.
    _, offsets, text = entries.buffers()
    if not text:
        return b""
    length = np.frombuffer(offsets, np.int32)[len(entries)]
    return bytes(memoryview(text)[:length])


def format_matrix(
    matrix: Any, format_entries: Callable[[Ints, Ints, Ints, Floats], bytes]
) -> Iterator[bytes]:
    """The text of a sparse matrix's entries, in chunks that are formatted on several threads.

    For a CSR matrix, `format_entries` gets four arrays: each entry's row, its place among that
    row's entries, its column and its value. For a CSC matrix, rows and columns change places.
    """

    def format_chunk(start: int) -> bytes:
        end = min(start + _CHUNK, matrix.nnz)
        entries_by_row = np.diff(matrix.indptr.clip(start, end))
        row = np.repeat(np.arange(len(entries_by_row)), entries_by_row)
        place = np.arange(start, end) - matrix.indptr[row]
        return format_entries(row, place, matrix.indices[start:end], matrix.data[start:end])

    starts = range(0, matrix.nnz, _CHUNK)
    return in_order(format_chunk, starts, len(starts))

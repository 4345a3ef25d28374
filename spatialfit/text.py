"""Numbers and tables as plain text, for a terminal."""

from __future__ import annotations

from collections.abc import Sequence

from spatialfit.errors import printable


def number(value: float | None, digits: int = 6) -> str:
    """So many significant digits, or a dash for no value."""
    return "-" if value is None else f"{value:.{digits}g}"


def aligned(rows: Sequence[Sequence[str]], left: int = 1, right: int = 99) -> str:
    """A table whose columns from `left` up to `right` are flush right, and the others left."""
    clean = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*clean)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if left <= i < right else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths))
        ).rstrip()
        for row in clean
    )

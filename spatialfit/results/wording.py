"""A result in plain words and aligned columns, for a terminal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from spatialfit.criteria.registry import criterion_class
from spatialfit.errors import counted, printable


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def verdict(result: Mapping[str, Any]) -> str:
    """What the status promises, from a result's JSON keys."""
    status, bound = result["status"], number(result["bound"], 8)
    if status == "optimal":
        gap = f", to within a relative gap of {result['gap']:g}" if "gap" in result else ""
        return f"Proven best fit: no other point of the grid fits better{gap}."
    if status == "refined":
        return (
            "The best point of an automatic grid was proven, then refined continuously. "
            "The proof covers the grid only."
        )
    if status == "local":
        if "starts" not in result:
            return "The best fit that was found. Nothing is proven."
        return (
            f"The best of {counted(result['starts'], 'local start')}; "
            f"{result['starts_at_best']} reached it. Nothing is proven."
        )
    cause = "Stopped at the time limit" if status == "time_limit" else "Stopped by Ctrl-C"
    return f"{cause}: this is the best fit so far, not proven. None has an objective below {bound}."


def figures(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    called = criterion_class(result["criterion"]).wording
    left_out = f" ({result['points_left_out']:,} left out)" if result["points_left_out"] else ""
    return [
        ("Objective", f"{number(result['objective'], 8)} ({called})"),
        ("Points", f"{result['points']:,}{left_out}"),
        ("R²", number(result["r_squared"], 4)),
        ("RMSE", number(result["rmse"], 4)),
        ("AICc", number(result["aicc"])),
        ("Backend", f"{result['backend']}, {result['seconds']:.2f} s"),
    ]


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


def estimate_rows(table: Mapping[str, Sequence[Any]], level: float | None) -> list[list[str]]:
    """The table of estimates as text, with a heading row."""
    interval = [f"{level:.0%} interval"] if level else []
    rows = [["Estimate", "Level", "Value", "Std. error", *interval, ""]]
    for i, name in enumerate(table["estimate"]):
        ends = (
            [f"{number(table['lower'][i], 4)} to {number(table['upper'][i], 4)}"] if level else []
        )
        value, error = number(table["value"][i]), number(table["std_error"][i], 3)
        rows.append([name, table["level"][i], value, error, *ends, table["note"][i]])
    return rows

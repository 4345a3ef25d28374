"""Warnings about points that are left out of a fit, or that are placed by default."""

from __future__ import annotations

from spatialfit.arrays import Ints, Mask
from spatialfit.data.table import Table
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import counted


def placed_at_origin(points: Table) -> Diagnostic:
    return Diagnostic(
        "points-at-origin",
        f"{points.origin} has no columns x and y, so each point is put at its plot's origin",
    )


def outside_boundary(points: Table, rows: Mask) -> Diagnostic:
    return Diagnostic(
        "outside-boundary",
        f"{points.origin}: left out {counted(int(rows.sum()), 'point')} outside the boundary, "
        f"in {points.rows_text(rows)}",
        "If they were measured inside it, check their coordinates.",
    )


def in_margin(rows: Mask, margin: float) -> Diagnostic:
    return Diagnostic(
        "in-margin",
        f"left out {counted(int(rows.sum()), 'point')} in the margin, "
        f"within {margin:g} of the boundary",
    )


def empty_mean(points: Table, rows: Ints, objects_name: str) -> Diagnostic:
    return Diagnostic(
        "empty-mean",
        f"{points.origin}: left out {counted(len(rows), 'point')} for which the mean over "
        f"{objects_name} has nothing to average: {points.rows_text(rows)}",
        "To keep them, widen the mean's reach, or give them a value with 'if sum(...) > 0'.",
    )

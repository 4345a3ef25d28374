"""`by COLUMN, ...`: which plot each row is in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.data.cells import Labels
from spatialfit.data.loading import table_specs
from spatialfit.data.table import Table
from spatialfit.language.model import Model


def plot_columns(model: Model) -> tuple[str, ...]:
    """The columns that part the points into plots, each with coordinates of its own."""
    mapped = (spec for spec in table_specs(model)[1:] if spec.place.kind != "distance")
    return tuple(dict.fromkeys(column for spec in mapped for column in spec.by_columns))


def plots_of(table: Table, columns: Sequence[str]) -> Labels:
    """Each row's plot, named like `A, 2019`. With no columns, all are in the one plot ''."""
    if len(columns) < 2:
        return table.labels(columns[0]) if columns else Labels(np.zeros(len(table), np.intp), ("",))
    parts = [table.labels(column) for column in columns]
    codes = combined([part.codes for part in parts])
    found, first = np.unique(codes, return_index=True)
    rows = first[found >= 0]
    return Labels(codes, tuple(", ".join(p.names[p.codes[row]] for p in parts) for row in rows))


def shared_plots(points: Table, objects: Table, columns: Sequence[str]) -> tuple[Ints, Ints]:
    """Codes for both tables that are equal just where every column's labels are."""
    parts = []
    for column in columns:
        ours, theirs = points.labels(column), objects.labels(column)
        position = {name: code for code, name in enumerate(ours.names)}
        parts.append(
            np.r_[ours.codes, theirs.spread([position.get(n, -1) for n in theirs.names], -1)]
        )
    codes = combined(parts)
    return codes[: len(points)], codes[len(points) :]


def combined(parts: Sequence[Ints]) -> Ints:
    """One code for each combination of codes, and -1 where any of them is."""
    codes = parts[0]
    for part in parts[1:]:
        known = (codes >= 0) & (part >= 0)
        joint = (codes * (part.max(initial=0) + 1) + part)[known]
        codes = np.full(len(part), -1)
        codes[known] = np.unique(joint, return_inverse=True)[1]
    return codes

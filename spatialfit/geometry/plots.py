"""Which plot each row is in. A clause `by COLUMN, ...` pairs only rows of the same plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.data.cells import Labels
from spatialfit.data.loading import table_specs
from spatialfit.data.readers.raster import RasterSheet
from spatialfit.data.table import Table
from spatialfit.geometry.indexing import combine_codes
from spatialfit.language.model import Model


def plot_columns(model: Model, tables: Mapping[str, Table]) -> tuple[str, ...]:
    """The columns that divide the points into plots, each with coordinates of its own.

    Those that choose a raster's file or band do not.
    """
    mapped = (
        spec
        for spec in table_specs(model)[1:]
        if spec.place.kind != "distance" and not isinstance(tables[spec.name].sheet, RasterSheet)
    )
    return tuple(dict.fromkeys(column for spec in mapped for column in spec.by_columns))


def plots_of(table: Table, columns: Sequence[str]) -> Labels:
    """Each row's plot, named like `A, 2019`. With no columns, all are in the one plot ''."""
    if not columns:
        return Labels(np.zeros(len(table), np.intp), ("",))
    labels = [table.labels(column) for column in columns]
    if len(labels) == 1:
        return labels[0]
    codes = combine_codes([column.codes for column in labels])
    distinct, first_rows = np.unique(codes, return_index=True)
    names = (
        ", ".join(column.names[column.codes[row]] for column in labels)
        for row in first_rows[distinct >= 0]
    )
    return Labels(codes, tuple(names))


def shared_plots(points: Table, objects: Table, columns: Sequence[str]) -> tuple[Ints, Ints]:
    """A code for each point and for each object, equal where their labels agree in all `columns`.

    An object gets -1 if it has a label that no point has.
    """
    stacked = []
    for column in columns:
        point_labels, object_labels = points.labels(column), objects.labels(column)
        code_of = {name: code for code, name in enumerate(point_labels.names)}
        translated = [code_of.get(name, -1) for name in object_labels.names]
        stacked.append(np.r_[point_labels.codes, object_labels.spread(translated, -1)])
    codes = combine_codes(stacked)
    return codes[: len(points)], codes[len(points) :]

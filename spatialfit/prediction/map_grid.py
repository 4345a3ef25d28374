"""A map to predict on: its cells, and a table of points at their centres."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data import loading
from spatialfit.data.table import Sheet
from spatialfit.errors import UsageError, some
from spatialfit.geometry.places import as_columns
from spatialfit.geometry.reference import Places
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.prediction.points import Prediction, covariates, identifiers

_MOST_CELLS = 20_000_000  # their coordinates and predictions take a few gigabytes
_NOBODY = "(a map cell)"  # a label that no table has
_ROUNDING = 1e-9  # of a cell: an extent that is a whole number of cells gets no more


@dataclass(frozen=True, eq=False)
class Raster:
    """`transform` takes (column, row, 1), counted from the corner, to x and y in `crs`."""

    transform: Floats
    rows: int
    columns: int
    crs: Any = None

    @classmethod
    def covering(cls, extent: tuple[float, ...], step: float, crs: Any = None) -> Raster:
        """Square cells in rows from north to south."""
        left, bottom, right, top = checked_extent(extent)
        if not 0 < step < math.inf:
            raise UsageError("this map is empty", remedy="Give a cell size above 0.")
        sides = [max(1.0, span / step - _ROUNDING) for span in (top - bottom, right - left)]
        check_size(sides[0] * sides[1])
        rows, columns = map(math.ceil, sides)
        transform = np.array([[step, 0, left], [0, -step, bottom + rows * step]], dtype=float)
        return cls(transform, rows, columns, crs)

    def centres(self) -> Floats:
        rows, columns = np.ogrid[0.5 : self.rows, 0.5 : self.columns]
        return np.column_stack([(a * columns + b * rows + c).ravel() for a, b, c in self.transform])

    def image(self, prediction: Prediction) -> Floats:
        """The predictions as rows of cells; NaN where there is none."""
        cells = np.full(self.rows * self.columns, np.nan)
        cells[prediction.points.kept] = prediction.values
        return cells.reshape(self.rows, self.columns)


def checked_extent(extent: tuple[float, ...]) -> tuple[float, ...]:
    if (
        len(extent) != 4
        or not np.isfinite(extent).all()
        or extent[0] > extent[2]
        or extent[1] > extent[3]
    ):
        raise UsageError("this map is empty", remedy="Give an extent of XMIN YMIN XMAX YMAX.")
    return extent


def check_size(cells: float) -> None:
    if cells > _MOST_CELLS:
        message = f"the map would have {cells:.3g} cells, above {_MOST_CELLS:,}"
        raise UsageError(message, remedy="Use larger cells, or a smaller --extent.")


def cell_sheet(model: Model, cells: Places, held: Mapping[str, Any]) -> Sheet:
    """A points table of these cells. Any other column has one value, or an array of them."""
    if any(spec.place.kind == "distance" for spec in loading.table_specs(model)):
        remedy = "Predict at a table of points, with the distances measured from each."
        raise UsageError("this model has measured distances, not a map", remedy=remedy)
    constants = dict.fromkeys([*identifiers(model), *_random_only(model)], _NOBODY) | dict(held)
    if lacking := [name for name in covariates(model) if name not in constants]:
        remedy = f"Give each one value for the whole map: --at {lacking[0]}=VALUE."
        raise UsageError(f"the model needs {some(lacking)} at each point", remedy=remedy)
    columns: dict[str, Any] = dict(as_columns(model.points.place, cells.xy))
    count = len(cells.xy)
    for name, value in constants.items():
        columns.setdefault(name, value if isinstance(value, np.ndarray) else [value] * count)
    sheet = Sheet("the map", list(columns), list(columns.values()), np.arange(count) + 1, "cell")
    if (
        cells.crs is not None
        and model.points.place.kind == "plane"
        and loading.needs_places(model, model.points)
    ):
        import shapely

        sheet.geometry, sheet.crs = shapely.points(cells.xy), cells.crs
    return sheet


def _random_only(model: Model) -> list[str]:
    """Columns that only pick a random estimate's level. A map is of an average one by default."""
    random = {name for name, estimate in model.estimates.items() if estimate.random}
    users = [n for n in model.prediction.walk() if not (isinstance(n, e.Ref) and n.name in random)]
    needed = {c.name for node in users for c in node.children if isinstance(c, e.Column)}
    needed.update(*(spec.by_columns for spec in model.objects.values()))
    own = {column.name for name in random for column in model.estimates[name].per}
    return [name for name in covariates(model) if name in own - needed]

"""The cells of a map to predict on, and a table of points at their centres."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data import loading
from spatialfit.data.sheet import Sheet
from spatialfit.errors import UsageError, some
from spatialfit.geometry.coordinates import as_columns
from spatialfit.geometry.places import Places
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.prediction.points import Prediction, covariates, identifiers

_MOST_CELLS = 20_000_000  # their coordinates and predictions take a few gigabytes
_UNSEEN_LABEL = "(a map cell)"  # a label that no table has, so it matches no object and no level
_ROUNDING = 1e-9  # of a cell: an extent this little over a whole number of cells gets no more


@dataclass(frozen=True, eq=False)
class MapGrid:
    """The layout of a map's cells. It holds no values.

    Attributes:
        transform: (2, 3). The affine map from (column, row, 1), counted from the corner of the
            first cell, to x and y.
        rows: The number of rows of cells.
        columns: The number of columns.
        crs: The reference system of x and y, as a pyproj CRS; None if there is none.
    """

    transform: Floats
    rows: int
    columns: int
    crs: Any = None

    @classmethod
    def covering(cls, extent: tuple[float, ...], cell_size: float, crs: Any = None) -> MapGrid:
        """Square cells, in rows from north to south, over `extent`: (xmin, ymin, xmax, ymax)."""
        left, bottom, right, top = checked_extent(extent)
        if not 0 < cell_size < math.inf:
            raise UsageError("this map is empty", remedy="Give a cell size above 0.")
        sides = [max(1.0, span / cell_size - _ROUNDING) for span in (top - bottom, right - left)]
        check_size(sides[0] * sides[1])
        rows, columns = map(math.ceil, sides)
        transform = np.array(
            [[cell_size, 0, left], [0, -cell_size, bottom + rows * cell_size]], dtype=float
        )
        return cls(transform, rows, columns, crs)

    def centres(self) -> Floats:
        """(rows * columns, 2): x and y of each cell's centre, row by row."""
        rows, columns = np.ogrid[0.5 : self.rows, 0.5 : self.columns]
        x, y = (a * columns + b * rows + origin for a, b, origin in self.transform)
        return np.column_stack([x.ravel(), y.ravel()])

    def image(self, prediction: Prediction, column: str = "predicted") -> Floats:
        """(rows, columns): a prediction at the `centres`, with NaN where it has no value."""
        cells = np.full(self.rows * self.columns, np.nan)
        cells[prediction.points.kept] = prediction.columns[column]
        return cells.reshape(self.rows, self.columns)


def checked_extent(extent: tuple[float, ...]) -> tuple[float, ...]:
    """The `extent`, if it is a finite (xmin, ymin, xmax, ymax). Otherwise raises UsageError."""
    if (
        len(extent) != 4
        or not np.isfinite(extent).all()
        or extent[0] > extent[2]
        or extent[1] > extent[3]
    ):
        raise UsageError("this map is empty", remedy="Give an extent of XMIN YMIN XMAX YMAX.")
    return extent


def check_size(cells: float) -> None:
    """Raise UsageError if a map of so many cells would be too large to hold."""
    if cells > _MOST_CELLS:
        message = f"the map would have {cells:.3g} cells, above {_MOST_CELLS:,}"
        raise UsageError(message, remedy="Use larger cells, or a smaller --extent.")


def cell_sheet(model: Model, cells: Places, held: Mapping[str, Any]) -> Sheet:
    """A table that stands in for the model's points, with one row at each of the `cells`.

    `held` gives the other columns that the model needs: one value for all cells, or an array with
    one for each. Raises UsageError if one is lacking, or if the model has no coordinates.
    """
    if any(spec.place.kind == "distance" for spec in loading.table_specs(model)):
        remedy = "Predict at a table of points, with the distances measured from each."
        raise UsageError("this model has measured distances, not a map", remedy=remedy)
    # A cell is none of the objects, and by default has a new, and so average, random level.
    unseen_columns = [*identifiers(model), *_random_level_columns(model)]
    constants = dict.fromkeys(unseen_columns, _UNSEEN_LABEL) | dict(held)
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


def _random_level_columns(model: Model) -> list[str]:
    """The points' columns whose only use is to choose the level of a random estimate."""
    random = {name for name, estimate in model.estimates.items() if estimate.random}
    of_random = {column.name for name in random for column in model.estimates[name].per}
    used_otherwise = {name for spec in model.objects.values() for name in spec.by_columns}
    for node in model.prediction.walk():
        if not (isinstance(node, e.Ref) and node.name in random):
            used_otherwise |= {child.name for child in node.children if isinstance(child, e.Column)}
    return [name for name in covariates(model) if name in of_random - used_otherwise]

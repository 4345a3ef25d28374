"""The kinds of object, one file each. Each implements `base.Layer`."""

from spatialfit.data.table import Table
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.kinds.cell_squares import CellSquareLayer
from spatialfit.geometry.kinds.cells import RasterLayer
from spatialfit.geometry.kinds.distances import DistanceLayer
from spatialfit.geometry.kinds.lines import LineLayer
from spatialfit.geometry.kinds.points import PointLayer
from spatialfit.geometry.kinds.polygons import PolygonLayer
from spatialfit.language.model import TableSpec

KINDS: tuple[type[Layer], ...] = (
    CellSquareLayer,
    RasterLayer,
    DistanceLayer,
    PolygonLayer,
    LineLayer,
    PointLayer,
)


def layer_of(spec: TableSpec, table: Table) -> Layer:
    """The table as a layer of the first of the `KINDS` that accepts it."""
    kind = next(kind for kind in KINDS if kind.accepts(spec, table))
    return kind(spec, table)

"""The kinds of object, one file each. A table is of the first kind here that takes it."""

from spatialfit.data.table import Table
from spatialfit.geometry.kinds.base import Layer
from spatialfit.geometry.kinds.cells import Cells
from spatialfit.geometry.kinds.distances import Distances
from spatialfit.geometry.kinds.lines import Lines
from spatialfit.geometry.kinds.points import Points
from spatialfit.geometry.kinds.polygons import Polygons
from spatialfit.language.model import TableSpec

KINDS: tuple[type[Layer], ...] = (Cells, Distances, Polygons, Lines, Points)


def layer_of(spec: TableSpec, table: Table) -> Layer:
    return next(kind for kind in KINDS if kind.takes(spec, table))(spec, table)

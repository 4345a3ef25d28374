"""`Layer`: what each kind of object provides, so that no later stage needs to know the kinds."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.data.table import Table
from spatialfit.geometry.coordinates import system_of
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.places import Places
from spatialfit.geometry.query import PairingResult, Query
from spatialfit.geometry.raster.grid import CellGrid
from spatialfit.geometry.repair import Shapes
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec


@dataclass(frozen=True, eq=False)
class Drawing:
    """A layer's objects as paths on a map.

    Attributes:
        shapes: A shapely geometry for each row of the layer, in the map's reference system.
        filled: Whether the paths are rings to fill. A hole runs the opposite way to its outline.
        paths: Turns some of the `shapes` into their paths, each (vertices, 2).
    """

    shapes: Shapes
    filled: bool
    paths: Callable[[Shapes], list[Floats]]


@dataclass(frozen=True, eq=False)
class Layer(ABC):
    """A table of objects of one kind. A new kind must define `noun`, `accepts` and `pair`.

    Attributes:
        spec: The model's declaration of the table.
        table: The rows that its `where` keeps.
        noun: What messages call the objects.
        dimension: What `integral` adds up: 1 for their length, 2 for their area, 0 for nothing.
        has_edges: Whether a `sum` measures to an object's nearest edge, and not to one place.
    """

    spec: TableSpec
    table: Table

    noun: ClassVar[str]
    dimension: ClassVar[int] = 0
    has_edges: ClassVar[bool] = False

    # Pairing

    @classmethod
    @abstractmethod
    def accepts(cls, spec: TableSpec, table: Table) -> bool:
        """Whether the table holds objects of this kind."""

    @abstractmethod
    def pair(self, query: Query) -> PairingResult:
        """One pair for each point and object that pass `query.select`."""

    def integrates(self, over: e.Neighbourhood) -> bool:
        """Whether the neighbourhood adds up length or area, and so is paired by `integrate`."""
        return over.word != "sum" and self.dimension > 0

    def integrate(self, query: Query) -> PairingResult:
        """Quadrature nodes, as pairs whose measures add up to the objects' length or area.

        Every kind whose `dimension` is above 0 must define it.
        """
        raise NotImplementedError

    def integrate_all(self, queries: Sequence[Query]) -> Iterator[PairingResult]:
        """`integrate` for each query in turn. A kind may override it to share work among them."""
        return map(self.integrate, queries)

    def unify_tables(
        self, pairs: Mapping[e.Neighbourhood, Pairs]
    ) -> tuple[Table, Mapping[e.Neighbourhood, Pairs]]:
        """One table that holds the objects of all these pairs, and the pairs as rows of it."""
        return self.table, pairs

    def system(self) -> Places:
        """The objects' reference system, with no coordinates."""
        return Places.empty(system_of(self.spec, self.table))

    # Describing and saving

    def object_count(self) -> int:
        return len(self.table)

    def description(self) -> str:
        """The objects in a sentence, such as '200 objects' or '12 polygons'."""
        return f"{self.object_count():,} objects"

    def checksum(self, columns: Sequence[str]) -> str:
        """A SHA-256 digest of these columns, and of anything else of which the objects consist."""
        return self.table.checksum(columns)

    def saved_facts(self) -> dict[str, object]:
        """What a saved fit records of the layer, besides its checksum and reference system."""
        sheet = self.table.sheet
        facts: dict[str, object] = {"rows": len(sheet.row_names)}
        if sheet.geometry is not None:  # the checksum of format 1 omits a GIS layer's points
            import shapely

            boxes = np.nan_to_num(shapely.bounds(sheet.geometry), nan=np.inf) + 0.0  # no -0.0
            facts["places_sha256"] = hashlib.sha256(boxes.astype("<f8").tobytes()).hexdigest()
        return facts

    # Mapping

    def cell_grid(self) -> CellGrid | None:
        """The regular grid that the objects form, if any.

        A layer that has one is drawn as an image, and can lend its cells to a map of predictions.
        """
        return None

    def drawing(self, system: Places) -> Drawing | None:
        """The objects as paths in the reference `system`, if they have any."""
        return None

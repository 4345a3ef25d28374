"""What a kind of object must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spatialfit.data.table import Table
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.places import system_of
from spatialfit.geometry.query import Query, Reach
from spatialfit.geometry.reference import Places
from spatialfit.language import expressions as e
from spatialfit.language.model import TableSpec


@dataclass(frozen=True, eq=False)
class Paired:
    """A neighbourhood's pairs. `tolerance` is the checked relative error of sums over them.

    With `in_rings`, they follow a radius that has no step only from one thin ring to the next.
    """

    pairs: Pairs
    reach: Reach
    tolerance: float = 0.0
    in_rings: bool = False


@dataclass(frozen=True, eq=False)
class Layer(ABC):
    """The objects of one table: the rows that its `where` keeps."""

    spec: TableSpec
    table: Table

    noun: ClassVar[str]  # what messages call them
    dimension: ClassVar[int] = 0  # `integral` adds up: 1 their length, 2 their area

    @classmethod
    @abstractmethod
    def takes(cls, spec: TableSpec, table: Table) -> bool:
        """Whether the table holds objects of this kind."""

    @abstractmethod
    def pair(self, query: Query) -> Paired:
        """One pair for each point and object that pass `query.narrow`."""

    def integrate(self, query: Query) -> Paired:
        """Pairs whose measures add up the objects' length or area. For a `dimension` above 0."""
        raise NotImplementedError

    def system(self) -> Places:
        """The objects' reference system, with no coordinates."""
        return Places.in_system(np.empty((0, 2)), system_of(self.spec, self.table))

    def settle(
        self, pairs: Mapping[e.Neighbourhood, Pairs]
    ) -> tuple[Table, Mapping[e.Neighbourhood, Pairs]]:
        """The one table that all the layer's pairs refer to, and those pairs."""
        return self.table, pairs

    def checksum(self) -> str:
        """Of what the table's columns do not show, such as shapes; '' if there is nothing."""
        return ""

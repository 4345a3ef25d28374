"""`CompositeRule`: what merged pairs integrate exactly, which their error bound rests on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints

# Kinks are found to 1e-13 of their distance. On shapes, one this near a panel's edge is on it.
_AT_THE_EDGE = 1e-12


@dataclass(frozen=True, eq=False)
class CompositeRule:
    """The promise that a neighbourhood's nodes keep, for each point, class of object and panel.

    Attributes:
        edges: (panels + 1,). Panel j runs from `edges[j]` up to and including `edges[j + 1]`.
        degrees: (panels,). Polynomials in distance below this degree are integrated exactly.
            0 means that the panel's pairs are not merged.
        harmonics: So are their products with cos(k bearing) and sin(k bearing), for k up to this.
        innermost: On shapes, the least distance that is resolved. It is 0 on a raster.
        slack: On a raster, the most that rounding can add to a distance.
        is_complete: False if a condition on the data may change within a merged panel. The nodes
            that fail such a condition are dropped, so no bound can be had from those that are left.
    """

    edges: Floats
    degrees: Ints
    harmonics: int = 0
    innermost: float = 0.0
    slack: float = 0.0
    is_complete: bool = True

    def containing(self, distance: Floats) -> Ints:
        """The panel that each distance is in."""
        return np.searchsorted(self.edges[1:-1], distance)

    def interior(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The distances that count in the panels from `low` to `high`.

        A cell can lie right on an edge. Shapes have no length or area at one exact distance.
        """
        if not self.innermost:
            return low, high
        margin = np.minimum(_AT_THE_EDGE * high, (high - low) / 2)
        return np.where(low > 0, low + margin, np.minimum(self.innermost, high / 2)), high - margin

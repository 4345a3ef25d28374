"""Objects that are lines, such as hedges. An integral runs along their length."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.edges import EdgePieces
from spatialfit.geometry.kinds.shapes import ShapeLayer
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.quadrature.merging import PairMerger
from spatialfit.geometry.repair import Shapes


class LineLayer(ShapeLayer):
    """A GIS layer of lines."""

    noun = "lines"
    dimension = 1

    def paths(self, shapes: Shapes) -> tuple[Shapes, Ints, Floats]:
        lines, owner = self.parts(shapes)
        return lines, owner, np.ones(len(lines))

    def add_pieces(self, merger: PairMerger, pairs: Pairs, group: Ints, pieces: EdgePieces) -> None:
        """Add the Gauss-Legendre nodes of the pieces within the radius, weighted by length."""
        inside = np.flatnonzero(np.isnan(pieces.exceeded_radius))
        pieces = pieces.take(inside[np.argsort(pieces.pair[inside], kind="stable")])
        piece, cosh_u, du, direction = pieces.nodes(merger.panels)
        nodes = pairs.take(pieces.pair[piece])
        distance = pieces.h[piece] * cosh_u
        measure = nodes.amounts * distance * du  # in the sinh transformation, dt = distance du
        merger.add(replace(nodes, distance=distance, measure=measure, direction=direction))

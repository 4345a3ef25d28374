"""Objects that are lines, such as hedges. An integral runs along their length."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.edges import Pieces
from spatialfit.geometry.kinds.shapes import Outlined
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.profiles.merging import Merger
from spatialfit.geometry.repair import Shapes


class Lines(Outlined):
    noun = "lines"
    dimension = 1

    def paths(self, shapes: Shapes) -> tuple[Shapes, Ints, Floats]:
        lines, owner = self.parts(shapes)
        return lines, owner, np.ones(len(lines))

    def add(self, merger: Merger, pairs: Pairs, profile: Ints, pieces: Pieces) -> None:
        (inside,) = np.nonzero(np.isnan(pieces.limit))
        pieces = pieces.take(inside[np.argsort(pieces.pair[inside], kind="stable")])
        piece, stretch, step, direction = pieces.nodes(merger.panels)
        nodes, distance = pairs.take(pieces.pair[piece]), pieces.h[piece] * stretch
        measure = nodes.amounts * distance * step
        merger.add(replace(nodes, distance=distance, measure=measure, direction=direction))

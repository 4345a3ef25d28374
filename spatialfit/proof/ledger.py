"""The `Proof`: boxes that cover all permitted values, each with the bound verified for it.

This is all that a search can do to a lower bound. It may divide a box, or offer a certificate for
one. A box leaves the ledger only when it is replaced by boxes that cover its feasible values, so
whatever a search does or leaves undone, the least bound in the ledger holds for the whole model.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TypeVar

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.columns import Grids
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.proof.boxes import Axis, Box, values_at
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.checker import Checker, Verdict
from spatialfit.proof.constraints import BoxConstraints
from spatialfit.proof.curvature import Curvature, TermCurvature
from spatialfit.proof.divided_differences import divided
from spatialfit.proof.patches import Patcher
from spatialfit.proof.points import PointBlock, grid_parts
from spatialfit.proof.ranges import range_axes, range_patchers
from spatialfit.proof.rescaling import rescaled
from spatialfit.threads import in_order

_Result = TypeVar("_Result")


class Proof:
    """The state of one proof.

    Attributes:
        original: The model that it is about.
        separable: The same with its grids as searched, and with columns rewritten where that
            changes nothing but the values of unbounded amplitudes.
        whole: The box of all permitted values.
        bounds: Each box of the cover, with its bound. It cannot be written to.
    """

    def __init__(self, separable: Separable, over_range: bool = False) -> None:
        """It covers the grid, or with `over_range` all values of the estimates without a step."""
        self.original, self._over_range = separable, over_range
        self.axes = tuple(map(Axis.of_grid, separable.grids, separable.grids.values()))
        if over_range:
            self.axes, separable = range_axes(separable)
        self.separable = divided(rescaled(separable), self.axes)
        self.constraints = BoxConstraints(separable, self.axes)
        low, high = np.array([(axis.first, axis.last) for axis in self.axes]).reshape(-1, 2).T
        parameters = separable.problem.parameters
        lower, upper = (
            np.append(ends[separable.solved], 1.0) for ends in (parameters.lower, parameters.upper)
        )
        self.whole = Box(low, high, lower, upper)
        self._bounds = {self.whole: 0.0}
        self.bounds: Mapping[Box, float] = MappingProxyType(self._bounds)
        self._curvature: Curvature | None = None

    @cached_property
    def checker(self) -> Checker:
        """The enclosures of all terms. Making them is most of the work of a small search."""
        patchers: Mapping[Term, Patcher] = {}
        if self._over_range:
            patchers = range_patchers(self.separable, self.axes, self.original)
        return Checker(self.separable, self.constraints, patchers)

    @property
    def lower_bound(self) -> float:
        """No permitted values have a lower objective."""
        return min(self.bounds.values(), default=math.inf)

    # Dividing

    def split(self, box: Box, axis: int, near: float | None = None) -> tuple[Box, Box]:
        """Cut a box along an axis, near a coordinate or in its middle."""
        halves = box.halves(self.axes, axis, near)
        self._replace(box, *halves)
        return halves

    def split_sign(self, box: Box, amplitude: int) -> tuple[Box, Box]:
        """Cut a box where an amplitude is 0."""
        halves = box.signs(amplitude)
        self._replace(box, *halves)
        return halves

    def narrow(self, box: Box) -> Box | None:
        """Drop a box's values that miss the constraints; None if that is all of them."""
        narrowed = self.constraints.narrow(box)
        if narrowed is not box:
            self._replace(box, *filter(None, [narrowed]))
        return narrowed

    def reunite(self) -> None:
        """Go back to the one box of all values, with the least bound, for another search."""
        least = self.lower_bound
        self._bounds.clear()
        self._bounds[self.whole] = least

    def _replace(self, box: Box, *parts: Box) -> None:
        self._bounds.update(dict.fromkeys(parts, self.bounds[box]))
        del self._bounds[box]

    # Checking

    def check(self, box: Box, certificate: Certificate) -> Verdict:
        """Raise a box's bound to what the certificate proves."""
        return self.check_all([box], certificate)

    def check_all(self, boxes: Sequence[Box], certificate: Certificate) -> Verdict:
        """The same for several boxes at once, which is quicker."""
        verdict = self.checker.check(boxes, certificate)
        for box, bound in zip(boxes, verdict.bounds.tolist()):
            self._raise(box, bound)
        return verdict

    def check_point(self, box: Box, certify: Callable[[PointBlock], _Result]) -> _Result:
        """For a box of one point: let `certify` offer certificates to its block, and return."""
        block = self.block_at(box.low, box)
        result = certify(block)
        if (box.low == box.high).all():
            self._raise(box, float(block.bounds[0]))
        return result

    def block_at(self, coordinates: Floats, box: Box) -> PointBlock:
        """The columns at one point, for the amplitudes of a box. It is not in the ledger."""
        values = values_at(self.axes, coordinates)
        grids = {axis.position: values[[i]] for i, axis in enumerate(self.axes)}
        return PointBlock(self.separable, self.constraints, grids, box)

    def check_grid(
        self, prepare: Callable[[PointBlock], _Result], keep: bool = False
    ) -> Iterator[tuple[Ints, PointBlock, _Result]]:
        """Go through the whole grid in blocks, for the caller to offer certificates to each.

        Yields the indexes (batch, axes), the block, and what `prepare` made of it on a thread.
        The bounds rise only if the iteration is finished. With `keep`, the blocks' columns go into
        the model's store, if it has one.
        """
        store = self.separable.store if keep else None

        def build(part: tuple[Ints, Grids]) -> tuple[Ints, PointBlock, _Result]:
            block = PointBlock(self.separable, self.constraints, part[1], self.whole, store)
            return part[0], block, prepare(block)

        count, parts = grid_parts(self.separable)
        least = math.inf
        for indexes, block, prepared in in_order(build, parts, count):
            yield indexes, block, prepared
            least = min(least, float(block.bounds.min()))
        if not self._over_range:
            for box in self.bounds:
                self._raise(box, least)

    def use_curvature(self, proposed: Mapping[Term | int, TermCurvature]) -> bool:
        """Verify a split of the squares' curvature, for `check_combination`. False if it fails."""
        self._curvature = Curvature.verified(self.checker, proposed)
        return self._curvature is not None

    def check_combination(self, box: Box, coordinates: Mapping[Term | int, Floats]) -> float:
        """Raise a box's bound to what the curvature proves from these coordinates; return that."""
        bound = self._curvature.bound(box, coordinates) if self._curvature else 0.0
        self._raise(box, bound)
        return bound

    def _raise(self, box: Box, bound: float) -> None:
        if bound > self.bounds[box]:
            self._bounds[box] = bound

"""Check a certificate for a box, by the four steps of docs/method.md.

With one tangent the bound is that of `dual_bound`. With a tangent for each corner c, and
multilinear weights w_c(t) >= 0 that add up to 1, the objective is also above the weighted sum of
the tangents, whose gradient is g(t) = sum of w_c(t) g_c. An enclosure bounds each slope a_k(t).g(t)
by an interpolation of values at the corners. The dual bound is then concave in the weights, and so
least at a corner.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.proof import dual_bound
from spatialfit.proof.boxes import Axis, Box, values_at
from spatialfit.proof.cancellation import correction_radius
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.constraints import BoxConstraints
from spatialfit.proof.dependence import redundant_columns
from spatialfit.proof.design import Design, design_on, live_terms, slot_of
from spatialfit.proof.patches import Patcher
from spatialfit.proof.piecewise import PiecewiseEnclosure
from spatialfit.proof.slopes import SlopeBound, SlopeQuery
from spatialfit.proof.tables import ColumnTable
from spatialfit.proof.tangents import Tangent, tangent_at


@dataclass(frozen=True, eq=False)
class Verdict:
    """The boxes' `bounds`, and by term and sign the `slopes` that went into them."""

    bounds: Floats
    slopes: Mapping[tuple[Term, int], SlopeBound] = field(default_factory=dict)

    @property
    def bound(self) -> float:
        """The least of the bounds."""
        return float(self.bounds.min())


class Checker:
    """The columns of one model over its `axes`.

    Attributes:
        fixed: The sum of the terms that do not vary.
        free: Which amplitudes (k,) have a fixed column and no bounds or constraints.
        enclosures: The columns of each term that varies.
        slots: The amplitude of each such term.
    """

    def __init__(
        self,
        separable: Separable,
        constraints: BoxConstraints,
        whole: Box,
        patchers: Mapping[Term, Patcher],
    ) -> None:
        """The terms that have `patchers` get piecewise enclosures, and the others tables."""
        separable = separable if separable.store else separable.keeping()
        self.separable, self.constraints = separable, constraints
        self.axes: tuple[Axis, ...] = constraints.axes
        terms = live_terms(separable)
        varying = [term for term in terms if separable.work.size(term) > 1 or term in patchers]
        self.slots = {term: slot_of(separable, term) for term in varying}
        one_point = {position: grid[:1] for position, grid in separable.grids.items()}
        self.fixed = design_on(separable, [x for x in terms if x not in self.slots], one_point)
        self.free = np.isinf(whole.lower) & np.isinf(whole.upper) & ~constraints.matrix.any(axis=0)
        self.free[list(self.slots.values())] = False
        self._redundant: Mask | None = None

        place = {axis.position: i for i, axis in enumerate(self.axes)}
        self.places = {x: np.array([place[p] for p in x.axes], dtype=np.intp) for x in varying}
        self.enclosures: dict[Term, ColumnTable | PiecewiseEnclosure] = {}
        free_columns = self.fixed.values[0, self.free]
        for term, places in self.places.items():
            if term in patchers:
                own = [self.axes[i] for i in places]
                self.enclosures[term] = PiecewiseEnclosure(patchers[term], own, places)
            else:
                self.enclosures[term] = ColumnTable(separable, term, places, free_columns)

    @property
    def redundant(self) -> Mask:
        """The free amplitudes (k,) whose columns are exact combinations of the other free ones."""
        if self._redundant is None:
            counted = self.separable.problem.weights > 0
            self._redundant = np.zeros_like(self.free)
            columns = self.fixed.values[0, self.free][:, counted]
            self._redundant[self.free] = redundant_columns(columns)
        return self._redundant

    def check(self, boxes: Sequence[Box], certificate: Certificate) -> Verdict:
        """What a certificate proves about each of some boxes."""
        count, corner_axes = len(boxes), certificate.corner_axes
        corners = 2 ** len(corner_axes)
        are_intervals = all(self.axes[i].grid is None for i in corner_axes)
        if len(certificate.gradient) != count * corners or not are_intervals:
            return Verdict(np.zeros(count))
        first, last, lower, upper = (
            np.repeat([getattr(box, name) for box in boxes], corners, axis=0)
            for name in ("low", "high", "lower", "upper")
        )
        cancel, design, varying = self._known_columns(boxes, certificate.cancel.all(axis=0))
        misfit = self.separable.problem.misfit
        tangent = tangent_at(misfit, certificate.predictor, certificate.gradient)
        with np.errstate(all="ignore"):
            ends = values_at(self.axes, first), values_at(self.axes, last)
            tangent, design = self.constraints.added_to(
                tangent, design, certificate.multipliers, *ends
            )
            radius = _correction(tangent, design, cancel & ~self.redundant, count)
            exists = np.isfinite(radius).all(axis=1)
            if not exists.any():
                return Verdict(np.zeros(count))
            radius[~exists] = 0
            by_corner = np.repeat(radius, corners, axis=0)
            reference = np.where(cancel, certificate.amplitudes[::corners], 0.0)
            reference[:, -1] = 1
            reference = np.repeat(reference, corners, axis=0)
            constant = dual_bound.constant_part(tangent, design, reference, by_corner)
            middle, spread = design.slopes(tangent.gradient, by_corner)
        low, high = middle - spread, middle + spread
        low[:, -1] = high[:, -1] = 0  # the fixed offset is counted in the constant part

        slopes, points = {}, len(misfit.measured)
        gradient = tangent.gradient[:, :points].reshape(count, corners, points)
        for term in varying:
            slot = self.slots[term]
            baseline = certificate.baselines.get(term, np.zeros(len(low))).reshape(count, corners)
            for sign, side, limits in ((1, low, upper[:, slot]), (-1, high, -lower[:, slot])):
                if limits.max() <= 0:  # the amplitude never has this sign
                    side[:, slot] = -sign * np.inf
                    continue
                query = SlopeQuery(
                    boxes,
                    gradient if sign > 0 else -gradient,
                    radius[:, :points],
                    corner_axes,
                    np.zeros(count) + certificate.targets.get((term, sign), 0.0),
                    sign * baseline,
                    unbounded=bool(np.isinf(limits).any()),
                )
                slopes[term, sign] = self.enclosures[term].least_slope(query)
                side[:, slot] += sign * slopes[term, sign].least.ravel()
        charged = dual_bound.charges(low, high, lower, upper, cancel)
        bounds = dual_bound.total(constant, charged).reshape(count, corners).min(axis=1)
        return Verdict(np.where(exists, bounds, 0.0), slopes)

    def _known_columns(self, boxes: Sequence[Box], wanted: Any) -> tuple[Mask, Design, list[Term]]:
        """The amplitudes to cancel, a design that has their whole columns, and the other terms.

        An amplitude can be cancelled only if it has the same single column in all the boxes.
        """
        cancel = wanted | self.free
        cancel[-1] = False
        is_open = np.ptp([side for box in boxes for side in (box.low, box.high)], axis=0) > 0
        for term, places in self.places.items():
            cancel[self.slots[term]] &= not is_open[places].any()
        settled = [term for term, slot in self.slots.items() if cancel[slot]]
        design = self.fixed
        if settled:
            values = values_at(self.axes, boxes[0].low)
            point = {axis.position: values[[i]] for i, axis in enumerate(self.axes)}
            design = design.plus(design_on(self.separable, settled, point))
        return cancel, design, [term for term in self.slots if term not in settled]


def _correction(tangent: Tangent, design: Design, cancel: Mask, count: int) -> Floats:
    """For each of `count` boxes, one radius (rows,) that serves the gradients of all its
    corners."""

    def by_box(array: Any) -> Any:
        return array.reshape(count, len(array) // count, array.shape[1])

    columns = design.take(columns=np.flatnonzero(cancel))
    middle, spread = columns.slopes(tangent.gradient, np.zeros(1))
    slopes, slack = by_box(np.abs(middle) + spread).max(axis=1), by_box(tangent.slack).min(axis=1)
    live = by_box(tangent.gradient != 0).any(axis=1) | (slack > 0)
    return correction_radius(columns, slopes, np.ones(slopes.shape, dtype=bool), slack, live)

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
from functools import partial
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler.separable import Separable
from spatialfit.compiler.terms import Term
from spatialfit.proof import dual_bound
from spatialfit.proof.boxes import Axis, Box, values_at
from spatialfit.proof.cancellation import Correction, corrected
from spatialfit.proof.certificate import Certificate
from spatialfit.proof.constraints import BoxConstraints
from spatialfit.proof.dependence import redundant_columns
from spatialfit.proof.design import Design, design_on, free_amplitudes, live_terms, slot_of
from spatialfit.proof.patches import Patcher
from spatialfit.proof.piecewise import PiecewiseEnclosure
from spatialfit.proof.slopes import SlopeBound, SlopeQuery
from spatialfit.proof.tables import ColumnTable
from spatialfit.proof.tangents import Tangent, fitted_to, tangent_at
from spatialfit.proof.varying_cancellation import directed_correction
from spatialfit.threads import in_order

_ENTRIES_A_THREAD = 100_000  # pairs, whose columns take far longer than starting a thread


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
        piecewise: Those of them that are not tables.
        slots: The amplitude of each such term.
    """

    def __init__(
        self,
        separable: Separable,
        constraints: BoxConstraints,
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
        self.free = free_amplitudes(separable, varying)
        self._redundant: Mask | None = None

        place = {axis.position: i for i, axis in enumerate(self.axes)}
        self.places = {x: np.array([place[p] for p in x.axes], dtype=np.intp) for x in varying}
        free_columns = self.fixed.values[0, self.free]

        def enclosure(term: Term) -> ColumnTable | PiecewiseEnclosure:
            places = self.places[term]
            if term in patchers:
                return PiecewiseEnclosure(patchers[term], [self.axes[i] for i in places], places)
            return ColumnTable(separable, term, places, free_columns)

        threads = min(len(varying), sum(term.entries for term in varying) // _ENTRIES_A_THREAD)
        self.enclosures = dict(zip(varying, in_order(enclosure, varying, threads)))
        self.piecewise = {
            term: each
            for term, each in self.enclosures.items()
            if isinstance(each, PiecewiseEnclosure)
        }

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
        count, corners = len(boxes), 2 ** len(certificate.corner_axes)
        are_intervals = all(self.axes[i].grid is None for i in certificate.corner_axes)
        if certificate.directions is not None and self.separable.problem.strata is not None:
            return Verdict(np.zeros(count))  # directions would not keep the strata's sums at 0
        if len(certificate.gradient) != count * corners or not are_intervals:
            return Verdict(np.zeros(count))
        by_corner = partial(np.repeat, repeats=corners, axis=0)
        first, last, lower, upper = (
            by_corner([getattr(box, name) for box in boxes])
            for name in ("low", "high", "lower", "upper")
        )
        cancel, design, varying = self._known_columns(boxes, certificate)

        def tangents(reach: Any) -> tuple[Tangent, Design]:
            misfit, multipliers = self.separable.problem.misfit, certificate.multipliers
            tangent = tangent_at(misfit, certificate.predictor, certificate.gradient, reach)
            ends = values_at(self.axes, first), values_at(self.axes, last)
            return self.constraints.added_to(tangent, design, multipliers, *ends)

        with np.errstate(all="ignore"):
            tangent, whole = tangents(1.0)
            correction = self._correction(boxes, certificate, tangent, whole, cancel)
            radius = by_corner(correction.radius)
            tangent = fitted_to(tangent, radius, lambda reach: tangents(reach)[0])
            exists = (radius <= tangent.slack).reshape(count, -1).all(axis=1)
            if not exists.any():
                return Verdict(np.zeros(count))
            radius[~by_corner(exists)] = 0
            reference = np.where(cancel, certificate.amplitudes[::corners], 0.0)
            reference[:, [self.slots[term] for term in varying]], reference[:, -1] = 0, 1
            constant = dual_bound.constant_part(tangent, whole, by_corner(reference), correction)
            middle, spread = whole.slopes(tangent.gradient, radius)
        low, high = middle - spread, middle + spread
        low[:, -1] = high[:, -1] = 0  # the fixed offset is counted in the constant part

        slopes, points = {}, certificate.gradient.shape[1]
        gradient = tangent.gradient[:, :points].reshape(count, corners, points)
        for term in (x for x in varying if not cancel[:, self.slots[x]].all()):
            slot, shift = self.slots[term], correction.shifts.get(term)
            baseline = certificate.baselines.get(term, np.zeros(len(low))).reshape(count, corners)
            for sign, side, limits in ((1, low, upper[:, slot]), (-1, high, -lower[:, slot])):
                if limits.max() <= 0:  # the amplitude never has this sign
                    side[:, slot] = -sign * np.inf
                    continue
                query = SlopeQuery(
                    boxes,
                    gradient if sign > 0 else -gradient,
                    radius[::corners, :points] * (shift is None),
                    certificate.corner_axes,
                    np.zeros(count) + certificate.targets.get((term, sign), 0.0),
                    sign * baseline,
                )
                with np.errstate(all="ignore"):
                    slopes[term, sign] = self.enclosures[term].least_slope(query)
                    least = slopes[term, sign].least - (0.0 if shift is None else shift[:, None])
                    side[:, slot] += sign * least.ravel()
        charged = dual_bound.charges(low, high, lower, upper, by_corner(cancel))
        bounds = dual_bound.total(constant, charged).reshape(count, corners).min(axis=1)
        return Verdict(np.where(exists, bounds, 0.0), slopes)

    def _known_columns(
        self, boxes: Sequence[Box], certificate: Certificate
    ) -> tuple[Mask, Design, list[Term]]:
        """The amplitudes (boxes, k) to cancel, a design of what does not vary, and the other terms.

        A term can be cancelled if it has the same single column in all the boxes; or with
        directions, if it has a piecewise enclosure.
        """
        cancel = certificate.cancel.reshape(len(boxes), -1, len(self.free)).all(axis=1) | self.free
        cancel[:, -1] = False
        if certificate.directions is not None:
            cancel[:, [slot for x, slot in self.slots.items() if x not in self.piecewise]] = False
            return cancel, self.fixed, list(self.slots)
        cancel &= cancel.all(axis=0)
        is_open = np.ptp([side for box in boxes for side in (box.low, box.high)], axis=0) > 0
        for term, places in self.places.items():
            cancel[:, self.slots[term]] &= not is_open[places].any()
        settled = [term for term, slot in self.slots.items() if cancel[0, slot]]
        design = self.fixed
        if settled:
            values = values_at(self.axes, boxes[0].low)
            point = {axis.position: values[[i]] for i, axis in enumerate(self.axes)}
            design = design.plus(design_on(self.separable, settled, point))
        return cancel, design, [term for term in self.slots if term not in settled]

    def _correction(
        self,
        boxes: Sequence[Box],
        certificate: Certificate,
        tangent: Tangent,
        design: Design,
        cancel: Mask,
    ) -> Correction:
        """For each box, one correction that serves the gradients of all its corners."""

        def by_box(array: Any) -> Any:
            return array.reshape(len(boxes), len(array) // len(boxes), array.shape[1])

        cancel, gradient = cancel & ~self.redundant, by_box(tangent.gradient)
        strata = self.separable.problem.misfit.strata
        if (directions := certificate.directions) is not None:
            directions = np.pad(directions, [(0, 0), (0, 0), (0, len(self.constraints.matrix))])
            pieces = {each: self.slots[term] for term, each in self.piecewise.items()}
            axes = certificate.corner_axes
            return directed_correction(boxes, axes, gradient, directions, cancel, design, pieces)
        return corrected(design, gradient, by_box(tangent.slack), cancel, strata)

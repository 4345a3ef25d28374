"""Check a certificate for a box, by the four steps of docs/method.md.

With one tangent the bound is that of `dual_bound`. With a tangent for each corner c, and
multilinear weights w_c(t) >= 0 that add up to 1, the objective is also above the weighted sum of
the tangents, whose gradient is g(t) = sum of w_c(t) g_c. An enclosure bounds each slope a_k(t).g(t)
by an interpolation of values at the corners. The dual bound is then concave in the weights, and so
least at a corner.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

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
    """A box's `bound`, and by term and sign the `slopes` that went into it."""

    bound: float
    slopes: Mapping[tuple[Term, int], SlopeBound] = field(default_factory=dict)


class Checker:
    """The columns of one model over its `axes`.

    Attributes:
        fixed: The sum of the terms that do not vary.
        free: Which amplitudes (k,) have a fixed column and no bounds or constraints.
        enclosures: The columns of each term that varies.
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
        self._slots = {term: slot_of(separable, term) for term in varying}
        one_point = {position: grid[:1] for position, grid in separable.grids.items()}
        self.fixed = design_on(separable, [x for x in terms if x not in self._slots], one_point)
        self.free = np.isinf(whole.lower) & np.isinf(whole.upper) & ~constraints.matrix.any(axis=0)
        self.free[list(self._slots.values())] = False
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

    def check(self, box: Box, certificate: Certificate) -> Verdict:
        """What a certificate proves about a box."""
        corner_axes = certificate.corner_axes
        is_interval = [self.axes[i].grid is None and box.low[i] < box.high[i] for i in corner_axes]
        if len(certificate.gradient) != 2 ** len(set(corner_axes)) or not all(is_interval):
            return Verdict(0.0)
        cancel, design, varying = self._known_columns(
            box, np.asarray(certificate.cancel.all(axis=0))
        )
        misfit = self.separable.problem.misfit
        tangent = tangent_at(misfit, certificate.predictor, certificate.gradient)
        start, end = values_at(self.axes, box.low), values_at(self.axes, box.high)
        with np.errstate(all="ignore"):
            tangent, design = self.constraints.added_to(
                tangent, design, certificate.multipliers, start, end
            )
            radius = self._correction(tangent, design, cancel & ~self.redundant)
            if np.isinf(radius).any():
                return Verdict(0.0)
            reference = np.where(cancel, certificate.amplitudes[:1], 0.0)
            reference[:, -1] = 1
            constant = dual_bound.constant_part(tangent, design, reference, radius)
            middle, spread = design.slopes(tangent.gradient, radius)
        low, high = middle - spread, middle + spread
        low[:, -1] = high[:, -1] = 0  # the fixed offset is counted in the constant part

        slopes, points = {}, len(misfit.measured)
        for term in varying:
            slot = self._slots[term]
            baseline = certificate.baselines.get(term, np.zeros(len(low)))
            for sign, side, limit in ((1, low, box.upper[slot]), (-1, high, -box.lower[slot])):
                if limit <= 0:  # the amplitude never has this sign
                    side[:, slot] = -sign * np.inf
                    continue
                query = SlopeQuery(
                    box,
                    sign * tangent.gradient[:, :points],
                    radius[0, :points],
                    corner_axes,
                    certificate.targets.get((term, sign), 0.0),
                    sign * baseline,
                    unbounded=bool(np.isinf(limit)),
                )
                slopes[term, sign] = self.enclosures[term].least_slope(query)
                side[:, slot] += sign * slopes[term, sign].least
        charged = dual_bound.charges(low, high, box.lower, box.upper, cancel)
        return Verdict(float(dual_bound.total(constant, charged).min()), slopes)

    def _known_columns(self, box: Box, wanted: Mask) -> tuple[Mask, Design, list[Term]]:
        """The amplitudes to cancel, a design that has their whole columns, and the other terms.

        An amplitude can be cancelled only if the box leaves it a single column.
        """
        cancel = wanted | self.free
        cancel[-1] = False
        is_open = box.low < box.high
        for term, places in self.places.items():
            cancel[self._slots[term]] &= not is_open[places].any()
        settled = [term for term, slot in self._slots.items() if cancel[slot]]
        design = self.fixed
        if settled:
            values = values_at(self.axes, box.low)
            point = {axis.position: values[[i]] for i, axis in enumerate(self.axes)}
            design = design.plus(design_on(self.separable, settled, point))
        return cancel, design, [term for term in self._slots if term not in settled]

    def _correction(self, tangent: Tangent, design: Design, cancel: Mask) -> Floats:
        """One radius (1, rows) that serves the gradients of all the corners."""
        columns = design.take(columns=np.flatnonzero(cancel))
        middle, spread = columns.slopes(tangent.gradient, np.zeros(1))
        slopes = (np.abs(middle) + spread).max(axis=0, keepdims=True)
        slack = tangent.slack.min(axis=0, keepdims=True)
        live = (tangent.gradient != 0).any(axis=0) | (slack > 0)
        return correction_radius(columns, slopes, np.ones(slopes.shape, dtype=bool), slack, live)

"""Check that the error bound of merged pairs is small for all values of the kernels' arguments.

Proofs do not rest on this file: `proof/integration.py` bounds the error wherever they need it. This
check makes that bound small, and with it the error of every reported objective.

The arguments' ranges are covered by boxes. On each, `enclosure` bounds the error from above, and
interval arithmetic bounds the integral of the integrand's magnitude from below. A box whose ratio
is too large is halved, unless the ratio is too large even at its centre: then the panels are at
fault. What the error is relative to depends on where the integral stands in the model:

- in a denominator, a log or the like: each point's own integral;
- otherwise: the column of all the points' integrals, in the 2-norm, for each level of the
  estimates. For the numerator of a mean, each point is first divided by its weights.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.indexing import combine_codes, run_starts
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.quadrature.arguments import ArgumentBoxes, TrialValues
from spatialfit.geometry.quadrature.enclosure import KernelEncloser, enclose_kernel
from spatialfit.geometry.quadrature.kernels import Kernels
from spatialfit.geometry.quadrature.merging import object_classes
from spatialfit.geometry.quadrature.panels import UNDERFLOW, Panels, blocks, sample_kernel
from spatialfit.geometry.quadrature.rule import CompositeRule
from spatialfit.geometry.quadrature.smoothness import probe_distances
from spatialfit.language import expressions as e
from spatialfit.language import intervals

_FIRST_BOXES = 32  # for each argument, up to three
_MOST_WORK = 150_000  # boxes times panels, which takes about half a second
_MOST_ROUNDS = 24  # of halving: a box that still fails then lies at a pole
_BINS = 8  # of a panel, in each of which the kernel's least magnitude is taken
_AT_CENTRES = 0.6  # of the accepted error: nearer to it, the boxes would have to be very small
_HARD = 32  # boxes, whose corners and centres then help to choose the panels


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The largest relative error bound: `anywhere` in the ranges, and `at_centres` of the boxes.

    `hard` has values of the arguments at which it is too large, if any were met. The check
    then stops, and `anywhere` is infinite.
    """

    anywhere: float
    at_centres: float
    hard: TrialValues | None = None


class QuadratureCheck:
    """The `nodes` that were merged on some `panels` by a `rule`, to be checked for `kernels`.

    Panels that are rings count only `with_rings`.
    """

    def __init__(
        self, kernels: Kernels, panels: Panels, rule: CompositeRule, nodes: Pairs, with_rings: bool
    ) -> None:
        self._kernels, self._rule, self._nodes = kernels, rule, nodes
        self._with_rings = with_rings
        self._integral, self._norm_starts, weights = _integrals(kernels, nodes)
        panel = panels.containing(nodes.lengths)
        is_counted = ((panels.orders > 0) & (with_rings | ~panels.is_ring))[panel]
        self._used, column = np.unique(panel[is_counted], return_inverse=True)
        self._count = int(self._integral.max(initial=0)) + 1
        measure = np.abs(nodes.amounts)[is_counted]
        self._in_panel = _sparse(measure, self._integral[is_counted], column, self._count)
        shares = np.arange(_BINS) / _BINS
        edges = (panels.edges[:-1, None] + np.diff(panels.edges)[:, None] * shares).ravel()
        edges = np.union1d(edges, probe_distances(panels.edges[-1], 32))
        self._sizes = _Sizes(nodes, self._integral, self._count, edges)
        self._weights = weights and _Sizes(weights, weights.point, len(kernels.query.points), edges)
        self._point = np.zeros(self._count, np.intp)
        self._point[self._integral] = nodes.point

    def accuracy(self, accepted: float) -> Accuracy:
        """Halve the boxes until the bound is `accepted` on each, or is seen not to be."""
        kernels = self._kernels
        if not len(self._used):
            return Accuracy(0.0, 0.0)
        boxes = kernels.whole_range()
        while boxes.count < _FIRST_BOXES * min(len(boxes.low), 3) ** 2 and not boxes.are_points:
            boxes = boxes.halved(kernels.arguments)
        if self._with_rings or self._nodes.direction is not None or not kernels.are_known:
            # Intervals say nothing of how directions cancel, or of a plugin's function.
            trials = kernels.trials(_FIRST_BOXES, seed=1).joined(boxes.centres(kernels.arguments))
            boxes = ArgumentBoxes.at(trials)
        anywhere, at_centres, work = 0.0, 0.0, 0
        for round_ in range(_MOST_ROUNDS + 1):
            ratios = self._ratios(boxes, boxes)
            anywhere = max(anywhere, ratios.max(initial=0, where=ratios <= accepted))
            boxes = boxes.take(ratios > accepted)
            if not boxes.count:
                break
            centres = ArgumentBoxes.at(boxes.centres(kernels.arguments))
            ratios = self._ratios(centres, centres)
            at_centres = max(at_centres, ratios.max())
            if at_centres > _AT_CENTRES * accepted:
                failed = np.argsort(-ratios)[: min((ratios > _AT_CENTRES * accepted).sum(), _HARD)]
                return Accuracy(np.inf, float(at_centres), self._samples(boxes.take(failed)))
            work += 3 * boxes.count * len(self._used)
            if work > _MOST_WORK or round_ == _MOST_ROUNDS:
                anywhere = max(anywhere, self._ratios(boxes, centres).max())
                break
            boxes = boxes.halved(kernels.arguments)
        return Accuracy(float(max(anywhere, at_centres)), float(at_centres))

    def mean_values(self, trials: TrialValues) -> Floats:
        """The kernels' least mean magnitude over an integral's objects: (kernels, trials)."""
        boxes = ArgumentBoxes.at(trials)
        measure = np.bincount(self._integral, np.abs(self._nodes.amounts)).astype(float)[:, None]
        means = []
        for kernel in self._kernels.functions:
            sizes, whole = self._judged(kernel, boxes, self._least(kernel, boxes), measure)
            with np.errstate(all="ignore"):
                means.append(np.fmin.reduce(sizes / whole, axis=0))
        return np.asarray(np.nan_to_num(means))

    def _samples(self, boxes: ArgumentBoxes) -> TrialValues:
        """Each box's centre, and two of its corners."""
        low, high = (TrialValues(ends, boxes.count) for ends in (boxes.low, boxes.high))
        return boxes.centres(self._kernels.arguments).joined(low).joined(high)

    def _ratios(self, boxes: ArgumentBoxes, for_sizes: ArgumentBoxes) -> Floats:
        """(boxes,). The error bound on each box, over the least size on one of `for_sizes`."""
        worst = np.zeros(boxes.count)
        for block in blocks(boxes.count, max(len(self._used) * 50, self._count, self._sizes.bins)):
            own, other = boxes.take(block), for_sizes.take(block)
            for kernel in self._kernels.functions:
                errors = self._in_panel @ self._errors(kernel, own).T
                errors, sizes = self._judged(kernel, other, errors, self._least(kernel, other))
                with np.errstate(all="ignore"):
                    ratios = np.where(errors == 0, 0, np.fmin(errors / sizes, np.inf))
                worst[block] = np.maximum(worst[block], ratios.max(axis=0))
        return worst

    def _least(self, kernel: e.Expr, boxes: ArgumentBoxes) -> Floats:
        """The kernel's sizes. With directions, those of all: in 1 + cos(bearing) one part is 0."""
        kernels = [kernel] if self._nodes.direction is None else self._kernels.functions
        return np.asarray(sum(self._sizes.least(each, boxes) for each in kernels))

    def _errors(self, kernel: e.Expr, boxes: ArgumentBoxes) -> Floats:
        """(boxes, panels). The error for each unit of measure."""
        rule, used = self._rule, self._used
        low, high, degrees = rule.edges[used], rule.edges[used + 1], rule.degrees[used]
        if self._kernels.are_known:
            # `undecided_panels` has shown that kinks at listed values lie on the panels' edges.
            at_edges = not boxes.are_points
            found = enclose_kernel(kernel, boxes.intervals, (low[None], high[None]), rule, at_edges)
            errors = found.error(degrees, rule.harmonics)
        else:
            by_order = sample_kernel(kernel, TrialValues(boxes.low, boxes.count), low, high)[1]
            errors = 2 * by_order[:, np.arange(len(used)), (degrees - 1) // 2]
        return np.broadcast_to(np.where(errors > UNDERFLOW, errors, 0), (boxes.count, len(used)))

    def _judged(self, kernel: e.Expr, boxes: ArgumentBoxes, *arrays: Floats) -> list[Floats]:
        """Turn arrays (integrals, boxes) into those of the columns or points that are judged."""
        if self._norm_starts is None:
            return list(arrays)
        with np.errstate(all="ignore"):
            if self._weights:
                weights = np.maximum(self._weights.least(kernel, boxes), UNDERFLOW)[self._point]
                arrays = tuple(array / weights for array in arrays)
            return [np.hypot.reduceat(array, self._norm_starts) for array in arrays]


class _Sizes:
    """The sizes of `count` integrals, to which the `pairs` belong as `integral` says."""

    def __init__(self, pairs: Pairs, integral: Ints, count: int, edges: Floats) -> None:
        self._pairs = pairs
        if pairs.direction is not None:
            self._measure = _sparse(pairs.amounts, integral, np.arange(len(pairs)), count)
        else:
            used, column = np.unique(np.searchsorted(edges, pairs.lengths), return_inverse=True)
            self._near, self._far = np.full(len(used), np.inf), np.zeros(len(used))
            np.minimum.at(self._near, column, pairs.lengths)
            np.maximum.at(self._far, column, pairs.lengths)
            self._measure = _sparse(np.abs(pairs.amounts), integral, column, count)
        self.bins: int = self._measure.shape[1]

    def least(self, kernel: e.Expr, boxes: ArgumentBoxes) -> Floats:
        """(integrals, boxes). A lower bound on the integral of the integrand's magnitude.

        Interpolating in direction gives weights of both signs, so there it is the magnitude of the
        integral itself. The boxes are points then, as they are for a plugin's function.
        """
        pairs, trials = self._pairs, TrialValues(boxes.low, boxes.count)
        if pairs.direction is not None:
            values = trials.evaluate(kernel, pairs.lengths[None], pairs.direction)
            return np.asarray(np.abs(self._measure @ np.nan_to_num(values.T)))
        if boxes.are_points:
            values = np.abs(trials.evaluate(kernel, ((self._near + self._far) / 2)[None]))
        else:
            with np.errstate(all="ignore"):
                found = KernelEncloser(boxes.intervals, (self._near, self._far, 0.0)).value(kernel)
            values = intervals.apply("abs", [found[:2]])[0]
        values = np.broadcast_to(np.nan_to_num(values, posinf=0), (boxes.count, self.bins))
        return np.asarray(self._measure @ values.T)


def _sparse(values: Floats, row: Ints, column: Ints, count: int) -> Any:
    """A sparse matrix of `count` rows, in which values at the same position are added."""
    from scipy.sparse import csr_array

    matrix = csr_array((values, (row, column)), (count, int(column.max(initial=0)) + 1))
    matrix.eliminate_zeros()  # so that an infinite error where nothing lies gives no NaN
    return matrix


def _integrals(kernels: Kernels, nodes: Pairs) -> tuple[Ints, Ints | None, Pairs | None]:
    """Choose among the cases at the head of this file.

    Returns the integral that each node adds to; where the runs of integrals start that form one
    column, or None if each is judged alone; and the pairs of a mean's weights, if any.
    """
    query = kernels.query
    prediction = query.context.model.modelled
    scales = set(_error_scales(prediction, query.over, None)) or {None}
    scale = scales.pop() if len(scales) == 1 else query.over
    weights = query.context.finished.get(scale) if scale and scale != query.over else None
    levels = [
        object_classes(table, [prediction], levels_only=True)[rows]
        for table, rows in ((nodes.objects, nodes.item), (query.points, nodes.point))
    ]
    level = combine_codes(levels)
    integral = combine_codes([level, nodes.point])
    if scale is not None and not weights:
        return integral, None, None
    return integral, run_starts(level[np.unique(integral, return_index=True)[1]]), weights


def _error_scales(
    expr: e.Expr, over: e.Neighbourhood, inherited: e.Neighbourhood | None
) -> list[e.Neighbourhood | None]:
    """For each sum over `over` within `expr`, what its error must be small relative to.

    That is `over` for the sum itself, the neighbourhood of a mean's weights, or None for the sums
    of all points together. `inherited` is what the expressions around `expr` have asked for.
    """
    if isinstance(expr, e.Sum):
        return [inherited] if expr.over == over else []
    if not expr.has_sum:
        return []
    function = expr.function if isinstance(expr, e.Call) else "+"
    if function == "/":
        numerator, denominator = expr.children
        if isinstance(denominator, e.Sum) and denominator.over.word == "weights":
            inherited = inherited or denominator.over
        elif denominator.has_sum:
            inherited = over
        return _error_scales(numerator, over, inherited) + _error_scales(denominator, over, over)
    is_square = function == "^" and expr.children[1] == e.Number(2.0)
    if function not in ("+", "neg", "*") and not is_square:
        inherited = None if function == "exp" else over
    return [scale for child in expr.children for scale in _error_scales(child, over, inherited)]

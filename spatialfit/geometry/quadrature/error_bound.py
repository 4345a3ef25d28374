"""Bound the relative error of integrals whose pairs were merged into Gauss nodes.

On a panel (an interval of distances) that holds the measure M, the error is at most 2 M E, where E
bounds how far the kernel is from a polynomial that the nodes integrate exactly. That is added up
from each point's own M, and divided by a lower estimate of the integral of the kernel's magnitude.
The largest ratio over many trial values of the kernel's arguments is the result.

What the error is relative to depends on where the integral stands in the model:

- in a denominator, a log or the like: each point's own integral;
- as the numerator of a mean: each point's weights, times the typical size of what is averaged;
- otherwise: the integrals of all the points, in the 2-norm, for each level of the estimates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.indexing import combine_codes, run_starts
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.quadrature.kernels import Kernels, TrialValues
from spatialfit.geometry.quadrature.merging import object_classes
from spatialfit.geometry.quadrature.panels import SAMPLES, UNDERFLOW, Panels, blocks, sample_kernel
from spatialfit.geometry.quadrature.smoothness import HARMONIC_ERROR
from spatialfit.language import expressions as e
from spatialfit.numerics import chebyshev

_DIRECTED_TRIALS = 48  # each is evaluated at every node; the corners, where it is worst, come first
_GAPS = SAMPLES - 1  # between the distances at which a kernel is sampled in one panel


@dataclass(frozen=True, eq=False)
class _ReferenceIntegrals:
    """The integrals that errors are measured against.

    Attributes:
        sources: The pairs that make them up: the nodes, and after them a mean's weights, if any.
        integral: For each pair of the sources in turn, the integral that it adds to.
        norm_starts: Where runs of integrals start that are judged together, by their 2-norm.
            None if each is judged alone.
    """

    sources: list[Pairs]
    integral: Ints
    norm_starts: Ints | None = None

    def worst_ratio(self, numerators: Floats, denominators: Floats) -> float:
        """The largest ratio of two arrays (integrals, trials). Underflow counts as 0."""
        if self.norm_starts is not None:
            numerators = np.hypot.reduceat(numerators, self.norm_starts)
            denominators = np.hypot.reduceat(denominators, self.norm_starts)
        with np.errstate(all="ignore"):
            return float(np.where(numerators > UNDERFLOW, numerators / denominators, 0).max())


@dataclass(frozen=True, eq=False)
class QuadratureCheck:
    """The `nodes` that were merged on some `panels`, to be checked for `kernels` at `trials`."""

    kernels: Kernels
    panels: Panels
    nodes: Pairs
    trials: TrialValues

    def relative_error(self, with_rings: bool) -> float:
        """The largest error over the trials, with or without that of the panels that are rings."""
        panels = self.panels
        is_counted = panels.orders > 0  # the others keep their pairs, and have no error
        if not with_rings:
            is_counted &= ~panels.is_ring
        if not is_counted[panels.containing(self.nodes.lengths)].any():
            return 0.0
        reference = self._reference()
        distance = np.concatenate([pairs.lengths for pairs in reference.sources])
        measure = np.abs(np.concatenate([pairs.amounts for pairs in reference.sources]))
        used, panel = np.unique(panels.containing(distance), return_inverse=True)
        low, high, orders = panels.edges[used], panels.edges[used + 1], panels.orders[used]

        # For each integral: 2 M in each panel, and the measure between each two samples.
        has_error = is_counted[used][panel] & (np.arange(len(distance)) < len(self.nodes))
        doubled = np.where(has_error, 2 * measure, 0)
        in_panel = _sparse_totals(doubled, reference.integral, panel, len(used))
        x = 2 * (distance - low[panel]) / (high - low)[panel] - 1
        gap = np.searchsorted(chebyshev.nodes(SAMPLES)[1:-1], x)
        in_gap = _sparse_totals(measure, reference.integral, panel * _GAPS + gap, len(used) * _GAPS)

        worst = 0.0
        for block in blocks(self.trials.count, max(len(used) * SAMPLES, in_gap.shape[0])):
            trials = self.trials.take(block)
            for kernel in self.kernels.functions:
                magnitudes, errors = sample_kernel(kernel, trials, low, high)
                error = in_panel @ errors[:, np.arange(len(used)), orders - 1].T
                least_in_gap = np.minimum(magnitudes[..., 1:], magnitudes[..., :-1])
                size = in_gap @ least_in_gap.reshape(trials.count, -1).T
                worst = max(worst, reference.worst_ratio(error, size))
        if panels.directions:
            worst = (worst + HARMONIC_ERROR) * self._cancellation(reference)
        return worst

    def _reference(self) -> _ReferenceIntegrals:
        """Choose among the three cases at the head of this file."""
        nodes, query = self.nodes, self.kernels.query
        scales = set(_error_scales(query.context.model.prediction, query.over, None))
        if scales == {None}:
            summands = [total.summand for total in query.sums]
            level = object_classes(nodes.objects, summands, levels_only=True)[nodes.item]
            integral = combine_codes([level, nodes.point])
            first_nodes = np.unique(integral, return_index=True)[1]
            return _ReferenceIntegrals([nodes], integral, run_starts(level[first_nodes]))
        only_scale = scales.pop() if len(scales) == 1 else None
        weights = query.context.finished.get(only_scale) if only_scale else None
        if weights is None or not len(weights):
            return _ReferenceIntegrals([nodes], nodes.point)
        typical_value = np.abs(nodes.amounts).sum() / np.abs(weights.amounts).sum()
        scaled = replace(weights, measure=weights.amounts * typical_value)
        return _ReferenceIntegrals([nodes, scaled], np.concatenate([nodes.point, weights.point]))

    def _cancellation(self, reference: _ReferenceIntegrals) -> float:
        """The condition number of the sums: how much larger their terms are than they are.

        Interpolating in direction spreads a point's measure all round, with weights of both signs.
        Even if it all lies where the kernel is small, the errors where the kernel is large count.
        """
        all_trials = self.trials.take(slice(_DIRECTED_TRIALS))
        measure = np.concatenate([pairs.amounts for pairs in reference.sources])
        count = len(measure)
        summing = _sparse_totals(measure, reference.integral, np.arange(count), count)
        worst = 1.0
        for block in blocks(all_trials.count, count):
            trials = all_trials.take(block)
            gross, net = np.zeros(1), np.zeros(1)
            for kernel in self.kernels.functions:
                start = 0
                for pairs in reference.sources:
                    values = trials.evaluate(kernel, pairs.lengths[None], pairs.direction)
                    values = np.nan_to_num(values.T)
                    weights = summing[:, start : start + len(pairs)]
                    gross = gross + abs(weights) @ np.abs(values)
                    net = net + np.abs(weights @ values)
                    start += len(pairs)
            worst = max(worst, reference.worst_ratio(gross, net))
        return worst


def _sparse_totals(values: Floats, row: Ints, column: Ints, width: int) -> Any:
    """A sparse matrix, `width` columns wide, in which values at the same position are added."""
    from scipy.sparse import csr_array

    matrix = csr_array((values, (row, column)), (int(row.max()) + 1, width))
    matrix.eliminate_zeros()  # so that an infinite error where nothing lies gives no NaN
    return matrix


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
    if function not in ("+", "neg", "*"):
        inherited = None if function == "exp" else over
    return [scale for child in expr.children for scale in _error_scales(child, over, inherited)]

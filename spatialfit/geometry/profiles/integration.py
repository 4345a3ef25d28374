"""Merge a neighbourhood's pairs, check the error at fresh trial values, and refine if need be."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.errors import DataError, ModelError
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.plots import combined
from spatialfit.geometry.profiles import merging, panels
from spatialfit.geometry.profiles.kernels import Kernels, Trials
from spatialfit.geometry.profiles.kinks import RING
from spatialfit.geometry.profiles.panels import SAMPLES, UNDERFLOW, Ground, Panels
from spatialfit.geometry.query import Query
from spatialfit.language import expressions as e

_ACCEPTED = 5e-11  # so that a mean, the ratio of two integrals, is within 1e-10
_TARGET = 3e-12  # for one panel, as several add up and a real landscape has gaps
_USELESS = 1e-4  # an error beyond it comes from a curve that has no integral
_TRIALS = 32  # of each unknown for the layout; neighbouring scales then need the same nodes
_CHECKS = 96  # likewise for the check, which so sees what falls between the layout's trials
_ATTEMPTS = 3  # each reads the objects again


def integrate(
    query: Query,
    ground: Ground,
    of_objects: Callable[[e.Expr], Floats],
    merge: Callable[[Panels], Pairs],
) -> tuple[Pairs, float, bool]:
    """The nodes that `merge` gives for good enough panels, their error, and if they have rings."""
    # A raster's cells are tested before they merge. Shapes have no pairs to test until after.
    tests = [] if ground.cell else [test for test in query.pair_tests if "" in test.inputs]
    kernels = Kernels(query, tests, of_objects)
    trials, sparseness = kernels.trials(_TRIALS, 0), 1.0
    best: tuple[float, Pairs, _Check] | None = None
    for attempt in range(1, _ATTEMPTS + 1):
        layout = panels.lay_out(kernels, trials, ground, _TARGET, sparseness)
        if layout is None:
            break
        nodes, fresh = merge(layout), kernels.trials(_CHECKS, attempt)
        check = _Check(kernels, layout, nodes, fresh)
        error = check.error(rings=False)
        if best is None or error < best[0]:
            best = error, nodes, check
        if error <= _ACCEPTED:
            break
        trials, sparseness = trials.joined(fresh), sparseness * (_TARGET / error) ** attempt
    if ground.cell and (best is None or best[0] > _ACCEPTED):
        return merge(Panels.unmerged(ground.end)), 0.0, False
    if best is None:
        raise ModelError(
            "this curve is too narrow, or too abrupt in bearing, to integrate over shapes",
            query.span,
            "Use a smooth function of direction, such as cos(bearing - wind), or give the "
            "landscape as a raster.",
        )
    error, nodes, check = best
    if not error <= _USELESS:
        raise DataError(
            "this integral cannot be computed for all the values that its estimates allow",
            query.span,
            "A curve such as distance^-2 has no integral around a point that lies on a shape. "
            "Use shifted_power, add 'where distance > 1', or narrow the bounds.",
        )
    if in_rings := bool(check.layout.rings.any()):
        error = check.error(rings=True)
        query.survey.warnings.append(
            f"{query.span}: over shapes, a radius with no step is followed in rings {RING - 1:.1%} "
            "wide, so the fit cannot be proven. Give it a step to make it exact"
        )
    elif error > _ACCEPTED:
        query.survey.warnings.append(f"{query.span}: this integral is only accurate to {error:.0e}")
    return (
        query.passing(nodes, tests),
        error * (2 if query.over.word != "integral" else 1),
        in_rings,
    )


class _Check:
    """Bounds each point's error by the measure that it really has in each panel.

    The error of a point is relative to its own integral if the model divides by that or takes
    its log. Otherwise it is relative to the integrals of all the points, level by level.
    """

    def __init__(self, kernels: Kernels, layout: Panels, nodes: Pairs, trials: Trials) -> None:
        self.layout, self._kernels, self._nodes, self._trials = layout, kernels, nodes, trials

    def error(self, rings: bool) -> float:
        from scipy.sparse import csr_array

        layout, nodes, query = self.layout, self._nodes, self._kernels.query
        panel = layout.of(nodes.lengths)
        merged = (layout.orders > 0) & (rings | ~layout.rings)
        if not merged[panel].any():
            return 0.0
        used, panel = np.unique(panel, return_inverse=True)
        low, high, orders = layout.edges[used], layout.edges[used + 1], layout.orders[used]
        x = 1 - 2 * (nodes.lengths - low[panel]) / (high - low)[panel]
        gap = (np.arccos(x.clip(-1, 1)) * SAMPLES / np.pi - 0.5).clip(0, SAMPLES - 2).astype(int)
        summands = [total.summand for total in query.sums]
        level = merging.classes(nodes.objects, summands, numbers=False)[nodes.item]
        row = combined([level, nodes.point])
        levels = np.flatnonzero(np.diff(level[np.unique(row, return_index=True)[1]], prepend=-1))
        amounts, count = np.abs(nodes.amounts), int(row.max()) + 1
        in_panel = csr_array((2 * amounts * merged[used][panel], (row, panel)), (count, len(used)))
        in_panel.eliminate_zeros()
        shape = (count, len(used) * (SAMPLES - 1))
        in_gap = csr_array((amounts, (row, panel * (SAMPLES - 1) + gap)), shape)
        strict = _is_magnified(query.survey.model.prediction, query.over)
        worst = 0.0
        for block in panels.blocks(self._trials.count, max(len(used) * SAMPLES, count)):
            trials = self._trials.take(block)
            for part in self._kernels.parts:
                sizes, errors = panels.sampled(part, trials, low, high)
                error = in_panel @ errors[:, np.arange(len(used)), orders - 1].T
                least = np.minimum(sizes[..., 1:], sizes[..., :-1])
                total = in_gap @ least.reshape(trials.count, -1).T
                if not strict:
                    error, total = (np.hypot.reduceat(x, levels) for x in (error, total))
                with np.errstate(all="ignore"):
                    worst = max(worst, np.where(error > UNDERFLOW, error / total, 0).max())
        return float(worst)


def _is_magnified(expr: e.Expr, over: e.Neighbourhood, inside: bool = False) -> bool:
    """Whether a sum over the neighbourhood stands where small values matter as large ones do."""
    if isinstance(expr, e.Sum) or not expr.has_sum:
        return inside and isinstance(expr, e.Sum) and expr.over == over
    function = expr.function if isinstance(expr, e.Call) else "+"
    if function == "/":
        top, bottom = expr.children
        # A mean's own weights bound the error of its top; any other divisor may be small.
        averaged = isinstance(bottom, e.Sum) and bottom.over.word == "weights"
        magnified = inside or (bottom.has_sum and not averaged)
        return _is_magnified(top, over, magnified) or _is_magnified(bottom, over, True)
    inside = function != "exp" and (inside or function not in ("+", "neg", "*"))
    return any(_is_magnified(child, over, inside) for child in expr.children)

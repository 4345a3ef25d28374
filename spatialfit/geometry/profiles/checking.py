"""Bound the error of merged pairs, from the measure that each point really has in each panel.

What the error is relative to depends on where the integral stands in the model:

- as a divisor, in a log or the like: each point's own integral;
- as the top of a mean: each point's weights, times the usual size of what is averaged;
- otherwise: the integrals of all the points, level by level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.geometry.pairs import Pairs
from spatialfit.geometry.plots import combined
from spatialfit.geometry.profiles import merging, panels
from spatialfit.geometry.profiles.kernels import Kernels, TrialValues
from spatialfit.geometry.profiles.kinks import HARMONIC_ERROR
from spatialfit.geometry.profiles.panels import SAMPLES, UNDERFLOW, Panels
from spatialfit.language import expressions as e

_DIRECTED_TRIALS = 48  # each is evaluated at every node; the corners, where it is worst, come first


@dataclass(frozen=True, eq=False)
class Check:
    kernels: Kernels
    layout: Panels
    nodes: Pairs
    trials: TrialValues

    def error(self, rings: bool) -> float:
        """The largest over the trials, with or without what the layout's rings add."""
        layout, nodes, query = self.layout, self.nodes, self.kernels.query
        merged = (layout.orders > 0) & (rings | ~layout.rings)
        if not merged[layout.of(nodes.lengths)].any():
            return 0.0
        divisors = set(_divisors(query.survey.model.prediction, query.over, None))
        sizing, row, levels = [nodes], nodes.point, None
        if divisors == {None}:
            summands = [total.summand for total in query.sums]
            level = merging.classes(nodes.objects, summands, numbers=False)[nodes.item]
            row = combined([level, nodes.point])
            levels = merging.run_starts(level[np.unique(row, return_index=True)[1]])
        elif (
            len(divisors) == 1
            and (over := divisors.pop())
            and len(query.survey.paired.get(over, ()))
        ):
            weights = query.survey.paired[over]
            usual = np.abs(nodes.amounts).sum() / np.abs(weights.amounts).sum()
            sizing.append(replace(weights, measure=weights.amounts * usual))
        distance = np.concatenate([each.lengths for each in sizing])
        amounts = np.abs(np.concatenate([each.amounts for each in sizing]))
        row = np.concatenate([row, *(each.point for each in sizing[1:])])
        used, panel = np.unique(layout.of(distance), return_inverse=True)
        low, high, orders = layout.edges[used], layout.edges[used + 1], layout.orders[used]
        x = 1 - 2 * (distance - low[panel]) / (high - low)[panel]
        gap = (np.arccos(x.clip(-1, 1)) * SAMPLES / np.pi - 0.5).clip(0, SAMPLES - 2).astype(int)
        erring = merged[used][panel] & (np.arange(len(row)) < len(nodes))
        in_panel = _totals(2 * amounts * erring, row, panel, len(used))
        in_gap = _totals(amounts, row, panel * (SAMPLES - 1) + gap, len(used) * (SAMPLES - 1))
        worst = 0.0
        for block in panels.blocks(self.trials.count, max(len(used) * SAMPLES, in_gap.shape[0])):
            trials = self.trials.take(block)
            for part in self.kernels.parts:
                sizes, errors = panels.sampled(part, trials, low, high)
                error = in_panel @ errors[:, np.arange(len(used)), orders - 1].T
                least = np.minimum(sizes[..., 1:], sizes[..., :-1])
                total = in_gap @ least.reshape(trials.count, -1).T
                if levels is not None:
                    error, total = (np.hypot.reduceat(x, levels) for x in (error, total))
                with np.errstate(all="ignore"):
                    worst = max(worst, np.where(error > UNDERFLOW, error / total, 0).max())
        if layout.directions:
            worst = (worst + HARMONIC_ERROR) * self._cancellation(sizing, row, levels)
        return float(worst)

    def _cancellation(self, sizing: list[Pairs], row: Ints, levels: Ints | None) -> float:
        """How much larger the nodes' terms are than their sum.

        Interpolated directions spread a point's measure all round, with weights of both signs. If
        it all lies where the kernel is small, the errors where the kernel is large still count.
        """
        trials, worst = self.trials.take(slice(_DIRECTED_TRIALS)), 1.0
        amounts = np.concatenate([each.amounts for each in sizing])
        adding = _totals(amounts, row, np.arange(len(row)), len(row))
        for block in panels.blocks(trials.count, len(row)):
            own, gross, net = trials.take(block), np.zeros(1), np.zeros(1)
            for part in self.kernels.parts:
                start = 0
                for each in sizing:
                    values = np.nan_to_num(own.value(part, each.lengths[None], each.direction).T)
                    weights, start = adding[:, start : start + len(each)], start + len(each)
                    gross, net = (
                        gross + abs(weights) @ np.abs(values),
                        net + np.abs(weights @ values),
                    )
            if levels is not None:
                gross, net = (np.hypot.reduceat(x, levels) for x in (gross, net))
            with np.errstate(all="ignore"):
                worst = max(worst, np.where(gross > UNDERFLOW, gross / net, 1).max())
        return float(worst)


def _totals(amounts: Floats, row: Ints, column: Ints, width: int) -> Any:
    from scipy.sparse import csr_array

    matrix = csr_array((amounts, (row, column)), (int(row.max()) + 1, width))
    matrix.eliminate_zeros()  # an infinite error where nothing lies is no error
    return matrix


def _divisors(
    expr: e.Expr, over: e.Neighbourhood, outer: e.Neighbourhood | None
) -> list[e.Neighbourhood | None]:
    """For each sum over the neighbourhood, what its error must be small beside.

    That is the neighbourhood itself, a mean's weights, or None for the other points.
    """
    if isinstance(expr, e.Sum) or not expr.has_sum:
        return [outer] if isinstance(expr, e.Sum) and expr.over == over else []
    function = expr.function if isinstance(expr, e.Call) else "+"
    if function == "/":
        top, bottom = expr.children
        if isinstance(bottom, e.Sum) and bottom.over.word == "weights":
            outer = outer or bottom.over
        elif bottom.has_sum:
            outer = over
        return _divisors(top, over, outer) + _divisors(bottom, over, over)
    if function not in ("+", "neg", "*"):
        outer = None if function == "exp" else over
    return [each for child in expr.children for each in _divisors(child, over, outer)]

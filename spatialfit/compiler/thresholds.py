"""The values at which a radius or a threshold lets another row in.

`sum(trees within r: ...)` is a step function of r that changes only at the pairs' own distances.
So the whole range of r is covered by one value between each two of those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.linearity import is_affine
from spatialfit.compiler.problem import Problem
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e

_COMPARISONS = ("<", "<=", ">", ">=")
_TIE = 1e-13  # relative; thresholds this close differ only by the rounding of their data


@dataclass(frozen=True, eq=False)
class Jumps:
    """The model jumps once between each entry of `before` and the same entry of `after`.

    Those are rising arrays, a rounding error apart. If `only`, the model is constant between its
    jumps. If `one_sided`, its value at a jump is that on one side of it.
    """

    before: Floats
    after: Floats
    only: bool
    one_sided: bool

    def values(self, lower: float, upper: float) -> Floats:
        """Values that give every column there is: one between each two jumps, and the bounds."""
        between = (self.after[:-1] + self.before[1:]) / 2
        at = () if self.one_sided else (self.before + self.after) / 2
        return np.unique(np.concatenate([between, at, [lower, upper]]).clip(lower, upper))


def jumps(problem: Problem, position: int) -> Jumps | None:
    """Where the model jumps along one parameter.

    None unless some comparison with the data is linear in this parameter, and has no other.
    """
    parameters, name = problem.parameters, problem.parameters[position].estimate.name
    lower, upper = parameters.lower[position], parameters.upper[position]
    uses = list(_uses(problem, problem.model.modelled, problem.points, name))
    far = float(max(-lower, upper)) or 1.0  # a rate over a shorter step would lose digits
    ends = (0.0, far)
    found, widths, sides = [], [], set[object]()
    for use, rows in uses:
        if isinstance(use, e.Ref):
            continue
        (ref,) = use.refs
        rows = rows.take(parameters.positions(ref, rows) == position)
        at_0, at_far = (_margin(problem, use, rows, np.full(len(parameters), x)) for x in ends)
        with np.errstate(all="ignore"):
            rate = (at_far - at_0) / far
            found.append(-at_0 / rate)
            sides |= {(getattr(use, "function", ""), up) for up in np.unique(rate[rate != 0] > 0)}
            widths.append(_TIE * np.abs(found[-1]) + 2 * rows.slack / np.abs(rate))
    if not found:
        return None
    at, width = np.concatenate(found), np.concatenate(widths)
    inside = np.flatnonzero((at + width >= lower) & (at - width <= upper) & np.isfinite(width))
    order = inside[np.argsort((at - width)[inside])]
    before, after = (at - width)[order], np.maximum.accumulate((at + width)[order])
    apart = before[1:] > after[:-1]
    edge = np.ones(min(len(order), 1), dtype=bool)
    only = len(found) == len(uses)
    return Jumps(before[np.r_[edge, apart]], after[np.r_[apart, edge]], only, len(sides) <= 1)


def _uses(problem: Problem, expr: e.Expr, rows: Rows, name: str) -> Iterator[tuple[e.Expr, Rows]]:
    """Each comparison that is linear in the estimate alone, and each other mention of it."""
    if name not in expr.estimates:
        return
    compares = isinstance(expr, e.Call) and expr.function in _COMPARISONS
    alone = len(expr.refs) == 1 and not expr.has_sum
    if isinstance(expr, e.Sum):
        yield from _uses(problem, expr.summand, problem.dataset.pairs[expr.over], name)
    elif isinstance(expr, e.Ref) or (
        (compares or isinstance(expr, e.Within)) and alone and all(map(is_affine, expr.children))
    ):
        yield expr, rows
    else:
        for child in expr.children:
            yield from _uses(problem, child, rows, name)


def _margin(problem: Problem, test: e.Expr, rows: Rows, values: Floats) -> Floats:
    """The left side of a comparison less its right side, at each row."""
    here = Evaluator(problem.parameters, problem.dataset.pairs, rows, values)
    sides = [here.value(child) for child in test.children]
    other = rows.least_distance() if isinstance(test, e.Within) else sides[1]
    return np.broadcast_to(sides[0] - other, len(rows))

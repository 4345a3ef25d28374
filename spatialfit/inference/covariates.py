"""A model's sums and means as covariates: their fitted values, their slopes, and their curves.

Once its scale is fitted, a sum or a mean is one number at each point, like any other covariate.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.problem import Problem
from spatialfit.language import expressions as e
from spatialfit.prediction.intervals import DIFFERENCE_STEP, Sampling

_CURVE_POINTS = 40  # along a curve, which is smooth
_AVERAGED_POINTS = 200  # over which a curve is averaged, evenly picked
_MOST_CURVES = 12  # six rows of panels


@dataclass(frozen=True, eq=False)
class Covariate:
    """One sum, integral or mean: its heading in fitted.csv, and its `values` at the points."""

    name: str
    expr: e.Expr
    values: Floats


@dataclass(frozen=True, eq=False)
class ResponseCurve:
    """The mean prediction over the points, were a covariate at each `value`; with its band."""

    covariate: Covariate
    value: Floats
    predicted: Floats
    lower: Floats
    upper: Floats


def covariates(problem: Problem, values: Floats) -> list[Covariate]:
    """Each of the prediction's sums at these values. They are named like `mean_land_2`."""
    found = dict(_totals(problem.model.prediction))
    counts, seen, evaluator = Counter(found.values()), Counter[str](), problem.evaluator(values)
    result = []
    for expr, name in found.items():
        seen[name] += 1
        at_points = np.broadcast_to(evaluator.value(expr), len(problem.points))
        result.append(Covariate(name + f"_{seen[name]}" * (counts[name] > 1), expr, at_points))
    return result


def _totals(expr: e.Expr) -> Iterator[tuple[e.Expr, str]]:
    match expr:
        case e.Call("/", (_, e.Sum(over))) if over.word == "weights":
            yield expr, f"mean_{over.table}"
        case e.Sum(over):
            yield expr, f"{over.word}_{over.table}"
        case _ if expr.has_sum:
            for child in expr.children:
                yield from _totals(child)


def column_spreads(problem: Problem, values: Floats, amplitudes: Ints) -> Floats:
    """The standard deviation over the points of what each amplitude multiplies in the predictor."""
    used = problem.weights > 0
    if not len(amplitudes) or used.sum() < 2:
        return np.full(len(amplitudes), np.nan)
    with np.errstate(all="ignore"):
        columns = Differentiator(problem).linearise(values, amplitudes, problem.predictor)[1]
        return np.asarray(columns[used].std(axis=0, ddof=1))


def response_curves(
    problem: Problem,
    values: Floats,
    terms: Sequence[Covariate],
    sampling: Sampling | None,
    level: float,
) -> list[ResponseCurve]:
    """A curve for each covariate that varies, with a confidence band by the delta method.

    Other values of the estimates change the covariate itself. Its value then moves as its
    regression on the fitted covariate does, so the band includes the uncertainty of a scale.
    """
    used = np.flatnonzero(problem.weights)
    positions, steps = np.empty(0, np.intp), np.zeros((0, 0))
    if sampling:
        index = {item.name: p for p, item in enumerate(problem.parameters.items)}
        names, root = sampling.root()
        positions, steps = np.array([index[x] for x in names], np.intp), DIFFERENCE_STEP * root
    moved = np.tile(values[:, None], steps.shape[1] + 1)  # the fit, and a step each way from it
    moved[positions, 1:] += steps
    differentiator, totals = Differentiator(problem), {}
    with np.errstate(all="ignore"):
        for term in terms:
            jacobian = differentiator.linearise(values, positions, term.expr)[1][used]
            totals[term] = term.values[used, None] + jacobian @ (moved - values[:, None])[positions]
    picked = np.arange(0, len(used), len(used) // _AVERAGED_POINTS + 1)
    rows, batch = problem.points.take(used[picked]), dict(enumerate(moved[:, None, :]))

    def mean_prediction(term: Covariate, held: Floats) -> Floats:
        evaluator = Evaluator(problem.parameters, problem.dataset.pairs, rows, batch, 1)
        for other, total in totals.items():
            evaluator.assuming(other.expr, held[None] if other is term else total[picked])
        return np.asarray(evaluator.value(problem.model.prediction).mean(axis=0))

    curves = []
    for term in terms[:_MOST_CURVES]:
        finite = np.isfinite(totals[term]).all(axis=1)
        total = totals[term][finite]
        if len(total) < 2 or not np.ptp(total[:, 0]):
            continue
        means = total.mean(axis=0)
        centred = total[:, 0] - means[0]
        slopes = centred @ (total - means) / (centred @ centred)
        grid = np.linspace(total[:, 0].min(), total[:, 0].max(), _CURVE_POINTS)
        table = np.array([mean_prediction(term, means + slopes * (x - means[0])) for x in grid])
        curve, lower, upper = table[:, 0], *np.full((2, len(grid)), np.nan)
        if sampling and len(positions):
            errors = np.linalg.norm(table[:, 1:] - curve[:, None], axis=1) / DIFFERENCE_STEP
            lower, upper = sampling.limits(problem.model, curve, sampling.quantile(level) * errors)
        curves.append(ResponseCurve(term, grid, curve, lower, upper))
    return curves

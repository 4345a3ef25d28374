"""List a model's effects: each of its sums, integrals and means, split by level.

A level is a class of object that the model treats in its own way, such as a species with its own
amplitude. A report gives each effect one influence curve and one reach.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from spatialfit.arrays import Ints
from spatialfit.compiler.problem import Problem
from spatialfit.geometry.pairs import Pairs
from spatialfit.language import expressions as e
from spatialfit.language.printing import show

Unit = Literal["object", "length", "area", "weight"]
_MAX_LEVELS = 100  # of one sum, those with most pairs: nobody reads a longer table
_MAX_PAIRS = 20_000  # of one level, evenly picked: they give its medians to about 1%
_START_QUANTILE = 0.002  # where a curve starts, so that one touching pair sets no scale


@dataclass(frozen=True, eq=False)
class Effect:
    """One level of one sum, integral or mean.

    Attributes:
        total: The sum, as an expression.
        table: The sum's name in files: its table's, with a number if there are several sums.
        title: The sum's name for a reader.
        level: The level's name; empty if the sum has no levels.
        unit: What one value of the summand is the effect of. A mean's is a "weight".
        count: The number of (point, object) pairs in the level.
        sample: Those pairs, thinned if they are very many.
        nearest: The least distance at which it was seen, but for rare ones.
        farthest: The greatest.
        source: The sum that enters the prediction: `total`, or for a mean's weights its numerator.
    """

    total: e.Sum
    table: str
    title: str
    level: str
    unit: Unit
    count: int
    sample: Pairs
    nearest: float
    farthest: float
    source: e.Sum


def effects(problem: Problem) -> list[Effect]:
    """Every effect in the model's prediction, in the order of its sums."""
    kernels = list(_kernels(problem.model.prediction))
    several = len(kernels) > 1
    titles = [_title(named.over, several) for _, named in kernels]
    result = []
    for number, ((total, source), title) in enumerate(zip(kernels, titles), 1):
        over = total.over
        table = f"{over.table} (sum {number})" if several else over.table
        if titles.count(title) > 1:  # tell them apart by an estimate that only this sum has
            shared = {
                name for other, _ in kernels if other is not total for name in other.estimates
            }
            names = (node.name for node in total.body.walk() if isinstance(node, e.Ref))
            distinct = next((name for name in names if name not in shared), f"sum {number}")
            title = f"{title} ({distinct})"
        pairs, unit = problem.dataset.pairs[over], _unit(problem, over)
        for level, members in levels(pairs, level_keys(total)):
            sample = pairs.take(members[:: math.ceil(len(members) / _MAX_PAIRS)])
            if problem.dataset.layers[over.table].integrates(over):
                # The pairs of an integral stand for all the ground in reach, and may be only one.
                radius = problem.dataset.candidates[over].radii.max()
                farthest = radius if np.isfinite(radius) else pairs.lengths.max()
                nearest = _START_QUANTILE * farthest
            else:
                nearest = np.quantile(sample.lengths, _START_QUANTILE)
                farthest = pairs.lengths[members].max()
            result.append(
                Effect(
                    total,
                    table,
                    title,
                    level,
                    unit,
                    len(members),
                    sample,
                    nearest,
                    farthest,
                    source,
                )
            )
    return result


def depends_on_position(expr: e.Expr) -> bool:
    """Whether an expression varies with a pair's own geometry, such as its distance or bearing."""
    return e.PAIR in expr.inputs


def kernel_factors(total: e.Sum) -> set[e.Expr]:
    """The factors through which a sum depends on where an object stands."""
    factors = e.operands("*", total.body)
    return {factor for factor in factors if depends_on_position(factor) and factor != e.Measure()}


def level_keys(total: e.Sum) -> list[e.Expr]:
    """What tells a sum's levels apart: `per` columns and comparisons of labels, or else lookups."""
    nodes = list(total.summand.walk())
    keys: list[e.Expr] = [c for node in nodes if isinstance(node, e.Ref) for c in node.per]
    keys += [node for node in nodes if isinstance(node, e.SameLabel)]
    lookups: list[e.Expr] = [node.column for node in nodes if isinstance(node, e.Lookup)]
    return list(dict.fromkeys(keys or lookups))


def levels(pairs: Pairs, keys: list[e.Expr]) -> Iterator[tuple[str, Ints]]:
    """Group pairs by the values of `keys`. Yield each level's name, and its pairs' indexes."""
    if not len(pairs):
        return
    combined = np.zeros(len(pairs), dtype=np.intp)  # one code for each combination of values
    for key in keys:
        codes = pairs.codes(key) + 1 if isinstance(key, e.Column) else pairs.value(key) == 1
        combined = combined * (int(codes.max()) + 1) + codes
        if combined.max() > len(pairs):  # renumber, so that the codes stay small
            combined = np.unique(combined, return_inverse=True)[1]
    counts = np.bincount(combined)
    for code in np.sort(np.argsort(-counts, kind="stable")[:_MAX_LEVELS]):
        if len(members := np.flatnonzero(combined == code)):
            yield _level_name(pairs.take(members[:1]), keys), members


def _kernels(prediction: e.Expr) -> Iterator[tuple[e.Sum, e.Sum]]:
    """Each sum that has a curve, and the sum that gives that curve its name.

    A mean is a sum divided by a sum of weights. Its curve is that of its weights, unless what it
    averages depends on the distance too.
    """
    for node in prediction.walk():
        match node:
            case e.Sum(over) if over.word in ("sum", "integral"):
                yield node, node
            case e.Call("/", (numerator, e.Sum() as weights)) if weights.over.word == "weights":
                for part in (x for x in numerator.walk() if isinstance(x, e.Sum)):
                    same_kernel = kernel_factors(part) == kernel_factors(weights)
                    yield (weights if same_kernel else part), part


def _unit(problem: Problem, over: e.Neighbourhood) -> Unit:
    if over.word == "integral":
        return "length" if problem.dataset.layers[over.table].dimension == 1 else "area"
    return "object" if over.word == "sum" else "weight"


def _title(over: e.Neighbourhood, several: bool) -> str:
    """The table's name, with the filters and the density that say what this sum takes of it."""
    tests = e.operands("and", over.where) if over.where else []
    tests = [test for test in tests if several or isinstance(test, e.SameLabel)]
    details = [show(x) for x in [*tests, over.density] if x and x.inputs == {over.table}]
    if len(details) == 1 and details[0].startswith(f"{over.table}."):
        return details[0]
    return f"{over.table} ({', '.join(details)})" if details else over.table


def _level_name(pair: Pairs, keys: list[e.Expr]) -> str:
    words = []
    for key in keys:
        if isinstance(key, e.Column):
            code = pair.codes(key)[0]
            words.append(pair.names(key)[code] if code >= 0 else "(missing)")
        else:
            words.append(show(key if pair.value(key)[0] == 1 else e.call("not", key)))
    return ", ".join(words)

"""The effects of a model: each sum, integral or mean, level by level, and how to probe one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.problem import Problem
from spatialfit.data.rows import Rows
from spatialfit.geometry.pairs import Pairs
from spatialfit.language import expressions as e
from spatialfit.language.printing import show

Unit = Literal["object", "length", "area", "weight"]
_MOST_LEVELS = 100  # of one sum, those with most pairs: nobody reads a longer table
_MOST_PAIRS = 20_000  # of one level, evenly picked: they give its medians to about 1%
_NEAREST = 0.002  # the quantile where a curve starts, so that one touching pair sets no scale
_DIRECTIONS = 12  # the mean over them is exact for harmonics of the bearing up to the 11th


@dataclass(frozen=True, eq=False)
class Effect:
    """One level of one sum. `table` names the sum in files, and `title` does for a reader."""

    total: e.Sum
    table: str
    title: str
    level: str
    unit: Unit  # what a value of the summand is the effect of
    count: int  # of the level's pairs
    sample: Pairs
    nearest: float  # the distances over which it was seen
    farthest: float


class BatchEvaluator:
    """Evaluates expressions at several sets of values at once, one in each column of a result."""

    def __init__(self, problem: Problem, values: Floats) -> None:
        self.problem, self.count = problem, len(values)
        self._values = dict(enumerate(values.T[:, None, :]))

    def on(self, rows: Rows) -> Evaluator:
        return Evaluator(self.problem.parameters, self.problem.dataset.pairs, rows, self._values, 1)

    def summands(self, total: e.Sum, pairs: Pairs, distance: Floats) -> Floats:
        """What each pair would add at each distance: by pair, distance, direction and trial."""
        turns = 1 if pairs.direction is None else _DIRECTIONS
        which, step, turn = np.indices((len(pairs), len(distance), turns)).reshape(3, -1)
        direction = None if pairs.direction is None else turn * 2 * np.pi / turns
        moved = replace(
            pairs.take(which), distance=distance[step], measure=None, direction=direction
        )
        over = total.over
        tests = [x for x in e.operands("and", over.where or e.ONE) if "" in x.inputs]
        tests += [e.Within(over.radius)] if over.radius and over.radius.is_data else []
        added = self.on(moved).value(e.If(e.chain("and", tests, e.ONE), total.summand, e.ZERO))
        whole = np.broadcast_to(added, (len(moved), self.count))
        return whole.reshape(len(pairs), len(distance), turns, self.count)


def effects(problem: Problem) -> list[Effect]:
    kernels = list(_kernels(problem.model.prediction))
    titles = [_title(named.over, len(kernels) > 1) for _, named in kernels]
    found = []
    for number, ((total, _), title) in enumerate(zip(kernels, titles), 1):
        over, pairs = total.over, problem.dataset.pairs[total.over]
        table = over.table if len(kernels) == 1 else f"{over.table} (sum {number})"
        if titles.count(title) > 1:
            others = {name for each, _ in kernels if each is not total for name in each.estimates}
            names = (x.name for x in total.body.walk() if isinstance(x, e.Ref))
            own = next((name for name in names if name not in others), f"sum {number}")
            title = f"{title} ({own})"
        unit: Unit = "object" if over.word == "sum" else "weight"
        if over.word == "integral":
            unit = "length" if problem.dataset.layers[over.table].dimension == 1 else "area"
        for level, members in levels(pairs, level_keys(total)):
            sample = pairs.take(members[:: -(-len(members) // _MOST_PAIRS)])
            span = np.quantile(sample.lengths, _NEAREST), pairs.lengths[members].max()
            if over.word != "sum" and problem.dataset.layers[over.table].dimension:
                # Merged pairs stand for all the ground in reach, and may be a single one.
                radius = problem.dataset.reach[over].radii.max()
                end = radius if np.isfinite(radius) else pairs.lengths.max()
                span = _NEAREST * end, end
            found.append(Effect(total, table, title, level, unit, len(members), sample, *span))
    return found


def shape_of(total: e.Sum) -> set[e.Expr]:
    """The factors through which a sum depends on where an object stands."""
    factors = e.operands("*", total.body)
    return {each for each in factors if "" in each.inputs and each != e.Measure()}


def _kernels(prediction: e.Expr) -> Iterator[tuple[e.Sum, e.Sum]]:
    """Each sum that has a curve, and the one that names it.

    A mean's curve is that of its weights, unless what it averages depends on the distance too.
    """
    for node in prediction.walk():
        match node:
            case e.Sum(over) if over.word in ("sum", "integral"):
                yield node, node
            case e.Call("/", (top, e.Sum() as weights)) if weights.over.word == "weights":
                for part in (each for each in top.walk() if isinstance(each, e.Sum)):
                    yield weights if shape_of(part) == shape_of(weights) else part, part


def _title(over: e.Neighbourhood, several: bool) -> str:
    """The table, with what this sum takes of it where that needs saying."""
    tests = e.operands("and", over.where) if over.where else []
    tests = [test for test in tests if several or isinstance(test, e.Same)]
    about = [show(x) for x in [*tests, over.density] if x and x.inputs == {over.table}]
    if len(about) == 1 and about[0].startswith(f"{over.table}."):
        return about[0]
    return f"{over.table} ({', '.join(about)})" if about else over.table


def level_keys(total: e.Sum) -> list[e.Expr]:
    """What tells one level from another: `per` columns, and comparisons of labels."""
    nodes = list(total.summand.walk())
    keys: list[e.Expr] = [c for node in nodes if isinstance(node, e.Ref) for c in node.per]
    keys += [node for node in nodes if isinstance(node, e.Same)]
    lookups: list[e.Expr] = [node.column for node in nodes if isinstance(node, e.Lookup)]
    return list(dict.fromkeys(keys or lookups))


def levels(pairs: Pairs, keys: list[e.Expr]) -> Iterator[tuple[str, Ints]]:
    """Each level's name and its pairs."""
    joint = np.zeros(len(pairs), dtype=np.intp)
    for key in keys if len(pairs) else ():
        codes = pairs.codes(key) + 1 if isinstance(key, e.Column) else pairs.value(key) == 1
        joint = joint * (int(codes.max()) + 1) + codes
        if joint.max() > len(pairs):
            joint = np.unique(joint, return_inverse=True)[1]
    counts = np.bincount(joint)
    for code in np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS]):
        if len(members := np.flatnonzero(joint == code)):
            yield _name(pairs.take(members[:1]), keys), members


def _name(pair: Pairs, keys: list[e.Expr]) -> str:
    words = []
    for key in keys:
        if isinstance(key, e.Column):
            code = pair.codes(key)[0]
            words.append(pair.names(key)[code] if code >= 0 else "(missing)")
        else:
            words.append(show(key if pair.value(key)[0] == 1 else e.call("not", key)))
    return ", ".join(words)

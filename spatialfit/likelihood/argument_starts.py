"""Starting values for the estimates that only a criterion's arguments use.

Their units are unknown, but those of the arguments are not. A family suggests values for its
arguments, such as a share of 0.3 of extra zeros. The estimates are then fitted to that value by
least squares, inside any `logistic(...)` or `exp(...)`. So a start does not depend on the units of
a covariate, and is never on a flat tail. Further starts tilt the target at random along each
covariate, by about one unit on the link's scale in all.

An estimate that cannot be found in that way takes the best of a few values across its bounds, and
a random one of them in the further starts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.compiler.derivatives import Differentiator
from spatialfit.compiler.grids import spread
from spatialfit.compiler.linearity import linear_estimates
from spatialfit.compiler.links import inside_logistic
from spatialfit.criteria.family import Family
from spatialfit.criteria.links import IDENTITY, LOG, LOGIT, Link
from spatialfit.descent.candidate import replaced
from spatialfit.language import expressions as e
from spatialfit.likelihood.local_search import LikelihoodSearch
from spatialfit.likelihood.unknowns import NO_PARAMETERS

_TRIAL_VALUES = 9  # of one estimate: about one a decade across wide bounds
_SAMPLES = 200  # random combinations, where no single change gives a finite likelihood
_DECADES = 10.0 ** np.arange(-4, 5)  # for an estimate without bounds
_CHANCES = (0.3, 0.7)  # for a logistic(...) of which no family knows the meaning
_FLAT_TAIL = 5.0  # a logit beyond which the slope is under 3% of its greatest
_TILT = 1.5  # the sd of a tilted target across the points, on the scale of a logit or a logarithm
_PLAIN_TILT = 0.3  # the same for an argument with no link, relative to its size


@dataclass(frozen=True, eq=False)
class _Target:
    """An argument that is `link.mean(inner)`, where `inner` is linear in the parameters `linear`.

    `levels` has a value of the argument for each start that the family suggests.
    """

    inner: e.Expr
    link: Link
    linear: Ints
    levels: tuple[float, ...]


class ArgumentStarts:
    """The starts for one likelihood. `values` has a first fit of the mean."""

    def __init__(self, search: LikelihoodSearch, values: Floats, seed: int) -> None:
        self._search = search
        self._problem = problem = search.likelihood.problem
        self._rng = np.random.default_rng(seed)
        self._differentiator = Differentiator(problem)
        self._used = problem.weights > 0
        model = problem.model
        names = np.array([item.estimate.name for item in search.parameters.items])
        self._positions = {
            name: np.flatnonzero(names == name)
            for name, estimate in model.estimates.items()
            if name in model.modelled.estimates - model.prediction.estimates and not estimate.random
        }
        self._options = {
            name: _trial_values(model.estimates[name].lower, model.estimates[name].upper)
            for name in self._positions
        }
        self._values = values.copy()
        for name, positions in self._positions.items():
            self._values[positions] = self._options[name][0]
        self._logits = [
            inner
            for argument in model.arguments
            for node in argument.walk()
            if (inner := inside_logistic(node)) and inner.estimates & self._positions.keys()
        ]
        self._targets = self._find_targets() if self._positions else []
        matched = {name for target in self._targets for name in names[target.linear]}
        self._unmatched = [name for name in self._positions if name not in matched]

    def starts(self, tilted: int) -> list[Floats]:
        """The family's starts, and up to `tilted` random ones. The first may be the only one.

        All have a finite likelihood, unless none can be found that has.
        """
        if not self._positions:
            return [self._allowed(self._values)]
        base = self._scanned(self._matched(self._values, 0), self._unmatched)
        suggested = max((len(target.levels) for target in self._targets), default=1)
        found = [self._matched(base, turn) for turn in range(suggested)]
        if self._unmatched or any(len(target.linear) > 1 for target in self._targets):
            found += [self._matched(self._shuffled(base), i, tilt=True) for i in range(tilted)]
        distinct = {values.tobytes(): values for values in found}.values()
        return [x for x in distinct if math.isfinite(self._objective(x))] or [self._any_finite()]

    def _find_targets(self) -> list[_Target]:
        problem, criterion = self._problem, self._problem.criterion
        assert isinstance(criterion, Family)
        mean = self._differentiator.predict(self._values[: len(problem.parameters)])
        typical = criterion.typical_arguments(problem.response[self._used], mean[self._used])
        wanted: list[tuple[e.Expr, Link, tuple[float, ...]]]
        wanted = [(inner, LOGIT, _CHANCES) for inner in self._logits]
        if typical:
            levels = zip(problem.model.arguments, zip(*typical))
            wanted = [(*_unwrapped(argument), own) for argument, own in levels]
        return [_Target(inner, link, self._linear_in(inner), own) for inner, link, own in wanted]

    def _linear_in(self, inner: e.Expr) -> Ints:
        """The positions of the criterion's own estimates in which `inner` is jointly linear."""
        estimates = self._problem.model.estimates
        free = {
            name: replace(estimates[name], lower=0.0, upper=1.0, step=None, choices=None)
            for name in estimates
            if name in inner.estimates
        }
        # Where only one factor can be linear, it should be the one with no bounds to sample.
        priority = {
            name: (name in self._positions) * (1 if estimates[name].bounded else len(free))
            for name in free
        }
        linear = linear_estimates(inner, free, priority)
        found = [positions for name, positions in self._positions.items() if name in linear]
        return np.concatenate([NO_PARAMETERS, *found])

    def _matched(self, values: Floats, turn: int, tilt: bool = False) -> Floats:
        """The values, with the linear estimates fitted to each target's level for this turn."""
        parameters = self._problem.parameters
        for target in self._targets:
            linear = target.linear
            origin = replaced(values, linear, 0.0)[: len(parameters)]
            offset, columns = self._differentiator.linearise(origin, linear, target.inner)
            offset, columns = offset[self._used], columns[self._used]
            level = target.link.predictor(np.array(target.levels[turn % len(target.levels)]))
            wanted = level - offset
            if tilt:
                size = _PLAIN_TILT * level if target.link == IDENTITY else _TILT
                wanted = wanted + size * self._direction(columns)
            if len(linear) and np.isfinite(wanted).all():
                norms = np.linalg.norm(columns, axis=0)
                norms[norms == 0] = 1
                solution = np.linalg.lstsq(columns / norms, wanted, rcond=None)[0] / norms
                inside = solution.clip(parameters.lower[linear], parameters.upper[linear])
                values = replaced(values, linear, inside)
        return self._allowed(values)

    def _direction(self, columns: Floats) -> Floats:
        """A random combination, (n,), of the standardised columns, with an sd of about 1."""
        varying = columns[:, np.ptp(columns, axis=0) > 0]
        standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
        count = standard.shape[1]
        return np.asarray(standard @ self._rng.normal(size=count) / math.sqrt(max(count, 1)))

    def _shuffled(self, values: Floats) -> Floats:
        """A random value for each unmatched estimate: across its bounds, or else nearby."""
        values = values.copy()
        for name in self._unmatched:
            estimate, positions = self._problem.model.estimates[name], self._positions[name]
            if estimate.bounded:
                values[positions] = self._rng.choice(self._options[name])
            else:
                moved = values[positions] * self._rng.lognormal()
                values[positions] = moved.clip(estimate.lower, estimate.upper)
        return values

    def _scanned(self, values: Floats, names: list[str]) -> Floats:
        """The best trial value of each named estimate in turn, with one for all of its levels."""

        def merit(values: Floats) -> tuple[bool, bool, float]:
            objective = self._objective(values)
            return math.isinf(objective), self._on_flat_tail(values), objective

        for _ in range(min(len(names), 2)):  # one at a time, and twice if there are several
            for name in names:
                trials = [replaced(values, self._positions[name], x) for x in self._options[name]]
                values = min(map(self._allowed, [values, *trials]), key=merit)
        return values

    def _on_flat_tail(self, values: Floats) -> bool:
        own = values[: len(self._problem.parameters)]
        logits = (self._differentiator.predict(own, inner)[self._used] for inner in self._logits)
        return any(np.median(np.abs(logit)) > _FLAT_TAIL for logit in logits)

    def _any_finite(self) -> Floats:
        """A start with a finite likelihood if a wider search finds one, or else any start."""
        trial = values = self._scanned(self._allowed(self._values), list(self._positions))
        for _ in range(_SAMPLES):
            if math.isfinite(self._objective(trial)):
                return trial
            for name, positions in self._positions.items():
                trial = replaced(trial, positions, self._rng.choice(self._options[name]))
            trial = self._allowed(trial)
        return values

    def _objective(self, values: Floats) -> float:
        return self._search.likelihood.at(values).objective

    def _allowed(self, values: Floats) -> Floats:
        return self._search.feasible(self._search.on_grids(values))


def _unwrapped(argument: e.Expr) -> tuple[e.Expr, Link]:
    """What is inside an argument's `logistic(...)` or `exp(...)`, and the link that undoes it."""
    if inner := inside_logistic(argument):
        return inner, LOGIT
    if isinstance(argument, e.Call) and argument.function == "exp":
        return argument.args[0], LOG
    return argument, IDENTITY


def _trial_values(lower: float, upper: float) -> Floats:
    """Values within the bounds; the first is a likely one."""
    if math.isfinite(upper - lower):
        inside = np.setdiff1d(spread(lower, upper, _TRIAL_VALUES + 2), [lower, upper])
        return np.roll(inside, len(inside) // 2) if len(inside) else np.array([lower])
    origin = next((bound for bound in (lower, upper) if math.isfinite(bound)), 0.0)
    values = origin + np.concatenate([[0.5], _DECADES, [-0.5], -_DECADES, [0.0]])
    return np.asarray(values[(lower <= values) & (values <= upper)])

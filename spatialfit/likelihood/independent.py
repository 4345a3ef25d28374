"""The likelihood of points that are independent once the random effects are given."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.family import Family
from spatialfit.criteria.links import IDENTITY
from spatialfit.language import expressions as e
from spatialfit.likelihood.expansion import Expansion, expanded
from spatialfit.likelihood.jets import Expressions, Jet, Jets, composed, differenced, has_kink
from spatialfit.likelihood.unknowns import Unknowns

_STEP = 1e-3  # in the log of the residual spread, where the constant is all but a straight line
_KEPT = 16  # constants, which is more than the values that one step of a fit looks at


class Independent:
    """`counts` says how often each point is in the sample."""

    def __init__(self, expressions: Expressions, unknowns: Unknowns, counts: Floats) -> None:
        self.expressions, self.unknowns, self.counts = expressions, unknowns, counts
        self.problem = problem = expressions.problem
        self.weights = problem.weights * counts
        self._used = self.weights > 0
        self._constants: dict[float, float] = {}
        model = problem.model
        own = isinstance(model.criterion, Family) and not model.criterion.sees_predictor
        self.kinked = own and has_kink(model.arguments, model.prediction)

    def criterion(self, jets: Jets) -> Criterion:
        """The criterion, holding its arguments at each point."""
        model = self.problem.model
        if not model.arguments:
            return model.criterion
        return type(model.criterion)(*(jets.value(each).value for each in model.arguments))

    def _predictor(self, jets: Jets) -> Jet:
        """On the scale of the criterion's own link."""
        misfit, jet = self.problem.misfit, jets.value(self.problem.predictor)
        link = misfit.criterion.link
        if misfit.link == link or link == IDENTITY:
            return jet
        mean = misfit.onto_edges(jet.value)
        rate, bend = link.rates(mean)
        return composed(link.predictor(mean), [jet], [rate], {(0, 0): bend})

    def losses(self, jets: Jets) -> Jet:
        """Each point's loss: infinite where an argument is one that the family cannot take."""
        measured, criterion = jets.value(self.problem.model.response).value, self.criterion(jets)
        args = [self._predictor(jets), *map(jets.value, self.problem.model.arguments)]
        predictor = np.broadcast_arrays(args[0].value, measured)[0]
        loss = criterion.loss(measured, predictor)
        for rule in criterion.argument_rules():
            loss = np.where(rule.broken, np.inf, loss)
        if not any(arg.slopes for arg in args):
            return Jet(loss)
        slope, curvature = criterion.derivatives(measured, predictor)
        if not any(arg.slopes for arg in args[1:]):
            return composed(loss, args[:1], [slope], {(0, 0): curvature})
        assert isinstance(criterion, Family)
        family = type(criterion)

        def slopes(at: list[Floats]) -> list[Floats]:
            own = family(*at)
            return [
                own.derivatives(measured, predictor)[0],
                *own.argument_slopes(measured, predictor),
            ]

        bends = {(0, 0): curvature}
        for j, arg in enumerate(args[1:] if family.sees_predictor else (), 1):
            if arg.slopes:
                changes = differenced(slopes, list(criterion.arguments), j - 1)
                bends |= {(i, j): change for i, change in enumerate(changes)} | {(j, 0): changes[0]}
        return composed(loss, args, [slope, *criterion.argument_slopes(measured, predictor)], bends)

    def working(self, values: Floats, expr: e.Expr) -> tuple[Floats, Floats]:
        """Each point's slope and curvature by `expr`, of which the prediction is a function."""
        jets = self.expressions.at(values)
        value, axis = jets.value(expr).value, self.expressions.channel(e.ZERO)
        seeded = self.expressions.at(values).supposing(expr, Jet(value, {axis: 1.0}))
        jet, weights = self.losses(seeded), self.weights / self._scale(values)
        parts = jet.slopes.get(axis, 0.0), jet.bends.get((axis, axis), 0.0)
        slope, curvature = (np.nan_to_num(weights * x, posinf=0, neginf=0) for x in parts)
        return slope, curvature

    def step(self, values: Floats, position: int) -> float | None:
        """No slope here is a difference whose work could be shared."""
        return None

    def _scale(self, values: Floats) -> float:
        position = self.unknowns.residual
        return 1.0 if position is None else float(values[position]) ** 2

    @cached_property
    def _guess(self) -> tuple[Floats, Floats, Floats, Floats]:
        criterion = self.problem.model.criterion
        measured, weights = self.problem.response[self._used], self.problem.weights[self._used]
        mean = criterion.first_guess(measured, weights)
        return measured, mean, weights, criterion.loss(measured, criterion.link.predictor(mean))

    def _constant(self, scale: float) -> float:
        """What -2 log-likelihood has besides the weighted loss over the scale."""
        criterion = self.problem.model.criterion
        if criterion.varying:
            return 0.0
        if scale not in self._constants:
            if len(self._constants) > _KEPT:
                self._constants.clear()
            measured, mean, weights, loss = self._guess
            each = criterion.log_densities(measured, mean, weights, scale)
            assert each is not None, "a criterion with no likelihood was refused"
            rest = 2 * each + weights * loss / scale
            self._constants[scale] = -float(self.counts[self._used] @ rest)
        return self._constants[scale]

    def expand(self, values: Floats, wanted: Ints) -> Expansion:
        jet, scale = self.losses(self.expressions.at(values, wanted)), self._scale(values)
        if not 0 < scale < math.inf:
            scale = math.nan
        weights = self.weights / scale
        found = expanded(jet, weights, values, wanted, len(self.unknowns.random))
        total = float(np.where(self._used, jet.value, 0.0) @ weights)
        found.value = total + self._constant(scale) if math.isfinite(total) else math.inf
        if self.kinked:
            found.curvature = found.scatter
        for i in np.flatnonzero(wanted == self.unknowns.residual):
            below, middle, above = (
                self._constant(scale * math.exp(2 * _STEP * k)) for k in (-1, 0, 1)
            )
            found.curvature[i] = found.curvature[:, i] = -2 * found.slope
            found.curvature[i, i] = 4 * total + (above - 2 * middle + below) / _STEP**2
            found.slope[i] = (above - below) / (2 * _STEP) - 2 * total
            found.mixed[:, i] = -2 * found.pull
        return found

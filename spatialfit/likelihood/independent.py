"""The likelihood of points, or groups of them, that are independent given the random effects.

With w a point's weight and s the residual sd, -2 times the log-likelihood is

    D = (the sum over the points of w * loss) / s^2 + c(s^2),

where c is the normaliser: the part of the density that the mean does not move. For a criterion
with no dispersion, such as Poisson's, s is 1. A family's loss includes its constants, so c is 0.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.family import Family
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.criteria.links import IDENTITY
from spatialfit.finite_differences import NORMALISER_STEP, derivatives_at_zero, hessian_column
from spatialfit.language import expressions as e
from spatialfit.likelihood.expansion import Expansion, GroupTaylor, expand_total
from spatialfit.likelihood.forward_mode import (
    ForwardMode,
    Taylor,
    TaylorEvaluator,
    chain_rule,
    has_kink,
)
from spatialfit.likelihood.unknowns import Unknowns

_CACHED_NORMALISERS = 16  # more than the dispersions that one step of a fit looks at


class IndependentErrors:
    """D and its derivatives. `counts`, (n,), says how often each point is in the sample.

    Attributes:
        has_kink: Whether the model writes out a density whose derivative jumps.
    """

    def __init__(self, forward_mode: ForwardMode, unknowns: Unknowns, counts: Floats) -> None:
        self._forward_mode = forward_mode
        self._unknowns = unknowns
        self._counts = counts
        self._problem = forward_mode.problem
        self._weights = self._problem.weights * counts
        self._used = self._weights > 0
        self._normalisers: dict[float, float] = {}
        model = self._problem.model
        written = isinstance(model.criterion, Family) and not model.criterion.sees_predictor
        self.has_kink = written and has_kink(model.arguments, ignored=model.prediction)

    def criterion(self, evaluator: TaylorEvaluator) -> Criterion:
        """The criterion, holding the values of its arguments at each point."""
        model, criterion = self._problem.model, self._problem.criterion
        if not model.arguments:
            return criterion
        assert isinstance(criterion, Family)
        return criterion.with_arguments(*(evaluator.value(expr).value for expr in model.arguments))

    def losses(self, evaluator: TaylorEvaluator) -> Taylor:
        """Each point's loss: infinite where an argument is one that the family cannot take."""
        model = self._problem.model
        measured = evaluator.value(model.response).value
        criterion = self.criterion(evaluator)
        # The loss is a function of the predictor, which is input 0, and of the arguments.
        inputs = [self._predictor(evaluator), *map(evaluator.value, model.arguments)]
        predictor = np.broadcast_arrays(inputs[0].value, measured)[0]
        varies = any(taylor.gradient for taylor in inputs)
        if varies and isinstance(criterion, GroupFamily):
            return _group_losses(criterion, measured, predictor, inputs)
        loss = _where_allowed(criterion, criterion.loss(measured, predictor))
        if not varies:
            return Taylor(loss)
        first, second = criterion.derivatives(measured, predictor)
        hessian = {(0, 0): second}
        if not any(taylor.gradient for taylor in inputs[1:]):
            return chain_rule(loss, inputs[:1], [first], hessian)
        assert isinstance(criterion, Family)

        def gradient_at(arguments: list[Floats]) -> list[Floats]:
            moved = criterion.with_arguments(*arguments)
            by_predictor = moved.derivatives(measured, predictor)[0]
            return [by_predictor, *moved.argument_slopes(measured, predictor)]

        for j in range(1, len(inputs)):
            # A written density's loss is -2 times its argument, and has no second derivative.
            if criterion.sees_predictor and inputs[j].gradient:
                column = hessian_column(gradient_at, criterion.arguments, j - 1)
                hessian |= {(i, j): entry for i, entry in enumerate(column)}
                hessian[j, 0] = column[0]
        gradient = [first, *criterion.argument_slopes(measured, predictor)]
        return chain_rule(loss, inputs, gradient, hessian)

    def derivatives_by(self, values: Floats, expr: e.Expr) -> tuple[Floats, Floats]:
        """D's first and second derivatives, each (n,), by a subexpression of the prediction.

        Where a group's rows share that value, they share the group's second derivative too. Where
        it is only relative, the second derivative is that at a fixed intercept for the group.
        """
        value = self._forward_mode.at(values).value(expr).value
        variable = self._forward_mode.part(e.ZERO)  # only a key, to stand for `expr`
        evaluator = self._forward_mode.at(values).substituting(expr, Taylor(value, {variable: 1.0}))
        losses = self.losses(evaluator)
        weights = self._weights / self._dispersion(values)
        first = weights * losses.gradient.get(variable, 0.0)
        second = weights * losses.hessian.get((variable, variable), 0.0)
        criterion = self._problem.criterion
        if isinstance(criterion, GroupFamily) and not criterion.relative:
            assert isinstance(losses, GroupTaylor)
            groups = criterion.groups
            coupling = groups.total(np.sqrt(weights) * losses.coupling.get(variable, 0.0))
            first = groups.mean(first)[groups.codes]
            second = groups.shares(groups.total(second) - coupling**2)
        return np.nan_to_num(first, posinf=0, neginf=0), np.nan_to_num(second, posinf=0, neginf=0)

    def difference_step(self, values: Floats, position: int) -> float | None:
        """None: unlike `CorrelatedErrors`, it caches nothing for one length of step."""
        return None

    def expand(self, values: Floats, wanted: Ints) -> Expansion:
        """D to second order, in the working coordinates of `wanted` and in the random effects."""
        losses = self.losses(self._forward_mode.at(values, wanted))
        dispersion = self._dispersion(values)
        if not 0 < dispersion < math.inf:
            dispersion = math.nan
        weights = self._weights / dispersion
        result = expand_total(losses, weights, values, wanted, len(self._unknowns.random))
        total = float(np.where(self._used, losses.value, 0.0) @ weights)
        result.value = total + self._normaliser(dispersion) if math.isfinite(total) else math.inf
        if self.has_kink:
            result.hessian = result.outer_product
        # The working coordinate of s is t = log s, and `total` is proportional to exp(-2 t).
        for i in np.flatnonzero(wanted == self._unknowns.residual):
            first, second = derivatives_at_zero(
                lambda t: self._normaliser(dispersion * math.exp(2 * t)), NORMALISER_STEP
            )
            result.hessian[i] = result.hessian[:, i] = -2 * result.gradient
            result.hessian[i, i] = 4 * total + second
            result.gradient[i] = first - 2 * total
            result.cross_hessian[:, i] = -2 * result.random_gradient
        return result

    def _predictor(self, evaluator: TaylorEvaluator) -> Taylor:
        """The model on the scale of the criterion's own link."""
        misfit, predictor = self._problem.misfit, evaluator.value(self._problem.predictor)
        link = misfit.criterion.link
        if misfit.link == link or link == IDENTITY:
            return predictor
        mean = misfit.onto_edges(predictor.value)
        first, second = link.rates(mean)
        return chain_rule(link.predictor(mean), [predictor], [first], {(0, 0): second})

    def _dispersion(self, values: Floats) -> float:
        position = self._unknowns.residual
        return 1.0 if position is None else float(values[position]) ** 2

    @cached_property
    def _reference_fit(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The response, some means, the weights and the losses at the points that are used."""
        criterion = self._problem.model.criterion
        measured, weights = self._problem.response[self._used], self._problem.weights[self._used]
        mean = criterion.first_guess(measured, weights)
        return measured, mean, weights, criterion.loss(measured, criterion.link.predictor(mean))

    def _normaliser(self, dispersion: float) -> float:
        """c(s^2): the full -2 log density less the scaled loss, which is the same at any means."""
        criterion = self._problem.model.criterion
        if criterion.varying:
            return 0.0
        if dispersion not in self._normalisers:
            if len(self._normalisers) > _CACHED_NORMALISERS:
                self._normalisers.clear()
            measured, mean, weights, loss = self._reference_fit
            log_densities = criterion.log_densities(measured, mean, weights, dispersion)
            assert log_densities is not None, "a criterion with no likelihood was refused"
            rest = 2 * log_densities + weights * loss / dispersion
            self._normalisers[dispersion] = -float(self._counts[self._used] @ rest)
        return self._normalisers[dispersion]


def _where_allowed(criterion: Criterion, loss: Floats) -> Floats:
    """The loss, or infinity where an argument is one that the criterion cannot take."""
    for rule in criterion.argument_rules():
        loss = np.where(rule.broken, np.inf, loss)
    return loss


def _group_losses(
    family: GroupFamily, measured: Floats, predictor: Floats, inputs: list[Taylor]
) -> GroupTaylor:
    """Each row's share of its group's loss, with the derivatives by the affine parts."""
    found = family.group_derivatives(measured, predictor)
    loss = _where_allowed(family, family.groups.shares(found.losses))
    rows = chain_rule(loss, inputs, found.gradient, found.blocks)
    coupling = chain_rule(loss, inputs, found.coupling, {}).gradient
    return GroupTaylor(loss, rows.gradient, rows.hessian, groups=family.groups, coupling=coupling)

"""The `Problem`: a model bound to its data, with its parameters, response and constraints."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Ints, Mask
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.groups import GroupChecks, group_codes
from spatialfit.compiler.limits import limits
from spatialfit.compiler.links import linear_predictor
from spatialfit.compiler.nonfinite import diagnose
from spatialfit.compiler.parameters import Parameters, expand
from spatialfit.criteria.base import Criterion, Fitted
from spatialfit.criteria.family import Family
from spatialfit.criteria.grouped import GroupFamily
from spatialfit.criteria.links import IDENTITY, Link
from spatialfit.criteria.sample import DetectionLimits, Groups, Sample
from spatialfit.data.censored import response_sides
from spatialfit.data.missing_values import with_condition
from spatialfit.data.rows import Rows
from spatialfit.diagnostic import Diagnostic
from spatialfit.errors import DataError, counted
from spatialfit.geometry.dataset import Dataset
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import show
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.convex import FeasibleSet
from spatialfit.numerics.misfit import Misfit

_LARGEST_WEIGHT = 1e100  # a relative weight beyond it, or its inverse, is rescaled


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its paired data and its numbered parameters.

    `response` and `weights` are (points,). `warnings` concern the model, the data and the
    response. For correlated errors, `whiten` replaces the weights: see `Misfit`.

    Attributes:
        groups: (points,) codes from 0, if the criterion is over groups of rows. The groups are the
            independent units, and all the rows of one must have the same weight.
        strata: (points,) codes from 0, if each stratum has a free intercept in the predictor. Those
            intercepts are no parameters. Only the convex equivalent of a family has them.
        detection_limits: The ends of each response's range, if the criterion is censored.
    """

    model: Model
    dataset: Dataset
    parameters: Parameters
    response: Floats
    weights: Floats
    constraints: Constraints
    warnings: tuple[Diagnostic, ...]
    whiten: Callable[[Floats], Floats] | None = None
    groups: Ints | None = None
    strata: Ints | None = None
    detection_limits: DetectionLimits | None = None

    @cached_property
    def criterion(self) -> Criterion:
        """The model's criterion. A family is bound to the response, its groups and its limits."""
        criterion = self.model.criterion
        if not isinstance(criterion, Family):
            return criterion
        groups = None if self.groups is None else Groups(self.groups)
        return criterion.for_sample(Sample(self.response, groups, self.detection_limits))

    @cached_property
    def points(self) -> Rows:
        """The measured points, as rows to evaluate expressions on."""
        return Rows.of(self.dataset.points)

    @cached_property
    def relevant(self) -> Mask:
        """The parameters that the data inform or a constraint mentions."""
        return self.parameters.informed | self.constraints.involved

    @cached_property
    def _linked(self) -> tuple[Link, e.Expr]:
        may_vanish = (self.response == 0) & (self.groups is None)
        evaluator = self.evaluator(self.parameters.neutral())
        return linear_predictor(self.model, evaluator.value, may_vanish)

    @property
    def predictor(self) -> e.Expr:
        """The prediction on the scale of `misfit.link`."""
        return self._linked[1]

    @cached_property
    def misfit(self) -> Misfit:
        """The objective as a function of `predictor`."""
        strata = None if self.strata is None else Groups(self.strata)
        link = self._linked[0]
        return Misfit(self.criterion, link, self.response, self.weights, 0.0, self.whiten, strata)

    def evaluator(self, values: Floats) -> Evaluator:
        """Evaluates expressions at the points, for one vector of values."""
        return Evaluator(self.parameters, self.dataset.pairs, self.points, values)

    def predict(self, values: Floats) -> Floats:
        """The model at each point, straight from its expression. It may not be finite."""
        fitted = self.evaluator(values).value(self.model.prediction)
        return self.within_range(np.array(np.broadcast_to(fitted, len(self.points))), values)

    def within_range(self, fitted: Floats, values: Floats) -> Floats:
        """The model's `fitted` values. Relative weights that would overflow or vanish are scaled.

        Each stratum's largest is then 1. A covariate far from 0, such as a coordinate, does this.
        """
        is_relative = isinstance(self.criterion, GroupFamily) and self.criterion.relative
        codes = self.groups if is_relative else self.strata
        if codes is None or self.misfit.has_edges:
            return fitted
        strata = Groups(codes)
        largest = strata.largest(fitted)
        if ((largest > 1 / _LARGEST_WEIGHT) & (largest < _LARGEST_WEIGHT)).all():
            return fitted
        logs = np.broadcast_to(self.evaluator(values).value(self.predictor), len(fitted))
        with np.errstate(invalid="ignore"):
            return np.asarray(np.exp(logs - strata.largest(logs)[codes]))

    def checked_prediction(self, values: Floats) -> Floats:
        """As `predict`, but a value that is not finite is a DataError that explains it."""
        fitted = self.predict(values)
        if not np.isfinite(fitted).all():
            raise diagnose(self.model, self.model.prediction, self.evaluator(values)).error
        return self.misfit.onto_edges(fitted)

    def objective(self, fitted: Floats) -> float:
        """The objective for these fitted means."""
        if self.strata is not None:
            with np.errstate(divide="ignore"):
                return float(self.misfit.total(np.log(fitted)))
        return float(replace(self.misfit, link=IDENTITY).total(fitted))

    def objective_at(self, values: Floats) -> float:
        """The objective at these values, by way of the predictor: a mean could round to 0 or 1."""
        predictor = self.evaluator(values).value(self.predictor)
        return float(self.misfit.total(np.broadcast_to(predictor, len(self.points))))

    def negligible(self) -> float:
        """An objective this small is zero, as far as floating point can tell."""
        return self.misfit.negligible

    def fitted(self, mean: Floats, objective: float, estimated: int) -> Fitted:
        """A fit with so many estimates, as the criterion's statistics need it."""
        used = self.weights > 0
        freedom = int(used.sum()) - estimated
        return Fitted(self.response[used], mean[used], self.weights[used], objective, freedom)

    def region(self, values: Floats, free: Ints) -> FeasibleSet:
        """What the `free` parameters may be, with the others held at `values`."""
        lower, upper = self.parameters.lower[free], self.parameters.upper[free]
        return FeasibleSet(lower, upper, self.constraints.given(values, free))

    def reweighted(self, weights: Floats) -> Problem:
        """The same pairs under other weights, as resampling needs."""
        parameters = self.parameters
        if not np.array_equal(weights > 0, self.weights > 0):
            parameters = parameters.informed_by(self.model, self.dataset, weights > 0)
        return replace(self, parameters=parameters, weights=weights)


def bind(model: Model, dataset: Dataset, parameters: Parameters | None = None) -> Problem:
    """Check the response and the weights, and number the parameters."""
    parameters = expand(model, dataset) if parameters is None else parameters
    rows = Rows.of(dataset.points)
    evaluator = Evaluator(parameters, {}, rows, parameters.neutral())
    for expr in (model.response, model.weights or e.ONE):
        if not np.isfinite(rows.value(expr)).all():
            raise diagnose(model, expr, evaluator).error
    response, weights = (np.array(rows.value(x)) for x in (model.response, model.weights or e.ONE))
    detection_limits = None
    if model.criterion.censored:
        detection_limits = DetectionLimits.of(response, response_sides(model, dataset.points))
    problem = Problem(
        model,
        dataset,
        parameters.informed_by(model, dataset, weights > 0),
        response,
        weights,
        _constraints(model, parameters),
        warnings=(),
        groups=group_codes(model, dataset),
        detection_limits=detection_limits,
    )
    unusual = _check_response(problem)
    problem = replace(problem, warnings=(*model.warnings, *dataset.warnings, *unusual))
    check_groups(problem)
    _check_reachable(problem)
    return problem


def check_groups(problem: Problem) -> None:
    """Refuse weights or a right side that do not suit the criterion's groups, if it has any."""
    if isinstance(criterion := problem.criterion, GroupFamily):
        checks = GroupChecks(problem.model, problem.dataset, problem.parameters, criterion)
        checks.check(problem.predictor, not problem.misfit.has_edges, problem.weights)


def _check_reachable(problem: Problem) -> None:
    """Refuse a positive response where the model can give nothing but 0."""
    model, misfit, points = problem.model, problem.misfit, problem.dataset.points
    if not misfit.has_edges or misfit.criterion.link.lowest != 0:
        return
    most = limits(model, problem.dataset, model.prediction)[1]
    if (bad := (most <= 0) & (problem.response > 0) & (problem.weights > 0)).any():
        raise DataError(
            f"{points.origin}, {points.rows_text(bad)}: '{show(model.response)}' is "
            f"{problem.response[bad][0]:g}, but the model is never above 0 there, "
            "as when no object is within reach",
            model.prediction.span,
            "Check the coordinates, widen the radius, or add a background: "
            "estimate background >= 0; fit ... = background + ...;",
        )


def _check_response(problem: Problem) -> tuple[Diagnostic, ...]:
    """Refuse invalid responses and weights, and return warnings about unusual ones."""
    model, points = problem.model, problem.dataset.points
    response, weights = problem.response, problem.weights

    def refuse(bad: Mask, expr: e.Expr, values: Floats, rule: str, remedy: str) -> None:
        if bad.any():
            where = f"{points.origin}, {points.rows_text(bad)}"
            message = f"{where}: '{show(expr)}' is {values[bad][0]:g}, but {rule}"
            raise DataError(message, expr.span, remedy)

    def leave_out(expr: e.Expr, test: str = ">= 0") -> str:
        clause = with_condition(model.points, f"{show(expr, 5)} {test}")
        return f"Correct it, or leave such points out: points ... {clause};"

    weight, left = model.weights or e.ONE, model.response
    refuse(weights < 0, weight, weights, "a weight cannot be negative", leave_out(weight))
    if not weights.any():
        raise DataError("every weight is 0", weight.span, "Give some points a positive weight.")
    for expr, values in ((left, response), (weight, weights)):
        refuse(np.abs(values) > 1e100, expr, values, "that is too large", "Use a larger unit.")
    unusual = []
    for rule in problem.criterion.response_rules(response, weights):
        if rule.strict:
            remedies = [leave_out(left, rule.keep) if rule.keep else "", rule.remedy]
            refuse(rule.broken, left, response, rule.text, "\n".join(filter(None, remedies)))
        elif (odd := rule.broken).any():
            which = f"{counted(int(odd.sum()), 'response')} ({points.rows_text(odd)})"
            message = f"{points.origin}: {which} {rule.text}"
            unusual.append(Diagnostic("unusual-response", message, rule.remedy))
    return tuple(unusual)


def _constraints(model: Model, parameters: Parameters) -> Constraints:
    """The model's `subject to` statements as a matrix."""
    count = len(model.constraints)
    matrix, lower, upper = np.zeros((count, len(parameters))), np.zeros(count), np.zeros(count)
    for row, constraint in enumerate(model.constraints):
        affine = _affine(constraint.difference, parameters)
        matrix[row] = affine[:-1]
        lower[row] = -math.inf if constraint.relation == "<=" else -affine[-1]
        upper[row] = math.inf if constraint.relation == ">=" else -affine[-1]
    return Constraints(matrix, lower, upper)


def _affine(expr: e.Expr, parameters: Parameters) -> Floats:
    """Each parameter's coefficient in a linear expression, and its constant last."""
    result = np.zeros(len(parameters) + 1)
    if isinstance(expr, e.Number):
        result[-1] = expr.value
    elif isinstance(expr, e.Ref):
        result[parameters.position(expr.name, expr.levels)] = 1
    else:
        assert isinstance(expr, e.Call)
        ordered = sorted(expr.args, key=lambda arg: expr.function == "*" and not arg.refs)
        first, *rest = (_affine(arg, parameters) for arg in ordered)
        if expr.function in ("+", "neg"):
            return sum(rest, first) if rest else -first
        factor = math.prod(part[-1] for part in rest)
        result = first * factor if expr.function == "*" else first / factor
    return result

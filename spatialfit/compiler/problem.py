"""The `Problem`: a model bound to its data, with its parameters, response and constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialfit.arrays import Floats, Mask
from spatialfit.compiler import criteria
from spatialfit.compiler.evaluation import Evaluator
from spatialfit.compiler.nonfinite import diagnose
from spatialfit.compiler.parameters import Parameters, expand
from spatialfit.data.gaps import with_condition
from spatialfit.data.rows import Rows
from spatialfit.errors import DataError, counted
from spatialfit.geometry.dataset import Dataset
from spatialfit.language import expressions as e
from spatialfit.language.model import Model
from spatialfit.language.printing import show
from spatialfit.numerics.constraints import Constraints


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    dataset: Dataset
    parameters: Parameters
    response: Floats
    weights: Floats
    constraints: Constraints
    warnings: tuple[str, ...]  # about the model, the data and the response

    @cached_property
    def points(self) -> Rows:
        return Rows.of(self.dataset.points)

    @cached_property
    def relevant(self) -> Mask:
        """The parameters that the data inform or a constraint mentions."""
        return self.parameters.informed | self.constraints.involved

    def evaluator(self, values: Floats) -> Evaluator:
        return Evaluator(self.parameters, self.dataset.pairs, self.points, values)

    def predict(self, values: Floats) -> Floats:
        """The model at each point, straight from its expression. It may not be finite."""
        fitted = self.evaluator(values).value(self.model.prediction)
        return np.array(np.broadcast_to(fitted, len(self.points)))

    def checked_prediction(self, values: Floats) -> Floats:
        fitted = self.predict(values)
        if not np.isfinite(fitted).all():
            raise diagnose(self.model, self.model.prediction, self.evaluator(values)).error
        return fitted

    def objective(self, fitted: Floats) -> float:
        counts = self.weights > 0
        loss = criteria.losses(self.model.criterion, self.response[counts], fitted[counts])
        with np.errstate(over="ignore"):
            return float(self.weights[counts] @ loss)

    def negligible(self) -> float:
        """An objective this small is zero, as far as floating point can tell."""
        if self.model.criterion == "squares":
            return 1e-24 * float(self.weights @ self.response**2)
        return 1e-12 * float(self.weights @ np.abs(self.response))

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
    doubts = _check_response(model, dataset, response, weights)
    warnings = (*model.warnings, *dataset.warnings, *doubts)
    parameters = parameters.informed_by(model, dataset, weights > 0)
    constraints = _constraints(model, parameters)
    return Problem(model, dataset, parameters, response, weights, constraints, warnings)


def _check_response(
    model: Model, dataset: Dataset, response: Floats, weights: Floats
) -> tuple[str, ...]:
    points = dataset.points

    def refuse(bad: Mask, expr: e.Expr, values: Floats, rule: str, remedy: str) -> None:
        if bad.any():
            where = f"{points.origin}, {points.rows_text(bad)}"
            message = f"{where}: '{show(expr)}' is {values[bad][0]:g}, but {rule}"
            raise DataError(message, expr.span, remedy)

    def leave_out(expr: e.Expr) -> str:
        clause = with_condition(model.points, f"{show(expr, 5)} >= 0")
        return f"Correct it, or leave such points out: points ... {clause};"

    weight, left = model.weights or e.ONE, model.response
    refuse(weights < 0, weight, weights, "a weight cannot be negative", leave_out(weight))
    if not weights.any():
        raise DataError("every weight is 0", weight.span, "Give some points a positive weight.")
    for expr, values in ((left, response), (weight, weights)):
        refuse(np.abs(values) > 1e100, expr, values, "that is too large", "Use a larger unit.")
    if model.criterion == "poisson":
        refuse(response < 0, left, response, "a Poisson count cannot be negative", leave_out(left))
    elif model.criterion == "binomial":
        remedy = "Write: fit SUCCESSES / TRIALS = ...; minimize binomial weighted by TRIALS;"
        rule = "a binomial response is a proportion between 0 and 1"
        refuse((response < 0) | (response > 1), left, response, rule, remedy)
    else:
        return ()
    broken = [np.abs(x - np.round(x)) > 1e-3 for x in (response * weights, response)]
    if (odd := broken[0] & broken[1]).any():
        return (
            f"{points.origin}: {counted(int(odd.sum()), 'response')} ({points.rows_text(odd)}) "
            f"cannot be whole {model.criterion} counts; the likelihood is only approximate",
        )
    return ()


def _constraints(model: Model, parameters: Parameters) -> Constraints:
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

"""Look through the exp or logistic around a model, and take the logarithm of a product."""

from __future__ import annotations

from typing import Literal

from spatialfit.compiler.problem import Problem
from spatialfit.language import expressions as e

Link = Literal["identity", "log", "logit"]


def linear_predictor(problem: Problem) -> tuple[Link, e.Expr] | None:
    """The expression inside the link that makes this model's deviance convex, if it has one."""
    model = problem.model
    if model.criterion == "binomial" and (inner := _inside_logistic(model.prediction)):
        return "logit", inner
    if model.criterion == "poisson":
        outside: list[e.Expr] = []
        inner = logarithm(model.prediction, outside)
        if all(x.is_data and (problem.points.value(x) > 0).all() for x in outside):
            return "log", inner
    return None


def logarithm(expr: e.Expr, outside: list[e.Expr]) -> e.Expr:
    """log(expr), with products, powers and exp opened up. `outside` gains what stays in a log."""
    match expr:
        case e.Call("exp", (power,)):
            return power
        case e.Call("*", args) if expr.refs:
            return e.call("+", *(logarithm(arg, outside) for arg in args))
        case e.Call("/", (top, bottom)) if expr.refs:
            return e.call("+", logarithm(top, outside), e.call("neg", logarithm(bottom, outside)))
        case e.Call("^", (base, power)) if expr.refs:
            return e.call("*", power, logarithm(base, outside))
    outside.append(expr)
    return e.call("log", expr)


def _inside_logistic(expr: e.Expr) -> e.Expr | None:
    match expr:
        case e.Call("/", (top, e.Call("+", (a, b)))) if e.ONE in (a, b):
            other = b if a == e.ONE else a
            if isinstance(other, e.Call) and other.function == "exp":
                if top == e.ONE:
                    return e.call("neg", other.args[0])
                if top == other:
                    return other.args[0]
    return None

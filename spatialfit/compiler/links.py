"""Find the linear predictor inside a model's `exp(...)`, `logistic(...)` or product of factors."""

from __future__ import annotations

from spatialfit.criteria.links import IDENTITY, LOG, LOGIT, Link
from spatialfit.data.rows import Rows
from spatialfit.language import expressions as e
from spatialfit.language.model import Model


def linear_predictor(model: Model, points: Rows) -> tuple[Link, e.Expr]:
    """The criterion's own link and what is inside it; or else the identity and the prediction."""
    link = model.criterion.link
    if link == LOGIT and (inner := _inside_logistic(model.prediction)):
        return link, inner
    if link == LOG:
        outside: list[e.Expr] = []
        inner = logarithm(model.prediction, outside)
        if all(x.is_data and (points.value(x) > 0).all() for x in outside):
            return link, inner
    return IDENTITY, model.prediction


def logarithm(expr: e.Expr, outside: list[e.Expr]) -> e.Expr:
    """log(expr), with products, powers and exp expanded.

    The factors that stay inside a `log(...)` are appended to `outside`.
    """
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
    """x, if `expr` is 1 / (1 + exp(-x)) or exp(x) / (1 + exp(x))."""
    match expr:
        case e.Call("/", (top, e.Call("+", (a, b)))) if e.ONE in (a, b):
            other = b if a == e.ONE else a
            if isinstance(other, e.Call) and other.function == "exp":
                if top == e.ONE:
                    return e.call("neg", other.args[0])
                if top == other:
                    return other.args[0]
    return None

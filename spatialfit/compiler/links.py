"""Find the linear predictor inside a model's `exp(...)`, `logistic(...)` or product of factors."""

from __future__ import annotations

from collections.abc import Callable

from spatialfit.arrays import Floats, Mask
from spatialfit.criteria.links import IDENTITY, LOG, LOGIT, Link
from spatialfit.language import expressions as e
from spatialfit.language.model import Model

_LOG_OF_ZERO = e.Number(-100.0)  # a mean of 4e-44, which adds nothing to any objective
_TINY = e.Number(1e-300)  # keeps a logarithm finite in the branch that is not taken


def linear_predictor(
    model: Model, value: Callable[[e.Expr], Floats], may_vanish: Mask
) -> tuple[Link, e.Expr]:
    """The criterion's own link and what is inside it; or else the identity and the prediction.

    Args:
        model: The model.
        value: Evaluates an expression with no estimates at the points.
        may_vanish: (points,). Where a mean of 0 fits exactly. A sum that multiplies the whole
            model may be 0 there, as when no object is within reach.
    """
    link = model.criterion.link
    if link == LOGIT and (inner := inside_logistic(model.prediction)):
        return link, inner
    if link == LOG and (inner := _log_of_product(model.prediction, value, may_vanish)):
        return link, inner
    return IDENTITY, model.prediction


def _log_of_product(
    expr: e.Expr, value: Callable[[e.Expr], Floats], may_vanish: Mask
) -> e.Expr | None:
    """log(expr), if it is a product of exponentials and of positive factors with no estimates."""
    outside: list[e.Expr] = []
    inner = logarithm(expr, outside)
    if any(factor.refs for factor in outside):
        return None
    doubtful = [factor for factor in outside if not (value(factor) > 0).all()]
    if not doubtful:
        return inner
    factors = e.operands("*", expr) if expr.refs else []
    if not all(
        factor.has_sum and factors.count(factor) == outside.count(factor) for factor in doubtful
    ):
        return None
    product = e.chain("*", doubtful, e.ONE)
    if not ((value(product) > 0) | ((value(product) == 0) & may_vanish)).all():
        return None
    terms = [logarithm(factor, []) for factor in factors if factor not in doubtful]
    inner = e.call("+", e.call("log", e.call("max", product, _TINY)), *terms)
    return e.If(e.call(">", product, e.ZERO), inner, _LOG_OF_ZERO)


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


def inside_logistic(expr: e.Expr) -> e.Expr | None:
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

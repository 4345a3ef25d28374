"""The conformance suite: small problems that every backend must solve as enumeration does.

    @pytest.mark.parametrize("case", conformance.cases("mine"))
    def test_backend(case):
        conformance.check("mine", case)

Every case is a variant of one model, with 50 trees of two types and 40 plots:

    fit plots.value = base + sum(trees within 18: b * exp(-distance / s));

Each type has its own b and s, and s has a grid of four values. The expected objectives come from
trying every grid point with plain NumPy and SciPy, and owe nothing to the compiler.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize
from scipy.special import expit, kl_div

from spatialfit.api.model import loads
from spatialfit.arrays import Floats
from spatialfit.backends.base import Backend
from spatialfit.backends.mixed_integer import SolverBackend
from spatialfit.backends.selection import get_backend
from spatialfit.criteria.absolute import Absolute
from spatialfit.criteria.base import Criterion
from spatialfit.criteria.binomial import Binomial
from spatialfit.criteria.gamma import Gamma
from spatialfit.criteria.links import IDENTITY
from spatialfit.criteria.poisson import Poisson
from spatialfit.criteria.quantile import Quantile
from spatialfit.criteria.squares import Squares
from spatialfit.criteria.tweedie import Tweedie
from spatialfit.errors import InfeasibleError

__all__ = ["cases", "check"]

_SCALES = (2.0, 5.0, 8.0, 11.0)  # the grid of s
_RADIUS = 18.0
_TOLERANCE = 2e-6  # twice the widest gap that a backend may use by default


@dataclass(frozen=True)
class _Reference:
    """A criterion, written out again so that no expected answer depends on the compiler's.

    Attributes:
        criterion: The compiler's own. It only names the criterion, to a model and to a backend.
        draw: Gives random responses, from a generator and their means.
        wrapper: The inverse link that a model writes around its predictor, if any.
        degree: The objective scales as this power of the response's unit. None if a case may not
            change that unit.
        slopes: For a piecewise-linear loss, the cost of a unit above the fit and of one below.
        deviance: For a deviance, each point's, from its response and its mean.
        variance: For a deviance, the variance as a function of the mean.
    """

    criterion: Criterion
    draw: Callable[[np.random.Generator, Floats], Any]
    wrapper: str = ""
    degree: int | None = None
    slopes: tuple[float, float] | None = None
    deviance: Callable[[Floats, Floats], Floats] | None = None
    variance: Callable[[Floats], Floats] = np.ones_like


def _normal(rng: np.random.Generator, mean: Floats) -> Floats:
    return mean + rng.normal(0, 0.2, len(mean))


_INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "": np.asarray,
    "exp": np.exp,
    "logistic": expit,
}
_REFERENCES = {
    reference.criterion.name: reference
    for reference in (
        _Reference(Squares(), _normal, degree=2),
        _Reference(Absolute(), _normal, degree=1, slopes=(1, 1)),
        _Reference(Quantile(0.8), _normal, degree=1, slopes=(0.8, 0.2)),
        _Reference(
            Poisson(),
            lambda rng, mean: rng.poisson(mean),
            "exp",
            deviance=lambda y, mean: 2 * kl_div(y, mean),
            variance=lambda mean: mean,
        ),
        _Reference(
            Binomial(),
            lambda rng, mean: rng.binomial(1, mean),
            "logistic",
            deviance=lambda y, mean: 2 * (kl_div(y, mean) + kl_div(1 - y, 1 - mean)),
            variance=lambda mean: mean * (1 - mean),
        ),
        _Reference(
            Gamma(),
            lambda rng, mean: rng.gamma(4, mean / 4),
            "exp",
            deviance=lambda y, mean: 2 * (y / mean - np.log(y / mean) - 1),
            variance=np.square,
        ),
        _Reference(
            Tweedie(1.5),
            lambda rng, mean: rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
            "exp",
            deviance=lambda y, mean: 4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean),
            variance=lambda mean: mean**1.5,
        ),
    )
}


@dataclass(frozen=True)
class _Variant:
    """One variation of the model in this file's head.

    Attributes:
        lower: The lower bound of b.
        upper: Its upper bound.
        base: The bounds of base.
        linked: Whether the right side is wrapped in the criterion's inverse link.
        unit: What the response and the bounds of b are multiplied by.
        weighted: Whether the points have weights.
        shared_scale: Whether both types of tree have one s.
        shared_amplitude: Whether they have one b.
        constraint: The text of a `subject to`, if any.
        allows: The same constraint, as a function of s[1] and s[2].
    """

    lower: float = -10.0
    upper: float = 10.0
    base: tuple[float, float] = (-math.inf, math.inf)
    linked: bool = True
    unit: float = 1.0
    weighted: bool = False
    shared_scale: bool = False
    shared_amplitude: bool = False
    constraint: str = ""
    allows: Callable[[float, float], bool] = lambda first, second: True


_VARIANTS = {
    "either-sign": _Variant(),
    "active-bounds": _Variant(lower=0.1, upper=0.4),
    "negative-amplitudes": _Variant(lower=-5.0, upper=0.0),
    "no-bounds": _Variant(lower=-math.inf, upper=math.inf),
    "far-too-wide": _Variant(lower=-1e11, upper=1e11),
    "identity-link": _Variant(lower=0.0, upper=0.1, base=(0.05, 0.5), linked=False),
    "weighted": _Variant(weighted=True),
    "shared-grid": _Variant(shared_scale=True),
    "shared-amplitude": _Variant(shared_amplitude=True),
    "tiny-response": _Variant(unit=1e-6),
    "huge-response": _Variant(unit=1e6),
    "constrained": _Variant(constraint="s[1] <= s[2] - 1", allows=lambda a, b: a <= b - 1),
    "infeasible": _Variant(constraint="s[1] >= s[2] + 20", allows=lambda a, b: False),
}


def cases(backend: str) -> list[str]:
    """List the cases that a backend must pass, given what it declares that it solves.

    Args:
        backend: The name of its entry point.

    Returns:
        Names of the form CRITERION/VARIANT, such as "squares/weighted", to pass to `check`.

    Raises:
        UsageError: No backend has that name, or its plugin cannot be loaded.
    """
    instance = get_backend(backend)
    return [
        f"{criterion}/{name}"
        for criterion in criteria_of(instance)
        for name, variant in _VARIANTS.items()
        if _applies(variant, _REFERENCES[criterion], instance)
    ]


def check(backend: str, case: str, **settings: Any) -> None:
    """Fit one case with a backend, and compare its status, objective and bound with the truth.

    Args:
        backend: The name of its entry point.
        case: One of the names that `cases` returns.
        **settings: Further arguments of `Model.fit`, such as `formulation` or `options`.

    Raises:
        AssertionError: The backend got the case wrong. The message says how.
        KeyError: The case's criterion or variant is unknown.
        SpatialfitError: The backend cannot run here, or has failed.
    """
    criterion, name = case.split("/")
    variant = _VARIANTS[name]
    trees, plots = _tables(criterion, variant.unit)
    best = _optimum_by_enumeration(criterion, name)
    model = loads(_model_text(criterion, variant))
    try:
        fit = model.fit(trees=trees, plots=plots, backend=backend, **settings)
    except InfeasibleError:
        _require(math.isinf(best), "a feasible model was called infeasible")
        return
    _require(math.isfinite(best), "an infeasible model was given a fit")
    status = "optimal" if get_backend(backend).exact else "local"
    _require(fit.status == status, f"the status is {fit.status}: {fit.warnings}")
    _require(
        math.isclose(fit.objective, best, rel_tol=_TOLERANCE), f"{fit.objective} is not {best}"
    )
    _require(fit.bound is None or fit.bound <= best * (1 + _TOLERANCE), f"the bound is {fit.bound}")


def criteria_of(backend: Backend) -> list[str]:
    """The names of the built-in convex criteria that a backend takes."""
    return [name for name, reference in _REFERENCES.items() if backend.takes(reference.criterion)]


def _applies(variant: _Variant, reference: _Reference, backend: Backend) -> bool:
    if variant.constraint and "constraints" not in backend.solves:
        return False
    if variant.unit != 1 and reference.degree is None:
        return False
    if not variant.linked:  # asked only of solvers, and for a link that may be left out
        link_is_optional = bool(reference.wrapper) and IDENTITY in reference.criterion.convex_in
        return link_is_optional and isinstance(backend, SolverBackend)
    return True


def _require(holds: bool, failure: str) -> None:
    """An `assert` that `python -O` does not remove."""
    if not holds:
        raise AssertionError(failure)


def _bounds_text(lower: float, upper: float) -> str:
    return f"in [{lower}, {upper}]" if math.isfinite(lower) else ""


def _model_text(criterion: str, variant: _Variant) -> str:
    predictor = f"base + sum(trees within {_RADIUS}: b * exp(-distance / s))"
    reference = _REFERENCES[criterion]
    wrapper = reference.wrapper if variant.linked else ""
    return f"""
        objects trees; points plots;
        estimate base {_bounds_text(*variant.base)};
        estimate b {"" if variant.shared_amplitude else "per trees.type"}
            {_bounds_text(variant.lower * variant.unit, variant.upper * variant.unit)};
        estimate s {"" if variant.shared_scale else "per trees.type"} in [2, 11] step 3;
        fit plots.value = {wrapper}({predictor});
        minimize {reference.criterion} {"weighted by plots.weight" if variant.weighted else ""};
        {f"subject to {variant.constraint};" if variant.constraint else ""}
    """


def _columns(trees: dict[str, Any], plots: dict[str, Any], scales: tuple[float, ...]) -> Floats:
    """(plots, 2): the sum of each type's kernel at each plot, for these two values of s."""
    distance = np.hypot(*(plots[axis][:, None] - trees[axis] for axis in "xy"))
    kernel = np.exp(-distance / np.array(scales)[trees["type"] - 1]) * (distance <= _RADIUS)
    return np.column_stack([kernel[:, trees["type"] == kind].sum(axis=1) for kind in (1, 2)])


def _tables(criterion: str, unit: float) -> tuple[dict[str, Any], dict[str, Any]]:
    """The trees and the plots, with responses that suit the criterion. They never change."""
    rng = np.random.default_rng(2009)
    trees = {
        "x": rng.uniform(0, 60, 50),
        "y": rng.uniform(0, 60, 50),
        "type": np.arange(50) % 2 + 1,
    }
    plots: dict[str, Any] = {"x": rng.uniform(0, 60, 40), "y": rng.uniform(0, 60, 40)}
    plots["weight"] = rng.integers(1, 5, 40)
    predictor = 0.5 + _columns(trees, plots, (8.0, 5.0)) @ [0.7, -1.2]
    reference = _REFERENCES[criterion]
    plots["value"] = reference.draw(rng, _INVERSE_LINKS[reference.wrapper](predictor)) * unit
    return trees, plots


@cache
def _optimum_by_enumeration(criterion: str, variant_name: str) -> float:
    """The least objective over all grid points; infinite if the constraint allows none."""
    variant = _VARIANTS[variant_name]
    reference = _REFERENCES[criterion]
    trees, plots = _tables(criterion, 1.0)
    weights = plots["weight"] if variant.weighted else np.ones(len(plots["value"]))
    # Bounds that no fit comes near are left out, as they would only trouble SciPy's solvers.
    b_bounds = (variant.lower, variant.upper) if variant.upper < 1e6 else (-math.inf, math.inf)
    best = math.inf
    for scales in itertools.product(_SCALES, repeat=2):
        if not variant.allows(*scales) or (variant.shared_scale and scales[0] != scales[1]):
            continue
        columns = _columns(trees, plots, scales)
        if variant.shared_amplitude:
            columns = columns.sum(axis=1, keepdims=True)
        design = np.column_stack([np.ones(len(columns)), columns])
        bounds = [variant.base] + [b_bounds] * columns.shape[1]
        best = min(
            best,
            _least_objective(reference, variant.linked, design, plots["value"], weights, bounds),
        )
    return best * variant.unit ** (reference.degree or 0)


def _least_objective(
    reference: _Reference,
    linked: bool,
    design: Floats,
    y: Floats,
    weights: Floats,
    bounds: list[tuple[float, float]],
) -> float:
    """The least objective of the predictor `design @ x`, over the x within `bounds`."""
    if reference.slopes:  # a linear program in x, the positive residuals and the negative ones
        rows = np.hstack([design, np.eye(len(y)), -np.eye(len(y))])
        cost = [*[0] * len(bounds), *np.outer(reference.slopes, weights).ravel()]
        residual_bounds = [(0, math.inf)] * (2 * len(y))
        return float(optimize.linprog(cost, A_eq=rows, b_eq=y, bounds=bounds + residual_bounds).fun)
    if (deviance := reference.deviance) is None:
        root = np.sqrt(weights)
        fit = optimize.lsq_linear(design * root[:, None], y * root, tuple(zip(*bounds)), tol=1e-14)
        return 2 * float(fit.cost)
    wrapper = reference.wrapper if linked else ""

    def mean_deviance_and_gradient(x: Floats) -> tuple[float, Floats]:
        mean = _INVERSE_LINKS[wrapper](design @ x)
        mean_slope = {"": np.ones_like(mean), "exp": mean, "logistic": mean * (1 - mean)}[wrapper]
        slopes = 2 * weights * (mean - y) * mean_slope / reference.variance(mean)
        return float(weights @ deviance(y, mean)) / len(y), slopes @ design / len(y)

    start = [max(low, min(high, 0.0)) for low, high in bounds]
    with np.errstate(all="ignore"):  # a trial step may overflow
        fit = optimize.minimize(
            mean_deviance_and_gradient, start, method="SLSQP", jac=True, bounds=bounds, tol=1e-14
        )
    return float(fit.fun) * len(y)

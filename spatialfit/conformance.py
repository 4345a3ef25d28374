"""The conformance suite: small problems that every backend must solve as enumeration does.

    @pytest.mark.parametrize("case", conformance.cases("mine"))
    def test_backend(case):
        conformance.check("mine", case)

The expected objectives come from plain NumPy and SciPy here, not from the compiler.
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

_SCALES = (2.0, 5.0, 8.0, 11.0)
_RADIUS = 18.0
_TOLERANCE = 2e-6  # twice the widest gap that a backend may use by default
_Loss = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class _Family:
    """A criterion, written out again so that no expected answer depends on the compiler's.

    `loss` and `variance` take the mean; `prices` are a loss's two slopes. The objective is in
    the response's unit to the power `degree`, where a case may change that unit.
    """

    criterion: Criterion
    draw: Callable[[np.random.Generator, Floats], Any]
    wrapper: str = ""
    degree: int | None = None
    prices: tuple[float, float] | None = None
    loss: _Loss | None = None
    variance: Callable[[Floats], Floats] = np.ones_like


def _normal(rng: np.random.Generator, mean: Floats) -> Floats:
    return mean + rng.normal(0, 0.2, len(mean))


_MEANS: dict[str, Callable[[Floats], Floats]] = {"": np.asarray, "exp": np.exp, "logistic": expit}
_FAMILIES = {
    family.criterion.name: family
    for family in (
        _Family(Squares(), _normal, degree=2),
        _Family(Absolute(), _normal, degree=1, prices=(1, 1)),
        _Family(Quantile(0.8), _normal, degree=1, prices=(0.8, 0.2)),
        _Family(
            Poisson(),
            lambda rng, mean: rng.poisson(mean),
            "exp",
            loss=lambda y, mean: 2 * kl_div(y, mean),
            variance=lambda mean: mean,
        ),
        _Family(
            Binomial(),
            lambda rng, mean: rng.binomial(1, mean),
            "logistic",
            loss=lambda y, mean: 2 * (kl_div(y, mean) + kl_div(1 - y, 1 - mean)),
            variance=lambda mean: mean * (1 - mean),
        ),
        _Family(
            Gamma(),
            lambda rng, mean: rng.gamma(4, mean / 4),
            "exp",
            loss=lambda y, mean: 2 * (y / mean - np.log(y / mean) - 1),
            variance=np.square,
        ),
        _Family(
            Tweedie(1.5),
            lambda rng, mean: rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2),
            "exp",
            loss=lambda y, mean: 4 * (np.sqrt(y) - np.sqrt(mean)) ** 2 / np.sqrt(mean),
            variance=lambda mean: mean**1.5,
        ),
    )
}


@dataclass(frozen=True)
class _Case:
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


_CASES = {
    "either-sign": _Case(),
    "active-bounds": _Case(lower=0.1, upper=0.4),
    "negative-amplitudes": _Case(lower=-5.0, upper=0.0),
    "no-bounds": _Case(lower=-math.inf, upper=math.inf),
    "far-too-wide": _Case(lower=-1e11, upper=1e11),
    "identity-link": _Case(lower=0.0, upper=0.1, base=(0.05, 0.5), linked=False),
    "weighted": _Case(weighted=True),
    "shared-grid": _Case(shared_scale=True),
    "shared-amplitude": _Case(shared_amplitude=True),
    "tiny-response": _Case(unit=1e-6),
    "huge-response": _Case(unit=1e6),
    "constrained": _Case(constraint="s[1] <= s[2] - 1", allows=lambda a, b: a <= b - 1),
    "infeasible": _Case(constraint="s[1] >= s[2] + 20", allows=lambda a, b: False),
}


def cases(backend: str) -> list[str]:
    """The cases, named CRITERION/CASE, that a backend's declared abilities call for."""
    chosen = get_backend(backend)
    return [
        f"{criterion}/{name}"
        for criterion, family in _FAMILIES.items()
        for name, case in _CASES.items()
        if criterion in criteria_of(chosen)
        and (not case.constraint or "constraints" in chosen.solves)
        and (case.unit == 1 or family.degree)
        and (case.linked or (isinstance(chosen, SolverBackend) and _takes_plain_mean(family)))
    ]


def criteria_of(backend: Backend) -> list[str]:
    """The names of the convex criteria that a backend takes."""
    return [name for name, family in _FAMILIES.items() if backend.takes(family.criterion)]


def _takes_plain_mean(family: _Family) -> bool:
    return bool(family.wrapper) and IDENTITY in family.criterion.convex_in


def check(backend: str, case: str, **settings: Any) -> None:
    """Raise AssertionError if the backend gets a case wrong. `settings` go to `fit`."""
    criterion, name = case.split("/")
    plan = _CASES[name]
    trees, plots = _tables(criterion, plan.unit)
    best = _enumerated(criterion, name)
    try:
        fit = loads(_text(criterion, plan)).fit(
            trees=trees, plots=plots, backend=backend, **settings
        )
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


def _require(holds: bool, failure: str) -> None:
    if not holds:
        raise AssertionError(failure)


def _range(lower: float, upper: float) -> str:
    return f"in [{lower}, {upper}]" if math.isfinite(lower) else ""


def _text(criterion: str, case: _Case) -> str:
    predictor = f"base + sum(trees within {_RADIUS}: b * exp(-distance / s))"
    family = _FAMILIES[criterion]
    link = family.wrapper if case.linked else ""
    return f"""
        objects trees; points plots;
        estimate base {_range(*case.base)};
        estimate b {"" if case.shared_amplitude else "per trees.type"}
            {_range(case.lower * case.unit, case.upper * case.unit)};
        estimate s {"" if case.shared_scale else "per trees.type"} in [2, 11] step 3;
        fit plots.value = {link}({predictor});
        minimize {family.criterion} {"weighted by plots.weight" if case.weighted else ""};
        {f"subject to {case.constraint};" if case.constraint else ""}
    """


def _columns(trees: dict[str, Any], plots: dict[str, Any], scales: tuple[float, ...]) -> Floats:
    distance = np.hypot(*(plots[axis][:, None] - trees[axis] for axis in "xy"))
    kernel = np.exp(-distance / np.array(scales)[trees["type"] - 1]) * (distance <= _RADIUS)
    return np.column_stack([kernel[:, trees["type"] == kind].sum(axis=1) for kind in (1, 2)])


def _tables(criterion: str, unit: float) -> tuple[dict[str, Any], dict[str, Any]]:
    rng = np.random.default_rng(2009)
    trees = {
        "x": rng.uniform(0, 60, 50),
        "y": rng.uniform(0, 60, 50),
        "type": np.arange(50) % 2 + 1,
    }
    plots: dict[str, Any] = {"x": rng.uniform(0, 60, 40), "y": rng.uniform(0, 60, 40)}
    plots["weight"] = rng.integers(1, 5, 40)
    truth = 0.5 + _columns(trees, plots, (8.0, 5.0)) @ [0.7, -1.2]
    family = _FAMILIES[criterion]
    plots["value"] = family.draw(rng, _MEANS[family.wrapper](truth)) * unit
    return trees, plots


@cache
def _enumerated(criterion: str, name: str) -> float:
    case, family = _CASES[name], _FAMILIES[criterion]
    trees, plots = _tables(criterion, 1.0)
    weights = plots["weight"] if case.weighted else np.ones(len(plots["value"]))
    best = math.inf
    for scales in itertools.product(_SCALES, repeat=2):
        if case.allows(*scales) and not (case.shared_scale and scales[0] != scales[1]):
            columns = _columns(trees, plots, scales)
            columns = columns.sum(axis=1, keepdims=True) if case.shared_amplitude else columns
            matrix = np.column_stack([np.ones(len(columns)), columns])
            bounds = [case.base, *[_box(case)] * columns.shape[1]]
            best = min(best, _minimum(family, case.linked, matrix, plots["value"], weights, bounds))
    return best * case.unit ** (family.degree or 0)


def _box(case: _Case) -> tuple[float, float]:
    """Bounds that no fit comes near are left out, as they only trouble the solvers here."""
    return (case.lower, case.upper) if case.upper < 1e6 else (-math.inf, math.inf)


def _minimum(
    family: _Family,
    linked: bool,
    matrix: Floats,
    y: Floats,
    weights: Floats,
    bounds: list[tuple[float, float]],
) -> float:
    if family.prices:
        rows = np.hstack([matrix, np.eye(len(y)), -np.eye(len(y))])
        cost = [*[0] * len(bounds), *np.outer(family.prices, weights).ravel()]
        sides = [(0, math.inf)] * (2 * len(y))
        return float(optimize.linprog(cost, A_eq=rows, b_eq=y, bounds=bounds + sides).fun)
    if (loss := family.loss) is None:
        root, box = np.sqrt(weights), tuple(zip(*bounds))
        return 2 * float(optimize.lsq_linear(matrix * root[:, None], y * root, box, tol=1e-14).cost)
    wrapper = family.wrapper if linked else ""

    def deviance(x: Floats) -> tuple[float, Floats]:
        mean = _MEANS[wrapper](matrix @ x)
        rate = {"": np.ones_like(mean), "exp": mean, "logistic": mean * (1 - mean)}[wrapper]
        slopes = 2 * weights * (mean - y) * rate / family.variance(mean)
        return float(weights @ loss(y, mean)) / len(y), slopes @ matrix / len(y)

    start = [max(low, min(high, 0.0)) for low, high in bounds]
    with np.errstate(all="ignore"):  # a trial step may overflow
        found = optimize.minimize(
            deviance, start, method="SLSQP", jac=True, bounds=bounds, tol=1e-14
        )
    return float(found.fun) * len(y)

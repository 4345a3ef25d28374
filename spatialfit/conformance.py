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

from spatialfit.api.model import loads
from spatialfit.arrays import Floats
from spatialfit.backends.selection import get_backend
from spatialfit.errors import InfeasibleError

__all__ = ["cases", "check"]

_SCALES = (2.0, 5.0, 8.0, 11.0)
_RADIUS = 18.0
_CRITERIA = ("squares", "absolute", "poisson", "binomial")


@dataclass(frozen=True)
class _Case:
    lower: float = -10.0
    upper: float = 10.0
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
    solves = get_backend(backend).solves
    return [
        f"{criterion}/{name}"
        for criterion in _CRITERIA
        for name, case in _CASES.items()
        if criterion in solves
        and (not case.constraint or "constraints" in solves)
        and (case.unit == 1 or criterion in ("squares", "absolute"))
    ]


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
    _require(math.isclose(fit.objective, best, rel_tol=2e-6), f"{fit.objective} is not {best}")
    _require(fit.bound is None or fit.bound <= best * (1 + 2e-6), f"the bound is {fit.bound}")


def _require(holds: bool, failure: str) -> None:
    if not holds:
        raise AssertionError(failure)


def _text(criterion: str, case: _Case) -> str:
    predictor = f"base + sum(trees within {_RADIUS}: b * exp(-distance / s))"
    link = {"poisson": "exp", "binomial": "logistic"}.get(criterion, "")
    return f"""
        objects trees; points plots;
        estimate base;
        estimate b {"" if case.shared_amplitude else "per trees.type"}
            in [{case.lower * case.unit}, {case.upper * case.unit}];
        estimate s {"" if case.shared_scale else "per trees.type"} in [2, 11] step 3;
        fit plots.value = {link}({predictor});
        minimize {criterion} {"weighted by plots.weight" if case.weighted else ""};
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
    if criterion == "poisson":
        plots["value"] = rng.poisson(np.exp(truth))
    elif criterion == "binomial":
        plots["value"] = rng.binomial(1, 1 / (1 + np.exp(-truth)))
    else:
        plots["value"] = (truth + rng.normal(0, 0.2, 40)) * unit
    return trees, plots


@cache
def _enumerated(criterion: str, name: str) -> float:
    case = _CASES[name]
    trees, plots = _tables(criterion, 1.0)
    weights = plots["weight"] if case.weighted else np.ones(len(plots["value"]))
    best = math.inf
    for scales in itertools.product(_SCALES, repeat=2):
        if case.allows(*scales) and not (case.shared_scale and scales[0] != scales[1]):
            columns = _columns(trees, plots, scales)
            columns = columns.sum(axis=1, keepdims=True) if case.shared_amplitude else columns
            matrix = np.column_stack([np.ones(len(columns)), columns])
            bounds = [(-math.inf, math.inf), *[(case.lower, case.upper)] * columns.shape[1]]
            best = min(best, _minimum(criterion, matrix, plots["value"], weights, bounds))
    return best * case.unit ** (2 if criterion == "squares" else 1)


def _minimum(
    criterion: str, matrix: Floats, y: Floats, weights: Floats, bounds: list[tuple[float, float]]
) -> float:
    from scipy import optimize, special

    if criterion == "squares":
        root, box = np.sqrt(weights), tuple(zip(*bounds))
        return 2 * float(optimize.lsq_linear(matrix * root[:, None], y * root, box, tol=1e-14).cost)
    if criterion == "absolute":
        rows = np.hstack([matrix, np.eye(len(y)), -np.eye(len(y))])
        cost, sides = [*[0] * len(bounds), *weights, *weights], [(0, math.inf)] * (2 * len(y))
        return float(optimize.linprog(cost, A_eq=rows, b_eq=y, bounds=bounds + sides).fun)

    def deviance(x: Floats) -> tuple[float, Floats]:
        mean = np.exp(matrix @ x) if criterion == "poisson" else special.expit(matrix @ x)
        each = special.kl_div(y, mean)
        if criterion == "binomial":
            each = np.logaddexp(0, (1 - 2 * y) * (matrix @ x))
        return 2 * float(weights @ each), 2 * matrix.T @ (weights * (mean - y))

    start = [max(low, min(high, 0.0)) for low, high in bounds]
    found = optimize.minimize(deviance, start, method="SLSQP", jac=True, bounds=bounds, tol=1e-13)
    return float(found.fun)

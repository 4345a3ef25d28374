"""Hundreds of levels: the answer is exact, and a solve that is cut off claims nothing."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import spatialfit
from spatialfit.numerics.least_squares import bounded_least_squares

MODEL = """points p; estimate base; estimate a per p.g {}; estimate b; estimate s in [1, 3] step 1;
    fit p.v = base + a + b * exp(-p.x / s);"""


def table():
    rng = np.random.default_rng(0)
    g, x = np.arange(600) % 200, rng.uniform(0, 5, 600)
    return {
        "g": g,
        "x": x,
        "v": rng.normal(size=200)[g] + 2 * np.exp(-x / 2) + rng.normal(0, 0.1, 600),
    }


def test_an_intercept_for_each_level_equals_least_squares():
    data = table()
    designs = [np.column_stack([np.eye(200)[data["g"]], np.exp(-data["x"] / s)]) for s in (1, 2, 3)]
    best = min(np.linalg.lstsq(design, data["v"])[1][0] for design in designs)
    for method in ("branch", "enumerate"):
        fit = spatialfit.loads(MODEL.format("")).fit(p=data, options={"method": method})
        assert (fit.status, fit.objective) == ("optimal", pytest.approx(best, rel=1e-10))


@pytest.mark.parametrize("repeated", [False, True])
def test_a_wide_bounded_solve_equals_scipys(repeated):
    rng = np.random.default_rng(0)
    matrix, y = rng.normal(size=(400, 160)), rng.normal(size=400)
    matrix[:, -1] = matrix[:, -1 - repeated]
    bounds = np.where(np.arange(160) < 10, 0, -np.inf), np.full(160, np.inf)
    found = bounded_least_squares(matrix, y, *bounds)
    kept = slice(160 - repeated)
    peer = lsq_linear(matrix[:, kept], y, [side[kept] for side in bounds], "bvls")
    assert ((y - matrix @ found) ** 2).sum() == pytest.approx(2 * peer.cost, rel=1e-10)


def test_an_abandoned_solve_gives_a_rough_fit_and_no_bound(monkeypatch):
    monkeypatch.setattr("spatialfit.numerics.convex._GRACE_SECONDS", 0)
    data = table()
    fit = spatialfit.loads(MODEL.format("in [-5, 5]")).fit(p=data, time_limit=0)
    assert (fit.status, fit.bound, fit.proven) == ("time_limit", 0, None)
    assert fit.objective < 0.05 * data["v"].var() * 600

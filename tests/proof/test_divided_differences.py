"""Columns that degenerate at 0: their quotients are right, and the models have true proofs."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support.certificates import proof_of

import spatialfit
from spatialfit.backends import builtin
from spatialfit.search.record import Record

T = np.linspace(0.3, 6, 25)
NOISE = 0.1 * np.random.default_rng(0).normal(size=len(T))
KERNELS = {
    "1 - exp(-c * p.t)": lambda c, t: 1 - (-c * t).exp(),
    "(p.t^c - 1) * p.t": lambda c, t: (t**c - 1) * t,
    "c * p.t / (3 + c * p.t)": lambda c, t: c * t / (3 + c * t),
    "logistic(c * (p.t - 2)) - 0.5": lambda c, t: 1 / (1 + (c * (2 - t)).exp()) - Decimal("0.5"),
    "exp(1 + c * p.t) - exp(1 - c)": lambda c, t: (1 + c * t).exp() - (1 - c).exp(),
}


def column(proof, c):
    return proof.block_at(np.array([c]), proof.whole).design.values[0, -2]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("low", "high"), [(0, 2), (-0.4, 0)])
def test_a_quotient_keeps_all_its_digits_near_zero(kernel, low, high):
    text = f"estimate b >= 0; estimate c in [{low}, {high}]; fit p.v = b * ({kernel});"
    proof = proof_of(text, over_range=True, p={"t": T, "v": T})
    for c in (low + high) * np.array([1e-20, 1e-9, 0.01, 1]):
        with localcontext() as context:
            context.prec = 60
            exact = [KERNELS[kernel](Decimal(c), Decimal(t)) / abs(Decimal(c)) for t in T]
        assert column(proof, c) == pytest.approx(np.array(exact, dtype=float), rel=1e-13)


@pytest.mark.parametrize(
    "declared",
    [
        "estimate a >= 0; estimate b; estimate c in [0, 2];",
        "estimate a; estimate b in [0, 5]; estimate c in [0, 2];",
        "estimate a; estimate b >= 0; estimate c in [-1, 2];",
        "estimate a; estimate b; estimate c in [0, 2]; subject to a + b <= 3;",
        "const a = 1; estimate b; estimate c in [0, 2];",
    ],
)
def test_a_column_is_kept_where_the_quotient_would_have_other_fits(declared):
    proof = proof_of(f"{declared} fit p.v = a + b * exp(-c * p.t);", True, p={"t": T, "v": T})
    assert column(proof, 0.5) == pytest.approx(np.exp(-0.5 * T))


def scanned(v, low, high):
    def squares(c):
        design = np.column_stack([np.ones(len(T)), np.expm1(-c * T) / c])
        return np.square(v - design @ np.linalg.lstsq(design, v)[0]).sum()

    grid = np.linspace(low, high, 302)[1:-1]
    best = grid[np.argmin(list(map(squares, grid)))]
    near = max(best - 0.02, low), min(best + 0.02, high)
    return minimize_scalar(squares, bounds=near, options={"xatol": 1e-10}).fun


def decay(low, high):
    text = f"""points p; estimate a; estimate b; estimate c in [{low}, {high}];
        fit p.v = a + b * exp(-c * p.t);"""
    return spatialfit.loads(text)


CASES = [(0.7, 0, 4), (0.02, 0, 4), (-0.3, -2, 0), (-0.05, -2, 2), (0.7, -2, 2)]


@pytest.mark.parametrize(("rate", "low", "high"), CASES)
def test_a_decay_with_no_bounds_on_its_amplitudes_is_proven(rate, low, high):
    v = 1 + 3 * np.expm1(-rate * T) / rate + NOISE
    fit = decay(low, high).fit(p={"t": T, "v": v})
    assert fit.proven == "range"
    assert fit.bound <= scanned(v, low, high) == pytest.approx(fit.objective, rel=1e-6)


@pytest.mark.parametrize(("rate", "low", "high"), CASES)
def test_a_search_that_is_kept_from_the_best_fit_proves_nothing_false(rate, low, high, monkeypatch):
    v = 1 + 3 * np.expm1(-rate * T) / rate + NOISE
    best, offer = scanned(v, low, high), Record.offer
    monkeypatch.setattr(builtin, "audit", lambda *_: None)
    monkeypatch.setattr(builtin, "refine", lambda _, solution, *__, **___: solution)
    monkeypatch.setattr(Record, "offer", lambda self, x, f: f > 1.01 * best and offer(self, x, f))
    fit = decay(low, high).fit(p={"t": T, "v": v}, options={"effort": 0.02})
    assert fit.proven is None
    assert fit.bound <= best


def test_the_papers_model_with_exponents_up_to_zero():
    rng = np.random.default_rng(1)
    trees = {"x": rng.uniform(0, 60, 150), "y": rng.uniform(0, 60, 150), "k": np.arange(150) % 2}
    text = """objects trees; points p; estimate a per trees.k; estimate b per trees.k;
        estimate c per trees.k in [-3, 0] STEP;
        fit p.v = sum(trees within 10: a + b * distance^c);"""
    x, y = rng.uniform(10, 50, (2, 60))
    distance = np.hypot(x[:, None] - trees["x"], y[:, None] - trees["y"])
    v = ((3 * distance**-0.6 - 1) * (distance <= 10)).sum(axis=1) + 0.2 * rng.normal(size=60)
    whole, stepped = (
        spatialfit.loads(text.replace("STEP", step)).fit(trees=trees, p={"x": x, "y": y, "v": v})
        for step in ("", "step 0.002")
    )
    assert whole.proven == "range"
    assert whole.bound <= stepped.objective == pytest.approx(whole.objective, rel=1e-4)


def test_a_peak_whose_value_at_zero_has_underflowed_is_not_taken_for_zero():
    t = np.linspace(40, 50, 25)
    v = 1 + 3 * np.exp(-((t - 45) ** 2)) + NOISE
    text = """points p; estimate a; estimate b >= 0; estimate c in [0, 100];
        fit p.v = a + b * exp(-(p.t - c) * (p.t - c));"""
    fit = spatialfit.loads(text).fit(p={"t": t, "v": v}, options={"effort": 0.05})
    assert (fit.bound or 0) <= fit.objective <= NOISE @ NOISE


def test_a_column_that_is_swamped_by_its_value_at_zero_is_kept():
    text = "estimate a; estimate b; estimate c in [0, 90]; fit p.v = a + b * exp(1 - c * p.t);"
    proof = proof_of(text, True, p={"t": T, "v": T})
    assert column(proof, 0.5) == pytest.approx(np.exp(1 - 0.5 * T))

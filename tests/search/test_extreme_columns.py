"""Columns that nearly cancel, vanish, saturate or are not finite give no false proof."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import xlogy

import spatialfit


def scattered(rng, count, side=60):
    return {"x": rng.uniform(0, side, count), "y": rng.uniform(0, side, count)}


@pytest.mark.parametrize("bounds", ["", "in [-1e9, 1e9]"])
def test_a_median_trend_in_raw_northings_equals_the_centred_one(bounds):
    rng = np.random.default_rng(1)
    plots = scattered(rng, 80, 1000)
    north = plots["y"] / 1000 - 0.5
    value = 5 + north + 3 * north**2 + 0.3 * rng.standard_t(2, 80)
    rows = np.column_stack([north**0, north, north**2, np.eye(80), -np.eye(80)])
    signs = [(None, None)] * 3 + [(0, None)] * 160
    best = linprog(np.r_[0, 0, 0, np.ones(160)], A_eq=rows, b_eq=value, bounds=signs).fun
    fit = spatialfit.loads(f"""points p; estimate a {bounds}; estimate b {bounds};
        estimate c {bounds}; fit p.v = a + b * p.y + c * p.y^2; minimize absolute;""").fit(
        {"p": {"x": plots["x"] + 5e5, "y": plots["y"] + 5.2e6, "v": value}}
    )
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(best, rel=1e-7))


@pytest.mark.parametrize(
    ("decay", "shift", "proven"),
    [
        ("estimate c in [0.01, 0.3] step 0.01;", 0, None),
        ("estimate c in [0.2, 0.3] step 0.01;", 0, None),
        ("estimate c in [0.01, 0.3] step 0.01;", 2000, "grid"),
    ],
)
def test_a_term_that_underflows_is_not_proven_until_it_is_centred(decay, shift, proven):
    rng = np.random.default_rng(1)
    year = rng.integers(2000, 2021, 80).astype(float)
    value = 2 + 10 * np.exp(-0.25 * (year - 2000)) + rng.normal(0, 0.2, 80)
    text = f"points p; estimate a; estimate b; {decay} fit p.v = a + b * exp(-c * p.year);"
    fit = spatialfit.loads(text).fit({"p": scattered(rng, 80) | {"v": value, "year": year - shift}})
    assert fit.proven == proven
    assert any("Centre or rescale" in x for x in fit.warnings) == (proven is None)


def test_radii_at_which_a_logarithm_is_not_finite_are_left_out_of_the_proof():
    rng = np.random.default_rng(1)
    trees, plots = scattered(rng, 200), scattered(rng, 30)
    apart = np.hypot(*(plots[x][:, None] - trees[x] for x in "xy"))
    value = 1 + 2 * np.log((apart <= 12).sum(axis=1)) + rng.normal(0, 0.2, 30)
    radii = apart[(apart >= apart.min(axis=1).max()) & (apart <= 20)]
    columns = (np.log((apart <= radius).sum(axis=1)) for radius in radii)
    best = min(np.polyfit(column, value, 1, full=True)[1][0] for column in columns)
    fit = spatialfit.loads("""objects t; points p; estimate a; estimate b; estimate r in [1, 20];
        fit p.v = a + b * log(sum(t within r: 1));""").fit({"t": trees, "p": plots | {"v": value}})
    assert (fit.proven, fit.objective) == ("range", pytest.approx(best))


def test_a_zero_count_that_is_already_fitted_does_not_hide_the_next():
    rng = np.random.default_rng(1)
    plots, count = scattered(rng, 80), rng.poisson(5, 80).astype(float)
    plots["x"][:3], plots["y"][:3], count[:3] = [101, 106, 107], 0, 0
    fit = spatialfit.loads("""objects t; points p; estimate a; estimate b; minimize poisson;
        fit p.v = exp(a + sum(t within 10: b * exp(-distance^2)));""").fit(
        {"t": {"x": [100.0], "y": [0.0]}, "p": plots | {"v": count}}
    )
    assert fit.objective == pytest.approx(2 * xlogy(count, count / count[3:].mean()).sum())

"""Columns that nearly cancel, vanish, saturate or are not finite give no false proof."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize, nnls
from scipy.special import expit, xlogy

import spatialfit
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import bounded_least_squares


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
    assert fit.objective == pytest.approx(best, rel=1e-7)
    assert (fit.bound or 0) <= best
    assert fit.proven or any("Centre the coordinates" in warning for warning in fit.warnings)


@pytest.mark.parametrize("lowest", [0.01, 0.2])
@pytest.mark.parametrize(("shift", "bounds"), [(0, ""), (2000, ""), (0, ">= 1")])
def test_a_term_that_underflows_is_proven_only_if_it_can_be_centred(lowest, shift, bounds):
    rng = np.random.default_rng(1)
    year = rng.integers(2000, 2021, 80).astype(float)
    value = 2 + 10 * np.exp(-0.25 * (year - 2000)) + rng.normal(0, 0.2, 80)
    columns = (np.exp(-rate * (year - 2000)) for rate in np.arange(lowest, 0.305, 0.01))
    best = min(np.polyfit(column, value, 1, full=True)[1][0] for column in columns)
    fit = spatialfit.loads(f"""points p; estimate a; estimate b {bounds};
        estimate c in [{lowest}, 0.3] step 0.01; fit p.v = a + b * exp(-c * p.year);""").fit(
        {"p": scattered(rng, 80) | {"v": value, "year": year - shift}}
    )
    assert (fit.bound or 0) <= best * (1 + 1e-9)
    if bounds:
        assert fit.proven is None
        assert any("Centre or rescale" in warning for warning in fit.warnings)
    else:
        assert (fit.proven, fit.objective) == ("grid", pytest.approx(best))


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


def among_trees(seed, trees, plots):
    """With the first tree a tenth of a millimetre from the first plot."""
    rng = np.random.default_rng(seed)
    trees, plots = scattered(rng, trees), scattered(rng, plots)
    trees["x"][0], trees["y"][0] = plots["x"][0] + 1e-4, plots["y"][0]
    apart = np.hypot(*(plots[x][:, None] - trees[x] for x in "xy"))
    return rng, trees, plots, lambda power: (apart**-power * (apart <= 10)).sum(axis=1)


CROWDING = """objects t; points p; estimate a; estimate b; estimate c in [0, 5] step {step};
    fit p.v = {link}(a + sum(t within 10: b / distance^c)); minimize {criterion};"""


@pytest.mark.parametrize("method", ["branch", "enumerate"])
def test_a_twin_stem_does_not_hide_the_other_trees(method):
    rng, trees, plots, crowding = among_trees(3, 600, 200)
    alive = 1.0 * (rng.random(200) < expit(2 - crowding(4.0)))

    def deviance(x, column):
        return 2 * np.logaddexp(0, (1 - 2 * alive) * (x[0] + x[1] * column)).sum()

    columns = map(crowding, np.arange(6.0))
    best = min(minimize(deviance, [2, -1], (x,), "Nelder-Mead").fun for x in columns)
    model = spatialfit.loads(CROWDING.format(step=1, link="logistic", criterion="binomial"))
    fit = model.fit({"t": trees, "p": plots | {"v": alive}}, options={"method": method})
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(best))


def test_a_twin_stem_of_no_weight_does_not_count():
    rng, trees, plots, crowding = among_trees(3, 100, 100)
    value = np.r_[0, 5 - 0.5 * crowding(4.8)[1:] + rng.normal(0, 0.1, 99)]
    columns = (crowding(power)[1:] for power in np.linspace(0, 5, 501))
    best = min(np.polyfit(column, value[1:], 1, full=True)[1][0] for column in columns)
    model = spatialfit.loads(
        CROWDING.format(step=0.01, link="", criterion="squares weighted by p.w")
    )
    tables = {"t": trees, "p": plots | {"v": value, "w": np.r_[0, np.ones(99)]}}
    assert model.fit(tables, options={"method": "branch"}).objective == pytest.approx(best)


def test_a_mean_that_rounding_could_make_negative_is_solved_exactly():
    rng = np.random.default_rng(5)
    trees, plots = scattered(rng, 6, 30), scattered(rng, 60, 30)
    plots["x"][0], plots["y"][0] = trees["x"].max() + 21, trees["y"][trees["x"].argmax()]
    apart = np.hypot(*(plots[x][:, None] - trees[x] for x in "xy"))
    seeds = np.r_[1.0, rng.poisson(200 * np.exp(-((apart[1:] / 3) ** 2)).sum(axis=1))]
    shadows = [np.exp(-((apart / s) ** 2)).sum(axis=1) for s in np.linspace(2.8, 3.4, 31)]
    best = min(2 * xlogy(seeds, seeds / x * x.sum() / seeds.sum()).sum() for x in shadows)
    fit = spatialfit.loads("""objects t; points p; estimate b >= 0; minimize poisson;
        estimate s in [2.8, 3.4] step 0.02; fit p.v = sum(t: b * exp(-(distance / s)^2));""").fit(
        {"t": trees, "p": plots | {"v": seeds}}, options={"method": "branch"}
    )
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(best))


def test_a_product_may_have_a_mean_of_zero_where_nothing_was_counted():
    rng = np.random.default_rng(2)
    trees, plots = scattered(rng, 40), scattered(rng, 40) | {"w": rng.normal(size=40)}
    near = (np.hypot(*(plots[x][:, None] - trees[x] for x in "xy")) <= 6).sum(axis=1)
    fit = spatialfit.loads("""objects t; points p; estimate b in [0, 100]; minimize poisson;
        estimate c in [-1, 1] step 0.5; estimate r in [2, 20] step 2;
        fit p.v = b * exp(c * p.w) * sum(t within r: 1);""").fit(
        {"t": trees, "p": plots | {"v": 5.0 * near}}
    )
    assert fit.estimates == pytest.approx({"b": 5, "c": 0, "r": 6})


def test_northings_a_centimetre_apart_are_different_thresholds():
    north = 5.2e6 + np.r_[0:20, 20.01, 21:40]
    value = 1.0 * (north > 5200020.005) + np.resize([0.1, -0.1], 40)
    fit = spatialfit.loads("""points p; estimate a; estimate b; estimate at in [5200005, 5200035];
        fit p.v = a + (if p.y > at then b else 0);""").fit(
        {"p": {"x": np.full(41, 5e5), "y": np.r_[north, 5200020], "v": np.r_[value, 0]}}
    )
    assert fit.proven == "range"
    assert 5200020 <= fit.estimates["at"] < 5200020.01


def test_chained_equalities_do_not_trap_amplitudes_at_zero():
    equal = Constraints(np.array([[1.0, -1, 0, 0], [0, 1, -1, 0]]), np.zeros(2), np.zeros(2))
    for seed in range(100):
        rng = np.random.default_rng(seed)
        matrix, y = rng.random((30, 4)) * 10.0 ** rng.integers(-1, 2, 4), rng.normal(0.3, 1, 30)
        best = nnls(np.column_stack([matrix[:, :3].sum(axis=1), matrix[:, 3]]), y)[1]
        x = bounded_least_squares(matrix, y, np.zeros(4), np.full(4, np.inf), equal)
        assert np.linalg.norm(matrix @ x - y) <= best * (1 + 1e-9)

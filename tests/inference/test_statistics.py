"""Standard errors, intervals, resamples, comparisons and warnings of plain fits, against peers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import small

import spatialfit
from spatialfit.api.fit import result_of
from spatialfit.api.model import problem_of
from spatialfit.inference.blocks import spatial_folds

LINEAR = small.TEXT.replace("estimate scale per trees.type in [1, 10] step 1;", "const scale = 5;")


def flat(nested):
    return [nested["base"], *nested["b"].values()]


def codes(fit):
    return [diagnostic.code for diagnostic in fit.diagnostics]


def test_a_linear_model_matches_statsmodels():
    plots = small.plots()
    peer = sm.WLS(plots.value, small.design([5, 5]), weights=plots.weight).fit()
    fit = small.fit(LINEAR + "minimize squares weighted by plots.weight;").with_uncertainty()
    assert flat(fit.std_errors) == pytest.approx(list(peer.bse))
    assert (fit.log_likelihood, fit.r_squared) == pytest.approx((peer.llf, peer.rsquared))
    # We also count the errors' variance as a parameter, as R does.
    assert (fit.aic, fit.bic) == pytest.approx((peer.aic + 2, peer.bic + np.log(60)))
    assert fit.aicc == pytest.approx(fit.aic + 2 * 4 * 5 / 55)
    ends = [[interval["lower"], interval["upper"]] for interval in flat(fit.intervals)]
    assert np.array(ends) == pytest.approx(peer.conf_int().values, rel=1e-3)


def test_absolute_deviations_have_a_laplace_likelihood():
    fit = small.fit(small.ABSOLUTE)
    expected = stats.laplace.logpdf(fit.fitted.residual, scale=fit.objective / 60).sum()
    assert fit.log_likelihood == pytest.approx(expected)


def test_errors_are_null_where_they_mean_nothing():
    fit = small.fit(LINEAR.replace("[-10, 10]", "[-1, 10]"))
    assert fit.std_errors["b"]["2"] is None is not fit.std_errors["b"]["1"]
    assert codes(fit)[0] == "at-bound"
    assert fit.diagnostics[0].message == "b[2] is at its lower bound, -1"
    twins = small.fit(LINEAR.replace("base +", "base + 2 * twin +") + "estimate twin;")
    assert twins.std_errors["base"] is twins.std_errors["twin"] is None
    assert twins.std_errors["b"] == pytest.approx(small.fit(LINEAR).std_errors["b"])
    assert codes(twins)[0] == "not-identifiable"


def test_a_near_perfect_trade_off_is_warned_of():
    text = LINEAR.replace("base +", "base + slope * (plots.x + 5000) +") + "estimate slope;"
    warning = small.fit(text).diagnostics[0]
    assert warning.code == "trade-off"
    assert "base with slope (-0.9999)" in warning.message


def test_morans_i_equals_its_definition_and_warns():
    plots = small.plots()
    fit = small.fit(plots=plots.assign(value=plots.value + 3 * np.sin(plots.x / 15)))
    apart = np.linalg.norm(plots[["x", "y"]].values[:, None] - plots[["x", "y"]].values, axis=2)
    w = (apart > 0) & (apart <= np.sort(apart, axis=1)[:, [8]])
    z = fit.fitted.residual.values - fit.fitted.residual.mean()
    assert fit.to_dict()["moran"]["i"] == pytest.approx(60 / w.sum() * (z @ w @ z) / (z @ z))
    assert "autocorrelated" in codes(fit)
    assert small.fit().to_dict()["moran"]["p"] > 0.01


def test_a_profile_is_the_global_minimum_at_each_value():
    fit = small.fit().with_uncertainty()
    limit = fit.objective * (1 + stats.f.ppf(0.95, 1, 55) / 55)
    interval, y = fit.intervals["scale"]["2"], small.plots().value.values
    for end in (interval["lower"], interval["upper"]):
        best = min(np.linalg.lstsq(small.design([s, end]), y)[1][0] for s in range(1, 11))
        assert best == pytest.approx(limit, rel=1e-3)
    assert interval["global"]


def test_an_interval_says_when_it_has_pieces_or_meets_a_bound():
    x = np.linspace(0, 1, 30)
    data = {"x": x, "y": 4 * x + np.random.default_rng(0).normal(0, 0.3, 30)}
    text = "points p; estimate a in [-2.01, 3]; fit p.y = a^2 * p.x;"
    fit = spatialfit.loads(text).fit(p=data).with_uncertainty()
    (negative, positive), interval = fit.intervals["a"]["pieces"], fit.intervals["a"]
    assert negative == pytest.approx([-2.01, -positive[0]], rel=1e-3)
    assert (interval["at_lower_bound"], interval["at_upper_bound"]) == (True, False)
    assert "2 separate pieces" in fit.summary()
    assert codes(fit)[-2:] == ["interval-at-bound", "interval-in-pieces"]


def test_an_interval_ends_where_the_constraints_leave_no_fit():
    x = np.linspace(0, 1, 30)
    data = {"x": x, "y": 4 * x + np.random.default_rng(0).normal(0, 0.3, 30)}
    text = "points p; estimate a; estimate b; fit p.y = a + b * p.x;"
    fit = spatialfit.loads(text + "subject to a + b <= 4; subject to a >= 0;").fit(p=data)
    intervals = fit.with_uncertainty().intervals
    assert [intervals["a"]["lower"], intervals["b"]["upper"]] == pytest.approx([0, 4], abs=1e-3)


def test_a_radius_has_an_interval_between_its_steps():
    text = "estimate base; estimate b per trees.type; estimate r in [2, 20] step 0.5;"
    fit = small.fit(f"{small.TABLES}{text} fit plots.value = base + sum(trees within r: b);")
    interval = fit.with_uncertainty().intervals["r"]
    assert 2 < interval["lower"] <= fit.estimates["r"] <= interval["upper"] < 20
    assert interval["lower"] < interval["upper"]


def test_local_profiles_say_so_and_agree_with_exact_ones():
    exact, local = (
        small.fit(LINEAR, backend=b).with_uncertainty().intervals["base"] for b in ("auto", "local")
    )
    assert (exact["global"], local["global"]) == (True, False)
    assert local["upper"] == pytest.approx(exact["upper"])


def test_bootstrap_equals_refitting_resampled_rows(tmp_path):
    fit = small.fit(LINEAR).with_uncertainty(intervals=False, bootstrap=40, seed=5)
    design, y = small.design([5, 5]), small.plots().value.values
    draws = [np.random.default_rng((5, i)).choice(np.arange(60), 60) for i in range(40)]
    amplitudes = [np.linalg.lstsq(design[rows], y[rows])[0][1] for rows in draws]
    fit.save(tmp_path, figures=False)
    curve = pd.read_csv(tmp_path / "curves.csv").query("level == 1")
    shape = np.exp(-curve.distance.values / 5)
    assert len(shape) == 100
    assert curve.influence.values == pytest.approx(fit.estimates["b"]["1"] * shape)
    assert curve.upper.values == pytest.approx(np.quantile(amplitudes, 0.975) * shape)


def test_processes_and_a_dask_cluster_give_identical_results():
    from distributed import LocalCluster

    fits = [small.fit(), small.fit(LINEAR)]

    def results(**where):
        fit = fits[0].with_uncertainty(bootstrap=8, seed=2, **where)
        table = spatialfit.compare(fits, **where).to_dict()
        return fit.intervals, result_of(fit).uncertainty.resamples.tolist(), table

    alone = results(jobs=1)
    assert results(jobs=2) == alone
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert results(scheduler=cluster.scheduler_address) == alone


def test_compare_ranks_by_aicc_and_cross_validates_in_blocks(project):
    (project / "linear.sfit").write_text(LINEAR, encoding="utf-8")
    rows = small.run_json("compare", "linear.sfit", "model.sfit", "--folds", 4)["models"]
    best, other = (row for row in rows if not row["added"])
    assert (best["model"], best["delta_aicc"]) == ("model.sfit", 0)
    assert other["delta_aicc"] == pytest.approx(small.fit(LINEAR).aicc - small.fit().aicc)
    assert best["weight"] + other["weight"] == pytest.approx(1)

    folds = spatial_folds(problem_of(small.load(), {}), 4)
    plots, design = small.plots(), small.design([5, 5])
    assert np.bincount(folds).tolist() == [15] * 4
    assert all(np.ptp(plots[folds == k][["x", "y"]], axis=0).prod() < 4000 for k in range(4))
    y = plots.value.values
    errors = [
        y[folds == k] - design[folds == k] @ np.linalg.lstsq(design[folds != k], y[folds != k])[0]
        for k in range(4)
    ]
    assert other["cv_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    assert "CV RMSE" in small.run("compare", "linear.sfit", "model.sfit").stdout


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"plots.csv"', '"plots.csv" where plots.x > 9', "different points"),
        ("plots.value", "2 * plots.value", "different responses"),
    ],
)
def test_compare_refuses_other_points_or_responses(project, old, new, words):
    (project / "other.sfit").write_text(small.TEXT.replace(old, new), encoding="utf-8")
    assert words in small.run("compare", "model.sfit", "other.sfit", code=2).stderr


def test_morans_p_value_agrees_with_shuffling_the_residuals():
    plots = small.plots()
    fit = small.fit(plots=plots.assign(value=plots.value + 0.22 * np.sin(plots.x / 15)))
    apart = np.linalg.norm(plots[["x", "y"]].values[:, None] - plots[["x", "y"]].values, axis=2)
    w = (apart > 0) & (apart <= np.sort(apart, axis=1)[:, [8]])
    z = fit.fitted.residual.values - fit.fitted.residual.mean()
    shuffled = np.random.default_rng(0).permuted(np.tile(z, (100_000, 1)), axis=1)
    null = ((shuffled @ w) * shuffled).sum(axis=1)
    expected = stats.norm.sf(z @ w @ z, null.mean(), null.std())
    assert 0.001 < expected < 0.4
    assert fit.to_dict()["moran"]["p"] == pytest.approx(expected, rel=0.05)


def regression(family, seed=0, spread=0.0, trials=12):
    """A fit of a line under a deviance, and a function that makes statsmodels' fit of it."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 80)
    line, weights = 0.8 + x + rng.normal(0, spread, 80), np.ones(80)
    if family == "binomial":
        weights, link, peer = weights * trials, "logistic", sm.families.Binomial()
        y = rng.binomial(trials, 1 / (1 + np.exp(-line))) / trials
    elif family == "poisson":
        y, link, peer = rng.poisson(np.exp(line)), "exp", sm.families.Poisson()
    else:
        y = rng.gamma(4, np.exp(line) / 4)
        link, peer = "exp", sm.families.Gamma(sm.families.links.Log())
    text = f"points p; estimate a; estimate b; fit p.y = {link}(a + b * p.x);"
    fit = spatialfit.loads(f"{text} minimize {family} weighted by p.n;")

    def refit(slope=None):
        design, offset = (sm.add_constant(x), None) if slope is None else (x * 0 + 1, slope * x)
        return sm.GLM(y, design, peer, offset=offset, var_weights=weights).fit()

    return fit.fit(p={"x": x, "y": y, "n": weights}), refit


@pytest.mark.parametrize("family", ["poisson", "binomial", "gamma"])
def test_a_profile_under_a_deviance_ends_where_statsmodels_rejects(family):
    fit, refit = regression(family)
    interval, best = fit.with_uncertainty().intervals["b"], refit()
    cut = best.scale * stats.f.ppf(0.95, 1, 78) if family == "gamma" else stats.chi2.ppf(0.95, 1)
    assert interval["lower"] < best.params[1] < interval["upper"]
    for end in (interval["lower"], interval["upper"]):
        assert refit(end).deviance - best.deviance == pytest.approx(cut, rel=5e-3)
    assert list(fit.std_errors.values()) == pytest.approx(best.bse, rel=1e-4)
    assert fit.warnings == []


def test_overdispersion_is_measured_as_statsmodels_does():
    fit, refit = regression("poisson", spread=1.0)
    assert codes(fit)[-1] == "overdispersed"
    assert f"{refit().deviance / 78:.1f} times" in fit.warnings[-1]
    fit, refit = regression("binomial", spread=1.5)
    assert f"{refit().pearson_chi2 / 78:.3g} times" in fit.warnings[-1]
    assert codes(fit)[-1] == "overdispersed"
    assert regression("binomial", spread=1.5, trials=1)[0].warnings == []


def test_an_extreme_residual_is_named_even_if_it_pulls_the_line_to_itself():
    rng = np.random.default_rng(1)
    x = np.r_[rng.uniform(0, 1, 39), 6]
    y = x + rng.normal(0, 0.2, 40)
    model = spatialfit.loads("points p; estimate a; estimate b; fit p.y = a + b * p.x;")
    assert model.fit(p={"x": x, "y": y}).warnings == []
    y[39] = -6
    fit = model.fit(p={"x": x, "y": y})
    without = sm.OLS(y[:39], sm.add_constant(x[:39])).fit().ssr
    assert fit.estimates["b"] < 0
    assert codes(fit)[0] == "extreme-residual"
    assert "index 39: an extreme" in fit.warnings[0]
    assert f"{1 - without / fit.objective:.0%} of the objective" in fit.warnings[0]


def test_a_bound_of_zero_states_a_sign_and_is_not_to_be_widened():
    fit = small.fit(LINEAR.replace("[-10, 10]", "[0, 10]"))
    (warning,) = [x for x in fit.diagnostics if "b[2]" in x.message]
    assert (warning.code, warning.message) == ("at-bound", "b[2] is at its lower bound, 0")
    assert "wider" not in warning.remedy


@pytest.mark.parametrize("steps", ["step 0.25", ""])
def test_a_product_is_not_identifiable_wherever_the_search_ends(steps):
    x = np.linspace(0, 3, 30)
    y = 2 * np.exp(-0.5 * x) + np.random.default_rng(0).normal(0, 0.01, 30)
    fit = spatialfit.loads(
        f"points p; estimate top; estimate C in [0.25, 1] {steps}; estimate k in [1, 2] {steps};"
        "fit p.y = top * exp(-C * k * p.x);"
    ).fit(p={"x": x, "y": y}, options={"effort": 0})
    assert fit.std_errors["C"] is fit.std_errors["k"] is None is not fit.std_errors["top"]
    assert codes(fit) == ["not-identifiable"]
    assert fit.warnings[0].startswith("C, k: ")
    assert fit.to_dict()["parameters"] == 3


def test_twins_that_their_bounds_hold_are_not_said_to_trade_off():
    text = "points p; estimate a; estimate b in [0, 1]; estimate c in [0, 1];"
    fit = spatialfit.loads(text + "fit p.y = a + (b + c) * p.x;")
    fit = fit.fit(p={"x": [1, 2, 3, 4, 5], "y": [5, 4.2, 2.9, 2, 1.1]})
    assert "not-identifiable" not in codes(fit)


@pytest.mark.parametrize("levels", [4, 410])
def test_crossed_factors_count_as_statsmodels_counts_them(levels):
    rng = np.random.default_rng(0)
    soil, block = np.repeat(np.arange(levels), 3), np.tile(np.arange(3), levels)
    x, y = rng.normal(size=(2, 3 * levels))
    peer = sm.OLS(y, np.column_stack([np.eye(levels)[soil], np.eye(3)[block][:, 1:], x])).fit()
    text = "points p; estimate a per p.soil; estimate b per p.block; estimate c;"
    fit = spatialfit.loads(text + "fit p.y = a + b + c * p.x;")
    fit = fit.fit(p={"soil": soil, "block": block, "x": x, "y": y})
    assert (fit.aic, fit.std_errors["c"]) == pytest.approx((peer.aic + 2, peer.bse[-1]))
    assert set(fit.std_errors["a"].values()) == {None}


def test_compare_does_not_depend_on_the_order_of_the_models():
    fits = {"plain": small.fit(LINEAR)}
    fits["weighted"] = small.fit(LINEAR + "minimize squares weighted by plots.weight;")
    forwards = spatialfit.compare(fits)
    assert forwards == spatialfit.compare(dict(reversed(fits.items())))
    document = forwards.to_dict()
    assert [entry["code"] for entry in document["diagnostics"]] == ["weights-differ"]
    assert document["warnings"] == [document["diagnostics"][0]["message"]]
    plain = next(row for row in forwards.models if row.model == "plain")
    assert plain.cv_rmse == spatialfit.compare([fits["plain"]]).models[0].cv_rmse

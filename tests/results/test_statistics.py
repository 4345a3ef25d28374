import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from support import small

import spatialfit

LINEAR = small.TEXT.replace("estimate scale per trees.type in [1, 10] step 1;", "const scale = 5;")


def flat(nested):
    return [nested["base"], *nested["b"].values()]


def test_a_linear_model_matches_statsmodels():
    plots = small.plots()
    peer = sm.WLS(plots.value, small.design([5, 5]), weights=plots.weight).fit()
    fit = small.fit(LINEAR + "minimize squares weighted by plots.weight;").with_uncertainty()
    assert flat(fit.std_errors) == pytest.approx(list(peer.bse))
    assert (fit.log_likelihood, fit.r_squared) == pytest.approx((peer.llf, peer.rsquared))
    # We also count the errors' variance as a parameter, as R does.
    assert (fit.aic, fit.bic) == pytest.approx((peer.aic + 2, peer.bic + np.log(60)))
    assert fit.aicc == pytest.approx(fit.aic + 2 * 4 * 5 / 55)
    ends = [[each["lower"], each["upper"]] for each in flat(fit.intervals)]
    assert np.array(ends) == pytest.approx(peer.conf_int().values, rel=1e-3)


def test_absolute_deviations_have_a_laplace_likelihood():
    fit = small.fit(small.ABSOLUTE)
    expected = stats.laplace.logpdf(fit.fitted.residual, scale=fit.objective / 60).sum()
    assert fit.log_likelihood == pytest.approx(expected)


def test_errors_are_null_where_they_mean_nothing():
    fit = small.fit(LINEAR.replace("[-10, 10]", "[-1, 10]"))
    assert fit.std_errors["b"]["2"] is None is not fit.std_errors["b"]["1"]
    assert "b[2] is at its lower bound, -1" in fit.warnings[0]
    twins = small.fit(LINEAR.replace("base +", "base + 2 * twin +") + "estimate twin;")
    assert twins.std_errors["base"] is twins.std_errors["twin"] is None
    assert twins.std_errors["b"] == pytest.approx(small.fit(LINEAR).std_errors["b"])
    assert "not identifiable" in twins.warnings[0]


def test_a_near_perfect_trade_off_is_warned_of():
    text = LINEAR.replace("base +", "base + slope * (plots.x + 5000) +") + "estimate slope;"
    assert "base with slope (-0.9999)" in small.fit(text).warnings[0]


def test_morans_i_equals_its_definition_and_warns():
    plots = small.plots()
    fit = small.fit(plots=plots.assign(value=plots.value + 3 * np.sin(plots.x / 15)))
    apart = np.linalg.norm(plots[["x", "y"]].values[:, None] - plots[["x", "y"]].values, axis=2)
    w = (apart > 0) & (apart <= np.sort(apart, axis=1)[:, [8]])
    z = fit.fitted.residual.values - fit.fitted.residual.mean()
    assert fit.to_dict()["moran"]["i"] == pytest.approx(60 / w.sum() * (z @ w @ z) / (z @ z))
    assert "spatially autocorrelated" in fit.warnings[-1]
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


def test_a_radius_has_an_interval_on_its_grid():
    text = "estimate base; estimate b per trees.type; estimate r in [2, 20] step 0.5;"
    fit = small.fit(f"{small.TABLES}{text} fit plots.value = base + sum(trees within r: b);")
    interval = fit.with_uncertainty().intervals["r"]
    assert 2 < interval["lower"] <= fit.estimates["r"] <= interval["upper"] < 20
    assert interval["lower"] % 0.5 == interval["upper"] % 0.5 == 0


def test_local_profiles_say_so_and_agree_with_exact_ones():
    exact, local = (
        small.fit(LINEAR, backend=b).with_uncertainty().intervals["base"] for b in ("auto", "local")
    )
    assert (exact["global"], local["global"]) == (True, False)
    assert local["upper"] == pytest.approx(exact["upper"])


def test_bootstrap_equals_refitting_resampled_rows():
    fit = small.fit(LINEAR).with_uncertainty(intervals=False, bootstrap=40, seed=5)
    design, y = small.design([5, 5]), small.plots().value.values
    draws = [np.random.default_rng((5, i)).choice(np.arange(60), 60) for i in range(40)]
    amplitudes = [np.linalg.lstsq(design[rows], y[rows])[0][1] for rows in draws]
    curve = fit._curves[0]
    shape = np.exp(-curve.distance / 5)
    assert curve.influence == pytest.approx(fit.estimates["b"]["1"] * shape)
    assert curve.upper == pytest.approx(np.quantile(amplitudes, 0.975) * shape)


def test_processes_and_a_dask_cluster_give_identical_results():
    from distributed import LocalCluster

    fits = [small.fit(), small.fit(LINEAR)]

    def results(**where):
        found = fits[0].with_uncertainty(bootstrap=8, seed=2, **where)
        table = spatialfit.compare(fits, **where).to_dict()
        return found.intervals, found._uncertainty.resamples.tolist(), table

    alone = results(jobs=1)
    assert results(jobs=2) == alone
    with LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert results(scheduler=cluster.scheduler_address) == alone


def test_compare_ranks_by_aicc_and_cross_validates_in_blocks(project):
    from spatialfit.inference.comparison import spatial_folds

    (project / "linear.sfit").write_text(LINEAR)
    best, other = small.run_json("compare", "linear.sfit", "model.sfit", "--folds", 4)["models"]
    assert (best["model"], best["delta_aicc"]) == ("model.sfit", 0)
    assert other["delta_aicc"] == pytest.approx(small.fit(LINEAR).aicc - small.fit().aicc)
    assert best["weight"] + other["weight"] == pytest.approx(1)

    folds, plots, design = (
        spatial_folds(small.load()._problem({}), 4),
        small.plots(),
        small.design([5, 5]),
    )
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
    (project / "other.sfit").write_text(small.TEXT.replace(old, new))
    assert words in small.run("compare", "model.sfit", "other.sfit", code=2).stderr

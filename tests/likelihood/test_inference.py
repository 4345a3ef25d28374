"""Intervals, resamples, residuals, warnings, comparison and simulation for structured errors."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from support import small
from support.surveys import GRID, SITE, column, fit, load, plots, trees

import spatialfit
from spatialfit.api.fit import result_of
from spatialfit.inference.blocks import spatial_blocks, spatial_folds
from spatialfit.inference.refitting import refitter_for

FIXED = {"scale.min": 8, "scale.max": 8}
COUNTS = "fit plots.clumped = exp(base + near);"
CLUMPED = "estimate size in [0.01, 100];" + COUNTS + "minimize negative_binomial(size);"
GROUPED = SITE + "fit plots.grouped = base + site + near;"
SMOOTH = "fit plots.smooth = base + near; minimize squares correlated exponential;"
DESIGN = sm.add_constant(column(8))
HALF_THRESHOLD = stats.chi2.ppf(0.95, 1) / 2


def codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


def test_the_size_is_profiled_as_a_glm_at_each_size():
    result = fit(CLUMPED, set=FIXED).with_uncertainty(jobs=1)
    for end in ("lower", "upper"):
        family = sm.families.NegativeBinomial(alpha=1 / result.intervals["size"][end])
        peer = sm.GLM(plots().clumped, DESIGN, family).fit().llf
        assert result.log_likelihood - peer == pytest.approx(HALF_THRESHOLD, abs=0.02)
    assert not result.intervals["size"]["global"]


def test_a_spread_and_a_range_are_profiled():
    from scipy.optimize import minimize

    xy, site = plots()[["x", "y"]].values, pd.get_dummies(plots().site).values * 1.0
    apart, identity = np.linalg.norm(xy[:, None] - xy, axis=2), np.eye(len(xy))

    def best(y, matrix, start):
        def fall(x):
            return -stats.multivariate_normal(DESIGN @ x[:2], matrix(*x[2:])).logpdf(y)

        return -minimize(fall, start, method="L-BFGS-B", bounds=[(0.05, 9)] * len(start)).fun

    result = fit(GROUPED, set=FIXED).with_uncertainty(jobs=1)
    end = result.error_parameters["sd(site)"]["interval"]["upper"]
    peer = best(plots().grouped, lambda s: end**2 * site @ site.T + s * identity, [3, 4, 0.5])
    assert result.log_likelihood - peer == pytest.approx(HALF_THRESHOLD, abs=0.02)

    result = fit(SMOOTH, set=FIXED).with_uncertainty(jobs=1)
    end = result.error_parameters["range(residual)"]["interval"]["upper"]
    peer = best(
        plots().smooth, lambda a, b: a * np.exp(-apart / end) + b * identity, [3, 4, 1, 0.2]
    )
    assert result.log_likelihood - peer == pytest.approx(HALF_THRESHOLD, abs=0.02)


def test_errors_of_estimates_and_levels_follow_hendersons_equations():
    result = fit(GROUPED, set=FIXED)
    both = np.hstack([DESIGN, pd.get_dummies(plots().site).values])
    information = both.T @ both / result.error_parameters["sd(residual)"]["value"] ** 2
    information[2:, 2:] += np.eye(10) / result.random["site"] ** 2
    errors = result.std_errors
    ours = [errors["base"], errors["b"], *errors["site"].values()]
    assert ours == pytest.approx(np.sqrt(np.linalg.inv(information).diagonal()), rel=0.03)


@pytest.mark.parametrize("errors", ["", "minimize squares correlated exponential;"])
def test_a_group_that_is_drawn_twice_is_two_groups(errors):
    text = (
        "objects trees by site; points plots; estimate base; estimate b; "
        f"{SITE} estimate own per trees.kind random;"
        "fit plots.pooled = base + site + sum(trees within 30: (b + own) * exp(-distance / 8));"
        + errors
    )

    def tables(sites):
        copies = {f"{site}{i}": plots()[plots().site == site] for i, site in enumerate(sites)}
        return {
            "plots": pd.concat(rows.assign(site=name) for name, rows in copies.items()),
            "trees": pd.concat(trees().assign(site=name) for name in copies),
        }

    model, sites = spatialfit.loads(text), np.unique(plots().site)
    result = model.fit(tables(sites)).with_uncertainty(intervals=False, bootstrap=1, seed=7)
    peer = model.fit(tables(sites[np.random.default_rng((7, 0)).choice(10, 10)]))
    ours = result_of(result).uncertainty.drawn.values[0]
    assert result.to_dict()["bootstrap"]["groups"] == 10
    assert ours[1] == pytest.approx(peer.estimates["b"], rel=1e-3)
    assert ours[18:20] == pytest.approx(list(peer.random.values()), rel=5e-3)


@pytest.mark.parametrize("criterion", ["squares", "absolute"])
def test_blocks_are_resampled_whole_under_any_criterion(criterion):
    result = fit(f"fit plots.smooth = base + near; minimize {criterion};", set=FIXED)
    blocked = result.with_uncertainty(blocks=10, bootstrap=30, seed=1, jobs=1)
    blocks, y, slopes = spatial_blocks(result_of(result).problem, 10), plots().smooth.values, []
    for i in range(30):
        drawn = np.random.default_rng((1, i)).choice(10, 10)
        rows = np.concatenate([np.flatnonzero(blocks == block) for block in drawn])
        peer = (sm.OLS if criterion == "squares" else sm.QuantReg)(y[rows], DESIGN[rows])
        slopes.append(peer.fit().params[1])
    assert blocked.std_errors["b"] == pytest.approx(np.std(slopes, ddof=1) / 0.9**0.5, rel=0.01)
    assert blocked.intervals["b"]["upper"] == pytest.approx(max(slopes), rel=0.01)
    assert blocked.to_dict()["interval_method"] == "blocks"
    assert "autocorrelated" in codes(result)
    assert "autocorrelated" not in codes(blocked)


@pytest.mark.parametrize("seed", range(4))
def test_refits_from_cross_products_equal_the_search(seed):
    text = (
        f"estimate c per trees.kind in [{seed - 1}, 4.5]; estimate p in [0, 1] step 0.25;"
        "fit plots.pooled = base + sum(trees within 30: c * exp(-distance / scale) / distance^p);"
    )
    result, rng = fit(text), np.random.default_rng(seed)
    refitter = refitter_for(result_of(result).outcome, None)
    assert refitter.batch_size > 1
    counts = rng.poisson(0.3 if seed else 1, (3, len(plots()))) * 1.0
    for weights, refit in zip(counts, refitter.resampled(counts, counts)):
        peer = fit(text + "minimize squares weighted by plots.n;", plots().assign(n=weights))
        assert refit.objective == pytest.approx(peer.objective, rel=1e-8)
    held = refitter.pinned(0, 1.5, refitter.values, refitter.values)
    peer = fit(text, set={"base.min": 1.5, "base.max": 1.5})
    assert held.objective == pytest.approx(peer.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (COUNTS + "minimize poisson;", "overdispersed"),
        ("fit plots.patchy = exp(base + near); minimize negative_binomial(6);", "extra-zeros"),
        ("fit plots.amount = base + near;", "uneven-spread"),
        ("fit plots.smooth = base + near; minimize squares;", "autocorrelated"),
    ],
)
def test_the_lines_in_a_warning_mend_it(text, code):
    before = fit(text)
    (warning,) = (x for x in before.diagnostics if x.code == code)
    lines = re.search(r"Write: (.*?minimize .*?;)", warning.remedy)[1]
    after = fit(re.sub(r"minimize .*", "", text) + lines)
    assert after.aic < before.aic - 10
    assert code not in codes(after)


def test_quantile_residuals_follow_the_distribution_function():
    result = fit(CLUMPED)
    size, y = result.estimates["size"], plots().clumped
    peer = stats.nbinom(size, size / (size + result.fitted.fitted))
    shares = stats.norm.cdf(result.quantile_residuals)
    assert ((peer.cdf(y - 1) - 0.04 < shares) & (shares < peer.cdf(y) + 0.04)).all()
    assert stats.kstest(result.quantile_residuals, "norm").pvalue > 0.05
    assert fit(COUNTS + "minimize poisson;").quantile_residuals.std() > 1.5

    gamma = "log(4 * measured / fitted) * 4 - 4 * measured / fitted - log(6 * measured)"
    written = fit(f"fit plots.amount = base + near; maximize log_density({gamma});")
    peer = stats.gamma.cdf(plots().amount, 4, scale=written.fitted.fitted / 4)
    assert stats.norm.cdf(written.quantile_residuals) == pytest.approx(peer, abs=2e-3)


def test_the_variogram_is_its_definition():
    result = fit(SMOOTH)
    z = result.fitted.residual.values / result.error_parameters["sd(residual)"]["value"]
    xy, (i, j) = plots()[["x", "y"]].values, np.triu_indices(len(z), 1)
    first = np.linalg.norm(xy[i] - xy[j], axis=1) < np.linalg.norm(np.ptp(xy, axis=0)) / 45
    variogram = result_of(result).variogram
    assert variogram.pairs[0] == first.sum()
    assert variogram.semivariance[0] == pytest.approx(((z[i] - z[j])[first] ** 2).mean() / 2)
    reach, nugget = result.correlation.values()
    assert variogram.fitted == pytest.approx(1 - (1 - nugget) * np.exp(-variogram.distance / reach))


def test_families_are_scored_on_the_same_folds():
    fits = {"poisson": fit(COUNTS + "minimize poisson;", set=FIXED), "nb": fit(CLUMPED, set=FIXED)}
    best, other = (x for x in spatialfit.compare(fits, folds=3, jobs=1).models if not x.added)
    folds, y = spatial_folds(result_of(fits["nb"]).problem, 3), plots().clumped.values
    logs = np.zeros((2, len(y)))
    for out in (folds == k for k in range(3)):
        *line, alpha = sm.NegativeBinomial(y[~out], DESIGN[~out]).fit(disp=0).params
        share = 1 / (1 + alpha * np.exp(DESIGN[out] @ line))
        logs[0, out] = stats.nbinom.logpmf(y[out], 1 / alpha, share)
        mean = sm.Poisson(y[~out], DESIGN[~out]).fit(disp=0).predict(DESIGN[out])
        logs[1, out] = stats.poisson.logpmf(y[out], mean)
    assert best.model == "nb"
    assert [best.cv_log_score, other.cv_log_score] == pytest.approx(logs.mean(axis=1), abs=1e-4)


def test_a_new_group_is_scored_over_its_effect():
    result, out = fit(GROUPED, set=FIXED), (plots().site == "s0").values
    mixture = refitter_for(result_of(result).outcome, None).forecast(1.0 * ~out).mixture
    y, peer = plots().grouped.values, fit(GROUPED, plots()[~out], set=FIXED)
    spread = np.hypot(peer.random["site"], peer.error_parameters["sd(residual)"]["value"])
    mean = DESIGN @ [peer.estimates["base"], peer.estimates["b"]]
    ours = np.mean([np.exp(component.log_densities(y)) for component in mixture], axis=0)
    assert ours[out] == pytest.approx(stats.norm.pdf(y, mean, spread)[out], rel=0.02)


def test_likelihoods_of_different_kinds_are_not_compared_in_silence():
    weighted = "weighted by plots.weight;"
    pair = [COUNTS + "minimize poisson " + weighted, CLUMPED[:-1] + " " + weighted]
    with pytest.raises(spatialfit.SpatialfitError, match="weights"):
        spatialfit.compare([fit(text) for text in pair], folds=0)
    bare = fit(COUNTS + "maximize log_density(measured * log(fitted) - fitted);")
    assert "density-not-normalised" in codes(spatialfit.compare([bare, fit(CLUMPED)], folds=0))


NORMAL = "log_density(-log(2 * pi * 4) / 2 - (measured - fitted)^2 / 8)"
POISSON = "log_density(measured * log(fitted) - fitted - lgamma(measured + 1))"


@pytest.mark.parametrize(
    ("criterion", "noise", "mean", "variance"),
    [
        ("minimize negative_binomial(2)", None, 5, 17.5),
        ("minimize zero_inflated_poisson(0.2)", None, 4, 8),
        ("minimize normal(fitted / 2)", None, 5, 6.25),
        ("minimize lognormal(0.5)", None, 5 * np.exp(0.125), 25 * np.exp(0.25) * np.expm1(0.25)),
        ("minimize gamma", "model:0.5", 5, 6.25),
        ("minimize tweedie(1.5)", "model:1", 5, 5**1.5),
        (f"maximize {NORMAL}", None, 5, 4),
        (f"maximize {POISSON}", None, 5, 5),
    ],
)
def test_simulated_responses_have_the_familys_moments(criterion, noise, mean, variance):
    model = spatialfit.loads(f"points p; estimate m; fit p.y = m; {criterion};")
    y = model.simulate({"m": 5}, p=pd.DataFrame({"id": range(6000)}), noise=noise)["p"].y
    assert (y.mean(), y.var()) == (pytest.approx(mean, rel=0.03), pytest.approx(variance, rel=0.1))


@pytest.mark.parametrize("errors", ["", "minimize normal(2);"])
def test_a_model_with_no_estimates_is_simulated_and_scored(errors):
    model = spatialfit.loads(f"points p; fit p.y = 3 * p.x; {errors}")
    tables = model.simulate({}, p={"x": np.arange(30)}, noise="gaussian:2")
    residuals = tables["p"].y - 3 * np.arange(30)
    direct = stats.norm.logpdf(residuals, 0, 2 if errors else np.sqrt(np.mean(residuals**2))).sum()
    assert model.fit(tables).with_uncertainty().log_likelihood == pytest.approx(direct)


def test_simulated_effects_and_correlation_have_their_covariance():
    text = f"points plots; {SITE} fit plots.z = site; minimize squares correlated exponential;"
    pairs = np.arange(3000) // 2
    table = pd.DataFrame({"x": pairs * 1000 + np.arange(3000) % 2 * 10, "y": 0, "site": pairs})
    values = {"site": 1, "correlation": {"range": 10, "nugget": 0.25}}
    z = spatialfit.loads(text).simulate(values, plots=table, noise="model:2")["plots"].z.values
    between = 1 + 4 * 0.75 / np.e
    assert np.cov(z[::2], z[1::2]).ravel() == pytest.approx([5, between, between, 5], abs=0.35)


def test_a_saved_fit_predicts_and_simulates(tmp_path):
    result = fit(
        SITE + "estimate s; fit plots.grouped = base + site + near; minimize normal(exp(s));"
    )
    result.save(tmp_path, figures=False)
    new = plots()[:2].assign(site=["s0", "elsewhere"])
    predicted = spatialfit.load_fit(tmp_path).predict(trees=trees(), plots=new)
    estimates = result.estimates
    mean = (
        estimates["base"]
        + estimates["b"] * column(estimates["scale"])[:2]
        + [estimates["site"]["s0"], 0]
    )
    assert predicted.predicted.values == pytest.approx(mean)
    assert any("elsewhere" in text for text in predicted.attrs["warnings"])
    assert (
        json.loads((tmp_path / "fit.json").read_text(encoding="utf-8"))["random"] == result.random
    )


def test_check_says_what_the_errors_need():
    facts = load(GROUPED + "minimize squares correlated gaussian;").check(
        trees=trees(), plots=plots()
    )
    assert facts["estimates"]["site"]["role"] == "random"
    assert facts["grid_points"] == len(GRID)
    assert "highs" not in facts["backends"]
    assert "gaussian, exact" in " ".join(facts["errors"])


def test_other_processes_give_identical_results():
    result = fit(GROUPED, set=FIXED)
    one, two = (result.with_uncertainty(bootstrap=4, jobs=jobs) for jobs in (1, 2))
    assert one.error_parameters == two.error_parameters
    assert np.array_equal(
        result_of(one).uncertainty.resamples, result_of(two).uncertainty.resamples, equal_nan=True
    )


def test_the_manuals_examples_run(project):
    page = (small.ROOT / "docs" / "errors.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"(?ms)^```sfit (\S+)\n(.*?)^```", page):
        (project / name).write_text(text, encoding="utf-8")
    (commands,) = re.findall(r"(?ms)^```sh\n(.*?)^```", page)
    shown = [small.run(*shlex.split(line)[1:]).stdout for line in commands.splitlines()]
    assert "sd(site)" in shown[3]
    assert "CV log score" in shown[4]

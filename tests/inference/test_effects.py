"""Tests of an effect, against brute force and exact theory; and what is said of a doubtful one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import small
from support.effects import HEAD, SCALE, SUM, TreeSurvey, codes

import spatialfit
from spatialfit.api import outputs
from spatialfit.api.fit import result_of
from spatialfit.report.pictures import Pictures

RADIUS = HEAD + "estimate r in [2, 20] step 1; fit plots.v = a + sum(trees within r: b);"


def with_tests(fit, count=199):
    return fit.with_uncertainty(intervals=False, test=count, jobs=1)


@pytest.mark.parametrize("sign", ["", " >= 0", " <= 0"])
def test_p_is_that_of_repeating_the_whole_search(sign):
    survey = TreeSurvey(4)
    fit = survey.fit(RADIUS.replace("estimate b", f"estimate b{sign}"), survey.noise)
    columns = stats.zscore([(survey.distances <= r).sum(axis=1) for r in range(2, 21)], axis=1)
    responses = np.column_stack([survey.noise, survey.rng.normal(size=(60, 20000))])
    r = columns @ stats.zscore(responses) / 60
    r = {"": r, " >= 0": r.clip(min=0), " <= 0": r.clip(max=0)}[sign]
    ratios = -60 * np.log1p(-(r**2).max(axis=0))
    test = with_tests(fit, 3999).tests["b"]
    assert test["statistic"] == pytest.approx(ratios[0], abs=1e-6)
    assert test["p"] == pytest.approx(np.mean(ratios[1:] >= ratios[0]), abs=0.025)


def test_with_nothing_to_search_p_is_that_of_the_f_test():
    survey = TreeSurvey(1)
    column = survey.crowding(5)
    v = survey.noise + 0.3 * column
    fit = with_tests(survey.fit(f"const s = 5; {HEAD} fit plots.v = a + {SUM};", v), 3999)
    line = stats.linregress(column, v)
    assert fit.test_of_all["p"] == pytest.approx(line.pvalue, abs=0.02)
    assert fit.tests == {"a": None, "b": fit.test_of_all}
    slope, spread = fit.standardised_slopes["b"], column.std(ddof=1)
    assert slope == pytest.approx({"value": line.slope * spread, "std_error": line.stderr * spread})
    assert fit.fitted.sum_trees.to_numpy() == pytest.approx(line.slope * column)


@pytest.mark.parametrize(
    "rest",
    [
        f"fit plots.v = a + {SUM}; minimize absolute;",
        f"fit plots.v = exp(a + {SUM}); minimize gamma;",
        f"estimate k in [0.1, 100]; fit plots.v = exp(a + {SUM}); minimize negative_binomial(k);",
        f"estimate u per plots.stand random; fit plots.v = exp(a + u + {SUM}); minimize poisson;",
        f"fit plots.v = a + {SUM}; minimize squares correlated exponential;",
    ],
)
def test_a_real_effect_is_told_from_noise_under_any_errors(rest):
    survey = TreeSurvey(2)
    text = HEAD + "estimate s in {2, 5, 10};" + rest
    for size in (0, 0.5):
        v = 1 + survey.rng.poisson(np.exp(1.5 + size * survey.crowding(5)))
        assert (with_tests(survey.fit(text, v), 99).tests["b"]["p"] < 0.03) == bool(size)


def test_amplitudes_that_multiply_each_other_are_tested_together():
    survey = TreeSurvey()
    text = """objects trees; points plots; estimate g; estimate k in [0, 2];
        estimate w per trees.type in [0, 1];
        fit plots.v = g * exp(-k * sum(trees within 20: w * exp(-distance / 5)));"""
    fit = with_tests(survey.fit(text, 10 * np.exp(-0.4 * survey.crowding(5)) + survey.noise / 2))
    assert fit.tests["g"] is None
    assert fit.tests["k"]["p"] == fit.tests["w"]["0"]["p"] == fit.test_of_all["p"] == 0.005


def test_a_null_model_that_cannot_give_the_data_is_rejected():
    survey = TreeSurvey()
    text = f"objects trees; points plots; estimate b >= 0; const s = 9; fit plots.v = {SUM};"
    fit = survey.fit(text + "minimize poisson;", survey.rng.poisson(survey.crowding(9)))
    assert with_tests(fit).tests["b"] == {"statistic": None, "p": 0.005, "simulations": 199}


def test_an_amplitude_that_a_constraint_keeps_from_zero_is_not_tested():
    survey = TreeSurvey()
    fit = with_tests(survey.fit(RADIUS + "subject to b >= 0.1;", survey.noise))
    assert fit.tests["b"] is None
    assert "not-tested" in codes(fit)


@pytest.mark.parametrize("size", [0, 2])
def test_a_doubtful_effect_gets_a_warning_and_no_reach(size, tmp_path):
    survey = TreeSurvey()
    fit = survey.fit(f"{SCALE} fit plots.v = a + {SUM};", survey.noise + size * survey.crowding(4))
    assert ("effect-may-be-chance" in codes(fit)) == (not size)
    fit = with_tests(fit)
    assert ("effect-not-shown" in codes(fit)) == (not size)
    outputs.write_report(result_of(fit), tmp_path / "report.html", Pictures())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("Half of the influence" in page) == bool(size)
    assert "parametric bootstrap" in page


def test_compare_adds_the_model_without_its_sums_once():
    survey = TreeSurvey()
    fits = [survey.fit(text, survey.noise) for text in (RADIUS, RADIUS.replace("20]", "9]"))]
    comparison = spatialfit.compare(fits, folds=2, jobs=1)
    (null,) = (row for row in comparison.models if row.added)
    assert (null.parameters, null.objective) == (2, pytest.approx(60 * survey.noise.var()))
    assert "aicc-flatters-radius" in [diagnostic.code for diagnostic in comparison.diagnostics]


def test_a_radius_interval_has_hansens_threshold_and_the_values_between_steps():
    survey = TreeSurvey()
    fit = survey.fit(RADIUS, survey.noise / 10 + (survey.distances <= 8.4).sum(axis=1))
    fit = fit.with_uncertainty(jobs=1)
    assert 7.9 < fit.intervals["r"]["lower"] < 8.4 < fit.intervals["r"]["upper"] < 9.1
    rise = result_of(fit).uncertainty.intervals[2].threshold / fit.objective - 1
    assert 57 * rise == pytest.approx(stats.f.isf(stats.chi2.sf(7.3523, 1), 1, 57), rel=1e-4)


def test_a_plot_level_interval_is_that_of_the_plots_means():
    rng = np.random.default_rng(3)
    plot, w = np.repeat(np.arange(6), 5), rng.normal(size=6)
    v = (w + 2 * rng.normal(size=6))[plot] + rng.normal(size=30)
    text = "points p; estimate a; estimate b; estimate u per p.g random; fit p.v = a + b * p.w + u;"
    fit = spatialfit.loads(text).fit(p=pd.DataFrame({"g": plot, "w": w[plot], "v": v}))
    interval = fit.with_uncertainty(jobs=1).intervals["b"]
    line = stats.linregress(w, v.reshape(6, 5).mean(axis=1))
    exact = stats.t.interval(0.95, 4, line.slope, line.stderr)
    assert (interval["lower"], interval["upper"]) == pytest.approx(exact, abs=0.01)


def test_repeated_visits_are_advised_a_random_effect_until_they_have_one():
    survey = TreeSurvey()
    visits = survey.plots.assign(cover=survey.noise, site=[f"S{i}" for i in range(60)])
    survey.plots = pd.concat([visits] * 2)
    v = np.tile(survey.noise, 2) + survey.rng.normal(size=120) / 2
    text = f"const s = 5; {HEAD} fit plots.v = a + {SUM}"
    assert "per plots.site random" in " ".join(survey.fit(text + ";", v).warnings)
    mended = survey.fit(text + " + u; estimate u per plots.site random;", v)
    assert "visits" not in " ".join(mended.warnings)


def test_the_command_shares_a_test_among_processes_with_the_same_result(tmp_path):
    survey = TreeSurvey()
    survey.trees.to_csv(tmp_path / "trees.csv", index=False)
    survey.plots.assign(v=survey.noise).to_csv(tmp_path / "plots.csv", index=False)
    (tmp_path / "m.sfit").write_text(RADIUS, encoding="utf-8")
    data = [f"--data={name}={tmp_path / name}.csv" for name in ("trees", "plots")]
    result = small.run_json("fit", tmp_path / "m.sfit", *data, "--jobs", 2, "--test")
    alone = with_tests(survey.fit(RADIUS, survey.noise), True)
    assert result["tests"]["b"] == pytest.approx(alone.tests["b"])

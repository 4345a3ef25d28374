"""What follows a fit of a grouped or censored response, against answers worked out here."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import surveys
from support.surveys import fit_visits, visits

import spatialfit
from spatialfit.api.fit import result_of
from spatialfit.api.model import problem_of
from spatialfit.criteria.censored import CensoredLognormal, CensoredNormal
from spatialfit.criteria.sample import DetectionLimits, Sample
from spatialfit.errors import ModelError, UsageError
from spatialfit.inference.blocks import random_groups, spatial_blocks, spatial_folds
from spatialfit.inference.likelihood_refitting import LikelihoodRefitter
from spatialfit.inference.units import IndependentUnits

SITES, ROWS = 150, 450
DETECTION = "estimate p in [0, 1];"
TEXTS = {
    "occupancy": DETECTION
    + "fit plots.seen = logistic(base + near); minimize occupancy(p) by plots.id;",
    "n_mixture": DETECTION
    + "fit plots.birds = exp(base + near); minimize n_mixture(p) by plots.id;",
    "conditional_logit": "fit plots.used = exp(base * plots.wind + near);"
    "minimize conditional_logit by plots.step;",
    "beta": "estimate f; fit plots.share = logistic(base + near); minimize beta(f);",
    "censored": "estimate s; fit plots.level = exp(base + near); minimize lognormal(s) censored;",
}
GROUPS = {"occupancy": "id", "n_mixture": "id", "conditional_logit": "step"}
EACH = pytest.mark.parametrize("name", TEXTS)


@cache
def survey():
    """Three shuffled visits to each plot. A `step` is three rows at different plots."""
    rng = np.random.default_rng(8)
    site, step = rng.permutation(ROWS) % SITES, np.arange(ROWS) // 3
    level = 1.5 * surveys.column(8) - 0.8
    utility = pd.Series(level[site] + rng.gumbel(size=ROWS))
    share = special.expit(level[site])
    return (
        surveys.plots()[["x", "y", "id", "site"]]
        .iloc[site]
        .reset_index(drop=True)
        .assign(
            step=step,
            wind=rng.normal(size=ROWS),
            seen=rng.binomial((rng.logistic(size=SITES) < level)[site], 0.6),
            birds=rng.binomial(rng.poisson(np.exp(level))[site], 0.6),
            used=(utility == utility.groupby(step).transform("max")).astype(int),
            share=rng.beta(12 * share, 12 * (1 - share)),
            level=["<0.7" if x < 0.7 else x for x in rng.lognormal(level[site], 0.5)],
        )
    )


@cache
def fitted(name):
    return surveys.fit(TEXTS[name], survey())


def codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


def are_whole(labels, groups):
    return (pd.Series(labels).groupby(np.asarray(groups)).nunique() == 1).all()


@EACH
def test_the_sample_size_and_the_residuals_go_by_units(name):
    fit, n = fitted(name), SITES if name in GROUPS else ROWS
    k, deviance = len(fit.estimates), -2 * fit.log_likelihood
    assert fit.aicc == pytest.approx(deviance + 2 * k + 2 * k * (k + 1) / (n - k - 1))
    assert fit.bic == pytest.approx(deviance + k * np.log(n))
    assert fit.to_dict()["moran"]["expected"] == pytest.approx(-1 / (n - 1))
    assert np.median(result_of(fit).variogram.semivariance) == pytest.approx(1, abs=0.25)
    residuals = pd.Series(fit.quantile_residuals).dropna()
    assert len(residuals) == n
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(fit.fitted.residual.mean()) < 0.03
    assert set(codes(fit)) <= {"at-bound", "effect-may-be-chance"}


@EACH
def test_every_feature_runs(name, tmp_path):
    model = surveys.load(TEXTS[name])
    fit = fitted(name).with_uncertainty(intervals=False, bootstrap=2, test=39, jobs=1)
    assert fit.tests["b"]["p"] == 1 / 40
    assert fit.to_dict()["bootstrap"].get("groups") == (SITES if name in GROUPS else None)
    fit.save(tmp_path, figures=False)
    places = survey()[["x", "y", "wind"]][:2]
    kind = "confidence" if name == "conditional_logit" else "prediction"
    predicted = spatialfit.load_fit(tmp_path).predict(
        trees=surveys.trees(), plots=places, interval=kind
    )
    assert list(predicted.predicted) == pytest.approx(list(fit.fitted.fitted[:2]))
    assert (predicted.lower < predicted.upper).all()
    drawn = model.simulate(fit.estimates, trees=surveys.trees(), plots=survey())["plots"]
    assert len(problem_of(model, {"trees": surveys.trees(), "plots": drawn}).response) == ROWS
    with pytest.raises(ModelError, match="cannot be"):
        model.compile(tmp_path / "model.mod", trees=surveys.trees(), plots=survey())


@pytest.mark.parametrize(
    ("name", "words"),
    [("occupancy", "occupancy at 450 points (150 groups by id)"), ("censored", "censored respon")],
)
def test_the_report_says_how_the_response_was_treated(name, words, tmp_path):
    fitted(name).report(tmp_path / "report.html")
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", GROUPS)
def test_folds_and_blocks_hold_whole_groups(name):
    """The random effect's levels cut through the steps, and hold whole sites."""
    text = surveys.SITE + TEXTS[name].replace("+ near", "+ site + near")
    problem = problem_of(surveys.load(text), {"trees": surveys.trees(), "plots": survey()})
    for labels in (spatial_folds(problem, 7), *(spatial_blocks(problem, x) for x in (0, 12))):
        assert len(set(labels)) >= 7
        assert are_whole(labels, survey()[GROUPS[name]])
    assert (random_groups(problem) is None) == (name == "conditional_logit")
    with pytest.raises(UsageError, match="150 groups make no 151 blocks"):
        spatial_blocks(problem, 151)


OCCUPANCY = DETECTION + "fit v.seen = logistic(a + b * v.cover); minimize occupancy(p) by v.site;"
CHOICE = "fit v.used = exp(b * v.wind + a * v.wind^2); minimize conditional_logit by v.site;"


@pytest.mark.parametrize("text", [OCCUPANCY, CHOICE], ids=["occupancy", "conditional_logit"])
def test_a_resample_is_a_fit_to_the_groups_that_were_drawn(text, monkeypatch):
    table, drawn, resampled = visits(), [], LikelihoodRefitter.resampled

    def record(self, counts, copies):
        drawn.extend(counts.astype(int))
        return resampled(self, counts, copies)

    monkeypatch.setattr(LikelihoodRefitter, "resampled", record)
    fit = fit_visits(text).with_uncertainty(intervals=False, bootstrap=1, jobs=1)
    assert are_whole(drawn[0], table.site)
    copies = table.loc[table.index.repeat(drawn[0])]
    copies = copies.assign(site=copies.site + 100 * copies.groupby(level=0).cumcount())
    assert copies.site.nunique() == 80
    expected = list(fit_visits(text, copies.reset_index(drop=True)).estimates.values())
    assert result_of(fit).uncertainty.resamples[0] == pytest.approx(expected, abs=1e-3)


def test_the_log_score_is_that_of_held_out_sites_for_every_model():
    table, plain = visits(), "fit v.seen = logistic(a + b * v.cover); minimize binomial;"
    fits = {"hidden": fit_visits(OCCUPANCY), "plain": fit_visits(plain)}
    folds, totals = spatial_folds(result_of(fits["hidden"]).problem, 2), dict.fromkeys(fits, 0)
    for fold in (0, 1):
        rest, held = table[folds != fold], table[folds == fold]
        t = fit_visits(OCCUPANCY, rest).estimates
        for _, site in held.groupby("site"):
            psi = special.expit(t["a"] + t["b"] * site.cover.iloc[0])
            history = stats.bernoulli.pmf(site.seen, t["p"]).prod()
            totals["hidden"] += np.log(psi * history + (1 - psi) * (not site.seen.any()))
        t = fit_visits(plain, rest).estimates
        chance = special.expit(t["a"] + t["b"] * held.cover)
        totals["plain"] += stats.bernoulli.logpmf(held.seen, chance).sum()
    comparison = spatialfit.compare(fits, folds=2, jobs=1)
    scores = {row.model: 80 * row.cv_log_score for row in comparison.models}
    assert scores == pytest.approx(totals, abs=0.01)
    assert "sample-sizes-differ" in codes(comparison)


def test_the_units_of_several_models_split_no_group_of_any():
    model = spatialfit.loads("points v; estimate a; estimate b;" + OCCUPANCY)
    table = pd.DataFrame({"seen": [1] * 6, "cover": 0})
    groupings = ([0, 0, 1, 1, 2, 2], [0, 1, 1, 2, 3, 4])
    units = IndependentUnits.of(
        *(problem_of(model, {"v": table.assign(site=x)}) for x in groupings)
    )
    assert list(units.first[units.codes]) == [0, 0, 0, 0, 4, 4]


def test_likelihoods_of_different_data_are_not_compared():
    table = visits()
    with pytest.raises(UsageError, match="same strata"):
        spatialfit.compare(
            [fit_visits(CHOICE), fit_visits(CHOICE, table.assign(site=table.region))]
        )
    relabelled = fit_visits(CHOICE, table.assign(site=99 - table.site))
    assert len(spatialfit.compare([fit_visits(CHOICE), relabelled], folds=0).models) == 2
    text = "estimate s; fit v.level = exp(a + b * v.cover); minimize lognormal(s) censored;"
    floored = table.level.clip(0.8)
    tables = (table.assign(level=x) for x in (floored, floored.astype(object).replace(0.8, "<0.8")))
    with pytest.raises(UsageError, match="which responses are limits"):
        spatialfit.compare([fit_visits(text, x) for x in tables])


@pytest.mark.parametrize("family", [CensoredNormal, CensoredLognormal])
def test_censored_responses_have_the_stated_mean_and_standard_residuals(family):
    n, mean = 100_000, np.tile([0.9, 1.5], 50_000)
    limits = DetectionLimits(np.full(n, 1.0), np.tile([np.inf, 2.0], n // 2))
    criterion = family(np.full(n, 0.6)).for_sample(Sample(np.ones(n), limits=limits))
    drawn = criterion.draw(mean, np.ones(n), 1.0, np.random.default_rng(0))
    assert drawn.reshape(-1, 2).mean(0) == pytest.approx(criterion.expected(mean)[:2], abs=0.01)
    residuals = criterion.independent_residuals(drawn, mean).reshape(-1, 2)
    assert [*residuals.mean(0), *residuals.std(0)] == pytest.approx([0, 0, 1, 1], abs=0.02)


def test_abundance_that_is_clumped_is_overdispersed():
    rng, table = np.random.default_rng(1), visits()
    birds = rng.binomial(rng.negative_binomial(0.7, 0.1, 80)[table.site], 0.7)
    text = "fit v.birds = exp(a + b * v.cover); minimize n_mixture(0.7) by v.site;"
    fit = fit_visits(text, table.assign(birds=birds))
    assert codes(fit) == ["overdispersed"]
    assert "per v.site random" in fit.warnings[0]


def test_a_test_of_choices_does_not_depend_on_the_size_of_the_weights():
    table = survey().assign(wind=survey().used + survey().wind, y=survey().y[::-1].values)
    fits = (
        surveys.fit(TEXTS["conditional_logit"], table.assign(wind=table.wind + x)) for x in (0, 5e3)
    )
    near, far = (fit.with_uncertainty(intervals=False, test=99, jobs=1) for fit in fits)
    assert near.tests["b"] == pytest.approx(far.tests["b"], rel=1e-3)
    assert "separation" not in codes(far)


def test_a_radius_in_an_argument_is_a_change_point_and_its_sum_is_not_tested():
    text = (
        "estimate s0; estimate s1; estimate r in [10, 20] step 10; fit plots.grouped = base + near;"
        "minimize normal(exp(s0 + s1 * sum(trees within r: 1)));"
    )
    fit = surveys.fit(text).with_uncertainty(intervals=False, test=19, jobs=1)
    assert "no-effect" not in codes(fit)
    assert "no test was made of s1" in " ".join(fit.warnings)

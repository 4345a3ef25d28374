"""Fits of grouped and censored responses, against likelihoods that are written out here."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from support import surveys
from support.surveys import fit_visits, visits

import spatialfit
from spatialfit.api.model import problem_of
from spatialfit.errors import DataError, ModelError
from spatialfit.likelihood.distribution import distribution
from spatialfit.likelihood.marginal import Likelihood

V = visits()
DETECTION = "estimate p0; estimate p1; let p = logistic(p0 + p1 * v.wind);"
OCCUPANCY = DETECTION + "fit v.seen = logistic(a + b * v.cover); minimize occupancy(p) by v.site;"
N_MIXTURE = DETECTION + "fit v.birds = exp(a + b * v.cover); minimize n_mixture(p) by v.site;"
CHOICE = "fit v.used = exp(b * v.wind + a * v.wind^2); minimize conditional_logit by v.site;"
BETA = "estimate f; fit v.share = logistic(a + b * v.cover); minimize beta(f);"
CENSORED = "estimate s; fit v.level = exp(a + b * v.cover); minimize lognormal(s) censored;"
LIMITED = V.assign(level=["<0.8" if x < 0.8 else "> 6" if x > 6 else x for x in V.level])
MEMBER = np.equal.outer(np.arange(80), V.site.values) * 1.0  # (sites, visits)
FIRST = MEMBER.argmax(axis=1)
COVER, WIND = V.cover.values, V.wind.values


def over_visits(column, prior, t):
    numbers = np.arange(prior.shape[1])
    chance = special.expit(t[2] + t[3] * WIND)[:, None]
    logs = stats.binom.logpmf(V[column].values[:, None], numbers, chance).clip(-1e4)
    return special.logsumexp(MEMBER @ logs + prior, axis=1)


def occupancy(t, u=0):
    chance = special.expit(t[0] + t[1] * COVER[FIRST] + u)[:, None]
    return over_visits("seen", stats.bernoulli.logpmf([0, 1], chance), t)


def n_mixture(t, u=0):
    mean = np.exp(t[0] + t[1] * COVER[FIRST] + u)[:, None]
    return over_visits("birds", stats.poisson.logpmf(np.arange(80), mean), t)


def choice(t, u=0):
    utility = (t[1] + u) * WIND + t[0] * WIND**2
    return MEMBER @ (V.used.values * utility) - np.log(MEMBER @ np.exp(utility))


def beta(t, u=0):
    mean = special.expit(t[0] + t[1] * COVER + u)
    return MEMBER @ stats.beta.logpdf(V.share, mean * t[2], (1 - mean) * t[2])


def censored(t, u=0):
    law, y = (t[2], 0, np.exp(t[0] + t[1] * COVER + u)), V.level.values
    tails = [stats.lognorm.logcdf(0.8, *law), stats.lognorm.logsf(6, *law)]
    return MEMBER @ np.select([y < 0.8, y > 6], tails, stats.lognorm.logpdf(y, *law))


MODELS = pytest.mark.parametrize(
    ("text", "by_site"),
    [
        (OCCUPANCY, occupancy),
        (N_MIXTURE, n_mixture),
        (CHOICE, choice),
        (BETA, beta),
        (CENSORED, censored),
    ],
    ids=["occupancy", "n_mixture", "conditional_logit", "beta", "censored"],
)


def codes(fit):
    return [warning["code"] for warning in fit.to_dict()["diagnostics"]]


@MODELS
def test_the_optimum_and_its_standard_errors(text, by_site):
    fit = fit_visits(text, LIMITED).to_dict()
    t, errors = (np.array(list(fit[key].values())) for key in ("estimates", "std_errors"))
    assert fit["log_likelihood"] == pytest.approx(by_site(t).sum())

    def gradient(t):
        return np.array([(by_site(t + h) - by_site(t - h)).sum() for h in 1e-4 * np.eye(len(t))])

    assert gradient(t) / 2e-4 == pytest.approx(0, abs=1e-3)
    hessian = optimize.approx_fprime(t, gradient, 1e-4) / 2e-4
    assert errors == pytest.approx(np.linalg.inv(-hessian).diagonal() ** 0.5, rel=5e-3)
    assert fit["warnings"] == []


@MODELS
def test_a_random_effect_has_laplaces_likelihood(text, by_site):
    text = text.replace("a + b *", "a + u + b *").replace("exp(b *", "exp((b + u) *")
    fit = fit_visits("estimate u per v.region random;" + text, LIMITED).to_dict()
    modes, sd = list(fit["estimates"].pop("u").values()), fit["random"]["u"]
    t, expected = list(fit["estimates"].values()), 0
    assert sd > 0.3
    for region, mode in enumerate(modes):
        below, at, above = (
            by_site(t, u)[region::8].sum() + stats.norm.logpdf(u, 0, sd)
            for u in mode + np.array([-1e-3, 0, 1e-3])
        )
        assert above - below == pytest.approx(0, abs=1e-6)
        expected += at - np.log((2 * at - above - below) / 1e-6 / (2 * np.pi)) / 2
    assert fit["log_likelihood"] == pytest.approx(expected, abs=1e-4)


@MODELS
def test_simulated_responses_have_normal_residuals_and_their_own_densities(text, by_site):
    model = spatialfit.loads("points v; estimate a; estimate b;" + text)
    known = {"a": 0.4, "b": 0.8, "p0": 0.5, "p1": -0.6, "f": 9, "s": 0.6}
    truth = {
        name: x
        for name, x in known.items()
        if f"estimate {name};" in "estimate a; estimate b;" + text
    }
    values = np.array(list(truth.values()))
    drawn = model.simulate(truth, v=LIMITED, seed=1)["v"]
    assert {x for x in drawn.level if isinstance(x, str)} <= {"<0.8", "> 6", ">6.0"}
    problem = problem_of(model, {"v": drawn})
    residuals = distribution(Likelihood(problem), values).quantile_residuals(problem.response)
    assert len(residuals) == (80 if " by " in text else len(V))
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    problem = problem_of(model, {"v": LIMITED})
    found = distribution(Likelihood(problem), values).log_densities(problem.response)
    assert MEMBER @ found == pytest.approx(by_site(values))


def test_a_random_surface_has_sites_whose_visits_share_their_place():
    model = surveys.load(
        "estimate p in [0, 1]; fit plots.n = exp(base + near); minimize n_mixture(p) by plots.site;"
    )
    surface = {"objects": 90, "points": 400, "width": 200, "height": 200}
    tables = model.simulate({"base": 1, "b": 1, "scale": 8, "p": 0.6}, surface=surface)
    assert len(tables["plots"].drop_duplicates(["site", "x", "y"])) == 100
    assert model.fit(tables).estimates["p"] == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize(
    ("text", "change", "error", "words"),
    [
        (OCCUPANCY, {"cover": 9.0}, DataError, "239: the site '.*'v.cover' differs"),
        (OCCUPANCY, {"seen": 2}, DataError, "index 239: 'v.seen' is 2"),
        (N_MIXTURE, {"birds": -1}, DataError, "index 239.*negative"),
        (N_MIXTURE[:-1] + " weighted by v.share;", {}, DataError, "more than one weight"),
        (CHOICE, {"site": 99, "used": 0}, DataError, "239.*this one has none"),
        (CHOICE.replace("a * v.wind^2", "a * v.cover"), {}, ModelError, "'a' cancels out"),
        (BETA, {"share": 1.0}, DataError, "index 239.*strictly between"),
        (BETA, {"share": 0.0}, DataError, "index 239.*strictly between"),
        (CENSORED, {"level": "ND"}, DataError, "index 239.*'ND' is not a number"),
        (CENSORED.replace(" censored", ""), {}, DataError, r"lognormal\(sd\) censored"),
        (CENSORED.replace("v.cover", "v.level"), {}, DataError, "holds a limit and not a value"),
        (OCCUPANCY.replace(" by v.site", ""), {}, ModelError, "which rows belong together"),
        (BETA[:-1] + " by v.site;", {}, ModelError, "takes no groups"),
        (BETA[:-1] + " censored;", {}, ModelError, "cannot be censored"),
        ("let r = measured - fitted; fit v.share = a + b * r;", {}, ModelError, "'fit' itself"),
    ],
)
def test_bad_input_is_named(text, change, error, words):
    table = LIMITED.copy()
    for column, value in change.items():
        table.loc[239, column] = value
    with pytest.raises(error, match=f"(?s){words}"):
        fit_visits(text, table)


def test_a_grouped_model_is_not_exported(tmp_path):
    model = spatialfit.loads("points v; estimate a; estimate b;" + CHOICE)
    with pytest.raises(ModelError, match="grouped or censored"):
        model.compile(tmp_path / "model.mod", v=V)


def test_a_row_with_no_group_is_left_out():
    fit = fit_visits(OCCUPANCY, V.assign(site=V.site.where(V.index > 0)))
    assert (fit.to_dict()["points"], codes(fit)) == (239, ["missing-values"])


def test_several_used_rows_are_separate_choices_with_a_warning():
    table = V.assign(site=V.site // 2)
    fit = fit_visits(CHOICE, table)
    weight = np.exp(fit.estimates["b"] * V.wind + fit.estimates["a"] * V.wind**2)
    expected = np.log(weight / weight.groupby(table.site).transform("sum")) @ V.used
    assert fit.to_dict()["log_likelihood"] == pytest.approx(expected)
    assert codes(fit) == ["unusual-response"]


def test_relative_weights_may_be_too_large_for_floating_point():
    text = "fit v.used = exp(b * v.far + a * v.wind^2); minimize conditional_logit by v.site;"
    fit = fit_visits(text, V.assign(far=V.wind + 5000))
    assert fit.estimates == pytest.approx(fit_visits(CHOICE).estimates, rel=1e-5)
    assert fit.warnings == []


def test_detection_that_cannot_be_separated_is_warned_of():
    assert "detection-not-separable" in codes(fit_visits(OCCUPANCY, V.drop_duplicates("site")))
    independent = np.random.default_rng(0).poisson(2, len(V))
    assert "detection-not-separable" in codes(fit_visits(N_MIXTURE, V.assign(birds=independent)))


def test_limits_follow_a_falling_left_side_and_decimal_commas(tmp_path):
    LIMITED.map(lambda x: str(x).replace(".", ",")).to_csv(tmp_path / "v.csv", sep=";", index=False)
    text = "estimate s; fit -log(v.level) = -a - b * v.cover; minimize normal(s) censored;"
    expected = fit_visits(CENSORED, LIMITED).estimates
    assert fit_visits(text, tmp_path / "v.csv").estimates == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("unit", [1, 1e4, 1e-4])
def test_zeros_that_vary_are_found_in_any_unit(unit):
    rng = np.random.default_rng(3)
    y = rng.negative_binomial(2, 2 / (2 + np.exp(1 + WIND / 2))) * (
        rng.logistic(size=240) > WIND - 1
    )

    def objective(t):
        p, size, mean = special.expit(t[2] + t[3] * WIND), np.exp(t[4]), np.exp(t[0] + t[1] * WIND)
        return -np.log(
            p * (y == 0) + (1 - p) * stats.nbinom.pmf(y, size, size / (size + mean))
        ).sum()

    fit = fit_visits(
        DETECTION + "estimate size; fit v.y = exp(a + b * v.wind);"
        "minimize zero_inflated_negative_binomial(p, size);",
        V.assign(y=y, wind=unit * (WIND + 3)),
    ).to_dict()
    from_truth = optimize.minimize(objective, [1, 0.5, -1, 1, 0.7]).fun
    assert fit["log_likelihood"] == pytest.approx(-from_truth, abs=1e-4)
    assert fit["starts"] >= fit["starts_at_best"] > 5


def test_an_argument_has_a_sum_of_its_own_and_a_let_uses_both_sides():
    fit = surveys.fit(
        "estimate s0; estimate s1; estimate t in [2, 20]; fit plots.grouped = base + near;"
        "let sd = exp(s0 + s1 * sum(trees within 30: exp(-distance / t)));"
        "let z = (measured - fitted) / sd; maximize log_density(-z^2 / 2 - log(sd * sqrt(2 * pi)));"
    )
    t = fit.estimates
    mean = t["base"] + surveys.column(t["scale"], t["b"])
    sd = np.exp(t["s0"] + surveys.column(t["t"], t["s1"]))
    expected = stats.norm.logpdf(surveys.plots().grouped, mean, sd).sum()
    assert fit.to_dict()["log_likelihood"] == pytest.approx(expected)


@pytest.mark.parametrize("radius", [60, 10])
def test_a_ricker_curve_of_a_known_sum_is_proven_without_bounds(radius):
    adults = (np.exp(-surveys.distances() / 8) * (surveys.distances() <= radius)).sum(axis=1)
    y = np.random.default_rng(0).poisson(adults * np.exp(2.5 - 0.6 * adults))
    fit = (
        spatialfit.loads(
            "objects t; points p; estimate r; estimate c;"
            f"let A = sum(t within {radius}: exp(-distance / 8));"
            "fit p.n = A * exp(r + c * A); minimize poisson;"
        )
        .fit(t=surveys.trees(), p=surveys.plots().assign(n=y))
        .to_dict()
    )
    best = optimize.minimize(
        lambda t: -stats.poisson.logpmf(y, adults * np.exp(t[0] + t[1] * adults)).sum(), [2, 0]
    )
    assert (adults == 0).any() == (radius == 10)
    assert (fit["proven"], fit["log_likelihood"]) == ("range", pytest.approx(-best.fun))


NORMAL = "-((measured - fitted) / s)^2 / 2 - log(s * sqrt(2 * pi))"
HISTORY = "p^measured * (1 - p)^(2 - measured)"


@pytest.mark.parametrize(
    ("left", "density"),
    [
        ("v.floored", f"if measured <= 0.8 then log(cdf(0.8)) else {NORMAL}"),
        ("v.floored", f"if v.level < 0.8 then log(cdf(measured)) else {NORMAL}"),
        ("v.floored", f"if v.level < 0.8 then log(cdf(0.8)) else {NORMAL}"),
        ("v.level", "-measured / exp(fitted) - (if v.seen then fitted else 0)"),
        ("v.halves", "log(cdf(measured + 0.25) - cdf(measured - 0.25))"),
        ("v.halves", "log(cdf(v.low + 0.5) - cdf(v.low))"),
        ("v.seen", "(v.seen + v.used) * fitted + 2 * log(1 - p)"),
        ("v.both", f"log({HISTORY} * logistic(s) + (1 - logistic(s)) * (measured == 0))"),
    ],
)
def test_a_censored_or_grouped_density_is_checked_for_what_it_is(left, density):
    halves = (2 * V.level.clip(upper=6)).round() / 2
    table = V.assign(
        floored=V.level.clip(0.8), halves=halves, low=halves - 0.25, both=V.seen + V.used
    )
    text = (
        "estimate s in [0.5, 9]; form cdf(x) = erfc((fitted - x) / s / sqrt(2)) / 2;"
        f"let p = logistic(fitted); fit {left} = a + b * v.cover;"
    )
    for constant in (0, 3):
        objective = f"maximize log_density({constant} + ({density}));"
        model = spatialfit.loads(f"points v; estimate a; estimate b; {text} {objective}")
        likelihood = Likelihood(problem_of(model, {"v": table[:30]}))
        kind = distribution(likelihood, np.array([2.0, 0.1, 0.6])).kind
        assert (kind is None) == bool(constant)

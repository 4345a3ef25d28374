"""Likelihoods and their maxima, against statsmodels, SciPy's densities and direct formulas."""

from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from support.surveys import GRID, HEAD, SITE, column, distances, fit, plots, trees

import spatialfit
from spatialfit.compiler.problem import bind
from spatialfit.criteria import Family
from spatialfit.geometry.dataset import load_dataset
from spatialfit.language.analysis import analyse
from spatialfit.language.sources import make_source
from spatialfit.likelihood.correlation import DENSE_POINTS, SpatialCorrelation

LINEAR = "base + near"
SIZE, SHARE, SD = "estimate size in [0.01, 100];", "estimate p in [0, 1];", "estimate s >= 0;"


def design(scale):
    return sm.add_constant(column(scale))


def maximum(log_likelihood, start):
    options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 5000}
    return -optimize.minimize(
        lambda x: -log_likelihood(*x), start, method="Nelder-Mead", options=options
    ).fun


def test_negative_binomial_equals_statsmodels_over_the_grid():
    peers = [sm.NegativeBinomial(plots().clumped, design(s)).fit(disp=0, gtol=1e-7) for s in GRID]
    peer = max(peers, key=lambda model: model.llf)
    result = fit(SIZE + f"fit plots.clumped = exp({LINEAR}); minimize negative_binomial(size);")
    assert (result.status, result.proven, result.bound) == ("local", None, None)
    assert result.estimates["scale"] == GRID[peers.index(peer)]
    assert (result.log_likelihood, result.aic) == pytest.approx((peer.llf, peer.aic + 2))
    assert 1 / result.estimates["size"] == pytest.approx(peer.params["alpha"], rel=1e-3)


@pytest.mark.parametrize(
    ("criterion", "peer"),
    [
        ("negative_binomial(size)", sm.NegativeBinomial),
        ("zero_inflated_poisson(p)", sm.ZeroInflatedPoisson),
        ("zero_inflated_negative_binomial(p, size)", sm.ZeroInflatedNegativeBinomialP),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_count_families_have_the_errors_of_statsmodels(criterion, peer):
    text = SIZE + SHARE + f"fit plots.patchy = exp({LINEAR}); minimize {criterion};"
    result = fit(text, set={"scale.min": 8, "scale.max": 8})
    rough = peer(plots().patchy, design(8)).fit(method="nm", maxiter=3000, disp=0).params
    theirs = peer(plots().patchy, design(8)).fit(rough, disp=0)
    assert result.log_likelihood == pytest.approx(theirs.llf)
    assert result.estimates["b"] == pytest.approx(theirs.params["x1"], rel=1e-4)
    assert result.std_errors["b"] == pytest.approx(theirs.bse["x1"], rel=5e-3)


DENSITIES = {
    "normal(s + t * fitted)": lambda y, mean, s, t: stats.norm.logpdf(y, mean, s + t * mean),
    "lognormal(s + t * plots.weight)": lambda y, mean, s, t: stats.lognorm.logpdf(
        y, s + t * plots().weight, scale=mean
    ),
    "normal(s + t * measured) weighted by plots.weight": lambda y, mean, s, t: (
        plots().weight * stats.norm.logpdf(y, mean, s + t * y)
    ),
    "log_density(-log(pi * s) - log(1 + ((measured - fitted - t) / s)^2))": lambda y, mean, s, t: (
        stats.cauchy.logpdf(y, mean + t, s)
    ),
}


@pytest.mark.parametrize("criterion", DENSITIES)
def test_arguments_may_use_estimates_columns_and_both_sides(criterion):
    verb = "maximize" if "density" in criterion else "minimize"
    result = fit(f"estimate s; estimate t; fit plots.amount = {LINEAR}; {verb} {criterion};")
    params = result.estimates

    def direct(base, b, s, t):
        mean = base + b * column(params["scale"])
        return np.nan_to_num(DENSITIES[criterion](plots().amount, mean, s, t), nan=-1e9).sum()

    start = [params[name] for name in ("base", "b", "s", "t")]
    assert result.log_likelihood == pytest.approx(direct(*start))
    assert result.log_likelihood == pytest.approx(maximum(direct, start), abs=1e-6)


@pytest.mark.parametrize(
    ("written", "named"),
    [
        ("measured * log(fitted) - fitted - lgamma(measured + 1)", "poisson"),
        ("-log(2 * pi * s^2) / 2 - ((measured - fitted) / s)^2 / 2", "squares"),
        ("-log(2 * s) - abs(measured - fitted) / s", "absolute"),
    ],
)
def test_a_written_density_equals_the_named_one(written, named):
    sides = f"plots.clumped = exp({LINEAR})" if named == "poisson" else f"plots.amount = {LINEAR}"
    ours = fit(f"{SD} fit {sides}; maximize log_density({written});")
    assert ours.aic == pytest.approx(fit(f"fit {sides}; minimize {named};").aic, abs=1e-3)
    assert not any("add up" in text for text in ours.warnings)


def test_a_known_spread_or_size_is_proven_even_below_zero():
    tight = fit(f"fit plots.amount / 100 = {LINEAR}; minimize normal(plots.weight / 100);")
    y, sd = plots().amount / 100, plots().weight / 100
    means = (sm.WLS(y, design(s), sd**-2).fit().fittedvalues for s in GRID)
    best = min(-2 * stats.norm.logpdf(y, mean, sd).sum() for mean in means)
    assert (tight.status, tight.proven) == ("optimal", "grid")
    assert best < 0
    assert (tight.objective, tight.bound) == pytest.approx((best, best))

    counts = fit(f"fit plots.clumped = exp({LINEAR}); minimize negative_binomial(2);")
    family = sm.families.NegativeBinomial(alpha=0.5)
    peer = max(sm.GLM(plots().clumped, design(s), family).fit().llf for s in GRID)
    assert (counts.proven, counts.bound) == ("grid", pytest.approx(-2 * peer))


@pytest.mark.filterwarnings("ignore")
def test_a_random_intercept_equals_mixedlm():
    result = fit(SITE + f"fit plots.grouped = site + {LINEAR};")
    peers = [sm.MixedLM(plots().grouped, design(s), plots().site).fit(reml=False) for s in GRID]
    peer = max(peers, key=lambda model: model.llf)
    assert result.log_likelihood == pytest.approx(peer.llf)
    assert result.to_dict()["parameters"] == 5
    assert result.random["site"] == pytest.approx(peer.cov_re.iloc[0, 0] ** 0.5, rel=1e-3)
    modes = {level: x.iloc[0] for level, x in peer.random_effects.items()}
    assert result.estimates["site"] == pytest.approx(modes, abs=1e-3)


def error_values(result):
    return {name: entry["value"] for name, entry in result.error_parameters.items()}


def covariance(params, shape=None):
    weights = plots().weight.values
    same = plots().id.values[:, None] % 10 == plots().id.values % 10
    xy = plots()[["x", "y"]].values
    matrix = np.eye(len(xy))
    if shape:
        ratio = np.linalg.norm(xy[:, None] - xy, axis=2) / params["range(residual)"]
        nugget = params["nugget(residual)"]
        matrix = (1 - nugget) * shape(ratio) + nugget * matrix
    residual = params["sd(residual)"] ** 2 * matrix / np.sqrt(np.outer(weights, weights))
    return residual + params["sd(site)"] ** 2 * same


SHAPES = {
    "exponential": lambda h: np.exp(-h),
    "gaussian": lambda h: np.exp(-h * h),
    "spherical": lambda h: np.where(h < 1, 1 - 1.5 * h + h**3 / 2, 0),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_correlation_with_weights_and_random_effects_is_a_multivariate_normal(shape):
    result = fit(
        SITE + f"fit plots.both = site + {LINEAR};"
        f"minimize squares correlated {shape} weighted by plots.weight;"
    )
    y, matrix = plots().both, covariance(error_values(result), SHAPES[shape])
    fits = [sm.GLS(y, design(s), matrix).fit() for s in GRID]
    best = max(fits, key=lambda model: model.llf)
    direct = stats.multivariate_normal(best.fittedvalues, matrix).logpdf(y)
    assert result.log_likelihood == pytest.approx(direct)
    assert result.log_likelihood == pytest.approx(best.llf)  # so no other scale does better
    for name in ("range(residual)", "sd(site)"):
        for factor in (0.97, 1.03):
            moved = error_values(result) | {name: factor * error_values(result)[name]}
            peer = sm.GLS(y, best.model.exog, covariance(moved, SHAPES[shape])).fit()
            assert peer.llf < result.log_likelihood


def test_species_of_neighbours_are_pooled_exactly():
    result = fit(
        SITE + "estimate deviation per trees.kind random; fit plots.pooled = base + site + "
        "sum(trees within 30: (b + deviation) * exp(-distance / scale));"
        "minimize squares weighted by plots.weight;"
    )
    params = result.estimates
    kernel = np.exp(-distances() / params["scale"]) * (distances() <= 30)
    by_kind = kernel @ (trees().kind.values[:, None] == np.arange(6))
    matrix = (
        covariance(error_values(result)) + result.random["deviation"] ** 2 * by_kind @ by_kind.T
    )
    peer = sm.GLS(plots().pooled, design(params["scale"]), matrix).fit()
    assert result.log_likelihood == pytest.approx(peer.llf)
    modes = result.random["deviation"] ** 2 * by_kind.T @ np.linalg.solve(matrix, peer.resid)
    assert list(params["deviation"].values()) == pytest.approx(modes, abs=1e-4)
    assert result.random["deviation"] > 0.3


def laplace(log_density, spread, groups):
    """The log of each group's integral over its effect u, by differences at the mode."""
    total = 0.0
    for group in np.unique(groups):

        def penalised(u, members=groups == group):
            return -log_density(u)[members].sum() - stats.norm.logpdf(u, 0, spread)

        u = optimize.minimize_scalar(penalised, (-0.1, 0.1), tol=1e-12).x
        curvature = (penalised(u + 1e-3) - 2 * penalised(u) + penalised(u - 1e-3)) / 1e-6
        total += np.log(2 * np.pi / curvature) / 2 - penalised(u)
    return total


def counts(params, u):
    return np.exp(params["base"] + u + params["b"] * column(params["scale"]))


def in_a_sum(params, u):
    return np.exp(params["base"] + params["b"] * column(params["scale"] * np.exp(u)))


LAPLACE = {
    "plots.clumped = exp(base + site + near); minimize poisson": lambda params, u: (
        stats.poisson.logpmf(plots().clumped, counts(params, u))
    ),
    "plots.herds = exp(base + site + near); minimize negative_binomial(size)": lambda params, u: (
        stats.nbinom.logpmf(
            plots().herds, params["size"], 1 / (1 + counts(params, u) / params["size"])
        )
    ),
    "plots.herds + 1 = exp(base + site + near); minimize gamma": lambda params, u: (
        stats.gamma.logpdf(
            plots().herds + 1, params["sd"] ** -2, scale=counts(params, u) * params["sd"] ** 2
        )
    ),
    "plots.herds = exp(site) * (base + near)": lambda params, u: stats.norm.logpdf(
        plots().herds,
        np.exp(u) * (params["base"] + params["b"] * column(params["scale"])),
        params["sd"],
    ),
    "plots.herds = exp(base + sum(trees within 30: b * exp(-distance / scale / exp(site))));"
    "minimize poisson": lambda params, u: stats.poisson.logpmf(plots().herds, in_a_sum(params, u)),
}


@pytest.mark.parametrize("text", LAPLACE)
def test_laplaces_approximation_is_maximised(text):
    result = fit(f"{SITE} {SIZE} fit {text};", set={"scale.min": 8, "scale.max": 8})
    residual = result.error_parameters.get("sd(residual)", {}).get("value")
    params, groups = result.estimates | {"sd": residual}, plots().site.values

    def direct(b, spread):
        return laplace(lambda u: np.asarray(LAPLACE[text](params | {"b": b}, u)), spread, groups)

    b, spread = params["b"], result.random["site"]
    assert result.log_likelihood == pytest.approx(direct(b, spread), abs=1e-4)
    others = [direct(b * x, spread * y) for x, y in ((0.99, 1), (1.01, 1), (1, 0.95), (1, 1.05))]
    assert max(others) < result.log_likelihood


def test_an_effect_for_each_point_is_sparse_and_right():
    result = fit(
        SITE + "estimate point per plots.id random;"
        f"fit plots.herds = exp(site + point + {LINEAR}); minimize poisson;"
    )
    params, table = result.estimates, plots()
    spreads = np.repeat([result.random["site"], result.random["point"]], [10, len(table)])
    modes = np.array([*params["site"].values(), *params["point"].values()])
    columns = np.hstack([table.id.values[:, None] % 10 == np.arange(10), np.eye(len(table))])
    mean = counts(params, columns @ modes)
    assert columns.T @ (table.herds - mean) == pytest.approx(modes / spreads**2, abs=1e-6)
    curvature = np.eye(len(modes)) + (columns * spreads).T @ (mean[:, None] * columns * spreads)
    direct = (
        stats.poisson.logpmf(table.herds, mean).sum() - (modes / spreads) @ (modes / spreads) / 2
    )
    assert result.log_likelihood == pytest.approx(direct - np.linalg.slogdet(curvature)[1] / 2)


def test_plots_are_independent_of_each_other():
    text = "objects trees by half; points plots; estimate base; estimate b;"
    text += "fit plots.both = base + sum(trees within 9: b); minimize squares correlated gaussian;"
    table = plots().assign(half=plots().id % 2)
    result = spatialfit.loads(text).fit(plots=table, trees=trees().assign(half=trees().kind % 2))
    xy, params = table[["x", "y"]].values, result.correlation
    near = np.exp(-((np.linalg.norm(xy[:, None] - xy, axis=2) / params["range"]) ** 2))
    near *= table.half.values[:, None] == table.half.values
    matrix = (1 - params["nugget"]) * near + params["nugget"] * np.eye(len(xy))
    matrix *= result.error_parameters["sd(residual)"]["value"] ** 2
    direct = stats.multivariate_normal(result.fitted.fitted, matrix).logpdf(table.both)
    assert result.log_likelihood == pytest.approx(direct)


def test_vecchias_factor_is_near_the_exact_one():
    text = f"fit plots.both = {LINEAR}; minimize squares correlated exponential;"
    model = analyse(make_source("<model>", HEAD + text), Path())
    problem = bind(model, load_dataset(model, {"trees": trees(), "plots": plots()}))
    exact, sparse = (SpatialCorrelation(problem, most).factor(25.0, 0.2) for most in (1000, 10))
    identity = np.eye(len(plots()))
    ours, theirs = (
        factor.colour(identity) @ factor.colour(identity).T for factor in (sparse, exact)
    )
    assert 1e-6 < np.abs(ours - theirs).max() < 0.03
    assert sparse.log_sds.sum() == pytest.approx(exact.log_sds.sum(), abs=0.05)
    assert sparse.whiten(sparse.colour(identity)) == pytest.approx(identity, abs=1e-12)
    assert sparse.transposed(identity) == pytest.approx(sparse.whiten(identity).T)


def test_a_large_plot_is_told_that_its_correlation_is_approximate():
    rng = np.random.default_rng(0)
    table = dict(zip(("x", "y", "v"), rng.normal(size=(3, DENSE_POINTS + 1))))
    text = "points p; estimate base; fit p.v = base; minimize squares correlated exponential;"
    result = spatialfit.loads(text).fit(p=table, time_limit=0)
    assert "approximate-correlation" in [diagnostic.code for diagnostic in result.diagnostics]


def test_a_family_needs_only_its_loss_and_the_predictors_derivatives(monkeypatch):
    class Gaussian(Family):
        name, takes = "gaussian", ("sd",)

        def loss(self, measured, predictor):
            return -2 * stats.norm.logpdf(measured, predictor, self.arguments[0])

        def derivatives(self, measured, predictor):
            curvature = np.full_like(predictor, 2) / self.arguments[0] ** 2
            return curvature * (predictor - measured), curvature

    text = SITE + SD + f"fit plots.amount = site + {LINEAR}; minimize normal(s * fitted);"
    ours = fit(text)
    monkeypatch.setattr("spatialfit.language.objective.criterion_class", lambda _: Gaussian)
    assert fit(text).log_likelihood == pytest.approx(ours.log_likelihood)


def test_constraints_and_steps_hold_for_the_criterions_estimates():
    sides = f"fit plots.clumped = exp({LINEAR}); minimize negative_binomial(size);"
    free = fit(SIZE + sides).estimates
    limit = free["size"] + free["b"] - 0.5
    held = fit(SIZE + f"subject to size + b <= {limit};" + sides).estimates
    assert held["size"] + held["b"] == pytest.approx(limit)
    by_size = {k: fit(f"const size = {k};" + sides).log_likelihood for k in (0.5, 1.25, 2, 2.75)}
    stepped = fit("estimate size in [0.5, 2.75] step 0.75;" + sides)
    assert stepped.log_likelihood == pytest.approx(max(by_size.values()))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SD + "fit plots.patchy = exp(base); minimize lognormal(s);", "lognormal needs it above 0"),
        (SD + "fit plots.amount = exp(base); minimize negative_binomial(s);", "whole counts"),
        ("estimate s <= 0; fit plots.amount = base; minimize normal(s);", "spread must be above 0"),
        ("fit plots.amount = base; minimize normal(plots.x - 50);", "'plots.x - 50' is -"),
        ("fit plots.amount = base + near; minimize normal(1 - fitted);", "spread must be above 0"),
        ("fit plots.patchy = exp(base); minimize zero_inflated_poisson(2);", "from 0 to 1"),
        (SD + "fit plots.one = base; minimize normal(s);", "spread falls to 0"),
        (SITE + "fit plots.one = base + site;", "spread falls to 0"),
        ("estimate g per plots.one random; fit plots.amount = base + g;", "only one level"),
        ("estimate g per plots.id random; fit plots.amount = base + g;", "its own level"),
        (SITE + "fit plots.amount = base + site; minimize absolute;", "has a corner"),
        (SITE + "subject to site[s1] == 0; fit plots.amount = site;", "cannot be constrained"),
        ("fit plots.patchy = base; maximize log_density(log(measured) - fitted^2);", "not finite"),
    ],
)
def test_what_has_no_likelihood_is_a_clear_error(text, words):
    with pytest.raises(spatialfit.SpatialfitError, match=words) as caught:
        fit(text)
    assert caught.value.exit_code == 2
    assert caught.value.remedy

"""Refinement and the `local` backend, against SciPy's optimisers and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import least_squares, minimize
from support import small

import spatialfit

AUTOMATIC = small.TEXT.replace(" step 1", "")
GROWTH = (small.ROOT / "models" / "growth.sfit").read_text(encoding="utf-8")
TRUTH = {"gmax": 5, "best_size": 25, "breadth": 0.9, "C": 0.15, "alpha": 1.5, "beta": 0.8}


def residual(x):
    return small.design(x[3:]) @ x[:3] - small.plots().value.values


def test_refinement_reaches_the_continuous_optimum_and_its_standard_errors():
    peer = least_squares(residual, [1, 2, -1, 5, 5], xtol=1e-14, ftol=1e-14, jac="3-point")
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / 55)
    fit = small.fit(AUTOMATIC)
    assert (fit.status, fit.proven) == ("refined", "range")
    assert 2 * peer.cost * (1 - 1e-6) <= fit.bound <= 2 * peer.cost
    assert fit.objective == pytest.approx(2 * peer.cost, rel=1e-10)
    for actual, expected in ((fit.estimates, peer.x), (fit.std_errors, errors)):
        flat = [actual["base"], *actual["b"].values(), *actual["scale"].values()]
        assert flat == pytest.approx(expected, rel=1e-5)


def test_refinement_keeps_to_constraints():
    fit = small.fit(
        AUTOMATIC + "subject to scale[1] <= scale[2]; subject to b[1] + b[2] == 1;",
        options={"effort": "0.05"},
    )
    rules = [
        {"type": "ineq", "fun": lambda x: x[4] - x[3]},
        {"type": "eq", "fun": lambda x: x[1] + x[2] - 1},
    ]
    peer = minimize(
        lambda x: (residual(x) ** 2).sum(), [1, 2, -1, 5, 5], constraints=rules, tol=1e-12
    )
    assert (fit.status, fit.objective) == ("refined", pytest.approx(peer.fun, rel=1e-7))


def test_absolute_deviations_are_refined_too():
    fit = small.fit(AUTOMATIC + "minimize absolute;")
    actual = fit.estimates
    start = [actual["base"], *actual["b"].values(), *actual["scale"].values()]
    peer = minimize(lambda x: np.abs(residual(x)).sum(), start, method="Nelder-Mead")
    assert fit.status == "refined"
    assert fit.objective <= min(peer.fun * (1 + 1e-7), small.optimum("absolute"))


@pytest.mark.parametrize(
    ("right", "bounds", "truth", "x"),
    [
        ("a * exp(b / (o.x + c))", "[0, 5e5] [0, 3e4]", (0.0056, 6181, 345), (50, 125)),
        ("a * (b + o.x)^(-1 / c)", "[0, 200] [0.1, 5]", (-2523, 46.7, 0.93), (7.4, 12.3)),
        ("a / (1 + exp(b - c * o.x))", "[-10, 10] [0, 5]", (72, 2.6, 0.067), (9, 79)),
    ],
)
def test_ill_conditioned_curves_are_recovered_from_bounds_alone(right, bounds, truth, x):
    first, second = bounds.replace("] [", "]|[").split("|")
    text = (
        f"points o; estimate a; estimate b in {first}; estimate c in {second}; fit o.y = {right};"
    )
    model, values = spatialfit.loads(text), dict(zip("abc", truth))
    fit = model.fit(model.simulate(values, o={"x": np.linspace(*x, 30)}))
    assert fit.estimates == pytest.approx(values, rel=1e-6)


@pytest.fixture(scope="module")
def forest():
    surface = {"objects": 3000, "points": 900, "width": 250, "height": 250}
    return spatialfit.loads(GROWTH).simulate(TRUTH, surface=surface)


def test_auto_falls_back_to_local_says_why_and_finds_the_truth(forest):
    fit = spatialfit.loads(GROWTH).fit(forest, options={"starts": 8})
    result = fit.to_dict()
    assert (fit.status, fit.backend, fit.bound) == ("local", "local", None)
    assert fit.estimates == pytest.approx(TRUTH, rel=1e-6)
    assert 2 <= result["starts_at_best"] <= result["starts"] == 8
    assert "gridded jointly" in fit.warnings[0]


def test_local_is_seeded_and_honours_the_time_limit(forest):
    model = spatialfit.loads(GROWTH)
    first, second = (model.fit(forest, options={"starts": 2}, seed=3) for _ in range(2))
    assert first.estimates == second.estimates
    hurried = model.fit(forest, time_limit=0)
    assert hurried.to_dict()["starts"] == 1
    assert "starts-cut-short" in [diagnostic.code for diagnostic in hurried.diagnostics]


def test_an_optimum_that_one_start_reached_is_warned_of():
    x = np.linspace(0, 20, 200)
    text = "points p; estimate a; estimate f in [1, 30]; fit p.v = a * sin(f * p.t);"
    table = {"t": x, "v": np.sin(7 * x)}
    fit = spatialfit.loads(text).fit(p=table, backend="local", options={"starts": 3})
    remedies = {diagnostic.code: diagnostic.remedy for diagnostic in fit.diagnostics}
    assert "starts=15" in remedies["best-reached-once"]


def test_compile_explains_and_its_log_transform_compiles(forest, tmp_path):
    with pytest.raises(spatialfit.ModelError, match=r"(?s)not separable.*log transform") as caught:
        spatialfit.loads(GROWTH).compile(tmp_path / "a.lp", forest)
    advised = next(line for line in str(caught.value).splitlines() if "fit log(" in line)
    logged = spatialfit.loads(GROWTH[: GROWTH.index("fit focal")] + advised)
    assert logged.compile(tmp_path / "a.lp", forest)[0].stat().st_size > 0


def counts(criterion, scale):
    link, left, weights = ("exp", "plots.seeds", "")
    if criterion == "binomial":
        link, left, weights = "logistic", "plots.seeds / plots.trials", "weighted by plots.trials"
    return f"""{small.TABLES} estimate base; estimate b per trees.type; {scale}
        fit {left} = {link}(base + sum(trees within 20: b * exp(-distance / scale)));
        minimize {criterion} {weights};"""


def glm(criterion, scale, plots):
    if criterion == "poisson":
        return sm.GLM(plots.seeds, small.design([scale] * 2), sm.families.Poisson()).fit(tol=1e-12)
    outcomes = np.column_stack([plots.seeds, plots.trials - plots.seeds])
    return sm.GLM(outcomes, small.design([scale] * 2), sm.families.Binomial()).fit(tol=1e-12)


@pytest.mark.parametrize("backend", ["auto", "local"])
@pytest.mark.parametrize("criterion", ["poisson", "binomial"])
def test_deviances_match_statsmodels(criterion, backend):
    plots = small.plots().assign(trials=lambda t: t.seeds + np.arange(60) % 5 + 1)
    peer = glm(criterion, 4, plots)
    fit = small.fit(counts(criterion, "const scale = 4;"), plots=plots, backend=backend)
    assert fit.status == ("optimal" if backend == "auto" else "local")
    assert (fit.objective, fit.log_likelihood, fit.aic) == pytest.approx(
        (peer.deviance, peer.llf, peer.aic)
    )
    for actual, expected in ((fit.estimates, peer.params), (fit.std_errors, peer.bse)):
        assert [actual["base"], *actual["b"].values()] == pytest.approx(list(expected), rel=1e-5)

    best = min(glm(criterion, scale, plots).deviance for scale in range(1, 11))
    gridded = counts(criterion, "estimate scale in [1, 10] step 1;")
    assert small.fit(gridded, plots=plots, backend=backend).objective == pytest.approx(best)


def test_an_exposure_keeps_a_poisson_model_exact():
    text = counts("poisson", "const scale = 4;").replace("= exp(", "= plots.weight * exp(")
    plots = small.plots()
    peer = sm.GLM(plots.seeds, small.design([4, 4]), sm.families.Poisson(), exposure=plots.weight)
    fit = small.fit(text)
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(peer.fit().deviance))


@pytest.mark.filterwarnings("ignore:The Identity link")
def test_counts_with_an_additive_mean_match_statsmodels():
    text = """estimate base >= 0; estimate b >= 0; minimize poisson;
        fit plots.seeds = base
            + sum(trees within 20 where trees.type == 1: b * exp(-distance / 4));"""
    family = sm.families.Poisson(sm.families.links.Identity())
    peer = sm.GLM(small.plots().seeds, small.design([4, 4])[:, :2], family).fit(tol=1e-12)
    for backend, status in (("auto", "optimal"), ("local", "local")):
        fit = small.fit(small.TABLES + text, backend=backend)
        assert (fit.status, fit.objective) == (status, pytest.approx(peer.deviance))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("plots.seeds", "plots.value", r"plots.csv, row 2: .*cannot be negative"),
        ("poisson", "binomial", r"(?s)between 0 and 1.*weighted by TRIALS"),
        ("= exp(", "= -5 + 0 * cos(", "rows 3, 5.* never above 0"),
    ],
)
def test_impossible_counts_are_explained(old, new, words):
    with pytest.raises(spatialfit.SpatialfitError, match=words):
        small.fit(counts("poisson", "const scale = 4;").replace(old, new))


def test_complete_separation_is_warned_of():
    text = "points p; estimate a; estimate b; fit p.y = logistic(a + b * p.x); minimize binomial;"
    fit = spatialfit.loads(text).fit(p={"x": [1, 2, 3, 4], "y": [0, 0, 1, 1]})
    assert fit.objective < 1e-9
    assert any("no finite best value" in warning for warning in fit.warnings)

"""The proof over a range on richer models, and what it says when it cannot finish."""

import itertools
import os
import re

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import lsq_linear
from support import small

import spatialfit
from spatialfit.api.fit import result_of
from spatialfit.api.model import problem_of
from spatialfit.compiler.separable import separate
from spatialfit.descent.linear_part import solve_at
from spatialfit.monitor import Monitor
from spatialfit.proof.ledger import Proof
from spatialfit.proof.tolerances import RANGE_GAP
from spatialfit.search.perspective import lifted
from spatialfit.search.ranges import search_range
from spatialfit.search.reduction import reduce_problem

SEEDS = range(*map(int, os.environ.get("PROOF_SEEDS", "0:5").split(":")))
RANGE = small.TEXT.replace(" step 1", "")
SHAPES = [
    "sum(trees within 20: b * exponential_power(distance, s, t))",
    "sum(trees within 20: b * (trees.diameter / 30)^t / distance^(s / 5))",
    "sum(trees within 2 * s: b * distance^-t)",
    "sum(trees within 20: b * (exp(-distance / s) - exp(-distance / t)))",
    "sum(trees within 20: b * exp(-distance / s)) + (plots.x / 50)^t",
    "c * mean(trees within 30: trees.diameter / 30 weighted by gaussian(distance, 3 * s))",
    "c * log(t + sum(trees within 20 where trees.type == 1: exp(-distance / s)))",
]
RULES = ["", "", "", "subject to t <= s / 4;", "subject to base + s <= 6;", "subject to t == 1.25;"]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_bound_passes_the_best_of_many_local_searches(seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    bounds, shape = pick(["", ">= 0", "in [-1, 2]", "in [0.5, 3]"]), pick(SHAPES)
    left, wrapper, criterion = pick(
        [("value", "", "squares")] * 3 + [("value", "", "absolute"), ("seeds", "exp", "poisson")]
    )
    model = small.load(f"""{small.TABLES} estimate base; estimate c {bounds};
        estimate b {pick(["", "per trees.type"])} {bounds};
        estimate s in [1, 10] {pick(["", "", "step 1.5"])}; estimate t in [0.5, 2];
        fit plots.{left} = {wrapper}(base + {shape}); minimize {criterion}; {pick(RULES)}""")
    tables = {"plots": small.plots().sample(30, random_state=seed)}
    best = model.fit(tables, backend="local", options={"starts": 6})
    separable = separate(problem_of(model, tables))
    start = np.array([x or 0.0 for x in result_of(best).outcome.solution.values])
    for position, grid in separable.grids.items():  # a poor start, if the constraints allow it
        moved = np.where(np.arange(len(start)) == position, grid[-1], start)
        start = (solve_at(separable, moved) or [start])[0]
    proof = Proof(separable, over_range=True)
    search_range(proof, start, 0.1, RANGE_GAP, Monitor())
    assert proof.lower_bound <= best.objective * (1 + 1e-8)


def test_a_needle_between_all_samples_is_found():
    d = small.distances()
    y = 2 + 3 * (np.exp(-0.5 * ((d - 17.4113) / 0.01) ** 2) * (d <= 20)).sum(axis=1)
    plots = small.plots().assign(value=y + np.random.default_rng(0).normal(0, 0.02, len(y)))
    text = """estimate base; estimate b; estimate peak in [10, 19];
        fit plots.value = base + sum(trees within 20: b * gaussian(distance - peak, 0.01));"""
    fit = small.fit(small.TABLES + text, plots=plots)
    assert (fit.status, fit.proven) == ("refined", "range")
    assert fit.estimates["peak"] == pytest.approx(17.4113, abs=1e-3)
    assert fit.to_dict()["grid_objective"] > 10 * fit.objective


@pytest.mark.parametrize("backend", ["builtin", "local"])
@pytest.mark.parametrize("seed", range(3))
def test_a_radius_is_the_best_of_the_pairs_own_distances(backend, seed):
    rng = np.random.default_rng(seed)
    trees, plots = rng.uniform(0, 60, (120, 2)), rng.uniform(0, 60, (60, 2))
    d = np.linalg.norm(plots[:, None] - trees, axis=2)
    y = (d <= 9).sum(axis=1) + rng.normal(0, 3, 60)
    counts = ((d <= r).sum(axis=1) for r in d[(d >= 2) & (d <= 15)])
    best = min(np.polyfit(x, y, 1, full=True)[1][0] for x in counts)
    model = spatialfit.loads("""objects t; points p; estimate a; estimate b; estimate r in [2, 15];
        fit p.v = a + sum(t within r: b);""")
    tables = {"t": dict(zip("xy", trees.T)), "p": {**dict(zip("xy", plots.T)), "v": y}}
    fit = model.fit(tables, backend=backend, options={"starts": 3} if backend == "local" else {})
    assert fit.objective == pytest.approx(best, rel=1e-9)
    assert fit.proven == ("range" if backend == "builtin" else None)


def test_an_unfinished_proof_gives_its_gap_and_the_flag_that_continues():
    whole, part, again = (small.fit(RANGE, options={"effort": x}) for x in (1, 0.001, 0.001))
    assert (part.status, part.proven) == ("refined", None)
    assert part.bound < whole.bound <= whole.objective <= part.objective * (1 + 1e-9)
    (remedy,) = (x.remedy for x in part.diagnostics if x.code == "proof-unfinished")
    more = re.search(r"--option effort=([\d.]*\d)", remedy)[1]
    assert small.fit(RANGE, options={"effort": 3 * float(more)}).proven == "range"
    assert float(more) > 0.001
    assert again.to_dict()["range_nodes"] == part.to_dict()["range_nodes"]
    assert small.fit(RANGE, options={"effort": 0}).bound is None
    with pytest.raises(spatialfit.UsageError, match="effort=much"):
        small.fit(RANGE, options={"effort": "much"})


def test_stopping_a_proof_at_any_moment_leaves_a_valid_bound(monkeypatch):
    best, proven = small.fit(RANGE).objective, set()
    for checks in (5, 40, 150, 300, 450, 600, 10**6):
        clock = itertools.repeat(100.0, checks)
        monkeypatch.setattr(Monitor, "remaining", property(lambda _, clock=clock: next(clock, 0.0)))
        fit = small.fit(RANGE)
        proven.add(fit.proven)
        assert fit.bound <= best * (1 + 1e-9)
        assert not fit.proven or fit.objective == pytest.approx(best, rel=1e-6)
    assert proven == {None, "range"}


def test_a_model_with_no_nonlinear_estimate_is_optimal_over_its_range():
    fit = small.fit(small.TABLES + "estimate a; estimate b; fit plots.value = a + b * plots.x;")
    assert (fit.status, fit.proven) == ("optimal", "range")


@pytest.mark.parametrize("criterion", ["gamma", "tweedie(1.5)", "poisson"])
def test_a_product_inside_a_log_link_is_proven_and_equals_its_glm(criterion):
    rng = np.random.default_rng(1)
    size, x = rng.uniform(5, 80, 150), rng.uniform(0, 3, 150)
    y = rng.gamma(9, 20 * np.exp(-0.5 * (np.log(size / 30) / 0.9) ** 2 - 0.4 * x) / 9).round() + 1
    fit = spatialfit.loads(f"""points p; minimize {criterion};
        estimate top in [0, 100]; estimate best in [1, 200]; estimate width in [0.05, 5];
        estimate C in [0, 10];
        fit p.y = top * exp(-0.5 * (log(p.size / best) / width)^2) * exp(-C * p.x);""").fit(
        p={"y": y, "size": size, "x": x}
    )
    power = {"gamma": 2, "poisson": 1}.get(criterion, 1.5)
    design = np.column_stack([np.ones(150), np.log(size), np.log(size) ** 2, x])
    peer = sm.GLM(y, design, sm.families.Tweedie(var_power=power)).fit(tol=1e-13)
    a, b, c, slope = peer.params
    assert (fit.status, fit.proven) == ("refined", "range")
    assert fit.objective == pytest.approx(peer.deviance, rel=1e-9)
    expected = np.exp(a - b**2 / (4 * c)), np.exp(-b / (2 * c)), (-2 * c) ** -0.5, -slope
    assert list(fit.estimates.values()) == pytest.approx(expected, rel=1e-5)


def test_a_substituted_estimate_keeps_to_its_bound():
    text = "estimate top in [0, 1.5]; estimate w in [0.1, 20]; minimize poisson;"
    text += "fit plots.seeds = top * exp(-(plots.x / w)^2 / 100);"
    exact = small.fit(small.TABLES + text)
    local = small.fit(small.TABLES + text, backend="local", options={"starts": 3})
    assert (exact.status, exact.estimates["top"]) == ("optimal", 1.5)
    assert exact.objective == pytest.approx(local.objective, rel=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_many_terms_of_either_sign_equal_enumeration(seed, monkeypatch):
    monkeypatch.setattr("spatialfit.search.branching._QUICK_NODES", 1)
    rng = np.random.default_rng(seed)
    kind, d, scales = rng.integers(5, size=150), small.distances(), (2, 4, 6, 8)
    low, high = [(-np.inf, np.inf), (-0.5, 0.8), (0, np.inf)][seed % 3]
    columns = [
        [(np.exp(-d / s) * (d <= 20))[:, kind == k].sum(axis=1) for s in scales] for k in range(5)
    ]
    y = sum(rng.normal(0, 0.6) * each[1] for each in columns) + rng.normal(0, 0.5, len(d))
    bounds = np.array([(-np.inf, np.inf), *[(low, high)] * 5]).T
    designs = (np.column_stack([np.ones(len(y)), *each]) for each in itertools.product(*columns))
    best = min(2 * lsq_linear(design, y, bounds, "bvls").cost for design in designs)
    limits = "".join(f" {s} {x}" for s, x in ((">=", low), ("<=", high)) if np.isfinite(x))
    model = small.load(
        small.TEXT.replace("in [-10, 10]", limits).replace("[1, 10] step 1", "[2, 8] step 2")
    )
    tables = {"trees": small.trees().assign(type=kind), "plots": small.plots().assign(value=y)}
    proof = Proof(separate(problem_of(model, tables)))
    assert lifted(proof, reduce_problem(proof), True)
    fit = model.fit(tables, options={"method": "branch"})
    assert (fit.status, fit.objective) == ("optimal", pytest.approx(best, rel=1e-7))
    assert fit.bound <= best * (1 + 1e-10)


def test_a_search_that_is_cut_short_is_no_worse_than_a_short_local_search(monkeypatch):
    monkeypatch.setattr("spatialfit.search.grid._PATIENCE", 1)
    trees = small.trees().assign(type=np.arange(150) % 8)
    cut = small.fit(trees=trees, options={"nodes": 2})
    local = small.fit(trees=trees, backend="local", options={"starts": 2})
    assert (cut.status, cut.to_dict()["stopped_by"]) == ("local", "node limit")
    assert cut.objective <= local.objective * (1 + 1e-9)


def test_an_unfinished_proof_says_how_much_is_ruled_out_and_more_effort_finishes():
    text = small.TEXT.replace(" per trees.type in [1, 10] step 1", " in [1, 10]")
    assert text != small.TEXT
    shares = []
    for effort in (0.001, 0.002, 0.004, 0.008, 1):
        fit = small.fit(text, options={"effort": str(effort)})
        said = [x for x in fit.diagnostics if x.code == "proof-unfinished"]
        assert bool(said) == (fit.proven is None)
        if said:
            assert "--option effort=" in said[0].remedy
            shares.append(float(re.search(r"([\d.]+)% of the range", said[0].message)[1]))
    assert fit.proven == "range"
    assert shares == sorted(shares)
    assert 0 < shares[-1] < 100


def test_five_estimates_in_one_term_are_proven_on_request():
    rng = np.random.default_rng(0)
    points = {name: rng.uniform(-1, 1, 40) for name in "xyuvw"}
    points["z"] = 3 * np.exp(0.1 * sum(points.values())) + rng.normal(0, 0.3, 40)
    model = spatialfit.loads(
        "points p; estimate b >= 0;"
        + "".join(f"estimate c{name} in [0, 0.2];" for name in "xyuvw")
        + "fit p.z = b * exp(cx * p.x + cy * p.y + cu * p.u + cv * p.v + cw * p.w);"
    )
    assert "effort above 1" in " ".join(model.fit({"p": points}).warnings)
    assert model.fit({"p": points}, options={"effort": "2"}, gap=1e-2).proven == "range"


def test_a_model_that_is_finite_only_between_the_values_of_its_thinned_start():
    t = np.linspace(0, 1, 12)
    text = """points p; estimate b; estimate c in [1, 25];
        fit p.v = b * sqrt(0.1 - (c - 7.5)^2 + p.t);"""
    fit = spatialfit.loads(text).fit(
        p={"t": t, "v": 2 * np.sqrt(0.09 + t)}, options={"effort": 0.02}
    )
    assert fit.objective < 1e-12

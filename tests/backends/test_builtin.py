import signal

import numpy as np
import pytest
from support import small
from support.random_models import least_squares, random_case

import spatialfit
from spatialfit.monitor import Monitor
from spatialfit.numerics.constraints import Constraints
from spatialfit.numerics.least_squares import bounded_least_squares


@pytest.mark.parametrize("seed", range(200))
def test_equals_enumeration(seed):
    # Every fifth case has a grid long enough for interpolated columns.
    case = random_case(seed, most_values=41 if seed % 5 == 0 else 9)
    rounding = 1e-20 * case.total + 1e-13 * np.sqrt(case.total * case.optimum)
    for method in ("branch", "enumerate"):
        fit = case.fit(options={"method": method})
        assert fit.status == "optimal"
        assert fit.objective == pytest.approx(case.optimum, rel=1e-7, abs=rounding)
        assert fit.bound <= case.optimum * (1 + 1e-10) + rounding


@pytest.mark.parametrize("seed", range(60))
def test_bounded_least_squares_equals_trying_every_active_set(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rng.integers(2, 70), 4))
    matrix[:, 3] = matrix[:, rng.integers(4)] * rng.choice([0, 1, 1e6])
    y = rng.normal(size=len(matrix)) + matrix[:, :3] @ [2, -2, 1]
    bounds = [(-1, 1), (-np.inf, 0.5), (0, np.inf), (-np.inf, np.inf)]
    order = Constraints(np.array([[1.0, -1, 0, 0]]), np.array([-np.inf]), np.zeros(1))
    for constraints in (None, order):
        x = bounded_least_squares(matrix, y, *np.array(bounds).T, constraints)
        expected = least_squares(matrix, y, bounds, constraints and (0, 1))
        assert ((y - matrix @ x) ** 2).sum() == pytest.approx(expected, rel=1e-9, abs=1e-18)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("model1", {"b": [1.6, 2.6, 4.1, 6.1, 8.6], "c": [-0.42, -0.28, -0.19, -0.14, -0.1]}),
        ("model2", {"a": -0.029, "b": 0.15, "c": -5.12}),
    ],
)
def test_the_papers_noise_free_models_are_recovered(name, truth):
    folder = small.ROOT / "examples" / name
    text = (folder / "model.sfit").read_text(encoding="utf-8")
    assert text == (small.ROOT / "models" / f"{name}.sfit").read_text(encoding="utf-8")
    fit = spatialfit.loads(text.replace("plots.humus", "plots.noise_free"), folder=folder).fit()
    assert fit.status == "optimal"
    assert fit.objective < 1e-18
    for key, expected in truth.items():
        found = fit.estimates[key]
        assert (list(found.values()) if name == "model1" else found) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["branch", "enumerate"])
def test_stopping_at_any_moment_leaves_a_fit_and_a_valid_bound(monkeypatch, method):
    statuses = set()
    for checks in (*range(0, 20, 2), *range(20, 200, 15), 10_000):
        clock = iter([1.0] * checks)
        monkeypatch.setattr(Monitor, "remaining", property(lambda _, clock=clock: next(clock, 0.0)))
        fit = small.fit(options={"method": method})
        statuses.add(fit.status)
        assert 0 <= fit.bound <= small.optimum() * (1 + 1e-12)
        assert fit.objective == pytest.approx((fit.fitted.residual**2).sum())
    assert statuses == {"time_limit", "optimal"}


@pytest.mark.parametrize("backend", ["builtin", "local"])
def test_ctrl_c_gives_the_best_so_far(monkeypatch, backend):
    sent = []

    def press_once(*_, **__):
        if not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    monkeypatch.setattr(Monitor, "report", press_once)
    fit = small.fit(backend=backend)
    assert fit.status == "interrupted"
    assert fit.bound <= small.optimum() <= fit.objective * (1 + 1e-12)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_progress_shows_only_when_asked(monkeypatch, capsys):
    monkeypatch.setattr("spatialfit.monitor._QUIET_SECONDS", 0)
    small.fit()
    assert capsys.readouterr() == ("", "")
    small.fit(progress=True)
    assert "grid points" in capsys.readouterr().err


def test_a_level_out_of_reach_is_null_with_a_warning():
    trees = small.trees()
    trees.loc[len(trees)] = [5000, 5000, 3, 20]
    fit = small.fit(trees=trees)
    assert fit.estimates["b"]["3"] is fit.estimates["scale"]["3"] is None
    assert any("cannot inform b[3], scale[3]" in warning for warning in fit.warnings)
    assert fit.objective == pytest.approx(small.optimum())


def test_radii_by_level_equal_enumeration():
    text = """estimate b per trees.type; estimate r per trees.type in [4, 22] step 3;
        estimate c in {-1, -0.5, 0}; fit plots.value = sum(trees within r: b * distance^c);"""
    d, kind, y = small.distances(), small.trees().type.values, small.plots().value.values

    def residual(first, second, c):
        columns = [
            (d**c * (d <= r))[:, kind == k].sum(axis=1) for k, r in ((1, first), (2, second))
        ]
        return np.linalg.lstsq(np.column_stack(columns), y)[1][0]

    radii = range(4, 23, 3)
    best = min(residual(i, j, c) for i in radii for j in radii for c in (-1, -0.5, 0))
    for method in ("branch", "enumerate"):
        fit = small.fit(small.TABLES + text, options={"method": method})
        assert fit.objective == pytest.approx(best, rel=1e-9)
        assert fit.std_errors["r"] == {"1": None, "2": None}


def test_two_object_tables_and_two_per_columns():
    text = """objects trees; objects stumps; points plots;
        estimate b per trees.type, plots.side; estimate rot; estimate s in [2, 8] step 2;
        fit plots.value = sum(trees within 20: b * exp(-distance / s))
            + sum(stumps within 9: rot);"""
    model, stumps = small.load(text), small.trees()[:40].assign(x=lambda t: 100 - t.x)
    tables = {"trees": small.trees(), "stumps": stumps}
    truth = {"b": {"1": {"e": 1.0, "w": 2.0}, "2": {"e": -3.0, "w": 4.0}}, "rot": 0.5, "s": 6.0}
    made = model.simulate(truth, tables, plots=small.plots().assign(side=["e", "w"] * 30))
    found = model.fit(tables | made).estimates
    assert (found["s"], found["rot"]) == (6, pytest.approx(0.5))
    assert found["b"] == {k: pytest.approx(row) for k, row in truth["b"].items()}

"""The ends of profile intervals, against a dense enumeration."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spatialfit
from spatialfit.api.fit import result_of
from spatialfit.inference.refitting import refitter_for

RING = """objects trees; points plots; estimate a; estimate b; estimate peak in [0, 30];
fit plots.v = a + sum(trees within 30: b * gaussian(distance - peak, 0.3));"""


def ring_survey(seed, width=0.3):
    """Noise, and the ring's column at each of many peaks, (peaks, plots)."""
    rng = np.random.default_rng(seed)
    trees, plots = rng.uniform(0, 100, (60, 2)), rng.uniform(0, 100, (30, 2))
    distance = np.linalg.norm(plots[:, None] - trees, axis=2)
    peaks = np.linspace(0, 30, 3001)[:, None, None]
    columns = (np.exp(-(((distance - peaks) / width) ** 2) / 2) * (distance <= 30)).sum(axis=2)
    tables = {
        "trees": pd.DataFrame(trees, columns=["x", "y"]),
        "plots": pd.DataFrame(plots, columns=["x", "y"]).assign(v=rng.normal(size=30)),
    }
    return tables, columns


def test_an_interval_holds_the_valleys_that_a_thinned_grid_misses():
    tables, columns = ring_survey(1)
    model = spatialfit.loads(RING.replace("estimate b;", "estimate b in [-5, 5];"))
    fit = model.fit(tables)
    interval = fit.with_uncertainty(jobs=1).intervals["b"]
    threshold = fit.objective * (1 + stats.f.ppf(0.95, 1, 27) / 27)
    x, y = columns - columns.mean(axis=1, keepdims=True), tables["plots"].v.to_numpy()
    y, b = y - y.mean(), np.linspace(-5, 5, 1001)[:, None]
    profile = (y @ y - 2 * b * (x @ y) + b**2 * (x**2).sum(axis=1)).min(axis=1)
    inside = b[profile <= threshold]
    assert interval["lower"] == pytest.approx(inside.min(), abs=0.04)
    assert interval["upper"] == pytest.approx(inside.max(), abs=0.04)


def test_an_interval_is_global_only_if_the_fit_is_proven():
    model, tables = spatialfit.loads(RING.replace("0.3", "6")), ring_survey(0)[0]
    tables["plots"]["v"] += 3 * ring_survey(0, 6)[1][1000]
    proven, unproven = model.fit(tables), model.fit(tables, options={"effort": 0})
    assert proven.with_uncertainty(jobs=1).intervals["a"]["global"]
    assert not unproven.with_uncertainty(jobs=1).intervals["a"]["global"]


def test_a_value_just_beyond_a_constraint_is_infeasible():
    points = pd.DataFrame({"u": [0.0, 1, 2, 3], "v": [1.0, 2, 2, 4]})
    text = "points p; estimate a; estimate b; subject to b >= 0; fit p.v = a + b * p.u;"
    refitter = refitter_for(result_of(spatialfit.loads(text).fit(p=points)).outcome, None)
    assert refitter.pinned(1, -1e-12, refitter.values, refitter.values).objective == np.inf
